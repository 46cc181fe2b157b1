"""The gaps in a table, and the variables that go with them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrformula.analysis.missingness import INDICATOR, RESPONSE
from mrformula.errors import DataError, listing
from mrformula.report.plots.missingness import overview
from mrformula.report.summary import MRSummary, MRTable
from mrformula.results.storage import Storable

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
    >>> "cd496 is missing in 747 of 2139 rows" in repr(look)
    True
    """

    def __init__(self, table: pd.DataFrame, patterns: pd.DataFrame, response: str | None) -> None:
        self._table, self._patterns, self._response = table, patterns, response

    def _arguments(self) -> list[Any]:
        return [self._table, self._patterns, self._response]

    @property
    def patterns(self) -> pd.DataFrame:
        """Which incomplete variables were observed together (True), and in how many rows."""
        return self._patterns.copy()

    def summary_frame(self) -> pd.DataFrame:
        """Each variable's gaps, and how strongly it goes with being missing and with the response.

        A strength is a multiple correlation, from 0 to 1, corrected for chance. Numbers count by
        their ranks and the ranks' squares, and factors by their levels.

        Returns
        -------
        DataFrame
            A row for each column of the data: `kind`, `n_missing`, `share_missing`,
            `with_missingness`, `with_response`, and a `note` where there is something to say.

        Examples
        --------
        >>> from mrformula import datasets, missingness
        >>> table = missingness(datasets.load_simulated_trial(), "cd496").summary_frame()
        >>> table["with_response"].idxmax()
        'cd420'
        """
        return self._table.copy()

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
        >>> missingness(datasets.load_simulated_trial(), "cd496").plot().get_xlabel()
        'Strength of association, from 0 to 1'
        """
        ranked = self._ranked()
        if ranked.empty and self._patterns.shape[1] == 1:
            raise DataError("Nothing is missing, so there is nothing to plot.")
        return overview(ranked, self._patterns, ax)

    def _ranked(self) -> pd.DataFrame:
        """The strengths, by their product, which is how the bias of ignoring a variable grows."""
        names = {"with_missingness": "With being missing"}
        if self._response is not None:
            names["with_response"] = f"With {self._response}"
        usable = self._table.loc[~self._table["note"].isin([RESPONSE, INDICATOR]), list(names)]
        usable = usable.dropna(how="all")
        order = np.argsort(-(usable.fillna(0) + FLOOR).prod(axis=1).to_numpy(), kind="stable")
        return usable.iloc[order].rename(columns=names)

    def _summary(self) -> MRSummary:
        ranked, counts = self._ranked(), self._patterns.iloc[:, -1]
        cells = [["Variable", *ranked.columns]]
        for name, *values in ranked.head(MOST_PRINTED).itertuples():
            cells.append([str(name), *("" if np.isnan(x) else f"{x:.2f}" for x in values)])
        observed = self._patterns.iloc[:, :-1]
        if self._response is None:
            n_incomplete = counts[~observed.all(axis=1)].sum()
            title, advice = f"{n_incomplete} of {counts.sum()} rows have a gap", ""
        else:
            n_missing = counts[~observed[self._response]].sum()
            title = f"{self._response} is missing in {n_missing} of {counts.sum()} rows"
            advice = " A variable that is strong in both columns belongs in the candidate models."
        notes = [f"Strengths of association run from 0 to 1.{advice}"]
        if len(ranked) > MOST_PRINTED:
            notes.append(f"These are the first {MOST_PRINTED}; summary_frame() has every variable.")
        table = self._table[self._table["note"] != RESPONSE]
        if len(gappy := table.index[table["n_missing"] > 0]):
            which = "Other variables" if self._response else "Variables"
            notes.append(f"{which} with gaps: {listing(gappy)}. See patterns.")
        noted = table[table["note"] != ""].groupby("note", sort=False).groups
        notes += [f"{listing(names, 5)}: {note}." for note, names in noted.items()]
        return MRSummary([MRTable(cells, "l", has_header=True, title=title)], notes)

    def __repr__(self) -> str:
        return self._summary().as_text()

    def _repr_html_(self) -> str:
        return self._summary().as_html()
