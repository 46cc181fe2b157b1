"""A sensitivity analysis: its table, tipping point and plot."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrformula.analysis.estimates.reported import null_value
from mrformula.analysis.follow_ups import check_offered, derivation_from, fit_behind
from mrformula.analysis.grouping import By
from mrformula.analysis.record import Record
from mrformula.analysis.sensitivity.delta_adjustment import Delta, DeltaAdjustment, shiftable
from mrformula.analysis.sensitivity.ranges import ShiftScale
from mrformula.analysis.sensitivity.reference_based import reference_based
from mrformula.analysis.sensitivity.tipping import Search, adjusted, sensitivity_of
from mrformula.errors import InferenceWarning, check_option, warn
from mrformula.inference.parallel import Runner
from mrformula.progress import with_progress
from mrformula.report.plots import sensitivity as plots
from mrformula.report.summary import MRSummary
from mrformula.results.sensitivity_summary import Wording
from mrformula.results.storage import Storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Sensitivity(Storable, kind="sensitivity"):
    """Estimates and intervals over a grid of departures, from `MRResults.sensitivity`.

    Examples
    --------
    >>> from mrformula import datasets, mr_glm
    >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), outcome="~ . + cd420")
    >>> analysis = fit.sensitivity({1: [-200, 0]}, by="trt")
    >>> round(analysis.tipping_point())
    -70
    """

    def __init__(
        self,
        record: Record,
        by: By,
        grid: dict[Any, list[float]],
        alpha: float,
        table: pd.DataFrame,
        term: str | None = None,
        adjustments: list[DeltaAdjustment] | None = None,
    ) -> None:
        # Earlier releases stored `by` and `grid` alone, which are those of the last adjustment.
        adjustments = adjustments or [DeltaAdjustment(by, grid)]
        self._record, self._asked = record, term
        self._search = Search(record, adjustments, alpha, table)

    @classmethod
    def _of(cls, search: Search, term: str | None) -> Sensitivity:
        last = search.adjustments[-1]
        result = cls(search.record, last.by, last.grid, search.alpha, search.table, term)
        result._search = search
        return result

    @property
    def _progress(self) -> bool | None:
        return self._record.progress

    def _arguments(self) -> list[Any]:
        adjustments, last = self._search.adjustments, self._search.adjustments[-1]
        record = self._record.for_storage([name for x in adjustments for name in x.columns])
        alpha, table = self._search.alpha, self._search.table
        return [record, last.by, last.grid, alpha, table, self._asked, adjustments]

    @with_progress
    def sensitivity(
        self,
        delta: Delta,
        by: By = None,
        *,
        among: str | None = None,
        scale: ShiftScale = "response",
        term: str | None = None,
        alpha: float | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Sensitivity:
        """Add another departure, such as that of another reason for leaving.

        Every combination of the two grids is tried. Where both cover a response, they add up.

        Parameters
        ----------
        delta, by, among, scale, n_jobs, progress
            As in a fit's `sensitivity`.
        term, alpha : optional
            The defaults are those of this analysis.

        Returns
        -------
        Sensitivity

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), outcome="~ . + cd420")
        >>> stopped = fit.sensitivity(-100, among="offtrt == 1")
        >>> both = stopped.sensitivity([-50, 0], among="offtrt == 0")
        >>> list(both.summary_frame().columns[:2])
        ['delta[offtrt == 1]', 'delta[offtrt == 0]']
        """
        record, analysis, adjustment = adjusted(self._record, delta, by, among, scale)
        adjustments, term = [*self._search.adjustments, adjustment], term or self._asked
        alpha = self._search.alpha if alpha is None else alpha
        search = sensitivity_of(record, analysis, adjustments, term, alpha, Runner(n_jobs))
        return self._of(search, term)

    @with_progress
    def reference_based(
        self,
        variable: str | None = None,
        *,
        reference: object = None,
        kept: float = 0,
        among: str | None = None,
        scale: ShiftScale = "response",
        n_jobs: int | None = None,
    ) -> Sensitivity:
        """The same departures, on top of a reference-based assumption.

        Parameters
        ----------
        variable, reference, kept, among, scale, n_jobs
            As in a fit's `reference_based`.

        Returns
        -------
        Sensitivity

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), outcome="~ . + cd420")
        >>> others = fit.sensitivity([-50, 0], among="offtrt == 0")
        >>> both = others.reference_based("trt", among="offtrt == 1")
        """
        fit, runner = fit_behind(self._record), Runner(n_jobs)
        check_offered(fit, "reference_based")
        fit = reference_based(
            fit, variable, reference=reference, kept=kept, among=among, scale=scale, runner=runner
        )
        record, adjustments = derivation_from(fit, self._record)(fit), self._search.adjustments
        search = sensitivity_of(
            record, shiftable(record), adjustments, self._asked, self._search.alpha, runner
        )
        return self._of(search, self._asked)

    def summary_frame(self) -> pd.DataFrame:
        """The numbers, for every term.

        Returns
        -------
        DataFrame
            A row for each departure and term, with the columns of a fit's `summary_frame`.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), outcome="~ . + cd420")
        >>> analysis = fit.sensitivity({1: [-200, 0]}, by="trt")
        >>> analysis.summary_frame().query("term == 'trt'").iloc[:, 1:5].round(1)
           delta[trt=1] term  estimate  std_error
        1        -200.0  trt     -26.3        8.3
        3           0.0  trt      37.9        7.6
        """
        return self._search.table.copy()

    @with_progress
    def summary(self, term: str | None = None) -> MRSummary:
        """One term's estimates over the grid, with its tipping point in words.

        Parameters
        ----------
        term : str, optional
            The default is the one given to `sensitivity`.

        Returns
        -------
        Summary
            With `as_text()`, `as_html()` and `as_latex()`.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), outcome="~ . + cd420")
        >>> analysis = fit.sensitivity({1: [-200, 0]}, by="trt")
        >>> latex = analysis.summary("trt").as_latex()
        """
        is_for_all_terms = term is None and self._default_term is None
        return self._wording.summary(None if is_for_all_terms else self._term(term))

    @with_progress
    def tipping_point(self, term: str | None = None, *, level: object = None) -> Any:
        """The departure nearest zero at which the term's interval reaches the null value.

        It is found between the grid's points by refitting.

        Parameters
        ----------
        term : str, optional
            The default is the one given to `sensitivity`.
        level : optional
            Where several levels of `by` vary, the one whose delta is sought; by default the last.

        Returns
        -------
        float or Series
            0 if the term is not significant to begin with, and NaN if it stays significant over the
            whole grid. Where other levels vary too, a Series over their deltas.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), outcome="~ . + cd420")
        >>> analysis = fit.sensitivity({1: [-200, 0]}, by="trt")
        >>> round(analysis.tipping_point("trt"))
        -70
        """
        term, axis = self._term(term), self._search.axis(level)
        if not self._search.moves(term, axis):
            warn(self._wording.unmoved(term, axis), InferenceWarning)
        others = [position for position in self._search.varying if position != axis]
        tips = {
            tuple(start[position] for position in others): self._search.crossing(term, start, axis)
            for start in self._search.lines(axis)
        }
        if not others:
            return tips[()]
        index = pd.MultiIndex.from_tuples(
            list(tips), names=[self._search.columns[p] for p in others]
        )
        index = index if len(others) > 1 else index.get_level_values(0)
        return pd.Series(list(tips.values()), index, name=self._search.columns[axis])

    @with_progress
    def plot(
        self, term: str | None = None, ax: Axes | None = None, *, level: object = None
    ) -> Axes:
        """The term's estimate and interval against delta; where two deltas vary, its contours.

        Departures that would take the missing responses out of their range are hatched.

        Parameters
        ----------
        term : str, optional
            The default is the one given to `sensitivity`.
        ax : matplotlib Axes, optional
            Where to draw.
        level : optional
            A level of `by`. Its delta runs along the axis, with a curve for each of the others'.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), outcome="~ . + cd420")
        >>> analysis = fit.sensitivity({1: [-200, 0]}, by="trt")
        >>> ax = analysis.plot()
        """
        term, axis, null = self._term(term), self._search.axis(level), null_value(self._record)
        if len(self._search.varying) == 2 and level is None:
            grid = self._search.rows_of(term).set_index(
                [self._search.columns[p] for p in self._search.varying]
            )
            labels = (
                self._wording.axis_label(axis),
                self._wording.axis_label(self._search.varying[0]),
            )
            possible = self._search.possible(axis), self._search.possible(self._search.varying[0])
            return plots.contours(
                grid,
                labels,
                term,
                null,
                self._wording.level,
                possible,
                self._wording.assumption,
                ax,
            )
        lines, curves = self._search.lines(axis), {}
        for start in lines:
            fixed = [
                f"{self._search.columns[p]} = {start[p]:g}"
                for p in self._search.varying
                if p != axis
            ]
            curves[", ".join(fixed) or "Estimate"] = self._search.curve(term, start, axis)
        has_interval = self._record.cov_type != "none"
        tip = (
            self._search.crossing(term, lines[0], axis)
            if len(lines) == 1 and has_interval
            else np.nan
        )
        labels = self._wording.axis_label(axis), f"{term}, with {self._wording.level} interval"
        possible_range = self._search.possible(axis)
        return plots.curves(
            curves, labels, null, tip or np.nan, possible_range, self._wording.assumption, ax
        )

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def _wording(self) -> Wording:
        return Wording(self._search)

    @property
    def _default_term(self) -> str | None:
        return self._asked or self._search.default_term

    def _term(self, term: str | None) -> str:
        term = self._default_term if term is None else term
        check_option("term", term, self._search.terms)
        return str(term)
