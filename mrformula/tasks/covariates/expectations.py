"""A joint model once it is fitted, and the expectations that it is asked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from mrformula.numerics import dual
from mrformula.numerics.arrays import Array
from mrformula.numerics.basis import Ones
from mrformula.numerics.dual import Rowwise, times
from mrformula.numerics.stack import Stage
from mrformula.problem.problem import Problem
from mrformula.solving.solver import Solver
from mrformula.tasks.covariates.joint import JointModel
from mrformula.tasks.covariates.laws import fit_law, fit_mean
from mrformula.tasks.covariates.nodes import Block
from mrformula.tasks.covariates.predictors import Coefficients
from mrformula.tasks.covariates.scores import Score, scores_of
from mrformula.tasks.covariates.substitution import Placed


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
        self.laws = [fit_law(solver, link) for link in joint.links]
        fit = fit_mean(solver, joint.last) if joint.last else None
        self.response = Coefficients(fit.stage, joint.last.design) if fit and joint.last else None
        self.scores = scores_of(solver, joint, problem.y, fit, quantiles)

    def weights(self, block: Block) -> Rowwise:
        """The nodes' probabilities, up to a factor in each row."""
        links = zip(self.laws, block.values, block.designs, strict=True)
        logs = (law.log_density(values, law.parameters(placed)) for law, values, placed in links)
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
