"""The units of coefficients, and which estimates have exponentials that are ratios."""

import numpy as np
import pandas as pd

from mrformula.inference.labels import NUISANCE, Label

UNKNOWN = "coefficient"
EXPONENTIALS = {
    "log odds": "odds ratio",
    "log mean": "ratio of means",
    "log hazard": "hazard ratio",
    "log response": "ratio of geometric means",
    "mean of logs": "geometric mean",
    "quantile of logs": "quantile",
    UNKNOWN: "exp(coefficient)",
}
RATIOS = {"ratio", "win odds", *EXPONENTIALS.values()} - {"quantile"}
_BY_LINK = {
    "identity": "difference",
    "logit": "log odds",
    "log": "log mean",
    "cloglog": "log hazard",
}
_ON_LOGS = {"mean": "mean of logs", "quantile": "quantile of logs"}
_ON_LOGS |= dict.fromkeys(["difference", "slope", "dy/dx", "dy/d(lnx)"], "log response")


def units_of_coefficients(link: str | None) -> str:
    return UNKNOWN if link is None else _BY_LINK.get(link, f"{link} scale")


def no_effect(units: str) -> float:
    return 0.5 if units == "win probability" else float(units in RATIOS)


def on_logs(units: str) -> str:
    """The same units, where the response is a natural logarithm."""
    return _ON_LOGS.get(units, units)


def exponentiated(table: pd.DataFrame, labels: list[Label]) -> pd.DataFrame:
    """A tidy table of logarithms as one of ratios. A nuisance parameter stays as it is."""
    is_logarithm = np.array([label.units != NUISANCE for label in labels])
    with np.errstate(over="ignore", invalid="ignore"):
        columns = {name: np.exp(table[name]) for name in ("estimate", "conf_low", "conf_high")}
        ratios = table.assign(**columns, std_error=table["std_error"] * columns["estimate"])
    return ratios.where(np.broadcast_to(is_logarithm[:, None], table.shape), table)
