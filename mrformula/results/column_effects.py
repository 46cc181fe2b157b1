"""statsmodels' marginal effects, under its names."""

from __future__ import annotations

from typing import Any

import pandas as pd

from mrformula.analysis.margins.columns import FORMS
from mrformula.analysis.record import Record
from mrformula.errors import FormulaError
from mrformula.numerics.arrays import Array
from mrformula.report.summary import MRSummary
from mrformula.results.results import Results
from mrformula.results.storage import Storable


class ColumnEffects(Storable, kind="column effects"):
    """The result of `get_margeff`, with the names of statsmodels' `DiscreteMargins`.

    `margeff`, `margeff_se`, `margeff_cov`, `tvalues` and `pvalues` are arrays, with an entry for
    each column of the design but the constant.

    Examples
    --------
    >>> from mrformula import datasets, mr_glm
    >>> trial = datasets.load_simulated_trial()
    >>> mr_glm("cd496 ~ trt + age", trial, propensity="~ cd420").get_margeff().margeff.round(1)
    array([16.9,  0. ])
    """

    def __init__(self, margeff: Array, options: dict[str, str], record: Record | None) -> None:
        self.margeff, self.margeff_options, self._record = margeff, options, record

    def _arguments(self) -> list[Any]:
        return [self.margeff, self.margeff_options, self._record]

    @property
    def _result(self) -> Results:
        if self._record is None:
            raise FormulaError('at="all" gives margeff alone. For inference, use at="overall".')
        return Results(self._record)

    @property
    def margeff_se(self) -> Array:
        """The standard errors, by the delta method."""
        return self._result.bse.to_numpy()

    @property
    def margeff_cov(self) -> Array:
        """The effects' covariance."""
        return self._result.cov_params().to_numpy()

    @property
    def tvalues(self) -> Array:
        """The test statistics for no effect."""
        return self._result.tvalues.to_numpy()

    @property
    def pvalues(self) -> Array:
        """Their two-sided p-values."""
        return self._result.pvalues.to_numpy()

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Confidence intervals.

        Parameters
        ----------
        alpha : float
            They cover 1 - alpha.

        Returns
        -------
        array
            A row for each effect, with its lower and upper limit.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), propensity="~ cd420")
        >>> fit.get_margeff().conf_int().round()
        array([[-4., 37.]])
        """
        return self._result.conf_int(alpha).to_numpy()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects as a table.

        Parameters
        ----------
        alpha : float
            The intervals cover 1 - alpha.

        Returns
        -------
        DataFrame
            With statsmodels' columns, as it spells them.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), propensity="~ cd420")
        >>> fit.get_margeff().summary_frame().round(1)
             dy/dx  Std. Err.    z  Pr(>|z|)  Conf. Int. Low  Cont. Int. Hi.
        trt   16.9       10.4  1.6       0.1            -3.5            37.4
        """
        result = self._result
        z = "t" if result.use_t else "z"
        columns = [FORMS[self.margeff_options["method"]], "Std. Err.", z, f"Pr(>|{z}|)"]
        table = result.summary_frame(alpha).iloc[:, :6].rename_axis(None)
        return table.set_axis([*columns, "Conf. Int. Low", "Cont. Int. Hi."], axis=1)

    def summary(self, alpha: float = 0.05) -> MRSummary:
        """The effects, ready to print.

        Parameters
        ----------
        alpha : float
            The intervals cover 1 - alpha.

        Returns
        -------
        Summary
            With `as_text()`, `as_html()` and `as_latex()`.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), propensity="~ cd420")
        >>> print(fit.get_margeff().summary())
                                       Marginal Effects
        ...
        """
        return self._result.summary(alpha=alpha)

    def __repr__(self) -> str:
        return repr(self.margeff if self._record is None else self._result)
