"""Which rows enter an analysis, with what sampling weights and clusters."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mrformula.errors import DataError, DataWarning, warn
from mrformula.frames.columns import (
    doubts_about_levels,
    factorise,
    refuse_numbers_as_text,
    tidy,
    unmixed,
)
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array
from mrformula.problem.inputs import Inputs
from mrformula.problem.sampling import Sampling
from mrformula.problem.specification import Missing


@dataclass(frozen=True)
class Rows:
    table: Table
    kept: Array  # a mask of the caller's rows
    sampling: Sampling
    offset: Array | None
    notes: list[str]


def select_rows(table: Table, inputs: Inputs, users: Mapping[str, str], missing: Missing) -> Rows:
    """Apply `missing` to the variables in `users`, each named with a formula that needs it."""
    per_row = {name: tidy(column) for name, column in inputs.per_row.items()}
    gaps = {name: (table.gaps(name, user), user) for name, user in users.items()}
    gaps |= {f"{name}=": (column.isna().to_numpy(), "") for name, column in per_row.items()}
    gaps = {name: found for name, found in gaps.items() if found[0].any()}
    kept, notes = np.ones(len(table), dtype=bool), []
    for name, (rows, user) in gaps.items():
        if missing != "drop":
            raise _gap_error(table, name, rows, user, missing)
        kept &= ~rows
    if gaps:
        counts = ", ".join(f"{name!r} in {rows.sum()}" for name, (rows, _) in gaps.items())
        notes.append(f"Dropped {(~kept).sum()} of {len(table)} rows for gaps ({counts}).")
        if not kept.any():
            raise DataError(f"Every row has a gap ({counts}). Leave out the emptiest variable.")
        warn(notes[-1], DataWarning)

    weights = np.ones(len(table))
    if "weights" in per_row:
        weights = _sampling_weights(per_row["weights"], table, kept)
        if n_zero := int((weights[kept] == 0).sum()):
            notes.append(f"{n_zero} rows have a sampling weight of zero and are not counted.")
        kept &= weights != 0
    if "groups" in per_row:
        for doubt in doubts_about_levels(per_row["groups"][kept], "groups"):
            notes.append(doubt)
            warn(doubt, DataWarning)
    offset = per_row.get("offset")
    clusters = _clusters(inputs.per_row["groups"][kept]) if "groups" in per_row else None
    return Rows(
        table.take(kept),
        kept,
        Sampling(weights[kept] / weights[kept].mean(), clusters),
        None if offset is None else finite_numbers(offset, "offset", table, kept)[kept],
        notes,
    )


def _gap_error(table: Table, name: str, rows: Array, user: str, missing: Missing) -> DataError:
    used = f" and is used by {user}" if user else ""
    remedy = 'Fill it, leave it out, or pass missing="drop".'
    if missing == "model":
        remedy += ' missing="model" covers only variables of the main formula.'
    return DataError(f"{name!r} is missing in {table.where(rows)}{used}. {remedy}")


def finite_numbers(column: pd.Series, name: str, table: Table, kept: Array | bool = True) -> Array:
    """A tidied column as floats, which must be finite in the rows kept."""
    if column.dtype not in (float, bool):
        refuse_numbers_as_text(column, name)
        raise DataError(f"{name} must be numeric, not {column.dtype}. Convert it to numbers.")
    values = column.to_numpy(dtype=float)
    if (faulty := ~np.isfinite(values) & kept).any():
        raise DataError(f"{name} is not finite in {table.where(faulty)}. Correct those values.")
    return values


def _sampling_weights(column: pd.Series, table: Table, kept: Array) -> Array:
    weights = finite_numbers(column, "weights", table, kept)
    if (negative := (weights < 0) & kept).any():
        raise DataError(
            f"weights is negative in {table.where(negative)}. Sampling weights must be zero or "
            "more; check for a code that stands for a missing value."
        )
    if not weights[kept].any():
        raise DataError("weights is zero in every row. Pass positive sampling weights.")
    return weights


def _clusters(groups: pd.Series) -> Array:
    codes, levels = factorise(unmixed(groups))
    if len(levels) < 2:
        raise DataError(
            f"groups puts all {len(groups)} rows in one cluster, which gives no standard error. "
            "Pass a variable with several clusters, or leave groups out."
        )
    return codes
