"""Reading results that may come from statsmodels rather than from this package."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mrformula.analysis.estimates.reported import arms_of
from mrformula.analysis.record import Record
from mrformula.errors import DataError
from mrformula.numerics.families import LINKS, Family

# statsmodels' models of a mean that have no family: a class's name, a family and a link.
_MODELS = {
    "OLS": ("gaussian", "identity"), "WLS": ("gaussian", "identity"),
    "Logit": ("binomial", "logit"), "Probit": ("binomial", "probit"), "Poisson": ("poisson", "log"),
}  # fmt: skip


def record_of(result: Any) -> Record | None:
    """The record of a result of this package's."""
    return getattr(result, "_record", None)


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


def term_spans(result: Any) -> dict[str, tuple[int, int]]:
    """Where each term of a formula starts and stops among `params`, if the fit had a formula."""
    if (design := _design(result)) is None:
        return {}
    if not hasattr(design, "term_slices"):  # this package's own
        return {name: (span.start, span.stop) for name, span in design.spans.items()}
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
        if arms := arms_of(record):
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
