"""The caller's columns, carried to every cell of the grid of visits and subjects."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from copy import copy
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from mrformula.formula.lags import Lag
from mrformula.frames.columns import factorise
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array
from mrformula.tasks.dropout.derived import derive
from mrformula.tasks.dropout.schedule import NONE, Schedule

# What a variable depends on: the subject alone, the visit alone, or both. It is "derived" if it
# depends on both, but only through subject-level variables, so that it is known after dropout.
Kind: TypeAlias = Literal["subject", "visit", "derived", "both"]


class PanelVariable:
    """One column, with the caller's row that supplies its value in each cell."""

    def __init__(self, column: pd.Series, schedule: Schedule, *, is_response: bool = False) -> None:
        self.column, self.schedule, self.is_response = column, schedule, is_response
        codes = np.append(pd.factorize(column)[0], NONE)
        # SAS writes a gap in text as "", and much is left blank before treatment starts.
        is_blank = self.at(schedule.baseline).isin([""]).to_numpy()
        codes[schedule.baseline.ravel()[is_blank]] = NONE
        self.recorded, self.baseline = (
            np.where(codes[rows] == NONE, NONE, rows) for rows in (schedule.row, schedule.baseline)
        )
        self.by_subject, self.changing = supplier(
            codes[:-1], schedule.subject_of, self.recorded.shape[1]
        )
        by_visit = self.recorded.max(axis=1, keepdims=True)
        is_even = (self.recorded == NONE) | (codes[self.recorded] == codes[by_visit])
        # What nobody has by the first visit was measured later, however constant it looks.
        is_late = by_visit[0, 0] == NONE and (by_visit != NONE).any()
        is_late &= (self.baseline == NONE).all()

        self.kind: Kind = "both"
        self.rows = self.recorded
        self.sources: tuple[str, ...] = ()  # the subject-level variables that it is derived from
        if not (is_response or self.changing.any() or is_late):
            self.kind, self.rows = "subject", np.broadcast_to(self.by_subject, self.recorded.shape)
            self.baseline = np.broadcast_to(self.by_subject, self.baseline.shape)
        elif not is_response and is_even.all() and (by_visit != NONE).all():
            self.kind, self.rows = "visit", np.broadcast_to(by_visit, self.recorded.shape)

    def at(self, rows: Array) -> pd.Series:
        """The values in the caller's `rows`, with gaps where there is none."""
        return self.column.reindex(rows.ravel()).reset_index(drop=True)

    def of_subjects(self) -> pd.Series:
        """One value for each subject."""
        return self.at(self.by_subject)

    def last_seen(self, weights: Array) -> Array:
        """The row of the last value seen by each baseline time, and then by each visit.

        Values at missed visits do not count. Someone who has missed every visit so far is given
        the typical value of the others.
        """
        schedule, at_baseline = self.schedule, self.baseline != NONE
        seen = np.vstack([at_baseline, schedule.seen])
        in_study = np.vstack([np.ones_like(at_baseline), schedule.in_study])
        rows = np.where(seen, np.vstack([self.baseline, self.rows]), NONE)
        has_value = rows != NONE
        could_have = np.logical_or.accumulate(seen & has_value.any(axis=1)[:, None])
        for visit in range(1, len(rows)):
            rows[visit] = np.where(has_value[visit], rows[visit], rows[visit - 1])
        for at_visit, excused in zip(rows, ~could_have & in_study, strict=True):
            if excused.any() and (known := at_visit != NONE).any():
                at_visit[excused] = self._typical(at_visit[known], weights[known])
        return rows

    def _typical(self, rows: Array, weights: Array) -> int:
        """A row that holds the median of numbers, or the commonest level."""
        codes = factorise(self.at(rows))[0]
        totals = np.bincount(codes, weights)
        median = np.searchsorted(totals.cumsum(), totals.sum() / 2 * (1 - 1e-12))
        return int(
            rows[np.argmax(codes == (median if self.column.dtype == float else totals.argmax()))]
        )

    def how_it_varies(self) -> str:
        if not self.changing.any():
            return f"is not recorded at {self.schedule.time} {self.schedule.visits[0]!r}"
        first = self.schedule.subjects[self.changing].tolist()[0]
        return f"changes over time in {self.changing.sum()} subjects (first: {first!r})"


def supplier(codes: Array, subject_of: Array, n_subjects: int) -> tuple[Array, Array]:
    """For each subject, a row that has a value, and whether other rows have another."""
    rows = np.flatnonzero((codes != NONE) & (subject_of != NONE))
    chosen, changing = np.full(n_subjects, NONE), np.zeros(n_subjects, dtype=bool)
    chosen[subject_of[rows]] = rows
    changing[subject_of[rows[codes[rows] != codes[chosen[subject_of[rows]]]]]] = True
    return chosen, changing


