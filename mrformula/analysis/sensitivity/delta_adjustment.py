"""Departures from missing at random: their grid, and the estimates over it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from math import prod
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrformula.analysis.estimator import Analysis
from mrformula.analysis.margins.cells import By
from mrformula.analysis.margins.estimates import Margin
from mrformula.analysis.record import Averages, Record
from mrformula.errors import (
    ConvergenceError,
    DataError,
    DataWarning,
    FormulaError,
    collected_warnings,
    listing,
    warn,
)
from mrformula.frames.columns import factorise, plain_level
from mrformula.inference.covariance import covariance
from mrformula.inference.parallel import Runner
from mrformula.inference.refits import Covariance
from mrformula.numerics.arrays import Array, blocks, rows_by_cell
from mrformula.problem.compiled import Compiled
from mrformula.problem.problem import Problem
from mrformula.solving.solver import MAIN_MODEL

MOST_POINTS = 2500
PARAMETERS_AT_ONCE = 400

Delta: TypeAlias = ArrayLike | Mapping[Any, ArrayLike]
Point: TypeAlias = tuple[float, ...]  # a delta for each level


def names_in(by: By) -> list[str]:
    return [by] if isinstance(by, str) else list(by or ())


def grid_of(compiled: Compiled, delta: Delta, by: By) -> dict[Any, list[float]]:
    if by is None:
        if isinstance(delta, Mapping):
            raise FormulaError("delta is given by level. Name the column of those levels in by=.")
        return {None: _values(delta)}
    levels = _levels(compiled, by)[1]
    given = delta if isinstance(delta, Mapping) else dict.fromkeys(levels, delta)
    if unknown := [level for level in given if _plain(level) not in levels]:
        raise FormulaError(f"{by!r} has no level {listing(unknown)}. Use {listing(levels)}.")
    given = {_plain(level): values for level, values in given.items()}
    grid = {level: _values(given.get(level, 0.0)) for level in levels}
    if (count := prod(map(len, grid.values()))) > MOST_POINTS:
        raise FormulaError(
            f"Every combination of delta over the {len(levels)} levels of {by!r} makes {count} "
            f"fits, and the limit is {MOST_POINTS}. Vary some levels only, with a dict."
        )
    return grid


def _values(delta: ArrayLike) -> list[float]:
    values = pd.to_numeric(pd.Series(np.ravel(delta)), errors="coerce").to_numpy(dtype=float)
    if not values.size or not np.isfinite(values).all():
        raise FormulaError(f"delta must be a finite number or a list of them, not {delta!r}.")
    return list(dict.fromkeys(values.tolist()))


def _plain(level: Any) -> Any:
    return tuple(map(plain_level, level)) if isinstance(level, tuple) else plain_level(level)


def _levels(compiled: Compiled, by: By) -> tuple[Array, list[Any]]:
    """The level of each of the problem's rows. With several columns, a level is a tuple."""
    table, columns = compiled.rows.table, []
    for name in names_in(by):
        if (gaps := table.gaps(name, "by=")).any():
            raise DataError(f"by={name!r} is missing in {table.where(gaps)}. Fill those values.")
        columns.append(factorise(table.column(name)))
    codes, levels = np.zeros(len(table), dtype=np.intp), []
    for code, rows in enumerate(rows_by_cell(len(table), [(x, len(own)) for x, own in columns])):
        level = tuple(values[own[rows[0]]] for own, values in columns)
        codes[rows] = code
        levels.append(level[0] if len(level) == 1 else level)
    return codes[compiled.order], levels


def shiftable(record: Record) -> Analysis:
    """The analysis of a fit, or of the fit that a margin is of."""
    if isinstance(record.findings, Averages) and record.source is None:
        raise DataError(
            "This needs the fit that these margins are of, and margins that are pooled or saved "
            "hold no data. Take them again from the fit of mr_glm, mr_ate or mr_gee."
        )
    return Analysis.of(record.source or record).for_shifts()


