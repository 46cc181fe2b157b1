"""Departures from missing at random: their grid, and the estimates over it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrformula.analysis.estimates.reported import estimated, holding
from mrformula.analysis.estimator import Analysis
from mrformula.analysis.follow_ups import check_offered, derivation_from, fit_behind
from mrformula.analysis.grouping import By, names_in
from mrformula.analysis.record import Record
from mrformula.analysis.sensitivity.among import levels_of, rows_among
from mrformula.analysis.sensitivity.ranges import (
    MissingGroups,
    ShiftScale,
    impossible_in_words,
    link_for_shifts,
    range_of,
)
from mrformula.errors import ConvergenceError, FormulaError, listing
from mrformula.frames.columns import plain_level
from mrformula.inference.covariance import covariance
from mrformula.inference.estimates import Estimates
from mrformula.inference.parallel import Runner
from mrformula.numerics.arrays import Array, blocks
from mrformula.solving.solver import MAIN_MODEL

PARAMETERS_AT_ONCE = 400

Delta: TypeAlias = ArrayLike | Mapping[Any, ArrayLike]
Point: TypeAlias = tuple[float, ...]  # a delta for each axis


@dataclass(frozen=True)
class DeltaAdjustment:
    """One call of sensitivity(). It is stored field by field."""

    by: By
    grid: dict[Any, list[float]]  # the deltas of each level
    among: str | None = None
    scale: ShiftScale = "response"

    @property
    def columns(self) -> list[str]:
        """The columns and conditions that it reads."""
        return [*names_in(self.by), *filter(None, [self.among])]


@dataclass(frozen=True)
class Axis:
    """The missing responses that share a delta: one level of one adjustment."""

    adjustment: DeltaAdjustment
    level: Any

    @property
    def deltas(self) -> list[float]:
        return self.adjustment.grid[self.level]

    def settings(self, sign: str) -> list[str]:
        """Such as ["arm=1", "week=8"]."""
        names = names_in(self.adjustment.by)
        pairs = zip(names, self.level if len(names) > 1 else [self.level], strict=False)
        return [f"{name}{sign}{value}" for name, value in pairs]


def axes_of(adjustments: Sequence[DeltaAdjustment]) -> list[Axis]:
    return [Axis(adjustment, level) for adjustment in adjustments for level in adjustment.grid]


def grid_of(analysis: Analysis, delta: Delta, by: By) -> dict[Any, list[float]]:
    if by is None:
        if isinstance(delta, Mapping):
            raise FormulaError("delta is given by level. Name the column of those levels in by=.")
        return {None: _values(delta)}
    levels = levels_of(analysis.compiled, analysis.inputs, by)[1]
    given = delta if isinstance(delta, Mapping) else dict.fromkeys(levels, delta)
    if unknown := [level for level in given if _plain(level) not in levels]:
        raise FormulaError(f"{by!r} has no level {listing(unknown)}. Use {listing(levels)}.")
    given = {_plain(level): values for level, values in given.items()}
    return {level: _values(given.get(level, 0.0)) for level in levels}


def _values(delta: ArrayLike) -> list[float]:
    values = pd.to_numeric(pd.Series(np.ravel(delta)), errors="coerce").to_numpy(dtype=float)
    if not values.size or not np.isfinite(values).all():
        raise FormulaError(f"delta must be a finite number or a list of them, not {delta!r}.")
    return list(dict.fromkeys(values.tolist()))


def _plain(level: Any) -> Any:
    return tuple(map(plain_level, level)) if isinstance(level, tuple) else plain_level(level)


def shiftable(record: Record) -> Analysis:
    """The analysis of a fit, or of the fit that margins or contrasts were made from."""
    fit = fit_behind(record)
    check_offered(fit, "sensitivity")
    return Analysis.of(fit).for_shifts()


class Departures:
    """A result's estimates at any departures. They share its weights, and one set of refits."""

    def __init__(
        self,
        record: Record,
        analysis: Analysis,
        adjustments: Sequence[DeltaAdjustment],
        runner: Runner,
    ) -> None:
        self._record, self._analysis, self._runner = record, analysis, runner
        self._moved = np.vstack([_rows_moved(analysis, each) for each in adjustments])
        axes, has_link = axes_of(adjustments), link_for_shifts(analysis.problem) is not None
        self._is_on_link = np.array([has_link and x.adjustment.scale == "link" for x in axes])
        self._reach = np.array([np.abs(axis.deltas).max() for axis in axes])
        self._labels = estimated(analysis.record).labels
        self._derive = derivation_from(analysis.record, record)

    def at(self, points: Sequence[Point]) -> list[Record]:
        """A record for each point, whose notes are the cautions about its standard errors."""
        records, pending = {}, [point for point in points if any(point)]
        problem, size = self._analysis.problem, len(self._analysis.record.params)
        is_linear = problem.shifts_means and problem.main.family.is_linear
        is_linear = is_linear and not self._is_on_link.any()
        for part in blocks(
            len(pending), len(points) if is_linear else max(PARAMETERS_AT_ONCE // size, 1)
        ):
            chunk = pending[part]
            joint, cautions = self._along_axes if is_linear else self._joint(chunk)
            for place, point in enumerate(chunk):
                mixture = self._mixture(point) if is_linear else np.eye(len(chunk))[place]
                records[point] = self._record_at(
                    point, np.kron(mixture, np.eye(size)), joint, cautions
                )
        return [records.get(point) or replace(self._record, notes=[]) for point in points]

    def impossibility(self, points: Sequence[Point]) -> str | None:
        """A warning, if at some of `points` the missing responses could not have their means."""
        if self._groups is None:
            return None
        means = {point: self._groups.worst(self._means_of_missing(point)) for point in points}
        if not (impossible := {point: mean for point, mean in means.items() if mean is not None}):
            return None
        nearest = min(impossible, key=lambda point: np.abs(point).sum())
        cause = f"delta = {listing(each for each in nearest if each)}"
        if len(impossible) > 1:
            cause += f", the nearest of {len(impossible)} such points,"
        return impossible_in_words(self._analysis.compiled, cause, impossible[nearest])

    def possible(self, start: Point, axis: int) -> tuple[float, float]:
        """The range of one axis's delta, with the others as they are at `start`."""
        if self._groups is None or not (is_moved := self._shares[axis] > 0).any():
            return -np.inf, np.inf
        means = self._means_of_missing(start)[is_moved]
        low, high = self._groups.bounds
        return float(np.max(low - means)), float(np.min(high - means))

    @cached_property
    def _groups(self) -> MissingGroups | None:
        """None where every departure is possible."""
        on_response = self._moved[~self._is_on_link & (self._reach > 0)]
        return MissingGroups.of(self._analysis.compiled, list(on_response))

    @cached_property
    def _shares(self) -> Array:
        """Whether each axis adds its delta to each group: (axes, groups)."""
        assert self._groups is not None
        firsts = [rows[0] for rows in self._groups.members]
        return 1.0 * self._moved[:, firsts] * (~self._is_on_link & (self._reach > 0))[:, None]

    @cached_property
    def _unshifted_means(self) -> Array:
        """Sampling error can put one a little out of range, for which no delta is to blame."""
        assert self._groups is not None
        means = self._analysis.missing_means(self._analysis.shift())
        return np.clip(self._groups.means(means), *self._groups.bounds)

    def _means_of_missing(self, point: Point) -> Array:
        return self._unshifted_means + np.array(point) @ self._shares

    @cached_property
    def _along_axes(self) -> tuple[Estimates, list[str]]:
        """At zero and at each level's furthest departure, of which any point is a mixture."""
        corners = np.vstack([0 * self._reach, np.diag(self._reach)[self._reach > 0]])
        return self._joint(list(map(tuple, corners)))

    def _mixture(self, point: Point) -> Array:
        shares = np.array(point)[self._reach > 0] / self._reach[self._reach > 0]
        return np.r_[1 - shares.sum(), shares]

    def _joint(self, points: Sequence[Point]) -> tuple[Estimates, list[str]]:
        full = self._analysis.fit(
            deltas=[(point * ~self._is_on_link) @ self._moved for point in points],
            link_deltas=[(point * self._is_on_link) @ self._moved for point in points],
        )
        if MAIN_MODEL in (*full.log.unconverged, *full.log.separated):
            if len(points) == 1:
                raise self._out_of_range(points[0])
            for point in points:  # to name the one at fault
                self._joint([point])
        errors = covariance(full, self._runner)
        labels = self._labels * len(points)
        joint = Estimates(labels, full.params, errors.matrix, reweightings=errors.reweightings)
        return joint, errors.cautions

    def _record_at(
        self, point: Point, loading: Array, joint: Estimates, cautions: list[str]
    ) -> Record:
        """`loading` makes this point's parameters from the `joint` ones of several points."""
        fit, shifted = self._analysis.record, joint.combine(loading, self._labels)
        largest = np.abs(point * ~self._is_on_link).max()
        is_outside = fit.proportions and not 0 <= shifted.values.min() <= shifted.values.max() <= 1
        if range_of(self._analysis.problem) == (0, 1) and largest and (is_outside or largest >= 1):
            raise self._out_of_range(point)
        derived = self._derive(holding(fit, shifted))
        return replace(derived, notes=cautions, reweightings=None, source=None)

    def _out_of_range(self, point: Point) -> ConvergenceError:
        remedy = "Use smaller values."
        if np.any(point * ~self._is_on_link):
            remedy = 'delta is on the scale of the response; use smaller values, or scale="link".'
        return ConvergenceError(
            f"There is no estimate at delta = {listing(map(float, point))}, which takes the mean "
            f"out of the response's range. {remedy}"
        )


def _rows_moved(analysis: Analysis, adjustment: DeltaAdjustment) -> Array:
    """A mask of the problem's rows for each level: (levels, rows)."""
    codes, levels = levels_of(analysis.compiled, analysis.inputs, adjustment.by)
    in_level = codes == np.arange(len(levels))[:, None]
    return in_level & rows_among(analysis.compiled, analysis.inputs, adjustment.among)
