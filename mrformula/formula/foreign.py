"""Calling code that is not ours where the data have gaps.

Such code might answer for a gap, as x.isin(...) and x.astype(str) do. So it sees the complete rows
alone, and its result is a gap in the others.
"""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from mrformula.formula.functions.factors import Factor, unwrapped
from mrformula.frames.columns import as_numbers
from mrformula.numerics.arrays import Array


def guards(index: pd.Index, *, is_legacy: bool) -> dict[str, Any]:
    """What guarded code calls, on a table with this index."""
    return {
        "_apart": _refusing if is_legacy else partial(_on_complete_rows, index),
        "_attribute": attrgetter,
        "_method": _method,
        "_where": _where,
        "_select": _select,
        "_is_true": _is_true,
    }


def gaps_in(value: Any, length: int) -> Array | None:
    """Which rows of a column, a matrix or a list of them have a gap. None for anything else."""
    value = unwrapped(value)
    if isinstance(value, list | tuple):
        masks = [mask for each in value if (mask := gaps_in(each, length)) is not None]
        return np.logical_or.reduce(masks) if masks else None
    if getattr(value, "shape", ())[:1] != (length,):
        return None
    return np.logical_or.reduce(np.asarray(pd.isna(value)).reshape(length, -1), axis=1)


def _method(path: str) -> Callable[..., Any]:
    return lambda owner, /, *args, **kwargs: attrgetter(path)(owner)(*args, **kwargs)


def _refusing(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    for value in map(unwrapped, (*args, *kwargs.values())):
        if (isinstance(value, list | tuple) or np.ndim(value)) and np.any(pd.isna(value)):
            raise ValueError("a gap reaches a function that may hide it")
    return function(*args, **kwargs)


def _on_complete_rows(
    index: pd.Index, function: Callable[..., Any], /, *args: Any, **kwargs: Any
) -> Any:
    gaps = gaps_in([*args, *kwargs.values()], len(index))
    if gaps is None or not gaps.any():
        return function(*args, **kwargs)
    taken = partial(_taken, index, ~gaps)
    result = function(*map(taken, args), **{name: taken(each) for name, each in kwargs.items()})
    if not (np.isscalar(result) or hasattr(result, "dtype") or hasattr(result, "dtypes")):
        raise ValueError("a gap reaches a function that may hide it")
    if np.shape(result)[:1] != ((~gaps).sum(),):
        return result  # a summary, such as a percentile
    return _spread(index, ~gaps, result)


def _taken(index: pd.Index, rows: Array, value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_taken(index, rows, each) for each in value)
    if isinstance(value, Factor):
        raise ValueError("a factor with gaps reaches a function that may hide them")
    if gaps_in(value, len(index)) is None:
        return value
    if isinstance(value, pd.arrays.BooleanArray):
        return pd.Series(value[rows].to_numpy(bool), index[rows])
    return value[rows].infer_objects() if isinstance(value, pd.Series) else value[rows]


def _spread(index: pd.Index, rows: Array, result: Any) -> Any:
    values = pd.DataFrame(result) if np.ndim(result) == 2 else pd.Series(result)
    if values.ndim == 1 and values.dtype == bool:
        values = values.astype("boolean")
    return values.set_axis(np.flatnonzero(rows)).reindex(range(len(index))).set_axis(index)


def _is_true(condition: Any) -> Any:
    """pandas' mask() would take a gap in its condition for true."""
    may_have_gaps = getattr(condition, "dtype", None) == "boolean"
    return as_numbers(condition) == 1 if may_have_gaps else condition


def _where(test: Any, yes: Any, no: Any) -> Array:
    """np.where(), which is a gap where its test is."""
    truth = as_numbers(test)
    result = np.where(truth != 0, yes, no)
    if not np.isnan(truth).any():
        return result
    return np.where(np.isnan(truth), np.nan, result.astype(object))


def _select(condlist: list[Any], choicelist: list[Any], default: Any = 0) -> Array:
    """np.select(), as one np.where() within another."""
    for test, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(test, choice, default)
    return default
