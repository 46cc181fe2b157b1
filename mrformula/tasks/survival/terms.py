"""The rows' terms in an arm's risk of each cause in each interval, with their derivatives.

This is the augmented estimator of Robins and Rotnitzky. Let S be a row's fitted chance of having
had no event, f its chance of the cause in an interval, G its chance of being uncensored and w the
arm's weight. The risk in interval k is the mean over all rows of

    f_k + w * (ended_k / G_k + f_k * sum over j <= k of handed_j / S_(j-1))

    handed_j = survived_(j-1) / G_(j-1) - at_risk_j / G_j

So an event counts by its weight, and the model predicts for whatever weight is not followed into
the next interval. Within an interval, the competing event befalls those whom the event spared.

A term depends on every earlier rate, which duals would carry at a far greater cost than `Slopes`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mrformula.numerics.arrays import ALL, Array
from mrformula.numerics.dual import Rowwise, value_of
from mrformula.numerics.hazards import CERTAIN
from mrformula.problem.problem import Step
from mrformula.tasks.survival.follow_up import FollowUp
from mrformula.tasks.survival.hazards import LARGEST_PREDICTOR, Hazard

LARGEST_HAZARD = 200  # cumulative; beyond it survival is nil, and yet has a finite inverse


@dataclass(frozen=True)
class Slopes:
    """How each row's term k moves with its own hazard j. The arrays are (intervals, rows).

    The slope is later_k * earlier_j for j < k, and same_k for j = k. A row's hazard j is its
    relative hazard times the sum of the rates that `spans` marks for j.
    """

    hazard: Hazard
    spans: Array
    later: Array
    earlier: Array
    same: Array

    @property
    def baseline(self) -> Array:
        """Hazard j of a row whose relative hazard is one. A certainty does not move."""
        rates = self.hazard.rates[0]
        return self.spans @ np.where(rates < CERTAIN, rates, 0)

    def in_relative_hazard(self) -> Array:
        """The slope of each term in the row's relative hazard."""
        baseline = self.baseline
        before = np.tri(len(baseline), k=-1) * baseline
        return self.later * (before @ self.earlier) + self.same * baseline[:, None]

    def summed(self, weights: Array) -> Array:
        """The slopes (k, j), summed over the rows with these weights."""
        return np.tril((self.later * weights) @ self.earlier.T, -1) + np.diag(self.same @ weights)

    def combined(self, loadings: Array) -> Array:
        """The slopes (j, rows) of each row's sum of `loadings` times its terms."""
        after = np.tri(len(loadings), k=-1).T
        return self.earlier * (after @ (loadings * self.later)) + self.same * loadings


@dataclass(frozen=True)
class RiskTerms:
    """Some rows' terms are `values` (intervals, rows) times their `weights`."""

    values: Array
    rows: slice
    weights: Rowwise  # of all rows, for each member of the batch
    slopes: Callable[[], Iterator[Slopes]]  # which only the full fit needs


def of_member(values: Rowwise, member: int) -> Array:
    """One member's row of a batch, whose members may share a single row."""
    batch = value_of(values)
    return batch[member if len(batch) > 1 else 0]


@dataclass(frozen=True)
class _Chances:
    """Some rows' fitted chances (intervals, rows)."""

    free: Array  # of having had no event: at the start, and after each interval
    endings: list[Array]  # of each cause in each interval

    @classmethod
    def of(cls, spared: Sequence[Array]) -> _Chances:
        """`spared` has, for each cause, what `free` would be if it were the only one."""
        free, endings = spared[0], [spared[0][:-1] - spared[0][1:]]
        if len(spared) == 1:
            return cls(free, endings)
        rival = spared[1]
        return cls(free * rival, [endings[0] * rival[:-1], free[1:] * (rival[:-1] - rival[1:])])

    def on(self, rows: slice) -> _Chances:
        return _Chances(self.free[:, rows], [each[:, rows] for each in self.endings])

    def slopes(
        self, cause: int, hazards: Sequence[Hazard], factors: Sequence[Array | float]
    ) -> Iterator[Slopes]:
        """Of the chances of `cause`, in each cause's hazard, times that cause's factor."""
        ending = self.endings[cause]
        for other, (hazard, factor) in enumerate(zip(hazards, factors, strict=True)):
            if other == cause:  # more of those whom it would have spared
                same = sum(self.endings[cause + 1 :], self.free[1:])
            else:  # fewer, if the other cause comes first
                same = -ending if other < cause else np.zeros_like(ending)
            earlier = np.broadcast_to(factor, ending.shape)
            yield Slopes(hazard, np.eye(len(ending)), -ending, earlier, same * factor)


