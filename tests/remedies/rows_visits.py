"""Repeated measures, and files laid out as a trial's are."""

import numpy as np
import pandas as pd

from mrformula import Candidate, Known, missingness, mr_gee
from tests.remedies.data import QUICK, least_squares
from tests.remedies.table import Remedy, call, doing, passing
from tests.tasks.dropout.panels import make_panel

PANEL = make_panel(120).rename(columns={"id": "patient", "visit": "week"})
SEEN = PANEL.dropna(subset="y")
MODELS = {"propensity": "~ lag(y)", "outcome": "~ . + lag(y)"}
FORMULA = "y ~ C(week) + arm"
AT_BASELINE = PANEL[PANEL["week"] == 1].assign(week=0, y=np.nan, s=lambda rows: rows["x"])
WITH_BASELINE = pd.concat([PANEL, AT_BASELINE], ignore_index=True)


def gee(data=PANEL, formula=FORMULA, **options):
    options = {"groups": "patient", "time": "week", **MODELS, **QUICK, **options}
    return call(mr_gee, formula, data, **options)


def besides(rows):
    return pd.concat([PANEL, rows], ignore_index=True)


def tidy():
    """The plain call on the plain table, which other tests compare with the recursion by hand."""
    return gee()()


def row(given, says, advice, right=tidy, **options):
    return Remedy(given, says, advice, right, **options)


LOCF = PANEL.assign(
    y=PANEL.groupby("patient")["y"].ffill(), DTYPE=PANEL["y"].isna().map({True: "WC", False: ""})
)
WORDS = PANEL.assign(week=PANEL["week"].map({1: "early", 2: "middle", 3: "late"}))
IN_ORDER = pd.Categorical(WORDS["week"], categories=["early", "middle", "late"], ordered=True)
UNADJUSTED = {"propensity": None, "outcome": None, "method": "cc"}
RESPONDS = "ifelse(is.na(y), 0, y > 5) ~ C(week) + arm"

GAPS = make_panel(120, gaps=0.15).rename(columns={"id": "patient", "visit": "week"})
WARDS = PANEL.assign(ward=PANEL["site"].where(PANEL["patient"] > 102), day=7 * PANEL["week"])
BY_ARM = PANEL.groupby(["arm", "week"])["y"].mean()
SATURATED = gee(WARDS, "y ~ C(week) * arm", **UNADJUSTED, cov_type="sandwich")
BY_DAY = gee(WARDS, "y ~ day + I(week^2)", **UNADJUSTED, cov_type="sandwich")
SMALL = make_panel(30, n_visits=6).rename(columns={"id": "patient", "visit": "week"})

