"""Weighted generalised linear and multinomial models, fitted for a batch of weights at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from mrformula.numerics.arrays import ROWS_WORTH_THINNING, THINNED, Array, members, solve_each
from mrformula.numerics.basis import Basis
from mrformula.numerics.families import Family
from mrformula.numerics.newton import Solution, Tolerance, maximise

DRIFT = 0.01  # of the linear predictor, in a step too flat to improve the fit


@dataclass(frozen=True, eq=False)
class Linear:
    """The model E(y) = mu(X b + offset)."""

    basis: Basis
    family: Family
    offset: Array | None = None

    def on(self, rows: slice) -> Linear:
        offset = None if self.offset is None else self.offset[rows]
        return Linear(self.basis.on(rows), self.family, offset)

    def at(self, rows: Array) -> Linear:
        """The model on a list of rows, which unlike a range of them takes a copy."""
        offset = None if self.offset is None else self.offset[rows]
        return Linear(Basis(self.basis.columns.take(rows, axis=1)), self.family, offset)

    def predictor(self, coef: Array) -> Array:
        eta = self.basis.combine(coef)
        return eta if self.offset is None else eta + self.offset


def fit_glm(
    model: Linear, y: Array, weights: Array, start: Array, tolerance: Tolerance
) -> Solution:
    """Solve sum_i weights_i x_i D_i (y_i - mu_i) = 0, where y may leave the family's range."""
    basis, family, size = model.basis, model.family, len(weights)

    def derivatives(coef: Array, active: Array) -> tuple[Array, Array]:
        weight = members(weights, active, size)
        eta = model.predictor(coef)
        mean = family.mean(eta)
        residual = weight * (members(y, active, size) - mean)
        information = weight if family.is_linear else weight * family.slope(eta, mean)
        if family.is_canonical:
            return basis.project(residual), basis.gram(information)
        multiplier, change = family.multiplier(eta, mean)
        information = information * multiplier
        hessian = basis.gram(information - change * residual)
        indefinite = np.linalg.eigvalsh(np.nan_to_num(hessian))[:, 0] <= 0
        if indefinite.any():  # Fisher scoring still climbs where Newton's step would not
            hessian[indefinite] = basis.gram(information[indefinite])
        return basis.project(multiplier * residual), hessian

    return maximise(derivatives, start, tolerance)


def typical_dispersion(family: Family, y: Array, weights: Array) -> float:
    """The null model's dispersion, which makes a tolerance free of the response's units."""
    if family.name == "binomial":
        return 1.0
    centre = np.float64(centre_of(family, y, weights))  # whose square may overflow, but not raise
    spread = np.average((y - centre) ** 2, weights=weights) + 1e-12 * centre**2
    return float(spread / family.variance(np.array(centre))) or 1.0


def starting_values(model: Linear, y: Array, weights: Array) -> Array:
    """Zero for a linear model. Otherwise a rough fit, or with many rows the fit to some of them."""
    if model.family.is_linear:
        return np.zeros((1, model.basis.size))
    if len(y) > ROWS_WORTH_THINNING and weights[THINNED].any():
        thin, y_thin, weights_thin = model.on(THINNED), y[THINNED], weights[None, THINNED]
        scale = typical_dispersion(model.family, y, weights) * weights_thin.sum(axis=1)
        start = starting_values(thin, y_thin, weights_thin[0])
        pilot = fit_glm(thin, y_thin, weights_thin, start, Tolerance(scale))
        is_regular = pilot.converged & ~is_drifting(thin.basis, pilot.last_step, weights_thin)
        if is_regular[0] and _is_in_range(model, pilot.coef):
            return pilot.coef
    return _rough_fit(model, y, weights)


def _is_in_range(model: Linear, coef: Array) -> bool:
    if model.family.is_canonical:
        return True
    eta = model.predictor(coef)
    return bool(np.isfinite(model.family.multiplier(eta, model.family.mean(eta))[0]).all())


def _rough_fit(model: Linear, y: Array, weights: Array) -> Array:
    """Least squares on the link scale, from means shrunk until the family accepts them."""
    family, basis = model.family, model.basis
    centre = centre_of(family, y, weights)
    if family.name != "gaussian" or family.link_name == "log":
        y = np.clip(y, 0, 1 if family.name == "binomial" else None)
    gram = basis.gram(weights[None])
    for share in (0.5, 0.1, 0.0):
        eta = family.link(centre + share * (y - centre))
        eta = eta if model.offset is None else eta - model.offset
        start = solve_each(gram, basis.project((weights * eta)[None]))
        if _is_in_range(model, start):
            break
    return start


def centre_of(family: Family, y: Array, weights: Array) -> float:
    centre = float(np.average(y, weights=weights))
    if family.name == "binomial":
        return min(max(centre, 1e-6), 1 - 1e-6)
    return centre if family.name == "gaussian" or centre > 0 else 1e-6


def is_drifting(basis: Basis, last_step: Array, weights: Array) -> Array:
    """Whether the fit stopped on a plateau that rises for ever, the mark of separation."""
    return np.max(np.abs(basis.combine(last_step)) * (weights != 0), axis=1) > DRIFT


def class_probabilities(basis: Basis, coef: Array) -> Array:
    """(classes, B, n), from coefficients laid end to end for every class but the first."""
    by_class = coef.reshape(len(coef), -1, basis.size).transpose(1, 0, 2)
    eta = np.zeros((len(by_class) + 1, len(coef), basis.length))
    eta[1:] = by_class @ basis.columns
    return softmax(eta, axis=0)


def fit_multinomial(
    basis: Basis, classes: Array, weights: Array, start: Array, tolerance: Tolerance
) -> Solution:
    """Maximise the likelihood of `classes`, a (classes, n) array of indicators."""
    size, free = len(weights), len(classes) - 1

    def derivatives(coef: Array, active: Array) -> tuple[Array, Array]:
        weight = members(weights, active, size)
        probability = class_probabilities(basis, coef)[1:]
        scores = [basis.project(weight * (classes[a + 1] - probability[a])) for a in range(free)]
        hessian = np.empty((len(weight), free, basis.size, free, basis.size))
        for a in range(free):
            for b in range(a + 1):
                block = basis.gram(weight * probability[a] * ((a == b) - probability[b]))
                hessian[:, a, :, b] = hessian[:, b, :, a] = block
        return np.hstack(scores), hessian.reshape(len(weight), coef.shape[1], -1)

    return maximise(derivatives, start, tolerance)
