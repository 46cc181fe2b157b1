"""A tidy trial, and the same trial as a CDISC ADaM file holds it."""

import numpy as np
import pandas as pd
from scipy.special import expit

from mrformula import mr_gee

WEEKS = (2, 4, 8, 12)
ANALYSED = "PARAMCD == 'TOTAL' & ANL01FL == 'Y' & is.na(DTYPE) & ITTFL == 'Y' & AVISITN != 99"
FORMULA = "CHG ~ 0 + C(AVISITN) + C(AVISITN):(TRTP + BASE)"
CALL = {"groups": "USUBJID", "time": "AVISITN", "cov_type": "sandwich"}
CALL |= {"propensity": "~ lag(AVAL)", "outcome": "~ . + history(AVAL)"}


def fit_trial(data, formula=FORMULA, **options):
    return mr_gee(formula, data, **CALL | options)


def tidy_trial(n=200, seed=0):
    """A row for every subject and week from 0. Some leave before week 2, and a few miss a visit."""
    rng, number = np.random.default_rng(seed), np.arange(n)
    base, on_drug = rng.normal(25, 5, n).round(), number // 4 % 2
    subjects = {"USUBJID": [f"01-{each:04}" for each in number], "BASE": base}
    subjects |= {"SITEID": 701 + number % 4, "SUBJID": number // 4, "AGE": rng.uniform(20, 70, n)}
    subjects["TRTP"] = np.where(on_drug, "Drug", "Control")
    score, stays = base, np.ones(n, dtype=bool)
    visits = [pd.DataFrame({**subjects, "AVISITN": 0, "AVAL": base})]
    for week in WEEKS:
        stays = stays & (rng.random(n) < expit(2.2 - 0.15 * (score - score.mean())))
        score = (8 + 0.6 * score - on_drug + rng.normal(0, 3, n)).round()
        seen = np.where(stays & (rng.random(n) > 0.03), score, np.nan)
        visits.append(pd.DataFrame({**subjects, "AVISITN": week, "AVAL": seen, "CHG": seen - base}))
    return pd.concat(visits, ignore_index=True)


def closing_records(tidy):
    last = tidy.dropna(subset="CHG").groupby("USUBJID").tail(1)
    return last.assign(AVISITN=99, AVISIT="End of Treatment")


def carried_forward(tidy):
    filled = tidy.assign(**tidy.groupby("USUBJID")[["AVAL", "CHG"]].ffill(), DTYPE="LOCF")
    return filled[tidy["AVAL"].isna()]


def as_adam(tidy, seed=0):
    """`ANALYSED` picks the tidy trial's rows from it."""
    labels = tidy["AVISITN"].map("Week {}".format).replace("Week 0", "Baseline")
    tidy = tidy.assign(AVISIT=labels.str.rjust(16), PARAMCD="TOTAL", ANL01FL="Y", ITTFL="Y")
    seen = tidy.dropna(subset="AVAL")
    baseline, later = seen[seen["AVISITN"] == 0], seen[seen["AVISITN"] > 0]

    def unflagged(rows, share, **columns):
        rows = rows.sample(frac=share, random_state=seed).assign(ANL01FL=np.nan, **columns)
        return rows.assign(AVAL=rows["AVAL"] + 3, CHG=rows["CHG"] + 3)

    failures = baseline.head(9).assign(USUBJID=lambda rows: rows["USUBJID"] + "x", ITTFL="N")
    total = [
        baseline.assign(ABLFL="Y"),
        later,
        failures.assign(TRTP=np.nan),
        carried_forward(tidy),
        closing_records(tidy),
        unflagged(baseline, 0.9, AVISITN=-1, AVISIT="Screening", BASE=np.nan),
        unflagged(later, 0.1),  # a second record in a visit's window
        unflagged(later, 0.03, AVISITN=4.1, AVISIT="Unscheduled 4.1"),
        unflagged(later, 0.03, AVISITN=np.nan, AVISIT=np.nan),
    ]
    # Another questionnaire, which some filled in at visits where they missed the first.
    sleep = tidy.sample(frac=0.9, random_state=seed).fillna({"AVAL": 9, "CHG": 1})
    sleep = sleep.assign(PARAMCD="SLEEP", AVAL=sleep["AVAL"] % 7, BASE=sleep["BASE"] % 7)
    adam = pd.concat([*total, sleep]).sample(frac=1, random_state=seed, ignore_index=True)
    return adam.assign(STUDYID="01", ASEQ=adam.groupby("USUBJID").cumcount() + 1)
