"""Describing a sample, and results that are asked for what they cannot give."""

import pickle
from unittest.mock import patch

import numpy as np

from mrformula import missingness, mr_ate, mr_gee, mr_glm, mr_survival
from mrformula.analysis.estimator import Analysis
from mrformula.solving.solver import MAIN_MODEL
from tests.remedies.data import CC, COHORT, STUDY, risk_difference
from tests.remedies.table import Remedy, call, doing, passing, removing
from tests.tasks.dropout.panels import make_panel

DATA = STUDY.assign(label=STUDY.index.astype(str) + "th")
PANEL = make_panel(60)
ATE = call(mr_ate, "full ~ t", DATA, **CC)
BY_VISIT = call(mr_gee, "y ~ arm", PANEL, groups="id", time="visit", **CC)
RISKS = call(mr_ate, "event ~ t", DATA, **CC)
SURVIVAL = call(mr_survival, "Surv(y, event) ~ t", COHORT, horizon=1.5, measure="risk")
SHARE, GONE = DATA.groupby("t")["event"].mean(), DATA["event"].isna().groupby(DATA["t"]).mean()


def first_mean(table):
    return table.summary_frame()["mean"].iloc[0]


def e_value():
    ratio = max(SHARE[1] / SHARE[0], SHARE[0] / SHARE[1])
    return ratio + np.sqrt(ratio * (ratio - 1))


def jump_that_fails_on_the_response_scale(**options):
    """Real data seldom leave the shifted main model without an estimate, so this one is told so."""
    fit, original = mr_glm("event ~ t", DATA, family="binomial", outcome="~ ."), Analysis.fit

    def unconverged(analysis, *args, **kwargs):
        full = original(analysis, *args, **kwargs)
        full.log.unconverged.extend([] if options.get("scale") == "link" else [MAIN_MODEL])
        return full

    with patch.object(Analysis, "fit", unconverged):
        return fit.reference_based("t", **options)


def log_odds(share):
    return np.log(share / (1 - share))


ROWS = [
    *(
        Remedy(
            ATE.then("table_one", given),
            says,
            doing(advice, ATE.then("table_one", ["age"])),
            DATA.query("t == 0")["age"].mean(),
            read=first_mean,
        )
        for given, says, advice in [
            (3, "takes a list", "columns' names"),
            ([], "no variable", "Name a column"),
            (["age", "label"], "300 levels", "leave it out"),
        ]
    ),
    Remedy(
        BY_VISIT.then("table_one", ["full"]),
        "changes between",
        doing("value at baseline", BY_VISIT.then("table_one", ["x"])),
        PANEL.groupby("id").filter(lambda rows: rows["y"].notna().all())["x"].mean(),
        read=first_mean,
    ),
    Remedy(
        call(lambda: pickle.loads(pickle.dumps(missingness(DATA, "y"))).table_one(["age"])),
        "saved without its data",
        doing("Call missingness() again", call(missingness, DATA, "y").then("table_one", ["age"])),
        DATA.query("r == 1")["age"].mean(),
        read=first_mean,
    ),
    Remedy(
        RISKS.then("e_value"),
        "for a ratio of two risks",
        doing('contrasts(scale="ratio")', RISKS.then("contrasts", scale="ratio").then("e_value")),
        e_value,
        read=lambda table: table["estimate"],
    ),
    Remedy(
        ATE.then("subgroups", "label"),
        "the limit is",
        doing("Merge some", ATE.then("subgroups", "z")),
        DATA.groupby(["z", "t"])["full"].mean().diff()[:, 1],
    ),
    Remedy(
        SURVIVAL.then("marginal_means", "t"),
        "averages over them already",
        doing("Use arms", call(lambda: SURVIVAL().arms)),
        risk_difference(COHORT["y"], COHORT["event"], COHORT["t"], 1.5),
        read=lambda arms: np.diff(arms.params),
    ),
    Remedy(
        ATE.but(allocation="t ~ site", groups="clinic"),
        "varies within",
        removing("allocation", "pass either"),
        np.diff(DATA.groupby("t")["full"].mean()),
    ),
    Remedy(
        call(jump_that_fails_on_the_response_scale),
        "no estimate under this assumption",
        passing('scale="link"'),
        log_odds(SHARE @ [GONE[1], 1 - GONE[1]]) - log_odds(SHARE[0]),
        read=lambda result: result.params["t"],
    ),
]
