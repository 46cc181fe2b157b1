"""A departure from missing at random, where the rows it moves may lack covariates too.

The shift adds sum_i shift_i x_i D_i to the estimating equation, and x_i is not known in those
rows. So it is carried over to the complete rows, as the function of what every row has that gives
the same totals. That is right if a joint model is, since its E(x D) is among the functions. It is
also right if the weights are, and the response's share of the gaps is linear in their covariates.
"""

from dataclasses import replace

from mrformula.errors import FormulaError, listing
from mrformula.methods.base import Method
from mrformula.numerics.arrays import ALL, Array, solve_each
from mrformula.numerics.dual import Rowwise, times
from mrformula.numerics.stack import Stage
from mrformula.problem.compiled import Compiled
from mrformula.solving.constraints import Constraint, System
from mrformula.solving.equation import Shift
from mrformula.solving.fitted_step import FittedStep
from mrformula.solving.solver import MAIN_MODEL, Output, Solver
from mrformula.tasks.covariates.estimating import with_expectations
from mrformula.tasks.covariates.joint import CovariateProblem


def check(compiled: Compiled) -> None:
    if not set(compiled.response_variables) & set(compiled.modelled):
        raise FormulaError(
            f"sensitivity() shifts the mean of a missing response, and {compiled.response.name!r} "
            f"has no gaps. It does not cover missing covariates ({listing(compiled.modelled)}); "
            "for those, compare fits with other candidates, as drop_one() does."
        )


def shifted(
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
    return solver.glm(problem.main, response, step.observed, weights, about=MAIN_MODEL).stage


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
