"""Rubin's rules, with the small-sample degrees of freedom of Barnard and Rubin (1999)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mrformula.numerics.arrays import Array, dot_each

LARGEST_DF = 1e12  # stands for infinity, which SciPy's F distribution does not take
REDUNDANT = 1e-12  # an eigenvalue of the constraints' correlation


@dataclass(frozen=True)
class Pooled:
    params: Array
    within: Array
    between: Array
    n_imputations: int
    df_complete: float
    has_design_df: bool = False  # whether those count clusters, strata, replicates or subjects

    @classmethod
    def of(cls, estimates: Array, covariances: Array, df_complete: float) -> Pooled:
        """From the (m, p) estimates and (m, p, p) covariances of m completed data sets."""
        between = np.atleast_2d(np.cov(estimates, rowvar=False))
        within = covariances.mean(axis=0)
        return cls(estimates.mean(axis=0), within, between, len(estimates), df_complete)

    def combined(self, matrix: Array) -> Pooled:
        """The same for the linear combinations in the rows of `matrix`."""
        within, between = (matrix @ each @ matrix.T for each in (self.within, self.between))
        return replace(self, params=matrix @ self.params, within=within, between=between)

    @property
    def _added(self) -> Array:
        return (1 + 1 / self.n_imputations) * self.between

    @property
    def total(self) -> Array:
        return self.within + self._added

    def _missing_share(self, matrix: Array) -> Array:
        """lambda: the share of each combination's variance that is due to the gaps."""
        added, total = (dot_each(matrix @ each, matrix) for each in (self._added, self.total))
        return added / np.maximum(total, 1e-300)

    def df_of(self, matrix: Array) -> Array:
        """The degrees of freedom of the linear combination in each row of `matrix`."""
        share = self._missing_share(matrix)
        return self._for_small_sample(share**2 / (self.n_imputations - 1), share)

    @property
    def df(self) -> Array:
        return self.df_of(np.eye(len(self.params)))

    @property
    def fraction_missing(self) -> Array:
        share = self._missing_share(np.eye(len(self.params)))
        return share + (1 - share) * 2 / (self.df + 3)

    def joint_test(self) -> tuple[float, float]:
        """Li, Raghunathan and Rubin's D1: the factor on `within`, and the denominator df."""
        spread = np.sqrt(np.diag(self.within)) + 1e-300
        within, added = (each / spread / spread[:, None] for each in (self.within, self._added))
        size = int(np.linalg.matrix_rank(within, REDUNDANT))
        increase = float(np.trace(np.linalg.pinv(within, REDUNDANT) @ added)) / size
        if size == 1:
            return 1 + increase, float(self.df[0])
        t, odds = size * (self.n_imputations - 1), 1 / max(increase, 1e-12)
        if t > 4:
            df = 4 + (t - 4) * (1 + (1 - 2 / t) * odds) ** 2
        else:
            df = t * (1 + 1 / size) * (1 + odds) ** 2 / 2
        adjusted = self._for_small_sample(np.array(1 / df), np.array(increase / (1 + increase)))
        return 1 + increase, float(adjusted)

    def _for_small_sample(self, reciprocal_df: Array, share: Array) -> Array:
        complete = min(self.df_complete, LARGEST_DF)
        observed = (complete + 1) / (complete + 3) * complete * np.maximum(1 - share, 1e-12)
        return 1 / (reciprocal_df + 1 / observed)
