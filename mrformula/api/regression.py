"""mr_glm and mr_mean."""

from __future__ import annotations

from mrformula.api.options import Models, Rng, Roles, Settings, formula_of_response, run
from mrformula.api.sample_design import Replicates, SampleDesign, Scales
from mrformula.methods.registry import MethodName
from mrformula.problem.candidates import Candidates, FamilyLike, resolve_family
from mrformula.problem.inputs import Data, Inputs, PerRow
from mrformula.problem.response import factor_with_many_levels
from mrformula.problem.specification import Calibration, CovType, Engine, LonelyPSU, Missing, Shares
from mrformula.results.categorical_results import OrdinalResults
from mrformula.results.mr_results import MRResults
from mrformula.results.share_results import ShareResults
from mrformula.tasks.categorical import MultinomialRegression, OrdinalRegression
from mrformula.tasks.regression import Mean, Regression
from mrformula.tasks.shares import LevelShares

_BY_FAMILY: dict[str, tuple[Regression, type[MRResults]]] = {
    "ordinal": (OrdinalRegression(), OrdinalResults),
    "multinomial": (MultinomialRegression(), MRResults),
}


def mr_glm(
    formula: str,
    data: Data,
    *,
    propensity: Candidates = None,
    outcome: Candidates = None,
    family: FamilyLike = "gaussian",
    offset: PerRow = None,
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
    n_splits: int = 10,
    shares: Shares = "running",
    rng: Rng = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    engine: Engine | None = None,
) -> MRResults:
    """Multiply robust regression when the response is missing at random (Han, 2014).

    Write the model that you would fit if nothing were missing. Then give candidate models for who
    is observed (`propensity`) and for the response (`outcome`). The regression is fitted to the
    observed rows, with weights that make them match the full sample on what every candidate
    predicts. The estimates are consistent if any one candidate is right.

    Most calls need only the first five arguments below. Those for surveys and for resampling come
    last.

    Parameters
    ----------
    formula : str
        The model of interest, such as ``"y ~ trt + age"``. Formulas run Python code.
    data : pandas or polars DataFrame
        With NaN, None or NA where the response is missing. It is never changed.
    propensity, outcome : str, Candidate, Known, or a list of them
        Models for being observed, and for the response. Either may be left out.
    family : str or statsmodels family
        "gaussian", "binomial", "poisson", "gamma" or "inverse_gaussian". For a factor, "ordinal"
        gives proportional odds, with the slopes and then the thresholds signed as in R's polr; and
        "multinomial" gives each level's terms against the first level.
    method : str
        "mr" for Han's weights. "ensemble" combines the outcome candidates into one prediction, and
        works in samples too small for those weights. "mix" averages the candidates of each kind.
        For comparison there are "mr-moments", "aipw", "aipw-b", "ipw", "or" (outcome regression)
        and "cc" (complete cases).
    missing : str
        What to do about gaps in covariates. "raise" stops, and "drop" removes those rows.
        "indicate" adds missing indicators, for variables that only candidates use. "model" treats
        the formula's own covariates as missing at random too.
    cov_type : str, optional
        "jackknife", "sandwich", "bootstrap", "propensity", "efficient", "replicates" or "none".
        The default is the jackknife, except with mixing, learners or replicate weights.
    subset : str or boolean Series, optional
        The rows to analyse, such as ``"age >= 18"``. The design keeps all its clusters.
    offset : str, Series or array, optional
        Added to the linear predictor, as ``offset(...)`` in the formula is.
    calibration : str
        "el" for Han's empirical-likelihood weights, or "entropy" for exponential ones. Choose the
        latter if a covariate has extreme values and every propensity model may be wrong.
    balance : str, optional
        A one-sided formula. The weights then also match the full sample's means of its columns.
    allocation : str, optional
        Such as ``"arm ~ site + stage"``: the arms were balanced within every combination of these,
        as by permuted blocks. It changes the standard errors and not the estimates.
    weights, groups, strata : str, Series or array, optional
        Sampling weights, clusters and a survey's strata. Clusters are read within strata. For
        the strata of a trial's randomisation, use `allocation`.
    fpc : number, str, Series or array, optional
        The number of clusters in each stratum's population, or the fraction of them that was
        sampled. Without `weights`, it gives those too.
    replicate_weights : list of str or table, optional
        Full replicate weights, in place of `groups`, `strata` and `fpc`.
    replicate_scale : str, float or list of floats, optional
        The factor on the replicates' squared differences from the estimate, or its name: "brr",
        "jk1", "jk2" or "sdr".
    lonely_psu : str
        For a stratum with one cluster: "raise"; "certainty", which adds no variance; "adjust",
        which compares it with the whole sample; or "average", the other strata's mean variance.
    df : float, optional
        The design's degrees of freedom, where its producer states them.
    n_boot, n_folds, n_splits : int
        Bootstrap replicates, folds for cross-fitting learners, and random splits for mixing.
    shares : str
        How mixing weights its candidates: "running" as in its paper, or "final", which gives a
        wrong candidate less weight.
    rng : int or numpy Generator, optional
        Seeds every random step. The result does not depend on `n_jobs`.
    n_jobs : int, optional
        Workers for the refits, as in joblib.
    progress : bool, optional
        By default a bar appears once the work passes two seconds.
    engine : str, optional
        "patsy" or "formulaic". The default follows statsmodels.

    Returns
    -------
    MRResults
        A statsmodels result, with diagnostics, marginal effects and sensitivity analysis.

    Examples
    --------
    >>> from mrformula import datasets
    >>> trial = datasets.load_simulated_trial()
    >>> fit = mr_glm("cd496 ~ trt + cd40", trial,
    ...              propensity=["~ cd420 + offtrt", "~ . + cd80"], outcome="~ . + cd420")
    >>> list(fit.params.index), fit.cov_type
    (['Intercept', 'trt', 'cd40'], 'jackknife')
    """
    candidates: Roles = {"propensity": propensity, "outcome": outcome}
    models = Models(method, candidates, missing, family, calibration, balance, shares, n_splits)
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
    task, results = _BY_FAMILY.get(resolve_family(family).name, (Regression(), MRResults))
    return results(run(task, formula, data, models, design, settings, offset=offset))


