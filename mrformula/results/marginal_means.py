"""Marginal means as a result, with their plot."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrformula.analysis.margins.estimates import Averages
from mrformula.inference.labels import in_cell
from mrformula.report.plots import estimates as plots
from mrformula.report.plots.estimates import with_interval
from mrformula.results.results import Results
from mrformula.results.shiftable_results import ShiftableResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MarginalMeans(ShiftableResults, kind="marginal means"):
    """The result of `marginal_means`, with a parameter for each level in each subgroup.

    It has the estimates, intervals, tests and summaries of any result, and `sensitivity()`.

    Examples
    --------
    >>> from mrformula import datasets, mr_glm
    >>> trial = datasets.load_simulated_trial()
    >>> means = mr_glm("cd496 ~ trt + cd40", trial, propensity="~ cd420").marginal_means("trt")
    >>> means.conf_int().round(1)
               0      1
    trt=0  356.9  384.7
    trt=1  393.1  407.4
    """

    def plot(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """The means with their intervals.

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
        >>> ax = fit.marginal_means("trt", by="race").plot()
        """
        margins = self._record.findings_as(Averages)
        cells = [
            {margins.variable: item} | cell for cell in margins.cells for item in margins.items
        ]
        names = [margins.variable, *margins.cells[0]]
        graded = [name for name in names if is_graded([cell[name] for cell in cells])]
        quantity = f"{margins.quantity.capitalize()} {self._record.response}"
        return profile(self, cells, (graded or names)[-1], quantity, None, alpha, ax)


def is_graded(values: Sequence[Any]) -> bool:
    """Whether a line through the values would mean something."""
    return all(isinstance(each, Real) for each in values) and len(set(values)) > 2


def profile(
    result: Results,
    cells: list[dict[str, Any]],
    along: str,
    quantity: str,
    null: float | None,
    alpha: float,
    ax: Axes | None,
) -> Axes:
    """`cells` has one for each parameter. Each combination of the other names is a series."""
    places = [cell[along] for cell in cells]
    names = [in_cell("", {k: v for k, v in cell.items() if k != along}) for cell in cells]
    table = result.summary_frame(alpha).set_axis(pd.Index(places, dtype=object))
    series = {
        name or "Estimate": part.reindex(table.index.unique())
        for name, part in table.groupby(np.array(names), sort=False)
    }
    labels = along, with_interval(quantity, alpha)
    return plots.profile(series, labels, null, ax, is_numeric=is_graded(places))
