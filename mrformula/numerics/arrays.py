"""Type names and small helpers for batched arrays."""

from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

ALL = slice(None)

# A fit to many rows starts from one to a few of them, which saves half of its iterations.
ROWS_WORTH_THINNING = 40_000
THINNED = slice(None, None, 16)

# Small enough to leave a regular system alone. A direction that a resample has lost has zero
# gradient, so with the ridge it stays where the full fit put it.
RIDGE = 1e-11


def members(batch: Array, active: Array, size: int) -> Array:
    """The active members of a batch of `size`. An array that all members share passes through."""
    shared = batch.ndim == 1 or len(batch) == 1
    return batch if shared or len(active) == size else batch[active]


def on_rows(values: Array, rows: slice) -> Array:
    """A view, or a copy of thinned rows, since products over scattered values are slow."""
    return values[..., rows].copy() if rows.step else values[..., rows]


def weighted_mean(values: Array, weights: Array) -> float:
    """As `np.average`, without its array of products."""
    return values @ weights / weights.sum()


def with_ridge(matrices: Array) -> Array:
    """Symmetric matrices, made invertible by a ridge relative to their size."""
    result = matrices.copy()
    diagonal = np.einsum("...ii->...i", result)
    diagonal += RIDGE * np.abs(diagonal.sum(axis=-1, keepdims=True)) / diagonal.shape[-1] + 1e-200
    return result


def solve_each(matrices: Array, vectors: Array) -> Array:
    """Solve a batch of positive semi-definite systems."""
    return np.linalg.solve(with_ridge(matrices), vectors[..., None])[..., 0]


def dot_each(left: Array, right: Array) -> Array:
    """Inner products along the last axis."""
    return np.einsum("...i,...i->...", left, right)


def blocks(length: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` that cover `length`."""
    for start in range(0, length, size):
        yield slice(start, min(start + size, length))


def rows_by_cell(length: int, factors: Iterable[tuple[Array, int]]) -> list[Array]:
    """The rows of each combination present, given each factor's codes and number of levels."""
    cell = np.zeros(length, dtype=np.intp)
    for codes, n_levels in factors:
        cell = np.unique(cell * n_levels + codes, return_inverse=True)[1]
    return np.split(np.argsort(cell, kind="stable"), np.cumsum(np.bincount(cell))[:-1])


def indicator(rows: slice, length: int) -> Array:
    """Ones in `rows`, zeros elsewhere."""
    mask = np.zeros(length)
    mask[rows] = 1.0
    return mask
