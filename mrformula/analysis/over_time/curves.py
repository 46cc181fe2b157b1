"""A survival fit's curves: at chosen times, at chosen shares, and for a plot."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import stats

from mrformula.analysis.estimates.tables import tidy_frame
from mrformula.analysis.estimates.wald import MRModel, WaldResults, check_alpha
from mrformula.analysis.estimator import Analysis
from mrformula.analysis.record import Record
from mrformula.errors import FormulaError, InferenceWarning, warn
from mrformula.inference.covariance import NEED_DERIVATIVES, covariance
from mrformula.inference.estimates import Estimates
from mrformula.inference.labels import Label
from mrformula.inference.parallel import Runner
from mrformula.methods.registry import METHODS
from mrformula.numerics.arrays import Array
from mrformula.solving.equation import Estimate
from mrformula.solving.fit import fit
from mrformula.solving.solver import Solver
from mrformula.tasks.survival.arms import fit_arms
from mrformula.tasks.survival.classical import greenwood_errors, product_limit
from mrformula.tasks.survival.curves import interval_risks
from mrformula.tasks.survival.measures import risk_by
from mrformula.tasks.survival.problem import SurvivalProblem
from mrformula.tasks.survival.quantiles import log_log_limits, quantile, steps_of
from mrformula.tasks.survival.task import CurvesEstimate
from mrformula.tasks.survival.times import read_times, tied

FEWEST_TIMES, MOST_TIMES, MOST_ENTRIES = 20, 100, 5 * 10**6  # at which a whole curve has errors


def _estimate(problem: SurvivalProblem, arm: int, times: Array, solver: Solver) -> Estimate:
    (fitted,) = fit_arms(problem, METHODS[problem.spec.method], solver, [arm])
    risks = risk_by(solver, fitted, interval_risks(solver, fitted)[0], times)
    # Nobody tests one time against the next, so the jackknife may judge each on its own.
    return Estimate([risks], weights=[], n_copies=len(times))


@dataclass(frozen=True)
class _Curve:
    """One arm's. It is refitted without the others, so that the cost is linear in the arms."""

    record: Record
    problem: SurvivalProblem
    arm: int

    @property
    def rows(self) -> slice:
        return self.problem.follow_up.arms[self.arm]

    @property
    def event_times(self) -> Array:
        follow_up = self.problem.follow_up
        return np.unique(follow_up.times[self.rows][follow_up.has_event[self.rows]])

    def risks(self, times: Array) -> tuple[Array, Array]:
        """The risks by `times`, and their variances."""
        # The curve moves only at events, so many times may share one estimate.
        moves = np.union1d(self.event_times, 0)
        latest = moves[np.searchsorted(moves, times, "right") - 1]
        latest, places = np.unique(latest, return_inverse=True)
        procedure = partial(_estimate, self.problem, self.arm, latest)
        full = fit(
            self.problem, procedure, linearise=self.problem.spec.cov_type in NEED_DERIVATIVES
        )
        errors = covariance(full, Runner(progress=self.record.progress))
        for message in errors.cautions if errors.n_failed else ():
            warn(message, InferenceWarning)
        # Without rounding, its error could make a level curve waver.
        return full.params.round(14)[places], np.diag(errors.matrix)[places]

    def table(self, times: Array, alpha: float, *, of_risk: bool) -> pd.DataFrame:
        """Survival or the risk, with gaps past the arm's follow-up."""
        risks, variances = self.risks(times)
        model = MRModel(self.record.response, list(map(str, range(len(times)))), None)
        labels = [Label(name, "proportion") for name in model.exog_names]
        estimates = Estimates(labels, risks if of_risk else 1 - risks, np.diag(variances))
        table = tidy_frame(WaldResults(model, estimates, self.record.nobs, self.record.df), alpha)
        table.loc[times > self.problem.follow_up.known_until(self.rows)] = np.nan
        return table.set_axis(pd.Index(times, name="time"))

    @property
    def n_times(self) -> int:
        return int(np.clip(MOST_ENTRIES // self.problem.length, FEWEST_TIMES, MOST_TIMES))

    def errors_at_events(self) -> Array:
        """With many events they are interpolated, since they change little from one to the next."""
        problem, times = self.problem, self.event_times
        if problem.spec.cov_type == "none" or not len(times):
            return np.full(len(times), np.nan)
        if not problem.is_adjusted and problem.sampling.is_simple:
            return greenwood_errors(problem.follow_up, self.rows)
        ranks = np.unique(np.linspace(0, len(times) - 1, self.n_times).round().astype(int))
        return np.sqrt(np.interp(np.arange(len(times)), ranks, self.risks(times[ranks])[1]))


def _curves(analysis: Analysis) -> list[_Curve]:
    problem = cast(SurvivalProblem, analysis.problem)
    return [_Curve(analysis.record, problem, arm) for arm in range(len(problem.steps))]


def survival_table(record: Record, times: Any, alpha: float) -> pd.DataFrame:
    check_alpha(alpha)
    curves = _curves(Analysis.of(record))
    follow_up = curves[0].problem.follow_up
    given = read_times(times, "times", in_days=curves[0].problem.in_days)
    times = tied(given, np.append(follow_up.times, follow_up.horizon))
    if times.max() > follow_up.horizon:
        raise FormulaError(
            f"times go up to {times.max():g}, but the curves end at the horizon, "
            f"{follow_up.horizon:g}. Ask for earlier times, or fit with a later horizon."
        )
    tables = [curve.table(times, alpha, of_risk=False).set_axis(given) for curve in curves]
    return pd.concat(tables, keys=record.tables["arms"].index, names=["arm", "time"]).reset_index()


def quantile_table(record: Record, shares: tuple[float, ...], alpha: float) -> pd.DataFrame:
    """An interval has the times at which the curve's own interval holds the share."""
    check_alpha(alpha)
    analysis, rows = Analysis.of(record), []
    critical = (stats.norm if record.df is None else stats.t(record.df)).isf(alpha / 2)
    for arm, curve in zip(record.tables["arms"].index, _curves(analysis), strict=True):
        steps = steps_of(
            curve.problem, cast(CurvesEstimate, analysis.full.estimate).curves, curve.arm
        )
        low, high = log_log_limits(steps.risks, critical * curve.errors_at_events())
        bands = [steps, replace(steps, risks=high), replace(steps, risks=low)]
        rows += [(arm, share, *(quantile(each, share) for each in bands)) for share in shares]
    return pd.DataFrame(rows, columns=["arm", "q", "estimate", "conf_low", "conf_high"])


@dataclass(frozen=True)
class ArmCurves:
    """What a plot shows of one arm: its survival or, with a competing event, its incidence."""

    adjusted: pd.DataFrame  # by time
    unadjusted: tuple[Array, Array]  # times from zero, and the curve's values
    followed: Array  # its subjects' times


@dataclass(frozen=True)
class PlottedCurves:
    arms: dict[str, ArmCurves]  # by their titles
    horizon: float
    in_days: bool
    of_incidence: bool


def plotted_curves(record: Record, alpha: float) -> PlottedCurves:
    check_alpha(alpha)
    analysis, arms = Analysis.of(record), {}
    problem = cast(SurvivalProblem, analysis.problem)
    follow_up, of_risk = problem.follow_up, len(problem.follow_up.causes) > 1
    for step, curve in zip(problem.steps, _curves(analysis), strict=True):
        plain = product_limit(follow_up, curve.rows)
        end = follow_up.known_until(curve.rows)
        times = at_events = np.union1d(plain.times, [0, end])
        if len(times) > curve.n_times:
            times = np.linspace(0, end, curve.n_times)
        risks = plain.at(at_events)
        arms[analysis.title_of(step.level) or "All"] = ArmCurves(
            adjusted=curve.table(times, alpha, of_risk=of_risk),
            unadjusted=(at_events, risks if of_risk else 1 - risks),
            followed=follow_up.times[curve.rows],
        )
    return PlottedCurves(arms, follow_up.horizon, problem.in_days, of_incidence=of_risk)
