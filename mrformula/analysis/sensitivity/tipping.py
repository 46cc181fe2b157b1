"""The table of a sensitivity analysis, and the search along its lines for a tipping point."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from mrformula.analysis.estimates.reported import labelling_of, null_value, reported
from mrformula.analysis.estimates.tables import tidy_frame, wald_results
from mrformula.analysis.estimates.wald import check_alpha
from mrformula.analysis.grouping import By, names_in
from mrformula.analysis.record import Record
from mrformula.analysis.sensitivity.delta_adjustment import (
    Delta,
    Departures,
    Point,
    grid_of,
    shiftable,
    warn_of_impossible_proportions,
)
from mrformula.errors import (
    FormulaError,
    InferenceWarning,
    check_option,
    collected_warnings,
    listing,
    warn,
)
from mrformula.inference.parallel import Runner

UNMOVED = 1e-7  # of an estimate, or of its standard error
HARDLY = 0.05  # of how far the shifts move a term's interactions


def level_in_words(by: By, level: Any, sign: str = "=") -> str:
    names = names_in(by)
    pairs = zip(names, level if len(names) > 1 else [level], strict=False)
    return ", ".join(f"{name}{sign}{value}" for name, value in pairs)


def delta_columns(by: By, grid: Mapping[Any, Any]) -> list[str]:
    return ["delta"] if by is None else [f"delta[{level_in_words(by, level)}]" for level in grid]


@dataclass
class Search:
    record: Record
    by: By
    grid: dict[Any, list[float]]
    alpha: float
    table: pd.DataFrame
    departures: Departures | None = None
    _crossings: dict[tuple[str, Point, int], float] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        return delta_columns(self.by, self.grid)

    @property
    def varying(self) -> list[int]:
        return [position for position, values in enumerate(self.grid.values()) if len(values) > 1]

    def record_at(self, point: Point) -> Record:
        if self.departures is None:  # after loading
            with collected_warnings():
                analysis, runner = shiftable(self.record), Runner(1, False)
                self.departures = Departures(self.record, analysis, self.by, self.grid, runner)
        return self.departures.at([point])[0]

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
        sizes = self.table.loc[self.table["term"] == term, ["estimate", "std_error"]].abs()
        return bool(max(map(np.ptp, curves)) > UNMOVED * sizes.max().max())

    @property
    def default_term(self) -> str | None:
        """The only term but the intercept, or the one that `by` names, if the shifts move it."""
        terms = [term for term in self.movement.index if term != "Intercept"]
        if len(terms) < 2:
            return (terms or ["Intercept"])[0]
        named = [x for x in terms if re.sub(r"\[T\.[^:]*\]$", "", x) in names_in(self.by)[:1]]
        if len(named) != 1:
            return None
        # In arm * visit, the arm's own term is its effect at the first visit.
        most = self.movement[[x for x in terms if named[0] in x.split(":")]].max()
        return named[0] if self.movement[named[0]] > HARDLY * most + UNMOVED else None

    def axis(self, level: object) -> int:
        if not self.varying:
            raise FormulaError("This needs a grid. Pass several values of delta to sensitivity().")
        valid = [list(self.grid)[position] for position in self.varying]
        if level is not None and level not in valid:
            raise FormulaError(
                f"level={level!r} has no grid of deltas. Use one of {listing(valid)}."
            )
        return self.varying[-1 if level is None else valid.index(level)]

    def lines(self, axis: int) -> list[Point]:
        """The grid's lines along `axis`, each by its point at which that delta is zero."""
        values = [[0.0] if p == axis else each for p, each in enumerate(self.grid.values())]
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


def sensitivity_of(
    record: Record, delta: Delta, by: By, term: str | None, alpha: float, runner: Runner
) -> Search:
    check_alpha(alpha)
    if term is not None:
        check_option("term", term, reported(record).names)
    analysis, names = shiftable(record), names_in(by)
    compiled, by = analysis.compiled, names if len(names) > 1 else next(iter(names), None)
    if by is None and isinstance(delta, Mapping) and labelling_of(analysis.record).arms:
        by = compiled.encoding.terms[0][0].variables[0]
    grid = grid_of(compiled, delta, by)
    points = list(product(*grid.values()))
    departures = Departures(record, analysis, by, grid, runner)
    results = departures.at(points)
    warn_of_impossible_proportions(compiled, by, grid)
    for message in list(dict.fromkeys(note for each in results for note in each.notes))[:1]:
        warn(message, InferenceWarning)
    keys = [point if len(point) > 1 else point[0] for point in points]
    model = wald_results(record).model
    tables = [tidy_frame(wald_results(each, model), alpha) for each in results]
    table = pd.concat(tables, keys=keys, names=delta_columns(by, grid))
    return Search(record, by, grid, alpha, table.reset_index(), departures)
