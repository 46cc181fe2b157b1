"""The fitted distribution of one incomplete variable, given those before it in its chain."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import special, stats

from mrformula.errors import DataError
from mrformula.numerics import dual
from mrformula.numerics.arrays import ALL, Array, indicator
from mrformula.numerics.dual import Rowwise, chain, value_of
from mrformula.solving.solver import FittedGLM, Solver
from mrformula.solving.working_models import Target, fit_levels, reported
from mrformula.tasks.covariates.joint import Link
from mrformula.tasks.covariates.predictors import Coefficients, at_every_node, with_slopes
from mrformula.tasks.covariates.substitution import Placed

TINY = 1e-300
LEAST_OVERDISPERSION = 1e-6  # a negative binomial with no more is Poisson for every purpose
TAIL = 1e-9  # of a count's distribution, which a grid leaves out
COUNTS_TO_STEP_THROUGH = 100


@dataclass(frozen=True, eq=False)
class CovariateDistribution(ABC):
    """Its methods take `parameters` at some nodes, as arrays of shape (batch, nodes, rows)."""

    is_finite: ClassVar[bool] = False  # whether a grid holds all of its values

    link: Link
    coefficients: list[Coefficients]

    def parameters(self, placed: Placed) -> list[Rowwise]:
        return [dual.mean_at(self.link.model.family, self.coefficients[0].at(placed))]

    @abstractmethod
    def log_density(self, values: Array, parameters: Sequence[Rowwise]) -> Rowwise:
        """Up to a constant, for a continuous variable."""

    @abstractmethod
    def quantiles(self, shares: Array, parameters: list[Array]) -> Array: ...

    def grid_size(self, fineness: int) -> int:
        return self.link.variable.n_levels

    def on_grid(self, points: Array, size: int, parameters: list[Array]) -> tuple[Array, Array]:
        """The values at some of a grid's points, and the logs of their probabilities."""
        values = np.broadcast_to(points[:, None], (1, len(points), parameters[0].shape[-1]))
        return values, value_of(self.log_density(values, parameters))


@dataclass(frozen=True, eq=False)
class Normal(CovariateDistribution):
    variance: Rowwise

    def log_density(self, values: Array, parameters: Sequence[Rowwise]) -> Rowwise:
        (mean,), variance = parameters, at_every_node(self.variance)
        residual, spread = values - value_of(mean), value_of(variance)
        squares = residual**2 / spread
        return with_slopes(
            -0.5 * (squares + np.log(spread)),
            (mean, lambda: residual / spread),
            (variance, lambda: (squares - 1) / (2 * spread)),
        )

    def quantiles(self, shares: Array, parameters: list[Array]) -> Array:
        return parameters[0] + value_of(self.variance)[0, 0] ** 0.5 * special.ndtri(shares)

    def grid_size(self, fineness: int) -> int:
        return fineness

    def on_grid(self, points: Array, size: int, parameters: list[Array]) -> tuple[Array, Array]:
        nodes, masses = hermegauss(size)
        values = parameters[0] + value_of(self.variance)[0, 0] ** 0.5 * nodes[points, None]
        return values, np.log(masses / masses.sum())[points, None]


class Binary(CovariateDistribution):
    is_finite = True

    def log_density(self, values: Array, parameters: Sequence[Rowwise]) -> Rowwise:
        chance = np.maximum(value_of(parameters[0]) * (2 * values - 1) + (1 - values), TINY)
        return chain(parameters[0], np.log(chance), lambda: (2 * values - 1) / chance)

    def quantiles(self, shares: Array, parameters: list[Array]) -> Array:
        return (shares > 1 - parameters[0]).astype(float)


class Multinomial(CovariateDistribution):
    """Its parameters are the log odds of each level against the first."""

    is_finite = True

    def parameters(self, placed: Placed) -> list[Rowwise]:
        return [each.at(placed) for each in self.coefficients]

    def log_density(self, values: Array, parameters: Sequence[Rowwise]) -> Rowwise:
        logs = _log_probabilities([value_of(each) for each in parameters])

        def slope(level: int) -> Array:
            return (values == level) - np.exp(logs[level])

        return with_slopes(
            np.take_along_axis(logs, values[None].astype(int), axis=0)[0],
            *((each, partial(slope, level)) for level, each in enumerate(parameters, start=1)),
        )

    def quantiles(self, shares: Array, parameters: list[Array]) -> Array:
        below = np.cumsum(np.exp(_log_probabilities(parameters)[:-1]), axis=0)
        return (shares > below).sum(axis=0, dtype=float)


