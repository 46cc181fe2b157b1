"""What every result offers: estimates, tests, tables, predictions and storage."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper

from mrformula.analysis.record import Record, RowValues
from mrformula.errors import DataError, FormulaError, check_option
from mrformula.numerics.arrays import Array
from mrformula.problem.inputs import Data, PerRow
from mrformula.report.summary import MRSummary
from mrformula.results.prediction import Prediction, design_for
from mrformula.results.presentation import (
    check_logarithmic,
    present,
    reported_values,
    tidy_frame,
)
from mrformula.results.storage import Storable
from mrformula.results.summary import summarise


class Results(Storable, ResultsWrapper, kind="results"):
    """A statsmodels result; `t_test`, `wald_test`, `f_test` and `wald_test_terms` are its own.

    Like statsmodels' results it wraps an array-valued `LikelihoodModelResults`. Each labelled
    attribute is a fresh object, so a table package that renames one in place does no harm.
    """

    def __init__(self, record: Record) -> None:
        self._record, self._results = record, present(record)

    def _arguments(self) -> list[Any]:
        return [self._record.for_storage()]

    def __dir__(self) -> list[str]:
        return sorted({*dir(type(self)), *dir(self._results)} - {"llf"})

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _by_term(self, values: Array) -> pd.Series:
        return pd.Series(np.array(values), list(self._results.model.exog_names))

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._by_term(self._results.params)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._by_term(self._results.bse)

    @property
    def tvalues(self) -> pd.Series:
        """The test statistics for no effect."""
        return self._by_term(self._results.tvalues)

    @property
    def pvalues(self) -> pd.Series:
        """Their two-sided p-values."""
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
        """The covariance of the estimates; with arguments, as in statsmodels."""
        cov, names = np.array(self._results.cov_params(*args, **kwargs)), self.params.index
        return cov if args or kwargs else pd.DataFrame(cov, names, names.copy())

    def conf_int(
        self, alpha: float = 0.05, *, method: Literal["wald", "percentile"] = "wald"
    ) -> pd.DataFrame:
        """Confidence intervals: `"wald"`, or `"percentile"` after a bootstrap."""
        check_option("method", method, ("wald", "percentile"))
        bounds = self._results.conf_int(alpha)
        if method == "percentile":
            if self._record.replicates is None:
                raise FormulaError('Percentile intervals need a fit with cov_type="bootstrap".')
            draws = reported_values(self._record, self._record.replicates)
            if undefined := int((~np.isfinite(draws)).any(axis=1).sum()):
                raise DataError(
                    f"The ratio is undefined or infinite in {undefined} of {len(draws)} bootstrap "
                    'replicates, where an arm\'s estimate leaves its range. Use scale="difference".'
                )
            bounds = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0).T
        return pd.DataFrame(bounds, self.params.index)

    def summary(self, *, alpha: float = 0.05, title: str | None = None) -> MRSummary:
        """A statsmodels Summary, with `as_text()`, `as_html()` and `as_latex()`."""
        return summarise(self._record, self._results, alpha, title)

    def summary_frame(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """One row a term: estimate, std_error, statistic, p_value, conf_low and conf_high.

        With `exponentiate`, a log or logit model's coefficients and limits become ratios, and the
        standard error is that of the ratio, by the delta method.
        """
        frame = tidy_frame(self._results, alpha)
        if exponentiate:
            check_logarithmic(self._record)
            ends = ["estimate", "conf_low", "conf_high"]
            with np.errstate(over="ignore"):
                frame[ends] = np.exp(frame[ends])
            frame["std_error"] *= frame["estimate"]
        return frame

    @property
    def _rows(self) -> RowValues:
        if self._record.rows is None:
            raise DataError("This result holds no rows of data. Fit it again for per-row values.")
        return self._record.rows

    def _by_row(self, values: Array, index: pd.Index) -> pd.Series | pd.DataFrame:
        """A Series, or a DataFrame with a column for each quantile."""
        if len(values) == 1:
            return pd.Series(values[0].copy(), index.copy())
        return pd.DataFrame(values.T.copy(), index.copy(), list(self._record.quantiles))

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The fitted mean or quantile of every row, observed or not; NaN for one left out."""
        return self._by_row(self._rows.fitted, self._rows.index)

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The response minus its fitted value; NaN where it is missing."""
        if self._record.rows is None:
            return self._results.resid
        return self._by_row(self._rows.response - self._rows.fitted, self._rows.index)

    def predict(
        self,
        exog: Data | None = None,
        *,
        offset: PerRow = None,
        which: Literal["mean", "linear"] = "mean",
    ) -> pd.Series | pd.DataFrame:
        """The fitted mean or quantile for the rows of `exog`; `which="linear"` skips the link."""
        check_option("which", which, ("mean", "linear"))
        if exog is None and offset is None and which == "mean" and self._record.rows is not None:
            return self.fittedvalues
        index, columns, total = design_for(self._record, exog, offset)
        assert self._record.predictor is not None
        eta = self._record.params.reshape(-1, len(columns)) @ columns + total
        family = self._record.predictor.family
        return self._by_row(family.mean(eta) if which == "mean" else eta, index)

    def get_prediction(self, exog: Data | None = None, *, offset: PerRow = None) -> Prediction:
        """Predictions with standard errors and intervals; see its `summary_frame()`."""
        record = self._record
        index, columns, total = design_for(record, exog, offset)
        assert record.predictor is not None
        size = len(columns)
        spans = [slice(start, start + size) for start in range(0, len(record.params), size)]
        eta = np.concatenate([record.params[span] @ columns + total for span in spans])
        variance = [np.einsum("ij,ij->j", record.cov[s, s] @ columns, columns) for s in spans]
        if len(spans) > 1:
            rows = pd.Series(index=index, dtype=float)
            index = pd.concat([rows] * len(spans), keys=record.quantiles, names=["q"]).index
        df = record.pooled.df_of(columns.T) if record.pooled else record.df
        error = np.sqrt(np.maximum(np.concatenate(variance), 0))
        return Prediction(index, eta, error, record.predictor.family, df)

    def remove_data(self) -> None:
        """Forget every row of data. Estimates, tests and predictions for new rows remain."""
        predictor = self._record.predictor
        if predictor is not None and predictor.unportable:  # such as a term read from a frame
            predictor = replace(predictor, namespace={})
        self._record = replace(self._record, rows=None, inputs=None, predictor=predictor)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Pickle to a path or an open file; with `remove_data`, a copy without the data."""
        stored = type(self)(self._record)
        ResultsWrapper.save(stored, fname, remove_data)