def mr_mean(
    response: str,
    data: Data,
    *,
    propensity: Candidates = None,
    outcome: Candidates = None,
    family: FamilyLike = "gaussian",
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
    missing: Missing = "raise",
    cov_type: CovType | None = None,
    n_boot: int = 1000,
    n_folds: int = 5,
    n_splits: int = 10,
    shares: Shares = "running",
    rng: Rng = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    engine: Engine | None = None,
) -> MRResults:
    """The multiply robust mean of a response that is missing at random, weighted as in `mr_glm`.

    Parameters
    ----------
    response : str
        A column, or an expression such as ``"log(y)"``. A factor with over two levels gives each
        level's share, and its outcome candidates are multinomial logits unless family="ordinal".
    data : pandas or polars DataFrame
        With NaN, None or NA where the response is missing.
    family : str or statsmodels family
        That of the outcome candidates. The mean itself is on the response's own scale.
    method : str
        Those of `mr_glm`, and "mr-reg" (Chan, 2013) and "mr-cal" (Chan and Yam, 2014).
    propensity, outcome, calibration, balance, shares, missing
        The candidates and how they are used, as in `mr_glm`.
    weights, groups, strata, fpc, replicate_weights, replicate_scale, lonely_psu, df, subset
        The sampling design, as in `mr_glm`.
    cov_type, n_boot, n_folds, n_splits, rng, n_jobs, progress, engine
        As in `mr_glm`.

    Returns
    -------
    MRResults
        With the one term "mean", or a term for each share. A proportion's interval is formed on the
        logit scale.

    Examples
    --------
    >>> from mrformula import datasets
    >>> survey = datasets.simulate_kang_schafer(1000, rng=1)
    >>> fit = mr_mean("y", survey, outcome=["~ x1 + x2 + x3 + x4", "~ v1 + v2"])
    >>> fit.conf_int().round(1)  # the truth is 210
              0      1
    mean  206.4  210.9
    """
    candidates: Roles = {"propensity": propensity, "outcome": outcome}
    models = Models(method, candidates, missing, family, calibration, balance, shares, n_splits)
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
    )
    settings = Settings(cov_type, n_boot, n_folds, rng, n_jobs, progress, engine)
    formula = formula_of_response(response, data)
    table = Inputs.capture(data, [formula]).table()
    resolved = resolve_family(family)
    if resolved.is_categorical or (resolved.is_linear and factor_with_many_levels(formula, table)):
        return ShareResults(
            run(LevelShares(checks_size=True), formula, data, models, design, settings)
        )
    return MRResults(run(Mean(), formula, data, models, design, settings))
