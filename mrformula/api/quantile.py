"""mr_quantreg."""

from __future__ import annotations

from numpy.typing import ArrayLike

from mrformula.api.options import Models, Rng, Roles, Settings, run
from mrformula.api.sample_design import Replicates, SampleDesign, Scales
from mrformula.methods.registry import MethodName
from mrformula.problem.candidates import Candidates
from mrformula.problem.inputs import Data, PerRow
from mrformula.problem.specification import Calibration, CovType, Engine, LonelyPSU, Missing
from mrformula.results.mr_results import MRResults
from mrformula.tasks.quantiles import QuantileRegression, quantiles_of


def mr_quantreg(
    formula: str,
    data: Data,
    *,
    q: ArrayLike = 0.5,
    propensity: Candidates = None,
    outcome: Candidates = None,
    method: MethodName = "mr",
    calibration: Calibration = "el",
    balance: str | None = None,
    weights: PerRow = None,
    groups: PerRow = None,
    strata: PerRow = None,
    fpc: PerRow = None,
    replicate_weights: Replicates = None,
    replicate_scale: Scales = None,
    lonely_psu: LonelyPSU = "raise",
    df: float | None = None,
    subset: PerRow = None,
    allocation: str | None = None,
    missing: Missing = "raise",
    cov_type: CovType | None = None,
    n_boot: int = 1000,
    n_folds: int = 5,
    rng: Rng = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    engine: Engine | None = None,
) -> MRResults:
    """Multiply robust quantile regression (Han, Kong, Zhao and Zhou, 2019).

    It fits a quantile regression to the observed rows, with weights as in `mr_glm`. An outcome
    candidate counts as right only if its whole distribution is right, and not just its mean. That
    distribution is normal, unless the Candidate names another family.

    Parameters
    ----------
    formula : str
        ``"y ~ 1"`` gives a marginal quantile.
    data : pandas or polars DataFrame
        With NaN, None or NA where the response is missing.
    q : float or list of floats
        With several, the parameters are named such as ``"trt[q0.25]"`` and share one covariance.
    method : str
        "mr", "ipw" or "cc".
    cov_type : str, optional
        "bootstrap" (the default) or "none". If responses are tied, report
        ``conf_int(method="percentile")``.
    propensity, outcome, calibration, balance, missing
        The candidates and how they are used, as in `mr_glm`.
    weights, groups, strata, fpc, replicate_weights, replicate_scale, lonely_psu, df, subset
        The sampling design, as in `mr_glm`.
    allocation : str, optional
        A trial's stratified randomisation, such as ``"arm ~ site + stage"``, as in `mr_glm`.
    n_boot, n_folds, rng, n_jobs, progress, engine
        As in `mr_glm`.

    Returns
    -------
    MRResults
        With the coefficients of each quantile.

    Examples
    --------
    >>> from mrformula import datasets
    >>> trial = datasets.load_simulated_trial()
    >>> fit = mr_quantreg("cd496 ~ 1", trial, q=[0.25, 0.75], propensity="~ cd420", n_boot=200)
    >>> list(fit.params.index)
    ['Intercept[q0.25]', 'Intercept[q0.75]']
    """
    candidates: Roles = {"propensity": propensity, "outcome": outcome}
    models = Models(method, candidates, missing, "gaussian", calibration, balance)
    design = SampleDesign(
        weights=weights,
        groups=groups,
        strata=strata,
        fpc=fpc,
        replicate_weights=replicate_weights,
        replicate_scale=replicate_scale,
        lonely_psu=lonely_psu,
        df=df,
        subset=subset,
        allocation=allocation,
    )
    settings = Settings(cov_type, n_boot, n_folds, rng, n_jobs, progress, engine)
    task = QuantileRegression(quantiles_of(q))
    return MRResults(run(task, formula, data, models, design, settings))
