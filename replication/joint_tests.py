"""How often a joint test at 5% rejects a true null, on few degrees of freedom."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from mrformula import mr_gee, mr_glm


def noise_in_a_survey(levels, rng, **design):
    rows = np.arange(1600)
    y, s = rng.normal(size=(2, len(rows)))
    y = np.where(rng.random(len(rows)) < expit(1.5 + 0.5 * s), y + 0.5 * s, np.nan)
    data = pd.DataFrame({"y": y, "s": s, "job": rng.integers(levels, size=len(rows))})
    data = data.assign(stratum=rows % 16, cluster=rows % 32, weight=rng.uniform(1, 3, len(rows)))
    fit = mr_glm("y ~ C(job)", data, propensity="~ s", groups="cluster", progress=False, **design)
    return fit.wald_test_terms().table.loc["C(job)", "pvalue"]


def noise_over_visits(n, n_visits, rng):
    y = 0.7 * rng.normal(size=(n, 1)) + 0.7 * rng.normal(size=(n, n_visits))
    subject, visit = np.indices(y.shape).reshape(2, -1)
    last = np.where(rng.random(n) < 0.15, rng.integers(n_visits, size=n), n_visits)
    data = pd.DataFrame({"y": y.ravel(), "id": subject, "visit": visit, "arm": subject % 2})
    call = {"groups": "id", "time": "visit", "outcome": "~ arm + lag(y)", "progress": False}
    fit = mr_gee("y ~ arm * C(visit)", data[visit <= last[subject]], **call)
    return fit.wald_test_terms().table.loc["arm:C(visit)", "pvalue"]


def tests():
    """By title: a function from a generator to a p-value, and the number of replications."""
    survey = partial(noise_in_a_survey, weights="weight", strata="stratum")
    return {
        "A factor of 12 levels, with 32 clusters in 16 strata": (partial(survey, 12), 1000),
        "A factor of 4 levels, with 32 clusters in 16 strata": (partial(survey, 4), 1000),
        "A factor of 12 levels, with 32 clusters": (partial(noise_in_a_survey, 12), 1000),
        "Arm by visit, with 30 subjects and 12 visits": (partial(noise_over_visits, 30, 12), 500),
    }
