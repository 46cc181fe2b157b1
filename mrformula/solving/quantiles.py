"""Multiply robust quantiles: Han, Kong, Zhao and Zhou (2019), integrating where they simulate.

These estimators are not smooth in the case weights, so they are never linearised.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from mrformula.errors import ConvergenceError, FormulaError
from mrformula.numerics.arrays import Array, dot_each, solve_each
from mrformula.numerics.basis import Basis
from mrformula.numerics.dual import Rowwise, value_of
from mrformula.numerics.families import CONTINUOUS, GAUSSIAN, Family
from mrformula.numerics.quantile import expected_quantile, marginal_quantile, regression_quantile
from mrformula.problem.problem import Problem, WorkingModel
from mrformula.solving.constraints import Constraint, Side
from mrformula.solving.fitted_step import FittedStep
from mrformula.solving.solver import Output, Solver, Subject


@dataclass(frozen=True)
class Distribution:
    """F_k: a candidate's distribution of the response in each row."""

    family: Family
    mean: Array
    dispersion: Array  # (B, 1)


def each_of(quantiles: Sequence[float]) -> Sequence[float | None]:
    """The quantiles to loop over, or None once for the mean."""
    return quantiles or (None,)


def distribution(
    solver: Solver, model: WorkingModel, y: Rowwise, mean: Rowwise, fitted: Side
) -> Distribution:
    """The model's family about `mean`, with the dispersion of its Pearson residuals."""
    if model.family.name not in CONTINUOUS:
        raise FormulaError(
            f"{model.label} is {model.family.name}, but a quantile needs a continuous "
            'distribution. Use "gaussian" (with link="log" for counts), "gamma" or '
            '"inverse_gaussian".'
        )
    family, y, mean = model.family if model.linear else GAUSSIAN, value_of(y), value_of(mean)
    weights, on_rows = solver.weights_on(fitted.rows, fitted.weights), mean[..., fitted.rows]
    pearson = (y[fitted.rows] - on_rows) ** 2 / family.variance(on_rows)
    dispersion = dot_each(weights, pearson) / weights.sum(axis=1)
    # A model that fits exactly would make F_k a step, which Newton's method cannot climb.
    least = 1e-6 * y[fitted.rows].var() / family.variance(y[fitted.rows].mean())
    return Distribution(family, mean, np.maximum(dispersion, least)[:, None])


def distributions(solver: Solver, step: FittedStep) -> list[Distribution]:
    pairs = zip(step.outcome, step.a, strict=True)
    return [distribution(solver, model, step.y, a, Side(step.observed)) for model, a in pairs]


def expected_coefficients(
    solver: Solver, basis: Basis, conditional: Distribution, weights: Array, q: float, label: str
) -> Array:
    """beta^k, at which x (q - F_k(x'beta)) averages zero."""
    warm_start = solver.warm_start()
    if not solver.is_refit:
        spread = np.sqrt(conditional.dispersion * conditional.family.variance(conditional.mean))
        guess = conditional.mean + np.clip(ndtri(q) * spread, _least_step(conditional), None)
        warm_start["start"] = solve_each(basis.gram(weights), basis.project(weights * guess))
        warm_start["spread"] = float(spread.mean())
    tolerance = solver.tolerance(weights, warm_start["spread"])
    solution = expected_quantile(
        basis,
        conditional.family,
        conditional.mean,
        conditional.dispersion,
        weights,
        q,
        warm_start["start"],
        tolerance,
    )
    solver.settle(warm_start, solution, Subject(f"the quantile fit to {label}"))
    return solution.coef


def _least_step(conditional: Distribution) -> Array | float:
    """Keeps the starting quantile of a positive distribution positive."""
    return -np.inf if conditional.family.name == "gaussian" else -0.8 * conditional.mean


def quantile_constraint(
    problem: Problem,
    solver: Solver,
    model: WorkingModel,
    conditional: Distribution,
    over: Side,
    q: float,
) -> Constraint:
    basis = problem.main.basis
    on_rows = Distribution(
        conditional.family, conditional.mean[..., over.rows], conditional.dispersion
    )
    weights = solver.weights_on(over.rows, over.weights)
    coef = expected_coefficients(solver, basis.on(over.rows), on_rows, weights, q, model.label)
    cdf = conditional.family.cdf(basis.combine(coef), conditional.mean, conditional.dispersion)
    return Constraint(model.label, q - cdf, basis, size=1.0, models=[model])


def quantile_constraints(
    step: FittedStep, conditionals: list[Distribution], over: Side, q: float, solver: Solver
) -> list[Constraint]:
    pairs = zip(step.outcome, conditionals, strict=True)
    return [quantile_constraint(step.problem, solver, *pair, over, q) for pair in pairs]


def weighted_quantile(
    problem: Problem, solver: Solver, rows: slice, weights: Rowwise | None, q: float
) -> Output:
    basis, y = problem.main.basis.on(rows), problem.y[rows]
    fit_weights = solver.weights_on(rows, weights)
    warm_start = solver.warm_start()
    if basis.size == 1 and np.ptp(basis.columns) == 0:
        coef = marginal_quantile(y, fit_weights, q)[:, None] / basis.columns[0, 0]
    else:
        fit_weights = np.where(solver.ok[:, None], fit_weights, np.nan)
        coef = regression_quantile(basis, y, fit_weights, q, warm_start.get("start"))
    if not solver.is_refit:
        if not np.isfinite(coef).all():
            raise ConvergenceError(
                f"The fit of the quantile {q:g} failed. Look for extreme values or weights."
            )
        warm_start["start"] = coef
    return Output(solver.stack.add(coef), problem.to_original)
