"""A joint model once it is fitted, and the expectations that it is asked for."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from mrformula.numerics import dual
from mrformula.numerics.arrays import Array
from mrformula.numerics.basis import Ones
from mrformula.numerics.dual import Rowwise, chain, times, value_of
from mrformula.numerics.families import GAUSSIAN, Family
from mrformula.numerics.glm import Linear
from mrformula.numerics.stack import Stage
from mrformula.problem.problem import Problem
from mrformula.solving.constraints import Side
from mrformula.solving.quantiles import Distribution, distribution, expected_coefficients
from mrformula.solving.solver import FittedGLM, Solver, Subject
from mrformula.tasks.covariates.distributions import fit_distribution, fit_mean
from mrformula.tasks.covariates.joint import JointModel
from mrformula.tasks.covariates.nodes import Block
from mrformula.tasks.covariates.predictors import Coefficients, at_every_node, with_slopes
from mrformula.tasks.covariates.substitution import ChainDesign, Placed

STEP = 1e-5  # relative, for a distribution function's slopes
HEAVY_TAILS = 1.5  # a standard deviation over what the quartiles imply


class Score(ABC):
    @abstractmethod
    def at(self, eta: Rowwise, mean: Rowwise) -> Rowwise:
        """Its expectation at each node, where the response has this mean."""

    @abstractmethod
    def solve(
        self, solver: Solver, stacked: Linear, means: Array, weights: Array, label: str
    ) -> Array:
        """beta^k, from the nodes laid end to end."""

    @abstractmethod
    def size(self, eta: Array, y: Array) -> float:
        """Its typical size, from the complete rows."""

    def intercept(self, residuals: Array) -> float:
        """What to add to a fit of the mean, to come near this score's own fit."""
        return 0.0


@dataclass(frozen=True)
class MeanScore(Score):
    """D (y - mu)."""

    family: Family

    def at(self, eta: Rowwise, mean: Rowwise) -> Rowwise:
        return dual.score_at(self.family, eta, mean)

    def solve(
        self, solver: Solver, stacked: Linear, means: Array, weights: Array, label: str
    ) -> Array:
        regression = Subject(f"the regression under {label}")
        return solver.glm_coefficients(stacked, means, weights, regression)[0]

    def size(self, eta: Array, y: Array) -> float:
        return float(np.nanstd(value_of(self.at(eta, y))))


@dataclass(frozen=True, eq=False)
class QuantileScore(Score):
    """q - 1{y < eta}, where y has this family and dispersion about its mean."""

    q: float
    family: Family
    dispersion: Rowwise

    def at(self, eta: Rowwise, mean: Rowwise) -> Rowwise:
        dispersion = at_every_node(self.dispersion)
        point, centre, spread = value_of(eta), value_of(mean), value_of(dispersion)
        cdf, pdf = self.family.cdf_and_pdf(point, centre, spread)

        def fall(in_mean: Array | float, in_dispersion: Array | float) -> Array:
            low, high = (
                self.family.cdf_and_pdf(point, centre + h * in_mean, spread + h * in_dispersion)[0]
                for h in (-STEP, STEP)
            )
            return (low - high) / (2 * STEP * (in_mean + in_dispersion))

        return with_slopes(
            self.q - cdf,
            (eta, lambda: -pdf),
            (mean, lambda: pdf if self.family.name == "gaussian" else fall(centre, 0.0)),
            (dispersion, lambda: fall(0.0, spread)),
        )

    def solve(
        self, solver: Solver, stacked: Linear, means: Array, weights: Array, label: str
    ) -> Array:
        conditional = Distribution(self.family, means, value_of(self.dispersion)[:, :1])
        return expected_coefficients(solver, stacked.basis, conditional, weights, self.q, label)

    def size(self, eta: Array, y: Array) -> float:
        return 1.0

    def intercept(self, residuals: Array) -> float:
        return float(np.quantile(residuals, self.q))


