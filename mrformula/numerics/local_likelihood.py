"""Conditional empirical likelihood: a multiplier for each row, and the coefficients' search."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from mrformula.numerics.arrays import Array
from mrformula.numerics.dual import Rowwise, value_of
from mrformula.numerics.kernel import Kernel, KernelBlock
from mrformula.numerics.main_model import MainModel

MOST_ITERATIONS = 80

# The least 1 + lambda g. A distant row's kernel weight is too small to hold the multiplier back
# in floating point, so this bound does.
MARGIN = 1e-6
PRECISION = 1e-3  # of the coefficients, in standard errors


@dataclass(frozen=True)
class LocalFit:
    multiplier: Array
    log_ratio: Array  # sum_j w_ij log(1 + lambda_i g_j)
    probabilities: Array  # p_ij = w_ij / (1 + lambda_i g_j)
    extreme: Array  # the row j whose bound holds lambda_i back, if one does
    extreme_mass: Array  # and the probability that row takes on, so that sum_j p_ij g_j = 0


def fit_local(weights: Array, residual: Array, start: Array) -> LocalFit:
    """Maximise sum_j weights_ij log(1 + lambda_i g_j) for each i. `residual` takes both signs."""
    lowest, highest = int(residual.argmin()), int(residual.argmax())
    floor, ceiling = (MARGIN - 1) / residual[highest], (MARGIN - 1) / residual[lowest]
    multiplier = np.clip(start, floor, ceiling)
    below, above = np.full(len(weights), -np.inf), np.full(len(weights), np.inf)
    squares = residual**2
    active = np.arange(len(weights))
    for _ in range(MOST_ITERATIONS):
        current = multiplier[active]
        inverse = np.multiply.outer(current, residual)
        inverse += 1
        np.reciprocal(inverse, out=inverse)
        mass = (weights if len(active) == len(weights) else weights[active]) * inverse
        slope = mass @ residual
        mass *= inverse
        curvature = mass @ squares
        below[active] = np.where(slope > 0, current, below[active])
        above[active] = np.where(slope < 0, current, above[active])

        # Dividing out the nearer pole lets Newton's method leave it in one step, not by doubling.
        pole = np.where(current > 0, residual[lowest], residual[highest])
        pole = pole / (1 + current * pole)
        deflated = curvature - np.maximum(slope * pole, 0)
        step = slope / np.maximum(deflated, 1e-12 * curvature + 1e-300)
        proposal = np.clip(current + step, floor, ceiling)
        settled = np.abs(proposal - current) * np.maximum(np.sqrt(curvature), np.abs(pole)) < 1e-5
        outside = ~settled & ((proposal <= below[active]) | (proposal >= above[active]))
        middle = (np.maximum(below[active], floor) + np.minimum(above[active], ceiling)) / 2
        multiplier[active] = np.where(outside, middle, proposal)
        active = active[~settled]
        if not active.size:
            break
    multiplier[active] = np.nan

    denominator = 1 + np.multiply.outer(multiplier, residual)
    probabilities = weights / denominator
    extreme = np.where(multiplier > 0, lowest, highest)
    return LocalFit(
        multiplier,
        log_ratio=np.einsum("ij,ij->i", weights, np.log(denominator)),
        probabilities=probabilities,
        extreme=extreme,
        extreme_mass=-(probabilities @ residual) / residual[extreme],
    )


@dataclass(frozen=True)
class Residual:
    """g(beta) = constant - slope * mu(x'beta), the form of all three estimators' residuals."""

    constant: Rowwise
    slope: Rowwise | float

    def at(self, mean: Rowwise) -> Rowwise:
        return self.constant - self.slope * mean


class Profile:
    """Minus the profile log-likelihood of Section 2.2, for one bandwidth and one set of weights."""

    def __init__(
        self, model: MainModel, residual: Residual, kernel: Kernel, weights: Array
    ) -> None:
        self.model, self.residual, self.kernel, self.weights = model, residual, kernel, weights
        self._multipliers: dict[int, Array] = {}
        self._usable = np.ones(len(weights), dtype=bool)

    def residuals(self, coef: Array) -> tuple[Array, Array]:
        """g and dmu/deta."""
        eta = self.model.predictor(coef[None])[0]
        mean = self.model.family.mean(eta)
        slope = self.model.family.slope(eta, mean) * np.ones_like(mean)
        return value_of(self.residual.at(mean)), slope

    def local_fits(self, g: Array) -> Iterator[tuple[KernelBlock, LocalFit]]:
        for number, block in enumerate(self.kernel):
            if self._usable[block.cell[0]]:
                start = self._multipliers.get(number, np.zeros(len(block.weights)))
                fit = fit_local(block.weights, g[block.cell], start)
                self._multipliers[number] = np.nan_to_num(fit.multiplier)
                yield block, fit

    def centre_weights(self, block: KernelBlock, values: Array) -> Array:
        """Weighted `values` (..., n) at a block's centres, summed if they share their weights."""
        weighted = values[..., block.centres] * self.weights[block.centres]
        return weighted if len(block.weights) > 1 else weighted.sum(axis=-1, keepdims=True)

    def _one_signed(self, g: Array) -> list[Array]:
        return [cell for cell in self.kernel.cells if not g[cell].min() < 0 < g[cell].max()]

    def __call__(self, coef: Array) -> tuple[float, Array]:
        g, slope = self.residuals(coef)
        if any(self._usable[cell[0]] for cell in self._one_signed(g)):
            return np.inf, np.zeros_like(coef)
        value, pull, ones = 0.0, np.zeros(len(g)), np.ones(len(g))
        for block, fit in self.local_fits(g):
            weight = self.centre_weights(block, ones)
            value += float(weight @ fit.log_ratio)
            pull[block.cell] += (weight * fit.multiplier) @ fit.probabilities
            np.add.at(pull, block.cell[fit.extreme], weight * fit.multiplier * fit.extreme_mass)
        return value, -self.model.basis.columns @ (pull * self.residual.slope * slope)

    def maximise(self, start: Array) -> Array:
        """The coefficients, or NaN if the search did not converge."""
        g, slope = self.residuals(start)
        for cell in self._one_signed(g):  # zero is outside the cell's hull: it has no likelihood
            self._usable[cell] = False
        root = self._information_root(g, slope)
        if root is None:
            return start * np.nan

        def in_standard_errors(z: Array) -> tuple[float, Array]:
            value, gradient = self(start + root @ z)
            return (value, gradient @ root) if np.isfinite(value) else (1e100, np.zeros_like(z))

        origin = np.zeros(len(start))
        options = {"gtol": PRECISION, "maxiter": 60}
        optimum = minimize(in_standard_errors, origin, jac=True, method="BFGS", options=options)
        converged = optimum.success
        if not converged:  # an isolated row puts a kink in the objective, where no gradient is zero
            probes = 10 * PRECISION * np.vstack([np.eye(len(start)), -np.eye(len(start))])
            converged = all(in_standard_errors(optimum.x + p)[0] >= optimum.fun for p in probes)
        return start + root @ optimum.x if converged and optimum.fun < 1e100 else start * np.nan

    def _information_root(self, g: Array, slope: Array) -> Array | None:
        """A square root of the inverse of the paper's Hessian, at lambda = 0."""
        rows = self._usable & (self.weights > 0)
        derivative = (self.model.basis.columns * self.residual.slope * slope).T
        smooth = self.kernel.smooth(np.column_stack([g**2, derivative]))[rows]
        variance = smooth[:, 0] + 1e-3 * np.mean(g**2)
        information = (smooth[:, 1:].T * self.weights[rows] / variance) @ smooth[:, 1:]
        values, vectors = np.linalg.eigh(np.nan_to_num(information))
        return vectors / np.sqrt(values) if values[0] > 1e-10 * values[-1] > 0 else None

    @property
    def n_unusable(self) -> int:
        return int((~self._usable).sum())

    def criterion(self, coef: Array) -> float:
        """Equation 2.6."""
        squares = self.residuals(coef)[0] ** 2
        variance = self.kernel.smooth(squares, leave_out=True)
        loss = (squares - variance) ** 2 / variance**3
        return float(self.weights[self._usable] @ loss[self._usable])
