"""Results pooled over imputations."""

from __future__ import annotations

import pandas as pd

from mrformula.inference.rubin import Pooled
from mrformula.results.model_results import ModelResults


class PooledResults(ModelResults, kind="pooled"):
    """Estimates combined by Rubin's rules, as `pool` and the methods of `Imputations` return them.

    It has the estimates, tests, tables and marginal means of any regression's result. Each
    contrast has its own degrees of freedom, and joint tests are Li, Raghunathan and Rubin's D1.

    Examples
    --------
    >>> from mrformula import datasets, mr_impute
    >>> trial = datasets.load_simulated_trial()
    >>> pooled = mr_impute("cd496", trial, outcome="~ cd420", n_imputations=5, rng=1).mean()
    >>> pooled.fmi.round(1).to_dict()
    {'mean': 0.5}
    """

    @property
    def _pooled(self) -> Pooled:
        assert self._record.pooled is not None
        return self._record.pooled

    @property
    def df(self) -> pd.Series:
        """Each term's Barnard-Rubin degrees of freedom."""
        return self._by_term(self._pooled.df)

    @property
    def fmi(self) -> pd.Series:
        """Each term's fraction of missing information."""
        return self._by_term(self._pooled.fraction_missing)