def scores_of(
    solver: Solver,
    joint: JointModel,
    y: Array,
    response: FittedGLM | None,
    quantiles: Sequence[float],
) -> list[Score]:
    """One for each quantile, or one for the mean. `response` is the fit of the last link."""
    if not quantiles:
        return [MeanScore(joint.main.observed.family)]
    if joint.last is None or response is None:
        return [QuantileScore(q, GAUSSIAN, _kernel_variance(joint.main, y)) for q in quantiles]
    rows, mean = joint.main.sample.complete, value_of(response.mean)
    conditional = distribution(solver, joint.last.model, y, mean, Side(rows))
    dispersion: Rowwise = conditional.dispersion
    if response.stage.is_recorded:
        function = conditional.family.variance
        variance = chain(response.mean, function(mean), lambda: function.deriv(mean))
        pearson = solver.mean([((y - response.mean) ** 2 / variance, rows)], (None, rows))
        dispersion = chain(solver.scalar(pearson), conditional.dispersion, lambda: np.ones(()))
    return [QuantileScore(q, conditional.family, dispersion) for q in quantiles]


def _kernel_variance(main: ChainDesign, y: Array) -> Array:
    """A response that is given makes a step. This smooths it, by less than a standard error."""
    basis, y = main.observed.basis.on(main.sample.complete), y[main.sample.complete]
    residual = y - basis.combine(basis.project(y[None]) / len(y))
    spread = min(residual.std(), HEAVY_TAILS * stats.iqr(residual, scale="normal"))
    return np.full((1, 1), max(spread, 0.1 * residual.std()) ** 2 * len(y) ** (-2 / 3))


@dataclass(frozen=True)
class Expectation:
    """Expected values given what every row has, at the beta^k that the joint model implies.

    In each list the first entry is the factor of the fixed columns, and each of the others
    includes its moving column.
    """

    scores: list[Rowwise]
    gradients: list[Rowwise]  # their slopes in the response, which only a shift of it needs
    size: float  # of a score before anything cancels


class FittedChain:
    """A joint model's fitted laws, and the scores whose expectations they give.

    A `shift` of each row's response moves beta^k, but is not itself part of the scores.
    """

    def __init__(
        self,
        problem: Problem,
        solver: Solver,
        joint: JointModel,
        quantiles: Sequence[float],
        shift: Array | None = None,
    ) -> None:
        self.problem, self.solver, self.joint, self.shift = problem, solver, joint, shift
        self.distributions = [fit_distribution(solver, link) for link in joint.links]
        fit = fit_mean(solver, joint.last) if joint.last else None
        self.response = Coefficients(fit.stage, joint.last.design) if fit and joint.last else None
        self.scores = scores_of(solver, joint, problem.y, fit, quantiles)

    def weights(self, block: Block) -> Rowwise:
        """The nodes' probabilities, up to a factor in each row."""
        links = zip(self.distributions, block.values, block.designs, strict=True)
        logs = (
            conditional.log_density(values, conditional.parameters(placed))
            for conditional, values, placed in links
        )
        return dual.exp(sum(logs, start=block.log_base))

    def mean(self, block: Block) -> Rowwise:
        """The response, or its mean, at the nodes."""
        if not isinstance(block.response, Placed):
            return block.response
        assert self.joint.last is not None
        assert self.response is not None
        return dual.mean_at(self.joint.last.model.family, self.response.at(block.response))

    def settle(
        self, beta: Stage, score: Score, scores: list[Rowwise], gradients: list[Rowwise]
    ) -> Expectation:
        """The expectation, once the stack has the equation that beta^k solves."""
        problem, main = self.problem, self.joint.main
        if beta.is_recorded:
            pairs = zip(scores, gradients, strict=False)
            first, *others = [
                each + times(gradient, self.shift) for each, gradient in pairs
            ] or scores
            beta.solves(main.fixed, first, span=slice(0, main.fixed.size))
            for column, each in enumerate(others, start=main.fixed.size):
                beta.solves(Ones.of_length(problem.length), each, span=slice(column, column + 1))
        if self.solver.is_refit:
            return Expectation(scores, gradients, 0.0)
        complete = problem.step.observed
        eta = main.observed.on(complete).predictor(beta.coef)
        return Expectation(scores, gradients, score.size(eta, problem.y[complete]))
