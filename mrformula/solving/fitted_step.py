"""A step with its candidates fitted: all that a method is given."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mrformula.numerics.dual import Rowwise, times_multiplier, value_of
from mrformula.numerics.glm import Linear
from mrformula.problem.problem import Problem, Step, WorkingModel
from mrformula.solving.constraints import Constraint, Side, calibrate, on_propensities, size_of
from mrformula.solving.solver import FittedGLM, Solver, Subject


@dataclass(frozen=True)
class Expected:
    """What the outcome candidates expect of an estimating function, and of its slope in y."""

    scores: list[Constraint]
    gradients: list[Constraint]


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedStep(Step):
    problem: Problem
    y: Rowwise  # read only where it is observed
    pi: list[Rowwise]
    a: list[Rowwise]
    # A task whose estimating function is not the main model's score gives its own.
    expected: Expected | None = None

    @property
    def inverse_weights(self) -> Rowwise:
        """R / pi by the first propensity, which is zero for a non-respondent even where pi is."""
        observed = self.is_observed
        return observed / (self.pi[0] + (1 - observed))

    def on_propensities(self) -> list[Constraint]:
        return on_propensities(self.propensity, self.pi, self.problem.spec.calibration)

    def on_predictions(self) -> list[Constraint]:
        return list(map(Constraint.on_fit, self.outcome, self.a))

    def on_estimating_functions(self, solver: Solver) -> list[Constraint]:
        """The task's estimating function, as each outcome candidate expects it."""
        return self.expected.scores if self.expected else self.on_scores(solver, self.problem.main)

    def on_scores(
        self, solver: Solver, main: Linear, *, with_spread: bool = False
    ) -> list[Constraint]:
        """Han's equation 8: U^k = D (a^k - mu) at beta^k, the fit to data completed by a^k."""
        constraints = []
        for model, a in zip(self.outcome, self.a, strict=True):
            of = "the regression on data completed by "
            subject = Subject(of + model.label, title=of + model.title)
            fit = solver.glm(main, self.y + self.is_missing * a, self.at_risk, about=subject)
            expected = times_multiplier(main.family, fit.eta, a - fit.mean)
            size = 0.0 if solver.is_refit else _size_before_cancelling(fit, a, self.at_risk)
            constraints.append(Constraint(model.label, expected, main.basis, size, [model]))
            if with_spread:  # so that the weighted residual variance is robust too
                size = 0.0 if solver.is_refit else size_of(a, self.at_risk) ** 2
                constraints.append(
                    Constraint(model.label, (a - fit.mean) ** 2, None, size, [model])
                )
        return constraints

    def calibrated(self, solver: Solver, constraints: Sequence[Constraint] = ()) -> Rowwise:
        """Han's equations 9 to 11, with the propensities' constraints added to those given."""
        every = [*self.on_propensities(), *constraints]
        sides, kind = (
            (Side(self.observed, self.mask), Side(self.at_risk)),
            self.problem.spec.calibration,
        )
        return calibrate(solver, every, *sides, self.description, kind, self.dispensable)

    @property
    def dispensable(self) -> list[WorkingModel]:
        """Candidates that may be set aside if no weights satisfy them."""
        return self.propensity if self.has_few_gaps else []


def _size_before_cancelling(fit: FittedGLM, a: Rowwise, rows: slice) -> float:
    unit = value_of(times_multiplier(fit.model.family, value_of(fit.eta), np.ones(())))
    return size_of(a, rows) * float(np.abs(unit[..., rows] if unit.ndim else unit).mean())
