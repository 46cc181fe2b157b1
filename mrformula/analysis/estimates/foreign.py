"""Reading results that may come from statsmodels rather than from this package."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mrformula.analysis.estimates.reported import labelling_of, reported
from mrformula.analysis.estimates.units import on_logs, units_of_coefficients
from mrformula.analysis.record import Record
from mrformula.errors import DataError
from mrformula.formula.logarithms import log_base_of_response
from mrformula.inference.labels import NUISANCE, Label
from mrformula.numerics.families import LINKS, Family
from mrformula.tasks.findings import Labelling

# statsmodels' models of a mean that have no family: a class's name, a family and a link.
_MODELS = {
    "OLS": ("gaussian", "identity"), "WLS": ("gaussian", "identity"),
    "Logit": ("binomial", "logit"), "Probit": ("binomial", "probit"), "Poisson": ("poisson", "log"),
}  # fmt: skip

# The links of all those without a family, by the names of their base classes.
_LINKS_OF_MODELS = {
    "Logit": "logit", "ConditionalLogit": "logit", "Probit": "probit", "CountModel": "log",
    "ConditionalPoisson": "log", "PHReg": "cloglog", "RegressionModel": "identity",
    "MixedLM": "identity", "RLM": "identity",
}  # fmt: skip


def record_of(result: Any) -> Record | None:
    """The record of a result of this package's."""
    return getattr(result, "_record", None)


def response_of_fit(result: Any) -> str:
    return str(getattr(getattr(result, "model", None), "endog_names", "y"))


def labelling_of_any(result: Any) -> Labelling:
    """That of the estimates in `params`."""
    if record := record_of(result):
        labels = reported(record).labels
        return replace(labelling_of(record), labels=labels, arms=None, asked={}, described={})
    names, spans, units = term_names(result), _term_spans(result), _units(result)
    terms = {place: term for term, span in spans.items() for place in range(*span)}
    coefficients = _coefficients(result)
    labels = [
        Label(name, units if place in coefficients else NUISANCE, terms.get(place, ""))
        for place, name in enumerate(names)
    ]
    quantile = getattr(result, "q", None)
    settings = {"q": [quantile]} if isinstance(quantile, float) else {}
    return Labelling(labels, settings=settings, is_foreign=True)


def _units(result: Any) -> str:
    model = getattr(result, "model", None)
    link = getattr(getattr(model, "family", None), "link", None)
    links = [_LINKS_OF_MODELS.get(kind.__name__) for kind in type(model).__mro__]
    name = next(filter(None, links), None) if link is None else type(link).__name__.lower()
    units = units_of_coefficients(name)
    is_logarithm = log_base_of_response(response_of_fit(result)) == math.e
    return on_logs(units) if is_logarithm else units


def _coefficients(result: Any) -> range:
    """Where they stand in `params`: after any of a zero-inflation, and before any dispersion."""
    model = getattr(result, "model", None)
    exog = getattr(model, "exog", ())
    if np.ndim(exog) != 2:
        return range(len(result.params))
    start = getattr(model, "k_inflate", 0)
    return range(start, start + np.shape(exog)[1])


def term_names(result: Any) -> list[str]:
    """The names of `params`, which some of statsmodels' results give as a bare array."""
    if np.ndim(getattr(result, "params", 0)) != 1:
        raise DataError(
            f"This takes fitted results with a vector of params, and {type(result).__name__} has "
            "none. Pass what .fit() returns, for a model of one equation."
        )
    if isinstance(result.params, pd.Series):
        return [str(name) for name in result.params.index]
    names = list(getattr(getattr(result, "model", None), "exog_names", None) or [])
    size = len(result.params)
    return names if len(names) == size else [f"x{j}" for j in range(size)]


def row_count(result: Any) -> int | None:
    endog = getattr(getattr(result, "model", None), "endog", None)
    count = getattr(result, "nobs", None if endog is None else len(endog))
    return None if count is None else int(count)


def family_of(model: Any) -> Family | None:
    """Enough of a family to predict with, if the model is a GLM's."""
    if (family := getattr(model, "family", None)) is not None and hasattr(family, "link"):
        is_binomial = type(family).__name__ == "Binomial"
        return Family("binomial" if is_binomial else "gaussian", family.link)
    name, link = _MODELS.get(type(model).__name__, (None, ""))
    return None if name is None else Family(name, LINKS[link]())


def _term_spans(result: Any) -> dict[str, tuple[int, int]]:
    """Where each term of a formula starts and stops among `params`, if the fit had a formula."""
    if (design := _design(result)) is None:
        return {}
    # By name, since a model may drop the intercept, or add parameters such as a variance.
    names, spans = term_names(result), {}
    for term, span in design.term_slices.items():
        columns = list(design.column_names[span])
        start = names.index(columns[0]) if columns and columns[0] in names else 0
        if columns and names[start : start + len(columns)] == columns:
            name = term.name() if hasattr(term, "name") else str(term)
            spans["Intercept" if name == "1" else name] = start, start + len(columns)
    return spans


def factor_levels(result: Any) -> dict[str, Sequence[Any]]:
    """The levels of each factor of the fit's formula, if it had one. A number has none."""
    if record := record_of(result):
        if arms := labelling_of(record).arms:
            return {arms.treatment: arms.levels}
        memories = record.predictor.encoding.memories if record.predictor else {}
        return {each.name: memory.levels or () for each, memory in memories.items()}
    design = _design(result)
    if hasattr(design, "factor_infos"):  # patsy's
        return {each.name(): info.categories or () for each, info in design.factor_infos.items()}
    coded = getattr(design, "factor_contrasts", {})
    return {str(x): coded[x].levels if x in coded else () for x in getattr(design, "factors", ())}


def _design(result: Any) -> Any:
    data = getattr(getattr(result, "model", None), "data", None)
    return getattr(data, "model_spec", None) or getattr(data, "design_info", None)
