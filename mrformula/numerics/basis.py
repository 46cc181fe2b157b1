"""Design matrices, and their weighted cross-products."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from mrformula.numerics.arrays import ALL, Array, blocks, on_rows

ROWS_PER_BLOCK = 8192
MOST_CACHED_PRODUCTS = 2**21
FEW_COLUMNS = 12
LEAST_BATCH_FOR_PRODUCTS = 4
COLLINEAR = 1e-7  # of a centred column's length, as in R's lm()
ROUNDING = 1e-13  # of its length before centring
WELL_APART = 1e-3  # of a column's sum of squares, left once the earlier columns are taken out
LEAST_SPARSE_COLUMNS = 20
MOST_SPARSE_SHARE = 0.3  # of a row's entries
WORST_SPARSE_CONDITION = 1e4


class Basis:
    """Columns, stored as (k, n), with the three products that every solver needs."""

    is_sparse = False

    def __init__(self, columns: Array) -> None:
        self.columns = columns
        self.size, self.length = columns.shape
        self._subsets: dict[tuple[int, int, int], Basis] = {}
        self._products: WeakKeyDictionary[Basis, Any] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return Basis, (self.columns,)  # workers rebuild the caches faster than they receive them

    def on(self, rows: slice) -> Basis:
        """The same columns on a range of rows."""
        key = rows.indices(self.length)
        if key == (0, self.length, 1):
            return self
        if key not in self._subsets:
            self._subsets[key] = self._subset(rows)
        return self._subsets[key]

    def _subset(self, rows: slice) -> Basis:
        return type(self)(on_rows(self.columns, rows))

    def combine(self, coef: Array) -> Array:
        """X b for each member of a batch: (B, k) -> (B, n)."""
        return coef * self.columns if self.size == 1 else coef @ self.columns

    def project(self, values: Array) -> Array:
        """X'v for each member of a batch: (B, n) -> (B, k)."""
        return values @ self.columns.T

    def gram(self, weights: Array, other: Basis | None = None) -> Array:
        """X' diag(w) Z for each member of a batch: (B, n) -> (B, k, l)."""
        other = other or self
        if isinstance(other, Ones):
            return self.project(weights)[:, :, None]
        if isinstance(self, Ones):
            return other.project(weights)[:, None, :]
        if other.is_sparse and not self.is_sparse and self.size <= FEW_COLUMNS:
            return other.gram(weights, self).transpose(0, 2, 1)
        n_products = self.size * other.size * self.length
        if len(weights) >= LEAST_BATCH_FOR_PRODUCTS and n_products <= MOST_CACHED_PRODUCTS:
            return self._gram_of_batch(weights, other)
        result = np.zeros((len(weights), self.size, other.size))
        is_tall = other is self and self.length > ROWS_PER_BLOCK and self.size <= FEW_COLUMNS
        for rows in blocks(self.length, 2 * ROWS_PER_BLOCK):
            for total, row_weights in zip(result, weights[:, rows], strict=True):
                left, right = self.columns[:, rows] * row_weights, other.columns[:, rows]
                if not is_tall:
                    total += left @ right.T
                    continue
                for j in range(self.size):  # BLAS would spend longer packing than multiplying
                    total[j, : j + 1] += right[: j + 1] @ left[j]
        return result + np.tril(result, -1).transpose(0, 2, 1) if is_tall else result

    def _gram_of_batch(self, weights: Array, other: Basis) -> Array:
        """Every Gram matrix of the batch as one product with the columns' pairwise products."""
        if other not in self._products:
            if other is self:
                self._products[other] = pairwise_products(self.columns)
            else:
                products = self.columns[:, None] * other.columns
                self._products[other] = products.reshape(-1, self.length)
        flat = weights @ self._products[other].T
        if other is not self:
            return flat.reshape(-1, self.size, other.size)
        return flat.take(_places_in_triangle(self.size), axis=1)


