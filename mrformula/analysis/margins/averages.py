"""Averages of predictions and of their slopes, with derivatives for the delta method."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mrformula.analysis.margins.means import MeanFunction
from mrformula.analysis.margins.population import Design, Population
from mrformula.inference.scales import ContrastScale
from mrformula.numerics.arrays import Array

BLOCK = 2**23  # bootstrap replicates held at once, times the rows and the parameters
# Errors in a derivative, relative to its size before its parts cancel.
ROUNDING, DIFFERENCING = 1e-10, 1e-5


class Groups:
    """Subgroups of a population, each averaged over with its rows' weights."""

    def __init__(self, population: Population, members: Sequence[Array], sampled: bool) -> None:
        self._population, self._members, self.are_sampled = population, members, sampled
        self._totals = [population.weights[rows].sum() for rows in members]

    def average(self, values: Array) -> Array:
        """(k, n) -> (k, groups)."""
        weights = self._population.weights
        return np.column_stack([values[:, x] @ weights[x] for x in self._members]) / self._totals

    def influence(self, values: Array) -> Array:
        """Each sampled row's influence on the groups' averages; none if the rows are fixed."""
        if not self.are_sampled:
            return np.empty((len(self._members), 0))
        completion, by_group = self._population.completion, []
        for rows, total, mean in zip(
            self._members, self._totals, *self.average(values[None]), strict=True
        ):
            centred = np.zeros(len(values))
            centred[rows] = (values[rows] - mean) / total
            by_group.append(
                self._by_unit(centred) + (completion.influence(centred) if completion else 0)
            )
        return np.array(by_group)

    @property
    def shares(self) -> Array:
        """Each sampled row's share of each group's weight."""
        every = np.arange(len(self._population.weights))
        sums = np.array([self._by_unit(np.isin(every, rows)) for rows in self._members])
        return sums / sums.sum(axis=1, keepdims=True)

    def counts(self, among: Array) -> list[int | None]:
        """The sampled rows in each group that have a row `among` these. With visits, subjects."""
        units = self._population.units
        if not len(units) or self._population.completion:
            return [None] * len(self._members)
        return [len(np.unique(units[rows[among[rows]]])) for rows in self._members]

    def _by_unit(self, values: Array) -> Array:
        population = self._population
        return np.bincount(population.units, population.weights * values, population.n_units)


@dataclass(frozen=True)
class Averaged:
    """A function of the coefficients, in each group of rows."""

    values: Array  # (draws, groups): at the estimate, and then at each bootstrap replicate
    # At the estimate, in the coefficients and then in the log weight of each sampled row, if any.
    jacobian: Array
    means: tuple[Array, ...] = ()  # that it is made from, by group: a level's, and any reference's

    def __sub__(self, other: Averaged) -> Averaged:
        jacobian = _cleaned(self.jacobian - other.jacobian, ROUNDING * np.abs(self.jacobian))
        return Averaged(self.values - other.values, jacobian)


def _cleaned(derivative: Array, noise: Array) -> Array:
    """What the model fixes gets a standard error of exactly zero, and so no test."""
    return np.where(np.abs(derivative) < noise, 0, derivative)


def mean_of(function: MeanFunction, design: Design, draws: Array, groups: Groups) -> Averaged:
    gradient = function.gradient(design, draws[0])
    mean = _averaged(partial(function.mean, design), gradient, ROUNDING, draws, groups)
    return replace(mean, means=(mean.values[0],))


def slope_of(
    function: MeanFunction, design: Design, change: Design, draws: Array, groups: Groups
) -> Averaged:
    """`change` is the derivative of `design` in the variable."""
    gradient = function.slope_gradient(design, change, draws[0])
    return _averaged(partial(function.slope, design, change), gradient, DIFFERENCING, draws, groups)


def _averaged(
    per_row: Callable[[Array], Array],
    gradient: Array,
    error: float,
    draws: Array,
    groups: Groups,
) -> Averaged:
    size, average = max(BLOCK // gradient.size, 1), groups.average
    blocks = [average(per_row(draws[at : at + size])) for at in range(0, len(draws), size)]
    jacobian = _cleaned(average(gradient), error * np.abs(average(np.abs(gradient)))).T
    through_rows = groups.influence(per_row(draws[:1])[0])
    return Averaged(np.vstack(blocks), np.hstack([jacobian, through_rows]))


def on_scale(mean: Averaged, scale: ContrastScale) -> Averaged:
    """The means, their logarithms or their logits."""
    scale.check(mean.values[0], ["a marginal mean"] * len(mean.values[0]))
    jacobian = scale.slope(mean.values[0])[:, None] * mean.jacobian
    return replace(mean, values=scale.link(mean.values), jacobian=jacobian)


def slope_on_scale(slope: Averaged, mean: Averaged, scale: ContrastScale) -> Averaged:
    """The slope of `on_scale(mean)`, as every row's value moves together."""
    scale.check(mean.values[0], ["a marginal mean"] * len(mean.values[0]))
    first, second = scale.slope(mean.values), scale.curvature(mean.values)
    through_mean = (slope.values * second)[0, :, None] * mean.jacobian
    return Averaged(slope.values * first, first[0, :, None] * slope.jacobian + through_mean)
