"""Several results side by side."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrformula.errors import FormulaError, check_option
from mrformula.report import markup, plots
from mrformula.results.base import Results
from mrformula.results.estimates import check_alpha
from mrformula.results.foreign import row_count, term_names
from mrformula.results.presentation import null_value
from mrformula.results.storage import Storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Comparison(Storable, kind="comparison"):
    """The table that `compare` returns."""

    def __init__(self, table: pd.DataFrame, facts: pd.DataFrame, alpha: float, null: float) -> None:
        self._table, self._facts, self._alpha, self._null = table, facts, alpha, null

    def _arguments(self) -> list[Any]:
        return [self._table, self._facts, self._alpha, self._null]

    def summary_frame(self) -> pd.DataFrame:
        """One row for each model and term."""
        return self._table.copy()

    def to_frame(self) -> pd.DataFrame:
        """One row a term, with columns by model and then by statistic."""
        models = self._table.groupby("model", sort=False)
        parts = {name: part.drop(columns="model").set_index("term") for name, part in models}
        return pd.concat(parts, axis=1, sort=False)

    def to_html(self, digits: int = 3) -> str:
        """Estimates with standard errors in parentheses, as an HTML table."""
        return markup.html_block(markup.html_table(*self._layout(digits), has_header=True))

    def to_latex(self, digits: int = 3) -> str:
        """The same as a LaTeX tabular, which needs booktabs."""
        return markup.latex_table(*self._layout(digits), has_header=True)

    def plot(self, terms: str | Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
        """A forest plot of `terms`, by default all but the intercept. Returns the axes."""
        known = list(self._table["term"].unique())
        if terms is None:
            terms = [term for term in known if term != "Intercept"] or known
        terms = [terms] if isinstance(terms, str) else list(terms)
        for term in terms:
            check_option("terms", term, known)
        table = self._table[self._table["term"].isin(terms)]
        return plots.forest(table, self._null, f"{100 * (1 - self._alpha):g}%", ax)

    def __repr__(self) -> str:
        table = markup.text_table(*self._layout(3), has_header=True)
        return f"{table}\n{'=' * markup.WIDTH}\nStandard errors in parentheses."

    def _repr_html_(self) -> str:
        return self.to_html()

    def _layout(self, digits: int) -> tuple[list[list[str]], str]:
        models = list(self._facts.columns)
        cells = [["", *models]]
        for term, rows in self._table.groupby("term", sort=False):
            found = {
                row.model: f"{_number(row.estimate, digits)} ({_number(row.std_error, digits)})"
                for row in rows.itertuples()
            }
            cells.append([term, *(found.get(model, "") for model in models)])
        cells += [[name, *row] for name, row in self._facts.iterrows()]
        return cells, "l" + "r" * len(models)


def _number(value: float, digits: int) -> str:
    would_vanish = 0 < abs(value) < 10.0**-digits
    return f"{value:.{digits}g}" if would_vanish or abs(value) >= 1e7 else f"{value:.{digits}f}"


def compare(results: Sequence[Any] | Mapping[str, Any], *, alpha: float = 0.05) -> Comparison:
    """Set results side by side, to print, export or plot.

    Parameters
    ----------
    results : list or dict
        mrformula's or statsmodels' results. A dict's keys name them; in a list, their methods do.
    alpha : float
        The intervals cover 1 - alpha.

    Examples
    --------
    >>> from mrformula import datasets, mr_glm
    >>> trial = datasets.load_simulated_trial()
    >>> fits = [mr_glm("cd496 ~ trt", trial, propensity="~ cd420", method=m) for m in ("mr", "ipw")]
    >>> compare(fits).to_frame()["ipw"].shape
    (2, 5)
    """
    check_alpha(alpha)
    named = _named(results)
    tables, facts = [], {}
    for name, result in named.items():
        terms = term_names(result)
        columns = [result.params, result.bse, result.pvalues, np.asarray(result.conf_int(alpha))]
        statistics = ["estimate", "std_error", "p_value", "conf_low", "conf_high"]
        table = pd.DataFrame(np.column_stack(columns), columns=statistics)
        table.insert(0, "term", terms)
        table.insert(0, "model", name)
        tables.append(table)
        observed = getattr(result, "nobs_complete", None)
        facts[name] = {
            "Rows": str(row_count(result) or ""),
            "Observed": "" if observed is None else str(observed),
            "Covariance": str(getattr(result, "cov_type", "")),
        }
    nulls = {
        null_value(each._record) if isinstance(each, Results) else 0.0 for each in named.values()
    }
    null = nulls.pop() if len(nulls) == 1 else np.nan  # no one line suits differences and ratios
    return Comparison(pd.concat(tables, ignore_index=True), pd.DataFrame(facts), alpha, null)


def _named(results: Any) -> dict[str, Any]:
    fits = list(results.values()) if isinstance(results, Mapping) else results
    is_list = isinstance(fits, list | tuple) and len(fits) > 0
    if not is_list or not all(hasattr(each, "conf_int") and hasattr(each, "bse") for each in fits):
        raise FormulaError(
            "compare takes a list or a dict of fitted results, such as [fit1, fit2]."
        )
    if isinstance(results, Mapping):
        return {str(name): each for name, each in results.items()}
    names = [
        each.method if isinstance(each, Results) else type(each.model).__name__ for each in fits
    ]
    counts = Counter(names)
    names = [f"{name} ({j})" if counts[name] > 1 else name for j, name in enumerate(names, start=1)]
    return dict(zip(names, fits, strict=True))
