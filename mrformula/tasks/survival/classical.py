"""The curves and the test that use no candidate, at the observed times."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2
from statsmodels.duration.survfunc import CumIncidenceRight, survdiff

from mrformula.errors import DataError
from mrformula.numerics.arrays import Array
from mrformula.tasks.survival.follow_up import FollowUp
from mrformula.tasks.survival.problem import SurvivalProblem
from mrformula.tasks.survival.right_side import first_unlinked


@dataclass(frozen=True)
class Steps:
    """An arm's risk of the event, at each time at which it rises."""

    times: Array
    risks: Array
    end: float  # of its follow-up

    def at(self, times: Array) -> Array:
        return np.append(0, self.risks)[np.searchsorted(self.times, times, "right")]


def _estimator(
    follow_up: FollowUp, rows: slice, weights: Array | None
) -> tuple[CumIncidenceRight, Array]:
    """Aalen and Johansen's, and which of its times are those of an event."""
    times, endings = follow_up.times[rows], follow_up.endings[:, rows]
    status = np.arange(1, len(endings) + 1) @ endings
    with np.errstate(all="ignore"):  # a curve that reaches zero has no variance there
        estimator = CumIncidenceRight(times, status, freq_weights=weights)
    return estimator, np.isin(estimator.times, times[endings[0]])


def product_limit(follow_up: FollowUp, rows: slice) -> Steps:
    """Kaplan and Meier's risk or, with a competing event, Aalen and Johansen's."""
    if not follow_up.has_event[rows].any():
        return Steps(np.empty(0), np.empty(0), follow_up.end_of(rows))
    estimator, rises = _estimator(follow_up, rows, follow_up.weights[rows])
    return Steps(estimator.times[rises], estimator.cinc[0][rises], follow_up.end_of(rows))


def greenwood_errors(follow_up: FollowUp, rows: slice) -> Array:
    """The standard errors of `product_limit`, in a simple random sample."""
    if not follow_up.has_event[rows].any():
        return np.empty(0)
    estimator, rises = _estimator(follow_up, rows, None)
    return estimator.cinc_se[0][rises]


def logrank(problem: SurvivalProblem) -> tuple[float, int, float]:
    """The statistic, its degrees of freedom and its p-value."""
    follow_up, steps = problem.follow_up, problem.steps
    times, events = follow_up.times, follow_up.has_event
    strata = problem.strata.codes if problem.strata else np.zeros(problem.length, dtype=np.intp)
    arms = np.repeat(np.arange(len(steps)), [rows.stop - rows.start for rows in follow_up.arms])

    # A stratum compares the arms that are at risk at its first event, if anyone outlasts that.
    first = np.full(strata.max() + 1, np.inf)
    np.minimum.at(first, strata[events], times[events])
    at_risk = times >= first[strata]
    outlasts = at_risk & ~(events & (times == first[strata]))
    compares = np.zeros((len(steps), len(first)), dtype=bool)
    compares[arms[at_risk], strata[at_risk]] = True
    compares &= np.bincount(strata, outlasts) > 0
    if (apart := first_unlinked(compares)) is not None:
        within = " of their stratum" if problem.strata else ""
        raise DataError(
            f"The log-rank test cannot compare {steps[apart].description} with "
            f"{steps[0].description}, since they are never both at risk at an event{within} by the "
            "horizon. Compare their risks instead."
        )
    statistic, df = float(survdiff(times, events, arms, strata=strata)[0]), len(steps) - 1
    return statistic, df, float(chi2.sf(statistic, df))
