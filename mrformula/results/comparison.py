"""Several results side by side, as a journal's table or a forest plot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrformula.analysis.scales import EXPONENTIALS, RATIOS, UNKNOWN
from mrformula.errors import check_count, check_option
from mrformula.report import markup
from mrformula.report.latex import latex_text
from mrformula.report.plots.estimates import forest
from mrformula.results.storage import Storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Comparison(Storable, kind="comparison"):
    """The table that `compare` returns.

    Examples
    --------
    >>> from mrformula import compare, datasets, mr_glm
    >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), propensity="~ cd420")
    >>> "95% intervals" in repr(compare([fit]))
    True
    """

    def __init__(
        self,
        table: pd.DataFrame,
        facts: pd.DataFrame,
        alpha: float,
        null: float,
        scales: dict[str, str] | None = None,
        labels: dict[str, str] | None = None,
    ) -> None:
        """The first release stored no `scales`, and a `null` that is NaN if it was both 0 and 1."""
        self._table, self._facts, self._alpha, self._null = table, facts, alpha, null
        self._scales, self._labels = scales or {}, labels or {}

    def _arguments(self) -> list[Any]:
        return [self._table, self._facts, self._alpha, self._null, self._scales, self._labels]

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
        >>> table = compare([fit])
        >>> list(table.summary_frame().columns)
        ['model', 'term', 'estimate', 'std_error', 'p_value', 'conf_low', 'conf_high']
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
        >>> table = compare([fit])
        >>> table.to_frame()["mr"].shape
        (2, 5)
        """
        models = self.summary_frame().groupby("model", sort=False)
        parts = {name: part.drop(columns="model").set_index("term") for name, part in models}
        return pd.concat(parts, axis=1, sort=False)

    def to_text(self, digits: int = 3, *, standard_errors: bool = True) -> str:
        """The table as plain text.

        Parameters
        ----------
        digits : int
            Decimal places.
        standard_errors : bool
            False leaves them out, and puts each interval on its estimate's line.

        Returns
        -------
        str

        Examples
        --------
        >>> from mrformula import compare, datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), propensity="~ cd420")
        >>> table = compare([fit])
        >>> table.to_text(1, standard_errors=False).splitlines()[-1]
        '95% intervals in brackets.'
        """
        table = markup.text_table(*self._layout(digits, standard_errors), has_header=True)
        notes = markup.text_notes(self._notes(standard_errors))
        return "\n".join([table, "=" * markup.WIDTH, *notes])

    def to_html(self, digits: int = 3, *, standard_errors: bool = True) -> str:
        """The table as HTML, which word processors can paste.

        Parameters
        ----------
        digits : int
            Decimal places.
        standard_errors : bool
            False leaves them out, and puts each interval on its estimate's line.

        Returns
        -------
        str

        Examples
        --------
        >>> from mrformula import compare, datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), propensity="~ cd420")
        >>> table = compare([fit])
        >>> "<table" in table.to_html()
        True
        """
        table = markup.html_table(*self._layout(digits, standard_errors), has_header=True)
        notes = markup.html_notes(self._notes(standard_errors))
        return markup.html_block("\n".join([table, *notes]))

    def to_latex(self, digits: int = 3, *, standard_errors: bool = True) -> str:
        """The table as a LaTeX tabular, which needs the booktabs package.

        Parameters
        ----------
        digits : int
            Decimal places.
        standard_errors : bool
            False leaves them out, and puts each interval on its estimate's line.

        Returns
        -------
        str

        Examples
        --------
        >>> from mrformula import compare, datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), propensity="~ cd420")
        >>> table = compare([fit])
        >>> "tabular" in table.to_latex()
        True
        """
        cells, alignment = self._layout(digits, standard_errors)
        table = markup.latex_table(cells, alignment, has_header=True)
        body, _, end = table.rpartition("\n")
        span = rf"\multicolumn{{{len(alignment)}}}{{l}}"
        notes = [
            rf"{span}{{\footnotesize {latex_text(x)}}} \\" for x in self._notes(standard_errors)
        ]
        return "\n".join([body, *notes, end])

    def to_markdown(self, digits: int = 3, *, standard_errors: bool = True) -> str:
        """The table in Markdown, as GitHub, Quarto and pandoc read it.

        Parameters
        ----------
        digits : int
            Decimal places.
        standard_errors : bool
            False leaves them out, and puts each interval on its estimate's line.

        Returns
        -------
        str

        Examples
        --------
        >>> from mrformula import compare, datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), propensity="~ cd420")
        >>> table = compare([fit])
        >>> table.to_markdown().startswith("|")
        True
        """
        table = markup.markdown_table(*self._layout(digits, standard_errors))
        return f"{table}\n\n{markup.markdown_text(' '.join(self._notes(standard_errors)))}"

    def plot(self, terms: str | Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
        """A forest plot, with a line at no effect. Ratios alone get a logarithmic axis.

        Parameters
        ----------
        terms : str or list of str, optional
            By name or label. The default is all but the intercept.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> from mrformula import compare, datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), propensity="~ cd420")
        >>> table = compare([fit])
        >>> table.plot("trt").get_title()
        'trt'
        """
        own, shown = self._table["term"], self._table["term"].map(self._label)
        if terms is None:
            terms = [term for term in own if term != "Intercept"] or list(own)
        terms = [terms] if isinstance(terms, str) else list(terms)
        for term in terms:
            check_option("terms", term, dict.fromkeys([*own, *shown]))
        table = self._table.assign(term=shown)[own.isin(terms) | shown.isin(terms)]
        scales = {name: self._scales[name] for name in table["model"] if name in self._scales}
        kinds = set(scales.values())
        nulls = {float(kind in RATIOS) for kind in kinds}
        nulls = nulls or ({0.0, 1.0} if np.isnan(self._null) else {self._null})
        says_scale = self._needs_scale and len(kinds) > 1
        models = [
            self._label(x) + (f" ({scales[x]})" if says_scale else "") for x in table["model"]
        ]
        what = kinds.pop().capitalize() if self._needs_scale and len(kinds) == 1 else "Estimate"
        label = f"{what} and {self._level} confidence interval"
        return forest(table.assign(model=models), nulls, label, ax)

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()

    def _label(self, name: str) -> str:
        return self._labels.get(name, name)

    @property
    def _level(self) -> str:
        return f"{100 * (1 - self._alpha):g}%"

    @property
    def _needs_scale(self) -> bool:
        return bool(set(self._scales.values()) - {"difference", UNKNOWN})

    def _layout(self, digits: int, standard_errors: bool) -> tuple[list[list[str]], str]:
        check_count("digits", digits, 0)
        models = list(self._facts.columns)
        cells = [["", *map(self._label, models)]]
        for term, rows in self._table.groupby(self._table["term"].map(self._label), sort=False):
            found = {row.model: _entry(row, digits, standard_errors) for row in rows.itertuples()}
            for line, name in enumerate([term, ""] if standard_errors else [term]):
                cells.append([name, *(found[x][line] if x in found else "" for x in models)])
        if self._needs_scale:
            cells.append([self._label("Scale"), *map(self._scales.__getitem__, models)])
        cells += [[self._label(name), *row] for name, row in self._facts.iterrows() if any(row)]
        return [row for row in cells if any(row)], "l" + "r" * len(models)

    def _notes(self, standard_errors: bool) -> list[str]:
        errors = "Standard errors in parentheses; " if standard_errors else ""
        notes = [f"{errors}{self._level} intervals in brackets."]
        if self._needs_scale and len(set(self._scales.values())) > 1:
            notes.append("The columns are on different scales; see the row that names them.")
        of_ratios = self._table["model"].map(self._scales).isin(RATIOS)
        if (self._table["term"][of_ratios] == "Intercept").any():
            notes.append("Among ratios, the intercept is the baseline odds or mean.")
        return notes


def _entry(row: Any, digits: int, standard_errors: bool) -> list[str]:
    """A model's cells for one term, from the top down."""
    numbers = row.estimate, row.std_error, row.conf_low, row.conf_high
    estimate, error, low, high = (_number(value, digits) for value in numbers)
    if np.isnan(row.std_error):
        return [estimate, ""]
    interval = f"[{low}, {high}]"
    return [f"{estimate} ({error})", interval] if standard_errors else [f"{estimate} {interval}"]


def _number(value: float, digits: int) -> str:
    would_vanish = 0 < abs(value) < 10.0**-digits
    return f"{value:.{digits}g}" if would_vanish or abs(value) >= 1e7 else f"{value:.{digits}f}"
