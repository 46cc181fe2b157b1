"""Fitted values of the working models, whatever kind each one is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mrformula.errors import ConvergenceError, DataError
from mrformula.numerics import dual
from mrformula.numerics.arrays import Array, weighted_mean
from mrformula.numerics.categorical import CategoricalModel
from mrformula.numerics.dual import Rowwise, stacked, unstacked, value_of
from mrformula.numerics.families import MULTINOMIAL, POISSON
from mrformula.numerics.multinomial import MultinomialLogit
from mrformula.problem.candidates import PROPENSITIES
from mrformula.problem.problem import Problem, Step, WorkingModel
from mrformula.solving.ceilings import Curve
from mrformula.solving.learners import assign_folds, cross_fit
from mrformula.solving.solver import FitSubject, FittedGLM, ModelReport, Solver

CERTAIN = 1e-3  # a probability this near 0 or 1


@dataclass(frozen=True)
class Target:
    """What a working model predicts: one column, or the indicators of a factor's levels."""

    columns: Sequence[Rowwise]
    fitted: slice
    predicted: slice
    has_few_zeros: bool = False  # a model that separates them is then set aside
    zeros_are_gaps: bool = False

    @classmethod
    def being_observed(cls, step: Step) -> Target:
        return cls([step.is_observed], step.at_risk, step.at_risk, step.has_few_gaps, True)


def predict(
    problem: Problem,
    solver: Solver,
    model: WorkingModel,
    target: Target,
    weights: Rowwise | None = None,
    *,
    is_partial: bool = False,
) -> list[Rowwise]:
    """Fit `model` and predict each column of `target`.

    A fit on part of the sample (`is_partial`) is one of many, so its troubles raise no warning.
    """
    if model in solver.fitted:
        return solver.fitted[model]
    subject = None if is_partial else model
    if model.linear is None:
        known = model.known
        fitted = list(known[-len(target.columns) :]) if known is not None else None
        columns = fitted or _learn(problem, solver, model, target, weights)
        return reported(solver, model, target, columns, None)
    if len(target.columns) > 1:
        fit = fit_levels(solver, model, target, weights, subject)
        return reported(solver, model, target, unstacked(fit.mean), fit)
    (y,) = target.columns
    within = np.flatnonzero(value_of(weights)) if is_partial and weights is not None else None
    if not solver.skips("is_aside"):
        fit = solver.glm(model.linear, y, target.fitted, weights, subject=subject, within=within)
        if model.role not in PROPENSITIES:
            eta = _curve(problem, model, target).bounded(solver, fit.eta, weights)
            return reported(solver, model, target, [dual.mean_at(model.family, eta)], fit)
        if solver.is_refit or not (
            target.has_few_zeros and _separates(solver, fit, target, weights)
        ):
            return reported(solver, model, target, [fit.mean], fit)
        solver.latest_warm_start["is_aside"] = True
        reported(solver, model, target, [fit.mean], fit)
        if subject:
            n_gaps = int((value_of(y)[..., target.fitted] == 0).sum())
            reason = "it tells the few gaps from the other rows perfectly"
            solver.log.set_model_aside(model, reason, n_gaps)
    share = solver.mean([(dual.times(y, weights), target.fitted)], (weights, target.fitted))
    return [solver.scalar(share)]


def as_prediction(problem: Problem, columns: Sequence[Rowwise]) -> Rowwise:
    """A candidate's columns in the form of the response: one column, or a factor's levels."""
    if len(columns) == 1:
        return columns[0]
    probabilities = stacked(columns)
    if problem.spec.has_learner:  # a regressor's probabilities need not sum to one
        return probabilities / value_of(probabilities).sum(axis=0)
    return probabilities


def _curve(problem: Problem, model: WorkingModel, target: Target) -> Curve:
    rows = target.fitted, target.predicted
    return Curve(problem, model.title, model.family, model.offset, target.columns[0], *rows)


