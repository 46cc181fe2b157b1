"""The nonparametric bootstrap, of rows or of clusters."""

from functools import partial

import numpy as np

from mrformula.errors import ConvergenceError
from mrformula.estimators.fit import Fit
from mrformula.inference.parallel import Runner
from mrformula.inference.refits import Covariance, batch_size, refit, unit_name
from mrformula.numerics.arrays import Array, blocks

TOLERABLE_FAILURES = 0.025  # more could hold a whole tail of a 95% interval


def bootstrap(fit: Fit, runner: Runner) -> Covariance:
    problem, n_boot = fit.problem, fit.problem.spec.n_boot
    batches = list(blocks(n_boot, batch_size(problem)))
    sizes = [batch.stop - batch.start for batch in batches]
    counts = partial(_counts, problem.n_units, problem.spec.seed)
    params, ok = refit(fit.estimator, counts, batches, sizes, runner, "bootstrap")
    n_failed = int((~ok).sum())
    if n_boot - n_failed < 2:
        raise ConvergenceError(
            f"{n_failed} of {n_boot} bootstrap refits failed, which leaves no standard error. Use "
            'fewer or simpler candidates, or cov_type="none" for the estimate alone.'
        )
    cautions = []
    if n_failed > TOLERABLE_FAILURES * n_boot:
        cautions.append(
            f"{n_failed} of {n_boot} bootstrap refits failed and are left out. They tend to be the "
            "extreme ones, so the standard errors may be too small. Use fewer or simpler "
            "candidates."
        )
    return Covariance(
        np.atleast_2d(np.cov(params[ok], rowvar=False)),
        f"bootstrap of {problem.n_units} {unit_name(problem)}",
        n_boot,
        n_failed,
        params[ok],
        cautions,
    )


def _counts(n_units: int, seed: int, batch: slice) -> Array:
    """How often each unit is drawn. A batch has its own stream, whichever worker runs it."""
    rng = np.random.default_rng([seed, 3, batch.start])
    size = batch.stop - batch.start
    draws = rng.integers(n_units, size=(size, n_units)) + n_units * np.arange(size)[:, None]
    return np.bincount(draws.ravel(), minlength=draws.size).reshape(draws.shape)
