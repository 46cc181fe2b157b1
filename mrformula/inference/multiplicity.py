"""P-values and intervals for a family of hypotheses, which agree with each other."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy import special, stats

from mrformula.numerics.arrays import Array, blocks

Adjustment: TypeAlias = Literal["none", "max-t", "holm", "bonferroni"]
Alternative: TypeAlias = Literal["two-sided", "greater", "less"]

N_DIRECTIONS = 2**15
SINGULAR = 1e-10  # an eigenvalue of a correlation matrix
JUST_PAST = 1e-10  # of a standard error


@dataclass(frozen=True)
class Hypotheses:
    """That each estimate equals `null`, on the scale of its test."""

    null: float = 0.0
    alternative: Alternative = "two-sided"
    adjust: Adjustment = "none"

    @property
    def has_plain_intervals(self) -> bool:
        return self.alternative == "two-sided" and self.adjust == "none"


@dataclass(frozen=True)
class FamilyOfTests:
    """Wald tests. An estimate with no standard error has no test, and is not of the family."""

    hypotheses: Hypotheses
    values: Array
    covariance: Array
    df: Any  # None for the normal distribution, else one number or one for each estimate

    @cached_property
    def errors(self) -> Array:
        with np.errstate(invalid="ignore"):
            return np.sqrt(np.diag(self.covariance))

    @property
    def statistics(self) -> Array:
        return (self.values - self.hypotheses.null) / np.where(self._tested, self.errors, np.nan)

    def p_values(self) -> Array:
        signed = {"greater": np.positive, "less": np.negative, "two-sided": np.abs}
        evidence = signed[self.hypotheses.alternative](self.statistics)
        alone = self._n_sides * self._distribution.sf(evidence)
        if self.hypotheses.adjust == "none":
            return alone
        bonferroni = np.minimum(self._size * alone, 1)
        if self.hypotheses.adjust == "bonferroni" or self._size == 1:
            return bonferroni
        adjusted, tested = np.full(len(alone), np.nan), np.flatnonzero(self._tested)
        if self.hypotheses.adjust == "holm":
            from statsmodels.stats.multitest import multipletests

            adjusted[tested] = multipletests(alone[tested], method="holm")[1]
        else:
            adjusted[tested] = [self._largest.sf(evidence[j], self._dfs[j]) for j in tested]
        return np.clip(adjusted, alone, bonferroni)

    def margins(self, alpha: float) -> Array:
        """How far each limit is from its estimate: (p, 2), and infinite on an open side."""
        margins = np.outer(self._critical_values(alpha) * self.errors, [1, 1])
        if self.hypotheses.adjust == "holm":
            # Holm's test has no useful intervals of its own. Bonferroni's end at the null where
            # only Holm's rejects it.
            distance = self.values - self.hypotheses.null
            short = np.abs(distance) - JUST_PAST * (self.errors + np.abs(distance))
            for j in np.flatnonzero(self.p_values() < alpha):
                side = 0 if distance[j] > 0 else 1
                margins[j, side] = min(margins[j, side], short[j])
        if self.hypotheses.alternative != "two-sided":
            margins[:, 1 if self.hypotheses.alternative == "greater" else 0] = np.inf
        return margins

    def _critical_values(self, alpha: float) -> Array:
        alone = self._distribution.isf(alpha / self._n_sides)
        if self.hypotheses.adjust == "none" or self._size == 1:
            return alone
        bonferroni = self._distribution.isf(alpha / self._n_sides / self._size)
        if self.hypotheses.adjust != "max-t":
            return bonferroni
        by_df = {df: self._largest.isf(alpha, df) for df in set(self._dfs)}
        return np.clip([by_df[df] for df in self._dfs], alone, bonferroni)

    @property
    def _tested(self) -> Array:
        return self.errors > 0

    @property
    def _size(self) -> int:
        return max(int(self._tested.sum()), 1)

    @property
    def _n_sides(self) -> int:
        return 2 if self.hypotheses.alternative == "two-sided" else 1

    @property
    def _distribution(self) -> Any:
        return _Student(self.df)

    @cached_property
    def _dfs(self) -> Array:
        return np.broadcast_to(np.inf if self.df is None else self.df, len(self.values))

    @cached_property
    def _largest(self) -> LargestStatistic:
        errors, tested = self.errors[self._tested], np.ix_(self._tested, self._tested)
        correlation = self.covariance[tested] / np.outer(errors, errors)
        return LargestStatistic(correlation, is_absolute=self._n_sides == 2)


@dataclass(frozen=True)
class _Student:
    """Student's t or, without `df`, the normal. Freezing one of SciPy's takes a millisecond."""

    df: Any

    def sf(self, value: Array) -> Array:
        return special.ndtr(-value) if self.df is None else stats.t.sf(value, self.df)

    def isf(self, chance: float) -> Array:
        return -special.ndtri(chance) if self.df is None else stats.t.isf(chance, self.df)


class LargestStatistic:
    """The distribution of the largest of some correlated normal or t statistics.

    They are a random length times a random direction. The length's distribution is known, so only
    the directions are sampled, by fixed quasi-random points. SciPy's multivariate t would not
    serve: it is far out when the correlation is singular, as that of all pairs of arms is.
    """

    def __init__(self, correlation: Array, *, is_absolute: bool) -> None:
        variances, axes = np.linalg.eigh(correlation)
        kept = variances > SINGULAR
        self._rank = int(kept.sum())
        # The symmetric root does not depend on which axes LAPACK picks for equal variances.
        root = axes[:, kept] * np.sqrt(variances[kept]) @ axes[:, kept].T
        points = stats.qmc.Sobol(len(root), seed=0)
        reaches = []
        for block in blocks(N_DIRECTIONS, 2**12):
            normal = special.ndtri(points.random(block.stop - block.start) + 2.0**-32)
            statistics = normal @ root / np.linalg.norm(normal @ axes[:, kept], axis=1)[:, None]
            reaches += [statistics.max(axis=1), -statistics.min(axis=1)]
        up, down = np.concatenate(reaches[::2]), np.concatenate(reaches[1::2])
        # The largest statistic at length one, in each direction.
        self._reach = np.maximum(up, down) if is_absolute else np.concatenate([up, down])

    def sf(self, value: float, df: float) -> float:
        """The chance that the largest statistic exceeds `value`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            length = np.nan_to_num(np.maximum(value / self._reach, 0))
        if np.isinf(df):
            longer = special.chdtrc(self._rank, length**2)
        else:
            longer = special.fdtrc(self._rank, df, length**2 / self._rank)
        return float(np.where(self._reach >= 0, longer, 1 - longer).mean())

    def isf(self, chance: float, df: float) -> float:
        """The value that the largest statistic exceeds with this chance."""
        from scipy.optimize import brentq

        # No statistic is above the length.
        tail = min(chance, 1 - chance) / 2
        squared = (
            stats.chi2.isf(tail, self._rank)
            if np.isinf(df)
            else self._rank * stats.f.isf(tail, self._rank, df)
        )
        bound = np.sqrt(squared)
        return float(brentq(lambda value: self.sf(value, df) - chance, -bound, bound, xtol=1e-10))
