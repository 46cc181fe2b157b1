"""A step with its candidates fitted: all that a method is given."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from mrformula.numerics.dual import Rowwise, value_of
from mrformula.numerics.main_model import MainModel
from mrformula.problem.problem import Problem, Step, WorkingModel
from mrformula.solving.constraints import Constraint, Side, calibrate, on_propensities, size_of
from mrformula.solving.solver import Solver, Subject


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
        pairs = zip(self.outcome, self.a, strict=True)
        return [each for model, a in pairs for each in Constraint.on_prediction(model, a)]

    def on_estimating_functions(self, solver: Solver) -> list[Constraint]:
        """The task's estimating function, as each outcome candidate expects it."""
        return self.expected.scores if self.expected else self.on_scores(solver, self.problem.main)

    def on_scores(
        self, solver: Solver, main: MainModel, *, with_spread: bool = False
    ) -> list[Constraint]:
        """Han's equation 8: the score of a^k at beta^k, the fit to data completed by a^k."""
        constraints = []
        for model, a in zip(self.outcome, self.a, strict=True):
            of = "the regression on data completed by "
            subject = Subject(of + model.label, title=of + model.title)
            fit = solver.glm(main, self.y + self.is_missing * a, self.at_risk, subject=subject)
            size = 0.0
            if not solver.is_refit:  # that of the score's terms before they cancel
                multiplier = main.multiplier_size(value_of(fit.eta), self.at_risk)
                size = size_of(a, self.at_risk) * multiplier
            constraints += [
                Constraint(model.label, score.residual, score.basis, size, [model])
                for score in main.scores(fit.eta, a)
            ]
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
