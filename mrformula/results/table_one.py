"""The table that describes a study's groups."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from typing_extensions import Self

from mrformula.analysis.diagnostics.table_one import BEFORE, STATISTICS, Cohort, describe
from mrformula.report.markup import Layout
from mrformula.report.numbers import number
from mrformula.results.printed_table import PrintedTable


class TableOne(PrintedTable, kind="table one"):
    """The result of `table_one`.

    It exports as `compare`'s table does. Here ``standard_errors=False`` leaves out the standard
    deviations.

    Examples
    --------
    >>> from mrformula import datasets, mr_mean
    >>> fit = mr_mean("cd496", datasets.load_simulated_trial(), propensity="~ cd420 + offtrt")
    >>> print(fit.table_one(["cd420", "offtrt"]).to_text(1))
    ==============================================================================
                            Observed         Missing             All    Std. diff.
    ------------------------------------------------------------------------------
    Before weighting
    N                           1392             747            2139
    cd420              423.0 (131.2)   298.4 (105.6)   379.5 (136.4)          1.05
    offtrt = 1           344 (24.7%)     360 (48.2%)     704 (32.9%)         -0.50
    After weighting
    Effective N                 1023                            2139
    cd420              379.0 (137.6)                   379.5 (136.4)          0.00
    offtrt = 1                 32.8%                           32.9%          0.00
    ==============================================================================
    ...
    """

    def __init__(self, described: pd.DataFrame, notes: list[str]) -> None:
        self._described, self._notes_on_groups = described, notes

    @classmethod
    def _of(cls, cohort: Cohort, variables: str | Sequence[str]) -> Self:
        return cls(describe(cohort, variables), cohort.notes)

    def _arguments(self) -> list[Any]:
        return [self._described, self._notes_on_groups]

    def summary_frame(self) -> pd.DataFrame:
        """The numbers in long form.

        Returns
        -------
        DataFrame
            A row for each `weighting` ("before" or "after"), `variable`, `level` and `group`. A
            number has a `mean` and `sd`, and a level a `count` and `percent`. Counts are never
            weighted. The group has `n` members, of whom `n_missing` lack the variable, and the
            effective sample size `ess`. `std_diff` is the standardised difference of the groups.

        Examples
        --------
        >>> from mrformula import datasets, mr_mean
        >>> fit = mr_mean("cd496", datasets.load_simulated_trial(), propensity="~ cd420")
        >>> table = fit.table_one("cd420")
        >>> table.summary_frame()[["group", "n", "mean", "std_diff"]].round(2)
              group     n    mean  std_diff
        0  Observed  1392  422.99      1.05
        1   Missing   747  298.42      1.05
        2       All  2139  379.49      1.05
        3  Observed  1392  379.71      0.00
        4       All  2139  379.49      0.00
        """
        return self._described.copy()

    def to_frame(self) -> pd.DataFrame:
        """The numbers with a row for each variable or level, and the groups side by side.

        Returns
        -------
        DataFrame
            Its columns are by weighting, group and statistic. Each weighting ends with `std_diff`.

        Examples
        --------
        >>> from mrformula import datasets, mr_mean
        >>> fit = mr_mean("cd496", datasets.load_simulated_trial(), propensity="~ cd420")
        >>> table = fit.table_one("cd420")
        >>> table.to_frame()["before", "Observed", "mean"].round(1).tolist()
        [423.0]
        """
        columns: dict[tuple[str, str, str], pd.Series] = {}
        for weighting, block in self._described.groupby("weighting", sort=False):
            for group, rows in block.set_index(["variable", "level"]).groupby("group", sort=False):
                columns |= {(weighting, group, name): rows[name] for name in STATISTICS}
            columns[weighting, "std_diff", ""] = rows["std_diff"]
        return pd.DataFrame(columns).rename_axis(columns=["weighting", "group", "statistic"])

    def _layout(self, digits: int, standard_errors: bool) -> Layout:
        groups = list(self._described["group"].unique())
        cells = [["", *groups, "Std. diff."]]
        blocks = self._described.groupby("weighting", sort=False)
        for weighting, block in blocks:
            if len(blocks) > 1:
                cells.append([f"{weighting.capitalize()} weighting", *[""] * (len(groups) + 1)])
            for title, by_group, std_diff in _lines(block, digits, standard_errors):
                cells.append([title, *(by_group.get(group, "") for group in groups), std_diff])
        return Layout(cells, "l" + "r" * (len(groups) + 1))

    def _notes(self, standard_errors: bool) -> list[str]:
        means = "means (standard deviations)" if standard_errors else "means"
        return [
            f"Figures are {means} or counts (percentages), among those who have the variable.",
            "Differences are divided by the pooled standard deviation before any weighting.",
            *self._notes_on_groups,
        ]


def _lines(
    block: pd.DataFrame, digits: int, with_sd: bool
) -> Iterator[tuple[str, dict[str, str], str]]:
    """Each line's title, its cell for each group, and its standardised difference."""
    is_before = block["weighting"].iloc[0] == BEFORE
    sizes = block.drop_duplicates("group").set_index("group")["n" if is_before else "ess"]
    yield "N" if is_before else "Effective N", sizes.map("{:.0f}".format).to_dict(), ""
    for variable, of_variable in block.groupby("variable", sort=False):
        for level, rows in of_variable.groupby("level", sort=False):
            cells = {
                row["group"]: _cell(row, digits, with_sd=with_sd, with_count=is_before)
                for _, row in rows.iterrows()
            }
            std_diff = rows["std_diff"].iloc[0]
            # Two decimals at least, since 0.1 is the usual limit. Adding zero drops a minus sign.
            places = max(digits, 2)
            shown = "" if np.isnan(std_diff) else f"{round(std_diff, places) + 0.0:.{places}f}"
            yield f"{variable} = {level}" if level else variable, cells, shown
        if is_before and rows["n_missing"].any():
            yield f"{variable} missing", rows.set_index("group")["n_missing"].map(str).to_dict(), ""


def _cell(row: pd.Series, digits: int, *, with_sd: bool, with_count: bool) -> str:
    if not np.isnan(row["percent"]):
        percent = f"{row['percent']:.{min(digits, 1)}f}%"
        return f"{row['count']:.0f} ({percent})" if with_count else percent
    if np.isnan(row["mean"]):
        return ""
    mean = number(row["mean"], digits)
    return f"{mean} ({number(row['sd'], digits)})" if with_sd and not np.isnan(row["sd"]) else mean
