"""The bootstrap of rows or clusters, and the replicate weights that a survey publishes."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mrformula.errors import ConvergenceError
from mrformula.inference.parallel import Runner
from mrformula.inference.refits import Covariance, Reweightings, batch_size, refit
from mrformula.numerics.arrays import Array, blocks
from mrformula.problem.sampling import Replicated, Sampling
from mrformula.solving.fit import Fit

TOLERABLE_FAILURES = 0.025  # more could hold a whole tail of a 95% interval


def bootstrap(fit: Fit, runner: Runner) -> Covariance:
    problem, n_boot = fit.problem, fit.problem.spec.n_boot
    sampling = problem.sampling
    resamples = partial(seeded_resamples, sampling, problem.spec.seed)
    params, ok = refit(fit.estimator, resamples, n_boot, runner, "bootstrap")
    n_failed = int((~ok).sum())
    if n_boot - n_failed < 2:
        raise ConvergenceError(
            f"{n_failed} of {n_boot} bootstrap refits failed, which leaves no standard error. "
            f'{_remedy(fit)} cov_type="none" gives the estimate alone.'
        )
    cautions = []
    if n_failed > TOLERABLE_FAILURES * n_boot:
        cautions.append(
            f"{n_failed} of {n_boot} bootstrap refits failed and are left out. They tend to be the "
            f"extreme ones, so the standard errors may be too small. {_remedy(fit)}"
        )
    reweightings = reweightings_of_refits(
        fit, resamples, params, ok, partial(_spread, sampling.inflation)
    )
    draws = params[ok] + (np.sqrt(sampling.inflation) - 1) * reweightings.changes.T
    description = f"{'' if sampling.clusters is None else 'rescaled '}bootstrap of {sampling}"
    matrix = reweightings.variance(reweightings.changes)
    return Covariance(matrix, description, n_boot, n_failed, draws, cautions, reweightings)


def _spread(inflation: float, changes: Array) -> Array:
    return inflation * np.atleast_2d(np.cov(changes))


def reweightings_of_refits(
    fit: Fit,
    case_weights: Callable[[slice], Array],
    params: Array,
    ok: Array,
    variance: Callable[[Array], Array],
) -> Reweightings:
    def of_totals(terms: Array) -> Array:
        weights, batches = fit.problem.sampling.weights, blocks(len(ok), batch_size(fit.problem))
        return np.hstack([terms @ (case_weights(each) / weights - 1).T for each in batches])[:, ok]

    return Reweightings((params[ok] - fit.params).T, variance, of_totals)


def simpler(fit: Fit) -> str:
    """The advice for refits that fail."""
    return "Use fewer or simpler candidates." if fit.problem.models else "Use fewer terms."


def _remedy(fit: Fit) -> str:
    if not fit.problem.main.family.can_separate:
        return simpler(fit)
    has_jackknife = not fit.problem.spec.has_learner
    return (
        "A refit fails when a level of the main formula loses all its events, so merge sparse "
        + ('levels or use cov_type="jackknife". ' if has_jackknife else "levels. ")
        + f"If there is no such level: {simpler(fit).lower()}"
    )


def seeded_resamples(sampling: Sampling, seed: int, batch: slice) -> Array:
    """A batch has its own stream, whichever worker runs it."""
    rng = np.random.default_rng([seed, 3, batch.start])
    return sampling.resamples(rng, batch.stop - batch.start)


def by_replicates(fit: Fit, sampling: Replicated, runner: Runner) -> Covariance:
    count, replicates = len(sampling.scales), sampling.replicates.__getitem__
    params, ok = refit(fit.estimator, replicates, count, runner, "replicates")
    n_failed = int((~ok).sum())
    if count - n_failed < 2:
        raise ConvergenceError(
            f"The fit failed under {n_failed} of the {count} replicate weights, which leaves no "
            f"standard error. {simpler(fit)}"
        )
    cautions = []
    if n_failed:
        cautions.append(
            f"The fit failed under {n_failed} of the {count} replicate weights, and the others "
            f"were scaled up to stand for them. The standard errors may be too small. "
            + simpler(fit)
        )
    scales = sampling.scales[ok] * sampling.scales.sum() / sampling.scales[ok].sum()
    reweightings = reweightings_of_refits(
        fit, replicates, params, ok, lambda changes: changes * scales @ changes.T
    )
    matrix = reweightings.variance(reweightings.changes)
    return Covariance(matrix, str(sampling), count, n_failed, None, cautions, reweightings)
