"""Repeated measures where no candidate is right at every visit, but some candidate is at each.

Then two trials as they come: one that randomises clusters, and one in a CDISC ADaM file.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr

from mrformula import Candidate, mr_gee
from replication.common import quiet

FORMULA = "y ~ 0 + C(visit) + C(visit):arm"
EFFECTS = (0.0, 0.3, 0.6, 0.9)
CARRIED, DRIVEN, NOISE = 0.5, 0.7, 0.5  # of the marker, the driver and fresh noise in the marker
# What drives dropout before visits 2, 3 and 4. The propensity candidates have `s` and the outcome
# candidates `u`, so the letter also says which kind is right there.
ORDERS = {"propensity, outcome, propensity": "sus", "outcome, propensity, outcome": "usu"}


def visits_study(n, rng, drivers="sus", binary=False):
    """Four visits. The response is the arm's effect plus a marker plus noise, or its sign.

    `s` and `u` are drawn afresh at each visit. One of them moves both the chance of staying and
    the next marker.
    """
    arm, marker = np.arange(n) % 2, rng.normal(size=n)
    stays, visits = np.ones(n, dtype=bool), []
    for visit, (effect, driver) in enumerate(zip(EFFECTS, [*drivers, "s"], strict=True), start=1):
        y = effect * arm + marker + rng.normal(size=n)
        measured = {"y": (y > 0) * 1 if binary else y, "marker": marker}
        measured |= {"s": rng.normal(size=n), "u": rng.normal(size=n)}
        rows = pd.DataFrame({"id": np.arange(n), "visit": visit, "arm": arm, **measured})
        visits.append(rows[stays])
        stays &= rng.random(n) < expit(2.7 - 1.1 * arm - 0.3 * marker - measured[driver])
        marker = CARRIED * marker + DRIVEN * measured[driver] + NOISE * rng.normal(size=n)
    return pd.concat(visits, ignore_index=True)


def truth(binary):
    """The control arm's mean at the last visit and the effect there, on the link's scale."""
    variance = 1.0
    for _ in EFFECTS[1:]:
        variance = CARRIED**2 * variance + DRIVEN**2 + NOISE**2
    effect = logit(ndtr(EFFECTS[-1] / np.sqrt(variance + 1))) if binary else EFFECTS[-1]
    return {"C(visit)[4]": 0.0, "C(visit)[4]:arm": float(effect)}


def estimators(binary, **options):
    """The ensemble, and controls that are each wrong at some visit."""
    family, link = ("binomial", "probit") if binary else ("gaussian", None)
    fit = partial(quiet, mr_gee, FORMULA, groups="id", time="visit", family=family)
    propensity = ["~ arm + lag(marker) + lag(s)", "~ arm + lag(y)"]
    outcome = [Candidate("~ arm + lag(marker) + lag(u)", link=link), "~ arm + history(y)"]
    control = partial(fit, cov_type="none")
    # With a normal response, regression on the whole history gives the mixed model's estimates.
    on_history = "control: regression on earlier responses" if binary else "control: mixed model"
    return {
        "ensemble": fit(propensity=propensity, outcome=outcome, **options),
        "control: weighted GEE": control(propensity=propensity[0], method="ipw"),
        "control: sequential regression": control(outcome=outcome[0], method="or"),
        on_history: control(outcome=outcome[1], method="or"),
        "control: plain GEE": control(method="cc"),
    }


def cluster_trial(rng, n_practices=30, size=12):
    """Practices are randomised, and the patients of each share a random effect."""
    practice = np.repeat(np.arange(n_practices), size)
    shared = rng.normal(0, 0.4, n_practices)[practice]
    arm, own = practice % 2, rng.normal(size=len(practice))
    stays, visits = np.ones(len(practice), dtype=bool), []
    for visit, effect in enumerate(EFFECTS, start=1):
        y = effect * arm + shared + own
        patients = {"id": np.arange(len(y)), "practice": practice, "arm": arm}
        visits.append(pd.DataFrame({**patients, "visit": visit, "y": y})[stays])
        stays &= rng.random(len(y)) < expit(2.2 - 0.6 * y)
        own = 0.7 * own + 0.7 * rng.normal(size=len(y))
    return pd.concat(visits, ignore_index=True)


def adam_trial(rng, n=300):
    """Dropout follows the last score, which before the first visit is in the baseline row.

    The file also has a second parameter, rows carried forward, and a closing record.
    """
    arm, base = np.arange(n) % 2, rng.normal(0, 1, n)
    subjects = {"USUBJID": np.arange(n), "arm": arm, "PARAMCD": "TOTAL"}
    rows = [pd.DataFrame({**subjects, "visit": 0, "AVAL": base, "DTYPE": ""})]
    own, last, stays = base, base, np.ones(n, dtype=bool)
    for visit, effect in enumerate(EFFECTS, start=1):
        stays &= rng.random(n) < expit(2.2 - 0.8 * last)
        own = 0.8 * own + 0.6 * rng.normal(size=n)
        last = np.where(stays, own + effect * arm, last)
        measured = {"AVAL": last, "y": last - base, "DTYPE": np.where(stays, "", "LOCF")}
        rows.append(pd.DataFrame({**subjects, "visit": visit, **measured}))
    total = pd.concat([*rows, rows[-1].assign(visit=99, DTYPE="")])
    other = total.assign(PARAMCD="SLEEP", AVAL=rng.normal(size=len(total)))
    return pd.concat([total, other], ignore_index=True)


def trial_studies():
    """As `studies`. Both trials have the first studies' truth."""
    fit = partial(quiet, mr_gee, FORMULA, time="visit")
    models = {"groups": "id", "propensity": "~ lag(y)", "outcome": "~ arm + history(y)"}
    clustered = {
        "ensemble": fit(**models, clusters="practice"),
        "control: subjects as units": fit(**models, cov_type="sandwich"),
    }
    records = "PARAMCD == 'TOTAL' & DTYPE == '' & visit != 99"
    adam = partial(fit, groups="USUBJID", subset=records)
    unedited = {
        "ensemble": adam(propensity="~ lag(AVAL)", outcome="~ arm + history(AVAL)"),
        "control: plain GEE": adam(method="cc", cov_type="sandwich"),
    }
    return {
        "Dropout, 30 randomised clusters of 12": (cluster_trial, clustered, truth(False), 400),
        "Dropout, an unedited ADaM file, 300 subjects": (adam_trial, unedited, truth(False), 250),
    }


def studies():
    """By title: the generator, the estimators, the truth and the number of replications."""
    found = {}
    for response, binary, count in (("normal", False, 500), ("binary", True, 350)):
        for order, drivers in ORDERS.items():
            found[f"Dropout, {response} response, 10,000 subjects; right in turn: {order}"] = (
                partial(visits_study, 10_000, drivers=drivers, binary=binary),
                estimators(binary, cov_type="none"),
                truth(binary),
                10,
            )
        order, drivers = next(iter(ORDERS.items()))
        found[f"Dropout, {response} response, 200 subjects; right in turn: {order}"] = (
            partial(visits_study, 200, drivers=drivers, binary=binary),
            {"ensemble": estimators(binary)["ensemble"]},
            truth(binary),
            count,
        )
    return found | trial_studies()
