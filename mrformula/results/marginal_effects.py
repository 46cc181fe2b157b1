"""Marginal effects as a result, with their test of equality and their plot."""

from __future__ import annotations

from typing import TYPE_CHECKING

from statsmodels.stats.contrast import ContrastResults

from mrformula.analysis.contrasts.pairwise import equality_test
from mrformula.analysis.estimates.reported import null_value
from mrformula.analysis.margins.estimates import Averages
from mrformula.report.plots import estimates as plots
from mrformula.results.marginal_means import is_graded, profile
from mrformula.results.shiftable_results import ShiftableResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MarginalEffects(ShiftableResults, kind="marginal effects"):
    """The result of `marginal_effects`, with a parameter for each contrast in each subgroup.

    It has the estimates, intervals, tests and summaries of any result, `equality_test()` and
    `sensitivity()`. On a ratio scale, intervals and tests are formed on the log scale.

    Examples
    --------
    >>> from mrformula import datasets, mr_glm
    >>> trial = datasets.load_simulated_trial()
    >>> fit = mr_glm("cd496 ~ trt + cd40", trial, propensity="~ cd420")
    >>> fit.marginal_effects("trt", scale="ratio").summary_frame().round(2)
                estimate  std_error  statistic  p_value  conf_low  conf_high
    term
    trt=1 vs 0      1.08       0.02       3.41      0.0      1.03       1.13
    """

    def equality_test(self) -> ContrastResults:
        """A Wald test that the effect is the same in every subgroup, and at every value of `at`.

        It is made on the effects' own scale: equal differences need not be equal ratios.

        Returns
        -------
        ContrastResults
            statsmodels' class, with `statistic` and `pvalue`. They are NaN if the model itself
            makes the effects equal.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt * race", trial, propensity="~ cd420")
        >>> print(fit.marginal_effects("trt", by="race").equality_test().pvalue.round(2))
        0.75
        """
        return equality_test(self._record)

    def plot(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """The effects with their intervals: a forest plot, or curves along a number such as time.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        alpha : float
            The intervals cover 1 - alpha.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt * race", trial, propensity="~ cd420")
        >>> ax = fit.marginal_effects("trt", by="race").plot()
        """
        margins, null = self._record.findings_as(Averages), null_value(self._record)
        joint = "in" if margins.quantity == "difference" else "of"
        quantity = f"{margins.quantity.capitalize()} {joint} {self._record.response}"
        graded = [name for name in margins.cells[0] if is_graded([x[name] for x in margins.cells])]
        if not graded:
            table = self.summary_frame(alpha).reset_index().assign(model="Estimate")
            return plots.forest(table, [null], plots.with_interval(quantity, alpha), ax)
        if margins.reference is None:
            cells, quantity = margins.cells, f"{quantity} per unit of {margins.variable}"
        else:
            contrasts = [
                {margins.variable: f"{item} vs {margins.reference}"} for item in margins.items
            ]
            cells = [contrast | cell for cell in margins.cells for contrast in contrasts]
        return profile(self, cells, graded[-1], quantity, null, alpha, ax)