@cache
def _places_in_triangle(size: int) -> Array:
    position = np.arange(size)
    row, column = np.maximum.outer(position, position), np.minimum.outer(position, position)
    return row * (row + 1) // 2 + column


class Ones(Basis):
    """A single column of ones."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Ones.of_length, (self.length,)

    @classmethod
    def of_length(cls, length: int) -> Ones:
        return cls(np.broadcast_to(1.0, (1, length)))

    def project(self, values: Array) -> Array:
        return values.sum(axis=1, keepdims=True)

    def combine(self, coef: Array) -> Array:
        return np.broadcast_to(coef, (len(coef), self.length))


def pairwise_products(columns: Array) -> Array:
    """The products of columns i >= j, in the order of a lower triangle's rows."""
    first, second = np.tril_indices(len(columns))
    return columns[first] * columns[second]


class SparseBasis(Basis):
    """Columns that are `mixing` times a matrix of mostly zeros, as a factor's dummies are."""

    is_sparse = True

    def __init__(self, columns: Array, mixing: Array, places: Array, values: Array) -> None:
        """`places` and `values` (n, d) hold each row's non-zero entries, padded with zeros."""
        super().__init__(columns)
        self._mixing, self._places, self._values = mixing, places, values
        self._raw = _sparse_rows(places, values, mixing.shape[1])
        self._transposed = self._raw.T.tocsr()

    def __reduce__(self) -> tuple[Any, ...]:
        return SparseBasis, (self.columns, self._mixing, self._places, self._values)

    def _subset(self, rows: slice) -> Basis:
        return SparseBasis(
            self.columns[:, rows], self._mixing, self._places[rows], self._values[rows]
        )

    def combine(self, coef: Array) -> Array:
        return _times_each(self._raw, coef @ self._mixing)

    def project(self, values: Array) -> Array:
        return _times_each(self._transposed, values) @ self._mixing.T

    def gram(self, weights: Array, other: Basis | None = None) -> Array:
        other = other or self
        if not isinstance(other, SparseBasis):
            if other.size > FEW_COLUMNS:
                return super().gram(weights, other)
            return np.stack([self.project(weights * column) for column in other.columns], axis=-1)
        shape = self._mixing.shape[1], other._mixing.shape[1]
        if other not in self._products:
            places = self._places[:, :, None] * shape[1] + other._places[:, None]
            values = self._values[:, :, None] * other._values[:, None]
            self._products[other] = _sparse_rows(places, values, shape[0] * shape[1]).T
        raw = _times_each(self._products[other], weights).reshape(-1, *shape)
        return self._mixing @ raw @ other._mixing.T


