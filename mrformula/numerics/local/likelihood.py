"""The inner problem of conditional empirical likelihood: one multiplier for each row."""

from dataclasses import dataclass

import numpy as np

from mrformula.numerics.arrays import Array

MOST_ITERATIONS = 80

# The least 1 + lambda g. A distant row's kernel weight is too small to hold the multiplier back
# in floating point, so this bound does.
MARGIN = 1e-6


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
