"""cut(): a number or a date as a factor of intervals."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from mrformula.formula.functions.factors import Factor, State, labelled
from mrformula.frames.columns import as_numbers
from mrformula.frames.times import time_kind
from mrformula.numerics.arrays import Array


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
