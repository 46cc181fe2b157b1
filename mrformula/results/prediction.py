"""The main model's mean at given rows, with its uncertainty."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mrformula.analysis.record import Predictor, Record
from mrformula.errors import DataError, FormulaError, listing
from mrformula.frames.columns import tidy
from mrformula.frames.reading import reading_of
from mrformula.frames.table import Table, aligned, as_frame
from mrformula.numerics.arrays import Array
from mrformula.numerics.families import Family
from mrformula.problem.gaps import MAIN
from mrformula.problem.rows import finite_numbers
from mrformula.results.estimates import critical_value


@dataclass(frozen=True)
class Prediction:
    """Predicted means, as `get_prediction` returns them. Intervals are formed on the link scale."""

    row_labels: pd.Index
    linear: Array
    se_linear: Array
    _family: Family
    _df: Any

    @property
    def predicted_mean(self) -> Array:
        return self._family.mean(self.linear)

    @property
    def se_mean(self) -> Array:
        return np.abs(self._family.slope(self.linear, self.predicted_mean)) * self.se_linear

    predicted, se = predicted_mean, se_mean

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Confidence intervals for the predicted means.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        ndarray
            The lower and upper ends, with a row for each prediction.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), propensity="~ cd420")
        >>> fit.get_prediction({"trt": [0, 1]}).conf_int().shape
        (2, 2)
        """
        margin = critical_value(alpha, self._df) * self.se_linear
        ends = [self._family.mean(self.linear + sign * margin) for sign in (-1, 1)]
        return np.sort(np.column_stack(ends), axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predicted means, with their standard errors and confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row for each prediction, labelled as the new rows were.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), propensity="~ cd420")
        >>> list(fit.get_prediction({"trt": [0, 1]}).summary_frame())
        ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper']
        """
        values = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        columns = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(values, self.row_labels, columns)


def design_for(record: Record, data: Any, offset: Any) -> tuple[pd.Index, Array, Array]:
    """The index, columns (k, n) and offset of `data`, or of the fit's own rows if it is None."""
    predictor = record.predictor
    if predictor is None:
        raise FormulaError("Results pooled from a list have no formula. Predict from each fit.")
    if data is None:
        return _own_rows(record, predictor, offset)
    if predictor.unportable:
        raise FormulaError(
            f"{listing(predictor.unportable)} depends on the other rows of the data, so it would "
            "mean something else for new rows. Fit with center() or scale(), or with a column."
        )
    frame = as_frame(_as_rows(data, predictor))
    return frame.index, *_columns_and_offset(_with_readings(predictor, record), frame, offset)


def _with_readings(predictor: Predictor, record: Record) -> Predictor:
    """The first release did not store how it read each column, but its data can tell."""
    memories = predictor.encoding.memories
    if record.inputs is None or any(memory.readings for memory in memories.values()):
        return predictor
    table = record.inputs.table()
    memories = {
        each: replace(own, readings={v: reading_of(table.column(v)) for v in each.variables})
        for each, own in memories.items()
    }
    return replace(predictor, encoding=replace(predictor.encoding, memories=memories))


def _columns_and_offset(
    predictor: Predictor, frame: pd.DataFrame, offset: Any
) -> tuple[Array, Array]:
    """A row with a gap is NaN, as in R."""
    table, encoding = Table(frame, predictor.namespace), predictor.encoding
    columns, total = np.full((len(encoding.names), len(frame)), np.nan), np.zeros(len(frame))
    if (whole := ~encoding.gaps(table, MAIN)).any():
        matrix = encoding.apply(table.take(whole), MAIN)
        columns[:, whole], total[whole] = (
            matrix.columns,
            0 if matrix.offset is None else matrix.offset,
        )
    offset = predictor.offset_column if offset is None else offset
    if offset is not None:
        offset = (
            np.full(len(frame), offset)
            if np.isscalar(offset) and not isinstance(offset, str)
            else offset
        )
        given = tidy(aligned(offset, frame, "offset"))
        total = total + finite_numbers(given, "offset", table, given.notna().to_numpy())
        columns[:, given.isna()] = np.nan
    elif predictor.has_offset_argument:
        raise DataError("The model was fitted with offset=. Pass offset= for the new rows too.")
    return columns, total


def _own_rows(record: Record, predictor: Predictor, offset: Any) -> tuple[pd.Index, Array, Array]:
    """As in `fittedvalues`, rows that the fit left out keep their places, with NaN."""
    if record.inputs is None or record.rows is None:
        raise DataError("This result holds no data. Pass the rows to predict.")
    frame, fitted = record.inputs.frame, np.isfinite(record.rows.fitted[0])
    if offset is None and "offset" in record.inputs.per_row:
        offset = record.inputs.per_row["offset"].to_numpy()
    if np.ndim(offset):
        offset = aligned(offset, frame, "offset").to_numpy()[fitted]
    found = np.vstack(_columns_and_offset(predictor, frame[fitted], offset))
    spread = np.full((len(found), len(frame)), np.nan)
    spread[:, fitted] = found
    return frame.index, spread[:-1], spread[-1]


def _as_rows(data: Any, predictor: Predictor) -> Any:
    """Also read a single row, given as a Series or as a dict of scalars."""
    if isinstance(data, pd.Series):
        is_column = any(data.name in each.variables for each in predictor.encoding.memories)
        return data.to_frame() if is_column else data.to_frame().T
    if isinstance(data, dict) and not any(np.ndim(value) for value in data.values()):
        return pd.DataFrame(data, index=[0])
    return data
