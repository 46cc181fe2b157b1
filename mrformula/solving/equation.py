"""What an estimator hands back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mrformula.numerics.arrays import Array
from mrformula.numerics.dual import Rowwise, times
from mrformula.problem.problem import Problem
from mrformula.solving.solver import Output, Solver

MAIN_MODEL = "the main model"


@dataclass(frozen=True)
class Estimate:
    outputs: list[Output]
    # The respondents' weights, up to scale within each arm; one entry for each quantile.
    weights: list[Rowwise]
    influence: Callable[[], Array] | None = None  # where a paper's formula replaces the stack's
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def params(self) -> Array:
        return np.hstack([output.params for output in self.outputs])


@dataclass(frozen=True)
class Equation:
    """sum_i weights_i D_i (y_i - mu_i) = 0 over `rows`: the last step of every regression."""

    y: Rowwise
    rows: slice
    weights: Rowwise = None
    respondent_weights: Rowwise = None  # to report, where they sit inside `y`


def solve(problem: Problem, solver: Solver, equation: Equation) -> Estimate:
    y, rows, weights = equation.y, equation.rows, equation.weights
    fit = solver.glm(problem.main, y, rows, weights, label=MAIN_MODEL, is_reported=True)
    if problem.shift is not None:
        # Refitting on every row's fitted mean keeps the shift right when only an outcome model
        # is, and the weights therefore do not reproduce X'X.
        within = problem.sample.observed if rows == problem.sample.complete else 1.0
        shifted = fit.mean + times((y - fit.mean) * within, weights) + problem.shift
        fit = solver.glm(problem.main, shifted, label=MAIN_MODEL, is_reported=True)
    to_report = equation.respondent_weights if weights is None else weights
    return Estimate([Output(fit.stage, problem.to_original)], [to_report])
