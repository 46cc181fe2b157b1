"""The simplex method for regression quantiles, for a batch of weights at once.

A bootstrap replicate's solution is a few pivots from the full fit's. A general solver spends far
longer setting up each program than that takes. Only a solution that its dual proves optimal is
returned.
"""

import numpy as np
from scipy.linalg import qr

from mrformula.numerics.arrays import Array

TOLERANCE = 1e-9


def pivot_from_zero(columns: Array, y: Array, weights: Array, q: float, fixed: Array) -> Array:
    """Minimise sum_i weights_i rho_q(y_i - x_i'b) - fixed'b from near b = 0: (B, k), else NaN."""
    size, count = len(columns), len(weights)
    result = np.full((count, size), np.nan)
    vertex = qr(columns / (np.abs(y) + 1e-6), mode="r", pivoting=True)[1][:size]
    if np.linalg.matrix_rank(columns[:, vertex], 1e-7) < size:
        return result
    inverse = np.linalg.inv(columns[:, vertex].T)
    residual = np.tile(y - (inverse @ y[vertex]) @ columns, (count, 1))
    # Sides are tracked and not read from the residuals, since a tied row's is zero.
    sides = np.where(residual < 0, -1.0, 1.0)
    sides[:, vertex] = 0
    vertices, inverses = np.tile(vertex, (count, 1)), np.tile(inverse, (count, 1, 1))
    active = np.arange(count)
    for _ in range(20 + 10 * size):
        pulls = weights * sides * (sides * (q - 0.5) + 0.5)
        duals = -np.einsum("bj,bjk->bk", pulls @ columns.T + fixed, inverses)
        vertex_weights = np.take_along_axis(weights, vertices, axis=1)
        excess = np.maximum(duals - q * vertex_weights, (q - 1) * vertex_weights - duals)
        is_optimal = excess.max(axis=1) <= TOLERANCE
        result[active[is_optimal]] = np.einsum(
            "bjk,bk->bj", inverses[is_optimal], y[vertices[is_optimal]]
        )
        going = np.flatnonzero(~is_optimal & np.isfinite(excess).all(axis=1))
        if not going.size:
            break
        active, weights, fixed = active[going], weights[going], fixed[going]
        residual, sides, vertices = residual[going], sides[going], vertices[going]
        inverses, duals, excess = inverses[going], duals[going], excess[going]
        vertex_weights = vertex_weights[going]

        # The steepest edge frees one row of the vertex, to the side that its dual asks for.
        members, leaving = (
            np.arange(len(active)),
            (excess / np.linalg.norm(inverses, axis=1)).argmax(axis=1),
        )
        side = np.where(duals[members, leaving] > q * vertex_weights[members, leaving], 1.0, -1.0)
        edge = inverses[members, :, leaving]
        rates = -side[:, None] * edge @ columns
        entering, length, crossed = _line_search(
            residual, rates, sides, weights, excess[members, leaving]
        )
        residual -= length[:, None] * rates
        np.negative(sides, out=sides, where=crossed)
        sides[members, vertices[members, leaving]] = side
        sides[members, entering], vertices[members, leaving] = 0, entering
        row = np.einsum("jb,bjk->bk", columns[:, entering], inverses)
        pivot = np.where(np.isfinite(length), row[members, leaving], np.nan)
        row[members, leaving] -= 1
        inverses -= edge[:, :, None] * (row / pivot[:, None])[:, None]
    return result


def _line_search(
    residual: Array, rates: Array, sides: Array, weights: Array, descent: Array
) -> tuple[Array, Array, Array]:
    """The row at which the objective stops falling, the step to it, and the rows passed."""
    with np.errstate(all="ignore"):
        is_ahead = sides * rates > TOLERANCE
        steps = np.where(is_ahead, np.maximum(residual / rates, 0), np.inf)
    order = np.argsort(steps, axis=1)
    gained = np.take_along_axis(weights * np.abs(rates), order, axis=1).cumsum(axis=1)
    is_passed = gained < descent[:, None]
    members, place = np.arange(len(order)), is_passed.sum(axis=1)
    entering = order[members, np.minimum(place, order.shape[1] - 1)]
    crossed = np.zeros_like(is_passed)
    np.put_along_axis(crossed, order, is_passed, axis=1)
    length = np.where(place < order.shape[1], steps[members, entering], np.inf)
    return entering, np.where(np.isfinite(length), length, np.nan), crossed
