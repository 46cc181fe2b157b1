"""The lines of a grid of departures, and the search along one for a tipping point."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from mrformula.analysis.departures import Departures, Point
from mrformula.analysis.record import Record
from mrformula.analysis.run import recompile
from mrformula.errors import FormulaError, collected_warnings, listing
from mrformula.inference.parallel import Runner
from mrformula.results.presentation import null_value, present, tidy_frame


def delta_columns(by: str | None, grid: Mapping[Any, Any]) -> list[str]:
    return ["delta"] if by is None else [f"delta[{by}={level}]" for level in grid]


@dataclass
class Search:
    record: Record
    by: str | None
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

    def _record_at(self, point: Point) -> Record:
        if self.departures is None:  # after loading
            with collected_warnings():
                about = *recompile(self.record), self.by, self.grid, Runner(1, False)
                self.departures = Departures(self.record, *about)
        return self.departures.at([point])[0]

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
                record = self._record_at(point)
                known[delta] = tidy_frame(present(record), self.alpha).loc[term]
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
