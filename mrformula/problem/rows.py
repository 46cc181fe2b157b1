"""Which rows enter an analysis, with what sampling weights and clusters."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mrformula.errors import DataError, DataWarning, warn
from mrformula.formula.indicators import indicate
from mrformula.formula.parsing import Formula
from mrformula.formula.suspect_terms import misspelt_levels
from mrformula.formula.syntax import Expression, parse_expression
from mrformula.frames.columns import (
    doubts_about_levels,
    factorise,
    refuse_numbers_as_text,
    tidy,
    unmixed,
)
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array
from mrformula.numerics.families import Family
from mrformula.problem.gaps import Gap, Needs, note_on_indicators, notes_on_filled, refuse_gaps
from mrformula.problem.inputs import Inputs
from mrformula.problem.response import (
    USER,
    Response,
    is_counts,
    read_response,
    refuse_negative_counts,
    response_of,
    trials_of,
)
from mrformula.problem.sampling import Sampling
from mrformula.problem.specification import Missing


@dataclass(frozen=True)
class Rows:
    table: Table
    kept: Array  # a mask of the caller's rows
    sampling: Sampling
    offset: Array | None
    notes: list[str]
    indicated: tuple[str, ...] = ()  # variables whose gaps the candidates indicate
    modelled: tuple[str, ...] = ()  # covariates of the main formula that a complete row must have

    def indicate(self, formula: Formula, user: str) -> Formula:
        """A candidate's formula, with the indicators that it needs."""
        return indicate(formula, self.table, self.indicated, user) if self.indicated else formula

    def response(self, main: Formula, family: Family) -> Response:
        return read_response(response_of(main), self.table, family, weighs_trials=True)

    def caution(self, message: str) -> None:
        """Warn once, and say so in the summary too."""
        if message not in self.notes:
            self.notes.append(message)
            warn(message, DataWarning)


def select_rows(table: Table, inputs: Inputs, needs: Needs, missing: Missing) -> Rows:
    """Apply `missing` to all that the call needs."""
    per_row = {name: tidy(column) for name, column in inputs.per_row.items()}
    gaps = needs.gaps(table)
    for name, column in per_row.items():
        if column.hasnans:
            gaps[f"{name}="] = Gap(column.isna().to_numpy(), [], "drop")
    refuse_gaps(gaps, table, missing)
    kept, notes = np.ones(len(table), dtype=bool), []
    if gaps and missing == "drop":
        kept = ~np.any([gap.rows for gap in gaps.values()], axis=0)
        counts = ", ".join(f"{name!r} in {gap.rows.sum()}" for name, gap in gaps.items())
        notes.append(f"Dropped {(~kept).sum()} of {len(table)} {table.noun} for gaps ({counts}).")
        if not kept.any():
            raise DataError(
                f"Every {table.noun[:-1]} has a gap ({counts}). Leave out the emptiest variable."
            )
        warn(notes[-1], DataWarning)

    weights = np.ones(len(table))
    if "weights" in per_row:
        weights = _sampling_weights(per_row["weights"], table, kept)
        if n_zero := int((weights[kept] == 0).sum()):
            notes.append(f"{n_zero} rows have a sampling weight of zero and are not counted.")
        kept &= weights != 0
    if (response := needs.main.response) is not None and is_counts(response):
        weights = weights * _trials(response, table, kept, bool(needs.candidates or needs.balance))
        n_zero = int((weights[kept] == 0).sum())
        notes.append("Each row is weighted by its number of trials.")
        notes[-1] += f" {n_zero} rows have none and are not counted." * bool(n_zero)
        kept &= weights != 0
    notes += needs.notes_on_filled(table, kept)
    if inputs.weights_formula:
        weights_formula = parse_expression(inputs.weights_formula, table.names)
        notes += notes_on_filled(weights_formula, table, kept)
    indicated = {name: n for name, gap in gaps.items() if (n := int(gap.rows[kept].sum()))}
    if indicated:
        notes.append(note_on_indicators(indicated))
    doubts: list[str] = []
    if response is not None and not needs.response_parts:
        doubts += misspelt_levels(response, table, USER)
    if "groups" in per_row:
        doubts += doubts_about_levels(per_row["groups"][kept], "groups")
    for doubt in doubts:
        notes.append(doubt)
        warn(doubt, DataWarning)
    offset = per_row.get("offset")
    clusters = (
        _clusters(inputs.per_row["groups"][kept], table.noun) if "groups" in per_row else None
    )
    return Rows(
        table.take(kept),
        kept,
        Sampling(weights[kept] / weights[kept].mean(), clusters),
        None if offset is None else finite_numbers(offset, "offset", table, kept)[kept],
        notes,
        tuple(indicated),
        tuple(name for name in needs.main.variables if name in needs.exempt),
    )


def _trials(response: Expression, table: Table, kept: Array, has_models: bool) -> Array:
    """They multiply every estimating function, so models of the gaps need them in every row."""
    refuse_negative_counts(response, table.take(kept))
    trials = trials_of(response, table)
    if has_models and (unknown := np.isnan(trials) & kept).any():
        raise DataError(
            f"The number of trials in {response.name!r} is unknown in {table.where(unknown)}. If "
            "a column n holds it for every row, write cbind(k, n - k). If not, model the "
            "proportion, as in I(k / (k + failures)), in which each row counts once."
        )
    if (negative := (trials < 0) & kept).any():
        raise DataError(
            f"{response.name!r} has a negative number of trials in "
            f"{table.where(negative)}. Correct those rows."
        )
    return np.where(np.isnan(trials), 1.0, trials)


def finite_numbers(column: pd.Series, name: str, table: Table, kept: Array | bool = True) -> Array:
    """A tidied column as floats, which must be finite in the rows kept."""
    if column.dtype not in (float, bool):
        refuse_numbers_as_text(column, name, may_be_factor=False)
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


def _clusters(groups: pd.Series, noun: str) -> Array:
    codes, levels = factorise(unmixed(groups))
    if len(levels) < 2 and noun == "subjects":
        raise DataError("groups names a single subject. Pass the column that tells them apart.")
    if len(levels) < 2:
        raise DataError(
            f"groups puts all {len(groups)} rows in one cluster, which gives no standard error. "
            "Pass a variable with several clusters, or leave groups out."
        )
    return codes
