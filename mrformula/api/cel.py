"""cel_glm."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

from mrformula.api.options import Rng, specify
from mrformula.errors import FormulaError
from mrformula.inference.parallel import Runner
from mrformula.problem.candidates import Candidates
from mrformula.problem.specification import Inputs
from mrformula.results.analysis import analyse
from mrformula.results.fitted import CELResults


def cel_glm(
    formula: str,
    data: Any,
    *,
    propensity: Candidates = None,
    outcome: Candidates = None,
    family: Any = "gaussian",
    method: str = "aipw",
    bandwidth: float | str = "cv",
    discrete: str | Sequence[str] = (),
    continuous: str | Sequence[str] = (),
    weights: Any = None,
    groups: Any = None,
    missing: str = "raise",
    cov_type: str | None = None,
    n_boot: int = 1000,
    n_folds: int = 5,
    rng: Rng = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    engine: str | None = None,
) -> CELResults:
    """Doubly robust regression by conditional empirical likelihood (Han, Wang and Song, 2016).

    It maximises a kernel-weighted likelihood subject to ``E(g | X) = 0``, where g is the IPW or
    AIPW residual. That adapts to unequal variances without a model for them, but it needs the main
    model's mean to be right at every X.

    Parameters
    ----------
    propensity, outcome : str, Candidate or Known
        One of each; "ipw" needs no outcome model.
    family : str or statsmodels family
        Gives the link, and the outcome candidate's default family.
    method : str
        "aipw", "ipw", or "aipw-n" for the paper's Section 6.
    bandwidth : "cv" or float
        In standard deviations of each continuous covariate.
    discrete, continuous : str or list of str
        Variables to match exactly, and to smooth over. By default a variable is discrete if it is
        not numeric, is used as a factor, or has at most five values.
    cov_type : str, optional
        "sandwich" (the default: Theorem 3, or Corollary 3 for "ipw"), "bootstrap" or "none".

    The other arguments are those of `mr_glm`.

    Examples
    --------
    >>> from mrformula import datasets
    >>> study = datasets.simulate_han_wang_song(200, rng=1)
    >>> fit = cel_glm("y ~ x1 + x2", study, propensity="~ . + s", outcome="~ . + s")
    >>> bool(fit.bandwidth == fit.bandwidth_curve.idxmin())
    True
    """
    is_number = isinstance(bandwidth, Real) and 0 < float(bandwidth) < float("inf")
    if not is_number and not (isinstance(bandwidth, str) and bandwidth == "cv"):
        raise FormulaError(f'bandwidth must be "cv" or a positive number, not {bandwidth!r}.')
    spec, notes = specify(
        "cel",
        ("aipw", "ipw", "aipw-n"),
        formula=formula,
        propensity=propensity,
        outcome=outcome,
        family=family,
        method=method,
        bandwidth=float(bandwidth) if is_number else None,
        discrete=(discrete,) if isinstance(discrete, str) else tuple(discrete),
        continuous=(continuous,) if isinstance(continuous, str) else tuple(continuous),
        missing=missing,
        cov_type=cov_type,
        n_boot=n_boot,
        n_folds=n_folds,
        rng=rng,
        engine=engine,
    )
    inputs = Inputs.capture(data, spec.formulas, weights=weights, groups=groups)
    return CELResults(analyse(spec, inputs, Runner(n_jobs, progress), notes))
