"""Designs whose columns vary by replicate, as calibration constraints do."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from mrformula.numerics.arrays import Array, blocks, members, on_rows
from mrformula.numerics.basis import ROWS_PER_BLOCK, Basis
from mrformula.numerics.dual import times

ENTRIES_PER_BLOCK = 2**19
MANY_GROUPS = 10


class Functions:
    """Columns in groups: a basis's columns times one factor that varies by replicate.

    The (B, q, n) array of their values is never formed. A factor of None is one.
    """

    def __init__(self, bases: Sequence[Basis], factors: Sequence[Array | None]) -> None:
        self.bases, self.factors = bases, factors
        edges = [0, *accumulate(basis.size for basis in bases)]
        self.spans = [slice(*pair) for pair in pairwise(edges)]
        self.size, self.length = edges[-1], bases[0].length

    @property
    def is_sparse(self) -> bool:
        return any(basis.is_sparse for basis in self.bases)

    def on(self, rows: slice) -> Functions:
        factors = [None if factor is None else on_rows(factor, rows) for factor in self.factors]
        return Functions([basis.on(rows) for basis in self.bases], factors)

    def of_members(self, active: Array, size: int) -> Functions:
        factors = [f if f is None else members(f, active, size) for f in self.factors]
        return Functions(self.bases, factors)

    def groups(self, chosen: Sequence[int]) -> Functions:
        return Functions([self.bases[g] for g in chosen], [self.factors[g] for g in chosen])

    def combine(self, coef: Array) -> Array:
        groups = zip(self.bases, self.factors, self.spans, strict=True)
        *others, last = (times(basis.combine(coef[:, span]), f) for basis, f, span in groups)
        result = last if last.flags.writeable else last.copy()
        for values in others:
            result += values
        return result

    def project(self, values: Array) -> Array:
        pairs = zip(self.bases, self.factors, strict=True)
        return np.hstack([basis.project(times(values, factor)) for basis, factor in pairs])

    def gram(self, weights: Array) -> Array:
        if len(weights) == 1 and self.size > len(self.bases) and not self.is_sparse:
            return self.cross(weights[0], self)[None]
        if len(self.bases) > MANY_GROUPS and not self.is_sparse:
            return self._gram_by_member(weights)
        result = np.empty((len(weights), self.size, self.size))
        for first, span in enumerate(self.spans):
            weighted = times(weights, self.factors[first])
            for second, other in enumerate(self.spans[: first + 1]):
                product = times(weighted, self.factors[second])
                block = self.bases[first].gram(product, self.bases[second])
                result[:, span, other] = block
                result[:, other, span] = block.transpose(0, 2, 1)
        return result

    def _gram_by_member(self, weights: Array) -> Array:
        """One product for each member, which with many groups beats one for each pair of them."""
        alone = (
            self.of_members(np.array([member]), len(weights)) for member in range(len(weights))
        )
        return np.array([each.cross(row, each) for each, row in zip(alone, weights, strict=True)])

    def matrix(self, rows: slice, weights: Array | None = None) -> Array:
        """The (q, rows) values for a batch of one, times `weights`. They may be a basis's own."""
        weights = None if weights is None else weights[rows]
        if len(self.bases) == 1 and self.factors[0] is None:
            return times(self.bases[0].columns[:, rows], weights)
        result = np.empty((self.size, len(range(self.length)[rows])))
        for basis, factor, span in zip(self.bases, self.factors, self.spans, strict=True):
            by = weights if factor is None else times(factor[..., rows], weights)
            np.multiply(basis.columns[:, rows], 1.0 if by is None else by, out=result[span])
        return result

    def cross(self, weights: Array, other: Functions) -> Array:
        """H' diag(w) G for a batch of one, in blocks of rows that stay in the cache."""
        result = np.zeros((self.size, other.size))
        if self.is_sparse or other.is_sparse or len(self.bases) == len(other.bases) == 1:
            for basis, factor, span in zip(self.bases, self.factors, self.spans, strict=True):
                for second, by, across in zip(other.bases, other.factors, other.spans, strict=True):
                    result[span, across] = basis.gram(
                        times(times(weights[None], factor), by), second
                    )[0]
            return result
        n_rows = max(ENTRIES_PER_BLOCK // (self.size + other.size), 256)
        # A matrix times its own transpose takes half the work.
        roots = np.sqrt(weights) if other is self and weights.min(initial=0) >= 0 else None
        for rows in blocks(self.length, min(n_rows, ROWS_PER_BLOCK)):
            left = self.matrix(rows, weights if roots is None else roots)
            right = other.matrix(rows) if roots is None else left
            result += (right @ left.T).T  # a little faster, as `other` tends to be the wider
        return result
