"""What is read from the arms' curves. Each array here is (B, arms, intervals)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mrformula.numerics.arrays import Array, dot_each
from mrformula.numerics.basis import Basis
from mrformula.numerics.hazards import Spells, fit_rates, quotient
from mrformula.numerics.newton import ROUNDING, Tolerance
from mrformula.numerics.stack import Stage
from mrformula.solving.solver import Output, Solver
from mrformula.solving.totals import function_of, totals
from mrformula.tasks.survival.follow_up import FollowUp
from mrformula.tasks.survival.problem import Measure


@dataclass(frozen=True)
class Curves:
    """Within an interval, an arm's curve falls at the times of its own events there."""

    follow_up: FollowUp
    drops: list[Stage]  # by arm

    def measures(self, solver: Solver, wanted: Sequence[Measure]) -> list[Output]:
        """For each measure, the arms' values. They are found with the horizon as unit of time."""
        spells, horizon = self.follow_up.event.spells, self.follow_up.horizon
        events = self._totals(solver, spells.ended)
        survivors = self._totals(solver, spells.survived)
        spent = self._totals(solver, spells.ended, self.follow_up.times / horizon)

        def values(drops: Array, events: Array, survivors: Array, spent: Array) -> Array:
            risk = _risk(drops)
            drops, by_measure = np.diff(risk), {"risk": risk[..., -1]}
            by_measure["rmst"] = 1 - (drops * (1 - quotient(spent, events))).sum(axis=2)
            if "hazard" in wanted:
                # The ratios are scaled to give, over the time at risk, the events of all arms.
                ratios = _hazard_ratios(drops, events, survivors)
                sizes = events[..., 0] + survivors[..., 0]
                had, time = (
                    dot_each(sizes, by_measure["risk"]),
                    dot_each(sizes, ratios * by_measure["rmst"]),
                )
                by_measure["hazard"] = ratios * quotient(had, time)[:, None]
            return np.hstack([by_measure[each] for each in wanted])

        stage = function_of(solver, [self.drops, events, survivors, spent], values)
        units, count = {"rmst": horizon, "risk": 1.0, "hazard": 1 / horizon}, len(self.drops)
        return [
            Output(stage, units[each] * np.eye(count, stage.size, number * count))
            for number, each in enumerate(wanted)
        ]

    def survival(self, solver: Solver, times: Array) -> list[Output]:
        """At each time, the arms' chances of having had no event."""
        follow_up, interval = self.follow_up, np.searchsorted(self.follow_up.cuts, times)
        ended, is_past = follow_up.event.spells.ended[interval], follow_up.times <= times[:, None]

        def values(drops: Array, past: Array, to_come: Array) -> Array:
            risk, share = _risk(drops), quotient(past, past + to_come)
            curves = 1 - risk[..., interval] - share * np.diff(risk)[..., interval]
            return curves.swapaxes(1, 2).reshape(len(drops), -1)

        groups = [self.drops, *(self._totals(solver, ended * x) for x in (is_past, ~is_past))]
        stage = function_of(solver, groups, values)
        return [Output(stage, np.eye(stage.size))]

    def _totals(self, solver: Solver, columns: Array, values: Array | None = None) -> list[Stage]:
        basis, arms = Basis(columns), self.follow_up.event.pooled.arms
        return [totals(solver, basis, rows, values) for rows in arms]


def _risk(drops: Array) -> Array:
    """By time zero and by each cut. It never falls, and it stays between 0 and 1."""
    risk = np.maximum.accumulate(np.pad(drops, [(0, 0), (0, 0), (1, 0)]).cumsum(axis=2), axis=2)
    return np.where(risk > 1 - ROUNDING, 1, risk)


def _hazard_ratios(drops: Array, events: Array, survivors: Array) -> Array:
    """Proportional hazards, fitted to the adjusted life tables under each arm's own censoring.

    Without candidates those are the observed tables, so this is Cox's estimate. An arm with no
    event has a ratio of zero.
    """
    size, n_arms, n_intervals = drops.shape
    at_risk, has_events = events + survivors, drops.sum(axis=2) > 0
    kaplan_meier = np.ones_like(drops)  # at the start of each interval
    kaplan_meier[..., 1:] = quotient(survivors, at_risk).cumprod(axis=2)[..., :-1]
    uncensored = quotient(at_risk, kaplan_meier) * has_events[..., None]
    left = np.clip(1 - drops.cumsum(axis=2), 0, None)
    # A row for the survivors of each arm in each interval, and then one for its events.
    weights = np.hstack([left * uncensored, drops * uncensored]).reshape(size, -1)
    cells = np.tile(np.eye(n_intervals), n_arms)
    spells = Spells(np.hstack([cells, 0 * cells]), np.hstack([0 * cells, cells]))
    design = np.tile(np.eye(n_arms).repeat(n_intervals, axis=1), 2)[None, 1:]
    coef = np.zeros((1, n_arms - 1 + n_intervals))
    for members in (weights[:1], weights):  # the first member's fit is a start for all
        tolerance = Tolerance(members.sum(axis=1) + 1e-100)
        solution = fit_rates(spells, design, 0.0, members, coef, tolerance)[0]
        coef = np.where(solution.converged[:, None], solution.coef, 0)
    ratios = np.exp(np.hstack([np.zeros((size, 1)), coef[:, : n_arms - 1]])) * has_events
    return np.where(solution.converged[:, None], ratios, np.nan)
