"""Weighted regression quantiles: exactly from data, and from fitted distributions."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from mrformula.numerics.arrays import Array, blocks, members
from mrformula.numerics.basis import Basis
from mrformula.numerics.families import Family
from mrformula.numerics.newton import Solution, Tolerance, maximise
from mrformula.numerics.simplex import pivot_from_zero

PROGRAMS_PER_CALL = 16
ROWS_SOLVED_WHOLE = 5000


def marginal_quantile(y: Array, weights: Array, q: float) -> Array:
    """The smallest y at which the weighted distribution function reaches q: (B,)."""
    order = np.argsort(y, kind="stable")
    cumulative = np.cumsum(weights.take(order, axis=1), axis=1)
    reached = cumulative >= (q - 1e-12) * cumulative[:, -1:]
    return np.where(reached.any(axis=1), y[order][reached.argmax(axis=1)], np.nan)


def regression_quantile(
    basis: Basis, y: Array, weights: Array, q: float, start: Array | None = None
) -> Array:
    """Minimise sum_i weights_i rho_q(y_i - x_i'b) by linear programming: (B, k), NaN on failure.

    Rows far from the starting fit keep their side of it and leave the program (Portnoy and
    Koenker, 1997). The answer is accepted only if none of them changed sides, so it is exact.
    A negative replicate weight would make the program concave, so its row always keeps its side.
    """
    is_warm = start is not None
    if start is None:
        start = _pilot(basis, y, weights[0], q)
        width = basis.length if basis.length <= ROWS_SOLVED_WHOLE else int(basis.length**0.8)
    else:
        width = int(4 * np.sqrt(basis.length * basis.size))
    residual = y - basis.combine(start)[0]
    scale = float(np.mean(np.abs(residual))) or 1.0
    residual = residual / scale
    distance = np.abs(residual) / np.maximum(np.linalg.norm(basis.columns, axis=0), 1e-12)
    nearest = np.argsort(distance, kind="stable")

    change = np.full((len(weights), basis.size), np.nan)
    weights = weights / weights.mean(axis=1, keepdims=True)
    pending = np.flatnonzero(np.isfinite(weights).all(axis=1))
    held = np.minimum(weights, 0) @ (basis.columns * (q - (residual <= 0))).T
    weights = np.maximum(weights, 0)
    while pending.size:
        near, active = nearest[:width], weights[pending]
        sides = np.where(residual > 0, 1.0, -1.0)  # that the far rows are held to
        sides[near] = 0
        fixed = held[pending] + active @ (basis.columns * np.abs(sides) * (q - (sides < 0))).T
        program = basis.columns.take(near, axis=1), residual[near]
        near_weights = active.take(near, axis=1)
        change[pending] = pivot_from_zero(*program, near_weights, q, fixed) if is_warm else np.nan
        unsolved = np.flatnonzero(np.isnan(change[pending]).any(axis=1))
        for part in (unsolved[block] for block in blocks(len(unsolved), PROGRAMS_PER_CALL)):
            change[pending[part]] = _solve_programs(*program, near_weights[part], q, fixed[part])
        if not sides.any():
            break
        has_stayed = change[pending] @ (basis.columns * sides) <= residual * sides + 1e-9
        pending = pending[(~has_stayed & (active > 0)).any(axis=1)]
        width *= 2
    return start + scale * change


def _pilot(basis: Basis, y: Array, weights: Array, q: float) -> Array:
    """A fit near enough to tell which rows matter: least squares, or that of a thinned sample."""
    if basis.length <= ROWS_SOLVED_WHOLE:
        return np.linalg.lstsq(basis.columns.T, y, rcond=None)[0][None]
    return regression_quantile(Basis(basis.columns[:, ::4]), y[::4], weights[None, ::4], q)


def _solve_programs(columns: Array, y: Array, weights: Array, q: float, fixed: Array) -> Array:
    """The dual programs of several weight vectors as one block-diagonal program.

    Each maximises y'd with X'd = -fixed, the far rows' part, and (q - 1) w <= d <= q w.
    Costly slack keeps it feasible when too many are far; the caller then sees them cross.
    """
    count, size = len(weights), len(columns)
    slack = np.hstack([np.eye(size), -np.eye(size)])[:, : 2 * size if fixed.any() else 0]
    shape = count, slack.shape[1]
    lower = np.hstack([(q - 1) * weights, np.zeros(shape)])
    upper = np.hstack([q * weights, np.full(shape, np.inf)])
    solved = linprog(
        np.tile(np.r_[-y, np.full(shape[1], 1e6)], count),
        A_eq=sparse.kron(sparse.identity(count), np.hstack([columns, slack]), "csc"),
        b_eq=-fixed.ravel(),
        bounds=np.column_stack([lower.ravel(), upper.ravel()]),
        method="highs-ds",
        options={"presolve": False},
    )
    if not solved.success:
        return np.full((count, size), np.nan)
    return -solved.eqlin.marginals.reshape(count, size)


def expected_quantile(
    basis: Basis,
    family: Family,
    mean: Array,
    dispersion: Array,
    weights: Array,
    q: float,
    start: Array,
    tolerance: Tolerance,
) -> Solution:
    """Solve sum_i weights_i x_i (q - F_i(x_i'b)) = 0, with F_i a row's fitted distribution."""
    size = len(weights)

    def derivatives(coef: Array, active: Array) -> tuple[Array, Array]:
        weight = members(weights, active, size)
        cdf, pdf = family.cdf_and_pdf(
            basis.combine(coef), members(mean, active, size), members(dispersion, active, size)
        )
        return basis.project(weight * (q - cdf)), basis.gram(weight * pdf)

    return maximise(derivatives, start, tolerance)
