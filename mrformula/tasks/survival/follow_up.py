"""Follow-up to the horizon, cut into intervals that stay the same in every refit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrformula.numerics.arrays import Array
from mrformula.numerics.basis import Basis
from mrformula.numerics.hazards import Spells

N_INTERVALS = 30
STILL_AT_RISK = 0.9 ** np.arange(1, 60)  # shares of an arm; few of them may fall in one interval


@dataclass(frozen=True, eq=False)
class RiskSets:
    """The spells of some adjacent arms, each of which has its own rate in each interval."""

    whole: Spells  # of all rows
    arms: list[slice]

    @property
    def rows(self) -> slice:
        return slice(self.arms[0].start, self.arms[-1].stop)

    @cached_property
    def spells(self) -> Spells:
        """On `rows`, with one arm's intervals after another's."""

        def by_arm(indicators: Array) -> Array:
            if len(self.arms) == 1:
                return indicators[:, self.rows]
            result = np.zeros((len(self.arms), *indicators.shape))
            for of_arm, rows in zip(result, self.arms, strict=True):
                of_arm[:, rows] = indicators[:, rows]
            return result.reshape(-1, indicators.shape[1])

        return Spells(by_arm(self.whole.survived), by_arm(self.whole.ended))

    @cached_property
    def is_free(self) -> Array:
        """Whether an interval's rate is estimated. If not, it is zero or infinite."""
        return self.spells.survived.sum(axis=1) * self.spells.ended.sum(axis=1) > 0

    @cached_property
    def bases(self) -> tuple[Basis, Basis]:
        """Those who survived and those who ended, on all rows, in the free intervals alone."""
        columns = np.zeros((2, len(self.is_free), self.whole.ended.shape[1]), dtype=bool)
        columns[0, self.is_free, self.rows] = self.spells.survived[self.is_free]
        columns[1, self.is_free, self.rows] = self.spells.ended[self.is_free]
        return Basis(columns[0]), Basis(columns[1])


@dataclass(frozen=True, eq=False)
class Process:
    """The event, or censoring."""

    spells: Spells
    by_arm: list[RiskSets]
    pooled: RiskSets

    @classmethod
    def of(cls, spells: Spells, arms: list[slice]) -> Process:
        return cls(spells, [RiskSets(spells, [rows]) for rows in arms], RiskSets(spells, arms))


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Its arrays are on the problem's rows."""

    times: Array
    has_event: Array  # by the horizon
    is_censored: Array  # before it
    cuts: Array  # where each interval ends; the last is the horizon
    event: Process
    censoring: Process  # its interval k is the chance to be censored just before the event's k

    @classmethod
    def of(
        cls, times: Array, has_event: Array, weights: Array, horizon: float, arms: list[slice]
    ) -> FollowUp:
        is_censored = ~has_event & (times < horizon)
        cuts = np.unique(times[has_event])
        if len(cuts) > N_INTERVALS:
            cuts = _cuts(times, weights, horizon, arms)
        cuts = np.union1d(cuts, [horizon])
        interval, medians = np.searchsorted(cuts, times), cuts.copy()
        for number in np.unique(interval[has_event]):
            is_within = has_event & (interval == number)
            (medians[number],) = _quantiles(times[is_within], weights[is_within], np.array([0.5]))
        # Someone censored within an interval was at risk in it if they saw half of its events.
        n_survived = np.where(has_event, interval, np.searchsorted(medians, times, "right"))
        event = Spells.of(n_survived, has_event, len(cuts))
        censoring = Spells.of(n_survived + ~is_censored, is_censored, len(cuts) + 1)
        processes = Process.of(event, arms), Process.of(censoring, arms)
        return cls(times, has_event, is_censored, cuts, *processes)

    @property
    def horizon(self) -> float:
        return float(self.cuts[-1])


def _cuts(times: Array, weights: Array, horizon: float, arms: list[slice]) -> Array:
    """Quantiles of the times, with more cuts where an interval would empty an arm's risk set.

    Grouping is biased if many of those at risk leave within one interval, as they do in a long
    tail, or in a small arm whose times are short.
    """
    early = times < horizon
    cuts = _quantiles(times[early], weights[early], np.arange(1, N_INTERVALS) / N_INTERVALS)
    for rows in arms:
        marks = _quantiles(times[rows], weights[rows], 1 - STILL_AT_RISK)
        is_crowded = np.diff(np.searchsorted(cuts, marks), prepend=0) == 0
        cuts = np.union1d(cuts, marks[is_crowded & (marks < horizon)])
    return cuts


def _quantiles(values: Array, weights: Array, shares: Array) -> Array:
    """Those of the data in which each row is repeated as often as its weight says."""
    order = np.argsort(values)
    reached = np.cumsum(weights[order]) / weights.sum()
    return values[order][np.searchsorted(reached, shares - 1e-10)]  # rounding must not break a tie