def _log_probabilities(log_odds: list[Array]) -> Array:
    return special.log_softmax([np.zeros_like(log_odds[0]), *log_odds], axis=0)


@dataclass(frozen=True, eq=False)
class Count(CovariateDistribution):
    """Negative binomial, with the variance mean + overdispersion * mean^2."""

    overdispersion: Rowwise
    largest_mean: float

    def log_density(self, values: Array, parameters: Sequence[Rowwise]) -> Rowwise:
        extra = at_every_node(self.overdispersion)
        mean, size = np.maximum(value_of(parameters[0]), TINY), 1 / value_of(extra)
        counts, places = np.unique(values, return_inverse=True)
        places, shrink = places.reshape(values.shape[1:]), np.log1p(mean / size)
        ways = -special.betaln(counts + 1, size[:, 0]) - np.log(counts + size[:, 0])

        def in_overdispersion() -> Array:
            rise = special.digamma(counts + size[:, 0]) - special.digamma(size[:, 0])
            return size**2 * (shrink - rise[:, places] + (values - mean) / (size + mean))

        return with_slopes(
            ways[:, places] + values * np.log(mean / size) - (values + size) * shrink,
            (parameters[0], lambda: (values - mean) / (mean + mean**2 / size)),
            (extra, in_overdispersion),
        )

    def quantiles(self, shares: Array, parameters: list[Array]) -> Array:
        """By stepping up through the counts, which for small ones is far quicker than SciPy."""
        size, result = 1 / value_of(self.overdispersion)[0, 0], np.zeros(shares.size)
        mean = np.maximum(np.broadcast_to(parameters[0], shares.shape).ravel(), TINY)
        odds, mass = mean / (size + mean), np.exp(-size * np.log1p(mean / size))
        left, active = shares.ravel() - mass, np.arange(shares.size)
        for count in range(1, COUNTS_TO_STEP_THROUGH):
            going = left > 0
            active, odds, mass, left = active[going], odds[going], mass[going], left[going]
            if not active.size:
                return result.reshape(shares.shape)
            result[active] = count
            mass *= odds * (size + count - 1) / count
            left -= mass
        result[active] = stats.nbinom.ppf(shares.ravel()[active], size, 1 - odds)
        return result.reshape(shares.shape)

    def grid_size(self, fineness: int) -> int:
        size = 1 / value_of(self.overdispersion)[0, 0]
        return int(stats.nbinom.isf(TAIL, size, size / (size + self.largest_mean))) + 1


def fit_mean(solver: Solver, link: Link) -> FittedGLM:
    rows = link.design.sample.complete
    fit = solver.glm(link.design.observed, link.values, rows, subject=link.model)
    reported(solver, link.model, Target([link.values], rows, rows), [fit.mean], fit)
    return fit


def fit_distribution(solver: Solver, link: Link) -> CovariateDistribution:
    if link.variable.n_levels > 2:
        return _fit_levels(solver, link)
    fit, rows = fit_mean(solver, link), link.design.sample.complete
    coefficients = [Coefficients(fit.stage, link.design)]
    if link.variable.n_levels:
        return Binary(link, coefficients)
    squares = (link.values - fit.mean) ** 2
    if link.model.family.name == "poisson":
        extra = solver.scalar(solver.mean([(squares - fit.mean, rows)], (fit.mean**2, rows)))
        if not (value_of(extra) > LEAST_OVERDISPERSION).all():
            extra = np.maximum(value_of(extra), LEAST_OVERDISPERSION)
        return Count(link, coefficients, extra, float(value_of(fit.mean)[0, rows].max()))
    variance = solver.mean([(squares, rows)], (None, rows))
    if not solver.is_refit and variance.params[0, 0] <= 1e-12 * link.values[rows].var():
        raise DataError(
            f"{link.model.label} fits exactly. Compute {link.variable.name!r} from it instead."
        )
    return Normal(link, coefficients, solver.scalar(variance))


def _fit_levels(solver: Solver, link: Link) -> CovariateDistribution:
    design, rows = link.design, link.design.sample.complete
    classes = [(link.values == level).astype(float) for level in range(link.variable.n_levels)]
    is_complete = indicator(rows, len(link.values))
    everyone = Target(classes, ALL, ALL)
    fit = fit_levels(solver, link.model, everyone, is_complete, link.model)
    reported(solver, link.model, Target(classes, rows, rows), dual.unstacked(fit.mean), fit)
    starts = range(0, fit.stage.size, design.size)
    return Multinomial(link, [Coefficients(fit.stage, design, start) for start in starts])
