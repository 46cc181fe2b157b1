"""A record's estimates, under statsmodels' names."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper

from mrformula.analysis.record import Record
from mrformula.errors import DataError, FormulaError, check_option, listing
from mrformula.numerics.arrays import Array
from mrformula.results.presentation import present, reported_values
from mrformula.results.storage import Storable


class Core(Storable, ResultsWrapper):
    """Like statsmodels' results, this wraps an array-valued `LikelihoodModelResults`.

    Each labelled attribute is a fresh object, so a table package that renames one in place does no
    harm.
    """

    def __init__(self, record: Record) -> None:
        self._record, self._results = record, present(record)

    @property
    def _progress(self) -> bool | None:
        return self._record.progress

    def _arguments(self) -> list[Any]:
        return [self._record.for_storage()]

    def __dir__(self) -> list[str]:
        return sorted({*dir(type(self)), *dir(self._results)} - {"llf"})

    def _by_term(self, values: Array) -> pd.Series:
        return pd.Series(np.array(values), list(self._results.model.exog_names))

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._by_term(self._results.params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the estimates."""
        return self._by_term(self._results.bse)

    @property
    def tvalues(self) -> pd.Series:
        """The test statistics for no effect."""
        return self._by_term(self._results.tvalues)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values for no effect."""
        return self._by_term(self._results.pvalues)

    @property
    def nobs(self) -> int:
        """The rows analysed, with and without a response."""
        return self._record.nobs

    @property
    def nobs_complete(self) -> int | None:
        """The rows with nothing missing."""
        return self._record.nobs_complete

    @property
    def method(self) -> str:
        """The estimator."""
        return self._record.method

    @property
    def cov_type(self) -> str:
        """The kind of standard error."""
        return self._record.cov_type

    @property
    def converged(self) -> bool:
        """Whether the main model and every candidate converged."""
        return self._record.converged

    @property
    def n_failed(self) -> int:
        """How many jackknife or bootstrap refits failed."""
        return self._record.n_failed

    @property
    def candidates(self) -> pd.DataFrame:
        """Each candidate's fit, convergence, range of fitted values and redundancy."""
        return self._record.tables.get("candidates", pd.DataFrame()).copy()

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """The covariance of the estimates.

        Parameters
        ----------
        *args, **kwargs
            As in statsmodels, such as `r_matrix` for the covariance of linear combinations.

        Returns
        -------
        DataFrame
            Labelled by term; with arguments, an array.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420")
        >>> fit.cov_params().shape
        (2, 2)
        """
        cov, names = np.array(self._results.cov_params(*args, **kwargs)), self.params.index
        return cov if args or kwargs else pd.DataFrame(cov, names, names.copy())

    def conf_int(
        self,
        alpha: float = 0.05,
        cols: Sequence[int | str] | None = None,
        *,
        method: Literal["wald", "percentile"] = "wald",
    ) -> pd.DataFrame:
        """Confidence intervals.

        A ratio's is formed on the log scale, and a proportion's on the logit scale.

        Parameters
        ----------
        alpha : float
            The intervals cover 1 - alpha.
        cols : list, optional
            The terms wanted, by position or by name. The default is all.
        method : {"wald", "percentile"}
            From the standard errors or, after a bootstrap, from the replicates' percentiles.

        Returns
        -------
        DataFrame
            A row for each term, with the lower limit in column 0 and the upper in column 1.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420")
        >>> list(fit.conf_int(0.1, cols=[1]).index)
        ['trt']
        """
        check_option("method", method, ("wald", "percentile"))
        bounds = self._results.conf_int(alpha)
        if method == "percentile":
            bounds = np.quantile(self._replicates(), [alpha / 2, 1 - alpha / 2], axis=0).T
        table = pd.DataFrame(bounds, self.params.index)
        return table if cols is None else _chosen(table, cols)

    def _replicates(self) -> Array:
        if self._record.replicates is None:
            raise FormulaError('Percentile intervals need a fit with cov_type="bootstrap".')
        draws = reported_values(self._record, self._record.replicates)
        if undefined := int((~np.isfinite(draws)).any(axis=1).sum()):
            raise DataError(
                f"The ratio is undefined or infinite in {undefined} of {len(draws)} bootstrap "
                'replicates, where a mean leaves its range. Use scale="difference".'
            )
        return draws


def _chosen(table: pd.DataFrame, cols: Sequence[int | str]) -> pd.DataFrame:
    wanted = np.atleast_1d(cols)
    try:
        return table.loc[wanted] if wanted.dtype.kind in "OU" else table.iloc[wanted]
    except (KeyError, IndexError) as error:
        raise FormulaError(
            f"cols={cols!r} must list positions from 0, or names among {listing(table.index)}."
        ) from error
