"""Marginal means and effects as results: their test of equality, and their plot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from mrformula.analysis.record import Record
from mrformula.errors import FormulaError
from mrformula.report.plots import estimates as plots
from mrformula.results.base import Results
from mrformula.results.estimates import where_tested
from mrformula.results.margins.estimating import label
from mrformula.results.parts.findings import Averages
from mrformula.results.presentation import null_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NEGLIGIBLE = 1e-10  # a variance, relative to those of the effects that it compares


class MarginalMeans(Results, kind="marginal means"):
    """The result of `marginal_means`, with a parameter for each level in each subgroup.

    It has the estimates, intervals, tests and summaries of any result, and `plot()`.

    Examples
    --------
    >>> from mrformula import datasets, mr_glm
    >>> trial = datasets.load_simulated_trial()
    >>> means = mr_glm("cd496 ~ trt + cd40", trial, propensity="~ cd420").marginal_means("trt")
    >>> bool(means.t_test("trt=1 - trt=0").pvalue < 0.05)
    True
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
        >>> fit.marginal_means("trt", by="race").plot().get_xlabel()
        'race'
        """
        found = _layout(self._record)
        cells = [{found.variable: item} | cell for cell in found.cells for item in found.items]
        names = [found.variable, *found.cells[0]]
        graded = [name for name in names if _is_graded([cell[name] for cell in cells])]
        quantity = f"{found.quantity.capitalize()} {self._record.response}"
        return _profile(self, cells, (graded or names)[-1], quantity, None, alpha, ax)


class MarginalEffects(Results, kind="marginal effects"):
    """The result of `marginal_effects`, with a parameter for each contrast in each subgroup.

    It has the estimates, intervals, tests and summaries of any result, `equality_test()` and
    `plot()`. On a ratio scale, intervals and tests are formed on the log scale.

    Examples
    --------
    >>> from mrformula import datasets, mr_glm
    >>> trial = datasets.load_simulated_trial()
    >>> fit = mr_glm("cd496 ~ trt + cd40", trial, propensity="~ cd420")
    >>> fit.marginal_effects("trt", scale="ratio").summary_frame().shape
    (1, 6)
    """

    @classmethod
    def _with_test(cls, record: Record) -> MarginalEffects:
        """The effects, with a note on whether they differ between the cells."""
        effects, found = cls(record), _layout(record)
        if len(found.cells) < 2 or record.cov_type == "none":
            return effects
        across = " and ".join(found.cells[0])
        if not found.varies:
            note = (
                f"The model has no interaction of {found.variable} with {across}, so it cannot "
                "show whether the effect differs. Add one to test that."
            )
        elif np.isnan((test := effects.equality_test()).pvalue):
            note = f"The model makes the effect the same for every {across}."
        else:
            is_f = test.distribution == "F"
            law = f"F({test.df_num:g}, {test.df_denom:.4g})" if is_f else f"chi2({test.df_denom:g})"
            p = "p < 0.001" if test.pvalue < 0.001 else f"p = {test.pvalue:.3f}"
            note = (
                f"Test that the effect is equal across {across}: {law} = {test.statistic:.2f}, {p}."
            )
        return cls(replace(record, notes=[note, *record.notes]))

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
        >>> bool(fit.marginal_effects("trt", by="race").equality_test().pvalue > 0.05)
        True
        """
        found, linked = _layout(self._record), where_tested(self._results)
        if (count := len(found.cells)) < 2:
            raise FormulaError("There is one effect and nothing to compare it with. Pass by=.")
        matrix = np.kron(np.eye(count)[1:] - np.eye(count)[0], np.eye(len(found.items)))
        if not np.isfinite(linked.bse).all():
            return linked.wald_test(matrix)
        # A model with few terms ties the effects together; only their free directions count.
        matrix /= (np.abs(matrix) @ linked.bse + 1e-150)[:, None]
        variances, directions = np.linalg.eigh(matrix @ linked.cov_params() @ matrix.T)
        free = directions.T[variances > NEGLIGIBLE] @ matrix
        return linked.wald_test(free if len(free) else 0 * matrix)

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
        >>> fit.marginal_effects("trt", by="race").plot().get_xlabel()
        'Difference in cd496, with 95% interval'
        """
        found, null = _layout(self._record), null_value(self._record)
        joint = "in" if found.quantity == "difference" else "of"
        quantity = f"{found.quantity.capitalize()} {joint} {self._record.response}"
        graded = [name for name in found.cells[0] if _is_graded([x[name] for x in found.cells])]
        if not graded:
            table = self.summary_frame(alpha).reset_index().assign(model="Estimate")
            return plots.forest(table, [null], _with_interval(quantity, alpha), ax)
        if found.reference is None:
            cells, quantity = found.cells, f"{quantity} per unit of {found.variable}"
        else:
            contrasts = [{found.variable: f"{item} vs {found.reference}"} for item in found.items]
            cells = [contrast | cell for cell in found.cells for contrast in contrasts]
        return _profile(self, cells, graded[-1], quantity, null, alpha, ax)


def _layout(record: Record) -> Averages:
    assert isinstance(record.findings, Averages)
    return record.findings


def _is_graded(values: Sequence[Any]) -> bool:
    """Whether a line through the values would mean something."""
    return all(isinstance(each, Real) for each in values) and len(set(values)) > 2


def _with_interval(quantity: str, alpha: float) -> str:
    return f"{quantity}, with {100 * (1 - alpha):g}% interval"


def _profile(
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
    names = [label("", {k: v for k, v in cell.items() if k != along}) for cell in cells]
    table = result.summary_frame(alpha).set_axis(pd.Index(places, dtype=object))
    series = {
        name or "Estimate": part.reindex(table.index.unique())
        for name, part in table.groupby(np.array(names), sort=False)
    }
    labels = along, _with_interval(quantity, alpha)
    return plots.profile(series, labels, null, ax, is_numeric=_is_graded(places))
