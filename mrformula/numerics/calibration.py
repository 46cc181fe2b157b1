"""Empirical-likelihood weights that reproduce given totals.

Maximising sum_i c_i log w_i subject to sum_i c_i w_i h_i = total gives w_i = 1 / (lambda'h_i).
The first entry of h is the constant, so this is Han's 1 + rho'g up to scale, and lambda'h is the
propensity that the weights imply.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mrformula.numerics.arrays import (
    ROWS_WORTH_THINNING,
    THINNED,
    Array,
    blocks,
    dot_each,
    solve_each,
)
from mrformula.numerics.basis import ROWS_PER_BLOCK, triangular_factor
from mrformula.numerics.functions import Functions
from mrformula.numerics.newton import Tolerance

MOST_ITERATIONS = 100
NEGLIGIBLE = 1e-6  # of a function's size before any cancellation

# No step cuts a row's lambda'h by more than this share. Then log(1 + x) >= x - x**2 for every
# row, so the step is sure to climb and the objective never has to be evaluated.
LARGEST_CUT = 2 / 3
# On the hull's edge a few weights halve for ever, however little that adds to the objective.
LARGEST_LAST_CHANGE = 0.1


@dataclass(frozen=True)
class Whitening:
    """Orthonormal combinations of the functions, and the groups that add nothing to them."""

    matrix: Array
    redundant: list[bool]
    least_value: float  # the smallest singular value that was kept
    negligible: float  # the largest that would not have been


def whiten(
    functions: Functions,
    sizes: Sequence[float],
    rows: Sequence[slice],
    negligible: float = NEGLIGIBLE,
) -> Whitening:
    """Find the functions' span on `rows`, judging each group against its entry in `sizes`.

    A difference of two equal fits is rounding noise. Scaling it by its own spread would turn that
    noise into a constraint, so a size must be that of the terms before they cancel.
    """
    scale = np.repeat(sizes, [basis.size for basis in functions.bases])
    parts = [functions.on(part) for part in rows]
    factor = triangular_factor(
        part.matrix(block) for part in parts for block in blocks(part.length, ROWS_PER_BLOCK)
    )
    factor = factor / scale / np.sqrt(sum(part.length for part in parts))
    _, values, directions = np.linalg.svd(factor, full_matrices=False)
    kept = values > negligible
    ranks = [np.linalg.matrix_rank(factor[:, : s.stop], negligible) for s in functions.spans]
    return Whitening(
        matrix=directions[kept].T / values[kept] / scale[:, None],
        redundant=[bool(after == before) for before, after in pairwise([0, *ranks])],
        least_value=float(values[kept].min()),
        negligible=negligible,
    )


@dataclass(frozen=True)
class CalibratedWeights:
    multiplier: Array
    weights: Array  # without the case weights; those of rows that have none mean nothing
    converged: Array


def calibrate(
    functions: Functions,
    weights: Array,
    total: Array,
    whitening: Array,
    start: Array | None,
    tolerance: Tolerance,
) -> CalibratedWeights:
    """Maximise sum_i weights_i log(lambda'h_i) - lambda'total by Newton's method."""
    size = len(weights)
    if start is None:
        start = thinned_start(calibrate, functions, weights, total, whitening, tolerance)
    present = (weights != 0).astype(float)  # a survey's replicate weights can be negative
    multiplier, implied = _feasible_start(functions, weights, present, total, start)
    result = CalibratedWeights(multiplier.copy(), np.ones_like(implied), np.zeros(size, dtype=bool))
    active = np.arange(size)
    for iteration in range(MOST_ITERATIONS):
        inverse = present / implied
        calibrated = weights * inverse
        gradient = (functions.project(calibrated) - total) @ whitening
        hessian = whitening.T @ functions.gram(calibrated * inverse) @ whitening
        direction = solve_each(hessian, gradient)
        step = direction @ whitening.T
        change = functions.combine(step)
        change *= inverse
        cut, rise = -change.min(axis=1), change.max(axis=1)
        length = (LARGEST_CUT / np.maximum(cut, LARGEST_CUT))[:, None]
        multiplier = multiplier + length * step
        if (length < 1).any():
            change *= length
        change += 1
        implied *= change

        decrement = dot_each(gradient, direction)
        if iteration == 0:
            first = decrement
        converged = tolerance.is_met(decrement, first[active], active)
        converged &= np.maximum(cut, rise) <= LARGEST_LAST_CHANGE
        # lambda'h > 0 on every row with lambda'total <= 0 proves that no weights exist.
        finished = converged | ~(dot_each(multiplier, total) > 0)
        if finished.any():
            result.multiplier[active[finished]] = multiplier[finished]
            result.weights[active[finished]] = 1 / implied[finished]
            result.converged[active[converged]] = True
            if finished.all():
                break
            going = np.flatnonzero(~finished)
            functions = functions.of_members(going, len(active))
            active, multiplier, implied = active[going], multiplier[going], implied[going]
            weights, present, total = weights[going], present[going], total[going]
    return result


def thinned_start(
    solve: Callable[..., CalibratedWeights],
    functions: Functions,
    weights: Array,
    total: Array,
    whitening: Array,
    tolerance: Tolerance,
) -> Array | None:
    """With many rows, the multiplier for a few of them."""
    if functions.length <= ROWS_WORTH_THINNING:
        return None
    thin = weights[:, THINNED] * THINNED.step
    solution = solve(functions.on(THINNED), thin, total, whitening, None, tolerance)
    return solution.multiplier if solution.converged[0] else None


def _feasible_start(
    functions: Functions, weights: Array, present: Array, total: Array, start: Array | None
) -> tuple[Array, Array]:
    """Equal weights, moved as far toward `start` as keeps every weight safely positive."""
    level = (weights.sum(axis=1) / total[:, 0])[:, None]
    equal = level * np.eye(1, functions.size)
    if start is None:
        return equal, 1 + (level - 1) * present
    implied = functions.combine(np.broadcast_to(start, equal.shape))
    implied *= present
    implied += 1 - present
    lowest = implied.min(axis=1, keepdims=True)
    unsafe = ~(lowest[:, 0] > 0)
    share = np.ones_like(level)
    share[unsafe] = 0.9 * level[unsafe] / (level[unsafe] - lowest[unsafe])
    implied[unsafe] += (1 - share[unsafe]) * (level[unsafe] - implied[unsafe]) * present[unsafe]
    return share * start + (1 - share) * equal, implied
