"""A sensitivity analysis: its table, tipping point and plot."""

from __future__ import annotations

import re
from collections.abc import Mapping
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrformula.analysis.departures import (
    Delta,
    Departures,
    grid_of,
    warn_of_impossible_proportions,
)
from mrformula.analysis.record import Record
from mrformula.analysis.run import recompile
from mrformula.errors import (
    DataError,
    InferenceWarning,
    MRFormulaError,
    check_option,
    warn,
)
from mrformula.inference.parallel import Runner
from mrformula.progress import with_progress
from mrformula.report.plots import sensitivity as plots
from mrformula.report.summary import MRSummary
from mrformula.results.estimates import check_alpha
from mrformula.results.parts.tipping import Search, delta_columns
from mrformula.results.presentation import arms_of, null_value, present, tidy_frame
from mrformula.results.storage import Storable
from mrformula.results.tables.departures import crossed, listed, tipping_in_words

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Sensitivity(Storable, kind="sensitivity"):
    """Estimates and intervals over a grid of departures, from `MRResults.sensitivity`.

    Examples
    --------
    >>> from mrformula import datasets, mr_glm
    >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), outcome="~ . + cd420")
    >>> analysis = fit.sensitivity({1: [-200, 0]}, by="trt")
    >>> "Tipping point" in repr(analysis)
    True
    """

    def __init__(
        self,
        record: Record,
        by: str | None,
        grid: dict[Any, list[float]],
        alpha: float,
        table: pd.DataFrame,
        term: str | None = None,
        departures: Departures | None = None,
    ) -> None:
        self._record, self._by, self._grid = record, by, grid
        self._alpha, self._table, self._asked = alpha, table, term
        self._search = Search(record, by, grid, alpha, table, departures)

    @property
    def _progress(self) -> bool | None:
        return self._record.progress

    def _arguments(self) -> list[Any]:
        record = self._record.for_storage(self._by)
        return [record, self._by, self._grid, self._alpha, self._table, self._asked]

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
        >>> list(analysis.summary_frame().columns[:4])
        ['delta[trt=0]', 'delta[trt=1]', 'term', 'estimate']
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
        >>> "Sensitivity of Intercept" in analysis.summary("Intercept").as_text()
        True
        """
        deltas = [self._search.columns[p] for p in self._search.varying] or self._search.columns
        notes = [
            f"delta is how far the missing values of {self._record.response} are, on average, "
            "above those of similar respondents. Under missing at random it is 0."
        ]
        for column, values in zip(self._search.columns, self._grid.values(), strict=True):
            notes += [f"{column} is held at {values[0]:g}."] if column not in deltas else []
        if term is None and self._default_term is None:
            title = "Sensitivity to missing at random"
            table, more = listed(self._table, ["term", *deltas], title)
            more.append(f"For a term's tipping point, call summary({self._terms[-1]!r}), say.")
            return MRSummary([table], [*notes, *more])
        term = self._term(term)
        rows, title = self._rows(term), f"Sensitivity of {term} to missing at random"
        if len(self._search.varying) == 2:
            table, more = crossed(rows, deltas, null_value(self._record), self._level, title)
        else:
            table, more = listed(rows, deltas, title)
        is_proportion = self._record.proportions and not arms_of(self._record)  # it has no null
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
        >>> -200 < analysis.tipping_point("trt") < 0
        True
        """
        term, axis = self._term(term), self._search.axis(level)
        others = [position for position in self._search.varying if position != axis]
        found = {
            tuple(start[position] for position in others): self._search.crossing(term, start, axis)
            for start in self._search.lines(axis)
        }
        if not others:
            return found[()]
        index = pd.MultiIndex.from_tuples(
            list(found), names=[self._search.columns[p] for p in others]
        )
        index = index if len(others) > 1 else index.get_level_values(0)
        return pd.Series(list(found.values()), index, name=self._search.columns[axis])

    @with_progress
    def plot(
        self, term: str | None = None, ax: Axes | None = None, *, level: object = None
    ) -> Axes:
        """The term's estimate and interval against delta; where two deltas vary, its contours.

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
        >>> analysis.plot().get_ylabel()
        'trt, with 95% interval'
        """
        term, axis, null = self._term(term), self._search.axis(level), null_value(self._record)
        if len(self._search.varying) == 2 and level is None:
            grid = self._rows(term).set_index(
                [self._search.columns[p] for p in self._search.varying]
            )
            labels = self._axis_label(axis), self._axis_label(self._search.varying[0])
            return plots.contours(grid, labels, term, null, self._level, ax)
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
        return plots.curves(curves, labels, null, tip or np.nan, ax)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _where(self, axis: int) -> str:
        return "" if self._by is None else f" where {self._by} = {list(self._grid)[axis]}"

    def _axis_label(self, axis: int) -> str:
        return f"delta{self._where(axis)}:\nmissing minus similar respondents"

    def _in_words(self, term: str, axis: int) -> str:
        """Along the line of the grid that is nearest to missing at random."""
        start = min(self._search.lines(axis), key=lambda point: np.abs(point).sum())
        try:
            tip = self._search.crossing(term, start, axis)
        except MRFormulaError as error:  # the table is still worth printing
            return f"The tipping point could not be found. {error}"
        who = f"the missing values of {self._record.response}{self._where(axis)}"
        held = [
            f"{self._search.columns[p]} = {start[p]:g}" for p in self._search.varying if p != axis
        ]
        who += f" (with {', '.join(held)})" if held else ""
        deltas, interval = [*self._grid.values()][axis], f"the {self._level} interval for {term}"
        return tipping_in_words(tip, deltas, interval, null_value(self._record), who)

    @property
    def _level(self) -> str:
        return f"{100 * (1 - self._alpha):g}%"

    @property
    def _terms(self) -> list[str]:
        return list(self._table["term"].unique())

    @property
    def _default_term(self) -> str | None:
        terms = [term for term in self._terms if term != "Intercept"] or self._terms
        if len(terms) > 1:
            terms = [term for term in terms if re.sub(r"\[T\.[^:]*\]$", "", term) == self._by]
        return self._asked or (terms[0] if len(terms) == 1 else None)

    def _term(self, term: str | None) -> str:
        term = self._default_term if term is None else term
        check_option("term", term, self._terms)
        return str(term)

    def _rows(self, term: str) -> pd.DataFrame:
        return self._table[self._table["term"] == term]


def sensitivity(
    record: Record, delta: Delta, by: str | None, term: str | None, alpha: float, runner: Runner
) -> Sensitivity:
    check_alpha(alpha)
    if term is not None:
        check_option("term", term, present(record).model.exog_names)
    task, compiled = recompile(record)
    task.check_shift(compiled)
    if not any(step.has_gaps for step in compiled.problem.steps):
        raise DataError("No response is missing in this fit, so there is no assumption to vary.")
    if by is None and isinstance(delta, Mapping) and arms_of(record):
        by = compiled.encoding.terms[0][0].variables[0]
    grid = grid_of(compiled, delta, by)
    points = list(product(*grid.values()))
    departures = Departures(record, task, compiled, by, grid, runner)
    results = departures.at(points)
    warn_of_impossible_proportions(compiled, by, grid)
    for message in list(dict.fromkeys(note for each in results for note in each.notes))[:1]:
        warn(message, InferenceWarning)
    keys = [point if len(point) > 1 else point[0] for point in points]
    model = present(record).model
    tables = [tidy_frame(present(each, model), alpha) for each in results]
    table = pd.concat(tables, keys=keys, names=delta_columns(by, grid))
    return Sensitivity(record, by, grid, alpha, table.reset_index(), term, departures)
