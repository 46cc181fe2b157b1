"""Making factors, from labels or from intervals, and reading their levels and codes."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product
from math import prod
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from mrformula.errors import listing
from mrformula.formula.functions.dates import in_units
from mrformula.frames.columns import as_numbers, factorise, plain_level, recode, spelt_as, tidy
from mrformula.frames.times import time_kind
from mrformula.numerics.arrays import Array

GAP_LEVEL = "(missing)"
MOST_CELLS = 10**6
State = dict[str, Any]


@dataclass(frozen=True)
class Factor:
    """A column that the formula declares categorical."""

    column: pd.Series
    contrast: Any = None
    levels: Sequence[Any] | None = None
    reference: Any = None
    is_alphabetical: bool = False  # ordered() was given text, and no order for it

    @property
    def is_ordered(self) -> bool:
        """Whether the caller has said in what order the levels come."""
        is_declared = isinstance(self.column.dtype, pd.CategoricalDtype) and self.column.cat.ordered
        return bool(is_declared) and not self.is_alphabetical

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        """NumPy would otherwise take the whole factor for one value."""
        raise TypeError("a factor is used as a value; put factor() around the whole term instead")

    def coded(self) -> tuple[Array, list[Any]]:
        """Codes, and the levels that occur."""
        codes, occurring = factorise(self.column)
        if self.column.dtype == float:  # R keeps 15 digits, so 0.1 + 0.2 is the level 0.3
            first = {as_text(level): level for level in reversed(occurring)}
            merged = [first[as_text(level)] for level in occurring]
            occurring = list(dict.fromkeys(merged))
            codes = recode(codes, merged, occurring)
        if self.levels is None:
            return codes, occurring
        listed, present = dict.fromkeys(levels_named(self.levels, occurring)), set(occurring)
        if unlisted := [level for level in occurring if level not in listed]:
            raise ValueError(f"levels= leaves out {listing(unlisted)}")
        levels = [level for level in listed if level in present]
        return recode(codes, occurring, levels), levels

    def all_levels(self, *, order_matters: bool = True) -> list[Any]:
        """The levels, with any that no row has."""
        levels = self.coded()[1]
        if self.levels is not None:
            levels = list(dict.fromkeys(levels_named(self.levels, levels)))
        elif isinstance(self.column.dtype, pd.CategoricalDtype):
            levels = [plain_level(level) for level in self.column.cat.categories]
        elif order_matters:
            refuse_doubtful_order(levels)
        is_moved = self.reference is not None and order_matters
        return with_first(levels, self.reference) if is_moved else levels

    def codes_in(self, levels: list[Any]) -> Array:
        codes, occurring = factorise(self.column)
        occurring, known = levels_named(occurring, levels), set(levels)
        if unseen := [level for level in occurring if level not in known]:
            raise ValueError(f"the fit never saw {listing(unseen)}; it had {listing(levels)}")
        return recode(codes, occurring, levels)


def levels_named(named: Iterable[Any], levels: Sequence[Any]) -> list[Any]:
    """The levels that a formula means. In R, those of a condition are "FALSE" and "TRUE"."""
    present, in_r = set(levels), {as_text(level): level for level in levels}
    spelt = spelt_as(named, levels)
    return [each if each in present else in_r.get(as_text(each), each) for each in spelt]


def refuse_doubtful_order(levels: Sequence[Any]) -> None:
    """R sorts text by the computer's locale, and locales differ on capitals and punctuation."""

    def as_in_a_dictionary(level: str) -> list[tuple[bool, bool, str]]:
        letters = unicodedata.normalize("NFD", level.casefold())
        return [(each.isalpha(), each.isalnum(), each) for each in letters]

    text = sorted(level for level in levels if isinstance(level, str))
    if text != sorted(text, key=lambda level: (as_in_a_dictionary(level), level.swapcase())):
        raise ValueError(
            f"the order of {listing(text, 4)} depends on the locale in R; give it, as in "
            "factor(x, levels=c(...), ordered=TRUE)"
        )


