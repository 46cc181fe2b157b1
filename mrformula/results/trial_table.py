"""A trial's table: a line for each analysis and contrast, with the arms beside it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mrformula.report.markup import Layout
from mrformula.report.numbers import number, with_limits
from mrformula.results.comparison import Comparison

OF_TESTS = ("Adjustment", "Alternative", "Tested against")


class TrialTable(Comparison, kind="trial table"):
    """The table that `compare` returns with ``arms=True``. It has the methods of any comparison.

    Examples
    --------
    >>> from mrformula import compare, datasets, mr_ate
    >>> effect = mr_ate("cd496 ~ trt", datasets.load_simulated_trial(), missing_outcome="~ cd420")
    >>> compare([effect], arms=True).summary_frame()[["arm_count", "reference_count"]]
       arm_count  reference_count
    0     1586.0            553.0
    """

    def _layout(self, digits: int, standard_errors: bool) -> Layout:
        table = self._table.sort_values("model", key=self._places, kind="stable")
        models, rows = table["model"], list(table.itertuples())
        scales = models.map(self._scales)
        # Each column is its heading and its cells. One that has nothing to say is left out.
        names = [("", models.map(self._label).mask(models.duplicated(), ""))]
        if table["term"].nunique() > 1:
            names.append(("", table["term"].map(self._label)))
        numbers = [*self._side(table, "arm", digits), *self._side(table, "reference", digits)]
        title = scales.iloc[0].capitalize() if scales.nunique() == 1 else "Estimate"
        numbers.append((title, [with_limits(row, digits) for row in rows]))
        if standard_errors:
            numbers.append(("Std. error", [_or_blank(row.std_error, digits) for row in rows]))
        if self._p_values:
            numbers.append(("p", map(_p_value, table["p_value"])))
        is_first = ~table.duplicated(["model", "variable"])
        numbers.append(("Heterogeneity p", map(_p_value, table["heterogeneity"].where(is_first))))
        numbers += [("Scale", scales)] if scales.nunique() > 1 else []
        columns = [[heading, *cells] for heading, cells in (*names, *numbers)]
        shown = [column for column in columns if any(column[1:])]
        return Layout(list(zip(*shown, strict=True)), ("l" * len(names)).ljust(len(shown), "r"))

    def _places(self, models: pd.Series) -> pd.Series:
        return models.map(list(self._facts.columns).index)

    def _side(self, table: pd.DataFrame, side: str, digits: int) -> list[tuple[str, Any]]:
        """The counts and estimates of the arms, or of their references."""
        levels = table[side].dropna().unique()
        title = self._label(levels[0]) if len(levels) == 1 else side.capitalize()
        return [
            ("n", [_or_blank(count, 0) for count in table[f"{side}_count"]]),
            (title, [_or_blank(estimate, digits) for estimate in table[f"{side}_estimate"]]),
        ]

    def _notes(self, standard_errors: bool) -> list[str]:
        notes = [f"{self._level} intervals in brackets."]
        if self._table["arm_estimate"].notna().any():
            notes[0] += " Each arm has its count, observed or not, and its adjusted estimate."
        if "hazard ratio" in self._scales.values():
            notes[0] += " Beside a hazard ratio, that is its risk or, with no horizon, its rate."
        for model, facts in self._facts.items():
            stated = [
                f"{name.lower()} {facts[name]}" for name in ("Horizon", *OF_TESTS) if facts[name]
            ]
            notes += [f"{self._label(model)}: {', '.join(stated)}."] if stated else []
        return [*notes, *self._notes_on_ratios()]


def _or_blank(value: float, digits: int) -> str:
    return "" if np.isnan(value) else number(value, digits)


def _p_value(value: float) -> str:
    return "" if np.isnan(value) else "< 0.001" if value < 0.001 else f"{value:.3f}"
