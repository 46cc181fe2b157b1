"""mr_ate."""

from __future__ import annotations

import re
from typing import get_args

from numpy.typing import ArrayLike

from mrformula.api.options import Models, Rng, Roles, Settings, run
from mrformula.api.sample_design import Replicates, SampleDesign, Scales
from mrformula.errors import FormulaError, check_option
from mrformula.inference.scales import SCALES, Scale, WinScale
from mrformula.methods.registry import MethodName
from mrformula.problem.candidates import Candidates, FamilyLike, resolve_family
from mrformula.problem.inputs import Data, Inputs, PerRow
from mrformula.problem.response import factor_with_many_levels
from mrformula.problem.specification import Calibration, CovType, Engine, LonelyPSU, Missing, Shares
from mrformula.results.categorical_results import ArmSharesResults
from mrformula.results.treatment_results import TreatmentResults
from mrformula.tasks.quantiles import quantiles_of
from mrformula.tasks.treatment.arms import Estimand
from mrformula.tasks.treatment.rates import TreatmentRates
from mrformula.tasks.treatment.shares import TreatmentShares
from mrformula.tasks.treatment.task import Treatment


def mr_ate(
    formula: str,
    data: Data,
    *,
    propensity: Candidates = None,
    outcome: Candidates = None,
    missing_propensity: Candidates = None,
    missing_outcome: Candidates = None,
    family: FamilyLike = "gaussian",
    offset: PerRow = None,
    method: MethodName = "mr",
    estimand: Estimand = "ate",
    scale: Scale | WinScale = "difference",
    reference: object = None,
    q: ArrayLike | None = None,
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
) -> TreatmentResults:
    """Multiply robust treatment effects (Wang, 2019), with a second stage for missing outcomes.

    Each arm is weighted so that it matches the whole sample on what every candidate predicts, and
    the arms' weighted means are compared. The effect is consistent if there is no unmeasured
    confounder and any one candidate is right.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment"``. The treatment may be numbers, booleans, text or a categorical.
        An outcome that is a factor with over two levels gives each arm's share of each level.
    data : pandas or polars DataFrame
        With NaN, None or NA where the outcome is missing.
    propensity, outcome : str, Candidate, Known, or a list of them
        Models for the treatment, and for the outcome within each arm. They may use only variables
        measured before treatment. A randomised trial needs no `propensity`.
        ``Candidate(..., pooled=True)`` fits one outcome model to all the arms together.
    missing_propensity, missing_outcome : str, Candidate, Known, or a list of them
        Models, within each arm, for being observed and for the outcome. They may use variables
        measured after treatment. One model must be right in each of the two stages.
    family : str or statsmodels family
        That of the outcome candidates. For an ordered factor the default is "ordinal", and for any
        other factor "multinomial". Naming either one makes a numeric outcome a factor.
    offset : str, Series or array, optional
        The logarithm of each row's exposure, as ``offset(...)`` in the formula is. The arms' rates
        are then compared. It needs a log link, as in ``family="poisson"``.
    method : str
        "mr", "ensemble", "mix", "aipw", "ipw", "or", or "cc" for the unadjusted complete cases.
    estimand : str
        Whose effect it is: everyone's ("ate"), that of the treated ("att"), or that of the controls
        ("atc"). The controls are the reference arm, and the treated are the other of two arms.
    scale : str
        "difference", "ratio" or "odds-ratio". Ratios have their intervals on the log scale. For
        an ordered factor or numbers, "win-probability" is the chance that a subject of an arm ranks
        above one of the reference arm, counting a tie as half; "win-odds" are its odds.
    reference : optional
        The arm to compare with. The default is the first.
    q : float or list of floats, optional
        Compare these quantiles in place of the means, by "mr", "ipw" or "cc".
    missing : str
        For gaps in covariates: "raise", "indicate" or "drop".
    weights, groups, strata, fpc, replicate_weights, replicate_scale, lonely_psu, df, subset
        The sampling design, as in `mr_glm`.
    allocation : str, optional
        A trial's stratified randomisation, such as ``"arm ~ site + stage"``, as in `mr_glm`.
    calibration, balance, shares
        As in `mr_glm`.
    cov_type, n_boot, n_folds, n_splits, rng, n_jobs, progress, engine
        As in `mr_glm`.

    Returns
    -------
    TreatmentResults
        With a contrast for each arm but the reference, and the arms' own means in `arms`.

    Examples
    --------
    >>> from mrformula import datasets
    >>> trial = datasets.load_simulated_trial()
    >>> fit = mr_ate("cd496 ~ arms", trial, outcome="~ cd40 + age",
    ...              missing_propensity="~ cd420 + offtrt", missing_outcome="~ cd40 + cd420")
    >>> list(fit.params.index), fit.reference
    (['arms[T.1]', 'arms[T.2]', 'arms[T.3]'], 0)
    """
    check_option("estimand", estimand, get_args(Estimand))
    check_option("scale", scale, (*get_args(Scale), *get_args(WinScale)))
    if q is not None and scale == "odds-ratio":
        raise FormulaError('Quantiles have no odds. Use scale="difference" or "ratio".')
    family = _family_for(formula, data, family, scale)
    is_factor = resolve_family(family).is_categorical
    if is_factor and q is not None:
        raise FormulaError(
            "A factor has shares and no quantiles. Remove q=, or convert it to numbers."
        )
    kind, results = (
        (TreatmentShares, ArmSharesResults) if is_factor else (Treatment, TreatmentResults)
    )
    if offset is not None or re.search(r"\boffset\s*\(", str(formula)):
        if is_factor:
            raise FormulaError("A factor has shares and no rates. Remove the offset.")
        kind = TreatmentRates
    task = kind(estimand, scale, reference, () if q is None else quantiles_of(q))
    candidates: Roles = {
        "propensity": propensity,
        "outcome": outcome,
        "missing_propensity": missing_propensity,
        "missing_outcome": missing_outcome,
    }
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
    return results(run(task, formula, data, models, design, settings, offset=offset))


def _family_for(formula: str, data: Data, family: FamilyLike, scale: str) -> FamilyLike:
    """The default becomes a factor's family, if the response is one or the scale needs one."""
    resolved, compares_ranks = resolve_family(family), SCALES[scale].compares_ranks
    if compares_ranks and not (resolved.is_linear or resolved.is_categorical):
        raise FormulaError(
            f"scale={scale!r} takes the response as an ordered factor, which family="
            f"{resolved.name!r} does not model. Remove family=."
        )
    if not resolved.is_linear or not isinstance(formula, str):
        return family
    if compares_ranks:
        return "ordinal"
    factor = factor_with_many_levels(formula, Inputs.capture(data, [formula]).table())
    return family if factor is None else "ordinal" if factor.is_ordered else "multinomial"