def with_first(levels: list[Any], reference: Any) -> list[Any]:
    """Put `reference` first, unless R's reading of a number as a position gives another level."""
    readings = [level for level in levels_named([reference], levels) if level in levels]
    if type(reference) is int and 1 <= reference <= len(levels):
        readings.append(levels[reference - 1])
    if not readings:
        raise ValueError(f"ref={reference!r} is not one of {listing(levels)}")
    first, by_position = readings[0], readings[-1]
    if first != by_position:
        raise ValueError(
            f"R reads ref={reference} as a position, which is the level {by_position!r}; put the "
            f'level that you mean in quotes, as ref="{first}" or ref="{by_position}"'
        )
    return sorted(levels, key=lambda level: level != first)


def as_factor(x: Any) -> Factor:
    return x if isinstance(x, Factor) else Factor(tidy(pd.Series(x)))


def unwrapped(x: Any) -> Any:
    """A factor's values, by position; anything else as it is."""
    return x.column.array if isinstance(x, Factor) else x


def labelled(codes: Array, labels: Sequence[Any], ordered: bool = False) -> Factor:
    """Codes that share a label become one level."""
    labels = [plain_level(label) for label in labels]
    levels = list(dict.fromkeys(labels))
    values = pd.Categorical.from_codes(recode(codes, labels, levels), levels, ordered=ordered)
    return Factor(pd.Series(values))


def _contrasted(x: Any, contrast: Any = None, levels: Any = None, contrasts: Any = None) -> Factor:
    factor = as_factor(x)
    return replace(
        factor,
        contrast=contrasts if contrast is None else contrast,
        levels=factor.levels if levels is None else list(levels),
    )


def _drop_levels(x: Any) -> Factor:
    factor = as_factor(x)
    if factor.levels is not None:
        return replace(factor, levels=factor.coded()[1])
    if isinstance(factor.column.dtype, pd.CategoricalDtype):
        return replace(factor, column=factor.column.cat.remove_unused_categories())
    return factor


def _add_gap_level(x: Any, ifany: bool = False) -> Factor:
    codes, levels = as_factor(x).coded()
    return labelled(np.where(codes < 0, len(levels), codes), [*levels, GAP_LEVEL])


def factor(
    x: Any,
    levels: Any = None,
    labels: Any = None,
    exclude: Any = np.nan,
    ordered: bool = False,
    *,
    _state: State,
) -> Factor:
    if exclude is not None and not np.all(pd.isna(exclude)):
        raise ValueError("exclude= is not available; make gaps with ifelse(x == level, NA, x)")
    made = _drop_levels(x) if levels is None else _contrasted(x, levels=np.atleast_1d(levels))
    if labels is not None or ordered:
        if not _state:
            _state["levels"] = made.all_levels()
        known = _state["levels"]
        if isinstance(labels, str) and len(known) > 1:
            labels = [f"{labels}{place + 1}" for place in range(len(known))]
        labels = known if labels is None else np.atleast_1d(labels)
        if len(labels) != len(known):
            raise ValueError(f"it has {len(labels)} labels for the levels {listing(known)}")
        is_alphabetical = made.levels is None and not made.is_ordered and _is_sorted_text(known)
        made = labelled(made.codes_in(known), list(labels), ordered)
        made = replace(made, is_alphabetical=is_alphabetical)
    return _add_gap_level(made) if exclude is None else made


def _is_sorted_text(levels: list[Any]) -> bool:
    """Intervals, as cut() writes them, are in their own order."""
    is_text = all(isinstance(level, str) and not level.startswith(("(", "[")) for level in levels)
    return is_text and levels == sorted(levels)


def ordered(x: Any, levels: Any = None, labels: Any = None, *, _state: State) -> Factor:
    return factor(x, levels, labels, ordered=True, _state=_state)


def as_numeric(x: Any, units: str = "days", *, _state: State) -> Array:
    """A factor gives its codes, counted from 1."""
    if not isinstance(x, Factor) and getattr(x, "dtype", np.dtype(float)) != "category":
        _state.setdefault("levels", None)
        return in_units(as_numbers(x), units)
    if not _state:
        _state["levels"] = as_factor(x).all_levels()
    if _state.get("levels") is None:
        raise ValueError("it was not a factor in the fit; convert it to numbers")
    codes = as_factor(x).codes_in(_state["levels"])
    return np.where(codes < 0, np.nan, codes + 1)