def _spared(cumulative: Array, relative: Array) -> Array:
    """exp(-cumulative * relative) for `cumulative` (intervals, rows or 1), below a row of ones."""
    exponent = np.zeros((len(cumulative) + 1, len(relative)))
    np.multiply(-cumulative, relative, out=exponent[1:])
    return np.exp(np.maximum(exponent, -LARGEST_HAZARD, out=exponent), out=exponent)


def _cumulated(values: Array) -> Array:
    """Down the intervals. A product with a triangle is several times faster than np.cumsum."""
    return np.tri(len(values)) @ values


@dataclass(frozen=True)
class FittedArm:
    """An arm's fitted hazards and weights. Its methods take one member of the batch at a time."""

    follow_up: FollowUp
    step: Step
    causes: list[Hazard]  # the event, and any competing event
    censoring: Hazard
    weights: Rowwise

    def censoring_weights(self, member: int) -> Array:
        """1 / G, of the arm's rows in each interval."""
        cumulative = np.cumsum(self.censoring.rates[member, :-1])[:, None]
        relative = of_member(self.censoring.relative, member)[self.step.at_risk]
        return 1 / _spared(cumulative, relative)[1:]

    def terms(self, member: int, censoring_weights: Array) -> list[list[RiskTerms]]:
        """For each cause: the predictions for all rows, and the corrections of the arm's."""
        rows, follow_up, n_causes = self.step.at_risk, self.follow_up, len(self.causes)
        chances = _Chances.of(
            [
                _spared(np.cumsum(each.rates[member])[:, None], of_member(each.relative, member))
                for each in self.causes
            ]
        )
        in_arm = chances.on(rows)
        at_risk = follow_up.at_risk[:, rows] * censoring_weights
        survived = follow_up.survived[:, rows] * censoring_weights
        handed = -at_risk
        handed[1:] += survived[:-1]
        carried = _cumulated(handed / in_arm.free[:-1])
        ended = [each.spells.ended[:, rows] * censoring_weights for each in follow_up.causes]

        def slopes(cause: int) -> Iterator[Slopes]:
            yield from in_arm.slopes(cause, self.causes, [carried] * n_causes)
            ending, entering = in_arm.endings[cause], at_risk / in_arm.free[:-1]
            yield Slopes(
                self.censoring,
                spans=np.tri(len(ending), len(ending) + 1),
                later=ending,
                earlier=survived / in_arm.free[1:] - entering,
                same=ended[cause] - ending * entering,
            )

        ones, terms = np.ones((1, self.step.length)), []
        for cause, ending in enumerate(chances.endings):
            of_predictions = partial(chances.slopes, cause, self.causes, [1.0] * n_causes)
            corrections = ended[cause] + in_arm.endings[cause] * carried
            terms.append(
                [
                    RiskTerms(ending, ALL, ones, of_predictions),
                    RiskTerms(corrections, rows, self.weights, partial(slopes, cause)),
                ]
            )
        return terms

    @property
    def censored(self) -> slice:
        return slice(self.step.observed.stop, self.step.at_risk.stop)

    def shift_terms(self, member: int, delta: Array) -> list[list[RiskTerms]]:
        """For each cause, what is added if censoring multiplies the event's hazard by exp(delta).

        That is each censored row's later chances under the raised hazard, less those under its own.
        """
        rows, delta = self.censored, np.clip(delta, -LARGEST_PREDICTOR, LARGEST_PREDICTOR)
        unraised = [shares[:, rows] for shares in self.follow_up.shares_to_come]
        raised = [unraised[0] * np.exp(delta[rows]), *unraised[1:]]
        terms: list[list[RiskTerms]] = [[] for _ in self.causes]
        for weights, factors in ((self.weights, raised), (-self.weights, unraised)):
            chances = _Chances.of(
                [
                    _spared(
                        _cumulated(each.rates[member, :, None] * factor),
                        of_member(each.relative, member)[rows],
                    )
                    for each, factor in zip(self.causes, factors, strict=True)
                ]
            )
            for cause, ending in enumerate(chances.endings):
                slopes = partial(chances.slopes, cause, self.causes, factors)
                terms[cause].append(RiskTerms(ending, rows, weights, slopes))
        return terms
