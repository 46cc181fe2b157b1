"""A survival fit's three measures, and its curves."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from statsmodels.duration.survfunc import SurvfuncRight

from mrformula.analysis.estimates.reported import estimated, labelling_of
from mrformula.analysis.estimates.tables import tidy_frame
from mrformula.analysis.estimates.wald import MRModel, WaldResults, check_alpha
from mrformula.analysis.estimator import Analysis
from mrformula.analysis.record import Record
from mrformula.errors import FormulaError, InferenceWarning, warn
from mrformula.inference.covariance import covariance
from mrformula.inference.estimates import Estimates, against
from mrformula.inference.labels import Label
from mrformula.inference.parallel import Runner
from mrformula.inference.scales import SCALES
from mrformula.numerics.arrays import Array
from mrformula.tasks.findings import Arms
from mrformula.tasks.survival.problem import SurvivalProblem
from mrformula.tasks.survival.surv import read_times
from mrformula.tasks.survival.task import MEASURES

FEWEST_TIMES, MOST_TIMES, MOST_ENTRIES = 20, 100, 10**7  # in a plot


def measures_by_arm(record: Record) -> dict[str, tuple[Array, Array]]:
    """For a summary, by heading: each arm's value of a measure, and its standard error."""
    measures, arms = estimated(record), labelling_of(record).arms
    chosen = [measures.select(measure=measure) for measure in MEASURES]
    columns = {each.units: (each.values, each.errors) for each in chosen}
    if arms:
        columns["hazard ratio"] = _hazard_ratios(measures.select(measure="hazard"), arms)
        del columns["hazard"]
    return columns


def _hazard_ratios(hazards: Estimates, arms: Arms) -> tuple[Array, Array]:
    """Each arm's against the reference. An arm with no event has none."""
    ratios, errors = np.full((2, len(arms.levels)), np.nan)
    with_events = np.flatnonzero(hazards.values > 0).tolist()
    if arms.reference in with_events:
        ratios[arms.reference], errors[arms.reference] = 1, 0
        if others := [code for code in with_events if code != arms.reference]:
            wanted = against(arms.levels[arms.reference])
            shown = hazards.take(with_events).contrast(wanted, SCALES["hazard-ratio"]).as_shown()
            ratios[others], errors[others] = shown.values, shown.errors
    return ratios, errors


def survival_table(record: Record, times: Any, alpha: float) -> pd.DataFrame:
    analysis = Analysis.of(record)
    problem = cast(SurvivalProblem, analysis.problem)
    times = read_times(times, "times", is_duration=problem.is_duration)
    if times.max() > (horizon := problem.follow_up.horizon):
        raise FormulaError(
            f"times go up to {times.max():g}, but the curves end at the horizon, {horizon:g}. Ask "
            "for earlier times, or fit with a later horizon."
        )
    return _table(analysis, times, alpha)


def _table(analysis: Analysis, times: Array, alpha: float) -> pd.DataFrame:
    check_alpha(alpha)
    record, arms = analysis.record, analysis.record.tables["arms"].index
    follow_up = cast(SurvivalProblem, analysis.problem).follow_up
    # The curves move only at events, so many times may share one estimate.
    moves = np.union1d(follow_up.times[follow_up.has_event], 0)
    latest, places = np.unique(
        moves[np.searchsorted(moves, times, "right") - 1], return_inverse=True
    )
    fit = analysis.fit(lambda estimate, _, solver: estimate.curves.survival(solver, latest))
    # Nobody tests one time against the next, so the jackknife may judge each on its own.
    fit = replace(fit, estimate=replace(fit.estimate, n_copies=len(latest)))
    errors = covariance(fit, Runner(progress=record.progress))
    for message in errors.cautions if errors.n_failed else ():
        warn(message, InferenceWarning)
    model = MRModel(record.response, list(map(str, range(len(fit.params)))), None)
    values = fit.params.round(14) + 0.0  # or rounding error could make a flat curve rise
    labels = [Label(name, "proportion") for name in model.exog_names]
    tests = WaldResults(model, Estimates(labels, values, errors.matrix), record.nobs, record.df)
    by_arm = np.add.outer(np.arange(len(arms)), len(arms) * places).ravel()
    index = pd.MultiIndex.from_product([arms, times], names=["arm", "time"])
    return tidy_frame(tests, alpha).iloc[by_arm].set_axis(index).reset_index()


@dataclass(frozen=True)
class ArmCurves:
    """What a plot shows of one arm."""

    adjusted: pd.DataFrame
    kaplan_meier: tuple[Array, Array]  # times from zero to the horizon, and survival
    followed: Array  # its subjects' times


def curves_of(record: Record, alpha: float) -> dict[str, ArmCurves]:
    analysis = Analysis.of(record)
    problem = cast(SurvivalProblem, analysis.problem)
    follow_up, n_arms = problem.follow_up, len(problem.steps)
    times = np.union1d(follow_up.times[follow_up.has_event], [0, follow_up.horizon])
    count = np.clip(MOST_ENTRIES // (n_arms * problem.length), FEWEST_TIMES, MOST_TIMES)
    if len(times) > count:
        times = np.linspace(0, follow_up.horizon, count)
    table, curves = _table(analysis, times, alpha), {}
    for number, step in enumerate(problem.steps):
        followed, has_event = follow_up.times[step.at_risk], follow_up.has_event[step.at_risk]
        with np.errstate(all="ignore"):  # its standard errors, which are not used, may be 0 / 0
            plain = SurvfuncRight(followed, has_event, freq_weights=problem.weights[step.at_risk])
        values = np.append(1, plain.surv_prob)
        steps = np.r_[0, plain.surv_times, follow_up.horizon], np.append(values, values[-1])
        adjusted = table.iloc[number * len(times) : (number + 1) * len(times)]
        curves[analysis.title_of(step.level) or "All"] = ArmCurves(adjusted, steps, followed)
    return curves
