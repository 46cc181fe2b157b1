"""A sensitivity analysis: its table, tipping point and plot."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrformula.analysis.departures import (
    Delta,
    estimate_at,
    grid_of,
    warn_of_impossible_proportions,
)
from mrformula.analysis.record import Record
from mrformula.analysis.run import recompile
from mrformula.errors import (
    DataError,
    FormulaError,
    InferenceWarning,
    check_option,
    listing,
    warn,
)
from mrformula.inference.parallel import Runner
from mrformula.problem.compiled import Compiled
from mrformula.report import plots
from mrformula.results.presentation import arms_of, null_value, present, tidy_frame
from mrformula.results.storage import Storable
from mrformula.tasks.base import Task

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Sensitivity(Storable, kind="sensitivity"):
    """Estimates and intervals over a grid of departures, from `MRResults.sensitivity`."""

    def __init__(
        self,
        record: Record,
        by: str | None,
        grid: dict[Any, list[float]],
        alpha: float,
        table: pd.DataFrame,
    ) -> None:
        self._record, self._by, self._grid = record, by, grid
        self._alpha, self._table = alpha, table

    def _arguments(self) -> list[Any]:
        return [self._record.for_storage(self._by), self._by, self._grid, self._alpha, self._table]

    def summary_frame(self) -> pd.DataFrame:
        """One row for each departure and term, with the columns of `MRResults.summary_frame`."""
        return self._table.copy()

    def tipping_point(self, term: str | None = None, *, level: object = None) -> Any:
        """The departure nearest zero at which the term's interval reaches the null value.

        It is found between the grid's points by refitting. It is 0 if the term is not significant
        to begin with, and NaN if it stays significant over the whole grid. Where several levels of
        `by` vary, it is that of `level` (by default the last), as a Series over the others' values.
        """
        term, axis = self._term(term), self._axis(level)
        others = [position for position in self._varying if position != axis]
        found = {
            tuple(start[position] for position in others): self._crossing(term, start, axis)
            for start in self._lines(axis)
        }
        if not others:
            return found[()]
        index = pd.MultiIndex.from_tuples(list(found), names=[self._columns[p] for p in others])
        index = index if len(others) > 1 else index.get_level_values(0)
        return pd.Series(list(found.values()), index, name=self._columns[axis])

    def plot(
        self, term: str | None = None, ax: Axes | None = None, *, level: object = None
    ) -> Axes:
        """The term's estimate and interval against delta, with its tipping point. Returns axes."""
        term, axis = self._term(term), self._axis(level)
        lines, curves = self._lines(axis), {}
        for start in lines:
            fixed = [f"{self._columns[p]} = {start[p]:g}" for p in self._varying if p != axis]
            curves[", ".join(fixed) or "Estimate"] = self._curve(term, start, axis)
        has_interval = self._record.cov_type != "none"
        tip = self._crossing(term, lines[0], axis) if len(lines) == 1 and has_interval else np.nan
        where = "" if self._by is None else f" where {self._by} = {list(self._grid)[axis]}"
        labels = (
            f"delta: missing minus observed {self._record.response}{where}",
            f"{term}, with {100 * (1 - self._alpha):g}% interval",
        )
        return plots.sensitivity(curves, labels, null_value(self._record), tip or np.nan, ax)

    def __repr__(self) -> str:
        return repr(self._table)

    def _repr_html_(self) -> str:
        return self._table._repr_html_()

    @property
    def _columns(self) -> list[str]:
        return delta_columns(self._by, self._grid)

    @property
    def _varying(self) -> list[int]:
        return [position for position, values in enumerate(self._grid.values()) if len(values) > 1]

    @cached_property
    def _compiled(self) -> tuple[Task, Compiled]:
        return recompile(self._record)

    def _term(self, term: str | None) -> str:
        terms = list(self._table["term"].unique())
        if term is None and len(terms) == 1:
            return terms[0]
        check_option("term", term, terms)
        return str(term)

    def _axis(self, level: object) -> int:
        if not self._varying:
            raise FormulaError("This needs a grid. Pass several values of delta to sensitivity().")
        valid = [list(self._grid)[position] for position in self._varying]
        if level is not None and level not in valid:
            raise FormulaError(
                f"level={level!r} has no grid of deltas. Use one of {listing(valid)}."
            )
        return self._varying[-1 if level is None else valid.index(level)]

    def _lines(self, axis: int) -> list[tuple[float, ...]]:
        """The grid's lines along `axis`, each by its point at which that delta is zero."""
        values = [[0.0] if p == axis else each for p, each in enumerate(self._grid.values())]
        return list(product(*values))

    def _curve(self, term: str, start: tuple[float, ...], axis: int) -> pd.DataFrame:
        on_line = self._table["term"] == term
        for position, column in enumerate(self._columns):
            on_line &= position == axis or self._table[column] == start[position]
        return self._table[on_line].set_index(self._columns[axis]).sort_index()

    def _crossing(self, term: str, start: tuple[float, ...], axis: int) -> float:
        from scipy.optimize import brentq

        if self._record.cov_type == "none":
            raise FormulaError(
                'A tipping point needs intervals. Fit again without cov_type="none".'
            )
        null, known = null_value(self._record), dict(self._curve(term, start, axis).iterrows())

        def at(delta: float) -> pd.Series:
            if delta not in known:
                point = (*start[:axis], delta, *start[axis + 1 :])
                record = estimate_at(*self._compiled, self._by, point)
                known[delta] = tidy_frame(present(record), self._alpha).loc[term]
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


def delta_columns(by: str | None, grid: Mapping[Any, Any]) -> list[str]:
    return ["delta"] if by is None else [f"delta[{by}={level}]" for level in grid]


def sensitivity(
    record: Record, delta: Delta, by: str | None, alpha: float, runner: Runner
) -> Sensitivity:
    task, compiled = recompile(record)
    task.check_shift(compiled)
    if not any(step.has_gaps for step in compiled.problem.steps):
        raise DataError("No response is missing in this fit, so there is no assumption to vary.")
    if by is None and isinstance(delta, Mapping) and arms_of(record):
        by = compiled.encoding.terms[0][0].variables[0]
    grid = grid_of(compiled, delta, by)
    points = list(product(*grid.values()))
    results = runner.map(
        partial(estimate_at, task, compiled, by), points, description="sensitivity"
    )
    warn_of_impossible_proportions(compiled, by, grid)
    for message in list(dict.fromkeys(note for each in results for note in each.notes))[:1]:
        warn(message, InferenceWarning)
    keys = [point if len(point) > 1 else point[0] for point in points]
    tables = [tidy_frame(present(each), alpha) for each in results]
    table = pd.concat(tables, keys=keys, names=delta_columns(by, grid))
    return Sensitivity(record, by, grid, alpha, table.reset_index())
