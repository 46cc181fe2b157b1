"""Table 1 and E-values."""

import pickle

import numpy as np

from mrformula import missingness, mr_ate, mr_mean
from tests.remedies.data import QUICK, STUDY
from tests.remedies.table import Remedy, call, doing
from tests.tasks.dropout.panels import make_panel

FIT = call(mr_mean, "y", STUDY, propensity="~ s", **QUICK)
PANEL = make_panel().sort_values(["id", "visit"])
PANEL["first"] = PANEL.groupby("id")["y"].transform("first")
VISITS = call(missingness, PANEL, "y", groups="id", time="visit")
LOOK = call(missingness, STUDY, "y")
HIGH = STUDY.assign(high=1 * (STUDY["full"] > STUDY["full"].median()))
RISKS = call(mr_ate, "high ~ t", HIGH, method="cc")


def overall_mean(table):
    return table.to_frame()["before", "All", "mean"]


def describing(given, says, quoted, other=None, right=None):
    follow = doing(quoted, other or FIT.then("table_one", ["x"]))
    return Remedy(given, says, follow, right or STUDY["x"].mean(), read=overall_mean)


def e_value_of_crude_ratio():
    risks = HIGH.groupby("t")["high"].mean()
    ratio = risks.max() / risks.min()
    return ratio + np.sqrt(ratio * (ratio - 1))


ROWS = [
    describing(FIT.then("table_one", STUDY["x"]), "takes a list", "a list of columns' names"),
    describing(FIT.then("table_one", []), "no variable", "Name a column"),
    describing(FIT.then("table_one", "C(x)"), "levels, and table_one", "convert it to a number"),
    describing(
        VISITS.then("table_one", "y"),
        "changes between",
        "Add its value at baseline as a column",
        VISITS.then("table_one", "first"),
        PANEL.groupby("id")["first"].first().mean(),
    ),
    describing(
        call(lambda: pickle.loads(pickle.dumps(LOOK())).table_one("x")),
        "saved without its data",
        "Call missingness() again",
        LOOK.then("table_one", "x"),
    ),
    Remedy(
        RISKS.then("e_value"),
        "ratio of two risks",
        doing('contrasts(scale="ratio")', RISKS.then("contrasts", scale="ratio").then("e_value")),
        e_value_of_crude_ratio,
        read=lambda table: table["estimate"],
    ),
]
