"""The variance of an estimate when the arms were balanced within strata.

Under simple randomisation the subjects' influence values `u` are independent, and the variance is
the sum of their squares. Balance makes the arms of two subjects in one stratum negatively
correlated, so it adds a term for each such pair:

    sum_i u_i^2  +  sum over pairs i != j in a stratum of  (1 - p_a p_b / p_ab) u_i u_j

Here `p_a` is arm a's share, and `p_ab` the chance that the pair has the arms that it has. The
second sum is Horvitz and Thompson's estimate of the pairs' covariances. In large strata the whole
is the variance of Wang and others (2023), and it stays unbiased in strata of two or three.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrformula.numerics.arrays import Array
from mrformula.problem.sampling import Sampling, Stratified

HALF_A_BLOCK = 3  # no usual block leaves out an arm that should have had more subjects than this
# Mammen's two points have mean zero and variance one, and are never far below zero.
LOW, HIGH = (1 - np.sqrt(5)) / 2, (1 + np.sqrt(5)) / 2


@dataclass(frozen=True, eq=False)
class Allocation:
    """The stratum and arm of everyone who was randomised. A cell is one arm of one stratum."""

    strata: Array  # numbered from zero, as the arms are
    arms: Array

    @cached_property
    def counts(self) -> Array:
        """The size of each cell: (strata, arms)."""
        counts = np.zeros((self.strata.max() + 1, self.arms.max() + 1))
        np.add.at(counts, (self.strata, self.arms), 1)
        return counts

    @property
    def shares(self) -> Array:
        return self.counts.sum(axis=0) / len(self.arms)

    def variance(self, values: Array) -> Array:
        """That of the totals of `values` (p, subjects), which sum to zero."""
        sums = np.zeros((*self.counts.shape, len(values)))
        np.add.at(sums, (self.strata, self.arms), values.T)
        means = sums / np.maximum(self.counts, 1)[..., None]
        within = values - means[self.strata, self.arms].T
        between = (self._between_cells @ sums).reshape(-1, len(values))
        return within * self._within_cells[self.strata, self.arms] @ within.T + between.T @ between

    def resamples(self, rng: np.random.Generator, size: int) -> Array:
        """Multipliers (size, subjects), under which any total varies as `variance` says.

        Subjects are drawn again within their cells, and each cell then grows or shrinks.
        """
        is_high = rng.random((size, *self.counts.shape)) < -LOW / (HIGH - LOW)
        growth = np.einsum("bsk,ska->bsa", np.where(is_high, HIGH, LOW), self._between_cells)
        # The growth multiplies the draws within a cell too, so they are damped to make up for it.
        spread = 1 + (self._between_cells**2).sum(axis=1)
        damping = self._within_cells * (self.counts - 1) / np.maximum(self.counts, 1) / spread
        cells, cell_of = np.unique(
            np.ravel_multi_index((self.strata, self.arms), self.counts.shape), return_inverse=True
        )
        fractions = 1 - np.minimum(damping.ravel()[cells], 1)
        by_cell = Stratified(np.ones(len(cell_of)), strata=cell_of, fractions=fractions)
        return by_cell.resamples(rng, size) * np.maximum(1 + growth, 0)[:, self.strata, self.arms]

    @cached_property
    def _correlations(self) -> Array:
        """For each stratum, the correlation between the arms of two of its subjects.

        It follows from the imbalance that unfinished blocks left in the strata of its size.
        """
        sizes = self.counts.sum(axis=1)
        expected = np.outer(sizes, self.shares)
        # This averages one under simple randomisation, and is zero under perfect balance.
        imbalance = ((self.counts - expected) ** 2 / expected).sum(axis=1) / (len(self.shares) - 1)
        is_unblocked = ((self.counts == 0) & (expected > HALF_A_BLOCK)).any(axis=1)
        alike = np.unique(np.where(is_unblocked, 0, sizes), return_inverse=True)[1]
        typical = (np.bincount(alike, imbalance) / np.bincount(alike))[alike]
        return np.where(is_unblocked | (sizes == 1), 0, (typical - 1) / np.maximum(sizes - 1, 1))

    @cached_property
    def _pair_weights(self) -> Array:
        """1 - p_a p_b / p_ab for each stratum: (strata, arms, arms)."""
        correlations = self._correlations[:, None, None]
        relative_chance = 1 - correlations + correlations * np.diag(1 / self.shares)
        # A pair that occurred is not impossible, even if the correlation is estimated to say so.
        return 1 - 1 / np.maximum(relative_chance, 0.5)

    @cached_property
    def _within_cells(self) -> Array:
        """What a squared deviation from its cell's mean counts for: (strata, arms)."""
        return 1 - np.diagonal(self._pair_weights, axis1=1, axis2=2)

    @cached_property
    def _between_cells(self) -> Array:
        """For each stratum, the matrix that takes its cells' sums to terms to be squared."""
        is_held = self.counts > 0
        weights = self._pair_weights * is_held[:, :, None] * is_held[:, None, :]
        squares = is_held * self._within_cells / np.maximum(self.counts, 1)
        values, vectors = np.linalg.eigh(weights + squares[:, :, None] * np.eye(len(self.shares)))
        roots = np.sqrt(np.maximum(values, 0))  # so that no variance is negative
        return (vectors * roots[:, None, :]) @ vectors.transpose(0, 2, 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Allocated(Sampling):
    """Units whose arms were balanced within strata.

    The balance holds among all who were randomised, and not within a subset of them. So those
    outside the analysis stay in `allocation`, with an influence of zero.
    """

    allocation: Allocation
    places: Array  # in `allocation`, of each unit that holds some of the rows analysed

    def resamples(self, rng: np.random.Generator, size: int) -> Array:
        multipliers = np.ones((size, self.n_units))
        multipliers[:, self.held] = self.allocation.resamples(rng, size)[:, self.places]
        return self.case_weights(multipliers)

    def jackknife_variance(self, changes: Array) -> Array:
        return self.deletion_scales[0] * self._variance_of_totals(changes)

    def variance(self, influence: Array) -> Array:
        correction = 1 if self.clusters is None else self.n_units / (self.n_units - 1)
        return correction * self._variance_of_totals(self.totals(influence))

    def _variance_of_totals(self, by_unit: Array) -> Array:
        held = by_unit[:, self.held]
        values = np.zeros((len(by_unit), len(self.allocation.arms)))
        values[:, self.places] = held - held.mean(axis=1, keepdims=True)
        return self.allocation.variance(values)
