"""A joint model's expected scores as sums over nodes, and the choice of those nodes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrformula.numerics import dual
from mrformula.numerics.arrays import Array
from mrformula.numerics.basis import Basis
from mrformula.numerics.dual import Rowwise, value_of
from mrformula.numerics.glm import Linear
from mrformula.problem.problem import Problem
from mrformula.solving.solver import Solver
from mrformula.tasks.covariates.distributions import Normal
from mrformula.tasks.covariates.expectations import Expectation, FittedChain
from mrformula.tasks.covariates.joint import JointModel
from mrformula.tasks.covariates.nodes import Block, ProductRule, QuasiRandom, Rule, place
from mrformula.tasks.covariates.predictors import Coefficients, total
from mrformula.tasks.covariates.substitution import ChainDesign, OutOfDomain

FINENESS = {1: 9, 2: 5}  # nodes for each continuous variable, by how many there are; else 3
MOST_ON_A_GRID = 250
MOST_ENTRIES = 2**20  # nodes times rows, beyond which a grid is no larger than SAMPLED
SAMPLED = 64
ROWS_TO_CHECK = 256
GRID_ERROR = 0.1  # the most that a grid may move the estimate, in standard errors


@dataclass(frozen=True, eq=False)
class Nodes:
    main: ChainDesign
    rule: Rule
    blocks: list[Block]
    is_clipped: bool  # to the range of the complete rows

    @cached_property
    def stacked(self) -> Linear:
        """The main design at every node, end to end."""
        fixed, placed = self.main.fixed, [block.main for block in self.blocks]
        columns = np.empty((self.main.size, self.rule.size, fixed.length))
        columns[: fixed.size] = fixed.columns[:, None]
        np.concatenate([each.moving for each in placed], axis=1, out=columns[fixed.size :])
        offsets = [
            np.broadcast_to(each.offset, each.moving.shape[1:]).ravel()
            for each in placed
            if each.offset is not None
        ]
        basis, family = Basis(columns.reshape(self.main.size, -1)), self.main.observed.family
        return Linear(basis, family, np.concatenate(offsets) if offsets else None)


def choose_nodes(problem: Problem, joint: JointModel, quantiles: Sequence[float]) -> Nodes:
    """A grid, if there is a small one that is accurate enough, and else quasi-random points."""
    chain = FittedChain(problem, Solver(problem.weights[None]), joint, quantiles)
    try:
        return _choose_nodes(chain, is_clipped=False)
    except OutOfDomain:  # as when the tails lie beyond the breaks of cut()
        return _choose_nodes(chain, is_clipped=True)


def _choose_nodes(chain: FittedChain, is_clipped: bool) -> Nodes:
    joint, distributions, sample = chain.joint, chain.distributions, chain.joint.main.sample
    most = np.clip(MOST_ENTRIES // len(sample), SAMPLED, MOST_ON_A_GRID)
    first = FINENESS.get(sum(isinstance(distribution, Normal) for distribution in distributions), 3)
    accurate = (
        grid
        for fineness in (first, 2 * first + 1)
        if (grid := ProductRule.of(distributions, fineness)).size <= most
        and _is_accurate(chain, fineness, is_clipped)
    )
    rule: Rule = next(accurate, None) or QuasiRandom(SAMPLED, len(distributions), sample.ranks)
    return Nodes(joint.main, rule, list(place(joint, distributions, rule, is_clipped)), is_clipped)


def _is_accurate(chain: FittedChain, fineness: int, is_clipped: bool) -> bool:
    """Whether one more node in each direction changes little, near the complete rows' fit.

    A step or a kink, as in I(x > 0) or in a quantile's score, shows up here whatever its source.
    """
    problem, distributions = chain.problem, chain.distributions
    if all(distribution.is_finite for distribution in distributions):
        return True
    main, complete = chain.joint.main, problem.step.observed
    rows = np.argsort(main.sample.ranks)[:: -(-problem.length // ROWS_TO_CHECK)]
    fit = chain.solver.glm(main.observed, problem.y, complete)
    coefficients, y = Coefficients(fit.stage, main), problem.y[complete]
    errors = []
    coarse, fine = (
        list(
            place(chain.joint, distributions, ProductRule.of(distributions, each), is_clipped, rows)
        )
        for each in (fineness, fineness + 1)
    )
    for score in chain.scores:
        intercept = score.intercept(y - value_of(fit.mean)[0, complete])
        sums = []
        for blocks in (coarse, fine):
            etas = (coefficients.at(each.main) + intercept for each in blocks)
            scores = map(score.at, etas, map(chain.mean, blocks))
            values = map(dual.times, scores, map(chain.weights, blocks))
            sums.append(np.vstack(list(map(value_of, _by_column(blocks, values)))))
        errors += list((sums[0] - sums[1]) / score.size(value_of(fit.eta)[0, complete], y))
    mass = dual.summed(total(chain.weights(block)) for block in coarse)
    errors += list(value_of(mass) - 1)  # a count's tail
    return bool(np.mean(np.square(errors), axis=1).max() * problem.length <= GRID_ERROR**2)


def _by_column(blocks: Sequence[Block], values: Iterable[Rowwise]) -> list[Rowwise]:
    """The sums over all nodes of `values`, and of their products with each moving column."""
    sums: list[Rowwise] = [np.zeros(())] * (1 + len(blocks[0].main.moving))
    for block, in_block in zip(blocks, values, strict=True):
        sums[0] = sums[0] + total(in_block)
        for position, column in enumerate(block.main.moving, start=1):
            sums[position] = sums[position] + total(in_block * column)
    return sums


def integrate(chain: FittedChain, nodes: Nodes) -> list[Expectation]:
    """An expectation for each of the chain's scores."""
    solver, shift, main, blocks = chain.solver, chain.shift, nodes.main, nodes.blocks
    weights = [chain.weights(block) for block in blocks]
    means = [chain.mean(block) for block in blocks]
    share = 1 / dual.summed(map(total, weights))

    def end_to_end(by_block: Iterable[Array]) -> Array:
        pairs = zip(by_block, weights, strict=True)
        values = np.hstack([np.broadcast_to(v, value_of(w).shape) for v, w in pairs])
        return values.reshape(len(values), -1)

    def expected(values: Iterable[Rowwise]) -> list[Rowwise]:
        sums = _by_column(blocks, (w * v for w, v in zip(weights, values, strict=True)))
        return [sums.pop(0) * share for _ in range(len(sums))]  # frees each as it goes

    row_weights = (solver.case_weights * value_of(share))[:, None]
    node_weights = end_to_end(value_of(each) * row_weights for each in weights)
    responses = end_to_end(value_of(each) + (0.0 if shift is None else shift) for each in means)
    result = []
    for score in chain.scores:
        coef = score.solve(solver, nodes.stacked, responses, node_weights, chain.joint.label)
        beta = Coefficients(solver.stack.add(coef), main)
        etas = [beta.at(block.main) for block in blocks]
        scores, gradients = expected(map(score.at, etas, means)), []
        if shift is not None:
            family = main.observed.family
            gradients = expected(dual.times_multiplier(family, eta, np.ones(())) for eta in etas)
        result.append(chain.settle(beta.stage, score, scores, gradients))
    return result
