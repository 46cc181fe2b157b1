"""Stratified two-stage samples of a population, with informative weights and non-response."""

from functools import cache, partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy.special import expit, softmax

from mrformula import mr_glm, mr_mean
from replication.common import quiet

N_STRATA, CLUSTERS, PEOPLE = 20, 60, 100
RIGHT, WRONG = "~ x + s + poor", "~ x + u"
DESIGN = {"weights": "weight", "strata": "stratum", "groups": "cluster"}
SUBSET = "cluster_effect > -0.2 & u > 0"  # a third of the clusters have none of it
REGION = "stratum < 3"
ANSWERS = ["agree", "disagree", "neither", "don't know"]


@cache
def population():
    rng = np.random.default_rng(16)
    cluster = np.repeat(np.arange(N_STRATA * CLUSTERS), PEOPLE)
    x, s, u, noise = rng.normal(size=(4, len(cluster)))
    stratum, effect = cluster // CLUSTERS, 0.5 * rng.normal(size=N_STRATA * CLUSTERS)[cluster]
    x += stratum / N_STRATA
    poor = 1 * (rng.random(len(x)) < expit(-1 - 0.5 * x))
    y = 1 + 0.5 * x + s - poor + effect + noise
    columns = {"x": x, "s": s, "u": u, "poor": poor, "cluster_effect": effect, "y": y}
    log_odds = [0 * s, 0.8 * s - poor + effect, -0.5 - 0.5 * s + 0.3 * x, -2 + 0.4 * s + poor]
    codes = (softmax(log_odds, axis=0).cumsum(axis=0) < rng.random(len(x))).sum(axis=0)
    columns["answer"] = pd.Categorical.from_codes(codes, ANSWERS)
    return pd.DataFrame({"stratum": stratum, "cluster": cluster % CLUSTERS, **columns})


def sample(rng):
    """Two clusters in each stratum, and then the poor at three times the others' rate."""
    chosen = [h * CLUSTERS + rng.choice(CLUSTERS, 2, replace=False) for h in range(N_STRATA)]
    people = population().iloc[(np.ravel(chosen)[:, None] * PEOPLE + np.arange(PEOPLE)).ravel()]
    chance = np.where(people["poor"], 0.6, 0.2)
    people = people.assign(weight=CLUSTERS / 2 / chance)[rng.random(len(people)) < chance]
    responds = rng.random(len(people)) < expit(1.2 + 0.6 * people["s"] - 0.6 * people["poor"])
    return people.assign(y=people["y"].where(responds), answer=people["answer"].where(responds))


def estimators(function, formula, cov_types, right_outcome=RIGHT, **options):
    fit = partial(quiet, function, formula, **DESIGN, **options, n_boot=200)
    models = {
        "propensity right": {"propensity": [RIGHT, WRONG], "outcome": WRONG},
        "outcome right": {"propensity": WRONG, "outcome": [right_outcome, WRONG]},
    }
    return {
        f"{name}, {cov_type}": fit(**own, cov_type=cov_type)
        for name, own in models.items()
        for cov_type in cov_types
    } | {"control: unadjusted": fit(method="cc", cov_type="none")}


def studies():
    """By title: the generator, the estimators, the truth and the number of replications."""
    everyone, about = population(), "20 strata, 40 clusters, about 1200 people"
    return {
        f"A survey's mean: {about}": (
            sample,
            estimators(mr_mean, "y", ("jackknife", "sandwich", "bootstrap")),
            everyone["y"].mean(),
            600,
        ),
        f"A survey's regression: {about}": (
            sample,
            estimators(mr_glm, "y ~ x", ("jackknife",)),
            smf.ols("y ~ x", everyone).fit().params,
            600,
        ),
        f"The mean of a subpopulation: {about}": (
            sample,
            estimators(mr_mean, "y", ("jackknife",), subset=SUBSET),
            everyone.query(SUBSET)["y"].mean(),
            600,
        ),
        "The mean of a region: 3 of 20 strata, 6 clusters, about 200 people": (
            sample,
            estimators(mr_mean, "y", ("jackknife",), subset=REGION),
            everyone.query(REGION)["y"].mean(),
            1000,
        ),
        f"Shares of four answers: {about}": (
            sample,
            estimators(mr_mean, "answer", ("jackknife",), f"{RIGHT} + cluster_effect"),
            everyone["answer"].value_counts(normalize=True).rename("answer[{}]".format),
            600,
        ),
    }
