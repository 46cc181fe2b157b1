"""Short vectors, such as the knots of a spline or the breaks of a cut."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mrformula.frames.columns import as_numbers
from mrformula.frames.times import time_kind
from mrformula.numerics.arrays import Array

FUZZ = 1e-10  # so that 0.1 * 3 steps still reach 0.3


def combine(*values: Any, **named: Any) -> Array:
    """c(): an array, since a list would read * 2 as twice the list."""
    items = [
        item
        for value in (*values, *named.values())
        if value is not None
        for item in (value if np.ndim(value) else [np.asarray(value, dtype=object).item()])
    ]
    is_numeric = all(isinstance(item, int | float | np.number | np.bool_) for item in items)
    return np.array(items, dtype=None if is_numeric else object)


def colon(first: Any, last: Any) -> Array:
    """a:b, which includes both ends."""
    if np.size(first) != 1 or np.size(last) != 1:
        raise ValueError(
            "inside a call, a:b is a range of numbers; write a * b for a product, or "
            "interaction(a, b) for a factor"
        )
    return seq(first, last)


def seq(from_: Any = 1, to: Any = None, by: Any = None, length_out: Any = None) -> Array:
    start = as_numbers(from_).item()
    if length_out is not None:
        steps = np.arange(np.ceil(length_out))
        if to is None:
            return start + steps * (1 if by is None else by)
        if by is not None:
            raise ValueError("seq() takes by= or length.out=, not both")
        return np.linspace(start, as_numbers(to).item(), len(steps))
    start, end = (1.0, start) if to is None else (start, as_numbers(to).item())
    by = (1 if end >= start else -1) if by is None else by
    if (end - start) / by < 0:
        raise ValueError("by= has the wrong sign")
    values = start + by * np.arange(int((end - start) / by + FUZZ) + 1)
    return np.minimum(values, end) if by > 0 else np.maximum(values, end)


def subscript(values: Any, index: Any) -> Any:
    """R's subscripts, which count from 1 and leave out the negative ones."""
    if isinstance(index, slice) and None not in (index.start, index.stop):
        index = colon(index.start, index.stop)
    if isinstance(index, tuple | slice) or np.asarray(index).dtype.kind not in "iuf":
        return values[index]  # a mask, or Python's own
    positions, values = np.asarray(index, dtype=float), np.asarray(values)
    if values.ndim != 1 or not ((positions >= 1).all() or (positions <= -1).all()):
        raise ValueError("subscripts count from 1, as in R; for a matrix's column write [:, 0]")
    chosen = np.abs(positions).astype(int) - 1
    return values[chosen] if (positions >= 1).all() else np.delete(values, chosen)


def _rep(x: Any, times: Any = 1, *, each: int = 1) -> Array:
    repeated = np.repeat(combine(x), int(each))
    times = np.asarray(times, dtype=int)
    return np.repeat(repeated, times) if times.size > 1 else np.tile(repeated, times.item())


def _sort(x: Any, decreasing: bool = False) -> Array:
    return pd.Series(x).dropna().sort_values(ascending=not decreasing).to_numpy()


def _find_interval(x: Any, vec: Any, *, left_open: bool = False) -> Array:
    values, breaks = as_numbers(x), np.atleast_1d(as_numbers(vec))
    if (np.diff(breaks) < 0).any():
        raise ValueError("the breaks must be sorted")
    intervals = np.searchsorted(breaks, values, "left" if left_open else "right")
    return np.where(np.isnan(values), np.nan, intervals)


def _cbind(*columns: Any, **named: Any) -> Array:
    given = [*columns, *named.values()]
    if any(getattr(each, "dtype", np.dtype(float)) == "category" for each in given):
        raise ValueError("cbind() takes numbers; add a factor as a term of its own")
    matrices = [as_numbers(each) for each in given]
    length = max(len(each) for each in matrices if each.ndim)
    return np.column_stack([each if each.ndim else np.full(length, each) for each in matrices])


def _unique(x: Any) -> Array:
    return pd.unique(as_numbers(x) if time_kind(x) else np.asarray(x))


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "c": combine,
    "seq": seq,
    "seq_len": lambda length_out: np.arange(1.0, length_out + 1),
    "seq_along": lambda x: np.arange(1.0, len(x) + 1),
    "rep": _rep,
    "rev": lambda x: np.asarray(x)[::-1],
    "sort": _sort,
    "unique": _unique,
    "length": np.size,
    "diff": lambda x: np.diff(as_numbers(x)),
    "findInterval": _find_interval,
    "cbind": _cbind,
    "as_vector": lambda x: np.ravel(x, order="F"),
}
