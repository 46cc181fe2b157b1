"""What subset= hides from the analysis of visits, which reads only the rows that it keeps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd

from mrformula.errors import DataError, listing
from mrformula.frames.cdisc import imputing_codes
from mrformula.numerics.arrays import Array
from mrformula.problem.inputs import Inputs
from mrformula.tasks.dropout.formulas import Past
from mrformula.tasks.dropout.panel import Panel, supplier
from mrformula.tasks.dropout.schedule import NONE, ranked_times, read_subjects
from mrformula.tasks.dropout.vanished import Vanished

YES = ("Y", "y", "Yes", "yes", "YES", True)  # which also equals 1


class Subset:
    """Its arrays have an entry for each of the caller's rows. `panel` has the `chosen` ones."""

    def __init__(self, inputs: Inputs, condition: str | None, chosen: Array, panel: Panel) -> None:
        self.table, self.chosen, self.panel = inputs.table(), chosen, panel
        self.subject = read_subjects(inputs.of_rows(np.ones_like(chosen)))[0]
        self.visit, self.times, ranks = ranked_times(inputs.per_row["time"])
        self.rank = np.append(ranks, np.nan)[self.visit]
        self.analysed = np.flatnonzero(chosen)[
            panel.schedule.row.max(axis=1)
        ]  # a row of each visit
        self.is_early = self.rank < self.rank[self.analysed[0]]
        self.is_member = np.isin(self.subject, self.subject[chosen])
        self.has_response = ~np.any([self.table.gaps(name) for name in panel.responses], axis=0)
        cell = self.subject * (len(self.times) + 1) + self.visit
        self.is_hidden = self.is_member & ~np.isin(cell, cell[chosen])
        self.is_hidden &= self.rank <= self.rank[self.analysed[-1]]
        self.vanished = Vanished(inputs, condition, self._unlike(self.is_member))

    def doubts(self, candidates: Sequence[Past], arms: Sequence[str]) -> Iterator[str]:
        """`arms` are the columns by which to count any subjects who vanish."""
        if not (self.is_hidden.any() or self.vanished.count):
            return
        is_alike = ~self.is_early & ~self._unlike(self.chosen, but_for=YES)
        if "DTYPE" in self.table.names:  # an imputed row is no response, and is well left out
            kinds = self.table.column("DTYPE")
            is_alike &= ~kinds.isin(imputing_codes(kinds)).to_numpy()
        has_baseline = np.isin(self.subject, self.subject[self.chosen & self.is_early])
        baseline = self.is_hidden & self.is_early & ~has_baseline
        yield from self._lost_baseline(baseline, candidates)
        yield from self._lost_visits(self.is_hidden & is_alike & self.has_response, candidates)
        if self.vanished.count:
            yield self.vanished.warning(arms, self.panel.responses, is_alike & self.has_response)

    def _unlike(self, rows: Array, but_for: Sequence[object] = ()) -> Array:
        """Those that lack a value which all `rows` share, such as the parameter's name."""
        unlike = np.zeros_like(rows)
        for _, codes, levels in self.table.coded():
            shared = codes[rows.argmax()]
            if (codes[rows] == shared).all() and (shared == NONE or levels[shared] not in but_for):
                unlike |= codes != shared
        return unlike

    def _lost_baseline(self, hidden: Array, candidates: Sequence[Past]) -> Iterator[str]:
        lost = {
            lag.variable: None
            for each in candidates
            for lag in each.lags
            if self.panel.recorded(lag.variable).kind == "both"
            and self.table.column(lag.variable)[hidden].nunique() > 1
            and not any(self._holds(name, lag.variable, hidden) for name in each.present)
        }
        if lost:
            yield (
                f"subset leaves out {self._named(hidden)}, so lag() and history() cannot see "
                f"{listing(lost)} there, which may be why subjects dropped out. Keep those rows, "
                "or give each candidate a column that holds those values, such as the baseline."
            )

    def _holds(self, name: str, variable: str, rows: Array) -> bool:
        """Whether the column `name` gives each subject a value that `variable` has in `rows`."""
        column, rows = self.table.column(name), rows & ~self.table.gaps(variable)
        codes = np.where(self.chosen, pd.factorize(column)[0], NONE)
        subjects_row = supplier(codes, self.subject, self.subject.max() + 1)[0][self.subject[rows]]
        is_equal = (
            column.to_numpy(object)[subjects_row]
            == self.table.column(variable).to_numpy(object)[rows]
        )
        return bool(np.isin(self.subject[rows], self.subject[rows][is_equal]).all())

    def _lost_visits(self, hidden: Array, candidates: Sequence[Past]) -> Iterator[str]:
        is_analysed = np.isin(self.visit, self.visit[self.analysed])
        if (cut := hidden & is_analysed).any():
            yield (
                f"subset leaves out the only response at a subject's visit in "
                f"{self.table.where(cut)}. Those are taken for missed visits, which lag() and "
                "history() do not see. That is valid only if the choice depends on the past "
                "alone; otherwise keep them."
            )
        # An unscheduled visit, which few subjects have, is not one that candidates should read.
        sizes = np.bincount(self.visit[hidden], minlength=len(self.times))[self.visit]
        is_planned = 2 * sizes > self.panel.schedule.seen[-1].sum()
        if candidates and (skipped := hidden & ~is_analysed & is_planned).any():
            yield (
                f"subset leaves out {self._named(skipped)} but keeps a later one, so lag() and "
                "history() cannot see all of why subjects dropped out. Keep every visit, give each "
                f"its own terms with C({self.panel.schedule.time}), and read off those you want."
            )

    def _named(self, rows: Array) -> str:
        times = listing(self.times[code] for code in np.unique(self.visit[rows]))
        return f"the visit {times}"


@contextmanager
def beside_a_subset(has_one: bool) -> Iterator[None]:
    """A remedy that offers a subset must not replace the one that the caller gave."""
    try:
        yield
    except DataError as error:
        if not has_one or 'subset="' not in str(error):
            raise
        raise DataError(f"{error} Join a new condition to your own with &.") from None
