"""A sensitivity analysis in words, and its printed tables."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mrformula.analysis.estimates.reported import null_value, reported
from mrformula.analysis.follow_ups import fit_behind, refusal
from mrformula.analysis.record import Record
from mrformula.analysis.sensitivity.delta_adjustment import DeltaAdjustment
from mrformula.analysis.sensitivity.tipping import Search
from mrformula.errors import MRFormulaError
from mrformula.report.summary import MRSummary, MRTable
from mrformula.tasks.base import Task
from mrformula.tasks.departures import ShiftOfMeans

MOST_ROWS = 40
MOST_COLUMNS = 7
STATISTICS = {
    "estimate": "estimate", "std_error": "std err", "p_value": "p-value", "conf_low": "lower",
    "conf_high": "upper",
}  # fmt: skip


@dataclass(frozen=True)
class Wording:
    """What the deltas of a search mean, for its summary, warnings and plots."""

    search: Search

    def summary(self, term: str | None) -> MRSummary:
        """One term's table and tipping points, or for None a list of every term."""
        deltas = [self.search.columns[p] for p in self.search.varying]
        deltas = deltas or [x for x in self.search.columns if self.search.table[x].any()]
        notes = self._notes_on(deltas)
        if term is None:
            title = f"Sensitivity to {self.assumption}"
            table, more = _listed(self.search.table, ["term", *deltas], title)
            example = self.search.movement[self.search.terms[1:]].idxmax()
            more.append(f"For a term's tipping point, call summary({example!r}), say.")
            if self._record.source is None and self._has_margins:
                more.append("For an effect that no one term holds, start from marginal_effects().")
            return MRSummary([table], [*notes, *more])
        rows, title = self.search.rows_of(term), f"Sensitivity of {term} to {self.assumption}"
        if len(self.search.varying) == 2:
            table, more = _crossed(rows, deltas, null_value(self._record), self.level, title)
        else:
            table, more = _listed(rows, deltas, title)
        is_proportion = reported(self._record).are_proportions  # it has no null
        if self._record.cov_type != "none" and not is_proportion:
            more += [self._in_words(term, axis) for axis in self.search.varying]
        return MRSummary([table], [*notes, *more])

    def _notes_on(self, deltas: list[str]) -> list[str]:
        """What the deltas mean, and the values of those that the table does not show."""
        notes = list(dict.fromkeys(map(self._meaning, self.search.adjustments)))
        notes[-1] += f" Under {self.assumption} it is 0."
        notes += self.search.impossibility()
        columns = zip(self.search.columns, self.search.axes, strict=True)
        held = {column: axis.deltas[0] for column, axis in columns if column not in deltas}
        if len(unshifted := [column for column, value in held.items() if not value]) > 2:
            held = {column: value for column, value in held.items() if column not in unshifted}
            notes.append("It is 0 for the levels that are not named here.")
        notes += [f"{column} is held at {value:g}." for column, value in held.items()]
        return notes

    def _where(self, axis: int) -> str:
        level = ", ".join(self.search.axes[axis].settings(" = "))
        conditions = " and ".join(filter(None, [level, self.search.axes[axis].adjustment.among]))
        return f" where {conditions}" if conditions else ""

    def _meaning(self, adjustment: DeltaAdjustment) -> str:
        where = f" where {adjustment.among}" if adjustment.among else ""
        base = self._base + self._departure.on_scale(adjustment.scale)
        return f"delta is {self._departure.meaning(self._moved + where, base)}."

    def unmoved(self, term: str, axis: int) -> str:
        example = ", such as the effect at the last visit from marginal_effects()"
        return (
            f"{term} does not depend on {self._moved}{self._where(axis)}, so this says nothing of "
            "whether the conclusions hold. Choose a term that does"
            f"{example if self._has_margins else ''}."
        )

    @property
    def _has_margins(self) -> bool:
        return refusal(fit_behind(self._record), "marginal_effects") is None

    def axis_label(self, axis: int) -> str:
        return f"delta{self._where(axis)}:\n{self._departure.on_axis(self._base_on_scale(axis))}"

    def _base_on_scale(self, axis: int) -> str:
        return self._base + self._departure.on_scale(self.search.axes[axis].adjustment.scale)

    def _in_words(self, term: str, axis: int) -> str:
        """Along the line of the grid that is nearest to missing at random."""
        if not self.search.moves(term, axis):
            return self.unmoved(term, axis)
        start = min(self.search.lines(axis), key=lambda point: np.abs(point).sum())
        try:
            tip = self.search.crossing(term, start, axis)
        except MRFormulaError as error:  # the table is still worth printing
            return f"The tipping point could not be found. {error}"
        who = self._moved + self._where(axis)
        held = [
            f"{self.search.columns[p]} = {start[p]:g}" for p in self.search.varying if p != axis
        ]
        who += f" (with {', '.join(held)})" if held else ""
        deltas, interval = self.search.axes[axis].deltas, f"the {self.level} interval for {term}"
        there = self._departure.at(tip, who, self._base_on_scale(axis))
        words = _tipping_in_words(tip, deltas, interval, null_value(self._record), who, there)
        low, high = self.search.possible(axis)
        return f"{words} No data could depart so far." if tip < low or tip > high else words

    @property
    def _departure(self) -> ShiftOfMeans:
        return (fit_behind(self._record).task or Task).departure

    @property
    def _moved(self) -> str:
        return self._departure.moved(self._record.response)

    @property
    def _is_reference_based(self) -> bool:
        return fit_behind(self._record).assumption is not None

    @property
    def assumption(self) -> str:
        if self._is_reference_based:
            return "the reference-based assumption"
        return self._departure.assumption

    @property
    def _base(self) -> str:
        return "the reference-based analysis" if self._is_reference_based else self._departure.base

    @property
    def level(self) -> str:
        return f"{100 * (1 - self.search.alpha):g}%"

    @property
    def _record(self) -> Record:
        return self.search.record


