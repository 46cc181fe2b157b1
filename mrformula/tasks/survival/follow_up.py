"""Follow-up to the horizon, cut into intervals that stay the same in every refit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from mrformula.numerics.arrays import Array
from mrformula.numerics.basis import Basis
from mrformula.numerics.hazards import Spells, quotient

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
    """The event, the competing event, or censoring."""

    spells: Spells
    by_arm: list[RiskSets]
    pooled: RiskSets

    @classmethod
    def of(cls, spells: Spells, arms: list[slice]) -> Process:
        return cls(spells, [RiskSets(spells, [rows]) for rows in arms], RiskSets(spells, arms))


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Its arrays are on the problem's rows, and its horizon is the last of `horizons`."""

    times: Array
    endings: Array  # (causes, n): who had the event by the horizon, and who any competing event
    weights: Array
    horizons: Array  # in increasing order
    arms: list[slice]
    is_whole: bool = False  # whether the horizon is just the end of all follow-up

    @property
    def horizon(self) -> float:
        return float(self.horizons[-1])

    @property
    def has_event(self) -> Array:
        return self.endings[0]

    @cached_property
    def has_ended(self) -> Array:
        """By either cause."""
        return np.logical_or.reduce(self.endings)

    @property
    def is_censored(self) -> Array:
        """Before the horizon."""
        return ~self.has_ended & (self.times < self.horizon)

    def runs_out(self, rows: slice) -> bool:
        """Whether all of an arm who were left had an event before the horizon."""
        times = self.times[rows]
        return bool(times.max() < self.horizon and self.has_ended[rows][times == times.max()].all())

    def end_of(self, rows: slice) -> float:
        """An arm's last time, or else the horizon."""
        return min(float(self.times[rows].max()), self.horizon)

    def known_until(self, rows: slice) -> float:
        """An arm's curve is known while anyone is followed, and for good once it has run out."""
        return self.horizon if self.runs_out(rows) else self.end_of(rows)

    @cached_property
    def cuts(self) -> Array:
        """Where each interval ends. Each horizon is among them."""
        cuts = np.unique(self.times[self.has_ended])
        return np.union1d(cuts if len(cuts) <= N_INTERVALS else self._grouped(), self.horizons)

    def _grouped(self) -> Array:
        """Quantiles of the times, with more cuts where an interval would empty an arm's risk set.

        Grouping is biased if many of those at risk leave within one interval, as they do in a long
        tail, or in a small arm whose times are short.
        """
        times, weights = self.times, self.weights
        early = self.has_ended if self.is_whole else times < self.horizon
        cuts = _quantiles(times[early], weights[early], np.arange(1, N_INTERVALS) / N_INTERVALS)
        for rows in self.arms:
            marks = _quantiles(times[rows], weights[rows], 1 - STILL_AT_RISK)
            is_crowded = np.diff(np.searchsorted(cuts, marks), prepend=0) == 0
            cuts = np.union1d(cuts, marks[is_crowded & (marks <= times[early].max())])
        for rows in filter(self.runs_out, self.arms):  # nobody may survive its last interval
            censored = np.sort(times[rows][self.is_censored[rows]])
            cuts = np.union1d(cuts, [times[rows].max(), *censored[-1:]])
        return cuts

    @cached_property
    def n_intervals(self) -> list[int]:
        """Up to each horizon."""
        return np.searchsorted(self.cuts, self.horizons, "right").tolist()

    @cached_property
    def _intervals(self) -> Array:
        """In which each row's time lies."""
        return np.searchsorted(self.cuts, self.times)

    @cached_property
    def _n_outlasted(self) -> Array:
        """Someone who left within an interval was at risk in it if they saw half of its events."""
        medians = self.cuts.copy()
        for number in np.unique(self._intervals[self.has_ended]):
            within = self.has_ended & (self._intervals == number)
            (medians[number],) = _quantiles(self.times[within], self.weights[within], [0.5])
        return np.searchsorted(medians, self.times, "right")

    @cached_property
    def _n_survived(self) -> Array:
        return np.where(self.has_ended, self._intervals, self._n_outlasted)

    @cached_property
    def causes(self) -> list[Process]:
        """Within an interval the event comes first, so it spares those with a competing event."""
        processes = []
        for cause, ends in enumerate(self.endings):
            n_spared = self._n_survived + self.endings[cause + 1 :].any(axis=0)
            processes.append(Process.of(Spells.of(n_spared, ends, len(self.cuts)), self.arms))
        return processes

    @cached_property
    def censoring(self) -> Process:
        """Its interval k is the chance to be censored just before interval k of the causes."""
        n_uncensored = self._n_survived + ~self.is_censored
        return Process.of(Spells.of(n_uncensored, self.is_censored, len(self.cuts) + 1), self.arms)

    @property
    def at_risk(self) -> Array:
        """Indicators (intervals, n)."""
        return self.censoring.spells.survived[:-1]

    @property
    def survived(self) -> Array:
        """Indicators (intervals, n) of having come through with no event of either cause."""
        return self.causes[-1].spells.survived

    @cached_property
    def outlasting(self) -> Array:
        """The share of each interval's competing events that came after half of its events."""
        competing = self.causes[-1].spells.ended
        is_late = self._n_outlasted > self._intervals
        return quotient(competing @ (self.weights * is_late), competing @ self.weights)

    @cached_property
    def shares_to_come(self) -> list[Array]:
        """For each cause (intervals, n): the share of its arm's events there after a row's time."""
        starts, shares = np.append(-np.inf, self.cuts[:-1])[:, None], []
        for ends in self.endings:
            shares.append(np.zeros((len(self.cuts), len(ends))))
            for rows in self.arms:
                times = self.times[rows]
                order = np.argsort(times)
                reached = np.append(0, np.cumsum((self.weights * ends)[rows][order]))
                by_start, by_end, by_time = (
                    reached[np.searchsorted(times[order], each, "right")]
                    for each in (starts, self.cuts[:, None], times)
                )
                shares[-1][:, rows] = np.clip(quotient(by_end - by_time, by_end - by_start), 0, 1)
        return shares


def _quantiles(values: Array, weights: Array, shares: ArrayLike) -> Array:
    """Those of the data in which each row is repeated as often as its weight says."""
    order = np.argsort(values)
    reached = np.cumsum(weights[order]) / weights.sum()
    places = np.searchsorted(reached, np.subtract(shares, 1e-10))  # rounding must not break a tie
    return values[order][places]
