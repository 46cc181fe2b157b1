"""Missing covariates, as in Han (2016): each joint model's expected score is a constraint."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from mrformula.errors import FormulaError, listing
from mrformula.methods.base import Method
from mrformula.numerics.arrays import ALL, Array, solve_each
from mrformula.numerics.dual import Rowwise, times
from mrformula.numerics.stack import Stage
from mrformula.problem.compiled import Compiled
from mrformula.solving.constraints import Constraint, System
from mrformula.solving.fitted_step import Expected, FittedStep
from mrformula.solving.quantiles import each_of
from mrformula.solving.shifts import Shift
from mrformula.solving.solver import MAIN_MODEL, Output, Solver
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
        for constraints, expectation in zip(expected, expectations, strict=True):
            constraints.scores.extend(_constraints(joint, expectation.scores, expectation.size))
            constraints.gradients.extend(_constraints(joint, expectation.gradients, 0.0))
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
    warm_start = solver.warm_start()
    if not solver.is_refit:
        warm_start["plan"] = find_affines(joint) or choose_nodes(problem, joint, quantiles)
        if isinstance(warm_start["plan"], Nodes) and _is_slow_to_refit(problem, warm_start["plan"]):
            inner = Solver(solver.case_weights, linearise=True)
            inner.log = solver.log
            chain = FittedChain(problem, inner, joint, quantiles, shift)
            warm_start["plan"] = _Linearised(inner, integrate(chain, warm_start["plan"]))
    if isinstance(plan := warm_start["plan"], _Linearised):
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

    def __init__(self, solver: Solver, expectations: list[Expectation]) -> None:
        self._shapes = [(len(each.scores), len(each.gradients), each.size) for each in expectations]
        self._tangent = Tangent(
            solver, [v for each in expectations for v in each.scores + each.gradients]
        )

    def at(self, solver: Solver) -> list[Expectation]:
        values = iter(self._tangent.at(solver))
        return [
            Expectation(list(islice(values, n_scores)), list(islice(values, n_gradients)), size)
            for n_scores, n_gradients, size in self._shapes
        ]


def check_shiftable(compiled: Compiled) -> None:
    if not set(compiled.response_variables) & set(compiled.modelled):
        raise FormulaError(
            f"sensitivity() shifts the mean of a missing response, and {compiled.response.name!r} "
            f"has no gaps. It does not cover missing covariates ({listing(compiled.modelled)}); "
            "for those, compare fits with other candidates, as drop_one() does."
        )


def shifted_outputs(
    problem: CovariateProblem,
    method: Method,
    step: FittedStep,
    solver: Solver,
    unshifted: Stage,
    shift: Shift,
) -> list[Output]:
    """The estimate if each missing response's mean differed by its row's shift."""
    main, complete, delta = problem.main, step.observed, shift.delta
    if not main.family.is_linear or not delta.any():
        return [Output(_refit(problem, method, step, solver, delta), problem.to_original)]
    # The truth is linear in delta and the weights are not quite. A line through one departure of
    # a set size makes the estimate so too, and then a whole grid needs no more fits.
    share = abs(delta).max() / problem.y[complete].std()
    far = _refit(problem, method, step, solver, delta / share)
    line = unshifted.predictor(main.basis) * (1 - share) + far.predictor(main.basis) * share
    fit = solver.glm(replace(main, offset=None), line, complete)
    return [Output(fit.stage, problem.to_original)]


def respondents_mean(problem: CovariateProblem, shift: Shift | None) -> Array:
    """It stands in for a missing response's own, whose covariates may be missing too."""
    complete = problem.step.observed
    mean = np.average(problem.y[complete], weights=problem.weights[complete])
    return mean + (np.zeros(problem.length) if shift is None else shift.delta)


def _refit(
    problem: CovariateProblem, method: Method, step: FittedStep, solver: Solver, delta: Array
) -> Stage:
    shift = delta * problem.lacks_response
    # The constraints must hold at the shifted coefficients, so the weights are found again.
    (step,) = with_expectations(problem, step, solver, shift=shift)
    assert step.expected is not None
    weights = method.scaled_equation(step, solver).weights
    unit = delta[None] / (abs(delta).max() or 1.0)
    functions = [Constraint("", unit), *step.expected.gradients]
    if problem.fixed.size:
        functions.append(Constraint("", basis=problem.fixed))
    for model, pi in zip(step.propensity, step.pi, strict=True):
        basis = model.linear.basis if model.linear else None
        functions.append(Constraint("", (1 - pi) * unit, basis))
    response = problem.y + _carried_over(solver, shift, functions, weights, step.observed)
    return solver.glm(problem.main, response, step.observed, weights, subject=MAIN_MODEL).stage


def _carried_over(
    solver: Solver,
    shift: Array,
    functions: list[Constraint],
    weights: Rowwise | None,
    complete: slice,
) -> Rowwise:
    """The combination s of the functions F for which sum(weights s F) is sum(shift F)."""
    system = System(solver, functions, [complete])
    whitening = system.whitening
    gram = whitening.T @ system.functions.gram(solver.weights_on(ALL, weights)) @ whitening
    totals = system.functions.project(solver.weights_on(ALL, shift)) @ whitening
    stage = solver.stack.add(solve_each(gram, totals) @ whitening.T, whitening)
    carried = system.combination(stage)
    if stage.is_recorded:
        system.record(stage, shift - times(carried, weights), ALL)
    return carried
