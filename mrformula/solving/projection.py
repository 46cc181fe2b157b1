"""Regressions on fitted values, whose columns change from one refit to the next."""

from collections.abc import Sequence

import numpy as np

from mrformula.numerics import dual
from mrformula.numerics.arrays import Array, members, solve_each
from mrformula.numerics.dual import Rowwise, value_of
from mrformula.numerics.families import Family
from mrformula.numerics.glm import centre_of, typical_dispersion
from mrformula.numerics.newton import maximise
from mrformula.solving.ceilings import Curve
from mrformula.solving.constraints import Constraint, Side, System
from mrformula.solving.solver import FitSubject, Solver


def least_squares(
    solver: Solver, regressors: Sequence[Constraint], y: Rowwise, fitted: Side, scope: slice
) -> tuple[Rowwise, System, Array]:
    """The fit of y on a constant and `regressors`, less any that are redundant over `scope`.

    A factor's levels are fitted one by one, and their fits sum to one as the levels do.
    """
    system, rows = System(solver, regressors, [scope]), fitted.rows
    functions, weights = system.functions.on(rows), solver.weights_on(rows, fitted.weights)
    gram = system.whitening.T @ functions.gram(weights) @ system.whitening
    predictions = []
    for column in dual.unstacked(y):
        coef = np.zeros((len(weights), functions.size))
        for _ in range(2):  # the second pass takes out what the ridge left
            residual = value_of(column)[..., rows] - functions.combine(coef)
            moments = functions.project(weights * residual) @ system.whitening
            coef += solve_each(gram, moments) @ system.whitening.T
        stage = solver.stack.add(coef, system.whitening)
        predictions.append(system.combination(stage))
        if stage.is_recorded:
            system.record(stage, dual.times(column - predictions[-1], fitted.weights), rows)
    return dual.stacked(predictions) if dual.is_stacked(y) else predictions[0], system, gram


def implied_weights(solver: Solver, system: System, gram: Array, scope: slice) -> Array:
    """The weights, some perhaps negative, that a least-squares fit's total puts on each y."""
    total = system.functions.on(scope).project(solver.weights_on(scope)) @ system.whitening
    return system.functions.combine(solve_each(gram, total) @ system.whitening.T)


def regress(
    solver: Solver,
    regressors: Sequence[Constraint],
    y: Rowwise,
    fitted: Side,
    family: Family,
    subject: FitSubject,
    curve: Curve | None = None,
) -> Rowwise:
    """Every row's mean, by the GLM of y on a constant and `regressors`, bounded as a `curve`."""
    rows = fitted.rows
    if family.is_linear:
        return least_squares(solver, regressors, y, fitted, rows)[0]
    system, weights = System(solver, regressors, [rows]), solver.weights_on(rows, fitted.weights)
    functions, whitening, warm_start = (
        system.functions.on(rows),
        system.whitening,
        system.warm_start,
    )
    response, size = value_of(y)[..., rows], len(weights)
    if not solver.is_refit:
        warm_start["dispersion"] = typical_dispersion(family, response.ravel(), weights[0])
        constant = np.eye(1, functions.size) * family.link(
            centre_of(family, response.ravel(), weights[0])
        )
        basis = functions.gram(weights) @ whitening / weights.sum()
        warm_start["start"] = solve_each(whitening.T @ basis, constant @ basis[0])

    def derivatives(coef: Array, active: Array) -> tuple[Array, Array]:
        design, weight = functions.of_members(active, size), members(weights, active, size)
        eta = design.combine(np.broadcast_to(coef @ whitening.T, (len(active), design.size)))
        mean = family.mean(eta)
        multiplier = 1.0 if family.is_canonical else family.multiplier(eta, mean)[0]
        score = weight * multiplier * (members(response, active, size) - mean)
        information = design.gram(weight * multiplier * family.slope(eta, mean))
        return design.project(score) @ whitening, whitening.T @ information @ whitening

    # Without a canonical link this is Fisher's scoring, which needs a finer tolerance.
    dispersion = warm_start["dispersion"] * (1 if family.is_canonical else 1e-8)
    solution = maximise(derivatives, warm_start["start"], solver.tolerance(weights, dispersion))
    solver.settle(warm_start, solution, subject)
    stage = solver.stack.add(solution.coef @ whitening.T, whitening)
    eta = system.combination(stage)
    if stage.is_recorded:
        system.record(stage, dual.times(dual.score_at(family, eta, y), fitted.weights), rows)
    return dual.mean_at(family, curve.bounded(solver, eta, fitted.weights) if curve else eta)
