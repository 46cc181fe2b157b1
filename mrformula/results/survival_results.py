"""The result of `mr_survival`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import wraps
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrformula.analysis.estimates.reported import by_arm, labelling_of
from mrformula.analysis.over_time import survival
from mrformula.analysis.record import Record
from mrformula.numerics.arrays import Array
from mrformula.report.plots import survival as plots
from mrformula.report.summary import MRSummary, MRTable
from mrformula.results.results import follow_up
from mrformula.results.summary import summarise
from mrformula.results.treatment_results import TreatmentResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SurvivalResults(TreatmentResults, kind="survival"):
    """The result of `mr_survival`: each arm's contrast with the reference, or one sample's value.

    `arm_means`, `arms` and `fittedvalues` have each arm's restricted mean or, for the other two
    measures, its risk. A row counts as observed unless it is censored before the horizon.
    `weights` let the observed rows stand for everyone; the estimates also use the censored rows.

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
        return survival.survival_table(self._record, times, alpha)

    @follow_up
    def plot_survival(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """Each arm's curve with its interval, beside Kaplan and Meier's, and the numbers at risk.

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
        curves = survival.curves_of(self._record, alpha)
        return plots.survival(
            curves, f"Free of the event, with {100 * (1 - alpha):g}% interval", ax
        )

    @wraps(TreatmentResults.summary)
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> MRSummary:
        record = replace(self._record, nobs_complete=None)  # the counts by arm say more
        summary = summarise(record, self._results, yname, xname, title, alpha)
        summary.tables[2 : 2 + bool(labelling_of(record).arms)] = _tables_by_arm(record)
        return summary


def _tables_by_arm(record: Record) -> list[MRTable]:
    arms, counts = labelling_of(record).arms, record.tables["arms"].astype(str)
    names = by_arm(record).names if arms else list(counts.index)
    if arms:
        names[arms.reference] += " (reference)"
    columns = {
        f"{heading} (se)": _with_errors(values, errors)
        for heading, (values, errors) in survival.measures_by_arm(record).items()
    }
    tables = (
        each.set_axis(names).reset_index(names="Arm") for each in (counts, pd.DataFrame(columns))
    )
    return [MRTable([list(x), *x.to_numpy().tolist()], "l", has_header=True) for x in tables]


def _with_errors(values: Array, errors: Array) -> list[str]:
    return [
        "none" if np.isnan(x) else f"{x:#.4g}".rstrip(".") + f" ({error:.3g})" * bool(error > 0)
        for x, error in zip(values, errors, strict=True)
    ]
