"""mr_gee."""

from __future__ import annotations

from typing import Literal

from mrformula.api.options import Models, Rng, Roles, Settings, run
from mrformula.api.sample_design import Replicates, SampleDesign, Scales
from mrformula.errors import FormulaError
from mrformula.problem.candidates import Candidates, FamilyLike
from mrformula.problem.inputs import Data, PerRow
from mrformula.problem.specification import Calibration, CovType, Engine, LonelyPSU, Missing
from mrformula.results.dropout_results import DropoutResults
from mrformula.tasks.dropout.task import Dropout


def mr_gee(
    formula: str,
    data: Data,
    *,
    groups: PerRow = None,
    time: PerRow = None,
    propensity: Candidates = None,
    outcome: Candidates = None,
    family: FamilyLike = "gaussian",
    offset: PerRow = None,
    method: Literal["ensemble", "ipw", "or", "cc"] = "ensemble",
    calibration: Calibration = "el",
    weights: PerRow = None,
    clusters: PerRow = None,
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
) -> DropoutResults:
    """Multiply robust regression for repeated measures with dropout.

    It fills in the responses of those who left, working back from each visit to the first. At each
    visit it predicts from the outcome candidates, and corrects that prediction by the errors of
    those who stayed, weighted by the propensity candidates. The regression is then fitted to all
    subjects and visits, as a GEE with working independence. It is consistent if dropout depends
    only on the past and, at each visit, any one candidate is right.

    Parameters
    ----------
    formula : str
        The model of interest, such as ``"y ~ C(week) * arm"``. Its covariates must be known after
        dropout: constant within a subject, or functions of the visit and of such variables.
    data : pandas or polars DataFrame
        In long format, in any order. A missed visit is an absent row or a missing response.
        Baseline rows with no response still supply `lag` and `history`.
    groups : str, Series or array
        The subject of each row.
    time : str, Series or array
        The planned visit of each row: numbers, dates, an ordered categorical, or text such as
        "Week 2".
    propensity, outcome : str, Candidate, or a list of them
        Models for staying in the study, and for later responses, fitted visit by visit. They may
        use ``lag(x)``, the last value seen of any column, and ``history(x)``, all its earlier
        values. Both drop out at the first visit, unless there are baseline rows. A ``.`` stands
        for the main formula's subject-level terms. ``Candidate(..., pooled=True)`` is one
        propensity model for all visits.
    method : str
        "ensemble"; "ipw" for the weighted GEE; "or" for sequential regression; or "cc" for the
        plain GEE on the visits that were seen.
    family, offset, calibration, missing
        As in `mr_glm`. `missing` applies to whole subjects, and cannot be "model".
    clusters : str, Series or array, optional
        Sampling units above the subject, such as the practices of a cluster-randomised trial. They
        are read within strata.
    weights, strata, fpc, replicate_weights, replicate_scale, lonely_psu, df : optional
        The design by which subjects were sampled, as in `mr_glm`. Each must be the same in all of
        a subject's rows.
    subset : str or Series, optional
        The rows to read, such as one parameter's flagged records. The other rows are ignored
        altogether, so it warns if they hold earlier visits of a subject who is kept.
    allocation : str, optional
        A trial's stratified randomisation, such as ``"arm ~ site + stage"``, as in `mr_glm`.
    cov_type : str, optional
        "jackknife" (the default), "sandwich", "bootstrap" or "none", all over subjects or clusters.
    n_boot, n_folds, rng, n_jobs, progress, engine
        As in `mr_glm`.

    Returns
    -------
    DropoutResults
        With all that `mr_glm`'s results have, and `attendance`, `visit_means` and `plot_means`.

    Examples
    --------
    >>> from mrformula import datasets
    >>> trial = datasets.simulate_longitudinal_trial(rng=1)
    >>> fit = mr_gee("score ~ 0 + C(week) + C(week):(arm + baseline)", trial,
    ...              groups="patient", time="week",
    ...              propensity="~ lag(score) + lag(side_effects)",
    ...              outcome="~ . + history(score) + lag(side_effects)")
    >>> fit.conf_int().loc["C(week)[8]:arm[T.drug]"].round(1).tolist()  # the truth is -3
    [-4.2, -1.9]
    """
    if groups is None or time is None:
        raise FormulaError(
            "mr_gee needs the subject and the visit of each row. Name their columns, as in "
            'groups="patient", time="week".'
        )
    candidates: Roles = {"propensity": propensity, "outcome": outcome}
    models = Models(method, candidates, missing, family, calibration)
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
        clusters=clusters,
        allocation=allocation,
    )
    settings = Settings(cov_type, n_boot, n_folds, rng, n_jobs, progress, engine)
    record = run(Dropout(), formula, data, models, design, settings, offset=offset, time=time)
    return DropoutResults(record)
