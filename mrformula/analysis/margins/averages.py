"""Averages of predictions and of their slopes, with derivatives for the delta method."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from mrformula.analysis.margins.population import Design
from mrformula.errors import DataError
from mrformula.numerics.arrays import Array
from mrformula.numerics.families import Family
from mrformula.tasks.treatment.arms import Scale

BLOCK = 2**21  # predictions held at once, over bootstrap replicates
# Errors in a derivative, relative to its size before its parts cancel.
ROUNDING, DIFFERENCING = 1e-10, 1e-5

Group = tuple[Array, Array]  # rows, and their weights, which sum to one


@dataclass(frozen=True)
class Averaged:
    """A function of the coefficients, in each group of rows."""

    values: Array  # (draws, groups): at the estimate, and then at each bootstrap replicate
    jacobian: Array  # (groups, k), at the estimate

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


def mean_of(family: Family, design: Design, draws: Array, groups: Sequence[Group]) -> Averaged:
    def means(coef: Array) -> Array:
        return family.mean(design.predictor(coef))

    eta = design.predictor(draws[0])
    return _averaged(
        means, design.columns * family.slope(eta, family.mean(eta)), ROUNDING, draws, groups
    )


def slope_of(
    family: Family, design: Design, change: Design, draws: Array, groups: Sequence[Group]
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
    groups: Sequence[Group],
) -> Averaged:
    def average(values: Array) -> Array:
        return np.column_stack([values[:, rows] @ weights for rows, weights in groups])

    size = max(BLOCK // gradient.shape[1], 1)
    blocks = [average(per_row(draws[at : at + size])) for at in range(0, len(draws), size)]
    return Averaged(
        np.vstack(blocks), _cleaned(average(gradient), error * average(np.abs(gradient))).T
    )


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
