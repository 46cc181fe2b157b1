"""What a user must be told about a fit before trusting it."""

from collections.abc import Iterator
from itertools import compress

import numpy as np
from scipy.special import logit

from mrformula.errors import (
    ConvergenceWarning,
    DataWarning,
    InferenceWarning,
    WeightWarning,
    listing,
)
from mrformula.frames.columns import doubts_about_levels
from mrformula.inference.covariance import lone_rows
from mrformula.numerics.arrays import Array
from mrformula.problem.candidates import PROPENSITIES
from mrformula.problem.compiled import Compiled
from mrformula.problem.problem import Problem
from mrformula.problem.step import Step
from mrformula.solving.fit import Fit
from mrformula.solving.solver import MAIN_MODEL, Log
from mrformula.tasks.base import Caution

LEAST_EFFECTIVE_SHARE = 0.1
FEW_ROWS = 3
POOR_PROBABILITY = 0.01
REVERSED_LOG_LIKELIHOOD = 7  # true probabilities lose by this much less than once in 1000 samples


def about_fit(compiled: Compiled, fit: Fit, weights: Array) -> Iterator[Caution]:
    yield from about_columns(compiled)
    yield from about_models(fit.log)
    for step in fit.problem.steps:
        yield from _about_weights(fit.problem, step, weights[:, step.observed])
    if (lone := lone_rows(fit)).size:
        yield _about_lone_rows(compiled, fit, lone), DataWarning
    if fit.problem.sampling.clusters is not None:
        yield from _about_lone_clusters(compiled, fit.problem, lone)
    yield from _about_known(fit.problem)
    spec = fit.problem.spec
    if spec.has_learner and spec.cov_type == "sandwich" and not spec.is_orthogonal:
        yield (
            "The sandwich holds a learner's predictions fixed, which ignores their error unless "
            'there are candidates of both kinds. Use cov_type="bootstrap".',
            InferenceWarning,
        )


def about_columns(compiled: Compiled) -> Iterator[Caution]:
    for name in (*compiled.response_variables, *compiled.variables):
        for doubt in doubts_about_levels(compiled.rows.table.column(name), repr(name)):
            yield doubt, DataWarning


def about_models(log: Log) -> Iterator[Caution]:
    for label in dict.fromkeys(each.label for each in log.unconverged):
        yield (
            f"The fit of {label} did not converge, so the estimates cannot be trusted. Simplify "
            "it or change its link.",
            ConvergenceWarning,
        )
    for about in dict.fromkeys(log.separated):
        effect = (
            "Some coefficients are really infinite, and their standard errors mean nothing."
            if about == MAIN_MODEL
            else "That is harmless if those rows are all observed, but not if they are all missing."
            if about.role in PROPENSITIES
            else "Its predictions there are extreme."
        )
        yield (
            f"There is separation in {about.label}: its covariates predict some rows perfectly. "
            f"{effect} Merge sparse levels or remove a term.",
            ConvergenceWarning,
        )


def _about_weights(problem: Problem, step: Step, weights: Array) -> Iterator[Caution]:
    given = problem.weights[step.observed] / problem.weights[step.observed].sum()
    ess = 1 / np.einsum("ij,ij->i", weights, weights).max()
    heaviest = np.partition(weights, -min(FEW_ROWS, len(given)), axis=1)[:, -FEW_ROWS:]
    share = heaviest.sum(axis=1).max()
    if ess < LEAST_EFFECTIVE_SHARE / (given @ given) or share > max(
        0.5, 10 * FEW_ROWS * given.max()
    ):
        labels = [model.label for model in problem.models if model.arm in (None, step.arm)]
        yield (
            f"A few rows carry the weights of {step.description}: {FEW_ROWS} hold {share:.0%}, "
            f"and the effective sample size is {ess:.1f} of {len(given)}. The weights come from "
            f"{', '.join(labels) or 'balance='}. See drop_one() and plot_overlap(), and simplify.",
            WeightWarning,
        )


def _about_lone_rows(compiled: Compiled, fit: Fit, lone: Array) -> str:
    problem = fit.problem
    names = _terms_moved_by(compiled, problem.main.basis.columns[:, lone])
    rows = np.isin(np.arange(problem.length), compiled.order[lone])
    return (
        f"The estimate of {listing(names)} rests on a single observed row, in "
        f"{compiled.rows.table.where(rows)}. Its standard error takes such a row to be as variable "
        "as the others. Merge the level with another."
    )


def _about_lone_clusters(compiled: Compiled, problem: Problem, lone: Array) -> Iterator[Caution]:
    """A cluster of leverage one fits its own residuals away, as a lone row does."""
    complete = problem.main_rows
    columns, clusters = (
        problem.main.basis.on(complete).columns.copy(),
        problem.sampling.units[complete],
    )
    columns /= np.sqrt(columns.shape[1])
    columns[:, lone] = 0
    directions = []
    for cluster in np.flatnonzero(np.bincount(clusters, (columns**2).sum(axis=0)) > 1 - 1e-7):
        own = columns[:, clusters == cluster]
        leverages, vectors = np.linalg.eigh(own @ own.T)
        directions += list(vectors[:, leverages > 1 - 1e-7].T)
    if directions:
        yield (
            f"The estimate of {listing(_terms_moved_by(compiled, np.transpose(directions)))} rests "
            "on a single cluster, so its standard error leaves out the variation between clusters "
            "and is too small. Do not test it, or merge the level with another.",
            InferenceWarning,
        )


def _terms_moved_by(compiled: Compiled, directions: Array) -> list[str]:
    to_original = compiled.problem.to_original
    least = 1e-6 * np.linalg.norm(to_original, axis=1)[:, None]
    moved = (np.abs(to_original @ directions) > least).any(axis=1)
    return list(compress(compiled.encoding.names, moved))


def _about_known(problem: Problem) -> Iterator[Caution]:
    """Catch probabilities of the opposite event, which no fit would reveal."""
    events = [(step, "being observed") for step in problem.steps]
    if len(problem.first_steps) == 2:
        events.append((problem.first_steps[1], f"being in {problem.first_steps[1].description}"))
    for step, event in events:
        sign = (2 * step.is_observed - 1) * problem.weights
        rows = step.at_risk if step in problem.steps else slice(None)
        for model in step.propensity:
            if model.known is None:
                continue
            log_odds = logit(np.clip(model.known[-1], POOR_PROBABILITY, 1 - POOR_PROBABILITY))
            if (sign * log_odds)[rows].sum() < -REVERSED_LOG_LIKELIHOOD:
                yield (
                    f"{model.label} is read as the probability of {event}, but one minus it fits "
                    "the data far better. Check which event the column describes.",
                    DataWarning,
                )
