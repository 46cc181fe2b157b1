"""Reading a time to an event."""

import numpy as np
import pandas as pd

from mrformula import Candidate, mr_glm, mr_survival
from tests.remedies.data import COHORT, risk_difference
from tests.remedies.table import Remedy, call, doing, passing, writing

TIME, EVENT = COHORT["y"], COHORT["event"]
DATA = COHORT.assign(
    CNSR=(1 - EVENT) * (1 + COHORT["z"]),
    OS_CNSR=1 - EVENT,
    censor=1 + EVENT,
    word=np.where(EVENT, "dead", "alive"),
    to_death=TIME.where(EVENT == 1),
    last_contact=TIME.where(EVENT == 0),
    died=EVENT.where(EVENT == 1),
    start=pd.Timestamp("2020-01-01"),
    end=pd.Timestamp("2020-01-01") + pd.to_timedelta(TIME, "D"),
    sparse=EVENT * ((COHORT["t"] == 0) | (COHORT.index < 8)),
    pair=COHORT.index // 2,
).assign(stop=lambda data: data["end"])
RIGHT = risk_difference(TIME, EVENT, COHORT["t"], 1.5)
PLAIN = "Surv(y, event)"


def risk(left, right="t", **options):
    options = {"horizon": 1.5, "measure": "risk", "cov_type": "none", **options}
    return call(mr_survival, f"{left} ~ {right}", DATA, **options)


def rewritten(left, says, advice):
    return Remedy(risk(left), says, writing(advice, instead_of=left), RIGHT)


POOLED = Candidate("~ age + w + C(arm)", pooled=True)
FEW_EVENTS = "Surv(y, sparse)"

ROWS = [
    Remedy(risk(PLAIN, horizon=None), "needs horizon=", doing("horizon=", horizon=1.5), RIGHT),
    Remedy(
        risk(PLAIN, horizon=3),
        "past the follow-up",
        doing("largest that works is 2", horizon=2),
        risk_difference(TIME, EVENT, COHORT["t"], 2),
    ),
    Remedy(
        risk(PLAIN, outcome=Candidate("~ 1", link="logit")),
        "proportional hazards model",
        doing("Remove its link=", outcome="~ 1"),
        RIGHT,
    ),
    Remedy(
        risk(PLAIN, outcome=Candidate("~ t * x", pooled=True)),
        "depends on the arm",
        doing("or pooled=", outcome="~ t * x"),
        risk(PLAIN, outcome="~ x"),
    ),
    Remedy(
        risk(PLAIN, "1", propensity="~ 1"),
        "for comparing arms",
        doing("go in censoring=", propensity=None, censoring="~ 1"),
        risk(PLAIN, "1"),
    ),
    Remedy(
        risk(FEW_EVENTS, outcome=POOLED.formula),
        "too few events",
        doing("Candidate(..., pooled=True)", outcome=POOLED),
        risk(FEW_EVENTS),
        within=0.05,
    ),
    Remedy(
        risk("Surv(y, event * t)", measure="hazard"),
        "zero or infinite",
        passing('measure="risk"'),
        risk_difference(TIME, EVENT * COHORT["t"], COHORT["t"], 1.5),
    ),
    rewritten("Surv(y, CNSR)", "codes 0, 1, 2", "Surv(y, CNSR == 0)"),
    rewritten("Surv(y, OS_CNSR)", "usually marks censoring", "Surv(y, OS_CNSR == 0)"),
    rewritten("Surv(y, censor)", "censor = 2 is read", "Surv(y, censor == 2)"),
    rewritten("Surv(y, word)", "Say which is the event", "Surv(y, word == 'dead')"),
    rewritten("Surv(y, died)", "only events", "Surv(y, !is.na(died))"),
    rewritten("Surv(end, event)", "numbers or durations", "Surv(end - start, event)"),
    rewritten("Surv(start, stop, event)", "start and stop", "Surv(stop - start, event)"),
    Remedy(
        risk("Surv(to_death, event)"),
        "100% of those whose event is coded 0",
        writing("ifelse(is.na(to_death), last_contact, to_death)", instead_of="to_death"),
        RIGHT,
    ),
    Remedy(risk("Surv(y, evnt=event)"), "takes a time", doing("Surv(time, e", risk(PLAIN)), RIGHT),
    Remedy(risk("y"), "mr_survival takes", doing("Surv(time, event) ~ arm", risk(PLAIN)), RIGHT),
    Remedy(
        call(mr_glm, f"{PLAIN} ~ t", DATA, outcome="~ x"),
        "censoring needs its own estimator",
        doing('mr_survival("Surv(time, event) ~ arm", data, horizon=...)', risk(PLAIN)),
        RIGHT,
    ),
    Remedy(
        risk(PLAIN, "t + cluster(pair)"),
        "is not a term here",
        doing('remove it and pass groups="pair"', risk(PLAIN, groups="pair")),
        RIGHT,
    ),
    Remedy(
        risk(PLAIN, scale="odds-ratio", measure="rmst"),
        "Only a risk",
        passing('measure="risk"'),
        risk(PLAIN, scale="odds-ratio"),
    ),
]
