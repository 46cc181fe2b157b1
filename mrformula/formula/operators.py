"""R's operators inside an expression, where Python's would silently mean something else."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mrformula.formula.functions import logic, vectors
from mrformula.formula.functions.dates import alike
from mrformula.formula.functions.factors import Factor, refuse_doubtful_order, unwrapped
from mrformula.frames.columns import as_numbers, counted
from mrformula.frames.times import time_kind
from mrformula.numerics.arrays import Array

Unmet = list[tuple[Any, Any]]  # columns, each with a value for which a comparison found no row

_KINDS = {"string": "text"} | dict.fromkeys(
    ("integer", "floating", "mixed-integer-float", "decimal", "boolean"), "numbers"
)
ARITHMETIC = {
    "Add": operator.add, "Sub": operator.sub, "Mult": operator.mul, "Div": operator.truediv,
    "Pow": operator.pow, "Mod": operator.mod, "FloorDiv": operator.floordiv,
}  # fmt: skip
COMPARISONS = {
    "Eq": operator.eq, "NotEq": operator.ne, "Lt": operator.lt, "LtE": operator.le,
    "Gt": operator.gt, "GtE": operator.ge,
}  # fmt: skip


def _is_categorical(value: Any) -> bool:
    return isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)


def _kind(value: Any) -> str | None:
    values = np.ravel(value.dtype.categories if _is_categorical(value) else value)
    return _KINDS.get(pd.api.types.infer_dtype(values[~pd.isna(values)]))


def _refuse_numbers_with_text(*sides: Any) -> None:
    """R finds 1 equal to "1". Python never does, and would give every row the same answer."""
    kinds = [_kind(value) for value in sides]
    if set(kinds) == {"numbers", "text"}:
        raise TypeError(
            f"it compares {kinds[0]} with {kinds[1]}, which are never equal; quote a value only "
            "if its column holds text"
        )


def _beside(other: Any, value: Any) -> Any:
    """An operand's values. Beside the factor of a condition, "TRUE" and "FALSE" are its levels."""
    value = unwrapped(value)
    if isinstance(other, Factor) and _kind(value) == "text":
        is_logical = all(isinstance(level, bool) for level in other.coded()[1])
        if is_logical and set(np.ravel(value)) <= {"TRUE", "FALSE"}:
            return np.asarray(value) == "TRUE"
    return value


def _compare(comparison: Callable[[Any, Any], Any], unmet: Unmet, left: Any, right: Any) -> Any:
    left, right = _beside(right, left), _beside(left, right)
    if time_kind(left) or time_kind(right):
        left, right = alike(left, right)
    _refuse_numbers_with_text(left, right)
    if comparison not in (operator.eq, operator.ne):
        _refuse_unordered(left, right)
    elif _is_categorical(left) and _is_categorical(right):
        left, right = np.asarray(left), np.asarray(right)
    gaps = np.asarray(pd.isna(left)) | np.asarray(pd.isna(right))
    result = comparison(_comparable(left), _comparable(right))
    met = (~np.asarray(result, bool) if comparison is operator.ne else np.asarray(result)) & ~gaps
    if met.ndim and not met.any():
        unmet.append((left, right) if np.ndim(left) else (right, left))
    return logic.with_gaps(result, gaps)


def _comparable(value: Any) -> Any:
    return counted(value) if isinstance(value, pd.arrays.BooleanArray) else value


def _refuse_unordered(*sides: Any) -> None:
    factors = [side for side in sides if _is_categorical(side)]
    if not all(side.dtype.ordered for side in factors):
        raise TypeError("the levels have no order; give one, as in ordered(x, levels=c(...))")
    if not factors and _kind(sides[0]) == "text":
        refuse_doubtful_order(list({each for side in sides for each in np.ravel(side).tolist()}))


def _is_among(unmet: Unmet, values: Any, among: Any) -> Array:
    among = _beside(values, list(among) if isinstance(among, set) else among)
    values = unwrapped(values)
    if time_kind(values):
        pairs = (alike(values, each) for each in np.atleast_1d(np.asarray(among, dtype=object)))
        return np.any([np.asarray(left == right) for left, right in pairs], axis=0)
    _refuse_numbers_with_text(values, among)
    column, wanted = pd.Series(values), pd.Series(among if np.ndim(among) else [among])
    if _kind(values) == "numbers":  # so that TRUE is among c(1, 2)
        column, wanted = pd.Series(as_numbers(column)), pd.Series(as_numbers(wanted))
    result = column.isin(wanted).to_numpy()
    # A range such as 1:9 may well hold unused numbers, but an unused word is likely misspelt.
    if len(wanted) < len(column) and (not result.any() or _kind(wanted) == "text"):
        unmet.extend((column, each) for each in wanted[~wanted.isin(column)].dropna()[:1])
    return result


def _arithmetic(operation: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    if operation is operator.mul and time_kind(right):
        left, right = right, left
    if time_kind(left) or time_kind(right):
        left, right = alike(left, right, operation in (operator.mul, operator.truediv))
        if operation in (operator.mul, operator.pow) and time_kind(right):
            left, right = as_numbers(left), as_numbers(right)
    if operation is operator.pow and isinstance(left, np.ndarray | int) and np.ndim(right):
        left = as_numbers(left)  # whole numbers would overflow, and have no negative powers
    return operation(counted(left), counted(right))


def _label(column: pd.Series, index: Any) -> Any:
    is_position = isinstance(index, slice) and None not in (index.start, index.stop)
    if is_position or np.asarray(index).dtype.kind in "iuf":
        raise ValueError(
            "R reads a subscript as a position from 1, and pandas as a label; write x.iloc[0] for "
            "the first row, or x.loc[1] for the row labelled 1"
        )
    return column[index]


def operations(unmet: Unmet) -> dict[str, Any]:
    """What compiled code calls. Comparisons that no row meets are added to `unmet`."""
    return {
        **{f"_{name}": partial(_arithmetic, each) for name, each in ARITHMETIC.items()},
        **{f"_{name}": partial(_compare, each, unmet) for name, each in COMPARISONS.items()},
        "_In": partial(_is_among, unmet),
        "_NotIn": lambda values, among: ~_is_among(unmet, values, among),
        "_And": logic.conjunction,
        "_Or": logic.disjunction,
        "_Not": logic.negation,
        "_counted": counted,
        "_colon": vectors.colon,
        "_position": vectors.subscript,
        "_label": _label,
        "_index": np.s_,
    }
