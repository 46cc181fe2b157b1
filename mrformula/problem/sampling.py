"""All that inference knows of how the rows were sampled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mrformula.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Sampling:
    """A sampling unit is a cluster or, where there are none, a row."""

    weights: Array  # with mean one
    clusters: Array | None = None  # numbered from zero

    def take(self, rows: Array) -> Sampling:
        return Sampling(self.weights[rows], None if self.clusters is None else self.clusters[rows])

    @property
    def units(self) -> Array:
        return np.arange(len(self.weights)) if self.clusters is None else self.clusters

    @property
    def n_units(self) -> int:
        return len(self.weights) if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def noun(self) -> str:
        return "rows" if self.clusters is None else "clusters"

    @property
    def df(self) -> int | None:
        """Of the t distribution for tests; None for the normal."""
        return None if self.clusters is None else self.n_units - 1

    def case_weights(self, multipliers: Array) -> Array:
        """The rows' weights (B, n), when each unit counts `multipliers` (B, units) times."""
        return (
            multipliers if self.clusters is None else multipliers[:, self.clusters]
        ) * self.weights

    def deletions(self, units: Array) -> Array:
        """Case weights that leave out each of `units` in turn."""
        multipliers = np.ones((len(units), self.n_units))
        multipliers[np.arange(len(units)), units] = 0
        return self.case_weights(multipliers)

    def resamples(self, rng: np.random.Generator, size: int) -> Array:
        """The case weights of `size` bootstrap samples."""
        count = self.n_units
        draws = rng.integers(count, size=(size, count)) + count * np.arange(size)[:, None]
        counts = np.bincount(draws.ravel(), minlength=draws.size)
        return self.case_weights(counts.reshape(draws.shape))

    def totals(self, influence: Array) -> Array:
        """Influence values (p, n), summed within units."""
        if self.clusters is None:
            return influence
        return np.array([np.bincount(self.clusters, weights=row) for row in influence])

    def variance(self, influence: Array) -> Array:
        totals = self.totals(influence)
        return totals @ totals.T
