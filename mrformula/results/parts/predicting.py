"""A result's values for each row: its own, or new ones."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pandas as pd

from mrformula.analysis.record import Predictor, RowValues
from mrformula.errors import DataError, FormulaError, check_option, listing
from mrformula.frames.table import aligned
from mrformula.numerics.arrays import Array
from mrformula.problem.inputs import Data, PerRow
from mrformula.results.estimates import critical_value, logit_interval
from mrformula.results.parts.core import Core
from mrformula.results.prediction import Prediction, design_for


class PredictedProportions(Prediction):
    """Proportions that were estimated without a link, and whose intervals need one."""

    def conf_int(self, alpha: float = 0.05) -> Array:
        return logit_interval(self.predicted_mean, critical_value(alpha, self._df) * self.se_mean)


class Predicting(Core):
    """Fitted values, residuals and predictions."""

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
        exog: Data | Array | None = None,
        transform: bool = True,
        *,
        offset: PerRow = None,
        which: Literal["mean", "linear"] = "mean",
    ) -> pd.Series | pd.DataFrame:
        """The fitted mean or quantile of given rows.

        Parameters
        ----------
        exog : DataFrame, optional
            New rows, with the main formula's variables. The default is the fit's own rows.
        transform : bool
            False says that `exog` is the design matrix, with a column for each coefficient.
        offset : str, Series or array, optional
            The new rows' offset, if the fit had one.
        which : {"mean", "linear"}
            The response's scale, or the linear predictor's.

        Returns
        -------
        Series
            On the rows' index. With several quantiles, a DataFrame with a column for each.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420")
        >>> fit.predict({"trt": [0, 1]}).shape
        (2,)
        """
        check_option("which", which, ("mean", "linear"))
        if exog is None and offset is None and which == "mean" and self._record.rows is not None:
            return self.fittedvalues
        index, columns, total = self._design(exog, transform, offset)
        eta = self._record.params.reshape(-1, len(columns)) @ columns + total
        return self._by_row(self._predictor.family.mean(eta) if which == "mean" else eta, index)

    def get_prediction(
        self, exog: Data | Array | None = None, transform: bool = True, *, offset: PerRow = None
    ) -> Prediction:
        """Predicted means with their standard errors and intervals.

        Parameters
        ----------
        exog : DataFrame, optional
            New rows, with the main formula's variables. The default is the fit's own rows.
        transform : bool
            False says that `exog` is the design matrix, with a column for each coefficient.
        offset : str, Series or array, optional
            The new rows' offset, if the fit had one.

        Returns
        -------
        Prediction
            With `predicted_mean`, `se_mean`, `conf_int()` and `summary_frame()`.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420")
        >>> list(fit.get_prediction({"trt": [0, 1]}).summary_frame().columns)
        ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper']
        """
        record = self._record
        index, columns, total = self._design(exog, transform, offset)
        size = len(columns)
        spans = [slice(start, start + size) for start in range(0, len(record.params), size)]
        eta = np.concatenate([record.params[span] @ columns + total for span in spans])
        variance = [np.einsum("ij,ij->j", record.cov[s, s] @ columns, columns) for s in spans]
        if len(spans) > 1:
            rows = pd.Series(index=index, dtype=float)
            index = pd.concat([rows] * len(spans), keys=record.quantiles, names=["q"]).index
        df = record.pooled.df_of(columns.T) if record.pooled else record.df
        error = np.sqrt(np.maximum(np.concatenate(variance), 0))
        kind = PredictedProportions if record.proportions else Prediction
        return kind(index, eta, error, self._predictor.family, df)

    @property
    def _predictor(self) -> Predictor:
        if self._record.predictor is None:
            raise FormulaError(
                "This result has no formula to predict from. Use the fit, or each of the fits, "
                "that it was made from."
            )
        return self._record.predictor

    def _design(self, exog: Any, transform: bool, offset: Any) -> tuple[pd.Index, Array, Array]:
        predictor = self._predictor
        if transform or exog is None:
            return design_for(self._record, exog, offset)
        frame = _design_matrix(exog, predictor.encoding.names)
        if offset is None and (predictor.has_offset_argument or predictor.encoding.offsets):
            raise DataError("The model has an offset. With transform=False, pass it as offset=.")
        total = aligned(offset, frame, "offset") if np.ndim(offset) else offset or 0
        if isinstance(total, str):
            raise DataError("With transform=False, offset= takes numbers and not a column's name.")
        return frame.index, frame.to_numpy().T, np.zeros(len(frame)) + np.asarray(total, float)


def _design_matrix(exog: Any, names: list[str]) -> pd.DataFrame:
    """Columns are read by name if they have the coefficients' names, and else by position."""
    remedy = f"With transform=False, exog needs a column of numbers for each of {listing(names)}"
    try:
        if isinstance(exog, pd.Series) and len(names) > 1:
            exog = exog.to_frame().T
        if np.ndim(exog) == 1 and len(names) > 1:
            exog = np.atleast_2d(exog)
        frame = pd.DataFrame(exog).astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{remedy} ({error}).") from error
    if frame.shape[1] != len(names):
        raise DataError(f"{remedy}, but it has {frame.shape[1]} columns.")
    return frame[names] if set(frame.columns) == set(names) else frame
