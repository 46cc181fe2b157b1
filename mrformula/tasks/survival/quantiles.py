"""The time by which a share of an arm had the event, read from its curve at the observed times."""

from __future__ import annotations

import numpy as np

from mrformula.numerics.arrays import Array
from mrformula.tasks.survival.classical import Steps, product_limit
from mrformula.tasks.survival.measures import Curves, cumulative_risk
from mrformula.tasks.survival.problem import SurvivalProblem
from mrformula.tasks.survival.times import TIED


def steps_of(problem: SurvivalProblem, curves: Curves, arm: int) -> Steps:
    """An arm's risk at each of its events. Without candidates, no times are grouped."""
    follow_up = problem.follow_up
    rows = follow_up.arms[arm]
    if not problem.is_adjusted:
        return product_limit(follow_up, rows)
    events = follow_up.has_event[rows]
    times, places = np.unique(follow_up.times[rows][events], return_inverse=True)
    # Within an interval, the risk rises in step with the weight of the arm's events so far.
    so_far = np.append(0, np.bincount(places, follow_up.weights[rows][events]).cumsum())
    at_cuts = np.append(0, so_far[np.searchsorted(times, follow_up.cuts, "right")])
    risks = cumulative_risk(curves.risks[arm][0].coef[0])
    return Steps(times, np.interp(so_far[1:], at_cuts, risks), follow_up.end_of(rows))


def quantile(steps: Steps, share: float) -> float:
    """As in R: where the curve is level at that very share, it is the middle of that stretch."""
    reached, passed = steps.risks >= share - TIED, steps.risks > share + TIED
    if not reached.any():
        return np.nan
    end = steps.times[passed.argmax()] if passed.any() else steps.end
    return float(steps.times[reached.argmax()] + end) / 2


def log_log_limits(risks: Array, margins: Array) -> tuple[Array, Array]:
    """The lower and upper limits of the risks, where `margins` are their margins of error.

    A curve that has reached one has none.
    """
    with np.errstate(all="ignore"):
        cumulative = -np.log1p(-risks)
        factor = np.exp(margins / ((1 - risks) * cumulative))
        factor[risks > 1 - TIED] = np.nan
        return -np.expm1(-cumulative / factor), -np.expm1(-cumulative * factor)