class Panel:
    """The variables of a table in long format."""

    def __init__(
        self,
        table: Table,
        schedule: Schedule,
        responses: Iterable[str],
        weights: Array | None = None,
    ) -> None:
        self.table, self.schedule, self.responses = table, schedule, list(responses)
        self.weights = np.ones(len(schedule.subjects)) if weights is None else weights
        self._recorded: dict[str, PanelVariable] = {}
        self._variables: dict[str, PanelVariable] = {}
        self._last_seen: dict[str, Array] = {}

    def recorded(self, name: str, user: str = "the formula") -> PanelVariable:
        """A variable as the rows hold it, with no search for what it may be derived from."""
        if name not in self._recorded:
            column, is_response = self.table.column(name, user), name in self.responses
            self._recorded[name] = PanelVariable(column, self.schedule, is_response=is_response)
        return self._recorded[name]

    def variable(self, name: str, user: str = "the formula") -> PanelVariable:
        """A variable, with a value in every cell unless its kind is "both"."""
        if name not in self._variables:
            self._variables[name] = self.completed(self.recorded(name, user))
        return self._variables[name]

    def completed(self, variable: PanelVariable) -> PanelVariable:
        if variable.kind != "both" or variable.is_response:
            return variable
        if (derivation := derive(variable.column, variable.rows, self._traits)) is None:
            return variable
        variable = copy(variable)
        variable.kind, (variable.sources, variable.column, variable.rows) = "derived", derivation
        return variable

    @cached_property
    def _traits(self) -> dict[str, pd.Series]:
        """The columns that every subject has one value of, and that differ between subjects."""
        names = (name for name, _, _ in self.table.coded() if self.are_all("subject", [name]))
        traits = {name: self.recorded(name).of_subjects() for name in names}
        return {name: x for name, x in traits.items() if not x.hasnans and x.nunique() > 1}

    def of_subjects(self, chosen: Array, weights: Array) -> Panel:
        return Panel(self.table, self.schedule.of_subjects(chosen), self.responses, weights)

    def are_all(self, kind: Literal["subject", "visit"], names: Iterable[str]) -> bool:
        return all(self.recorded(name).kind == kind for name in names)

    def last_seen(self, name: str) -> Array:
        if name not in self._last_seen:
            self._last_seen[name] = self.recorded(name).last_seen(self.weights)
        return self._last_seen[name]

    def earlier(self, lag: Lag, visit: int) -> Array:
        """The rows that hold `lag` at a visit, for the subjects then at risk."""
        at_risk, then = (
            self.schedule.at_risk[visit],
            len(self.schedule.baseline) + visit - lag.depth,
        )
        if then < 0:
            return np.full(at_risk.sum(), NONE)
        return self.last_seen(lag.variable)[then, at_risk]

    def before(self, visits: Iterable[int], names: Iterable[str], lags: Iterable[Lag]) -> Table:
        """What was known before each of `visits`: a row for every subject then at risk."""
        visits, schedule = list(visits), self.schedule
        at_risk, columns = schedule.at_risk[visits], {}
        for name in names:
            variable = self.recorded(name)
            if (variable.rows[visits][at_risk] == NONE).any():
                variable = self.variable(name)
            columns[name] = variable.at(variable.rows[visits][at_risk])
        for lag in lags:
            rows = np.concatenate([self.earlier(lag, visit) for visit in visits])
            columns[lag.name] = self.recorded(lag.variable).at(rows)
        noun = "subjects" if len(visits) == 1 else "subjects' visits"
        return self.table_of(columns, schedule.subjects[np.nonzero(at_risk)[1]], noun)

    def table_of(self, columns: Mapping[str, pd.Series], index: pd.Index, noun: str) -> Table:
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(index))).set_axis(index)
        return Table(frame, self.table.namespace, noun=noun)


class VisitGrid(Table):
    """A row for every visit and subject. Columns that no formula names are carried on demand.

    The `measured` ones stay as they were recorded, which saves a search in every fit.
    """

    def __init__(self, panel: Panel, names: Iterable[str], measured: Collection[str]) -> None:
        self.panel, self.measured, rows = panel, measured, panel.schedule.row.ravel()
        labels = np.append(panel.table.frame.index.to_numpy(dtype=object), ["absent"])
        columns = {name: self._carried(name, "the formula") for name in names}
        frame = pd.DataFrame(columns).set_axis(pd.Index(labels[rows], tupleize_cols=False))
        super().__init__(
            frame,
            panel.table.namespace,
            panel.table.bases,
            "planned visits",
            is_legacy=panel.table.is_legacy,
        )
        self.names = panel.table.names

    def _carried(self, name: str, user: str) -> pd.Series:
        read = self.panel.recorded if name in self.measured else self.panel.variable
        variable = read(name, user)
        return variable.at(variable.rows)

    def raw(self, name: str, user: str) -> pd.Series:
        return self.frame[name] if name in self.frame else self._carried(name, user)

    def only(self, names: Iterable[str]) -> Table:
        columns = {name: self.raw(name, "the formula").array for name in names}
        return self.assign(columns).only(columns)
