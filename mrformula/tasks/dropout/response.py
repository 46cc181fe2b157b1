"""The response of repeated measures, whose value in a row says whether that visit was seen."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mrformula.errors import DataError
from mrformula.formula.evaluation import Evaluator
from mrformula.formula.parsing import Formula
from mrformula.formula.suspect_terms import misspelt_levels
from mrformula.formula.syntax import Expression
from mrformula.formula.tracing import may_fill_gaps
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array
from mrformula.numerics.families import Family
from mrformula.problem.gaps import notes_on_filled
from mrformula.problem.response import (
    USER,
    Response,
    read_response,
    response_of,
    response_variables,
)
from mrformula.problem.rows import Rows
from mrformula.tasks.dropout.panel import supplier
from mrformula.tasks.dropout.schedule import NONE, Schedule


@dataclass(frozen=True)
class RepeatedResponse:
    expression: Expression
    variables: list[str]  # those measured at each visit; the baseline in I(y - baseline) is not one
    is_seen: Array  # in each of the caller's rows
    needed: list[str]  # its other variables, but for those whose gaps do it no harm

    @classmethod
    def read(
        cls, main: Formula, table: Table, subject_of: Array, n_subjects: int
    ) -> RepeatedResponse:
        expression, with_gaps = response_of(main), response_variables(main, table)
        changing, carried = [], {}
        for name in expression.variables:
            column = table.column(name)
            row, changes = supplier(pd.factorize(column)[0], subject_of, n_subjects)
            if changes.any() and name not in main.variables:
                changing.append(name)
            elif not changes.any() and column.hasnans:  # a subject's value may be in one row only
                carried[name] = column.reindex(np.append(row, NONE)[subject_of]).array
        variables = changing or with_gaps
        others = [name for name in expression.variables if name not in variables]
        carried = {name: values for name, values in carried.items() if name in others}
        gaps = Evaluator(table.assign(carried), USER).response_gaps(expression)
        unseen = [rows for name, rows in gaps.items() if name not in others]
        is_seen = ~np.any([np.zeros(len(table), dtype=bool), *unseen], axis=0)
        needed = others
        if may_fill_gaps(expression.code, len(expression.variables)) and not table.is_legacy:
            needed = [name for name in others if name in gaps and (gaps[name] & is_seen).any()]
        return cls(expression, variables, is_seen, needed)

    def on_grid(self, rows: Rows, main: Formula, schedule: Schedule, family: Family) -> Response:
        """A visit without a row is missing, whatever the expression would make of its gaps."""
        grid, has_row = rows.table, schedule.row.ravel() != NONE
        response = read_response(response_of(main), grid.take(has_row), family)
        for doubt in misspelt_levels(self.expression, grid, USER):
            rows.caution(doubt)
        values = np.full(len(grid), np.nan)
        values[has_row] = response.values
        if (np.isnan(values) == schedule.seen.ravel()).any():
            raise DataError(
                f"Where {response.name!r} is missing depends on rows or values that the analysis "
                "does not keep. Compute it as a column."
            )
        rows.notes.extend(notes_on_filled(self.expression, grid, schedule.seen.ravel()))
        if (could_fill := ~has_row & ~Evaluator(grid, USER).gap_rows(self.expression)).any():
            rows.caution(
                f"{response.name} gives a value where {' or '.join(self.variables)} is missing, "
                f"but {could_fill.sum()} such visits have no row, and still count as missing. To "
                "fill them too, give every subject a row for each visit."
            )
        return replace(response, values=values)
