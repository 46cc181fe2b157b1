"""The nonparametric bootstrap, of rows or of clusters."""

from functools import partial

import numpy as np

from mrformula.errors import ConvergenceError
from mrformula.inference.parallel import Runner
from mrformula.inference.refits import Covariance, refit
from mrformula.numerics.arrays import Array
from mrformula.problem.sampling import Sampling, Stratified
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
    return Covariance(
        np.atleast_2d(np.cov(params[ok], rowvar=False)),
        f"{'rescaled ' if isinstance(sampling, Stratified) else ''}bootstrap of {sampling}",
        n_boot,
        n_failed,
        params[ok],
        cautions,
    )


def _remedy(fit: Fit) -> str:
    if fit.problem.main.family.name not in ("binomial", "poisson"):
        return "Use fewer or simpler candidates."
    return (
        "A refit fails when a level of the main formula loses all its events, so merge sparse "
        'levels or use cov_type="jackknife"; or use fewer or simpler candidates.'
    )


def seeded_resamples(sampling: Sampling, seed: int, batch: slice) -> Array:
    """A batch has its own stream, whichever worker runs it."""
    rng = np.random.default_rng([seed, 3, batch.start])
    return sampling.resamples(rng, batch.stop - batch.start)
