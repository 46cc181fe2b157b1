"""Setting several results side by side."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mrformula.analysis.foreign import row_count, term_names
from mrformula.analysis.scales import (
    EXPONENTIALS,
    RATIOS,
    exponentiated,
    foreign_units,
    units_of,
)
from mrformula.analysis.wald import check_alpha
from mrformula.errors import FormulaError, listing, suggestion
from mrformula.results.comparison import Comparison
from mrformula.results.results import Results


def compare(
    results: Sequence[Any] | Mapping[str, Any],
    *,
    alpha: float = 0.05,
    exponentiate: bool = False,
    labels: Mapping[str, str] | None = None,
) -> Comparison:
    """Set results side by side, to print, export or plot.

    Parameters
    ----------
    results : list or dict
        mrformula's or statsmodels' results. A dict's keys name them; in a list, their methods do.
    alpha : float
        The intervals cover 1 - alpha.
    exponentiate : bool
        Show log odds, log means and log hazards as ratios. Other columns stay as they are, and a
        row names the scale of each.
    labels : dict, optional
        Names to print, for terms, models or the rows of counts. Terms of different models that get
        one label share a row.

    Returns
    -------
    Comparison
        With `to_text()`, `to_html()`, `to_latex()`, `to_markdown()`, `to_frame()` and `plot()`.

    Examples
    --------
    >>> from mrformula import datasets, mr_glm
    >>> trial = datasets.load_simulated_trial()
    >>> fits = [mr_glm("cd496 ~ trt", trial, propensity="~ cd420", method=m) for m in ("mr", "ipw")]
    >>> "Combination therapy" in compare(fits, labels={"trt": "Combination therapy"}).to_markdown()
    True
    """
    check_alpha(alpha)
    tables, facts, scales = [], {}, {}
    for name, result in _named(results).items():
        terms = term_names(result)
        columns = [result.params, result.bse, result.pvalues, np.asarray(result.conf_int(alpha))]
        statistics = ["estimate", "std_error", "p_value", "conf_low", "conf_high"]
        table = pd.DataFrame(np.column_stack(columns), columns=statistics)
        scale = units_of(result._record) if isinstance(result, Results) else foreign_units(result)
        if exponentiate and scale in EXPONENTIALS:
            table, scale = exponentiated(table), EXPONENTIALS[scale]
        table.insert(0, "term", terms)
        table.insert(0, "model", name)
        tables.append(table)
        facts[name], scales[name] = _facts(result), scale
    if exponentiate and not RATIOS.intersection(scales.values()):
        raise FormulaError(
            "None of these results is on a log scale, so their exponentials are not ratios. "
            'Leave exponentiate out, or compare marginal_effects(..., scale="ratio").'
        )
    table, counts = pd.concat(tables, ignore_index=True), pd.DataFrame(facts)
    nulls = {float(scale in RATIOS) for scale in scales.values()}
    null = nulls.pop() if len(nulls) == 1 else np.nan
    return Comparison(table, counts, alpha, null, scales, _checked(labels, table, counts))


def _facts(result: Any) -> dict[str, str]:
    record = result._record if isinstance(result, Results) else None
    observed = record and record.nobs_complete
    return {
        "Rows": str(row_count(result) or ""),
        "Observed": str(observed or ""),
        "Effective sample size": f"{record.ess:.0f}" if record and record.ess else "",
        "Imputations": str(record.pooled.n_imputations) if record and record.pooled else "",
        "Covariance": str(getattr(result, "cov_type", "")),
    }


def _checked(
    labels: Mapping[str, str] | None, table: pd.DataFrame, facts: pd.DataFrame
) -> dict[str, str]:
    if labels is None:
        return {}
    if not isinstance(labels, Mapping):
        raise FormulaError('labels= takes a dict, such as {"trt": "Treatment"}.')
    terms, labels = list(table["term"].unique()), {str(k): str(v) for k, v in labels.items()}
    known = [*terms, *facts.columns, *facts.index, "Scale"]
    if unknown := [name for name in labels if name not in known]:
        raise FormulaError(
            f"labels= names {listing(unknown)}, which is not in the table."
            f"{suggestion(unknown[0], known)} Its terms are {listing(terms, 12)}."
        )
    shown = table.assign(term=[labels.get(term, term) for term in table["term"]])
    twins = [*shown.loc[shown.duplicated(["model", "term"]), "term"]]
    models = Counter(labels.get(name, name) for name in facts.columns)
    if twins := twins + [name for name, count in models.items() if count > 1]:
        raise FormulaError(f"labels= would print two things as {twins[0]!r}. Give each its own.")
    return labels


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
