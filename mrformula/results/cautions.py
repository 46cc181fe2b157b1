"""What a user must be told about a fit before trusting it."""

from collections.abc import Iterator
from itertools import compress

import numpy as np
from scipy.special import logit

from mrformula.errors import (
    ConvergenceWarning,
    DataWarning,
    InferenceWarning,
    MRFormulaWarning,
    WeightWarning,
    listing,
)
from mrformula.estimators.fit import Fit
from mrformula.frames.columns import doubts_about_levels
from mrformula.inference.covariance import lone_rows
from mrformula.numerics.arrays import Array, indicator
from mrformula.problem.compiled import Compiled
from mrformula.problem.problem import Problem, Stratum, WorkingModel
from mrformula.solving.equation import MAIN_MODEL
from mrformula.solving.solver import Log

Caution = tuple[str, type[MRFormulaWarning]]

LEAST_EFFECTIVE_SHARE = 0.1
FEW_ROWS = 3
POOR_PROBABILITY = 0.01
POOR_SHARE = 0.02
REVERSED_LOG_LIKELIHOOD = 7  # true probabilities lose by this much less than once in 1000 samples


def about_fit(compiled: Compiled, fit: Fit, weights: Array) -> Iterator[Caution]:
    yield from about_columns(compiled)
    yield from about_models(fit.log)
    for stratum in fit.problem.strata:
        yield from _about_weights(fit.problem, stratum, weights[:, stratum.complete])
    if fit.problem.arms:
        yield from _about_overlap(fit)
    if (lone := lone_rows(fit)).size:
        yield _about_lone_rows(compiled, fit, lone), DataWarning
    if fit.problem.clusters is not None:
        yield from _about_lone_clusters(compiled, fit.problem, lone)
    yield from _about_known(fit.problem)
    if n_unusable := fit.estimate.details.get("n_unusable"):
        yield (
            f"{n_unusable} rows are in cells whose residuals all have one sign, so they have no "
            "local likelihood and do not enter the estimate. Merge levels, or use mr_glm.",
            DataWarning,
        )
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
    for label in dict.fromkeys(log.unconverged):
        yield (
            f"The fit of {label} did not converge, so the estimates cannot be trusted. Simplify "
            "it or change its link.",
            ConvergenceWarning,
        )
    for label in dict.fromkeys(log.separated):
        effect = (
            "Some coefficients are really infinite, and their standard errors mean nothing."
            if label == MAIN_MODEL
            else "That is harmless if those rows are all observed, but not if they are all missing."
            if "propensity" in label
            else "Its predictions there are extreme."
        )
        yield (
            f"There is separation in {label}: its covariates predict some rows perfectly. {effect} "
            "Merge sparse levels or remove a term.",
            ConvergenceWarning,
        )


def _about_weights(problem: Problem, stratum: Stratum, weights: Array) -> Iterator[Caution]:
    given = problem.weights[stratum.complete] / problem.weights[stratum.complete].sum()
    ess = 1 / np.einsum("ij,ij->i", weights, weights).max()
    heaviest = np.partition(weights, -min(FEW_ROWS, len(given)), axis=1)[:, -FEW_ROWS:]
    share = heaviest.sum(axis=1).max()
    if ess < LEAST_EFFECTIVE_SHARE / (given @ given) or share > max(
        0.5, 10 * FEW_ROWS * given.max()
    ):
        arms = [arm for arm in problem.arms if arm.stratum is stratum]
        models = [*problem.sample.propensity, *stratum.propensity, *stratum.outcome]
        models += [model for arm in arms for model in arm.outcome]
        labels = [*dict.fromkeys(m.label for m in models), *(each.label for each in problem.joint)]
        yield (
            f"A few rows carry the weights of {stratum.description}: {FEW_ROWS} hold {share:.0%}, "
            f"and the effective sample size is {ess:.1f} of {len(given)}. The weights come from "
            f"{', '.join(labels) or 'balance='}. See drop_one() and plot_overlap(), and simplify.",
            WeightWarning,
        )


def _about_overlap(fit: Fit) -> Iterator[Caution]:
    problem = fit.problem
    for model in problem.sample.propensity:
        fitted = fitted_probabilities(fit, model)
        for code, arm in enumerate(problem.arms):
            if problem.spec.estimand == "att" and code != problem.reference:
                continue  # controls who could never be treated do no harm
            size = arm.stratum.rows.stop - arm.stratum.rows.start
            floor = POOR_PROBABILITY * min(1, 5 * size / problem.length)
            if (poor := fitted[code] < floor).mean() > POOR_SHARE:
                yield (
                    f"Overlap is poor for arm {arm.level!r}: {model.label} gives {poor.sum()} of "
                    f"{problem.length} rows a probability below {floor:.2g} of being in it. "
                    "Restrict the analysis to rows that could be in any arm.",
                    WeightWarning,
                )


def fitted_probabilities(fit: Fit, model: WorkingModel) -> Array:
    """(classes, n), averaged over the splits where the model was mixed."""
    fitted = np.mean([report.fitted for report in fit.log.reports if report.model is model], axis=0)
    return np.vstack([1 - fitted, fitted]) if len(fitted) == 1 else fitted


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
    complete = problem.sample.complete
    columns, clusters = problem.main.basis.on(complete).columns.copy(), problem.units[complete]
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
    events = [(each, each.complete, "being observed") for each in problem.strata]
    if len(problem.arms) == 2:
        arm = problem.arms[1]
        events.append((problem.sample, arm.stratum.rows, f"being in arm {arm.level!r}"))
    for stratum, happened, event in events:
        sign = (2 * indicator(happened, problem.length) - 1) * problem.weights
        for model in stratum.propensity:
            if model.known is None:
                continue
            log_odds = logit(np.clip(model.known[-1], POOR_PROBABILITY, 1 - POOR_PROBABILITY))
            if (sign * log_odds)[stratum.rows].sum() < -REVERSED_LOG_LIKELIHOOD:
                yield (
                    f"{model.label} is read as the probability of {event}, but one minus it fits "
                    "the data far better. Check which event the column describes.",
                    DataWarning,
                )
