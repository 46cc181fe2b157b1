"""An arm's risk of each cause in each interval, as the mean of the rows' terms."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from mrformula.numerics.arrays import Array
from mrformula.numerics.basis import Basis
from mrformula.numerics.dual import Dual, value_of
from mrformula.numerics.stack import Stage
from mrformula.solving.solver import Solver
from mrformula.tasks.survival.hazards import MANY_ROWS
from mrformula.tasks.survival.terms import FittedArm, RiskTerms, of_member


def interval_risks(solver: Solver, arm: FittedArm) -> list[Stage]:
    """For each cause, the arm's chance of it in each interval."""
    return _means(solver, lambda member: arm.terms(member, arm.censoring_weights(member)))


def shifted_risks(
    solver: Solver, arm: FittedArm, unshifted: Sequence[Stage], delta: Array
) -> list[Stage]:
    """The same, if being censored multiplies a row's hazard of the event by exp(delta)."""
    return _means(solver, lambda member: arm.shift_terms(member, delta), unshifted)


def _means(
    solver: Solver, terms_of: Callable[[int], list[list[RiskTerms]]], starts: Sequence[Stage] = ()
) -> list[Stage]:
    """For each cause, the mean of its terms, added to any start."""
    means = []
    for member, counts in enumerate(solver.case_weights):  # one at a time, to stay in the cache
        by_cause = terms_of(member)
        totals = [
            sum(x.values @ (counts * of_member(x.weights, member))[x.rows] for x in terms)
            for terms in by_cause
        ]
        means.append(np.array(totals) / counts.sum())
    stages = []
    for cause, mean in enumerate(np.swapaxes(means, 0, 1)):
        stage = solver.stack.add(mean + starts[cause].coef if starts else mean)
        if stage.is_recorded:
            _record(stage, by_cause[cause], mean[0], counts)
            stage.own_jacobian -= counts.sum() * np.eye(stage.size)
            if starts:
                stage.jacobian[starts[cause]] = counts.sum() * np.eye(stage.size)
        stages.append(stage)
    return stages


def _record(stage: Stage, terms: Sequence[RiskTerms], mean: Array, counts: Array) -> None:
    def moves_with(values: Dual, slopes: Array, rows: slice) -> None:
        columns = np.zeros((stage.size, len(counts)))
        columns[:, rows] = slopes
        stage.solves(Basis(columns), values - values.value, rows)
        if len(counts) > MANY_ROWS:
            stage.equations.pop()  # its terms are zero, and only their leverage would be read

    deviations = np.repeat(-mean[:, None], len(counts), axis=1)
    for each in terms:
        deviations[:, each.rows] += each.values * value_of(each.weights)[0, each.rows]
    stage.solves(Basis(deviations), np.ones(()))
    for each in terms:
        rows, weights = each.rows, value_of(each.weights)
        if isinstance(each.weights, Dual):
            moves_with(each.weights, each.values, rows)
        for slopes in each.slopes():
            hazard, relative = slopes.hazard, slopes.hazard.relative
            if isinstance(relative, Dual):
                moves_with(relative * weights, slopes.in_relative_hazard(), rows)
            in_hazards = slopes.summed((counts * weights * value_of(relative))[0, rows])
            block = in_hazards @ slopes.spans @ hazard.loading
            stage.jacobian[hazard.stage] = stage.jacobian.get(hazard.stage, 0) + block
