"""A sensitivity analysis: its table, tipping point and plot."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrformula.analysis.estimates.reported import null_value, reported
from mrformula.analysis.follow_ups import check_offered, derivation_from, fit_behind, refusal
from mrformula.analysis.grouping import By
from mrformula.analysis.record import Record
from mrformula.analysis.sensitivity.delta_adjustment import Delta, DeltaAdjustment, shiftable
from mrformula.analysis.sensitivity.ranges import ShiftScale
from mrformula.analysis.sensitivity.reference_based import reference_based
from mrformula.analysis.sensitivity.tipping import Search, adjusted, sensitivity_of
from mrformula.errors import InferenceWarning, MRFormulaError, check_option, warn
from mrformula.inference.parallel import Runner
from mrformula.progress import with_progress
from mrformula.report.plots import sensitivity as plots
from mrformula.report.summary import MRSummary, MRTable
from mrformula.results.storage import Storable
from mrformula.tasks.base import Task
from mrformula.tasks.departures import ShiftOfMeans

if TYPE_CHECKING:
    from matplotlib.axes import Axes
MOST_ROWS = 40
MOST_COLUMNS = 7
STATISTICS = {
    "estimate": "estimate", "std_error": "std err", "p_value": "p-value", "conf_low": "lower",
    "conf_high": "upper",
}  # fmt: skip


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
        self._record, self._alpha, self._table, self._asked = record, alpha, table, term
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
        return [record, last.by, last.grid, self._alpha, self._table, self._asked, adjustments]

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
        alpha = self._alpha if alpha is None else alpha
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
            record, shiftable(record), adjustments, self._asked, self._alpha, runner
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
        return self._table.copy()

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
        deltas = [self._search.columns[p] for p in self._search.varying]
        deltas = deltas or [x for x in self._search.columns if self._table[x].any()]
        notes = list(dict.fromkeys(map(self._meaning, self._search.adjustments)))
        notes[-1] += f" Under {self._assumption} it is 0."
        notes += self._search.impossibility()
        columns = zip(self._search.columns, self._search.axes, strict=True)
        held = {column: axis.deltas[0] for column, axis in columns if column not in deltas}
        if len(unshifted := [column for column, value in held.items() if not value]) > 2:
            held = {column: value for column, value in held.items() if column not in unshifted}
            notes.append("It is 0 for the levels that are not named here.")
        notes += [f"{column} is held at {value:g}." for column, value in held.items()]
        if term is None and self._default_term is None:
            title = f"Sensitivity to {self._assumption}"
            table, more = listed(self._table, ["term", *deltas], title)
            example = self._search.movement[self._terms[1:]].idxmax()
            more.append(f"For a term's tipping point, call summary({example!r}), say.")
            if self._record.source is None and self._has_margins:
                more.append("For an effect that no one term holds, start from marginal_effects().")
            return MRSummary([table], [*notes, *more])
        term = self._term(term)
        rows, title = self._rows(term), f"Sensitivity of {term} to {self._assumption}"
        if len(self._search.varying) == 2:
            table, more = crossed(rows, deltas, null_value(self._record), self._level, title)
        else:
            table, more = listed(rows, deltas, title)
        is_proportion = reported(self._record).are_proportions  # it has no null
        if self._record.cov_type != "none" and not is_proportion:
            more += [self._in_words(term, axis) for axis in self._search.varying]
        return MRSummary([table], [*notes, *more])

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
            warn(self._unmoved(term, axis), InferenceWarning)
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
            grid = self._rows(term).set_index(
                [self._search.columns[p] for p in self._search.varying]
            )
            labels = self._axis_label(axis), self._axis_label(self._search.varying[0])
            possible = self._search.possible(axis), self._search.possible(self._search.varying[0])
            return plots.contours(
                grid, labels, term, null, self._level, possible, self._assumption, ax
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
        labels = self._axis_label(axis), f"{term}, with {self._level} interval"
        possible_range = self._search.possible(axis)
        return plots.curves(
            curves, labels, null, tip or np.nan, possible_range, self._assumption, ax
        )

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _where(self, axis: int) -> str:
        level = ", ".join(self._search.axes[axis].settings(" = "))
        conditions = " and ".join(filter(None, [level, self._search.axes[axis].adjustment.among]))
        return f" where {conditions}" if conditions else ""

    def _meaning(self, adjustment: DeltaAdjustment) -> str:
        where = f" where {adjustment.among}" if adjustment.among else ""
        base = self._base + self._departure.on_scale(adjustment.scale)
        return f"delta is {self._departure.meaning(self._moved + where, base)}."

    def _unmoved(self, term: str, axis: int) -> str:
        example = ", such as the effect at the last visit from marginal_effects()"
        return (
            f"{term} does not depend on {self._moved}{self._where(axis)}, so this says nothing of "
            "whether the conclusions hold. Choose a term that does"
            f"{example if self._has_margins else ''}."
        )

    @property
    def _has_margins(self) -> bool:
        return refusal(fit_behind(self._record), "marginal_effects") is None

    def _axis_label(self, axis: int) -> str:
        return f"delta{self._where(axis)}:\n{self._departure.on_axis(self._base_on_scale(axis))}"

    def _base_on_scale(self, axis: int) -> str:
        return self._base + self._departure.on_scale(self._search.axes[axis].adjustment.scale)

    def _in_words(self, term: str, axis: int) -> str:
        """Along the line of the grid that is nearest to missing at random."""
        if not self._search.moves(term, axis):
            return self._unmoved(term, axis)
        start = min(self._search.lines(axis), key=lambda point: np.abs(point).sum())
        try:
            tip = self._search.crossing(term, start, axis)
        except MRFormulaError as error:  # the table is still worth printing
            return f"The tipping point could not be found. {error}"
        who = self._moved + self._where(axis)
        held = [
            f"{self._search.columns[p]} = {start[p]:g}" for p in self._search.varying if p != axis
        ]
        who += f" (with {', '.join(held)})" if held else ""
        deltas, interval = self._search.axes[axis].deltas, f"the {self._level} interval for {term}"
        there = self._departure.at(tip, who, self._base_on_scale(axis))
        words = tipping_in_words(tip, deltas, interval, null_value(self._record), who, there)
        low, high = self._search.possible(axis)
        return f"{words} No data could depart so far." if tip < low or tip > high else words

    @property
    def _departure(self) -> ShiftOfMeans:
        return (fit_behind(self._record).task or Task).departure

    @property
    def _moved(self) -> str:
        return self._departure.moved(self._record.response)

    @property
    def _is_reference_based(self) -> bool:
        return fit_behind(self._record).assumption is not None

    @property
    def _assumption(self) -> str:
        if self._is_reference_based:
            return "the reference-based assumption"
        return self._departure.assumption

    @property
    def _base(self) -> str:
        return "the reference-based analysis" if self._is_reference_based else self._departure.base

    @property
    def _level(self) -> str:
        return f"{100 * (1 - self._alpha):g}%"

    @property
    def _terms(self) -> list[str]:
        return list(self._table["term"].unique())

    @property
    def _default_term(self) -> str | None:
        return self._asked or self._search.default_term

    def _term(self, term: str | None) -> str:
        term = self._default_term if term is None else term
        check_option("term", term, self._terms)
        return str(term)

    def _rows(self, term: str) -> pd.DataFrame:
        return self._table[self._table["term"] == term]


def listed(table: pd.DataFrame, keys: list[str], title: str) -> tuple[MRTable, list[str]]:
    """A row for each departure, and notes on the table."""
    shown = table.head(MOST_ROWS)
    cells = [[*keys, *STATISTICS.values()]]
    for _, row in shown.iterrows():
        numbers = (f"{row[x]:.3f}" if x == "p_value" else f"{row[x]:.4g}" for x in STATISTICS)
        cells.append([*(row[x] if x == "term" else f"{row[x]:g}" for x in keys), *numbers])
    notes = [f"These are the first {MOST_ROWS} of {len(table)} rows; summary_frame() has all."]
    return MRTable(cells, "l", has_header=True, title=title), notes * (len(shown) < len(table))


def crossed(
    table: pd.DataFrame, keys: list[str], null: float, level: str, title: str
) -> tuple[MRTable, list[str]]:
    """One term's estimates, with one delta down the side and another across."""
    is_clear = (table["conf_low"] > null) | (table["conf_high"] < null)
    text = table["estimate"].map("{:.4g}".format) + np.where(is_clear, "*", " ")
    whole = text.set_axis(pd.MultiIndex.from_frame(table[keys])).unstack()
    shown = whole.iloc[_spaced(len(whole), MOST_ROWS), _spaced(whole.shape[1], MOST_COLUMNS)]
    cells = [[keys[0], *(f"{delta:g} " for delta in shown.columns)]]
    cells += [[f"{delta:g}", *row] for delta, *row in shown.itertuples()]
    notes = [f"Columns are {keys[1]}. A star marks a {level} interval that excludes {null:g}."]
    if shown.size < whole.size:
        notes.append("Some values of delta are skipped here; summary_frame() has all.")
    return MRTable(cells, "l", has_header=True, title=title), notes


def _spaced(count: int, most: int) -> list[int]:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int)).tolist()


def tipping_in_words(
    tip: float, deltas: list[float], interval: str, null: float, who: str, there: str
) -> str:
    """`who` names the missing values, and `there` says what they are like at the `tip`."""
    if tip == 0:
        return f"There is no tipping point for {who}: {interval} includes {null:g} at delta = 0."
    if np.isnan(tip):
        low, high = min(0, *deltas), max(0, *deltas)
        return (
            f"There is no tipping point for {who} from delta = {low:g} to {high:g}: {interval} "
            f"excludes {null:g} throughout."
        )
    return f"Tipping point: {interval} reaches {null:g} if {there}."
