"""Missing covariates, as in Han (2016): each joint model's expected score is a constraint."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

from mrformula.numerics.arrays import Array
from mrformula.numerics.dual import Rowwise
from mrformula.solving.constraints import Constraint
from mrformula.solving.fitted_step import Expected, FittedStep
from mrformula.solving.quantiles import each_of
from mrformula.solving.solver import Solver
from mrformula.solving.tangent import Tangent
from mrformula.tasks.covariates.closed_form import find_affines, integrate_exactly
from mrformula.tasks.covariates.expectations import Expectation, FittedChain
from mrformula.tasks.covariates.joint import CovariateProblem, JointModel
from mrformula.tasks.covariates.nodes import ProductRule
from mrformula.tasks.covariates.quadrature import Nodes, choose_nodes, integrate

MOST_ENTRIES_TO_REFIT = 2**17  # nodes times rows


def with_expectations(
    problem: CovariateProblem,
    step: FittedStep,
    solver: Solver,
    quantiles: Sequence[float] = (),
    shift: Array | None = None,
) -> list[FittedStep]:
    """The step with the joint models' constraints: for each quantile, or once for the mean."""
    expected = [Expected([], []) for _ in each_of(quantiles)]
    for joint in problem.joint:
        expectations = _expect(problem, solver, joint, quantiles, shift)
        for own, found in zip(expected, expectations, strict=True):
            own.scores.extend(_constraints(joint, found.scores, found.size))
            own.gradients.extend(_constraints(joint, found.gradients, 0.0))
    return [replace(step, expected=each) for each in expected]


def _constraints(joint: JointModel, factors: list[Rowwise], size: float) -> list[Constraint]:
    fixed = joint.main.fixed
    return [
        Constraint(joint.label, factor, None if position else fixed, size, joint.models)
        for position, factor in enumerate(factors)
        if position or fixed.size
    ]


def _expect(
    problem: CovariateProblem,
    solver: Solver,
    joint: JointModel,
    quantiles: Sequence[float],
    shift: Array | None,
) -> list[Expectation]:
    memo = solver.memo()
    if not solver.is_refit:
        memo["plan"] = find_affines(joint) or choose_nodes(problem, joint, quantiles)
        if isinstance(memo["plan"], Nodes) and _is_slow_to_refit(problem, memo["plan"]):
            inner = Solver(solver.case_weights, linearise=True)
            inner.log = solver.log
            chain = FittedChain(problem, inner, joint, quantiles, shift)
            memo["plan"] = _Linearised(inner, integrate(chain, memo["plan"]))
    if isinstance(plan := memo["plan"], _Linearised):
        return plan.at(solver)
    chain = FittedChain(problem, solver, joint, quantiles, shift)
    return integrate(chain, plan) if isinstance(plan, Nodes) else integrate_exactly(chain, plan)


def _is_slow_to_refit(problem: CovariateProblem, nodes: Nodes) -> bool:
    is_small = nodes.rule.size * problem.length <= MOST_ENTRIES_TO_REFIT
    return problem.spec.cov_type != "none" and not (
        is_small and isinstance(nodes.rule, ProductRule)
    )


class _Linearised:
    """Expectations that refits take from their tangent at the full fit."""

    def __init__(self, solver: Solver, found: list[Expectation]) -> None:
        self._shapes = [(len(each.scores), len(each.gradients), each.size) for each in found]
        self._tangent = Tangent(solver, [v for each in found for v in each.scores + each.gradients])

    def at(self, solver: Solver) -> list[Expectation]:
        values = iter(self._tangent.at(solver))
        return [
            Expectation(list(islice(values, n_scores)), list(islice(values, n_gradients)), size)
            for n_scores, n_gradients, size in self._shapes
        ]
