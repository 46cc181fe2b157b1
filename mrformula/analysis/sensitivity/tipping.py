"""The table of a sensitivity analysis, and the search along its lines for a tipping point."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from math import prod

import numpy as np
import pandas as pd

from mrformula.analysis.estimates.reported import labelling_of, null_value, reported
from mrformula.analysis.estimates.tables import TIDY_COLUMNS, tidy_frame, tidy_values, wald_results
from mrformula.analysis.estimates.wald import check_alpha
from mrformula.analysis.estimator import Analysis
from mrformula.analysis.grouping import By, names_in
from mrformula.analysis.record import Record
from mrformula.analysis.sensitivity.among import refuse_nobody, seeing
from mrformula.analysis.sensitivity.delta_adjustment import (
    Axis,
    Delta,
    DeltaAdjustment,
    Departures,
    Point,
    axes_of,
    grid_of,
    shiftable,
)
from mrformula.analysis.sensitivity.ranges import ShiftScale, check_scale
from mrformula.errors import (
    DataWarning,
    FormulaError,
    InferenceWarning,
    MRFormulaError,
    check_option,
    collected_warnings,
    listing,
    warn,
)
from mrformula.inference.parallel import Runner

MOST_POINTS = 2500
UNMOVED = 1e-7  # of an estimate, or of its standard error
HARDLY = 0.05  # of how far the shifts move a term's interactions


def delta_columns(adjustments: Sequence[DeltaAdjustment]) -> list[str]:
    """The table's name for each axis. In a chain, it also says whom each call is for."""
    columns: list[str] = []
    for axis in axes_of(adjustments):
        among = axis.adjustment.among if len(adjustments) > 1 else None
        parts = ", ".join(filter(None, [*axis.settings("="), among]))
        name = f"delta[{parts}]" if parts else "delta"
        columns.append(f"{name} {len(columns) + 1}" if name in columns else name)
    return columns


@dataclass
class Search:
    record: Record
    adjustments: list[DeltaAdjustment]  # one for each call of a chain
    alpha: float
    table: pd.DataFrame
    ready: Departures | None = None  # which a loaded result makes again when it needs them
    _crossings: dict[tuple[str, Point, int], float] = field(default_factory=dict)

    @cached_property
    def axes(self) -> list[Axis]:
        return axes_of(self.adjustments)

    @cached_property
    def columns(self) -> list[str]:
        return delta_columns(self.adjustments)

    @property
    def varying(self) -> list[int]:
        return [position for position, axis in enumerate(self.axes) if len(axis.deltas) > 1]

    @property
    def points(self) -> list[Point]:
        return list(product(*(axis.deltas for axis in self.axes)))

    @property
    def departures(self) -> Departures:
        if self.ready is None:
            with collected_warnings():
                analysis, runner = shiftable(self.record), Runner(1, False)
                self.ready = Departures(self.record, analysis, self.adjustments, runner)
        return self.ready

    def record_at(self, point: Point) -> Record:
        return self.departures.at([point])[0]

    def impossibility(self) -> list[str]:
        """The warning about departures that no data could have, if the grid has any."""
        with suppress(MRFormulaError):  # a loaded result may be unable to fit again
            return list(filter(None, [self.departures.impossibility(self.points)]))
        return []

    def possible(self, axis: int) -> tuple[float, float]:
        """The range of its delta that keeps the missing responses in their own."""
        start = min(self.lines(axis), key=lambda point: np.abs(point).sum())
        with suppress(MRFormulaError):
            return self.departures.possible(start, axis)
        return -np.inf, np.inf

    @cached_property
    def movement(self) -> pd.Series:
        """The most that the grid moves each term, in its standard errors."""
        unshifted = tidy_frame(wald_results(self.record), self.alpha)
        unit = unshifted["std_error"].where(
            unshifted["std_error"] > 0, unshifted["estimate"].abs() + 1e-300
        )
        terms = self.table["term"]
        distances = (self.table["estimate"] - terms.map(unshifted["estimate"])).abs() / terms.map(
            unit
        )
        return distances.groupby(terms, sort=False).max()

    def moves(self, term: str, axis: int) -> bool:
        curves = [self.curve(term, start, axis)["estimate"] for start in self.lines(axis)]
        sizes = self.rows_of(term)[["estimate", "std_error"]].abs()
        return bool(max(map(np.ptp, curves)) > UNMOVED * sizes.max().max())

    @property
    def terms(self) -> list[str]:
        return list(self.table["term"].unique())

    def rows_of(self, term: str) -> pd.DataFrame:
        return self.table[self.table["term"] == term]

    @property
    def default_term(self) -> str | None:
        """The only term but the intercept, or the one that `by` names, if the shifts move it."""
        terms = [term for term in self.movement.index if term != "Intercept"]
        if len(terms) < 2:
            return (terms or ["Intercept"])[0]
        by = [name for each in self.adjustments for name in names_in(each.by)][:1]
        named = [label.name for label in reported(self.record).labels if label.term in by]
        if len(named) != 1:
            return None
        # In arm * visit, the arm's own term is its effect at the first visit.
        most = self.movement[[x for x in terms if named[0] in x.split(":")]].max()
        return named[0] if self.movement[named[0]] > HARDLY * most + UNMOVED else None

    def axis(self, level: object) -> int:
        if not self.varying:
            raise FormulaError("This needs a grid. Pass several values of delta to sensitivity().")
        valid = [self.axes[position].level for position in self.varying]
        if len(self.adjustments) > 1:  # whose levels may recur
            valid = [self.columns[position] for position in self.varying]
        for name, position in reversed(list(zip(valid, self.varying, strict=True))):
            axis = self.axes[position]
            if level in (None, name, axis.level, axis.adjustment.among):
                return position
        raise FormulaError(f"level={level!r} has no grid of deltas. Use one of {listing(valid)}.")

    def lines(self, axis: int) -> list[Point]:
        """The grid's lines along `axis`, each by its point at which that delta is zero."""
        values = [[0.0] if p == axis else each.deltas for p, each in enumerate(self.axes)]
        return list(product(*values))

    def curve(self, term: str, start: Point, axis: int) -> pd.DataFrame:
        on_line = self.table["term"] == term
        for position, column in enumerate(self.columns):
            on_line &= position == axis or self.table[column] == start[position]
        return self.table[on_line].set_index(self.columns[axis]).sort_index()

    def crossing(self, term: str, start: Point, axis: int) -> float:
        if (key := (term, start, axis)) not in self._crossings:
            self._crossings[key] = self._search(*key)
        return self._crossings[key]

    def _search(self, term: str, start: Point, axis: int) -> float:
        from scipy.optimize import brentq

        if self.record.cov_type == "none":
            raise FormulaError(
                'A tipping point needs intervals. Fit again without cov_type="none".'
            )
        null, known = null_value(self.record), dict(self.curve(term, start, axis).iterrows())

        def at(delta: float) -> pd.Series:
            if delta not in known:
                point = (*start[:axis], delta, *start[axis + 1 :])
                record = self.record_at(point)
                known[delta] = tidy_frame(wald_results(record), self.alpha).loc[term]
            return known[delta]

        def margin(delta: float) -> float:
            is_above = at(0.0)["estimate"] > null
            return at(delta)["conf_low"] - null if is_above else null - at(delta)["conf_high"]

        grid = sorted(known, key=abs)
        if margin(0.0) <= 0:
            return 0.0
        roots = []
        for side in ([d for d in grid if d > 0], [d for d in grid if d < 0]):
            brackets = [
                pair for pair in zip([0.0, *side], side, strict=False) if margin(pair[1]) <= 0
            ]
            roots += [brentq(margin, *pair, xtol=1e-5 * abs(pair[1])) for pair in brackets[:1]]
        return float(min(roots, key=abs, default=np.nan))


