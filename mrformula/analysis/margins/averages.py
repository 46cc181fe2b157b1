"""Averages of predictions and of their slopes, with derivatives for the delta method."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from mrformula.analysis.margins.population import Design, Population
from mrformula.errors import DataError
from mrformula.numerics.arrays import Array
from mrformula.numerics.families import Family
from mrformula.tasks.treatment.arms import Scale

BLOCK = 2**21  # predictions held at once, over bootstrap replicates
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
        completion, found = self._population.completion, []
        for rows, total, mean in zip(
            self._members, self._totals, *self.average(values[None]), strict=True
        ):
            centred = np.zeros(len(values))
            centred[rows] = (values[rows] - mean) / total
            found.append(
                self._by_unit(centred) + (completion.influence(centred) if completion else 0)
            )
        return np.array(found)

    @property
    def shares(self) -> Array:
        """Each sampled row's share of each group's weight."""
        every = np.arange(len(self._population.weights))
        sums = np.array([self._by_unit(np.isin(every, rows)) for rows in self._members])
        return sums / sums.sum(axis=1, keepdims=True)

    def _by_unit(self, values: Array) -> Array:
        population = self._population
        return np.bincount(population.units, population.weights * values, population.n_units)


@dataclass(frozen=True)
class Averaged:
    """A function of the coefficients, in each group of rows."""

    values: Array  # (draws, groups): at the estimate, and then at each bootstrap replicate
    # At the estimate, in the coefficients and then in the log weight of each sampled row, if any.
    jacobian: Array

    def __sub__(self, other: Averaged) -> Averaged:
        jacobian = _cleaned(self.jacobian - other.jacobian, ROUNDING * np.abs(self.jacobian))
        return Averaged(self.values - other.values, jacobian)


def _cleaned(derivative: Array, noise: Array) -> Array:
    """What the model fixes gets a standard error of exactly zero, and so no test."""
    return np.where(np.abs(derivative) < noise, 0, derivative)


def derivatives(family: Family, eta: Array) -> tuple[Array, Array, Array]:
    """The mean, and its first two derivatives in the linear predictor."""
    mean = family.mean(eta)
    first = np.broadcast_to(family.slope(eta, mean), eta.shape)
    return mean, first, family.link.inverse_deriv2(eta)


def mean_of(family: Family, design: Design, draws: Array, groups: Groups) -> Averaged:
    def means(coef: Array) -> Array:
        return family.mean(design.predictor(coef))

    eta = design.predictor(draws[0])
    return _averaged(
        means, design.columns * family.slope(eta, family.mean(eta)), ROUNDING, draws, groups
    )


def slope_of(
    family: Family, design: Design, change: Design, draws: Array, groups: Groups
) -> Averaged:
    """`change` is the derivative of `design` in the variable."""

    def slopes(coef: Array) -> Array:
        eta = design.predictor(coef)
        return family.slope(eta, family.mean(eta)) * change.predictor(coef)

    _, first, second = derivatives(family, design.predictor(draws[0]))
    gradient = change.columns * first + design.columns * (second * change.predictor(draws[0]))
    return _averaged(slopes, gradient, DIFFERENCING, draws, groups)


def _averaged(
    per_row: Callable[[Array], Array],
    gradient: Array,
    error: float,
    draws: Array,
    groups: Groups,
) -> Averaged:
    size, average = max(BLOCK // gradient.shape[1], 1), groups.average
    blocks = [average(per_row(draws[at : at + size])) for at in range(0, len(draws), size)]
    jacobian = _cleaned(average(gradient), error * np.abs(average(np.abs(gradient)))).T
    through_rows = groups.influence(per_row(draws[:1])[0])
    return Averaged(np.vstack(blocks), np.hstack([jacobian, through_rows]))


def on_scale(mean: Averaged, scale: Scale) -> Averaged:
    """The means, their logarithms or their logits."""
    value, first, _ = _link(mean.values, scale)
    return Averaged(value, first[0, :, None] * mean.jacobian)


def slope_on_scale(slope: Averaged, mean: Averaged, scale: Scale) -> Averaged:
    """The slope of `on_scale(mean)`, as every row's value moves together."""
    _, first, second = _link(mean.values, scale)
    through_mean = (slope.values * second)[0, :, None] * mean.jacobian
    return Averaged(slope.values * first, first[0, :, None] * slope.jacobian + through_mean)


def _link(means: Array, scale: Scale) -> tuple[Array, Array, Array]:
    if scale == "difference":
        return means, np.ones_like(means), np.zeros_like(means)
    upper, rule = (1, "between 0 and 1") if scale == "odds-ratio" else (np.inf, "above zero")
    if (outside := (means[0] <= 0) | (means[0] >= upper)).any():
        raise DataError(
            f"scale={scale!r} needs every marginal mean {rule}, but one is "
            f'{means[0][outside][0]:.4g}. Use scale="difference".'
        )
    if scale == "ratio":
        return np.log(means), 1 / means, -1 / means**2
    variance = means * (1 - means)
    return logit(means), 1 / variance, (2 * means - 1) / variance**2
