"""Several results side by side, as a journal's table or a forest plot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrformula.analysis.estimates.units import EXPONENTIALS, RATIOS, UNKNOWN, no_effect
from mrformula.errors import FormulaError, check_count, check_option
from mrformula.inference.labels import p_in_words
from mrformula.report.markup import Layout
from mrformula.report.numbers import digits_for, interval, number, with_limits
from mrformula.report.plots.estimates import forest
from mrformula.results.printed_table import PrintedTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Comparison(PrintedTable, kind="comparison"):
    """The table that `compare` returns.

    Examples
    --------
    >>> from mrformula import compare, datasets, mr_glm
    >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), propensity="~ cd420")
    >>> table = compare([fit], terms="trt")
    >>> table.to_frame()["mr", "estimate"].round(1).to_dict()
    {'trt': 16.9}
    """

    def __init__(
        self,
        table: pd.DataFrame,
        facts: pd.DataFrame,
        alpha: float,
        null: float,
        scales: dict[str, str] | None = None,
        labels: dict[str, str] | None = None,
        aliases: dict[str, list[str]] | None = None,
        p_values: bool = False,
    ) -> None:
        """`null` serves the first release, which stored no `scales`. NaN stands for 0 and 1."""
        self._table, self._facts, self._alpha, self._null = table, facts, alpha, null
        self._scales, self._labels, self._p_values = scales or {}, labels or {}, p_values
        self._aliases = aliases or _aliases_of_labels(table["term"].unique(), self._labels)

    def _arguments(self) -> list[Any]:
        return [
            self._table,
            self._facts,
            self._alpha,
            self._null,
            self._scales,
            self._labels,
            self._aliases,
            self._p_values,
        ]

    def summary_frame(self) -> pd.DataFrame:
        """The numbers, in long form.

        Returns
        -------
        DataFrame
            A row for each model and term. If logarithms stand beside ratios, `scale` says which.

        Examples
        --------
        >>> from mrformula import compare, datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), propensity="~ cd420")
        >>> compare([fit]).summary_frame().round(1)
          model       term  estimate  std_error  p_value  conf_low  conf_high
        0    mr  Intercept     379.9        8.6      0.0     363.1      396.7
        1    mr        trt      16.9       10.4      0.1      -3.5       37.4
        """
        scales = set(self._scales.values())
        if scales & RATIOS and scales & (EXPONENTIALS.keys() - {UNKNOWN}):
            return self._table.assign(scale=self._table["model"].map(self._scales))
        return self._table.copy()

    def to_frame(self) -> pd.DataFrame:
        """The numbers, in wide form.

        Returns
        -------
        DataFrame
            A row for each term, with columns by model and then by statistic.

        Examples
        --------
        >>> from mrformula import compare, datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), propensity="~ cd420")
        >>> compare([fit]).to_frame().round(1)
                        mr
                  estimate std_error p_value conf_low conf_high
        term
        Intercept    379.9       8.6     0.0    363.1     396.7
        trt           16.9      10.4     0.1     -3.5      37.4
        """
        long = self.summary_frame().set_index("term")
        models = [name for name in self._facts if name in set(long["model"])]
        parts = {name: long[long["model"] == name].drop(columns="model") for name in models}
        return pd.concat(parts, axis=1).reindex(long.index.unique())

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        ax: Axes | None = None,
        *,
        annotate: bool = False,
        digits: int | None = None,
    ) -> Axes:
        """A forest plot, with a line at no effect. Ratios alone get a logarithmic axis.

        Parameters
        ----------
        terms : str or list of str, optional
            As in `compare`. The default is all but the intercept.
        ax : matplotlib Axes, optional
            Where to draw.
        annotate : bool
            Print each estimate and interval beside its bar.
        digits : int, optional
            Their decimal places. The default suits the standard errors.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> from mrformula import compare, datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), propensity="~ cd420")
        >>> ax = compare([fit]).plot("trt")
        """
        table = self._table if terms is None else chosen(self._table, terms, self._aliases)
        if terms is None and (is_effect := table["term"] != "Intercept").any():
            table = table[is_effect]
        scales = {name: self._scales[name] for name in table["model"] if name in self._scales}
        kinds = set(scales.values())
        nulls = set(map(no_effect, kinds))
        nulls = nulls or ({0.0, 1.0} if np.isnan(self._null) else {self._null})
        says_scale = self._needs_scale and len(kinds) > 1
        models = [
            self._label(x) + (f" ({scales[x]})" if says_scale else "") for x in table["model"]
        ]
        what = kinds.pop().capitalize() if self._needs_scale and len(kinds) == 1 else "Estimate"
        label = f"{what} and {self._level} confidence interval"
        table = table.assign(model=models, term=table["term"].map(self._label))
        if digits is not None:
            check_count("digits", digits, 0)
        elif annotate:
            digits = digits_for(table["std_error"])
        return forest(table, nulls, label, ax, digits=digits)

    def _label(self, name: str) -> str:
        return self._labels.get(name, name)

    @property
    def _level(self) -> str:
        return f"{100 * (1 - self._alpha):g}%"

    @property
    def _needs_scale(self) -> bool:
        return bool(set(self._scales.values()) - {"difference", UNKNOWN})

    def _layout(self, digits: int, standard_errors: bool) -> Layout:
        models = list(self._facts.columns)
        cells = [["", *map(self._label, models)]]
        for term, rows in self._table.groupby(self._table["term"].map(self._label), sort=False):
            entries = (_entry(row, digits, standard_errors) for row in rows.itertuples())
            by_model = dict(zip(rows["model"], entries, strict=True))
            for line, name in enumerate([term, "", ""][: 2 + self._p_values]):
                cells.append([name, *(by_model[x][line] if x in by_model else "" for x in models)])
        if self._needs_scale:
            cells.append([self._label("Scale"), *map(self._scales.__getitem__, models)])
        cells += [[self._label(name), *row] for name, row in self._facts.iterrows() if any(row)]
        return Layout([row for row in cells if any(row)], "l" + "r" * len(models))

    def _notes(self, standard_errors: bool) -> list[str]:
        errors = "Standard errors in parentheses; " if standard_errors else ""
        notes = [f"{errors}{self._level} intervals in brackets."]
        if self._needs_scale and len(set(self._scales.values())) > 1:
            notes.append("The columns are on different scales; see the row that names them.")
        return [*notes, *self._notes_on_ratios()]

    def _notes_on_ratios(self) -> list[str]:
        of_ratios = self._table["model"].map(self._scales).isin(RATIOS)
        if (self._table["term"][of_ratios] == "Intercept").any():
            return ["Among ratios, the intercept is the baseline odds or mean."]
        return []


def chosen(
    table: pd.DataFrame, terms: str | Sequence[str], aliases: dict[str, list[str]]
) -> pd.DataFrame:
    """The rows that `terms` names, in its order."""
    names = list(terms) if pd.api.types.is_list_like(terms) else [terms]
    if not names:
        raise FormulaError("terms= is empty. Name a term, or leave it out to show them all.")
    shown = set(table["term"])
    known = [name for name, rows in aliases.items() if shown.intersection(rows)]
    for name in names:
        check_option("terms", name, known)
    rows = dict.fromkeys(row for name in names for row in aliases[str(name)])
    return pd.concat([table[table["term"] == row] for row in rows], ignore_index=True)


def _aliases_of_labels(terms: Sequence[str], labels: dict[str, str]) -> dict[str, list[str]]:
    """For a table that was saved before rows had other names."""
    names = [*terms, *(labels[term] for term in terms if term in labels)]
    return {name: [term for term in terms if name in (term, labels.get(term))] for name in names}


def _entry(row: Any, digits: int, standard_errors: bool) -> list[str]:
    """A model's three cells for one term, from the top down. The last has the p-value."""
    if np.isnan(row.std_error):
        return [with_limits(row, digits), "", ""]
    test = "" if np.isnan(row.p_value) else p_in_words(row.p_value)
    if standard_errors:
        estimate, error = number(row.estimate, digits), number(row.std_error, digits)
        return [f"{estimate} ({error})", interval(row, digits), test]
    return [with_limits(row, digits), "", test]
