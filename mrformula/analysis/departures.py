"""Departures from missing at random: their grid, and the estimate at one of them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from math import prod
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrformula.analysis.record import Record
from mrformula.analysis.run import estimates_of
from mrformula.errors import (
    ConvergenceError,
    DataError,
    DataWarning,
    FormulaError,
    listing,
    warn,
)
from mrformula.frames.columns import factorise, plain_level
from mrformula.inference.covariance import NEED_DERIVATIVES
from mrformula.inference.parallel import Runner
from mrformula.numerics.arrays import Array
from mrformula.problem.compiled import Compiled
from mrformula.problem.problem import Problem
from mrformula.solving.fit import Fit
from mrformula.solving.solver import MAIN_MODEL
from mrformula.tasks.base import Task

MOST_POINTS = 2500

Delta: TypeAlias = ArrayLike | Mapping[Any, ArrayLike]


def grid_of(compiled: Compiled, delta: Delta, by: str | None) -> dict[Any, list[float]]:
    if by is None:
        if isinstance(delta, Mapping):
            raise FormulaError("delta is given by level. Name the column of those levels in by=.")
        return {None: _values(delta)}
    if not isinstance(by, str):
        raise FormulaError("by= takes one column's name. Combine several into one column first.")
    levels = _levels(compiled, by)[1]
    given = delta if isinstance(delta, Mapping) else dict.fromkeys(levels, delta)
    if unknown := [level for level in given if plain_level(level) not in levels]:
        raise FormulaError(f"{by!r} has no level {listing(unknown)}. Use {listing(levels)}.")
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


def _levels(compiled: Compiled, by: str) -> tuple[Array, list[Any]]:
    table = compiled.rows.table
    if (gaps := table.gaps(by, "by=")).any():
        raise DataError(f"by={by!r} is missing in {table.where(gaps)}. Fill those values.")
    return factorise(table.column(by))


def estimate_at(task: Task, compiled: Compiled, by: str | None, point: tuple[float, ...]) -> Record:
    problem = compiled.problem
    if any(point):
        delta = (
            point[0] if by is None else np.array(point)[_levels(compiled, by)[0][compiled.order]]
        )
        problem = replace(
            problem, shift=delta * np.sum([each.is_missing for each in problem.steps], axis=0)
        )
    full = task.fit(problem, linearise=problem.spec.cov_type in NEED_DERIVATIVES)
    if any(point) and _is_out_of_range(task, full, point):
        raise ConvergenceError(
            f"There is no estimate at delta = {listing(point)}, which takes the mean out of the "
            "response's range. delta is on the scale of the response; use smaller values."
        )
    report = task.report(compiled, full)
    return estimates_of(task, compiled, full, report, Runner(n_jobs=1, progress=False))


def _is_out_of_range(task: Task, full: Fit, point: tuple[float, ...]) -> bool:
    if MAIN_MODEL in (*full.log.unconverged, *full.log.separated):
        return True
    problem = full.problem
    if not _is_binary(problem):
        return False
    are_proportions = not task.has_link
    is_outside = are_proportions and not 0 <= full.params.min() <= full.params.max() <= 1
    return bool(is_outside or np.abs(point).max() >= 1)


def _is_binary(problem: Problem) -> bool:
    return bool(np.isin(problem.y, (0, 1)).all())


def warn_of_impossible_proportions(
    compiled: Compiled, by: str | None, grid: dict[Any, list[float]]
) -> None:
    """Respondents' proportion stands in for the non-respondents' under missing at random."""
    problem = compiled.problem
    if not _is_binary(problem):
        return
    codes = np.zeros(problem.length) if by is None else _levels(compiled, by)[0][compiled.order]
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
