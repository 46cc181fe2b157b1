"""What a user must be told about a fit before trusting it."""

from collections.abc import Iterator

import numpy as np

from mrformula.design.compiled import Compiled
from mrformula.design.problem import Problem, Stratum, WorkingModel
from mrformula.errors import (
    ConvergenceWarning,
    DataWarning,
    InferenceWarning,
    MRFormulaWarning,
    WeightWarning,
    listing,
)
from mrformula.estimators.equation import MAIN_MODEL
from mrformula.estimators.fit import Fit
from mrformula.estimators.solver import Log
from mrformula.inference.covariance import lone_rows
from mrformula.numerics.arrays import Array

Caution = tuple[str, type[MRFormulaWarning]]

LEAST_EFFECTIVE_SHARE = 0.1
FEW_ROWS = 3
POOR_PROBABILITY = 0.01
POOR_SHARE = 0.02


def about_fit(compiled: Compiled, fit: Fit, weights: Array) -> Iterator[Caution]:
    yield from about_models(fit.log)
    for stratum in fit.problem.strata:
        yield from _about_weights(fit.problem, stratum, weights[:, stratum.complete])
    if fit.problem.arms:
        yield from _about_overlap(fit)
    if (lone := lone_rows(fit)).size:
        yield _about_lone_rows(compiled, fit, lone), DataWarning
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
    effect = np.abs(problem.to_original @ problem.main.basis.columns[:, lone])
    moved = (effect > 1e-6 * np.linalg.norm(problem.to_original, axis=1)[:, None]).any(axis=1)
    names = [
        name for name, is_moved in zip(compiled.encoding.names, moved, strict=True) if is_moved
    ]
    rows = np.isin(np.arange(problem.length), compiled.order[lone])
    return (
        f"The estimate of {listing(names)} rests on a single observed row, in "
        f"{compiled.rows.table.where(rows)}. Its standard error takes such a row to be as variable "
        "as the others. Merge the level with another."
    )