def _sparse_rows(places: Array, values: Array, width: int) -> sparse.csr_array:
    starts = np.arange(len(places) + 1) * (places.size // max(len(places), 1))
    matrix = sparse.csr_array((values.flatten(), places.flatten(), starts), (len(places), width))
    matrix.eliminate_zeros()
    return matrix


def _times_each(matrix: sparse.sparray, rows: Array) -> Array:
    return np.array([matrix @ row for row in rows]).reshape(len(rows), matrix.shape[0])


def triangular_factor(pieces: Iterable[Array]) -> Array:
    """R of the QR decomposition of a tall matrix that arrives as (k, rows) pieces."""
    return np.asarray(np.linalg.qr(np.vstack(list(map(_factor_of, pieces))), mode="r"))


def _factor_of(piece: Array) -> Array:
    """Cholesky's factor is much faster, and as good where no column is nearly redundant."""
    if piece.shape[1] == ROWS_PER_BLOCK:
        with np.errstate(all="ignore"):
            gram = piece @ piece.T
        with suppress(np.linalg.LinAlgError):
            factor = np.linalg.cholesky(gram).T
            if (np.diag(factor) ** 2 > WELL_APART * np.diag(gram)).all():
                return factor
    return np.asarray(np.linalg.qr(piece.T, mode="r"))


@dataclass(frozen=True)
class Rotation:
    """The map from a design's own columns to orthonormal ones with the same span."""

    centre: Array
    matrix: Array
    kept: list[int]

    @property
    def aliased(self) -> list[int]:
        """Columns that earlier columns already span."""
        return sorted(set(range(len(self.centre))) - set(self.kept))

    @property
    def to_original(self) -> Array:
        """The matrix that turns coefficients of the basis into those of the design."""
        result = self.matrix.T.copy()
        result[0] -= self.matrix @ self.centre  # zero unless column 0 is the intercept
        return result

    def apply(self, columns: Array) -> Basis:
        result = np.empty((len(self.kept), columns.shape[1]))
        for rows in blocks(columns.shape[1], ROWS_PER_BLOCK):
            np.matmul(self.matrix, columns[:, rows] - self.centre[:, None], out=result[:, rows])
        return self._as_sparse(columns, result) or Basis(result)

    def _as_sparse(self, columns: Array, rotated: Array) -> Basis | None:
        if len(self.kept) < LEAST_SPARSE_COLUMNS or not np.isfinite(rotated).all():
            return None
        counts = np.count_nonzero(columns, axis=1)
        # Full columns are centred, as for the rotation, so that a large mean costs no digits.
        centre = np.where(2 * counts > columns.shape[1], self.centre, 0.0)
        raw = columns - centre[:, None]
        row, place = np.nonzero(raw.T)
        per_row = np.bincount(row, minlength=raw.shape[1])
        if per_row.max() > MOST_SPARSE_SHARE * len(raw):
            return None
        mixing = self.matrix.copy()
        mixing[:, 0] -= self.matrix @ (self.centre - centre)  # zero without an intercept
        sizes = np.linalg.norm(raw, axis=1) / np.sqrt(raw.shape[1])
        if np.abs(mixing * sizes).max() > WORST_SPARSE_CONDITION:
            return None
        slot = np.arange(len(row)) - (np.cumsum(per_row) - per_row)[row]
        places, values = np.zeros((2, raw.shape[1], per_row.max()))
        places[row, slot], values[row, slot] = place, raw[place, row]
        return SparseBasis(rotated, mixing, places.astype(np.int32), values)


def find_rotation(columns: Array, rows: slice = ALL) -> Rotation:
    """Orthonormalise on `rows`, to unit mean square, passing over aliased columns in order."""
    columns = columns[:, rows]
    size, length = columns.shape
    centre = np.zeros(size)
    if np.all(columns[0] == 1):
        centre[1:] = columns[1:].mean(axis=1)
    factor = triangular_factor(
        columns[:, block] - centre[:, None] for block in blocks(length, ROWS_PER_BLOCK)
    ) / np.sqrt(length)
    spread = np.hypot.reduce(factor, axis=0, initial=0.0)
    kept = _independent_columns(factor, np.maximum(COLLINEAR * spread, ROUNDING * np.abs(centre)))
    matrix = np.zeros((len(kept), size))
    if kept:
        standardised = np.linalg.qr(factor[:, kept] / spread[kept], mode="r")
        matrix[:, kept] = np.linalg.inv(standardised).T / spread[kept]
    return Rotation(centre, matrix, kept)


def _independent_columns(factor: Array, floors: Array) -> list[int]:
    """Gram-Schmidt in the order given, so that a message can blame the later of two terms."""
    kept: list[int] = []
    directions = np.zeros((len(factor), len(floors)))
    for position, floor in enumerate(floors):
        remainder = factor[:, position]
        for _ in range(2):  # the second pass removes the first one's rounding error
            remainder = remainder - directions @ (remainder @ directions)
        length = np.hypot.reduce(remainder, initial=0.0)
        if length > floor:
            directions[:, position] = remainder / length
            kept.append(position)
    return kept
