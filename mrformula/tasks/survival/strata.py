"""The stratified hazard ratio, from an adjusted life table for each arm in each stratum.

A table is the mean of the rows' terms over the stratum. First the weights of its arm are rescaled
in each interval, so that those at risk stand for all of the stratum who are still free of events.
Treatment and censoring may then depend on the stratum in any way, whatever the candidates hold.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrformula.numerics.arrays import ALL, Array, blocks, with_ridge
from mrformula.numerics.basis import Ones
from mrformula.numerics.dual import Rowwise, value_of
from mrformula.numerics.hazards import quotient
from mrformula.numerics.stack import Stage
from mrformula.solving.solver import Solver
from mrformula.solving.totals import STEP
from mrformula.tasks.survival.follow_up import FollowUp
from mrformula.tasks.survival.life_tables import LifeTables, stratified_ratios, stratified_scores
from mrformula.tasks.survival.terms import FittedArm, RiskTerms, Slopes, of_member

ENTRIES_PER_BATCH = 2**19


@dataclass(frozen=True, eq=False)
class Strata:
    names: list[str]  # of the variables whose combinations they are
    codes: Array  # of the problem's rows
    unmodelled: list[str]  # those of their columns that no outcome candidate reads

    @cached_property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    def totals(self, values: Array, rows: slice = ALL) -> Array:
        """From (rows,) to (strata,), or from (intervals, rows) to (intervals, strata)."""
        n_lines = len(np.atleast_2d(values))
        cells = self.codes[rows] + self.count * np.arange(n_lines)[:, None]
        totals = np.bincount(cells.ravel(), values.ravel(), n_lines * self.count)
        return totals.reshape(*values.shape[:-1], self.count)


@dataclass(frozen=True)
class _ArmTables:
    """One arm's terms within the strata, under one set of case weights."""

    arm: FittedArm
    strata: Strata
    counts: Array  # the case weights
    terms: list[list[RiskTerms]]  # by cause
    at_risk: Array  # each row's share of its stratum's weight at risk, over its own w
    survived: Array  # the same for those who survived the interval
    tables: Array  # (2 * causes + 1, strata, intervals): the risks, the endings and the survivors

    @classmethod
    def of(
        cls, arm: FittedArm, strata: Strata, counts: Array, member: int, delta: Array | None
    ) -> _ArmTables:
        rows, follow_up, sizes = arm.step.at_risk, arm.follow_up, strata.totals(counts)
        codes, weights = strata.codes[rows], (counts * of_member(arm.weights, member))[rows]
        inverse = arm.censoring_weights(member)
        at_risk, survived = (x[:, rows] * inverse for x in (follow_up.at_risk, follow_up.survived))
        entering, leaving = (strata.totals(x * weights, rows) for x in (at_risk, survived))
        scales = quotient(np.vstack([sizes, leaving[:-1]]), entering).cumprod(axis=0)
        terms = arm.terms(member, inverse * scales[:, codes])
        if delta is not None:
            rescaled = replace(arm, weights=arm.weights * scales[0, strata.codes])
            terms = [a + b for a, b in zip(terms, rescaled.shift_terms(member, delta), strict=True)]

        def total(each: RiskTerms) -> Array:
            row_weights = (counts * of_member(each.weights, member))[each.rows]
            return strata.totals(each.values * row_weights, each.rows)

        tables = [quotient(np.sum(list(map(total, each)), axis=0), sizes) for each in terms]
        tables += [strata.totals(x[:, rows] * counts[rows], rows) for x in _observed(follow_up)]
        return cls(
            arm,
            strata,
            counts,
            terms,
            at_risk=quotient(at_risk, entering[:, codes]),
            survived=quotient(survived, leaving[:, codes]),
            tables=np.swapaxes(tables, 1, 2),
        )

    def linearised(self, gradient: Array, stage: Stage, place: int) -> Rowwise:
        """The rows' terms in the sum of `gradient` times the tables.

        Its slopes in the rates go into row `place` of the stage's Jacobians.
        """
        strata, counts, rows = self.strata, self.counts, self.arm.step.at_risk
        result, sizes = _Sum(counts, stage, place), strata.totals(counts)
        for cause, terms in enumerate(self.terms):
            self._add_risks(result, terms, quotient(gradient[cause].T, sizes)[:, strata.codes])
        # The risks are means over each stratum, whereas the observed tables are totals.
        means = quotient(strata.totals(counts * value_of(result.terms)[0]), sizes)
        result.terms -= means[strata.codes]
        of_observed = gradient[len(self.terms) :]
        for slopes, indicators in zip(of_observed, _observed(self.arm.follow_up), strict=True):
            values = (slopes[strata.codes[rows]].T * indicators[:, rows]).sum(axis=0)
            result.add(values, np.ones((1, len(counts))), rows)
        return result.terms

    def _add_risks(self, result: _Sum, terms: list[RiskTerms], loadings: Array) -> None:
        """One cause's terms times `loadings` (intervals, n), and the effect of the rescaling."""
        arm, rows = self.arm, self.arm.step.at_risk
        in_scales = np.zeros_like(loadings)  # the terms' slopes in the log of each interval's scale
        for each in terms:
            result.add(_combined(each, loadings), each.weights, each.rows)
            for slopes in each.slopes():
                combined = slopes.combined(loadings[:, each.rows])
                result.add_slopes(slopes, combined, each.weights, each.rows)
                if slopes.hazard is arm.censoring:  # a scale multiplies 1 / G
                    of_censoring = slopes
                    in_scales[:, rows] = combined * value_of(arm.weights)[0, rows]
        _, _, *shifts = terms
        for each in shifts:  # whose weights have the first interval's scale
            weights = value_of(each.weights)[0, each.rows]
            in_scales[0, each.rows] += _combined(each, loadings) * weights
        # An interval's scale is a factor of every later one.
        onward = self.strata.totals(in_scales * self.counts)[::-1].cumsum(axis=0)[::-1]
        onward = onward[:, self.strata.codes[rows]]
        rescaling = -onward * self.at_risk
        rescaling[:-1] += onward[1:] * self.survived[:-1]
        result.add(rescaling.sum(axis=0), arm.weights, rows)
        result.add_slopes(of_censoring, rescaling, arm.weights, rows)


