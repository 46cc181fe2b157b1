"""Empirical-likelihood weights that reproduce given totals.

Maximising sum_i c_i log w_i subject to sum_i c_i w_i h_i = total gives w_i = 1 / (lambda'h_i).
The first entry of h is the constant, so this is Han's 1 + rho'g up to scale, and lambda'h is the
propensity that the weights imply.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from mrformula.numerics.arrays import Array, blocks, dot_each, members, solve_each
from mrformula.numerics.basis import ROWS_PER_BLOCK, Basis, triangular_factor
from mrformula.numerics.dual import times

MOST_ITERATIONS = 100
NEGLIGIBLE = 1e-6  # of a function's size before any cancellation

# No step cuts a row's lambda'h by more than this share. Then log(1 + x) >= x - x**2 for every
# row, so the step is sure to climb and the objective never has to be evaluated.
LARGEST_CUT = 2 / 3


class Functions:
    """The functions h, in groups: a basis's columns times one factor that varies by replicate.

    The (B, q, n) array of their values is never formed. A factor of None is one.
    """

    def __init__(self, bases: Sequence[Basis], factors: Sequence[Array | None]) -> None:
        self.bases, self.factors = bases, factors
        edges = [0, *accumulate(basis.size for basis in bases)]
        self.spans = [slice(*pair) for pair in pairwise(edges)]
        self.size = edges[-1]

    def on(self, rows: slice) -> Functions:
        factors = [None if factor is None else factor[..., rows] for factor in self.factors]
        return Functions([basis.on(rows) for basis in self.bases], factors)

    def of_members(self, active: Array, size: int) -> Functions:
        factors = [f if f is None else members(f, active, size) for f in self.factors]
        return Functions(self.bases, factors)

    def groups(self, chosen: Sequence[int]) -> Functions:
        return Functions([self.bases[g] for g in chosen], [self.factors[g] for g in chosen])

    def combine(self, coef: Array) -> Array:
        result = np.zeros((len(coef), self.bases[0].length))
        for basis, factor, span in zip(self.bases, self.factors, self.spans, strict=True):
            result += times(basis.combine(coef[:, span]), factor)
        return result

    def project(self, values: Array) -> Array:
        pairs = zip(self.bases, self.factors, strict=True)
        return np.hstack([basis.project(times(values, factor)) for basis, factor in pairs])

    def gram(self, weights: Array) -> Array:
        result = np.empty((len(weights), self.size, self.size))
        for first, span in enumerate(self.spans):
            weighted = times(weights, self.factors[first])
            for second, other in enumerate(self.spans[: first + 1]):
                product = times(weighted, self.factors[second])
                block = self.bases[first].gram(product, self.bases[second])
                result[:, span, other] = block
                result[:, other, span] = block.transpose(0, 2, 1)
        return result

    def matrix(self, rows: slice) -> Array:
        """The (q, rows) values for a batch of one."""
        return np.vstack(
            [
                times(basis.columns[:, rows], None if factor is None else factor[..., rows])
                for basis, factor in zip(self.bases, self.factors, strict=True)
            ]
        )


@dataclass(frozen=True)
class Whitening:
    """Orthonormal combinations of the functions, and the groups that add nothing to them."""

    matrix: Array
    redundant: list[bool]


def whiten(functions: Functions, sizes: Sequence[float], rows: Sequence[slice]) -> Whitening:
    """Find the functions' span on `rows`, judging each group against its entry in `sizes`.

    A difference of two equal fits is rounding noise. Scaling it by its own spread would turn that
    noise into a constraint, so a size must be that of the terms before they cancel.
    """
    scale = np.repeat(sizes, [basis.size for basis in functions.bases])
    parts = [functions.on(part) for part in rows]
    factor = triangular_factor(
        part.matrix(block) for part in parts for block in blocks(_length(part), ROWS_PER_BLOCK)
    )
    factor = factor / scale / np.sqrt(sum(map(_length, parts)))
    _, values, directions = np.linalg.svd(factor, full_matrices=False)
    kept = values > NEGLIGIBLE
    ranks = [np.linalg.matrix_rank(factor[:, : s.stop], NEGLIGIBLE) for s in functions.spans]
    return Whitening(
        matrix=directions[kept].T / values[kept] / scale[:, None],
        redundant=[bool(after == before) for before, after in pairwise([0, *ranks])],
    )


def _length(functions: Functions) -> int:
    return functions.bases[0].length


@dataclass(frozen=True)
class Calibration:
    multiplier: Array
    implied: Array  # lambda'h, and one on rows without weight
    converged: Array


def calibrate(
    functions: Functions,
    weights: Array,
    total: Array,
    whitening: Array,
    start: Array | None,
    tolerance: float,
) -> Calibration:
    """Maximise sum_i weights_i log(lambda'h_i) - lambda'total by Newton's method.

    A member has converged once no weight changes by more than `tolerance` of itself.
    """
    size = len(weights)
    present = (weights > 0).astype(float)
    multiplier, implied = _feasible_start(functions, weights, present, total, start)
    result = Calibration(multiplier.copy(), implied.copy(), np.zeros(size, dtype=bool))
    active = np.arange(size)
    for _ in range(MOST_ITERATIONS):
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
        change *= length
        change += 1
        implied *= change

        met = np.abs(gradient).max(axis=1) <= 10 * tolerance * total[:, 0]
        converged = met & (np.maximum(cut, rise) <= tolerance)
        # lambda'h > 0 on every row with lambda'total <= 0 proves that no weights exist.
        finished = converged | ~(dot_each(multiplier, total) > 0)
        if finished.any():
            result.multiplier[active[finished]] = multiplier[finished]
            result.implied[active[finished]] = implied[finished]
            result.converged[active[converged]] = True
            if finished.all():
                break
            going = np.flatnonzero(~finished)
            functions = functions.of_members(going, len(active))
            active, multiplier, implied = active[going], multiplier[going], implied[going]
            weights, present, total = weights[going], present[going], total[going]
    return result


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
