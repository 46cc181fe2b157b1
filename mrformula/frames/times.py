"""Dates and durations, which count days whatever type, unit or time zone holds them."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

_MICROSECONDS_A_DAY = 86_400e6
_DATES = ("date", "datetime", "datetime64", "period")
_DURATIONS = ("timedelta", "timedelta64")
_SINGLE = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period)


def time_kind(values: Any) -> str | None:
    """Whether a value or a vector is a "date", a "duration" or neither."""
    if isinstance(values, _SINGLE):
        values = pd.Series([values])
    dtype = getattr(values, "dtype", None)
    if dtype is None or np.ndim(values) != 1 or isinstance(dtype, pd.CategoricalDtype):
        return None
    if dtype.kind != "O":
        return {"M": "date", "m": "duration"}.get(dtype.kind)
    inferred = pd.api.types.infer_dtype(values)
    return "date" if inferred in _DATES else "duration" if inferred in _DURATIONS else None


def as_times(values: Any) -> Any:
    """Dates or durations in pandas' own types. A period stands for its first moment."""
    if not np.ndim(values):
        return as_times(pd.Series([values])).iloc[0]
    column = values if isinstance(values, pd.Series) else pd.Series(values)
    if column.dtype == object and time_kind(column) == "duration":
        column = pd.to_timedelta(column)
    elif column.dtype == object:
        column = pd.Series(column.where(column.notna(), pd.NaT).tolist(), column.index)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    elif isinstance(column.dtype, pd.ArrowDtype):
        arrow = column.array.__arrow_array__()
        column = arrow.to_pandas(date_as_object=False).set_axis(column.index)
    elif column.dtype == object:  # plain dates, or moments in several zones
        is_zoned = any(getattr(each, "tzinfo", None) for each in column)
        column = pd.to_datetime(column, utc=is_zoned)
    return column if isinstance(values, pd.Series) else column.array


def in_days(values: Any) -> Any:
    """Durations in days, and dates in days since the start of 1970 in UTC."""
    times = pd.Series(as_times(values if np.ndim(values) else [values]))
    if isinstance(times.dtype, pd.DatetimeTZDtype):
        times = times.dt.tz_convert(None)
    ticks = times.dt.as_unit("us").to_numpy().view(np.int64)
    days = np.where(times.isna(), np.nan, ticks / _MICROSECONDS_A_DAY)
    return days if np.ndim(values) else days.item()


def _clock(times: Any) -> Any:
    """What holds the methods of a value of `as_times`."""
    return times.dt if isinstance(times, pd.Series) else times


def zone_of(times: Any) -> Any:
    return getattr(_clock(times), "tz", None)


def in_zone(dates: Any, zone: Any) -> Any:
    """Dates on the clock of `zone`. Those without a zone are taken to be on it already."""
    if zone_of(dates) is not None:
        return _clock(dates).tz_convert(zone)
    return dates if zone is None else _clock(dates).tz_localize(zone)


def finely(times: Any) -> Any:
    """In microseconds, so that a division is not rounded to the unit of storage."""
    return _clock(times).as_unit("us")
