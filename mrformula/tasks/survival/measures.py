"""What is read from the arms' curves. Within a batch, arrays are (B, causes, arms, intervals)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from mrformula.numerics.arrays import Array, dot_each
from mrformula.numerics.basis import Basis
from mrformula.numerics.hazards import quotient
from mrformula.numerics.newton import ROUNDING
from mrformula.numerics.stack import Stage
from mrformula.solving.solver import Output, Solver
from mrformula.solving.totals import function_of, totals
from mrformula.tasks.survival.curves import interval_risks, shifted_risks
from mrformula.tasks.survival.follow_up import FollowUp
from mrformula.tasks.survival.life_tables import LifeTables, hazard_ratios
from mrformula.tasks.survival.strata import Strata, stratified_hazard_ratios
from mrformula.tasks.survival.terms import FittedArm

Measure: TypeAlias = Literal["rmst", "risk", "time-lost", "hazard"]


@dataclass(frozen=True)
class Curves:
    """Within an interval, an arm's curve moves at the times of its own events there."""

    follow_up: FollowUp
    arms: list[FittedArm]
    risks: list[list[Stage]]  # by arm and cause
    strata: Strata | None
    delta: Array | None = None  # the log of the factor by which censoring raises a row's hazard

    @classmethod
    def of(cls, solver: Solver, arms: list[FittedArm], strata: Strata | None) -> Curves:
        return cls(arms[0].follow_up, arms, [interval_risks(solver, x) for x in arms], strata)

    def shifted(self, solver: Solver, delta: Array) -> Curves:
        risks = [
            shifted_risks(solver, arm, stages, delta) if delta[arm.censored].any() else stages
            for arm, stages in zip(self.arms, self.risks, strict=True)
        ]
        return replace(self, risks=risks, delta=delta)

    def measures(self, solver: Solver, wanted: Sequence[Measure]) -> list[Output]:
        """For each horizon and then each measure, the arms' values.

        They are found with the last horizon as the unit of time.
        """
        follow_up, n_arms = self.follow_up, len(self.arms)
        endings = [cause.spells.ended for cause in follow_up.causes]
        times = follow_up.times / follow_up.horizon
        groups = [
            [stage for of_cause in zip(*self.risks, strict=True) for stage in of_cause],
            self._totals(solver, endings),
            self._totals(solver, [follow_up.survived]),
            self._totals(solver, [_time_in_intervals(follow_up)])
            if follow_up.is_whole
            else self._totals(solver, endings, times),
        ]
        if self.strata:
            groups.append([stratified_hazard_ratios(solver, self.arms, self.strata, self.delta)])

        def values(*inputs: Array) -> Array:
            by_horizon = _measures(
                follow_up, *(_by_arm(x, n_arms) for x in inputs[:4]), *inputs[4:]
            )
            return np.hstack([measures[each] for measures in by_horizon for each in wanted])

        stage, horizon = function_of(solver, groups, values), follow_up.horizon
        units = {"rmst": horizon, "time-lost": horizon, "risk": 1.0, "hazard": 1 / horizon}
        return [
            Output(stage, units[each] * np.eye(n_arms, stage.size, number * n_arms))
            for number, each in enumerate(list(wanted) * len(follow_up.horizons))
        ]

    def _totals(
        self, solver: Solver, indicators: Sequence[Array], values: Array | None = None
    ) -> list[Stage]:
        bases = map(Basis, indicators)
        return [totals(solver, x, rows, values) for x in bases for rows in self.follow_up.arms]


def risk_by(solver: Solver, arm: FittedArm, risks: Stage, times: Array) -> Output:
    """An arm's chance of having had the event by each time. `risks` are those of its intervals."""
    follow_up, interval = arm.follow_up, np.searchsorted(arm.follow_up.cuts, times)
    ended = follow_up.causes[0].spells.ended[interval] > 0
    is_past = follow_up.times <= times[:, None]

    def values(risks: Array, past: Array, to_come: Array) -> Array:
        risk = cumulative_risk(risks[:, 0])
        return risk[:, interval] + quotient(past, past + to_come)[:, 0] * np.diff(risk)[:, interval]

    parts = [[totals(solver, Basis(ended & x), arm.step.at_risk)] for x in (is_past, ~is_past)]
    stage = function_of(solver, [[risks], *parts], values)
    return Output(stage, np.eye(stage.size))


def cumulative_risk(risks: Array) -> Array:
    """By time zero and by each cut. It never falls, and it stays between 0 and 1."""
    start = np.zeros((*risks.shape[:-1], 1))
    risk = np.maximum.accumulate(np.concatenate([start, risks], axis=-1).cumsum(axis=-1), axis=-1)
    return np.where(risk > 1 - ROUNDING, 1, risk)


def _by_arm(coef: Array, n_arms: int) -> Array:
    return coef.reshape(len(coef), -1, n_arms, coef.shape[-1])


def _time_in_intervals(follow_up: FollowUp) -> Array:
    ends = np.minimum(np.append(0, follow_up.cuts)[:, None], follow_up.times)
    return np.diff(ends, axis=0) / follow_up.horizon


def _measures(
    follow_up: FollowUp,
    risks: Array,
    ended: Array,
    survived: Array,
    times: Array,
    stratified: Array | None = None,
) -> list[dict[Measure, Array]]:
    """For each horizon, each measure (B, arms).

    `times` are the totals of the events' times or, over all follow-up, of the time at risk. The
    hazards are the ratios, scaled to give the events of all arms over their time at risk.
    """
    risk, by_horizon = cumulative_risk(risks), list[dict[Measure, Array]]()
    risks = np.diff(risk)
    tables = LifeTables.of(risks, ended, survived[:, 0], follow_up.outlasting)
    for number, count in enumerate(follow_up.n_intervals):
        has_events = risk[:, 0, :, count] > 0
        if stratified is None:
            ratios = hazard_ratios(tables.up_to(count, has_events)) * has_events
        else:
            ratios = stratified.reshape(len(risk), -1, has_events.shape[1])[:, number]
        if follow_up.is_whole:
            exposure = dot_each(ratios, dot_each(tables.growth, times[:, 0]))
            rate = quotient(tables.events.sum(axis=(1, 2)), exposure)
            return [{"hazard": ratios * rate[:, None]}]
        horizon, sizes = follow_up.horizons[number] / follow_up.horizon, tables.followed[..., 0]
        lost = dot_each(risks[..., :count], (horizon - quotient(times, ended))[..., :count])
        free = horizon - lost.sum(axis=1)
        rate = quotient(dot_each(sizes, risk[:, 0, :, count]), dot_each(sizes, ratios * free))
        by_horizon.append(
            {
                "rmst": free,
                "risk": risk[:, 0, :, count],
                "time-lost": lost[:, 0],
                "hazard": ratios * rate[:, None],
            }
        )
    return by_horizon
