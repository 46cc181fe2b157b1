"""pool."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from mrformula.analysis.imputation.pooling import pool_fits
from mrformula.errors import DataError, FormulaError
from mrformula.results.pooled_results import PooledResults


def pool(results: Iterable[Any], *, df_complete: float | None = None) -> PooledResults:
    """Combine the same model's fits to several completed data sets, by Rubin's rules.

    The estimate is the mean of the m estimates, and its variance is the mean of their variances
    plus (1 + 1/m) times the variance between them. Our ratios, hazard ratios among them, are pooled
    on the log scale. Results that estimate different things are refused.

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
    >>> pooled.params.round(1).to_dict()
    {'Intercept': 367.5, 'trt': 34.7}
    """
    if hasattr(results, "params") or not isinstance(results, Iterable):
        raise DataError("pool takes several fits. Pass a list, one for each completed data set.")
    if df_complete is not None and not df_complete > 0:
        raise FormulaError(f"df_complete={df_complete!r} must be above zero.")
    return PooledResults(pool_fits(results, df_complete))
