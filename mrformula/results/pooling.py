"""Results pooled over imputations."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mrformula.analysis.record import pooled_record
from mrformula.errors import DataError, FormulaError, listing
from mrformula.inference.rubin import Pooled
from mrformula.numerics.arrays import Array
from mrformula.results.base import Results
from mrformula.results.estimates import PooledEstimates
from mrformula.results.foreign import row_count, term_names, term_spans
from mrformula.results.margins.borrowing import SharedModel
from mrformula.results.margins.methods import ModelResults
from mrformula.results.parts.findings import Borrowed
from mrformula.results.presentation import arms_of, null_value
from mrformula.results.tables.scales import foreign_units, units_of


class PooledResults(ModelResults, kind="pooled"):
    """Estimates combined by Rubin's rules, as `pool` and the methods of `Imputations` return them.

    It has the estimates, tests, tables and marginal means of any regression's result. Each
    contrast has its own degrees of freedom, and joint tests are Li, Raghunathan and Rubin's D1.

    Examples
    --------
    >>> from mrformula import datasets, mr_impute
    >>> trial = datasets.load_simulated_trial()
    >>> pooled = mr_impute("cd496", trial, outcome="~ cd420", n_imputations=5, rng=1).mean()
    >>> list(pooled.summary_frame().columns[-2:])
    ['df', 'fmi']
    """

    _results: PooledEstimates

    @property
    def df(self) -> pd.Series:
        """Each term's Barnard-Rubin degrees of freedom."""
        return self._by_term(self._results.pooled.df)

    @property
    def fmi(self) -> pd.Series:
        """Each term's fraction of missing information."""
        return self._by_term(self._results.pooled.fraction_missing)


def pool(results: Iterable[Any], *, df_complete: float | None = None) -> PooledResults:
    """Combine the same model's fits to several completed data sets, by Rubin's rules.

    The estimate is the mean of the m estimates, and its variance is the mean of their variances
    plus (1 + 1/m) times the variance between them.

    Parameters
    ----------
    results : iterable of statsmodels results
        Anything with `params` and `cov_params()`. A generator is read one fit at a time.
    df_complete : float, optional
        The residual degrees of freedom if nothing had been missing. The default is the fits' own.

    Returns
    -------
    PooledResults
        If the fits came from a formula, `wald_test_terms` tests whole terms. If they are linear or
        generalised linear, the result also keeps their covariates, for `marginal_means`.

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> from mrformula import datasets, mr_impute
    >>> trial = datasets.load_simulated_trial()
    >>> imputations = mr_impute("cd496", trial, outcome="~ trt + cd420", by="trt", rng=1)
    >>> pooled = pool(smf.ols("cd496 ~ trt", frame).fit() for frame in imputations)
    >>> list(pooled.fmi.index)
    ['Intercept', 'trt']
    """
    if hasattr(results, "params") or not isinstance(results, Iterable):
        raise DataError("pool takes several fits. Pass a list, one for each completed data set.")
    if df_complete is not None and not df_complete > 0:
        raise FormulaError(f"df_complete={df_complete!r} must be above zero.")
    estimates: list[Array] = []
    covariances, dfs = [], []
    names: list[str] = []
    shared = SharedModel()
    for result in results:
        found = _response_and_terms(result)
        names = names or found
        if found != names:
            raise DataError(
                f"Fit {len(estimates) + 1} is of {found[0]!r} and has {listing(found[1:])}, "
                f"but the first is of {names[0]!r} and has {listing(names[1:])}. Fit the same "
                "model, with the same levels, to every data set."
            )
        estimates.append(np.asarray(result.params, dtype=float))
        covariances.append(np.asarray(result.cov_params(), dtype=float))
        dfs.append(_residual_df(result))
        shared.add(result)
    if len(estimates) < 2:
        raise DataError(f"Pooling needs at least 2 fits, not {len(estimates)}. Impute more often.")
    if not (np.isfinite(estimates).all() and np.isfinite(covariances).all()):
        raise DataError("A fit has estimates or variances that are not finite. Check each fit.")
    df = min(dfs) if df_complete is None else df_complete
    pooled = Pooled.of(np.array(estimates), np.array(covariances), float(df))
    record = pooled_record(pooled, names[0], names[1:], row_count(result) or 0)
    own = result._record if isinstance(result, Results) else None
    predictor, inputs = shared.found()
    return PooledResults(
        replace(
            record,
            findings=Borrowed(term_spans(result), units_of(own) if own else foreign_units(result)),
            proportions=bool(own and own.proportions and not arms_of(own)),
            predictor=predictor,
            inputs=inputs,
        )
    )


def _response_and_terms(result: Any) -> list[str]:
    terms = term_names(result)
    if not hasattr(result, "cov_params"):
        raise DataError(
            f"{type(result).__name__} has no cov_params() to pool. Pass fitted results."
        )
    if isinstance(result, Results) and null_value(result._record):
        raise DataError(
            "Rubin's rules need estimates that are roughly normal, and ratios are not. Pool each "
            "fit's .arms, or pool the regressions and then call marginal_effects."
        )
    return [str(getattr(getattr(result, "model", None), "endog_names", "y")), *terms]


def _residual_df(result: Any) -> float:
    """Cluster-robust fits keep their smaller degrees of freedom under another name."""
    return float(getattr(result, "df_resid_inference", getattr(result, "df_resid", np.inf)))