def as_text(level: Any) -> str:
    """A value as R prints it."""
    level = plain_level(level)
    if isinstance(level, bool):
        return str(level).upper()
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def _interaction(*parts: Any, drop: bool = False, sep: str = ".") -> Factor:
    """The first factor's levels vary fastest."""
    factors = [as_factor(part) for part in reversed(parts)]
    levels = [each.all_levels(order_matters=False) for each in factors]
    if prod(map(len, levels)) > MOST_CELLS:
        raise ValueError("it has too many cells; cut() a continuous variable first")
    codes = np.array([each.codes_in(known) for each, known in zip(factors, levels, strict=True)])
    labels = [sep.join(map(as_text, reversed(cell))) for cell in product(*levels)]
    joint = np.ravel_multi_index(tuple(codes), list(map(len, levels)), mode="clip")
    made = labelled(np.where((codes < 0).any(axis=0), -1, joint), labels)
    return _drop_levels(made) if drop else made


def _ave(x: Any, *groups: Any, FUN: Callable[[Any], Any] = np.mean) -> Array:
    values = as_numbers(x)
    cells = _interaction(*groups).coded()[0] if groups else np.zeros(len(values))
    result = np.full(len(values), np.nan)
    for cell in np.unique(cells[cells >= 0]):
        result[cells == cell] = FUN(values[cells == cell])
    return result


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "C": _contrasted,
    "as_factor": as_factor,
    "relevel": lambda x, ref: replace(as_factor(x), reference=plain_level(ref)),
    "droplevels": _drop_levels,
    "addNA": _add_gap_level,
    "interaction": _interaction,
    "ave": _ave,
    "is_na": lambda x: pd.isna(unwrapped(x)),
}


def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool | None = None,
    dig_lab: int = 3,
    ordered_result: bool = False,
    *,
    _state: State,
) -> Factor | Array:
    values, is_date = as_numbers(x), time_kind(x) == "date"
    right = not is_date if right is None else right
    if not _state:
        _state["breaks"] = _breaks(values, as_numbers(breaks))
    edges = _state["breaks"]
    codes = np.searchsorted(edges, values, "left" if right else "right") - 1
    if include_lowest:
        codes[values == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    outside = ((codes < 0) | (codes > len(edges) - 2)) & ~np.isnan(values)
    if outside.any():
        raise ValueError(
            f"{outside.sum()} values, such as {values[outside][0]:g}, lie outside the breaks from "
            f"{edges[0]:g} to {edges[-1]:g}; add include.lowest=TRUE, or end them with -Inf and Inf"
        )
    codes[np.isnan(values)] = -1
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1)
    if labels is None and is_date:
        labels = pd.to_datetime(np.ceil(edges[:-1]), unit="D").strftime("%Y-%m-%d")
        labels = labels if labels.is_unique else None
    labels = _intervals(edges, right, include_lowest, dig_lab) if labels is None else list(labels)
    if len(labels) != len(edges) - 1:
        raise ValueError(f"it has {len(labels)} labels for {len(edges) - 1} intervals")
    return labelled(codes, labels, ordered_result)


def _breaks(values: Array, breaks: Array) -> Array:
    if breaks.size > 1:
        if len(np.unique(breaks)) < breaks.size:
            raise ValueError("its breaks are not distinct; put unique() around them")
        return np.sort(breaks)
    if breaks.item() < 2:
        raise ValueError("it needs at least 2 intervals; for one cut point write c(-Inf, 0, Inf)")
    low, high = np.nanmin(values), np.nanmax(values)
    edges = np.linspace(low, high, int(breaks.item()) + 1)
    edges[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
    return edges


def _intervals(edges: Array, right: bool, is_closed: bool, digits: int) -> list[str]:
    """Labels such as (0,5], with as many digits as tell the breaks apart."""
    spellings = ([f"{edge + 0:.{each}g}" for edge in edges] for each in range(int(digits), 18))
    ends = next(each for each in spellings if len(set(each)) == len(each))
    infinite = {"inf": " Inf" if "-inf" in ends else "Inf", "-inf": "-Inf"}  # R pads to one width
    ends = [infinite.get(end, end) for end in ends]
    labels = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(ends)]
    if is_closed:
        place = 0 if right else -1
        labels[place] = f"[{labels[place][1:-1]}]"
    return labels
