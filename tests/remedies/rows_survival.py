"""Competing risks, horizons, strata and the log-rank test."""

import numpy as np
import pandas as pd
from statsmodels.duration.survfunc import CumIncidenceRight, survdiff

from mrformula import mr_survival
from tests.remedies.data import risk_difference
from tests.remedies.table import Remedy, call, doing, passing
from tests.tasks.survival.cohorts import cox, kaplan_meier, make_cohort, make_competing

DATA = make_competing(300, ticks=8)
DATA = DATA.assign(USUBJID=DATA.index, status=DATA["status"].replace({1: 2, 2: 1}))  # 2 is death
ARMS = [DATA[DATA["t"] == arm] for arm in (0, 1)]
DEATH, RIVAL = "Surv(y, status == 2) ~ t", 'competing="status == 1"'
STACKED = pd.concat(
    [DATA.assign(PARAMCD="OS"), DATA.assign(PARAMCD="PFS", y=DATA["y"] * 2)], ignore_index=True
)
AS_CENSORED = risk_difference(DATA["y"], DATA["event"], DATA["t"], 1)


def fit(formula="Surv(y, event) ~ t", data=DATA, **options):
    return call(mr_survival, formula, data, **{"horizon": 1, "cov_type": "none", **options})


def incidence(arm, times):
    curve = CumIncidenceRight(arm["y"], arm["status"])
    return curve.cinc[1][np.searchsorted(curve.times, times, "right") - 1]


def log_ratio(result):
    return np.log(result.params)


INCIDENCE = incidence(ARMS[1], 1) - incidence(ARMS[0], 1)
TIME_LOST = (incidence(ARMS[1], np.arange(8) / 8) - incidence(ARMS[0], np.arange(8) / 8)).mean()
MEANS = [kaplan_meier(arm, [1])[1] for arm in ARMS]
RISKS = [1 - kaplan_meier(arm, [1])[0].item() for arm in ARMS]
BY_Z = {"right": cox(DATA, 1, DATA["z"])[0], "within": 0.01, "read": log_ratio}
STRATIFIED = fit("Surv(y, event) ~ t + strata(z)", measure="hazard")
LOGRANK = {
    "right": survdiff(DATA["y"], DATA["event"] * (DATA["y"] <= 1), DATA["t"])[0],
    "read": lambda test: test.statistic,
}
LARGE = make_competing(3000, ticks=8)
BY_CHANCE = fit("Surv(y, event) ~ t + strata(arm)", LARGE, measure="hazard")
PAIRS = make_cohort(600).assign(t=np.arange(600) % 2, pair=np.arange(600) // 2)
NO_EVENT = DATA.assign(event=DATA["event"] * DATA["t"])

ROWS = [
    Remedy(
        fit(DEATH), "counted as censored", doing("competing=", competing="status == 1"), INCIDENCE
    ),
    Remedy(
        fit("Surv(y, status) ~ t"),
        "other kind of event",
        doing("competing=", fit(DEATH, competing="status == 1")),
        INCIDENCE,
    ),
    Remedy(fit(DEATH, competing="status"), "has the values", passing(RIVAL), INCIDENCE),
    Remedy(fit(DEATH, competing=DATA["status"] == 1), "competing takes", passing(RIVAL), INCIDENCE),
    *(
        Remedy(fit(DEATH, competing=text), says, doing(words, competing="status == 1"), INCIDENCE)
        for text, says, words in [
            ("status > 0", "both true", "only that one may be true"),
            ("status == 5", "true in no row", "Check the condition"),
        ]
    ),
    Remedy(
        fit(DEATH, competing="status == 1", measure="rmst"),
        "With a competing event",
        passing('measure="time-lost"'),
        TIME_LOST,
    ),
    Remedy(fit(measure="time-lost"), "Without a comp", passing('measure="rmst"'), np.diff(MEANS)),
    Remedy(
        fit(horizon=None),
        "needs horizon=",
        passing('measure="hazard"'),
        cox(DATA)[0],
        within=0.01,
        read=log_ratio,
    ),
    Remedy(fit(horizon=None), "needs horizon=", doing("horizon=", horizon=1), np.diff(MEANS)),
    Remedy(
        fit(data=NO_EVENT, measure="hazard"),
        "no event in arm 0",
        passing('measure="risk"'),
        RISKS[1],
    ),
    Remedy(
        fit(data=NO_EVENT, measure="hazard", horizon=None),
        "no event in arm 0",
        doing('measure="risk" and a horizon', measure="risk", horizon=1),
        RISKS[1],
    ),
    Remedy(
        fit(data=STACKED, measure="risk"),
        "several endpoints",
        passing("subset=\"PARAMCD == 'OS'\""),
        AS_CENSORED,
    ),
    Remedy(
        fit(data=pd.concat([DATA, DATA], ignore_index=True), cov_type="sandwich"),
        "repeats an earlier subject",
        passing("groups='USUBJID'"),
        lambda: fit(groups="USUBJID", cov_type="sandwich")(),
        read=lambda result: result.bse,
    ),
    *(
        Remedy(
            fit(f"Surv(y, event) ~ {right}", measure="hazard"),
            says,
            doing(words, STRATIFIED),
            **BY_Z,
        )
        for right, says, words in [
            ("t * strata(z)", "part of an interaction", "Add it on its own"),
            ("t + strata(z, event)", "uses 'event'", "measured at baseline"),
            ("t + strata(z, x)", "No stratum", "Use fewer"),
            ("t + strata(z, sep='.')", "variables alone", "strata(site, stage)"),
        ]
    ),
    Remedy(
        fit("Surv(y, event) ~ strata(t)"),
        "has no arm",
        doing("put its variable in the arm's place", fit()),
        MEANS,
        read=lambda result: result.arm_means,
    ),
    Remedy(  # these strata are unrelated to all else, so they hardly change the ratio
        BY_CHANCE.then("sensitivity", 1),
        "own stratum's hazard",
        doing("outcome=", BY_CHANCE.but(outcome="~ C(arm)").then("sensitivity", 1)),
        fit(data=LARGE, measure="hazard").then("sensitivity", 1),
        within=0.01,
        read=lambda analysis: np.log(analysis.summary_frame()["estimate"]),
    ),
    Remedy(
        fit("Surv(y, event) ~ t + strata(pair)", PAIRS, measure="hazard", cov_type="sandwich"),
        "strata are small",
        doing("groups=", groups="pair"),
        cox(PAIRS, 1, PAIRS["pair"])[1],
        within=0.005,
        read=lambda result: result.bse / result.params,
    ),
    Remedy(
        fit("Surv(y, event) ~ 1").then("logrank"),
        "of one sample",
        doing("Put the arm on the right", fit().then("logrank")),
        **LOGRANK,
    ),
    Remedy(
        fit(strata="z").then("logrank"),
        "would misread",
        doing(
            'measure="hazard" and see wald_test_terms()',
            fit(strata="z", measure="hazard", cov_type="sandwich").then("wald_test_terms"),
        ),
        LOGRANK["right"],
        within=0.3,
        read=lambda test: test.table["statistic"],
    ),
]