def adjusted(
    record: Record, delta: Delta, by: By, among: str | None, scale: ShiftScale
) -> tuple[Record, Analysis, DeltaAdjustment]:
    """The arguments of sensitivity(), checked, with the record and analysis that they apply to."""
    record = seeing(record, among)
    analysis, names = shiftable(record), names_in(by)
    compiled, by = analysis.compiled, names if len(names) > 1 else next(iter(names), None)
    check_scale(compiled, scale)
    refuse_nobody(compiled, analysis.inputs, among)
    if by is None and isinstance(delta, Mapping) and labelling_of(analysis.record).arms:
        by = compiled.encoding.terms[0][0].variables[0]
    return record, analysis, DeltaAdjustment(by, grid_of(analysis, delta, by), among, scale)


def sensitivity_of(
    record: Record,
    analysis: Analysis,
    adjustments: list[DeltaAdjustment],
    term: str | None,
    alpha: float,
    runner: Runner,
) -> Search:
    check_alpha(alpha)
    if term is not None:
        check_option("term", term, reported(record).names)
    axes = axes_of(adjustments)
    if (count := prod(len(axis.deltas) for axis in axes)) > MOST_POINTS:
        raise FormulaError(
            f"Every combination of delta over the {len(axes)} levels makes {count} fits, and the "
            f"limit is {MOST_POINTS}. Vary some levels only, with a dict."
        )
    points = list(product(*(axis.deltas for axis in axes)))
    departures = Departures(record, analysis, adjustments, runner)
    results = departures.at(points)
    if impossibility := departures.impossibility(points):
        warn(impossibility, DataWarning)
    for message in list(dict.fromkeys(note for each in results for note in each.notes))[:1]:
        warn(message, InferenceWarning)
    model = wald_results(record).model
    values = np.vstack([tidy_values(wald_results(each, model), alpha) for each in results])
    rows = [(*point, term) for point in points for term in model.exog_names]
    index = pd.MultiIndex.from_tuples(rows, names=[*delta_columns(adjustments), "term"])
    table = pd.DataFrame(values, index, TIDY_COLUMNS)
    return Search(record, adjustments, alpha, table.reset_index(), departures)
