"""A survival fit's three measures, and its curves."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from statsmodels.duration.survfunc import SurvfuncRight

from mrformula.analysis.estimates.reported import arms_of, tidy_frame
from mrformula.analysis.estimates.wald import Estimates, MRModel, check_alpha
from mrformula.analysis.estimator import Analysis
from mrformula.analysis.record import Record
from mrformula.errors import FormulaError, InferenceWarning, warn
from mrformula.inference.covariance import covariance
from mrformula.inference.parallel import Runner
from mrformula.numerics.arrays import Array
from mrformula.tasks.survival.problem import Measure, SurvivalProblem
from mrformula.tasks.survival.surv import read_times
from mrformula.tasks.survival.task import MEASURES, Survival

FEWEST_TIMES, MOST_TIMES, MOST_ENTRIES = 20, 100, 10**7  # in a plot


def of_chosen_measure(record: Record, task: Survival) -> Record:
    """From the record of all three measures to that of `task`, which keeps them in tables."""
    tables = record.tables | {"measures": pd.DataFrame(record.cov).assign(estimate=record.params)}
    if record.replicates is not None:
        tables["replicates"] = pd.DataFrame(record.replicates)
    names = record.names[: len(tables["arms"])]
    kept = replace(record, task=task, names=names, tables=tables, predictor=None)
    return of_measure(kept, task.measure)


def of_measure(record: Record, measure: Measure) -> Record:
    """The record with the arms' values of `measure` as its parameters."""
    arms, own = arms_of(record), _positions(record, measure)
    replicates = record.tables.get("replicates")
    return replace(
        record,
        names=record.names if arms else [measure],
        params=record.tables["measures"]["estimate"].to_numpy()[own],
        cov=covariance_of(record, measure),
        findings=replace(arms, scale="hazard-ratio") if arms and measure == "hazard" else arms,
        proportions=measure == "risk",
        replicates=None if replicates is None else replicates.to_numpy()[:, own],
    )


def covariance_of(record: Record, *measures: Measure) -> Array:
    own = np.concatenate([_positions(record, each) for each in measures])
    return record.tables["measures"].to_numpy()[np.ix_(own, own)]


def _positions(record: Record, measure: Measure) -> Array:
    return MEASURES.index(measure) * len(record.names) + np.arange(len(record.names))


def hazard_ratios(record: Record) -> tuple[Array, Array]:
    """Each arm's against the reference, with its standard error; for one sample, its hazard."""
    own, arms = of_measure(record, "hazard"), arms_of(record)
    if arms is None:
        return own.params, np.sqrt(np.diag(own.cov))
    rates = np.where(own.params > 0, own.params, np.nan)  # an arm with no event has no ratio
    each, ratios = np.eye(len(rates)), rates / rates[arms.reference]
    logs = (each - each[arms.reference]) * np.nan_to_num(1 / rates)
    return ratios, ratios * np.sqrt(np.abs(np.diag(logs @ own.cov @ logs.T)))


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
    found = covariance(fit, Runner(progress=record.progress))
    for message in found.cautions if found.n_failed else ():
        warn(message, InferenceWarning)
    model = MRModel(record.response, list(map(str, range(len(fit.params)))), None)
    values = fit.params.round(14) + 0.0  # or rounding error could make a flat curve rise
    estimates = Estimates(model, values, found.matrix, record.nobs, record.df, proportions=True)
    by_arm = np.add.outer(np.arange(len(arms)), len(arms) * places).ravel()
    index = pd.MultiIndex.from_product([arms, times], names=["arm", "time"])
    return tidy_frame(estimates, alpha).iloc[by_arm].set_axis(index).reset_index()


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
        own, has_event = follow_up.times[step.at_risk], follow_up.has_event[step.at_risk]
        with np.errstate(all="ignore"):  # its standard errors, which are not used, may be 0 / 0
            plain = SurvfuncRight(own, has_event, freq_weights=problem.weights[step.at_risk])
        values = np.append(1, plain.surv_prob)
        steps = np.r_[0, plain.surv_times, follow_up.horizon], np.append(values, values[-1])
        adjusted = table.iloc[number * len(times) : (number + 1) * len(times)]
        curves[analysis.title_of(step.level) or "All"] = ArmCurves(adjusted, steps, own)
    return curves
