"""The variance that a survey's own replicate weights give."""

from mrformula.errors import ConvergenceError
from mrformula.inference.parallel import Runner
from mrformula.inference.refits import Covariance, refit
from mrformula.problem.sampling import Replicated
from mrformula.solving.fit import Fit


def by_replicates(fit: Fit, runner: Runner) -> Covariance:
    sampling = fit.problem.sampling
    assert isinstance(sampling, Replicated)
    count = len(sampling.scales)
    params, ok = refit(fit.estimator, sampling.replicates.__getitem__, count, runner, "replicates")
    n_failed = int((~ok).sum())
    if count - n_failed < 2:
        raise ConvergenceError(
            f"The fit failed under {n_failed} of the {count} replicate weights, which leaves no "
            "standard error. Use fewer or simpler candidates, or a larger subset."
        )
    cautions = []
    if n_failed:
        cautions.append(
            f"The fit failed under {n_failed} of the {count} replicate weights, and the others "
            "were scaled up to stand for them. The standard errors may be too small. Use fewer or "
            "simpler candidates."
        )
    changes = (params[ok] - fit.params).T
    scales = sampling.scales[ok] * sampling.scales.sum() / sampling.scales[ok].sum()
    return Covariance(
        (changes * scales) @ changes.T, str(sampling), count, n_failed, None, cautions
    )
