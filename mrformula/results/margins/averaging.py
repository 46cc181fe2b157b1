"""Averages of predictions and of their slopes, with derivatives for the delta method."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logit

from mrformula.errors import DataError, FormulaError
from mrformula.numerics.arrays import Array
from mrformula.numerics.families import Family
from mrformula.results.margins.population import Design, Population
from mrformula.tasks.treatment.compiling import Scale

BLOCK = 2**21  # predictions held at once, over bootstrap replicates
STEP = 1e-5  # of a numerical derivative, relative to the variable's size

Group = tuple[Array, Array]  # rows, and their weights, which sum to one


@dataclass(frozen=True)
class Averaged:
    """A function of the coefficients, in each group of rows."""

    values: Array  # (draws, groups): at the estimate, and then at each bootstrap replicate
    jacobian: Array  # (groups, k), at the estimate

    def __sub__(self, other: Averaged) -> Averaged:
        return Averaged(self.values - other.values, self.jacobian - other.jacobian)


def derivatives(family: Family, eta: Array) -> tuple[Array, Array, Array]:
    """The mean, and its first two derivatives in the linear predictor."""
    mean = family.mean(eta)
    first = np.broadcast_to(family.slope(eta, mean), eta.shape)
    return mean, first, family.link.inverse_deriv2(eta)


def mean_of(family: Family, design: Design, draws: Array, groups: Sequence[Group]) -> Averaged:
    def means(coef: Array) -> Array:
        return family.mean(design.predictor(coef))

    first = derivatives(family, design.predictor(draws[0]))[1]
    return _averaged(means, design.columns * first, draws, groups)


def slope_of(
    family: Family, design: Design, change: Design, draws: Array, groups: Sequence[Group]
) -> Averaged:
    """`change` is the derivative of `design` in the variable."""

    def slopes(coef: Array) -> Array:
        eta = design.predictor(coef)
        return family.slope(eta, family.mean(eta)) * change.predictor(coef)

    _, first, second = derivatives(family, design.predictor(draws[0]))
    gradient = change.columns * first + design.columns * (second * change.predictor(draws[0]))
    return _averaged(slopes, gradient, draws, groups)


def _averaged(
    per_row: Callable[[Array], Array], gradient: Array, draws: Array, groups: Sequence[Group]
) -> Averaged:
    def average(values: Array) -> Array:
        return np.column_stack([values[:, rows] @ weights for rows, weights in groups])

    size = max(BLOCK // gradient.shape[1], 1)
    blocks = [average(per_row(draws[at : at + size])) for at in range(0, len(draws), size)]
    return Averaged(np.vstack(blocks), average(gradient).T)


def design_slope(population: Population, name: str, settings: Mapping[str, Any]) -> Design:
    """The design's derivative in a variable, by differences that stay within its range."""
    if name not in settings and (gaps := population.table.gaps(name)).any():
        raise DataError(
            f"{name!r} is missing in {population.table.where(gaps)}, which have no slope. Choose "
            f"values with at={{{name!r}: [...]}}."
        )
    own = population.table.column(name).dropna().to_numpy()
    values = np.asarray(settings.get(name, own), dtype=float)
    low, high = min(own.min(), values.min()), max(own.max(), values.max())
    size = np.clip(np.abs(values), 1e-4 * own.std(), own.std())  # log(x) is steep near zero

    def difference(step: float) -> Array:
        ends = [np.clip(values + sign * step * size, low, high) for sign in (-1, 1)]
        below, above = (population.design({**settings, name: end}) for end in ends)
        change = np.vstack([above.columns - below.columns, above.offset - below.offset])
        return change / (ends[1] - ends[0])

    fine, coarse = difference(STEP), difference(4 * STEP)
    if (np.abs(fine - coarse).sum(axis=1) > 0.01 * np.abs(fine).sum(axis=1) + _noise(fine)).any():
        raise no_slope(name)
    if not settings and not fine.any():
        raise no_slope(name)
    return Design(fine[:-1], fine[-1])


def _noise(slopes: Array) -> float:
    """A column may be flat where the variable is set, and its slope is then rounding error."""
    return 1e-4 * float(np.abs(slopes).sum(axis=1).max())


def no_slope(name: str) -> FormulaError:
    return FormulaError(
        f"The model is not smooth in {name!r}, as when it is cut into bands, so it has no slope. "
        f"Compare chosen values with marginal_means({name!r}, at={{{name!r}: [...]}}), or make "
        "the bands a column of the data."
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