def _listed(table: pd.DataFrame, keys: list[str], title: str) -> tuple[MRTable, list[str]]:
    """A row for each departure, and notes on the table."""
    shown = table.head(MOST_ROWS)
    cells = [[*keys, *STATISTICS.values()]]
    for _, row in shown.iterrows():
        numbers = (f"{row[x]:.3f}" if x == "p_value" else f"{row[x]:.4g}" for x in STATISTICS)
        cells.append([*(row[x] if x == "term" else f"{row[x]:g}" for x in keys), *numbers])
    notes = [f"These are the first {MOST_ROWS} of {len(table)} rows; summary_frame() has all."]
    return MRTable(cells, "l", has_header=True, title=title), notes * (len(shown) < len(table))


def _crossed(
    table: pd.DataFrame, keys: list[str], null: float, level: str, title: str
) -> tuple[MRTable, list[str]]:
    """One term's estimates, with one delta down the side and another across."""
    is_clear = (table["conf_low"] > null) | (table["conf_high"] < null)
    text = table["estimate"].map("{:.4g}".format) + np.where(is_clear, "*", " ")
    whole = text.set_axis(pd.MultiIndex.from_frame(table[keys])).unstack()
    shown = whole.iloc[_spaced(len(whole), MOST_ROWS), _spaced(whole.shape[1], MOST_COLUMNS)]
    cells = [[keys[0], *(f"{delta:g} " for delta in shown.columns)]]
    cells += [[f"{delta:g}", *row] for delta, *row in shown.itertuples()]
    notes = [f"Columns are {keys[1]}. A star marks a {level} interval that excludes {null:g}."]
    if shown.size < whole.size:
        notes.append("Some values of delta are skipped here; summary_frame() has all.")
    return MRTable(cells, "l", has_header=True, title=title), notes


def _spaced(count: int, most: int) -> list[int]:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int)).tolist()


def _tipping_in_words(
    tip: float, deltas: list[float], interval: str, null: float, who: str, there: str
) -> str:
    """`who` names the missing values, and `there` says what they are like at the `tip`."""
    if tip == 0:
        return f"There is no tipping point for {who}: {interval} includes {null:g} at delta = 0."
    if np.isnan(tip):
        low, high = min(0, *deltas), max(0, *deltas)
        return (
            f"There is no tipping point for {who} from delta = {low:g} to {high:g}: {interval} "
            f"excludes {null:g} throughout."
        )
    return f"Tipping point: {interval} reaches {null:g} if {there}."
