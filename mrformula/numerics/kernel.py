"""Gaussian product kernels with exact matching on cells, a block of rows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from mrformula.numerics.arrays import Array, blocks

ENTRIES_PER_BLOCK = 2**16
MOST_CACHED_ENTRIES = 2**23


@dataclass(frozen=True)
class KernelBlock:
    """Kernel weights of some rows (`centres`) over their cell (`cell`); each row sums to one.

    With no continuous covariate all centres share one row of weights, which then broadcasts.
    """

    centres: Array
    cell: Array
    weights: Array


class Kernel:
    """The weights w_ij for standardised `points` (n, d), within `cells` of row positions."""

    def __init__(
        self, points: Array, cells: list[Array], case_weights: Array, bandwidth: float
    ) -> None:
        self._points = points / bandwidth
        self._case_weights = case_weights
        present = (cell[case_weights[cell] > 0] for cell in cells)
        self.cells = [cell for cell in present if cell.size]
        small = sum(len(cell) ** 2 for cell in self.cells) <= MOST_CACHED_ENTRIES
        self._cache = list(self._blocks(leave_out=False)) if small else None

    def __iter__(self) -> Iterator[KernelBlock]:
        return self._blocks(leave_out=False) if self._cache is None else iter(self._cache)

    def smooth(self, values: Array, *, leave_out: bool = False) -> Array:
        """The kernel estimate of E(values | X) at each row, on request without that row."""
        result = np.full(values.shape, np.nan)
        for block in self._blocks(leave_out=True) if leave_out else self:
            result[block.centres] = block.weights @ values[block.cell]
        return result

    def largest_weights(self) -> Array:
        """Each row's largest w_ij: near one if it is isolated, and near zero in a crowd."""
        result = np.ones(len(self._case_weights))
        for block in self:
            result[block.centres] = block.weights.max(axis=1)
        return result

    def _blocks(self, *, leave_out: bool) -> Iterator[KernelBlock]:
        for cell in self.cells:
            points, case_weights = self._points[cell], self._case_weights[cell]
            if not points.shape[1] and not leave_out:
                yield KernelBlock(cell, cell, case_weights[None] / case_weights.sum())
                continue
            for rows in blocks(len(cell), max(1, ENTRIES_PER_BLOCK // len(cell))):
                weights = cdist(points[rows], points, "sqeuclidean")
                if leave_out:  # measured from the nearest other row, the weights cannot underflow
                    np.fill_diagonal(weights[:, rows], np.inf)
                    weights -= weights.min(axis=1, keepdims=True)
                weights *= -0.5
                np.exp(np.maximum(weights, -200, out=weights), out=weights)  # subnormals are slow
                weights *= case_weights
                weights /= weights.sum(axis=1, keepdims=True)
                yield KernelBlock(cell[rows], cell, weights)
