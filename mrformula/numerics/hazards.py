"""Proportional hazards in discrete time, fitted for a batch of weights at once.

A row survives interval k with probability exp(-rate_k * exp(x'b)). That is a complementary
log-log regression on person-intervals with a free baseline, but it needs one row for each person.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from mrformula.numerics.arrays import Array, members
from mrformula.numerics.newton import Solution, Tolerance, maximise

CERTAIN = 1e100  # the rate of an interval that nobody survives; infinity would not multiply zero


@dataclass(frozen=True, eq=False)
class Spells:
    """Indicators (intervals, n) of the intervals that each row survived, and any that ended it."""

    survived: Array
    ended: Array

    @classmethod
    def of(cls, n_survived: Array, ends: Array, n_intervals: int) -> Spells:
        interval = np.arange(n_intervals)[:, None]
        return cls(1.0 * (interval < n_survived), 1.0 * ((interval == n_survived) & ends))


def quotient(above: Array, below: Array) -> Array:
    """Zero where there is nothing to divide by, as in an interval with nobody at risk."""
    return above / np.where(below == 0, np.inf, below)


def event_score(hazard: Array) -> Array:
    """The slope of log(1 - exp(-hazard)) in log(hazard)."""
    return 1 / exprel(hazard)


def fit_rates(
    spells: Spells,
    design: Array,
    offset: Array | float,
    weights: Array,
    start: Array,
    tolerance: Tolerance,
) -> tuple[Solution, Array]:
    """The coefficients of `design` (B or 1, k, n), and the intervals' rates (B, intervals).

    The solution goes on with the log of each rate over the one that no covariate would give. So
    an interval that loses its events in a refit has a rate of exactly zero, at once.
    """
    survived, ended, size, width = spells.survived, spells.ended, len(weights), design.shape[1]
    events, survivors = weights @ ended.T, weights @ survived.T
    is_free = (events > 0) & (survivors > 0)
    crude = np.where(survivors > 0, np.log1p(quotient(events, survivors)), CERTAIN * (events > 0))
    counted, place = weights * (is_free @ ended), np.arange(width, start.size)

    def derivatives(coef: Array, active: Array) -> tuple[Array, Array]:
        columns = members(design, active, size)
        relative = np.exp((coef[:, None, :width] @ columns)[:, 0] + offset)
        rates = (crude * is_free)[active] * np.exp(coef[:, width:])
        last = (rates @ ended) * relative
        score = event_score(last)
        gain, exposure = counted[active] * score, weights[active] * relative
        bend, loss = gain * (last + score - 1), exposure * (rates @ survived)
        expected = rates * (exposure @ survived.T)

        hessian = np.zeros((len(active), start.size, start.size))
        hessian[:, place, place] = bend @ ended.T + expected
        hessian[:, :width, :width] = (columns * (bend + loss)[:, None]) @ columns.swapaxes(1, 2)
        cross = (columns * exposure[:, None]) @ survived.T * rates[:, None]
        cross += (columns * bend[:, None]) @ ended.T
        hessian[:, :width, width:], hessian[:, width:, :width] = cross, cross.swapaxes(1, 2)
        slopes = (columns @ (gain - loss)[..., None])[..., 0]
        return np.hstack([slopes, gain @ ended.T - expected]), hessian

    solution = maximise(derivatives, start, tolerance)
    return solution, crude * np.exp(solution.coef[:, width:])