def _separates(solver: Solver, fit: FittedGLM, target: Target, weights: Rowwise | None) -> bool:
    errors = np.abs(value_of(target.columns[0]) - value_of(fit.mean))[:, target.fitted]
    return bool((errors[solver.weights_on(target.fitted, weights) > 0] < CERTAIN).all())


def reported(
    solver: Solver,
    model: WorkingModel,
    target: Target,
    columns: Sequence[Rowwise],
    fit: FittedGLM | None,
) -> list[Rowwise]:
    """The fitted `columns`, once the full fit has checked and logged them."""
    if solver.is_refit:
        return list(columns)
    fitted = _as_rows(columns)
    if undefined := int((~np.isfinite(fitted[:, target.predicted])).any(axis=0).sum()):
        raise ConvergenceError(
            f"{model.label} predicts no finite value for {undefined} rows. Look for extreme "
            "covariates there, or choose another link."
        )
    residual = _as_rows(target.columns)[:, target.fitted] - fitted[:, target.fitted]
    squares = np.einsum("ln,ln->n", residual, residual)
    error = weighted_mean(squares, solver.case_weights[0, target.fitted]) / len(residual)
    report = ModelReport(model, fitted, target.predicted, float(np.sqrt(error)))
    if fit:
        report = replace(
            report,
            converged=fit.converged,
            separated=fit.separated,
            stage=fit.stage,
            regression=fit.model,
        )
    if report.separated and (why := _why_harmless(model, target, residual)):
        report = replace(report, is_harmless=True)
        if any(each.title == model.title for each in solver.log.separated):
            solver.log.note(f"There is separation in {model.title}. {why}")
    solver.log.reports.append(report)
    return list(columns)


def _as_rows(columns: Sequence[Rowwise]) -> Array:
    """(columns, n). One column is not copied."""
    values = [np.atleast_2d(value_of(column)) for column in columns]
    return values[0] if len(values) == 1 else np.vstack(values)


def _why_harmless(model: WorkingModel, target: Target, residual: Array) -> str:
    """Why a model's separation does no harm, or an empty string if it does."""
    is_exact = np.abs(residual).max(axis=0) < CERTAIN
    if model.role not in PROPENSITIES:
        return "" if is_exact.all() else "It predicts only some rows perfectly, which is harmless."
    is_gap = np.ravel(value_of(target.columns[0]))[target.fitted] == 0
    if target.zeros_are_gaps and not is_exact[is_gap].any():
        return "The rows that it predicts perfectly were all observed, so that is harmless."
    return ""


def _learn(
    problem: Problem, solver: Solver, model: WorkingModel, target: Target, weights: Rowwise | None
) -> list[Array]:
    shape, folds = solver.case_weights.shape, assign_folds(problem)
    ys = np.array([np.broadcast_to(value_of(column), shape) for column in target.columns])
    result = np.full(ys.shape, np.nan)
    for member, row in enumerate(solver.weights_on(target.fitted, weights)):
        try:
            y = ys[:, member]
            result[:, member] = cross_fit(model, y, target.fitted, row, folds, problem.spec.seed)
            if model.family.can_run_away:
                curve = replace(_curve(problem, model, target), family=POISSON, y=y[0])
                ceiling = curve.ceiling(solver, POISSON.link(result[0, member]), row)
                result[0, member] = np.minimum(result[0, member], np.exp(ceiling))
        except DataError:
            if not solver.is_refit:
                raise
            solver.ok[member] = False
    return list(result)


def fit_levels(
    solver: Solver,
    model: WorkingModel,
    target: Target,
    weights: Rowwise | None,
    subject: FitSubject,
) -> FittedGLM:
    """The fit to the indicators of several levels. A binomial model becomes a multinomial logit."""
    regression = model.linear
    assert regression is not None
    if not isinstance(regression, CategoricalModel):
        is_present = (True,) * len(target.columns)
        regression = MultinomialLogit(regression.basis, MULTINOMIAL, is_present=is_present)
    return solver.glm(regression, stacked(target.columns), target.fitted, weights, subject=subject)
