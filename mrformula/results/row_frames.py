"""A result's per-row values, as pandas objects on the caller's index."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mrformula.analysis.record import Record, RowValues
from mrformula.errors import DataError
from mrformula.numerics.arrays import Array


@dataclass(frozen=True)
class RowFrames:
    record: Record
    levels: list[Any]  # of the response, if it is a factor

    def of(self, values: Array, index: pd.Index) -> pd.Series | pd.DataFrame:
        """A Series, or a DataFrame with a column for each quantile or level."""
        if len(values) == 1:
            return pd.Series(values[0].copy(), index.copy())
        # A multinomial logit has no linear predictor for its first level.
        columns = self.levels[-len(values) :] or list(self.record.quantiles)
        return pd.DataFrame(values.T.copy(), index.copy(), columns)

    def fitted(self) -> pd.Series | pd.DataFrame:
        return self.of(self._rows.fitted, self._rows.index)

    def weights(self) -> pd.Series | pd.DataFrame:
        return self.of(self._rows.weights, self._rows.index)

    def residuals(self) -> pd.Series | pd.DataFrame:
        """The response, or each level's indicator, minus its fitted value."""
        rows = self._rows
        if not self.levels:
            return self.of(rows.response - rows.fitted, rows.index)
        is_level = rows.response == np.arange(len(self.levels))[:, None]
        indicators = np.where(np.isnan(rows.response), np.nan, is_level)
        kinds: dict[type, type] = {str: _ColumnName, int: _ColumnNumber}
        names = [kinds[type(x)](x) if type(x) in kinds else x for x in self.levels]
        frame = self.of(indicators - rows.fitted, rows.index)
        return frame.set_axis(pd.Index(names, dtype=object), axis=1)

    @property
    def _rows(self) -> RowValues:
        if self.record.rows is None:
            raise DataError("This result holds no rows of data. Fit it again for per-row values.")
        return self.record.rows


class _ColumnName(str):
    """stargazer takes sum(resid ** 2), which for a frame adds its column names to zero."""

    def __radd__(self, other: Any) -> Any:
        return other + str(self) if isinstance(other, str) else np.nan


class _ColumnNumber(int):
    """The same for a level that is a whole number, whose sum would pass for a residual variance."""

    def __radd__(self, other: Any) -> Any:
        return np.nan
