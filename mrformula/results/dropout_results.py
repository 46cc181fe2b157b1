"""The result of `mr_gee`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from mrformula.analysis.estimates.wald import check_alpha
from mrformula.analysis.grouping import By
from mrformula.analysis.margins.prediction import design_for
from mrformula.analysis.over_time import visits
from mrformula.numerics.arrays import Array
from mrformula.report.plots import dropout
from mrformula.results.mr_results import MRResults
from mrformula.results.results import follow_up

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class DropoutResults(MRResults, kind="dropout"):
    """The result of `mr_gee`.

    `nobs` counts every subject at every visit, and `weights` sum to one at each visit.
    `candidates` has a row for each visit where subjects were lost. An outcome model is fitted there
    for that visit's response and each later one, and its figures are averages over those fits.

    Examples
    --------
    >>> from mrformula import datasets, mr_gee
    >>> trial = datasets.simulate_longitudinal_trial(200, rng=1)
    >>> fit = mr_gee("score ~ week * arm", trial, groups="patient", time="week",
    ...              propensity="~ lag(side_effects)")
    >>> fit.nobs, fit.weights.groupby(trial["week"]).sum().round(6).tolist()
    (800, [1.0, 1.0, 1.0, 1.0])
    """

    @follow_up
    def attendance(self, by: By = None) -> pd.DataFrame:
        """Who was seen at each visit.

        Parameters
        ----------
        by : str or list of str, optional
            A column that puts subjects in groups, such as the arm.

        Returns
        -------
        DataFrame
            The subjects `at_risk`, who were in the study before the visit, are split into `seen`,
            `missed` (but seen later) and `dropped_out`. `share_seen` is of all subjects, and `ess`
            is the effective sample size of the weighted subjects seen.

        Examples
        --------
        >>> from mrformula import datasets, mr_gee
        >>> trial = datasets.simulate_longitudinal_trial(200, rng=1)
        >>> fit = mr_gee("score ~ week * arm", trial, groups="patient", time="week", method="cc")
        >>> int(fit.attendance("arm").loc[("drug", 2), "seen"])
        100
        """
        return visits.attendance_table(self._record, by)

    @follow_up
    def visit_means(self, by: By = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The mean response at each visit, as observed and as adjusted for dropout.

        The adjustment uses the fit's candidates but not its main formula, so the two means differ
        by dropout alone. For the main model's means, see `marginal_means`.

        Parameters
        ----------
        by : str or list of str, optional
            A column that puts subjects in groups, such as the arm.
        alpha : float
            The intervals cover 1 - alpha.

        Returns
        -------
        DataFrame
            The means `observed` and `adjusted`, with the latter's standard error and interval.

        Examples
        --------
        >>> from mrformula import datasets, mr_gee
        >>> trial = datasets.simulate_longitudinal_trial(200, rng=1)
        >>> fit = mr_gee("score ~ week * arm", trial, groups="patient", time="week",
        ...              outcome="~ . + lag(score) + lag(side_effects)")
        >>> fit.visit_means("arm").loc[[("drug", 8)]].round(1)
                   observed  adjusted  std_error  conf_low  conf_high
        arm  week
        drug 8         13.7      15.3        0.7      13.8       16.8
        """
        check_alpha(alpha)
        return visits.means_table(self._record, by, alpha)

    @follow_up
    def plot_means(self, by: By = None, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """The table of `visit_means` as curves over time.

        Parameters
        ----------
        by, alpha
            As in `visit_means`.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> from mrformula import datasets, mr_gee
        >>> trial = datasets.simulate_longitudinal_trial(200, rng=1)
        >>> fit = mr_gee("score ~ week * arm", trial, groups="patient", time="week",
        ...              outcome="~ . + lag(score) + lag(side_effects)")
        >>> ax = fit.plot_means("arm")
        """
        label = f"Mean {self._record.response}, with {100 * (1 - alpha):g}% interval"
        return dropout.means(self.visit_means(by, alpha=alpha), label, ax)

    def _design(self, exog: Any, transform: bool, offset: Any) -> tuple[pd.Index, Array, Array]:
        """The fit's own rows are those of the grid, since a missed visit's row may be blank."""
        if exog is not None or self._record.inputs is None:
            return super()._design(exog, transform, offset)
        return design_for(visits.with_carried_values(self._record), None, True, offset)
