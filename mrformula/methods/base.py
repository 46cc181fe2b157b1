"""What an estimator declares, and what it gets without asking."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Literal, TypeAlias

from mrformula.numerics.arrays import Array
from mrformula.numerics.dual import Rowwise, times, unstacked
from mrformula.numerics.kernel import Kernel
from mrformula.problem.problem import Problem, Step, WorkingModel
from mrformula.problem.specification import CovType, Specification
from mrformula.solving.equation import Equation
from mrformula.solving.fitted_step import FittedStep
from mrformula.solving.solver import Solver
from mrformula.solving.working_models import Target, as_prediction, predict

# How many candidates of a kind. Where "some" gets none, a constant model stands in.
Takes: TypeAlias = Literal["none", "one", "some", "any"]
# What a task may ask of a method.
Use: TypeAlias = Literal[
    "means", "regressions", "arms", "quantiles", "missing covariates", "kernels", "visits"
]
Predict: TypeAlias = Callable[[WorkingModel], list[Rowwise]]


@dataclass(frozen=True)
class Arm:
    selection: Step  # from the population into the arm
    pi: list[Rowwise]  # its fitted propensities
    response: Step  # from the arm to its respondents
    quantiles: Sequence[float]  # none for the mean


@dataclass(frozen=True)
class ArmFit:
    """An arm's weights, and its mean as the sum of `terms` over the sum of `over`."""

    everyone: Rowwise
    respondents: Rowwise
    terms: list[tuple[Rowwise, slice]]
    over: tuple[Rowwise | None, slice]
    completed: Rowwise  # `everyone` times a response for each of the arm's rows
    gaps: FittedStep | None  # the step to its respondents, if it lost any

    def by_level(self) -> list["ArmFit"]:
        """The same for each level's share, where the response is a factor."""
        by_term = [[(level, rows) for level in unstacked(values)] for values, rows in self.terms]
        return [replace(self, terms=list(terms)) for terms in zip(*by_term, strict=True)]


class Method(ABC):
    """Turns a missing response into an estimating equation."""

    name: ClassVar[str]
    takes: ClassVar[tuple[Takes, Takes]]  # propensity and outcome candidates
    uses: ClassVar[tuple[Use, ...]]
    adjusts: ClassVar[bool] = True  # if not, it reads the respondents alone
    has_weights: ClassVar[bool] = True
    calibrates: ClassVar[bool] = False
    is_weighting: ClassVar[bool] = True  # whether its weights alone give the estimate
    mixes: ClassVar[bool] = False  # whether shares= applies
    # The first is the default.
    cov_types: ClassVar[tuple[CovType, ...]] = ("jackknife", "sandwich", "bootstrap", "none")

    @abstractmethod
    def equation(self, step: FittedStep, solver: Solver) -> Equation: ...

    def fit_models(
        self,
        problem: Problem,
        solver: Solver,
        models: Sequence[WorkingModel],
        target: Target,
        fit_one: Predict | None = None,
    ) -> list[list[Rowwise]]:
        """Each candidate's prediction of each column of `target`."""
        return list(map(fit_one or partial(predict, problem, solver, target=target), models))

    def fit_step(self, problem: Problem, step: Step, solver: Solver) -> FittedStep:
        fit = partial(self.fit_models, problem, solver)
        pi = [only for (only,) in fit(step.propensity, Target.being_observed(step))]
        y = problem.response
        fits = fit(step.outcome, Target(unstacked(y), step.observed, step.at_risk))
        a = [as_prediction(problem, columns) for columns in fits]
        return FittedStep(**vars(step), problem=problem, y=y, pi=pi, a=a)

    def second_opinion(self, spec: Specification) -> tuple[Specification, str] | None:
        """Other settings whose estimate should be near this one's, and what to say if it is not."""
        return None

    def local_correction(
        self, problem: Problem, equation: Equation, kernel: Kernel, mean: Array
    ) -> Array | float:
        """What to add to a prediction, in the light of each row's neighbours."""
        return 0.0

    def fit_arm(self, problem: Problem, arm: Arm, solver: Solver) -> list[ArmFit]:
        """Complete the arm's responses and carry them to the population, for each quantile."""
        selection, response = arm.selection, arm.response
        within, across = Equation(), Equation()
        gaps = self.fit_step(problem, response, solver) if response.has_gaps else None
        if gaps is not None:
            within = self.scaled_equation(gaps, solver)
        y, everyone = within.completed(problem.response), slice(0, problem.length)
        target = Target(unstacked(y), selection.observed, everyone)

        def regression(model: WorkingModel) -> list[Rowwise]:
            if model.learner is None or within.weights is None:
                return predict(problem, solver, model, target)
            # A classifier cannot learn from a completed response, so a learner is given weights.
            respondents = Target(unstacked(problem.response), response.observed, everyone)
            return predict(problem, solver, model, respondents, within.weights)

        if selection.has_gaps:
            fits = self.fit_models(problem, solver, selection.outcome, target, regression)
            a = [as_prediction(problem, columns) for columns in fits]
            step = FittedStep(**vars(selection), problem=problem, y=y, pi=arm.pi, a=a)
            across = self.scaled_equation(step, solver)
        weights = selection.is_observed if across.weights is None else across.weights
        completed = weights * y
        terms = [(completed, selection.observed)]
        if (m := across.prediction) is not None:
            correction = [] if across.weights is None else [(weights * (y - m), selection.observed)]
            terms = [(m, selection.at_risk), *correction]
        respondents = times(weights * response.is_observed, within.weights)
        fit = ArmFit(weights, respondents, terms, (None, selection.at_risk), completed, gaps)
        if problem.categories and within.prediction is None and across.prediction is None:
            fit = replace(fit, over=(respondents, response.observed))  # so that shares sum to one
        return [fit] * max(len(arm.quantiles), 1)

    def scaled_equation(self, step: FittedStep, solver: Solver) -> Equation:
        """The equation, with equal weights that sum to the rows at risk if it has no others."""
        equation = self.equation(step, solver)
        if equation.weights is not None or equation.prediction is not None:
            return equation
        share = solver.mean([(step.is_observed, step.observed)], (None, step.at_risk))
        return Equation(step.is_observed / solver.scalar(share))


class SharedWeightsMethod(Method):
    """A method whose weights do not depend on the response, so one set serves many responses."""

    def weights(self, step: FittedStep, solver: Solver) -> Rowwise | None:
        return None

    def prediction(self, step: FittedStep, solver: Solver) -> Rowwise | None:
        return None

    def equation(self, step: FittedStep, solver: Solver) -> Equation:
        return Equation(self.weights(step, solver), self.prediction(step, solver))
