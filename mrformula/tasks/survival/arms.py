"""Fitting the arms' hazards and weights."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mrformula.methods.base import Method
from mrformula.numerics.arrays import Array
from mrformula.numerics.dual import Rowwise, value_of
from mrformula.problem.problem import Step
from mrformula.solving.constraints import balance_constraints
from mrformula.solving.fitted_step import FittedStep
from mrformula.solving.solver import Solver
from mrformula.tasks.survival.hazards import hazards_by_arm
from mrformula.tasks.survival.problem import SurvivalProblem
from mrformula.tasks.survival.terms import FittedArm
from mrformula.tasks.treatment.task import chances_by_arm


def fit_arms(
    problem: SurvivalProblem, method: Method, solver: Solver, chosen: Sequence[int]
) -> list[FittedArm]:
    """The `chosen` arms, each as it would be in a fit of them all."""
    follow_up = problem.follow_up
    causes = [
        hazards_by_arm(problem, solver, process, models, chosen)
        for process, models in zip(follow_up.causes, problem.models_by_cause, strict=True)
    ]
    models = [step.propensity for step in problem.steps]
    censorings = hazards_by_arm(problem, solver, follow_up.censoring, models, chosen)
    chances = chances_by_arm(problem, method, solver)
    return [
        FittedArm(
            follow_up=follow_up,
            step=problem.steps[arm],
            causes=[hazards[arm] for hazards in causes],
            censoring=censorings[arm],
            weights=_calibrated(problem, problem.selections[arm], chances[arm], solver),
        )
        for arm in chosen
    ]


def _calibrated(
    problem: SurvivalProblem, selection: Step, chances: list[Rowwise], solver: Solver
) -> Rowwise:
    """The ensemble's weights. They average one over all rows, and are zero outside the arm."""
    if not selection.has_gaps:
        return np.ones((1, problem.length))
    step = FittedStep(**vars(selection), problem=problem, y=problem.y, pi=chances, a=[])
    return step.calibrated(solver, balance_constraints(problem))


def reported_weights(arms: Sequence[FittedArm], solver: Solver) -> Array:
    """Those of the observed rows, over their chance of being uncensored for as long as they were.

    Over all follow-up every row counts as observed, and so has just its arm's weight.
    """
    weights = np.zeros_like(solver.case_weights)
    for arm in arms if solver.reports_weights else ():
        rows, follow_up = arm.step.observed, arm.follow_up
        weights[:, rows] = value_of(arm.weights)[:, rows]
        if not follow_up.is_whole:
            baseline = arm.censoring.rates @ follow_up.censoring.spells.survived[:, rows]
            weights[:, rows] *= np.exp(baseline * value_of(arm.censoring.relative)[:, rows])
    return weights