ROWS = [
    *(
        Remedy(
            SATURATED.then("visit_means", by=by),
            says,
            doing(advice, by="arm"),
            np.sort(BY_ARM),
            read=lambda table: np.sort(table["adjusted"]),
        )
        for by, says, advice in [
            ("x", "the limit is", "such as the arm"),
            ("s", "in one group", "such as the arm"),
            ("ward", "is missing for", "by="),
        ]
    ),
    Remedy(
        BY_DAY.then("marginal_means", "day", at={"day": 10}),
        "No visit has those values",
        doing("set it too in at=", at={"day": 10, "week": 10 / 7}),
        lambda: least_squares("y ~ day + I(week**2)", WARDS) @ [1, 10, (10 / 7) ** 2],
    ),
    row(
        gee(GAPS, outcome="~ . + lag(y)"),
        "missed a visit and returned",
        doing("C(lag(week))", outcome="~ . + lag(y) * C(lag(week))"),
        lambda: least_squares("full ~ C(week) + arm", GAPS),
        within=0.15,
    ),
    row(
        gee(
            SMALL,
            "y ~ arm",
            propensity="~ x + w + history(y) + history(s) + history(cost)",
            outcome=None,
        ),
        "has too few subjects",
        doing("Candidate(..., pooled=True)", propensity=Candidate("~ lag(y)", pooled=True)),
        lambda: least_squares("full ~ arm", SMALL),
        within=0.3,
        still="set aside",
    ),
    *(
        Remedy(
            given,
            says,
            doing(advice, call(missingness, PANEL, "y", groups="patient", time="week")),
            SEEN.groupby("week").size(),
            read=lambda look: look.attendance()["seen"],
        )
        for given, says, advice in [
            (
                call(missingness, SEEN, "y").then("attendance"),
                "no visits",
                "Pass groups= and time=",
            ),
            (call(missingness, SEEN, "y"), "may have no row", "Pass groups= and time="),
            (
                call(missingness, PANEL, "y", groups="patient", time="week"),
                "last value of x",
                "lag(x)",
            ),
        ]
    ),
    row(gee(groups=None, time=None), "needs the subject", passing('groups="patient", time="week"')),
    Remedy(
        call(missingness, PANEL, "y", groups="patient"),
        "both arguments",
        passing('groups="patient", time="week"'),
        SEEN.groupby("week").size(),
        read=lambda look: look.attendance()["seen"],
    ),
    row(gee(propensity="~ y"), "only the past", doing("lag(y)", propensity="~ lag(y)")),
    row(gee(propensity="~ lag(y, 0)"), "cannot be read", doing("lag(x)", propensity="~ lag(y)")),
    row(gee(propensity="~ lead(y)"), "looks ahead", doing("lag()", propensity="~ lag(y)")),
    row(gee(formula=f"{FORMULA} + lag(y)"), "earlier value", doing("belong in propensity=", gee())),
    row(gee(formula=f"{FORMULA} + s"), "cannot be known", doing("inside lag()", gee())),
    row(gee(outcome=Known("y")), "is one column", doing('"~ lag(y)"', outcome="~ . + lag(y)")),
    row(gee(LOCF), "DTYPE is 'WC'", passing("subset=\"DTYPE != 'WC'\"")),
    row(
        gee(besides(SEEN.groupby("patient").tail(1).assign(week=99))),
        "closing record",
        passing('subset="week != 99"'),
    ),
    row(
        gee(besides(SEEN.head(4).assign(week=1.5).iloc[::3])),
        "not a common schedule",
        passing('subset="week != 1.5"'),
    ),
    row(
        gee(besides(SEEN.head(3).assign(week=np.nan))),
        "time= is missing",
        passing('subset="!is.na(week)"'),
    ),
    row(gee(besides(SEEN.head(3))), "more than one row", doing("Keep one row", gee())),
    row(
        gee(besides(PANEL.assign(kind="second").head(30)).fillna({"kind": "first"})),
        "They differ in 'kind'",
        passing("subset=\"kind == 'first'\""),
    ),
    row(
        gee(
            PANEL.assign(centre=PANEL["patient"] % 2, patient=PANEL["patient"] // 2).drop(
                columns="arm"
            ),
            "y ~ C(week) + centre",
        ),
        "numbers its own subjects",
        passing("groups=data.groupby(['centre', 'patient']).ngroup()"),
    ),
    row(
        gee(besides(AT_BASELINE.assign(week=9))),
        "Nobody has a response",
        doing("left out", subset="week != 9"),
    ),
    row(
        gee(WORDS),
        "would be a guess",
        doing(
            "pd.Categorical(data['week'], categories=[...], ordered=True)",
            gee(WORDS.assign(week=IN_ORDER)),
        ),
    ),
    row(
        gee(weights="full"),
        "changes over time",
        doing("come from propensity=", weights=None),
    ),
    row(
        gee(WITH_BASELINE, propensity="~ lag(s)", subset="week > 0"),
        "cannot see 's' there",
        doing("Keep those rows", subset=None),
        gee(WITH_BASELINE.sample(frac=1, random_state=0), propensity="~ lag(s)"),
    ),
    row(gee(subset="week != 2"), "keeps a later one", doing("Keep every visit", subset=None)),
    row(
        gee(
            PANEL.assign(flag=np.where((PANEL["week"] == 2) & (PANEL["x"] > 1), "N", "Y")),
            subset="flag == 'Y'",
        ),
        "only response at a subject's visit",
        doing("keep them", subset=None),
    ),
    row(
        gee(WITH_BASELINE.drop(index=len(PANEL)), propensity="~ lag(s)"),
        "no baseline value",
        doing("lag(s)", gee(WITH_BASELINE, propensity="~ lag(s)")),
        gee(WITH_BASELINE.sample(frac=1, random_state=0), propensity="~ lag(s)"),
    ),
    row(
        gee(SEEN, RESPONDS, **UNADJUSTED),
        "have no row",
        doing("a row for each visit", gee(PANEL, RESPONDS, **UNADJUSTED)),
        lambda: least_squares("I(1 * (y > 5)) ~ C(week) + arm", PANEL),
    ),
]