class Departures:
    """A result's estimates at any departures. They share its weights, and one set of refits."""

    def __init__(
        self,
        record: Record,
        analysis: Analysis,
        by: By,
        grid: dict[Any, list[float]],
        runner: Runner,
    ) -> None:
        self._record, self._analysis, self._runner = record, analysis, runner
        self._codes = _levels(analysis.compiled, by)[0]
        self._reach = np.array([np.abs(values).max() for values in grid.values()])
        with collected_warnings():  # they were given when the margin was made
            self._margin = record.source and Margin(record.source, **record.found(Averages).request)

    def at(self, points: Sequence[Point]) -> list[Record]:
        """A record for each point, whose notes are the cautions about its standard errors."""
        found, pending = {}, [point for point in points if any(point)]
        is_linear = self._analysis.problem.main.family.is_linear
        size = len(self._analysis.record.params)
        for part in blocks(
            len(pending), len(points) if is_linear else max(PARAMETERS_AT_ONCE // size, 1)
        ):
            chunk = pending[part]
            params, joint = self._along_axes if is_linear else self._joint(chunk)
            for place, point in enumerate(chunk):
                mixture = self._mixture(point) if is_linear else np.eye(len(chunk))[place]
                found[point] = self._record_at(point, np.kron(mixture, np.eye(size)), params, joint)
        return [found.get(point) or replace(self._record, notes=[]) for point in points]

    @cached_property
    def _along_axes(self) -> tuple[Array, Covariance]:
        """At zero and at each level's furthest departure, of which any point is a mixture."""
        corners = np.vstack([0 * self._reach, np.diag(self._reach)[self._reach > 0]])
        return self._joint(list(map(tuple, corners)))

    def _mixture(self, point: Point) -> Array:
        shares = np.array(point)[self._reach > 0] / self._reach[self._reach > 0]
        return np.r_[1 - shares.sum(), shares]

    def _joint(self, points: Sequence[Point]) -> tuple[Array, Covariance]:
        full = self._analysis.fit(deltas=[np.array(point)[self._codes] for point in points])
        if MAIN_MODEL in (*full.log.unconverged, *full.log.separated):
            if len(points) == 1:
                raise _out_of_range(points[0])
            for point in points:  # to name the one at fault
                self._joint([point])
        return full.params, covariance(full, self._runner)

    def _record_at(self, point: Point, loading: Array, every: Array, joint: Covariance) -> Record:
        """`loading` makes this point's parameters from `every` point's."""
        params, cov = loading @ every, loading @ joint.matrix @ loading.T
        is_outside = not self._analysis.task.has_link and not 0 <= params.min() <= params.max() <= 1
        if _is_binary(self._analysis.problem) and (is_outside or np.abs(point).max() >= 1):
            raise _out_of_range(point)
        record = replace(self._analysis.record, params=params, cov=cov, replicates=None)
        if self._margin:
            moved = joint.reweightings
            own = moved and replace(moved, changes=loading @ moved.changes)
            record = self._margin.of(record, lambda: own)
        return replace(record, notes=joint.cautions)


def _out_of_range(point: Point) -> ConvergenceError:
    return ConvergenceError(
        f"There is no estimate at delta = {listing(map(float, point))}, which takes the mean out "
        "of the response's range. delta is on the scale of the response; use smaller values."
    )


def _is_binary(problem: Problem) -> bool:
    return bool(np.isin(problem.y, (0, 1)).all())


def warn_of_impossible_proportions(
    compiled: Compiled, by: By, grid: dict[Any, list[float]]
) -> None:
    """Respondents' proportion stands in for the non-respondents' under missing at random."""
    problem = compiled.problem
    if not _is_binary(problem):
        return
    codes = _levels(compiled, by)[0]
    for step, (code, deltas) in product(problem.steps, enumerate(grid.values())):
        observed, unobserved = ((codes == code) * x for x in (step.is_observed, step.is_missing))
        if not (observed.any() and unobserved.any()):
            continue
        share = np.average(problem.y, weights=observed * problem.weights)
        if outside := [delta for delta in deltas if not 0 <= share + delta <= 1]:
            warn(
                f"delta = {listing(outside)} would take a proportion of {share:.2f}, as among "
                f"respondents in {step.description}, outside 0 to 1. The estimates there may "
                "describe no possible data; use smaller values.",
                DataWarning,
            )
            return
