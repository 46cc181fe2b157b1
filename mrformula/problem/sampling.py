"""All that inference knows of how the rows were sampled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
from typing_extensions import Self

from mrformula.errors import listing
from mrformula.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Sampling:
    """Independent sampling units: clusters or, where there are none, rows."""

    weights: Array  # with mean one
    clusters: Array | None = None  # numbered from zero
    n_clusters: int | None = None  # where some have no row in the analysis
    cluster_noun: str = "clusters"
    stated_df: float | None = None  # which replaces the count
    inflation: float = 1.0  # of the variance, for strata that give none of their own

    def take(self, rows: Array) -> Self:
        clusters = None if self.clusters is None else self.clusters[rows]
        return replace(self, weights=self.weights[rows], clusters=clusters)

    @property
    def units(self) -> Array:
        return np.arange(len(self.weights)) if self.clusters is None else self.clusters

    @cached_property
    def n_units(self) -> int:
        if self.clusters is None:
            return len(self.weights)
        return self.n_clusters or int(self.clusters.max()) + 1

    @cached_property
    def is_clustered(self) -> bool:
        """Whether any unit has several rows."""
        return self.clusters is not None and int(np.bincount(self.clusters).max()) > 1

    @property
    def samples_rows(self) -> bool:
        """Whether its units are rows, and not clusters or subjects."""
        return self.clusters is None

    @property
    def is_simple(self) -> bool:
        """Whether the rows are independent and of equal weight, with no design beyond that."""
        return type(self) is Sampling and self.clusters is None and not np.ptp(self.weights)

    @property
    def noun(self) -> str:
        return "rows" if self.clusters is None else self.cluster_noun

    def __str__(self) -> str:
        return f"{self.n_units} {self.noun}"

    @property
    def held(self) -> Array:
        """The units that hold some of the rows analysed. A subpopulation may miss many."""
        return np.flatnonzero(np.bincount(self.units))

    @property
    def counted_df(self) -> int | None:
        return None if self.clusters is None else len(self.held) - 1

    @cached_property
    def df(self) -> float | None:
        """Of the t distribution for tests; None for the normal."""
        counted = self.counted_df
        return self.stated_df or (None if counted is None else max(counted, 1))

    def case_weights(self, multipliers: Array) -> Array:
        """The rows' weights (B, n), when each unit counts `multipliers` (B, units) times."""
        # Indexing would give the result in column order, which slows every later pass over it.
        by_row = multipliers if self.clusters is None else multipliers.take(self.clusters, axis=1)
        return by_row * self.weights

    def deletions(self, units: Array) -> Array:
        """Case weights that leave out each of `units` in turn."""
        multipliers = np.ones((len(units), self.n_units))
        multipliers[np.arange(len(units)), units] = 0
        return self.case_weights(multipliers)

    def resamples(self, rng: np.random.Generator, size: int) -> Array:
        """The case weights of `size` bootstrap samples. Those of clusters are Rao and Wu's."""
        count = self.n_units
        draws = rng.integers(count, size=(size, count))
        if self.clusters is None:
            return self.case_weights(_counts(draws, count))
        return self.case_weights(_counts(draws[:, 1:], count) * count / (count - 1))

    def totals(self, influence: Array) -> Array:
        """Influence values (p, n), summed within units."""
        if self.clusters is None:
            return influence
        return np.array([np.bincount(self.clusters, row, self.n_units) for row in influence])

    def changes(self, influence: Array, *, overwrite: bool = False) -> Array:
        """The first-order change in the estimate under each of the deletions: (p, units).

        With `overwrite`, they may take the memory of `influence`.
        """
        totals = self.totals(influence)
        return np.negative(totals, out=totals if overwrite else None)

    @property
    def deletion_scales(self) -> Array:
        """What each deletion's squared change counts for in the jackknife."""
        return np.broadcast_to((self.n_units - 1) / self.n_units, self.n_units)

    def jackknife_variance(self, changes: Array) -> Array:
        mean = changes.mean(axis=1)
        return self.deletion_scales[0] * (changes @ changes.T - self.n_units * np.outer(mean, mean))

    def variance(self, influence: Array) -> Array:
        if self.clusters is None:
            return influence @ influence.T
        return self.n_units * np.atleast_2d(np.cov(self.totals(influence)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Stratified(Sampling):
    """Units drawn separately in each stratum, perhaps a large share of those that exist.

    A stratum's only unit adds no variance, unless it is adjusted: compared with the whole sample.
    """

    strata: Array  # of each unit, numbered from zero
    fractions: Array  # for each stratum, the share of its units that was sampled
    names: Sequence[object] = ()  # of the strata, if they were given
    adjusts_lonely: bool = False
    has_clusters: bool = True  # if not, each of the caller's rows is a unit

    @property
    def samples_rows(self) -> bool:
        return not self.has_clusters

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.strata)

    @cached_property
    def _growth(self) -> Array:
        """For each unit, n / (n - 1) in its stratum: what the others gain when it is deleted."""
        return (self.sizes / np.maximum(self.sizes - 1, 1))[self.strata]

    @cached_property
    def _corrections(self) -> Array:
        """For each unit, the share of its variance under sampling with replacement that counts."""
        return ((1 - self.fractions) * ((self.sizes > 1) | self.adjusts_lonely))[self.strata]

    @cached_property
    def _is_adjusted(self) -> Array:
        return (self.sizes[self.strata] == 1) & (self._corrections > 0)

    def __str__(self) -> str:
        strata = f" in {len(self.sizes)} strata" if len(self.sizes) > 1 else ""
        return super().__str__() + strata

    def which(self, strata: Array) -> str:
        """The strata in a mask, for a message."""
        named = list(compress(self.names, strata))
        noun = "strata" if len(named) > 1 else "stratum"
        return f"the {noun} {listing(named)}" if named else "the sample"

    @property
    def counted_df(self) -> int:
        return len(self.held) - len(np.unique(self.strata[self.held]))

    def deletions(self, units: Array) -> Array:
        is_beside = self.strata == self.strata[units, None]
        multipliers = np.where(is_beside, self._growth, 1.0)
        is_certain = (self.sizes[self.strata[units]] == 1) & ~self._is_adjusted[units]
        multipliers[np.arange(len(units)), units] = is_certain  # and so never left out
        return self.case_weights(multipliers)

    def resamples(self, rng: np.random.Generator, size: int) -> Array:
        """Rao and Wu's rescaled bootstrap, which draws one unit fewer than each stratum has."""
        stratum = np.repeat(np.arange(len(self.sizes)), self.sizes - 1)
        first = (np.cumsum(self.sizes) - self.sizes)[stratum]
        places = first + rng.integers(self.sizes[stratum], size=(size, len(stratum)))
        counts = _counts(np.argsort(self.strata, kind="stable")[places], self.n_units)
        counts[:, self._is_adjusted] = 2 * rng.integers(2, size=(size, self._is_adjusted.sum()))
        spread = np.sqrt(self._corrections)
        return self.case_weights(1 - spread + spread * self._growth * counts)

    def changes(self, influence: Array, *, overwrite: bool = False) -> Array:
        totals = self.totals(influence)
        means = np.array([np.bincount(self.strata, row) for row in totals]) / self.sizes
        return (means[:, self.strata] * ~self._is_adjusted - totals) * self._growth

    @property
    def deletion_scales(self) -> Array:
        return self.inflation * self._corrections / self._growth

    def jackknife_variance(self, changes: Array) -> Array:
        return (changes * self.deletion_scales) @ changes.T

    def variance(self, influence: Array) -> Array:
        return self.jackknife_variance(self.changes(influence))


@dataclass(frozen=True, eq=False, kw_only=True)
class Replicated(Sampling):
    """A design that is known only by the replicate weights published with it."""

    replicates: Array  # (R, n), on the scale of `weights`; some may be negative
    scales: Array  # (R,)

    def take(self, rows: Array) -> Self:
        return replace(
            self, weights=self.weights[rows], replicates=self.replicates.take(rows, axis=1)
        )

    def __str__(self) -> str:
        return f"{len(self.scales)} replicate weights"

    @cached_property
    def counted_df(self) -> int:
        return int(np.linalg.matrix_rank(self.replicates @ self.replicates.T, hermitian=True)) - 1


def _counts(draws: Array, n_units: int) -> Array:
    """How often each row of `draws` holds each unit."""
    shifted = draws + n_units * np.arange(len(draws))[:, None]
    return np.bincount(shifted.ravel(), minlength=len(draws) * n_units).reshape(-1, n_units)
