"""Times since baseline: their unit, their ties, and the arguments that give them."""

from __future__ import annotations

import re
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from mrformula.errors import FormulaError, MRFormulaError
from mrformula.formula.evaluation import Evaluator
from mrformula.formula.syntax import Expression
from mrformula.frames.columns import as_numbers
from mrformula.frames.table import Table, is_polars
from mrformula.frames.times import as_times, time_kind
from mrformula.numerics.arrays import Array

USER = "the response"
TIED = np.sqrt(np.finfo(float).eps)  # of a typical time, as in R's survival package
DELAY = 1000  # days; no rounding to weeks or months could pass for it


def counts_days(time: Expression, table: Table) -> bool:
    """Whether the times are known to be in days, as end - start is and (end - start) / 7 is not.

    They are if moving one of their dates or durations by so many days moves a time by as much.
    """
    names = [name for name in time.variables if time_kind(table.column(name))]
    if time.is_column:
        return bool(names)
    changes = (_change(time, table, [name], days) for name, days in product(names, (DELAY, -DELAY)))
    return any(np.isclose(np.abs(each), DELAY, rtol=TIED).any() for each in changes)


def are_dates(time: Expression, table: Table) -> bool:
    """Whether the times are dates, even if a function such as pmin() has made numbers of them."""
    if Evaluator(table, USER).is_date(time):
        return True
    if " - " in time.code or "difftime" in time.code:
        return False
    if "as_Date" in time.code and not re.search("[<>]|==", time.code):
        return True
    dates = [name for name in time.variables if time_kind(table.column(name)) == "date"]
    return bool(dates) and bool((_change(time, table, dates, -DELAY) < 0).all())


def _change(time: Expression, table: Table, names: list[str], days: int) -> Array:
    """In the times, when the dates or durations in some columns are moved."""
    moved = {x: (as_times(table.column(x)) + pd.Timedelta(days=days)).array for x in names}
    try:
        before, after = (Evaluator(x, USER).learn(time)[0] for x in (table, table.assign(moved)))
    except MRFormulaError:  # as for the root of a duration that has become negative
        return np.zeros(1)
    return np.asarray(after) - np.asarray(before)


def tied(times: Array, fixed: Array) -> Array:
    """The times, with one value for those that differ only by rounding error.

    That value is their least, unless one of the `fixed` times, such as a horizon, is as close.
    """
    distinct = np.union1d(times, fixed)
    scale = np.maximum(np.abs(distinct), np.median(np.abs(distinct)))
    is_first = np.diff(distinct, prepend=-np.inf) > TIED * scale
    values, groups = distinct[is_first], np.cumsum(is_first) - 1
    values[groups[np.searchsorted(distinct, fixed)]] = fixed
    return values[groups[np.searchsorted(distinct, times)]]


def read_times(given: Any, argument: str, *, in_days: bool) -> Array:
    """An argument's times, in the unit of the response's."""
    values = _as_array(given)
    if values.dtype.kind == "m" and np.datetime_data(values.dtype)[0] in ("M", "Y"):
        raise FormulaError(
            f"{argument} is in months or years, which have no fixed length. Give it in days."
        )
    if (is_duration := time_kind(values) == "duration") and not in_days:
        raise FormulaError(
            f"{argument} is a duration, but the times are plain numbers, or have been put in a "
            "unit of your own. Give it as a number in their unit."
        )
    times = as_numbers(values) if is_duration or values.dtype.kind in "iuf" else np.array([])
    if not times.size or not (np.isfinite(times) & (times >= 0)).all():
        raise FormulaError(
            f"{argument} takes numbers or durations since baseline, of zero or more; not {given!r}."
        )
    return times


def are_durations(given: Any) -> bool:
    return time_kind(_as_array(given)) == "duration"


def _as_array(given: Any) -> Array:
    try:
        return np.ravel(given.to_numpy() if is_polars(given, "Series") else np.asarray(given))
    except (TypeError, ValueError):  # ragged, or of units that cannot be mixed
        return np.array([None])


def exactly(time: float) -> str:
    """A time for a message, which works as a horizon when it is typed back."""
    return np.format_float_positional(time, trim="-")
