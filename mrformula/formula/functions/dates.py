"""Dates and their differences."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mrformula.errors import listing
from mrformula.frames.columns import as_numbers
from mrformula.frames.times import as_times, finely, in_days, in_zone, time_kind, zone_of
from mrformula.numerics.arrays import Array

_IN_A_DAY = {"secs": 86_400, "mins": 1440, "hours": 24, "days": 1, "weeks": 1 / 7}


def in_units(days: Array, units: str) -> Array:
    matches = [count for name, count in _IN_A_DAY.items() if name.startswith(units)]
    if len(matches) != 1:
        raise ValueError(f"units={units!r} is not one of {listing(_IN_A_DAY)}")
    return days * matches[0]


def alike(left: Any, right: Any, is_scaling: bool = False) -> tuple[Any, Any]:
    """Two operands, of which one is a date or a duration, in types that pandas can combine.

    Beside a plain number a time counts days, unless the number only scales a duration.
    """
    if is_scaling and time_kind(left) == "duration" and not time_kind(right):
        return finely(as_times(left)), right
    sides = [_parsed(left, right), _parsed(right, left)]
    if not all(map(time_kind, sides)):
        return as_numbers(sides[0]), as_numbers(sides[1])
    left, right = map(as_times, sides)
    if time_kind(left) == time_kind(right) == "date" and (zone_of(left) or zone_of(right)):
        left, right = (each if zone_of(each) else in_zone(each, "UTC") for each in (left, right))
    return left, right


def _parsed(value: Any, other: Any) -> Any:
    """Text beside a date is read on that date's clock."""
    if not isinstance(value, str):
        return value
    if time_kind(other) == "duration":
        return pd.Timedelta(value)
    return pd.Timestamp(value, tz=zone_of(as_times(other)))


def _as_date(x: Any, format: str = "ISO8601", origin: str = "1970-01-01") -> Any:
    """The day on the calendar of the date's own zone."""
    values = pd.Series(x if np.ndim(x) else [x])
    if time_kind(values) == "date":
        dates = as_times(values).dt.tz_localize(None)
    elif values.dtype.kind in "iuf":
        dates = pd.to_datetime(values, unit="D", origin=origin)
    else:
        dates = pd.to_datetime(values.astype(object), format=format)
    days = dates.dt.normalize()
    return days if isinstance(x, pd.Series) else days.array if np.ndim(x) else days.iloc[0]


def _difftime(time1: Any, time2: Any, *, units: str = "days") -> Array:
    later, earlier = alike(time1, time2)
    return in_units(in_days(later - earlier), units)


FUNCTIONS: dict[str, Callable[..., Any]] = {"as_Date": _as_date, "difftime": _difftime}
