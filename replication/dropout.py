"""Repeated measures where no candidate is right at every visit, but some candidate is at each."""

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
    return found
