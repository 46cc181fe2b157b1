"""A result as tables."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from mrformula.report.summary import MRSummary, MRSummary2
from mrformula.results.parts.core import Core
from mrformula.results.presentation import tidy_frame
from mrformula.results.tables.scales import check_logarithmic, exponentiated
from mrformula.results.tables.summary import summarise, summarise_in_frames


class Tabulating(Core):
    """Summaries, and the tidy table."""

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> MRSummary:
        """The estimates, how they were made, and any cautions, ready to print.

        Parameters
        ----------
        yname : str, optional
            A name to print for the response.
        xname : list of str, optional
            Names to print, one for each term.
        title : str, optional
            The heading.
        alpha : float
            The intervals cover 1 - alpha.

        Returns
        -------
        Summary
            statsmodels' class, with `as_text()`, `as_html()` and `as_latex()` (for booktabs).

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420")
        >>> "Treated" in fit.summary(xname=["Control mean", "Treated"]).as_latex()
        True
        """
        return summarise(self._record, self._results, yname, xname, title, alpha)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> MRSummary2:
        """statsmodels' second kind of summary, whose `tables` are DataFrames.

        Parameters
        ----------
        yname : str, optional
            A name to print for the response.
        xname : list of str, optional
            Names to print, one for each term.
        title : str, optional
            The heading.
        alpha : float
            The intervals cover 1 - alpha.
        float_format : str
            How numbers are printed.

        Returns
        -------
        Summary
            `tables[1]` holds the estimates, unrounded.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420")
        >>> list(fit.summary2().tables[1].columns)
        ['Coef.', 'Std.Err.', 'z', 'P>|z|', '[0.025', '0.975]']
        """
        options = yname, xname, title, alpha, float_format
        return summarise_in_frames(self._record, self._results, *options)

    def summary_frame(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """The estimates as a tidy table.

        Parameters
        ----------
        alpha : float
            The intervals cover 1 - alpha.
        exponentiate : bool
            Turn a log or logit model's coefficients and limits into ratios. The standard error is
            then that of the ratio, by the delta method.

        Returns
        -------
        DataFrame
            A row for each term. A pooled result adds the columns `df` and `fmi`.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420")
        >>> list(fit.summary_frame().columns)
        ['estimate', 'std_error', 'statistic', 'p_value', 'conf_low', 'conf_high']
        """
        frame = tidy_frame(self._results, alpha)
        if exponentiate:
            check_logarithmic(self._record)
            frame = exponentiated(frame)
        if pooled := self._record.pooled:
            frame = frame.assign(df=pooled.df, fmi=pooled.fraction_missing)
        return frame
