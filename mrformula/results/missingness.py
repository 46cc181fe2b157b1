"""The gaps in a table, and the variables that go with them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrformula.analysis.diagnostics.table_one import Cohort
from mrformula.analysis.gaps.associations import INDICATOR, RESPONSE
from mrformula.analysis.gaps.who_left import attendance_by
from mrformula.analysis.grouping import By, names_in
from mrformula.errors import DataError, listing
from mrformula.numerics.arrays import Array
from mrformula.report.plots.missingness import overview
from mrformula.report.summary import MRSummary, MRTable
from mrformula.results.storage import Storable
from mrformula.results.table_one import TableOne

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PRINTED = 10
FLOOR = 0.05  # added to each strength in ranking, so that one strong association counts


class Missingness(Storable, kind="missingness"):
    """The result of `missingness`. It prints the variables that matter most.

    Examples
    --------
    >>> from mrformula import datasets, missingness
    >>> look = missingness(datasets.load_simulated_trial(), "cd496")
    >>> look.patterns
       cd496  rows
    0   True  1392
    1  False   747
    """

    def __init__(
        self,
        table: pd.DataFrame,
        patterns: pd.DataFrame,
        response: str | None,
        attendance: pd.DataFrame | None = None,
        groups: pd.DataFrame | None = None,
        states: dict[str, Array] | None = None,
        cohort: Cohort | None = None,
    ) -> None:
        self._table, self._patterns, self._response = table, patterns, response
        self._attendance, self._groups, self._states = attendance, groups, states
        self._cohort = cohort  # it holds the caller's whole frame, so it is never saved

    def _arguments(self) -> list[Any]:
        of_visits = self._attendance, self._groups, self._states
        return [self._table, self._patterns, self._response, *of_visits]

    @property
    def patterns(self) -> pd.DataFrame:
        """Which incomplete variables were observed together (True), and in how many rows.

        For long data, it is which visits were seen together, and in how many subjects.
        """
        return self._patterns.copy()

    def attendance(self, by: By = None) -> pd.DataFrame:
        """Who was seen at each visit of long data.

        Parameters
        ----------
        by : str or list of str, optional
            Columns that divide the subjects, such as the arm.

        Returns
        -------
        DataFrame
            The subjects `at_risk` are `seen`, `missed` (but seen later) or `dropped_out`.

        Examples
        --------
        >>> from mrformula import datasets, missingness
        >>> trial = datasets.simulate_longitudinal_trial(200, rng=1)
        >>> look = missingness(trial, "score", groups="patient", time="week")
        >>> look.attendance()["dropped_out"].to_dict()
        {2: 0, 4: 44, 6: 17, 8: 10}
        """
        if self._attendance is None:
            raise DataError("There are no visits. Pass groups= and time= to missingness().")
        if not names_in(by):
            return self._attendance.copy()
        if self._groups is None or self._states is None:
            raise DataError("An earlier release saved only the totals. Call missingness() again.")
        return attendance_by(by, self._groups, self._states, self._attendance.index)

    def summary_frame(self) -> pd.DataFrame:
        """Each variable's gaps, and how strongly it goes with being missing and with the response.

        A strength is a multiple correlation, from 0 to 1, corrected for chance. Numbers count by
        their ranks and the ranks' squares, and factors by their levels.

        Returns
        -------
        DataFrame
            A row for each column of the data: `kind`, `n_missing`, `share_missing`,
            `with_missingness`, `with_response`, and a `note` where there is something to say.
            In long data, being missing is dropping out, and a measurement `x` is `lag(x)`.

        Examples
        --------
        >>> from mrformula import datasets, missingness
        >>> table = missingness(datasets.load_simulated_trial(), "cd496").summary_frame()
        >>> table["with_response"].idxmax()
        'cd420'
        """
        return self._table.copy()

    def table_one(self, variables: str | Sequence[str]) -> TableOne:
        """The observed and the missing side by side, with standardised differences.

        Long data are described by subject, by whether they were seen at the last visit.

        Parameters
        ----------
        variables : str or list of str
            Columns, expressions such as "age > 65", or a one-sided formula.

        Returns
        -------
        TableOne
            With `to_text()`, `to_html()`, `to_latex()`, `to_markdown()` and `to_frame()`.

        Examples
        --------
        >>> from mrformula import datasets, missingness
        >>> look = missingness(datasets.load_simulated_trial(), "cd496")
        >>> print(look.table_one(["age", "offtrt"]).to_text(1))
        ==============================================================================
                           Observed          Missing              All       Std. diff.
        ------------------------------------------------------------------------------
        N                      1392              747             2139
        age              35.0 (7.7)       34.7 (7.9)       34.9 (7.8)             0.03
        offtrt = 1      344 (24.7%)      360 (48.2%)      704 (32.9%)            -0.50
        ==============================================================================
        ...
        """
        if self._cohort is None:
            raise DataError("This result was saved without its data. Call missingness() again.")
        return TableOne._of(self._cohort, variables)

    def plot(self, ax: Axes | None = None) -> Axes:
        """The patterns, and both strengths of the variables that matter most, from the top down.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw the strengths. The patterns are then left out.

        Returns
        -------
        matplotlib Axes
            Those of the strengths.

        Examples
        --------
        >>> from mrformula import datasets, missingness
        >>> ax = missingness(datasets.load_simulated_trial(), "cd496").plot()
        """
        ranked = self._ranked()
        if ranked.empty and self._patterns.shape[1] == 1:
            raise DataError("Nothing is missing, so there is nothing to plot.")
        return overview(ranked, self._patterns, ax)

    def _ranked(self) -> pd.DataFrame:
        """The strengths, by their product, which is how the bias of ignoring a variable grows."""
        event = "being missing" if self._attendance is None else "dropping out"
        names = {"with_missingness": f"With {event}"}
        if self._response is not None:
            names["with_response"] = f"With {self._response}"
        usable = self._table.loc[~self._table["note"].isin([RESPONSE, INDICATOR]), list(names)]
        usable = usable.dropna(how="all")
        order = np.argsort(-(usable.fillna(0) + FLOOR).prod(axis=1).to_numpy(), kind="stable")
        return usable.iloc[order].rename(columns=names)

    def _title(self) -> str:
        observed, counts = self._patterns.iloc[:, :-1], self._patterns.iloc[:, -1]
        if (visits := self._attendance) is not None:
            planned = counts.sum() * len(visits)
            return (
                f"{visits['dropped_out'].sum()} of {counts.sum()} subjects dropped out, and "
                f"{planned - visits['seen'].sum()} of {planned} visits were missed"
            )
        if self._response is None:
            return f"{counts[~observed.all(axis=1)].sum()} of {counts.sum()} rows have a gap"
        n_missing = counts[~observed[self._response]].sum()
        return f"{self._response} is missing in {n_missing} of {counts.sum()} rows"

    def _summary(self) -> MRSummary:
        ranked = self._ranked()
        cells = [["Variable", *ranked.columns]]
        for name, *values in ranked.head(MOST_PRINTED).itertuples():
            cells.append([str(name), *("" if np.isnan(x) else f"{x:.2f}" for x in values)])
        contents, notes = [cells], ["Strengths of association run from 0 to 1."]
        if self._response is not None:
            notes[0] += (
                " A variable that is strong in both columns belongs in the candidate models."
            )
        judged = self._table if self._response is None else self._table.loc[[self._response]]
        if self._attendance is not None:
            header = [
                self._attendance.index.name,
                "At risk",
                "Seen",
                "Returned later",
                "Dropped out",
            ]
            contents.insert(
                0, [header, *([*map(str, row)] for row in self._attendance.itertuples())]
            )
            notes.append("lag(x) is the last value of x that was seen before a visit.")
        elif not judged["n_missing"].any():
            notes.append(
                "If these are repeated measures, a missed visit may have no row. Pass groups= and "
                "time= to count those."
            )
        if len(ranked) > MOST_PRINTED:
            notes.append(f"These are the first {MOST_PRINTED}; summary_frame() has every variable.")
        table = self._table[self._table["note"] != RESPONSE]
        if len(gappy := table.index[table["n_missing"] > 0]):
            which = "Other variables" if self._response else "Variables"
            where = "patterns" if self._attendance is None else "summary_frame()"
            notes.append(f"{which} with gaps: {listing(gappy)}. See {where}.")
        noted = table[table["note"] != ""].groupby("note", sort=False).groups
        notes += [f"{listing(names, 5)}: {note}." for note, names in noted.items()]
        titled = zip(contents, (self._title(), None), strict=False)
        return MRSummary(
            [MRTable(x, "l", has_header=True, title=title) for x, title in titled], notes
        )

    def __repr__(self) -> str:
        return self._summary().as_text()

    def _repr_html_(self) -> str:
        return self._summary().as_html()
