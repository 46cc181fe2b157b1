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

from mrformula.analysis.estimates.reported import estimated, holding
from mrformula.analysis.estimator import Analysis
from mrformula.analysis.follow_ups import check_offered, derivation_from, fit_behind
from mrformula.analysis.grouping import By, Grouping, crossed, names_in
from mrformula.analysis.record import Record
from mrformula.errors import (
    ConvergenceError,
    DataWarning,
    FormulaError,
    listing,
    warn,
)
from mrformula.frames.columns import plain_level
from mrformula.inference.covariance import covariance
from mrformula.inference.estimates import Estimates
from mrformula.inference.parallel import Runner
from mrformula.numerics.arrays import Array, blocks
from mrformula.problem.compiled import Compiled
from mrformula.problem.problem import Problem
from mrformula.solving.solver import MAIN_MODEL

MOST_POINTS = 2500
PARAMETERS_AT_ONCE = 400

Delta: TypeAlias = ArrayLike | Mapping[Any, ArrayLike]
Point: TypeAlias = tuple[float, ...]  # a delta for each level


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
    table = compiled.rows.table
    groupings = [Grouping.read(name, table) for name in names_in(by)]
    for grouping in groupings:
        grouping.refuse_gaps(table)
    codes, levels = np.zeros(len(table), dtype=np.intp), []
    for code, (cell, rows) in enumerate(zip(*crossed(groupings, len(table)), strict=True)):
        level = tuple(cell.values())
        codes[rows] = code
        levels.append(level[0] if len(level) == 1 else level)
    return codes[compiled.order], levels


def shiftable(record: Record) -> Analysis:
    """The analysis of a fit, or of the fit that margins or contrasts were made from."""
    fit = fit_behind(record)
    check_offered(fit, "sensitivity")
    return Analysis.of(fit).for_shifts()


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
        self._labels = estimated(analysis.record).labels
        self._derive = derivation_from(analysis.record, record)

    def at(self, points: Sequence[Point]) -> list[Record]:
        """A record for each point, whose notes are the cautions about its standard errors."""
        records, pending = {}, [point for point in points if any(point)]
        is_linear = self._analysis.problem.main.family.is_linear
        size = len(self._analysis.record.params)
        for part in blocks(
            len(pending), len(points) if is_linear else max(PARAMETERS_AT_ONCE // size, 1)
        ):
            chunk = pending[part]
            joint, cautions = self._along_axes if is_linear else self._joint(chunk)
            for place, point in enumerate(chunk):
                mixture = self._mixture(point) if is_linear else np.eye(len(chunk))[place]
                records[point] = self._record_at(
                    point, np.kron(mixture, np.eye(size)), joint, cautions
                )
        return [records.get(point) or replace(self._record, notes=[]) for point in points]

    @cached_property
    def _along_axes(self) -> tuple[Estimates, list[str]]:
        """At zero and at each level's furthest departure, of which any point is a mixture."""
        corners = np.vstack([0 * self._reach, np.diag(self._reach)[self._reach > 0]])
        return self._joint(list(map(tuple, corners)))

    def _mixture(self, point: Point) -> Array:
        shares = np.array(point)[self._reach > 0] / self._reach[self._reach > 0]
        return np.r_[1 - shares.sum(), shares]

    def _joint(self, points: Sequence[Point]) -> tuple[Estimates, list[str]]:
        full = self._analysis.fit(deltas=[np.array(point)[self._codes] for point in points])
        if MAIN_MODEL in (*full.log.unconverged, *full.log.separated):
            if len(points) == 1:
                raise _out_of_range(points[0])
            for point in points:  # to name the one at fault
                self._joint([point])
        errors = covariance(full, self._runner)
        labels = self._labels * len(points)
        joint = Estimates(labels, full.params, errors.matrix, reweightings=errors.reweightings)
        return joint, errors.cautions

    def _record_at(
        self, point: Point, loading: Array, joint: Estimates, cautions: list[str]
    ) -> Record:
        """`loading` makes this point's parameters from the `joint` ones of several points."""
        fit, shifted = self._analysis.record, joint.combine(loading, self._labels)
        is_outside = fit.proportions and not 0 <= shifted.values.min() <= shifted.values.max() <= 1
        if _is_binary(self._analysis.problem) and (is_outside or np.abs(point).max() >= 1):
            raise _out_of_range(point)
        derived = self._derive(holding(fit, shifted))
        return replace(derived, notes=cautions, reweightings=None, source=None)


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
