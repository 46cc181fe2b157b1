"""R's logic of three values, in which a gap is neither true nor false."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from mrformula.frames.columns import as_numbers, counted
from mrformula.frames.times import time_kind
from mrformula.numerics.arrays import Array


def with_gaps(truth: Any, gaps: Any) -> Any:
    """Booleans that are missing where `gaps` is true."""
    if not np.any(gaps):
        return truth
    if not np.ndim(truth):
        return np.nan
    return pd.arrays.BooleanArray(np.array(truth, bool), np.broadcast_to(gaps, len(truth)).copy())


def _truth(value: Any) -> Array:
    """1, 0 or NaN."""
    return np.abs(np.sign(as_numbers(value)))


def negation(value: Any) -> Any:
    return with_gaps(_truth(value) == 0, np.isnan(_truth(value)))


def conjunction(*values: Any) -> Any:
    truths = np.array(np.broadcast_arrays(*map(_truth, values)))
    if not np.isnan(truths).any():
        return reduce(np.logical_and, values)
    is_false = (truths == 0).any(axis=0)
    return with_gaps(~is_false, ~is_false & np.isnan(truths).any(axis=0))


def disjunction(*values: Any) -> Any:
    if not any(np.isnan(_truth(value)).any() for value in values):
        return reduce(np.logical_or, values)
    return negation(conjunction(*map(negation, values)))


def as_logical(x: Any) -> Any:
    return with_gaps(_truth(x) == 1, np.isnan(_truth(x)))


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    _refuse_codes(yes, no)
    _refuse_codes(no, yes)
    truth = _truth(test)
    branches = [_branch(each) for each in (yes, no)]
    if any(each.dtype != object and not np.isnan(each).all() for each in branches):
        branches = [_branch(counted(np.atleast_1d(each))) for each in branches]  # TRUE counts 1
    result = np.where(truth == 1, *branches)
    if np.isnan(truth).any():
        result = np.where(np.isnan(truth), np.nan, result.astype(object))
    return _plainest(result)


def _branch(value: Any) -> Array:
    """As numbers or objects, since NumPy would turn a gap among text into "nan"."""
    if time_kind(value):
        return as_numbers(value)
    if getattr(value, "dtype", None) == "boolean":
        return value.to_numpy(object, na_value=np.nan)
    values = np.asarray(value)
    return values if values.dtype.kind in "iuf" else values.astype(object)


def _plainest(values: Array) -> Any:
    if values.dtype != object or values.ndim != 1:
        return values
    kind, gaps = pd.api.types.infer_dtype(values), pd.isna(values)
    filled = np.where(gaps, np.nan, values)
    if kind == "boolean":
        return with_gaps(filled.astype(bool), gaps)
    return filled if any(isinstance(each, str) for each in values) else filled.astype(float)


def _refuse_codes(branch: Any, other: Any) -> None:
    """R takes a factor's codes, which group the rows as its labels do only beside a new label."""
    if not isinstance(getattr(branch, "dtype", None), pd.CategoricalDtype):
        return
    levels = branch.dtype.categories
    if not isinstance(other, str) or other in levels or other.isdigit():
        raise ValueError(
            "ifelse() of a factor gives its codes in R; put as.character() around it for its "
            "labels, or as.numeric() for its codes"
        )


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "ifelse": ifelse,
    "xor": lambda x, y: as_logical(_truth(x) - _truth(y)),
    "as_logical": as_logical,
    "is_finite": lambda x: np.isfinite(as_numbers(x)),
    "is_infinite": lambda x: np.isinf(as_numbers(x)),
}
