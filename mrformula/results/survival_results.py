"""The result of `mr_survival`."""

from __future__ import annotations

from collections.abc import Sequence
from functools import wraps
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrformula.analysis.estimates.reported import by_arm, labelling_of
from mrformula.analysis.over_time import curves, survival
from mrformula.analysis.over_time.logrank import LogRankTest, logrank_test
from mrformula.analysis.record import Record
from mrformula.inference.labels import in_cell
from mrformula.report.plots import survival as plots
from mrformula.report.summary import MRSummary, MRTable
from mrformula.results.results import follow_up
from mrformula.results.summary import summarise
from mrformula.results.treatment_results import TreatmentResults
from mrformula.tasks.quantiles import quantiles_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SurvivalResults(TreatmentResults, kind="survival"):
    """The result of `mr_survival`: each arm's contrast with the reference, or one sample's value.

    `arm_means`, `arms` and `fittedvalues` have each arm's own value of the measure. For a hazard
    ratio with a horizon, they have each arm's risk. A row counts as observed unless it is censored
    before the horizon.
    `weights` let the observed rows stand for everyone; the estimates also use the censored rows.

    In `sensitivity`, `delta` is the log of the factor by which a subject's hazard of the event
    rises once they are censored. Use `among=` to leave out those whom the study's end censored.

    Examples
    --------
    >>> from mrformula import datasets, mr_survival
    >>> trial = datasets.load_simulated_trial()
    >>> mr_survival("Surv(days, cens) ~ trt", trial, horizon=900, measure="risk").arm_means.round(3)
    trt
    0    0.260
    1    0.211
    dtype: float64
    """

    @follow_up
    def survival(self, times: ArrayLike, *, alpha: float = 0.05) -> pd.DataFrame:
        """Each arm's chance of having had no event by each of `times`.

        With `competing=` it is one minus the cumulative incidence, so it includes those who had the
        competing event instead.

        Parameters
        ----------
        times : number, duration, or a list of them
            From zero to the horizon.
        alpha : float
            The intervals cover 1 - alpha at each time, and are formed on the logit scale.

        Returns
        -------
        DataFrame
            With `arm`, `time` and the columns of `summary_frame()`. One sample's arm is "all".

        Examples
        --------
        >>> from mrformula import datasets, mr_survival
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_survival("Surv(days, cens) ~ trt", trial, horizon=900, outcome="~ cd40")
        >>> fit.survival([365, 730])[["arm", "time", "estimate", "std_error"]].round(3)
           arm   time  estimate  std_error
        0    0  365.0     0.893      0.013
        1    0  730.0     0.779      0.018
        2    1  365.0     0.904      0.007
        3    1  730.0     0.835      0.009
        """
        return curves.survival_table(self._record, times, alpha)

    @follow_up
    def quantiles(self, q: ArrayLike = 0.5, *, alpha: float = 0.05) -> pd.DataFrame:
        """The time by which a share of each arm had the event, such as the median.

        It is read from the adjusted curve, up to the horizon. The interval is Brookmeyer and
        Crowley's: the times at which the curve's own log-log interval holds that share.

        Parameters
        ----------
        q : float, or a list of them
            The shares, between 0 and 1.
        alpha : float
            The intervals cover 1 - alpha.

        Returns
        -------
        DataFrame
            With `arm`, `q`, `estimate`, `conf_low` and `conf_high`. A time that is not reached is
            NaN.

        Examples
        --------
        >>> from mrformula import datasets, mr_survival
        >>> trial = datasets.load_simulated_trial()
        >>> mr_survival("Surv(days, cens) ~ trt", trial, horizon=900).quantiles(0.2)
           arm    q  estimate  conf_low  conf_high
        0    0  0.2     656.0     546.0      803.0
        1    1  0.2     855.0     781.0        NaN
        """
        return curves.quantile_table(self._record, quantiles_of(q), alpha)

    @follow_up
    def logrank(self) -> LogRankTest:
        """The classical log-rank test that the arms' hazards agree, up to the horizon.

        It ignores the candidates, and follows any ``strata()`` in the formula. It is refused under
        sampling weights, clusters or a survey's design.

        Returns
        -------
        LogRankTest
            With `statistic`, `df` and `pvalue`.

        Examples
        --------
        >>> from mrformula import datasets, mr_survival
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_survival("Surv(days, cens) ~ trt + strata(str2)", trial, measure="hazard")
        >>> round(fit.logrank().pvalue, 3)
        0.04
        """
        return logrank_test(self._record)

    @follow_up
    def plot_survival(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """Each arm's curve with its interval, beside Kaplan and Meier's, and the numbers at risk.

        With `competing=` it is the cumulative incidence, beside Aalen and Johansen's.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        alpha : float
            The intervals cover 1 - alpha at each time.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> from mrformula import datasets, mr_survival
        >>> trial = datasets.load_simulated_trial()
        >>> ax = mr_survival("Surv(days, cens) ~ trt", trial, horizon=900).plot_survival()
        """
        return plots.survival(curves.plotted_curves(self._record, alpha), alpha, ax)

    @wraps(TreatmentResults.summary)
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> MRSummary:
        record = self._record
        summary = summarise(record, self._results, yname, xname, title, alpha)
        summary.tables[2 : 2 + bool(labelling_of(record).arms)] = _tables_by_arm(record)
        return summary


def _tables_by_arm(record: Record) -> list[MRTable]:
    """The counts and medians, and then the measures at each horizon."""
    arms, counts = labelling_of(record).arms, record.tables["arms"].astype(str)
    names = [label.name for label in arms.labels("", {})] if arms else list(counts.index)
    if arms:
        names[arms.reference] += " (reference)"
    if "medians" in record.tables:  # release 0.3 kept none
        medians = record.tables["medians"]["median"]
        counts["median"] = ["not reached" if np.isnan(x) else f"{x:.6g}" for x in medians]
    tables = [counts.set_axis(names).reset_index(names="Arm")]
    for cell in by_arm(record).cells:
        columns = {
            f"{heading} (se)": list(map(_with_error, values, errors))
            for heading, (values, errors) in survival.measures_by_arm(record, cell).items()
        }
        tables.append(pd.DataFrame(columns, names).reset_index(names=in_cell("Arm", cell)))
    return [MRTable([list(x), *x.to_numpy().tolist()], "l", has_header=True) for x in tables]


def _with_error(value: float, error: float) -> str:
    if np.isnan(value):
        return "none"
    shown = f"{value:#.4g}".rstrip(".")
    return f"{shown} ({error:.3g})" if error > 0 else shown
