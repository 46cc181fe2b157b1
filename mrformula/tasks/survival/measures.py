"""What is read from the arms' curves. Within a batch, arrays are (B, causes, arms, intervals)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from mrformula.numerics.arrays import Array, dot_each
from mrformula.numerics.basis import Basis
from mrformula.numerics.hazards import quotient
from mrformula.numerics.newton import ROUNDING
from mrformula.numerics.stack import Stage
from mrformula.solving.equation import Aside
from mrformula.solving.solver import Output, Solver
from mrformula.solving.totals import function_of, totals
from mrformula.tasks.survival.curves import interval_risks, shifted_risks
from mrformula.tasks.survival.follow_up import FollowUp
from mrformula.tasks.survival.life_tables import LifeTables, hazard_ratios, stratified_ratios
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

    def measures(self, solver: Solver, wanted: Sequence[Measure], asked: Measure) -> list[Output]:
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
        if self.strata and "hazard" in wanted:
            groups.append([stratified_hazard_ratios(solver, self.arms, self.strata, self.delta)])

        def values(*inputs: Array) -> Array:
            risks, ended, survived, times = (_by_arm(each, n_arms) for each in inputs[:4])
            stratified = inputs[4].reshape(len(risks), -1, n_arms) if inputs[4:] else None
            batch = _ArmTotals(
                follow_up, cumulative_risk(risks), ended, survived[:, 0], times, stratified
            )
            numbers = range(len(follow_up.horizons))
            return np.hstack([batch.measure(each, number) for number in numbers for each in wanted])

        stage, horizon = function_of(solver, groups, values), follow_up.horizon
        units = {"rmst": horizon, "time-lost": horizon, "risk": 1.0, "hazard": 1 / horizon}
        outputs = []
        for number, measure in enumerate(list(wanted) * len(follow_up.horizons)):
            loading = units[measure] * np.eye(n_arms, stage.size, number * n_arms)
            outputs.append(Output(stage, loading) if measure == asked else Aside(stage, loading))
        return outputs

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


@dataclass(frozen=True)
class _ArmTotals:
    """All that the measures are functions of."""

    follow_up: FollowUp
    risk: Array  # by time zero and by each cut
    ended: Array
    survived: Array  # (B, arms, intervals)
    times: Array  # of those who ended or, over all follow-up, the time at risk
    stratified: Array | None  # hazard ratios (B, horizons, arms)

    def measure(self, measure: Measure, number: int) -> Array:
        """The arms' values (B, arms) at one of the horizons."""
        follow_up, count = self.follow_up, self.follow_up.n_intervals[number]
        if measure == "hazard":
            return self._hazards(number)
        if measure == "risk":
            return self.risk[:, 0, :, count]
        horizon = follow_up.horizons[number] / follow_up.horizon
        early_by = horizon - quotient(self.times, self.ended)
        lost = dot_each(np.diff(self.risk)[..., :count], early_by[..., :count])
        return lost[:, 0] if measure == "time-lost" else horizon - lost.sum(axis=1)

    @cached_property
    def _tables(self) -> LifeTables:
        return LifeTables.of(
            np.diff(self.risk), self.ended, self.survived, self.follow_up.outlasting
        )

    def _hazards(self, number: int) -> Array:
        """The ratios, scaled to give the events of all arms over their time at risk."""
        tables, ratios = self._tables, self._ratios(number)
        if self.follow_up.is_whole:
            events, time = tables.events.sum(axis=2), dot_each(tables.growth, self.times[:, 0])
        else:
            events, time = (
                tables.followed[..., 0] * self.measure(x, number) for x in ("risk", "rmst")
            )
        return ratios * quotient(events.sum(axis=1), dot_each(ratios, time))[:, None]

    def _ratios(self, number: int) -> Array:
        """An arm with no event has a ratio of zero."""
        if self.stratified is not None:
            return self.stratified[:, number]
        has_events = self.measure("risk", number) > 0
        tables = self._tables.up_to(self.follow_up.n_intervals[number], has_events)
        if self.follow_up.is_whole:  # whose last risk sets are as small as those of any stratum
            return stratified_ratios(tables.as_one_stratum()) * has_events
        return hazard_ratios(tables) * has_events
