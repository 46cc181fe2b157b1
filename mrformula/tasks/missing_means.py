"""What an estimate takes each missing response's mean to be, under missing at random."""

from __future__ import annotations

import numpy as np

from mrformula.methods.ensemble import Ensemble
from mrformula.numerics.arrays import ALL, Array, solve_each
from mrformula.numerics.basis import Basis
from mrformula.numerics.dual import Rowwise, value_of
from mrformula.numerics.functions import Functions
from mrformula.solving.constraints import Side
from mrformula.solving.fitted_step import FittedStep
from mrformula.solving.projection import least_squares
from mrformula.solving.shifts import MissingMeans
from mrformula.solving.solver import Solver

NEGLIGIBLE = 1e-9  # of the largest eigenvalue


def predicted(step: FittedStep, solver: Solver) -> Rowwise:
    """Each row's response, by the outcome candidates or, failing those, by the propensities."""
    if len(step.a) == 1:
        return step.a[0]
    if step.a:
        return Ensemble().prediction(step, solver)
    respondents = Side(step.observed, step.mask)
    return least_squares(solver, step.on_propensities(), step.y, respondents, step.observed)[0]


def missing_means(
    solver: Solver, prediction: Rowwise, implied: Rowwise, weights: Rowwise, design: Basis
) -> MissingMeans:
    """The predictions, with the correction that makes them add up to what the estimate implies.

    `implied` is each row's term in the estimate, less the response if it was observed, and
    `weights` are zero except where it was not. The correction x'b is linear in the main model's
    `design`, and solves sum_i x_i (implied_i - weights_i (prediction_i + x_i'b)) = 0.
    """
    warm_start = solver.warm_start()
    if not solver.is_refit:
        warm_start["basis"] = _spanned(design, np.ravel(value_of(weights)) != 0)
    basis, unexplained = warm_start["basis"], implied - weights * prediction
    functions = Functions([basis], [None])
    gram = functions.gram(solver.weights_on(ALL, weights))
    stage = solver.stack.add(
        solve_each(gram, functions.project(solver.weights_on(ALL, unexplained)))
    )
    correction = stage.predictor(basis)
    if stage.is_recorded:
        stage.solves(basis, unexplained - weights * correction)
    return MissingMeans(prediction, correction)


def _spanned(design: Basis, rows: Array) -> Basis:
    """The combinations of its columns that `rows` can tell apart."""
    held = design.columns[:, rows]
    values, vectors = np.linalg.eigh(held @ held.T)
    is_kept = values > NEGLIGIBLE * values[-1]
    return Basis((vectors[:, is_kept] / np.sqrt(values[is_kept])).T @ design.columns)
