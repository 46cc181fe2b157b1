"""A check on the linear approximation that the sandwich rests on."""

import numpy as np

from mrformula.inference.parallel import Runner
from mrformula.inference.refits import refit
from mrformula.inference.rounding import resolution
from mrformula.numerics.arrays import Array
from mrformula.solving.fit import Fit

N_PROBES = 8
FAR_FROM_LINEAR = 2  # a variance by influence values over one by refits, normally below one
CAUTION = (
    "The estimate is far from linear in the data, as when two candidates' fitted values are nearly "
    "collinear. The sandwich and the jackknife then tend to overstate the standard errors. Use "
    'cov_type="bootstrap", or drop a candidate that adds little.'
)


def is_nearly_redundant(fit: Fit) -> bool:
    """Whether some constraint differs from the others by less than sampling error."""
    least = min((each.whitening.least_value for each in fit.log.calibrations), default=np.inf)
    return bool(least * np.sqrt(fit.problem.length) <= 1)


def is_far_from_linear(fit: Fit, runner: Runner) -> bool:
    """Whether influence values overstate the effect of reweighting the units at random.

    That takes a constraint so nearly redundant that sampling error decides what it adds, so other
    fits are spared the refits.
    """
    problem = fit.problem
    if problem.spec.has_learner or not is_nearly_redundant(fit):
        return False
    signs = np.random.default_rng(0).choice([-0.9, 0.9], (N_PROBES, problem.sampling.n_units))
    probes = problem.sampling.case_weights(1 + signs)
    params, ok = refit(fit.estimator, probes.__getitem__, N_PROBES, runner, "check")
    linear, exact = signs[ok] @ problem.sampling.totals(fit.influence()).T, params[ok] - fit.params
    return is_overstated(fit, (linear**2).sum(axis=0), (exact**2).sum(axis=0))


def is_overstated(fit: Fit, linear: Array, exact: Array) -> bool:
    """Compares two sets of variances, but for those that are rounding error."""
    return bool((linear > FAR_FROM_LINEAR * exact + resolution(fit) ** 2).any())
