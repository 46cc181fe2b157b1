"""Hazard ratios from the arms' adjusted life tables. An array's last axis is the interval."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mrformula.numerics.arrays import Array
from mrformula.numerics.hazards import event_score, quotient
from mrformula.numerics.newton import MOST_ITERATIONS, ROUNDING, Derivatives, Tolerance, maximise

LAST_STEP = 1e-7  # of a rate; it leaves an error of about its square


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

    def as_one_stratum(self) -> LifeTables:
        return LifeTables(**{name: x[:, :, None] for name, x in vars(self).items()})

    def up_to(self, count: int, has_events: Array) -> LifeTables:
        """The first intervals, of the arms that `has_events` (B, arms) marks."""
        kept = has_events.reshape(*has_events.shape, *[1] * (self.events.ndim - 2))
        return LifeTables(**{name: x[..., :count] * kept for name, x in vars(self).items()})


def hazard_ratios(tables: LifeTables) -> Array:
    """Against the first arm, by Cox's model for grouped times.

    An arm survives an interval with probability exp(-rate * ratio). The rates are profiled out.
    """
    survivors = np.maximum(tables.survivors, 0)
    events = tables.events * (survivors.sum(axis=1, keepdims=True) > 0)

    def derivatives(coef: Array, active: Array) -> tuple[Array, Array]:
        ratios = _ratios(coef)[..., None]
        scores, curvatures = _at_best_rates(events[active], survivors[active], ratios)
        shares = quotient(curvatures, curvatures.sum(axis=1, keepdims=True))
        information = _diagonal(curvatures.sum(axis=2)) - shares @ curvatures.swapaxes(1, 2)
        return scores.sum(axis=2)[:, 1:], information[:, 1:, 1:]

    return _solved(derivatives, (events + survivors).sum(axis=(1, 2)), n_arms=events.shape[1])


def _at_best_rates(events: Array, survivors: Array, ratios: Array) -> tuple[Array, Array]:
    """Each cell's score and information for its log hazard, at the rates that fit best."""
    exposure = ((survivors + events / 2) * ratios).sum(axis=1, keepdims=True)
    rates = quotient(events.sum(axis=1, keepdims=True), exposure)
    for _ in range(MOST_ITERATIONS):  # Newton's steps, which rise to the solution from this start
        hazards = rates * ratios
        gains, losses = events * (slopes := event_score(hazards)), survivors * hazards
        scores, curvatures = gains - losses, gains * (hazards + slopes - 1) + losses
        steps = quotient(scores.sum(axis=1, keepdims=True), curvatures.sum(axis=1, keepdims=True))
        if not (np.abs(steps) > LAST_STEP).any():
            break
        rates = rates * (1 + steps)
    return scores - curvatures * steps, curvatures


def _solved(derivatives: Derivatives, sizes: Array, n_arms: int) -> Array:
    """The ratios at which the scores are zero, or NaN. `sizes` are those of the members' data."""
    coef, sizes = np.zeros((1, n_arms - 1)), np.abs(sizes) + 1e-100

    def with_floor(coef: Array, active: Array) -> tuple[Array, Array]:
        """Beside an arm with no event, the score and information are both rounding error."""
        scores, information = derivatives(coef, active)
        return scores, information + ROUNDING * sizes[active, None, None] * np.eye(n_arms - 1)

    for count in sorted({1, len(sizes)}):  # the first member's fit is a start for all
        solution = maximise(with_floor, coef, Tolerance(sizes[:count]))
        coef = np.where(solution.converged[:, None], solution.coef, 0)
    return np.where(solution.converged[:, None], _ratios(coef), np.nan)


def _ratios(coef: Array) -> Array:
    return np.exp(np.hstack([np.zeros((len(coef), 1)), coef]))


def _diagonal(values: Array) -> Array:
    return values[..., None] * np.eye(values.shape[-1])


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

    information = _diagonal(expected.sum(axis=(2, 3)))
    return scores, information + crossed(scores, followed) - crossed(events, exposure)


def stratified_ratios(tables: LifeTables) -> Array:
    """Against the first arm, with a baseline for each stratum."""

    def derivatives(coef: Array, active: Array) -> tuple[Array, Array]:
        chosen = LifeTables(**{name: x[active] for name, x in vars(tables).items()})
        scores, information = stratified_scores(chosen, _ratios(coef))
        return scores.sum(axis=(2, 3))[:, 1:], information[:, 1:, 1:]

    return _solved(derivatives, tables.events.sum(axis=(1, 2, 3)), n_arms=tables.events.shape[1])
