"""Hazard ratios from the arms' adjusted life tables. An array's last axis is the interval."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mrformula.numerics.arrays import Array
from mrformula.numerics.hazards import Spells, fit_rates, quotient
from mrformula.numerics.newton import Solution, Tolerance, maximise


@dataclass(frozen=True)
class LifeTables:
    """The counts that the adjusted risks would give under each arm's own censoring.

    Without candidates they are the observed counts. The arrays are (B, arms, intervals), or
    (B, arms, strata, intervals).
    """

    events: Array
    survivors: Array  # at risk of the event, and spared by it
    followed: Array  # the number who were in fact at risk
    growth: Array  # the adjusted number at risk, over that

    @classmethod
    def of(cls, risks: Array, ended: Array, survived: Array, outlasting: Array) -> LifeTables:
        """`risks` and the observed `ended` have the causes on their second axis.

        `outlasting` is the share of an interval's competing events that count as at risk in it.
        """
        followed, ending = ended.sum(axis=1) + survived, risks.sum(axis=1)
        kaplan_meier = np.ones_like(followed)  # at the start of each interval
        kaplan_meier[..., 1:] = quotient(survived, followed).cumprod(axis=-1)[..., :-1]
        uncensored, free = quotient(followed, kaplan_meier), 1 - ending.cumsum(axis=-1)
        return cls(
            events=risks[:, 0] * uncensored,
            survivors=(free + outlasting * risks[:, 1:].sum(axis=1)) * uncensored,
            followed=followed,
            growth=quotient(free + ending, kaplan_meier),
        )

    def up_to(self, count: int, has_events: Array) -> LifeTables:
        """The first intervals, of the arms that `has_events` (B, arms) marks."""
        kept = has_events.reshape(*has_events.shape, *[1] * (self.events.ndim - 2))
        return LifeTables(**{name: x[..., :count] * kept for name, x in vars(self).items()})


def hazard_ratios(tables: LifeTables) -> Array:
    """Against the first arm, by Cox's model for grouped times."""
    size, n_arms, n_intervals = tables.events.shape
    # A row for the survivors of each arm in each interval, and then one for its events.
    weights = np.hstack([np.maximum(tables.survivors, 0), tables.events]).reshape(size, -1)
    cells = np.tile(np.eye(n_intervals), n_arms)
    spells = Spells(np.hstack([cells, 0 * cells]), np.hstack([0 * cells, cells]))
    design = np.tile(np.eye(n_arms).repeat(n_intervals, axis=1), 2)[None, 1:]
    coef = np.zeros((1, n_arms - 1 + n_intervals))
    for members in (weights[:1], weights):  # the first member's fit is a start for all
        tolerance = Tolerance(members.sum(axis=1) + 1e-100)
        solution = fit_rates(spells, design, 0.0, members, coef, tolerance)[0]
        coef = np.where(solution.converged[:, None], solution.coef, 0)
    return _ratios(solution, n_arms)


def _ratios(solution: Solution, n_arms: int) -> Array:
    logs = np.pad(solution.coef[:, : n_arms - 1], [(0, 0), (1, 0)])
    return np.where(solution.converged[:, None], np.exp(logs), np.nan)


def stratified_scores(tables: LifeTables, ratios: Array) -> tuple[Array, Array]:
    """Cox's score (B, arms, strata, intervals), and minus its total's slope in the log ratios.

    An arm's score is (events * sum(exposure) - exposure * sum(events)) / sum(at risk), where the
    sums are over the arms and the last two count each arm times its ratio. Those who have the event
    are exposed for half of the interval. This is Mantel and Haenszel's treatment of ties, which
    stays unbiased however small the strata are; a baseline fitted in each would not.
    """
    ratios = ratios[..., None, None]
    events, followed = tables.events, ratios * tables.followed
    exposure = ratios * (tables.survivors + events / 2)
    inverse = quotient(np.ones(()), followed.sum(axis=1, keepdims=True))
    expected = exposure * events.sum(axis=1, keepdims=True) * inverse
    scores = events * exposure.sum(axis=1, keepdims=True) * inverse - expected

    def crossed(left: Array, right: Array) -> Array:
        return np.einsum("bask,bcsk->bac", left * inverse, right)

    information = expected.sum(axis=(2, 3))[..., None] * np.eye(events.shape[1])
    return scores, information + crossed(scores, followed) - crossed(events, exposure)


def stratified_ratios(tables: LifeTables) -> Array:
    """Against the first arm, with a baseline for each stratum."""

    def derivatives(coef: Array, active: Array) -> tuple[Array, Array]:
        chosen = LifeTables(**{name: x[active] for name, x in vars(tables).items()})
        scores, information = stratified_scores(chosen, np.exp(np.pad(coef, [(0, 0), (1, 0)])))
        return scores.sum(axis=(2, 3))[:, 1:], information[:, 1:, 1:]

    n_arms = tables.events.shape[1]
    tolerance = Tolerance(np.abs(tables.events).sum(axis=(1, 2, 3)) + 1e-100)
    return _ratios(maximise(derivatives, np.zeros((1, n_arms - 1)), tolerance), n_arms)
