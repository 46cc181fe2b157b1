"""cel_glm."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Literal

from mrformula.api.options import Models, Rng, Settings, names_of, run
from mrformula.api.sample_design import Replicates, SampleDesign, Scales
from mrformula.errors import FormulaError
from mrformula.methods.registry import MethodName
from mrformula.problem.candidates import Candidates, FamilyLike
from mrformula.problem.inputs import Data, PerRow
from mrformula.problem.specification import CovType, Engine, LonelyPSU, Missing
from mrformula.results.cel_results import CELResults
from mrformula.tasks.cel import LocalRegression


def cel_glm(
    formula: str,
    data: Data,
    *,
    propensity: Candidates = None,
    outcome: Candidates = None,
    family: FamilyLike = "gaussian",
    method: MethodName = "aipw",
    bandwidth: float | Literal["cv"] = "cv",
    discrete: str | Sequence[str] = (),
    continuous: str | Sequence[str] = (),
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
    rng: Rng = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    engine: Engine | None = None,
) -> CELResults:
    """Doubly robust regression by conditional empirical likelihood (Han, Wang and Song, 2016).

    It is for a response whose variance changes with the covariates. By smoothing over nearby rows
    it gives more weight where the variance is small, with no model for that variance. In return,
    the main formula must be right at every value of the covariates.

    Parameters
    ----------
    formula : str
        The model of interest, such as ``"y ~ x1 + x2"``.
    data : pandas or polars DataFrame
        With NaN, None or NA where the response is missing.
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
        "sandwich" (the paper's), "jackknife", "bootstrap" or "none". The default is the sandwich,
        or the jackknife with under 400 rows or 50 clusters.
    weights, groups, strata, fpc, replicate_weights, replicate_scale, lonely_psu, df, subset
        The sampling design, as in `mr_glm`.
    missing, n_boot, n_folds, rng, n_jobs, progress, engine
        As in `mr_glm`, but without ``missing="model"``.

    Returns
    -------
    CELResults
        With the `bandwidth` chosen, and its criterion in `bandwidth_curve`.

    Examples
    --------
    >>> from mrformula import datasets
    >>> study = datasets.simulate_han_wang_song(200, rng=1)
    >>> fit = cel_glm("y ~ x1 + x2", study, propensity="~ . + s", outcome="~ . + s",
    ...               cov_type="sandwich")
    >>> fit.params.round(1)
    Intercept    2.0
    x1           1.5
    x2           3.3
    dtype: float64
    """
    is_number = isinstance(bandwidth, Real) and 0 < float(bandwidth) < float("inf")
    if not is_number and not (isinstance(bandwidth, str) and bandwidth == "cv"):
        raise FormulaError(f'bandwidth must be "cv" or a positive number, not {bandwidth!r}.')
    task = LocalRegression(
        float(bandwidth) if is_number else None, names_of(discrete), names_of(continuous)
    )
    models = Models(method, {"propensity": propensity, "outcome": outcome}, missing, family)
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
    return CELResults(run(task, formula, data, models, design, settings))
