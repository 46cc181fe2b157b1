"""Setting several results side by side."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mrformula.analysis.estimates.foreign import record_of
from mrformula.analysis.estimates.units import (
    RATIOS,
)
from mrformula.analysis.estimates.wald import check_alpha
from mrformula.analysis.sensitivity.tipping import Search
from mrformula.analysis.tables.columns import arms_of, facts_of, numbers_of
from mrformula.analysis.tables.rows import Parameter, on_rows, parameters_of, row_labels
from mrformula.errors import FormulaError, listing, suggestion
from mrformula.inference.labels import INTERCEPT, in_cell
from mrformula.results.comparison import Comparison, chosen
from mrformula.results.results import Results
from mrformula.results.sensitivity import Sensitivity
from mrformula.results.trial_table import TrialTable

MOST_DELTAS = 40


def compare(
    results: Sequence[Any] | Mapping[str, Any],
    *,
    alpha: float = 0.05,
    exponentiate: bool = False,
    labels: Mapping[str, str] | None = None,
    terms: str | Sequence[str] | None = None,
    p_values: bool = False,
    arms: bool = False,
) -> Comparison:
    """Set results side by side, to print, export or plot.

    A contrast has one row, whether it is a coefficient, an effect from `mr_ate` or a marginal
    effect. A margin's row also names the values that its `at` fixed.

    Parameters
    ----------
    results : list or dict
        mrformula's or statsmodels' results. A dict's keys name them; in a list, their methods do.
        A sensitivity analysis stands for its result at each delta.
    alpha : float
        The intervals cover 1 - alpha.
    exponentiate : bool
        Show log odds, log means and log hazards as ratios. Other columns stay as they are, and a
        row names the scale of each.
    labels : dict, optional
        Names to print, for terms, variables, levels, models or the rows of counts. A label carries
        into interactions and subgroups. Terms of different models that get one label share a row.
    terms : str or list of str, optional
        The rows to show, in this order, by name or label. A factor's name stands for all its rows.
    p_values : bool
        Whether the printed tables have a p-value under each estimate.
    arms : bool
        Make a trial's table, with a line for each result and contrast. Each arm's count and
        estimate stand beside the contrast, and subgroups have their test of heterogeneity. For a
        regression's arms, pass its `marginal_effects`.

    Returns
    -------
    Comparison
        With `to_text()`, `to_html()`, `to_latex()`, `to_markdown()`, `to_frame()` and `plot()`.

    Examples
    --------
    >>> from mrformula import datasets, mr_glm
    >>> trial = datasets.load_simulated_trial()
    >>> fits = [mr_glm("cd496 ~ trt", trial, propensity="~ cd420", method=m) for m in ("mr", "ipw")]
    >>> table = compare(fits, terms="trt", labels={"trt": "Combination"}, p_values=True)
    >>> print(table.to_text(0, standard_errors=False))
    ==============================================================================
                                                   mr                          ipw
    ------------------------------------------------------------------------------
    Combination                           17 [-4, 37]                  17 [-4, 38]
                                            p = 0.105                    p = 0.106
    ...
    """
    check_alpha(alpha)
    if not isinstance(labels, Mapping | None):
        raise FormulaError('labels= takes a dict, such as {"trt": "Treatment"}.')
    labels = {str(name): str(label) for name, label in (labels or {}).items()}
    named = _named(results)
    rows = on_rows([each for fit in named.values() for each in parameters_of(fit)], labels)
    table, scales = _estimates(named, alpha, exponentiate, arms)
    table.insert(1, "term", [row for row, _ in rows])
    facts = pd.DataFrame(
        {name: facts_of(fit, exponentiate=exponentiate) for name, fit in named.items()}
    )

    headings = _labels_of_arms(table, labels)
    levels = [title.partition("=")[2] for title in headings]
    _refuse_unknown(labels, rows, [*facts.columns, *facts.index, "Scale", *headings, *levels])
    labels |= {row: text for row, text in row_labels(rows, labels).items() if text != row}
    _refuse_twins(labels, table)
    aliases = _aliases(rows, labels)
    table = table if terms is None else chosen(table, terms, aliases)
    if arms and terms is None and (is_effect := table["term"] != INTERCEPT).any():
        table = table[is_effect].reset_index(drop=True)
    kind = TrialTable if arms else Comparison
    return kind(table, facts, alpha, np.nan, scales, headings | labels, aliases, bool(p_values))


def _estimates(
    named: dict[str, Any], alpha: float, exponentiate: bool, arms: bool
) -> tuple[pd.DataFrame, dict[str, str]]:
    """A row for each model and parameter, and the scale of each model."""
    tables, scales = [], {}
    for name, result in named.items():
        table, scales[name] = numbers_of(result, alpha, exponentiate)
        table.insert(0, "model", name)
        tables.append(table.join(arms_of(result)) if arms else table)
    if exponentiate and not RATIOS.intersection(scales.values()):
        raise FormulaError(
            "None of these results is on a log scale, so their exponentials are not ratios. "
            'Leave exponentiate out, or compare marginal_effects(..., scale="ratio").'
        )
    return pd.concat(tables, ignore_index=True), scales


def _labels_of_arms(table: pd.DataFrame, labels: dict[str, str]) -> dict[str, str]:
    """Each arm's heading, such as "trt=1", with its label or that of its level."""
    titles = table.filter(["arm", "reference"]).stack().dropna()
    return {x: labels.get(x, labels.get(x.partition("=")[2], x)) for x in titles}


