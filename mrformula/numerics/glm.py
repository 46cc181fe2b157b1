"""Weighted generalised linear models, fitted for a batch of weights at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrformula.numerics import dual
from mrformula.numerics.arrays import (
    ALL,
    ROWS_WORTH_THINNING,
    THINNED,
    Array,
    blocks,
    dot_each,
    members,
    on_rows,
    solve_each,
    weighted_mean,
)
from mrformula.numerics.dual import Rowwise, value_of
from mrformula.numerics.families import Family
from mrformula.numerics.main_model import Coefficient, MainModel, ScoreBlock, is_drifting
from mrformula.numerics.newton import Derivatives, Solution, Tolerance, maximise
from mrformula.numerics.stack import Stage

ROWS_PER_PASS = 2**14
MANY_ROWS = 2**17


@dataclass(frozen=True, eq=False)
class Linear(MainModel):
    """The model E(y) = mu(X b + offset)."""

    @property
    def size(self) -> int:
        return self.basis.size

    def predictor(self, coef: Array) -> Array:
        eta = self.basis.combine(coef)
        return eta if self.offset is None else eta + self.offset

    def predictor_in(self, stage: Stage) -> Rowwise:
        eta = stage.predictor(self.basis)
        return eta if self.offset is None else eta + self.offset

    def mean(self, eta: Rowwise) -> Rowwise:
        return dual.mean_at(self.family, eta)

    def scores(self, eta: Rowwise, y: Rowwise) -> list[ScoreBlock]:
        """x D (y - mu), where D is (dmu/deta) / V(mu)."""
        return [ScoreBlock(self.basis, dual.score_at(self.family, eta, y), ALL)]

    def start(self, y: Array, weights: Array) -> Array:
        return starting_values(self, y.ravel(), weights)

    def solve(self, y: Array, weights: Array, start: Array, tolerance: Tolerance) -> Solution:
        return fit_glm(self, y, weights, start, tolerance)

    def is_drifting(self, last_step: Array, weights: Array) -> Array:
        return is_drifting(self.basis, last_step, weights)

    def dispersion(self, y: Array, weights: Array) -> float:
        return typical_dispersion(self.family, y.ravel(), weights)

    def multiplier_size(self, eta: Array, rows: slice) -> float:
        multiplier = value_of(dual.times_multiplier(self.family, eta, np.ones(())))
        return float(np.abs(multiplier[..., rows] if multiplier.ndim else multiplier).mean())

    def typical_effects(self, coef: Array, y: Array, rows: Array) -> Array:
        """For rows of leverage one, in a basis that is orthonormal on the model's rows."""
        family, eta = self.family, self.predictor(coef)[0]
        mean = family.mean(eta)
        dispersion = np.nansum((y - mean) ** 2 / family.variance(mean)) / (len(y) - self.size)
        slope = family.slope(eta, mean) * np.ones_like(eta)
        information = value_of(dual.times_multiplier(family, eta, slope))
        error = np.sqrt(dispersion / np.maximum(information[rows], 1e-12))
        return self.basis.columns[:, rows] * error / len(y)

    def labels(self, terms: Sequence[str], levels: Sequence[Any]) -> list[Coefficient]:
        return [Coefficient(term, term) for term in terms]

    def to_reported(self, to_design: Array) -> Array:
        return to_design


def fit_glm(
    model: Linear, y: Array, weights: Array, start: Array, tolerance: Tolerance
) -> Solution:
    """Solve sum_i weights_i x_i D_i (y_i - mu_i) = 0, where y may leave the family's range."""
    size = len(weights)
    # With many rows, a block's temporary arrays stay in the cache and reuse their memory.
    is_long = (
        model.basis.length > MANY_ROWS and model.family.is_canonical and not model.basis.is_sparse
    )
    parts = list(blocks(model.basis.length, ROWS_PER_PASS))

    def derivatives(coef: Array, active: Array) -> tuple[Array, Array]:
        response, weight = members(y, active, size), members(weights, active, size)
        if not is_long:
            return _derivatives(model, coef, response, weight)
        by_part = [_derivatives(model.on(x), coef, response[..., x], weight[:, x]) for x in parts]
        gradients, hessians = zip(*by_part, strict=True)
        return np.sum(gradients, axis=0), np.sum(hessians, axis=0)

    if is_long and model.family.is_linear:
        return maximise(_extended(*derivatives(start, np.arange(size)), start), start, tolerance)
    return maximise(derivatives, start, tolerance)


def _extended(gradient: Array, hessian: Array, start: Array) -> Derivatives:
    """Least squares' derivatives anywhere from those at `start`, with no more passes over rows."""

    def derivatives(coef: Array, active: Array) -> tuple[Array, Array]:
        change = dot_each(hessian[active], (coef - start)[:, None])
        return gradient[active] - change, hessian[active]

    return derivatives


def _derivatives(model: Linear, coef: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """The summed scores, and minus their slopes."""
    basis, family = model.basis, model.family
    eta = model.predictor(coef)
    mean = family.mean(eta)
    residual = weights * (y - mean)
    information = weights if family.is_linear else weights * family.slope(eta, mean)
    if family.is_canonical:
        return basis.project(residual), basis.gram(information)
    multiplier, change = family.multiplier(eta, mean)
    information = information * multiplier
    hessian = basis.gram(information - change * residual)
    indefinite = np.linalg.eigvalsh(np.nan_to_num(hessian))[:, 0] <= 0
    if indefinite.any():  # Fisher scoring still climbs where Newton's step would not
        hessian[indefinite] = basis.gram(information[indefinite])
    return basis.project(multiplier * residual), hessian


def typical_dispersion(family: Family, y: Array, weights: Array) -> float:
    """The null model's dispersion, which makes a tolerance free of the response's units."""
    if family.name == "binomial":
        return 1.0
    centre = np.float64(centre_of(family, y, weights))  # whose square may overflow, but not raise
    spread = weighted_mean((y - centre) ** 2, weights) + 1e-12 * centre**2
    return float(spread / family.variance(np.array(centre))) or 1.0


def starting_values(model: Linear, y: Array, weights: Array) -> Array:
    """Zero for a linear model. Otherwise a rough fit, or with many rows the fit to some of them."""
    if model.family.is_linear:
        return np.zeros((1, model.basis.size))
    if len(y) > ROWS_WORTH_THINNING and weights[THINNED].any():
        thin = model.on(THINNED)
        y_thin, weights_thin = on_rows(y, THINNED), on_rows(weights[None], THINNED)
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
    centre = float(weighted_mean(y, weights))
    if family.name == "binomial":
        return min(max(centre, 1e-6), 1 - 1e-6)
    return centre if family.name == "gaussian" or centre > 0 else 1e-6
