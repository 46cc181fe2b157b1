"""How a fit read a column, in plain values, so that new rows can be read in the same way."""

from typing import Any

import numpy as np
import pandas as pd

from mrformula.errors import DataError, listing
from mrformula.frames.columns import factorise, plain_level, recode, spelt_as, tidy
from mrformula.frames.times import as_times, in_zone, time_kind, zone_of

Reading = dict[str, Any]


def reading_of(column: pd.Series) -> Reading:
    """A tidied column's kind, with its levels and their order, or its unit and time zone."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [plain_level(level) for level in column.cat.categories]
        return {"kind": "factor", "levels": levels, "ordered": bool(column.cat.ordered)}
    if (kind := time_kind(column)) is None:
        return {"kind": "number" if column.dtype == float else "plain"}
    times = as_times(column)
    zone = zone_of(times)
    reading = {"kind": kind, "unit": times.dt.unit, "zone": zone and str(zone)}
    if isinstance(column.dtype, pd.PeriodDtype):
        reading["period"] = column.array.freqstr
    return reading | {"is_day": pd.api.types.infer_dtype(column) == "date"}


def read_as(column: pd.Series, reading: Reading, name: str) -> pd.Series:
    """A tidied column of new rows, in the form that the fit's had."""
    kind = reading["kind"]
    if kind == "factor":
        return _with_levels(column, reading, name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = tidy(column.astype(object))
    if kind in ("date", "duration"):
        return _with_units(column, reading, name)
    if times := time_kind(column):
        raise DataError(
            f"{name!r} holds {times}s here, but did not in the fit. Convert it as you did there."
        )
    return column.astype(float) if kind == "number" and column.dtype == bool else column


def _with_levels(column: pd.Series, reading: Reading, name: str) -> pd.Series:
    if reading_of(column) == reading:
        return column
    codes, occurring = factorise(column)
    known = reading["levels"]
    occurring, present = spelt_as(occurring, known), set(known)
    unseen = [level for level in dict.fromkeys(occurring) if level not in present]
    if unseen and reading["ordered"]:
        raise DataError(
            f"{name!r} has levels that the fit never saw ({listing(unseen)}), and they have no "
            f"place in its order. Recode them to one of {listing(known)}."
        )
    levels = [*known, *unseen]
    codes = recode(codes, occurring, levels)
    return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=reading["ordered"]))


def _with_units(column: pd.Series, reading: Reading, name: str) -> pd.Series:
    kind = reading["kind"]
    if column.isna().all():
        column = pd.Series(np.full(len(column), "NaT", "M8[s]" if kind == "date" else "m8[s]"))
    elif kind == "date" and pd.api.types.infer_dtype(column) == "string":
        dates = pd.to_datetime(column, format="ISO8601", errors="coerce")
        column = dates if dates.isna().equals(column.isna()) else column
    if time_kind(column) != kind:
        convert = "pd.to_datetime" if kind == "date" else "pd.to_timedelta"
        raise DataError(
            f"{name!r} held {kind}s in the fit but holds {listing(column.dropna().head(3))} here. "
            f"Convert it with {convert}, giving the unit if they are numbers."
        )
    times = as_times(column).dt.as_unit(reading["unit"])
    if kind == "date" and str(zone_of(times)) != str(reading["zone"]):
        times = in_zone(times, reading["zone"])
    if "period" in reading:
        return times.dt.to_period(reading["period"])
    return times.dt.date if reading["is_day"] else times