def _combined(terms: RiskTerms, loadings: Array) -> Array:
    return (loadings[:, terms.rows] * terms.values).sum(axis=0)


def _observed(follow_up: FollowUp) -> list[Array]:
    return [*(cause.spells.ended for cause in follow_up.causes), follow_up.survived]


class _Sum:
    """The rows' terms in one equation of a stage, as they are added up."""

    def __init__(self, counts: Array, stage: Stage, place: int) -> None:
        self._counts, self._stage, self._place = counts, stage, place
        self.terms: Rowwise = np.zeros((1, len(counts)))

    def add(self, values: Array, factor: Rowwise, rows: slice) -> None:
        padded = np.zeros((1, len(self._counts)))
        padded[:, rows] = values
        self.terms = self.terms + factor * padded

    def add_slopes(self, slopes: Slopes, combined: Array, weights: Rowwise, rows: slice) -> None:
        """`combined` (intervals, rows) has the terms' slopes in the hazards of `slopes`."""
        hazard, stage, weights = slopes.hazard, self._stage, value_of(weights)
        relative = value_of(hazard.relative)
        self.add(slopes.baseline @ combined, (hazard.relative - relative) * weights, rows)
        in_hazards = combined @ (self._counts * weights * relative)[0, rows]
        block = stage.jacobian.setdefault(hazard.stage, np.zeros((stage.size, hazard.stage.size)))
        block[self._place] += in_hazards @ slopes.spans @ hazard.loading


def stratified_hazard_ratios(
    solver: Solver, arms: Sequence[FittedArm], strata: Strata, delta: Array | None
) -> Stage:
    """For each horizon, each arm's against the first. An arm with no event has a ratio of zero."""
    follow_up, by_member = arms[0].follow_up, []
    for member, counts in enumerate(solver.case_weights):
        by_arm = [_ArmTables.of(arm, strata, counts, member, delta) for arm in arms]
        by_member.append(np.stack([each.tables for each in by_arm], axis=1))
    tables = np.array(by_member)
    ratios = [_ratios(follow_up, tables, count) for count in follow_up.n_intervals]
    stage = solver.stack.add(np.hstack(ratios))
    if not stage.is_recorded:
        return stage
    stage.own_jacobian -= np.eye(stage.size)
    for number, count in enumerate(follow_up.n_intervals):
        gradients = _gradients(follow_up, tables, count, ratios[number][0])
        for place, gradient in enumerate(gradients, start=number * len(arms) + 1):
            terms: Rowwise = np.zeros(())
            for arm, each in enumerate(by_arm):
                terms = terms + each.linearised(gradient[:, arm], stage, place)
            stage.solves(Ones.of_length(len(counts)), terms, span=slice(place, place + 1))
    return stage


def _has_events(follow_up: FollowUp, tables: Array, count: int) -> Array:
    return np.asarray(tables[:, len(follow_up.causes), ..., :count].any(axis=(2, 3)))


def _life_tables(follow_up: FollowUp, tables: Array, count: int, has_events: Array) -> LifeTables:
    risks, ended = np.split(tables[:, :-1], 2, axis=1)
    return LifeTables.of(risks, ended, tables[:, -1], follow_up.outlasting).up_to(count, has_events)


def _ratios(follow_up: FollowUp, tables: Array, count: int) -> Array:
    has_events = _has_events(follow_up, tables, count)
    return stratified_ratios(_life_tables(follow_up, tables, count, has_events)) * has_events


def _gradients(follow_up: FollowUp, tables: Array, count: int, ratios: Array) -> Array:
    """Of each ratio but the first, in `tables` (1, kinds, arms, strata, intervals).

    They are numerical. A stratum's score reads only its own tables, so all move at once.
    """
    has_events = _has_events(follow_up, tables, count)

    def scores_at(probes: Array) -> tuple[Array, Array]:
        life_tables = _life_tables(follow_up, probes, count, has_events)
        scores, information = stratified_scores(life_tables, ratios[None])
        return scores.sum(axis=3)[:, 1:], information[0, 1:, 1:]

    scores, information = scores_at(tables)
    entries = np.indices((*tables.shape[1:3], count)).reshape(3, -1)
    slopes = np.zeros((len(ratios) - 1, *tables.shape[1:]))
    for part in blocks(entries.shape[1], max(ENTRIES_PER_BATCH // tables.size, 1)):
        kind, arm, interval = entries[:, part]
        probes = np.repeat(tables, len(kind), axis=0)
        probes[np.arange(len(kind)), kind, arm, :, interval] += STEP
        slopes[:, kind, arm, :, interval] = (scores_at(probes)[0] - scores) / STEP
    return np.tensordot(ratios[1:, None] * np.linalg.inv(with_ridge(information)), slopes, 1)