def _refuse_unknown(
    labels: dict[str, str], rows: list[tuple[str, Parameter]], others: list[str]
) -> None:
    parts = (part for _, each in rows for part in (*each.parts, *each.qualifiers))
    known = [
        *others,
        *(name for part in parts for name in (*part.names, *part.pieces[1::2]) if name),
    ]
    known += [name for _, each in rows for name in (each.given, each.name)]
    if unknown := [name for name in labels if name not in known]:
        raise FormulaError(
            f"labels= names {listing(unknown)}, which is not in the table."
            f"{suggestion(unknown[0], known)} Its terms are {listing(dict(rows), 12)}."
        )


def _refuse_twins(labels: dict[str, str], table: pd.DataFrame) -> None:
    shown = table[["model", "term"]].map(lambda name: labels.get(name, name))
    models = shown["model"][~table["model"].duplicated()]
    if twins := [*models[models.duplicated()], *shown["term"][shown.duplicated()]]:
        raise FormulaError(f"labels= would print two things as {twins[0]!r}. Give each its own.")


def _aliases(rows: list[tuple[str, Parameter]], labels: dict[str, str]) -> dict[str, list[str]]:
    """The rows that each name selects. A row's own names come before those of whole terms."""
    of_rows, of_terms = defaultdict(list), defaultdict(list)
    for row, each in rows:
        for name in (each.name, each.given, labels.get(row, row)):
            of_rows[name].append(row)
        for name in each.formula_terms:
            of_terms[name].append(row)
    return {
        **of_rows,
        **{name: members for name, members in of_terms.items() if name not in of_rows},
    }


def _named(results: Any) -> dict[str, Any]:
    fits = list(results.values()) if isinstance(results, Mapping) else results
    is_list = isinstance(fits, list | tuple) and len(fits) > 0
    others = [x for x in fits if not _is_result(x)] if is_list else []
    if others or not is_list:
        raise FormulaError(
            "compare takes a list or a dict of fitted results, such as [fit1, fit2]."
            + "".join(f" A {type(each).__name__} is not one." for each in others[:1])
        )
    names = list(map(str, results)) if isinstance(results, Mapping) else _by_method(fits)
    named: dict[str, Any] = {}
    for name, each in zip(names, fits, strict=True):
        at_deltas = _at_each_delta(each._search) if isinstance(each, Sensitivity) else {"": each}
        named |= {", ".join(filter(None, [name, where])): x for where, x in at_deltas.items()}
    return named


def _at_each_delta(search: Search) -> dict[str, Results]:
    """A sensitivity analysis as a result for each point, named by the deltas that are ever used."""
    deltas = search.table[search.columns].drop_duplicates()
    if len(deltas) > MOST_DELTAS:
        raise FormulaError(
            f"This sensitivity analysis has {len(deltas)} points, and a table takes {MOST_DELTAS}. "
            "Make one with the deltas to be reported."
        )
    used = deltas.columns[deltas.any()] if deltas.any(axis=None) else deltas.columns
    return {
        in_cell("", point[used].to_dict()): Results(search.record_at(tuple(point)))
        for _, point in deltas.iterrows()
    }


def _is_result(value: object) -> bool:
    return isinstance(value, Sensitivity) or (hasattr(value, "conf_int") and hasattr(value, "bse"))


def _by_method(fits: Sequence[Any]) -> list[str]:
    names = [x.method if (x := record_of(each)) else type(each.model).__name__ for each in fits]
    counts = Counter(names)
    return [f"{name} ({j})" if counts[name] > 1 else name for j, name in enumerate(names, start=1)]
