"""mr_quantreg."""

from typing import Any

from mrformula.api.options import Rng, quantiles_of, specify
from mrformula.inference.parallel import Runner
from mrformula.problem.candidates import Candidates
from mrformula.problem.specification import Inputs
from mrformula.results.analysis import analyse
from mrformula.results.fitted import MRResults


def mr_quantreg(
    formula: str,
    data: Any,
    *,
    q: Any = 0.5,
    propensity: Candidates = None,
    outcome: Candidates = None,
    method: str = "mr",
    balance: str | None = None,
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
) -> MRResults:
    """Multiply robust quantile regression (Han, Kong, Zhao and Zhou, 2019).

    The coefficients minimise ``sum_i w_i rho_q(y_i - x_i'b)`` exactly, by linear programming. An
    outcome candidate's constraint is ``x (q - F(x'b))``, so it is right only if its whole
    conditional distribution F is: normal, unless the Candidate names another family.

    Parameters
    ----------
    formula : str
        ``"y ~ 1"`` gives a marginal quantile.
    q : float or list of floats
        With several, the parameters are named such as ``"trt[q0.25]"`` and share one covariance.
    method : str
        "mr", "ipw" or "cc".
    cov_type : str, optional
        "bootstrap" (the default) or "none".

    The other arguments are those of `mr_glm`.

    Examples
    --------
    >>> from mrformula import datasets
    >>> trial = datasets.load_simulated_trial()
    >>> fit = mr_quantreg("cd496 ~ 1", trial, q=[0.25, 0.75], propensity="~ cd420", n_boot=200)
    >>> list(fit.params.index)
    ['Intercept[q0.25]', 'Intercept[q0.75]']
    """
    spec, notes = specify(
        "quantreg",
        ("mr", "ipw", "cc"),
        formula=formula,
        q=quantiles_of(q),
        propensity=propensity,
        outcome=outcome,
        family="gaussian",
        method=method,
        balance=balance,
        missing=missing,
        cov_type=cov_type,
        n_boot=n_boot,
        n_folds=n_folds,
        rng=rng,
        engine=engine,
    )
    inputs = Inputs.capture(data, spec.formulas, weights=weights, groups=groups)
    return MRResults(analyse(spec, inputs, Runner(n_jobs, progress), notes))
