"""The shares of a factor's levels, whose sum is fixed at one."""

from typing import Any

import numpy as np
import pandas as pd

from mrformula.numerics.arrays import Array
from mrformula.results.mr_results import MRResults


class _ColumnName(str):
    """stargazer takes sum(resid ** 2), which for a frame adds its column names to zero."""

    def __radd__(self, other: Any) -> Any:
        return other + str(self) if isinstance(other, str) else np.nan


class ShareResults(MRResults, kind="shares"):
    """The result of `mr_mean` for a factor. Fitted values have a column for each level."""

    def _by_row(self, values: Array, index: pd.Index) -> pd.Series | pd.DataFrame:
        if len(values) == 1:
            return super()._by_row(values, index)
        return pd.DataFrame(values.T.copy(), index.copy(), self.params.index)

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """Each level's indicator minus its share; NaN where the response is missing."""
        if (rows := self._record.rows) is None:
            return super().resid
        indicators = rows.response == np.arange(len(rows.fitted))[:, None]
        residuals = np.where(np.isnan(rows.response), np.nan, indicators - rows.fitted)
        names = pd.Index(map(_ColumnName, self.params.index), dtype=object)
        return self._by_row(residuals, rows.index).set_axis(names, axis=1)
