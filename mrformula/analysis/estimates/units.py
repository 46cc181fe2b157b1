"""The scale that a result's estimates are on, for this package's results and statsmodels'."""

import re
from typing import Any

import numpy as np
import pandas as pd

from mrformula.analysis.estimates.reported import scale_of
from mrformula.analysis.record import Averages, Borrowed, Record
from mrformula.errors import FormulaError
from mrformula.formula.syntax import is_condition

UNKNOWN = "coefficient"
EXPONENTIALS = {
    "log odds": "odds ratio",
    "log mean": "ratio of means",
    "log hazard": "hazard ratio",
    "log response": "ratio of geometric means",
    "mean of logs": "geometric mean",
    UNKNOWN: "exp(coefficient)",
}
RATIOS = {"ratio", *EXPONENTIALS.values()}

_OF_MEANS = {"difference": "mean", "log response": "mean of logs"}
_BY_LINK = {"logit": "log odds", "log": "log mean", "cloglog": "log hazard"}
# The models of statsmodels that have no family, by the names of their base classes.
_LINKS_OF_MODELS = {
    "Logit": "logit", "ConditionalLogit": "logit", "Probit": "probit", "CountModel": "log",
    "ConditionalPoisson": "log", "PHReg": "cloglog", "RegressionModel": "identity",
    "MixedLM": "identity", "RLM": "identity",
}  # fmt: skip


def units_of(record: Record) -> str:
    """Such as "difference", "log odds" or "odds ratio"."""
    found = record.findings
    if scale_of(record) != "difference":
        return scale_of(record).replace("-", " ")
    if isinstance(found, Borrowed):
        return found.units or UNKNOWN
    if record.task and record.task.quantity:
        return record.task.quantity + (" difference" if found else "")
    if record.spec is None and not isinstance(found, Averages):
        return UNKNOWN
    link = record.predictor.family.link_name if record.predictor else "identity"
    units = _of_link(link, record.response)
    if isinstance(found, Averages):
        are_means = found.quantity == "mean"
    else:
        is_regression = record.task is not None and record.task.has_link
        are_means = record.names == ["mean"] or not (is_regression or record.quantiles or found)
    if are_means:
        return "proportion" if record.proportions else _OF_MEANS.get(units, units)
    return found.quantity if isinstance(found, Averages) and units == "difference" else units


def foreign_units(result: Any) -> str:
    model = getattr(result, "model", None)
    response = str(getattr(model, "endog_names", ""))
    if (link := getattr(getattr(model, "family", None), "link", None)) is not None:
        return _of_link(type(link).__name__.lower(), response)
    for kind in type(model).__mro__:
        if kind.__name__ in _LINKS_OF_MODELS:
            return _of_link(_LINKS_OF_MODELS[kind.__name__], response)
    return UNKNOWN


def _of_link(link: str, response: str) -> str:
    if link != "identity":
        return _BY_LINK.get(link, f"{link} scale")
    # A natural logarithm, by its call or its name: neither log10(y) nor "serology" is one.
    is_logarithm = re.search(r"(?<![a-z])log(?!10|2|it)|log$", response, re.IGNORECASE)
    return "log response" if is_logarithm and not is_condition(response) else "difference"


def check_logarithmic(record: Record) -> None:
    """Refuse to exponentiate what would only look like a ratio, such as a risk difference."""
    units = units_of(record)
    if units in RATIOS:
        raise FormulaError("These estimates are ratios already. Leave exponentiate out.")
    link = record.predictor.family.link_name if record.predictor else "identity"
    # Where the response may be a logarithm, or the fits are another package's, the caller knows.
    has_log = re.search(r"log(?!10\(|2\()", record.response.lower())
    may_be = link == "identity" and has_log and not is_condition(record.response)
    if units not in EXPONENTIALS and not may_be and not isinstance(record.findings, Borrowed):
        raise FormulaError(
            f"These estimates are on the {link} scale of {record.response!r}, so their "
            "exponentials are not ratios. Use a log or logit link, the natural log(y) as the "
            'response, or scale="ratio" or "odds-ratio" in mr_ate or marginal_effects.'
        )


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """A tidy table of logarithms as one of ratios, with the delta method's errors."""
    with np.errstate(over="ignore", invalid="ignore"):
        ends = {name: np.exp(table[name]) for name in ("estimate", "conf_low", "conf_high")}
        return table.assign(**ends, std_error=table["std_error"] * ends["estimate"])
