"""The shares of a factor's levels, whose sum is fixed at one."""

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from mrformula.analysis.estimates.wald import Estimates
from mrformula.analysis.record import Record
from mrformula.errors import FormulaError
from mrformula.formula.engines import linear_constraints
from mrformula.numerics.arrays import Array
from mrformula.results.mr_results import MRResults


class ShareEstimates(Estimates):
    def wald_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Restrictions that the others imply, given the sum, do not count."""
        matrix, values = linear_constraints(r_matrix, self.model.exog_names)
        # The last share is one minus the others.
        matrix, values = matrix - matrix[:, -1:], values - matrix[:, -1]
        free = np.linalg.svd(matrix)[0][:, : np.linalg.matrix_rank(matrix)].T
        if not free.size or not np.allclose(free.T @ free @ values, values):
            raise FormulaError(
                "The shares sum to one, so this hypothesis is either certain or impossible. Leave "
                "one share out of it."
            )
        return super().wald_test((free @ matrix, free @ values), *args, **kwargs)


class ShareResults(MRResults, kind="shares"):
    """The result of `mr_mean` for a factor. Fitted values have a column for each level."""

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        about = self._results.model, record.params, record.cov, self._results.df_resid, record.df
        self._results = ShareEstimates(*about, proportions=True)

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
        return self._by_row(residuals, rows.index)

    def _needs_terms(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise FormulaError(
            "Shares have no covariates or terms. See summary_frame() for their intervals, and "
            "compare them with t_test or wald_test. To model one level, use mr_glm with a response "
            "such as I(y == 'yes')."
        )

    get_prediction = get_margeff = marginal_means = marginal_effects = _needs_terms
    t_test_pairwise = wald_test_terms = _needs_terms
