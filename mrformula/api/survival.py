"""mr_survival."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import timedelta
from typing import get_args

from numpy.typing import ArrayLike

from mrformula.api.options import Models, Rng, Roles, Settings, run
from mrformula.api.sample_design import Replicates, SampleDesign, Scales
from mrformula.errors import FormulaError, check_option
from mrformula.inference.scales import Scale
from mrformula.methods.ensemble import Ensemble
from mrformula.problem.candidates import Candidates
from mrformula.problem.inputs import Data, PerRow
from mrformula.problem.specification import Calibration, CovType, Engine, LonelyPSU, Missing
from mrformula.results.survival_results import SurvivalResults
from mrformula.tasks.survival.endings import COMPETING_FORM
from mrformula.tasks.survival.measures import Measure
from mrformula.tasks.survival.problem import Horizon
from mrformula.tasks.survival.task import Survival
from mrformula.tasks.survival.times import are_durations, read_times


def mr_survival(
    formula: str,
    data: Data,
    *,
    horizon: timedelta | Sequence[timedelta] | ArrayLike | None = None,
    measure: Measure | None = None,
    competing: str | None = None,
    outcome: Candidates = None,
    censoring: Candidates = None,
    propensity: Candidates = None,
    scale: Scale = "difference",
    reference: object = None,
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
) -> SurvivalResults:
    """Multiply robust survival curves up to a horizon, for one sample or several arms.

    Each arm's curve is consistent if any one `outcome` candidate is right, or else one `censoring`
    candidate and one `propensity` candidate. With no candidates it is Kaplan and Meier's. It is
    the augmented estimator of Robins and Rotnitzky, with an ensemble of each kind of candidate.

    Parameters
    ----------
    formula : str
        ``"Surv(time, event) ~ arm"``, or ``~ 1`` for one sample. The event is 0 and 1, 1 and 2,
        logical, or an expression such as ``status == 2``. Durations count days. Adding
        ``+ strata(a, b)`` stratifies the hazard ratio and the log-rank test.
    data : pandas or polars DataFrame
        With one row for each subject.
    horizon : number, duration, or a list of them
        The time up to which the arms are compared. A hazard ratio may go without one, and is then
        over all follow-up.
    measure : {"rmst", "risk", "time-lost", "hazard"}, optional
        The restricted mean survival time, the risk by the horizon, the mean time lost to the event,
        or the hazard. The default is "rmst" or, with `competing`, "risk".
    competing : str, optional
        Who had another event that rules this one out, as in ``"status == 1"``. A risk is then the
        cumulative incidence, and a hazard is cause-specific. Each `outcome` candidate is fitted to
        both events.
    outcome, censoring : str, Candidate, or a list of them
        Proportional hazards models for the event and for censoring, in baseline variables. They
        are fitted within each arm, unless they have ``pooled=True``.
    propensity : str, Candidate, Known, or a list of them
        Models for the treatment, as in `mr_ate`. A randomised trial needs none.
    scale : str
        "difference", "ratio" or, for a risk, "odds-ratio". Hazards are always compared by a ratio.
    reference : optional
        The arm to compare with. The default is the first.
    missing : str
        For gaps in covariates: "raise", "indicate" or "drop".
    weights, groups, strata, fpc, replicate_weights, replicate_scale, lonely_psu, df, subset
        The sampling design, as in `mr_glm`.
    allocation : str, optional
        A trial's stratified randomisation, such as ``"arm ~ site + stage"``, as in `mr_glm`.
    calibration, balance
        For the arms' weights, as in `mr_ate`.
    cov_type, n_boot, n_folds, rng, n_jobs, progress, engine
        As in `mr_glm`.

    Returns
    -------
    SurvivalResults
        With a contrast for each arm but the reference, `survival()`, `quantiles()`, `logrank()`
        and `plot_survival()`.

    Examples
    --------
    >>> from mrformula import datasets
    >>> trial = datasets.load_simulated_trial()
    >>> fit = mr_survival("Surv(days, cens) ~ arms", trial, horizon=900, measure="hazard",
    ...                   outcome=["~ cd40 + str2", "~ age + symptom"], censoring="~ age + drugs")
    >>> fit.params.round(2)
    arms[T.1]    0.71
    arms[T.2]    0.79
    arms[T.3]    0.80
    dtype: float64
    """
    measure = _measure(measure, competing)
    check_option("scale", scale, get_args(Scale))
    if scale == "odds-ratio" and measure != "risk":
        raise FormulaError('Only a risk has odds. Use measure="risk", or scale="ratio".')
    task = Survival(
        horizon=None if horizon is None and measure == "hazard" else _horizons(horizon),
        measure=measure,
        scale=scale,
        reference=reference,
        competing=competing,
    )
    candidates: Roles = {"propensity": propensity, "outcome": outcome, "censoring": censoring}
    models = Models(Ensemble.name, candidates, missing, calibration=calibration, balance=balance)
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
    return SurvivalResults(run(task, formula, data, models, design, settings))


def _measure(given: Measure | None, competing: object) -> Measure:
    if competing is not None and not (isinstance(competing, str) and competing.strip()):
        raise FormulaError(f"competing takes {COMPETING_FORM}. For a vector, make it a column.")
    if given is None:
        return "risk" if competing else "rmst"
    check_option("measure", given, get_args(Measure))
    if given == "rmst" and competing:
        raise FormulaError(
            "With a competing event, the time free of this one would include time after the "
            'other. Use measure="time-lost", or count both as the event and leave out competing=.'
        )
    if given == "time-lost" and not competing:
        raise FormulaError(
            "Without a competing event, the time lost is the horizon less the restricted mean. Use "
            'measure="rmst".'
        )
    return given


def _horizons(given: object) -> Horizon | tuple[Horizon, ...]:
    """One, or several in increasing order."""
    times = [] if given is None else read_times(given, "horizon", in_days=True).tolist()
    if not times or not min(times):
        raise FormulaError(
            "mr_survival needs horizon=, a time above zero up to which the curves are estimated. "
            "Choose it before looking at the effects, where every arm still has subjects at risk. "
            'Only measure="hazard" needs none.'
        )
    horizons = tuple(timedelta(x) if are_durations(given) else x for x in sorted(set(times)))
    return horizons if len(horizons) > 1 else horizons[0]
