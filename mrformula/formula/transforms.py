"""The functions that formulas can call without importing them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from mrformula.errors import DataWarning, listing, warn
from mrformula.frames.columns import counted, factorise, plain_level, tidy
from mrformula.numerics.arrays import Array


@dataclass(frozen=True)
class Factor:
    """A column that the formula declares categorical."""

    column: pd.Series
    contrast: Any = None
    levels: Sequence[Any] | None = None
    reference: Any = None

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        """NumPy would otherwise take the whole factor for one value."""
        raise TypeError("a factor is used as a value; put factor() around the whole term instead")

    def coded(self) -> tuple[Array, list[Any]]:
        codes, found = factorise(self.column)
        levels = found
        if self.levels is not None:
            listed, present = dict.fromkeys(_spelt_as(self.levels, found)), set(found)
            if unlisted := [level for level in found if level not in listed]:
                raise ValueError(f"levels= leaves out {listing(unlisted)}")
            levels = [level for level in listed if level in present]
        return recode(codes, found, levels), levels


def _spelt_as(named: Sequence[Any], levels: list[Any]) -> list[Any]:
    """The levels that `named` means. R's levels are all text, so there "2" names the level 2."""
    by_text, present = {str(level): level for level in levels}, set(levels)
    plain = map(plain_level, named)
    return [each if each in present else by_text.get(str(each), each) for each in plain]


def releveled(codes: Array, levels: list[Any], reference: Any) -> tuple[Array, list[Any]]:
    """Put `reference` first, unless R's reading of a number as a position gives another level."""
    readings = [level for level in _spelt_as([reference], levels) if level in levels]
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
    moved = sorted(levels, key=lambda level: level != first)
    return recode(codes, levels, moved), moved


def recode(codes: Array, found: list[Any], levels: list[Any]) -> Array:
    """Codes into `found` as codes into `levels`; gaps stay -1."""
    position = {level: place for place, level in enumerate(levels)}
    return np.array([*(position[level] for level in found), -1])[codes]


def _categorical(x: Any, contrast: Any = None, levels: Any = None, contrasts: Any = None) -> Factor:
    factor = x if isinstance(x, Factor) else Factor(tidy(pd.Series(x)))
    return replace(
        factor,
        contrast=contrasts if contrast is None else contrast,
        levels=factor.levels if levels is None else levels,
    )


def _floats(x: Any) -> Array:
    return np.asarray(x, dtype=float)


def _of_one_argument(function: Callable[[Any], Any], x: Any) -> Any:
    """NumPy would take a second argument for the place to write the result."""
    return function(counted(x))


def _as_numeric(x: Any) -> Array:
    if isinstance(x, Factor) or isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):
        raise ValueError(
            "R gives a factor's codes and pandas its values; convert the column beforehand"
        )
    return _floats(x)


def _standardise(x: Any, center: Any, scale: Any, ddof: int, state: dict[str, Any]) -> Array:
    x = _floats(x)
    if not state:
        state["center"] = x.mean(axis=0) if center is True else float(center)
        spread = np.sqrt(((x - state["center"]) ** 2).sum(axis=0) / (len(x) - ddof))
        state["scale"] = spread if scale is True else float(scale) or 1.0
    return (x - state["center"]) / state["scale"]


def _scale(x: Any, center: Any = True, scale: Any = True, *, _state: dict[str, Any]) -> Array:
    return _standardise(x, center, scale, 1, _state)


def _center(x: Any, *, _state: dict[str, Any]) -> Array:
    return _standardise(x, True, False, 0, _state)


def _standardize(
    x: Any, center: bool = True, rescale: bool = True, ddof: int = 0, *, _state: dict[str, Any]
) -> Array:
    return _standardise(x, center, rescale, ddof, _state)


def _from_formulaic(name: str, x: Any, *args: Any, **kwargs: Any) -> Array:
    result = TRANSFORMS[name](_floats(x), *args, **kwargs)
    return np.column_stack(list(result.values())) if isinstance(result, dict) else np.array(result)


def _poly(x: Any, degree: int = 1, raw: bool = False, *, _state: dict[str, Any]) -> Array:
    if not _state and not raw and degree >= len(np.unique(x)):
        raise ValueError("the degree must be less than the number of distinct values")
    return _from_formulaic("poly", x, degree, raw, _state=_state)


def _bs(x: Any, *args: Any, _state: dict[str, Any], **kwargs: Any) -> Array:
    if _state:
        lower, upper = _state["lower_bound"], _state["upper_bound"]
        if outside := int(np.sum((x < lower) | (x > upper))):
            warn(
                f"{outside} values lie outside the range {lower:g} to {upper:g} on which bs() was "
                "built, and the spline is extrapolated. Use ns(), which is linear out there.",
                DataWarning,
            )
    return _from_formulaic("bs", x, *args, _state=_state, **{"extrapolation": "extend", **kwargs})


def _ns(x: Any, df: int = 1, knots: Any = None, *, _state: dict[str, Any]) -> Array:
    """A natural spline with R's knots and span, though not R's choice of basis."""
    if knots is None and not _state:
        knots = np.quantile(x, np.linspace(0, 1, df + 1)[1:-1])
    knots = None if knots is None else np.atleast_1d(knots)
    return _from_formulaic("cr", x, knots=knots, constraints="center", _state=_state)


# These learn from the rows they first see, and keep what they learnt in `_state`.
STATEFUL: dict[str, Callable[..., Array]] = {
    "center": _center,
    "scale": _scale,
    "standardize": _standardize,
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
    "cr": partial(_from_formulaic, "cr"),
    "cc": partial(_from_formulaic, "cc"),
}

STATELESS: dict[str, Any] = {
    "I": lambda x: x,
    "offset": lambda x: x,
    "C": _categorical,
    "factor": lambda x, levels=None: _categorical(x, levels=levels),
    "relevel": lambda x, ref: replace(_categorical(x), reference=plain_level(ref)),
    "as_numeric": _as_numeric,
    "as_integer": lambda x: np.trunc(_as_numeric(x)),
    "is_na": pd.isna,
    "c": lambda *values: list(values),
    "ifelse": np.where,
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "sd": lambda x: pd.Series(_floats(x)).std(skipna=False),
    "median": lambda x: pd.Series(_floats(x)).median(skipna=False),
    "log": lambda x, base=np.e: np.log(_floats(x)) / np.log(base),
    "np": np,
    "pd": pd,
    "mean": lambda x: pd.Series(_floats(x)).mean(skipna=False),
    "pi": np.pi,
    **{
        name: partial(_of_one_argument, getattr(np, name))
        for name in ("exp", "sqrt", "log2", "log10", "log1p", "sin", "cos", "floor")
    },
}
