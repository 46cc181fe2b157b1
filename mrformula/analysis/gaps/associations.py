"""How strongly each column of a raw table goes with being missing, and with the response."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mrformula.errors import DataError
from mrformula.frames.columns import (
    as_numbers,
    factorise,
    gaps_as_text,
    refuse_numbers_as_text,
    text_levels,
    tidy,
)
from mrformula.frames.times import time_kind
from mrformula.numerics.arrays import Array

MOST_LEVELS = 200
FEW_VALUES = 5  # of a number, that are read as levels
LEAST_ROWS = 10
RESPONSE, INDICATOR = "the response", "tells exactly which responses are missing"


@dataclass(frozen=True)
class Column:
    kind: str
    observed: Array
    values: Array | None = None  # codes for levels, else ranks; None if there is nothing to use
    note: str = ""

    @property
    def has_levels(self) -> bool:
        return self.values is not None and self.values.dtype.kind == "i"


def read_column(raw: pd.Series) -> Column:
    """Whatever it holds: one odd column must not stop a first look at the others."""
    observed = raw.notna().to_numpy()
    if not observed.any():
        return Column("empty", observed, note="always missing")
    unreadable = Column("other", observed, note="holds lists or the like")
    if pd.api.types.is_list_like(raw.iloc[observed.argmax()]):
        return unreadable
    try:
        column = tidy(raw)
        kind = time_kind(column) or ("number" if column.dtype == float else "factor")
        if kind != "factor":
            return _numbers(kind, as_numbers(column))
        codes, levels = factorise(column)
    except (TypeError, ValueError):
        return unreadable
    if len(levels) == 1:
        return Column(kind, observed, note="constant")
    try:
        refuse_numbers_as_text(column, "")
    except DataError:
        return Column("text", observed, note="numbers stored as text; convert it")
    if len(levels) > min(MOST_LEVELS, max(20, observed.sum() // 2)):
        return Column("text", observed, note=f"{len(levels)} levels, like an identifier")
    markers = gaps_as_text(text_levels(column))
    note = f"the text {markers[0]!r} counts as observed" if markers else ""
    return Column("binary" if len(levels) == 2 else kind, observed, codes, note)


def _numbers(kind: str, values: Array) -> Column:
    observed = ~np.isnan(values)
    codes, distinct = pd.factorize(values, sort=True)
    if len(distinct) < 2:
        return Column(kind, observed, note="constant")
    if len(distinct) <= FEW_VALUES:
        return Column("binary" if len(distinct) == 2 else kind, observed, codes)
    counts = np.bincount(codes[observed])
    return Column(kind, observed, ((counts.cumsum() - counts / 2) / counts.sum() - 0.5)[codes])


def strength(column: Column, target: Column) -> float:
    """The multiple correlation of `target` with `column`, less what chance alone would give.

    Numbers count by their ranks, so outliers do not, and a square lets a U shape count too.
    """
    rows = column.observed & target.observed
    if column.values is None or target.values is None or rows.sum() < LEAST_ROWS:
        return np.nan
    x, y = column.values[rows], target.values[rows]
    if np.ptp(y) == 0:
        return np.nan
    is_nominal = target.kind == "factor"
    ys = (y == np.unique(y)[:, None]).astype(float) if is_nominal else y[None].astype(float)
    ys -= ys.mean(axis=1, keepdims=True)
    if column.has_levels:
        sizes = np.bincount(x)
        sums = np.array([np.bincount(x, each) for each in ys])[:, sizes > 0]
        explained, size = (sums**2 / sizes[sizes > 0]).sum(), int((sizes > 0).sum())
    else:
        basis = np.vander(x, 3)
        coef, _, rank, _ = np.linalg.lstsq(basis, ys.T, rcond=None)
        explained, size = ((basis @ coef) ** 2).sum(), int(rank)
    if size >= len(x):
        return np.nan
    adjusted = 1 - (1 - explained / (ys**2).sum()) * (len(x) - 1) / (len(x) - size)
    return float(np.sqrt(np.clip(adjusted, 0, 1)))


def associations(
    columns: list[Column], response: int | None, gaps: Array | None = None
) -> pd.DataFrame:
    """A row for each column. Being missing is `gaps`, or a gap in the response or any column."""
    everyone, rows = np.ones(len(columns[0].observed), dtype=bool), []
    if gaps is None:
        # A column that is always missing would make every row incomplete.
        judged = columns if response is None else [columns[response]]
        gaps = ~np.all([everyone, *(x.observed for x in judged if x.observed.any())], axis=0)
    for position, column in enumerate(columns):
        with_gaps = strength(column, Column("binary", everyone, gaps.astype(np.intp)))
        is_other = response is not None and position != response
        with_response = strength(column, columns[response or 0]) if is_other else np.nan
        note = RESPONSE if position == response else column.note
        if is_other and with_gaps > 1 - 1e-9:
            note, with_response = INDICATOR, np.nan
        elif is_other and gaps.any() and not note and not column.observed[gaps].any():
            note = "missing wherever the response is"
        missing = ~column.observed
        rows.append([column.kind, missing.sum(), missing.mean(), with_gaps, with_response, note])
    names = ["kind", "n_missing", "share_missing", "with_missingness", "with_response", "note"]
    return pd.DataFrame(rows, columns=names)
