"""Bias and coverage on designs with a known truth, for what the papers' tables do not cover."""

from functools import partial

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit, ndtri, softmax
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from mrformula import Candidate, cel_glm, datasets, mr_ate, mr_glm, mr_mean, mr_quantreg
from replication import han, han_wang_song
from replication.common import quiet

RIGHT, WRONG = "~ x1 + x2", "~ x2 + I(x2^2)"
LINKS = ("logit", "probit", "cloglog")


def treatment_study(n, rng, n_arms=2, with_gaps=False):
    """Arm a raises y by a (1 + x1). The confounder x1 is what every wrong model leaves out."""
    x1, x2 = rng.normal(size=(2, n))
    probabilities = softmax(
        np.outer([0, 0.6, -0.4][:n_arms], x1) + np.outer([0, -0.3, 0.3][:n_arms], x2), 0
    )
    arm = (rng.random(n) > probabilities.cumsum(axis=0)[:-1]).sum(axis=0)
    s = 0.5 * x1 + 0.5 * arm + rng.normal(size=n)
    y = 1 + arm * (0.5 + x1) + x1 + 0.5 * x2 + s + rng.normal(size=n)
    seen = rng.random(n) < expit(1 + (0.8 - 1.3 * arm) * s + 0.2 * x2) if with_gaps else True
    return pd.DataFrame({"y": np.where(seen, y, np.nan), "arm": arm, "x1": x1, "x2": x2, "s": s})


def effect_on_treated():
    nodes, masses = hermegauss(40)
    treated = np.outer(masses, masses) * expit(0.6 * nodes[:, None] - 0.3 * nodes)
    return 1 + (treated * nodes[:, None]).sum() / treated.sum()


def quantile_study(n, rng):
    """y given x1 is normal about 1 + 2 x1 with variance 2; the gaps depend on the auxiliary x2."""
    x1 = rng.normal(size=n)
    x2 = x1 + rng.normal(size=n)
    y = 1 + x1 + x2 + rng.normal(size=n)
    return pd.DataFrame(
        {"y": np.where(rng.random(n) < expit(0.7 + 0.7 * x2), y, np.nan), "x1": x1, "x2": x2}
    )


def covariate_study(n, rng, binary=False, with_response=False):
    """y = 1 + x + z + noise. The gaps depend on y, or on a proxy s where y has gaps too."""
    z = rng.normal(size=n)
    x = rng.binomial(1, expit(0.5 * z)) if binary else 0.5 * z + rng.normal(size=n)
    y = 1 + x + z + rng.normal(size=n)
    s = y + 0.5 * rng.normal(size=n)
    probability = expit(0.2 + 0.7 * (s if with_response else y) - 0.5 * z)
    data = pd.DataFrame({"y": y, "x": x.astype(float), "z": z, "s": s})
    incomplete, which = rng.random(n) > probability, rng.integers(3, size=n) if with_response else 0
    data.loc[incomplete & (which != 1), "x"] = np.nan
    data.loc[incomplete & (which != 0), "y"] = np.nan
    return data


def one_right(function, formula, right, wrong, **options):
    """Estimators with only a propensity model right, or only an outcome model, and a control."""
    fit = partial(quiet, function, formula, **options)
    return {
        "propensity right": fit(propensity=[right[0], wrong[0]], outcome=[wrong[1]]),
        "outcome right": fit(propensity=[wrong[0]], outcome=[right[1], wrong[1]]),
        "control: unadjusted": partial(fit(), method="cc", cov_type="none"),
    }


def two_stages():
    right, wrong = "~ x1 + x2 + s", "~ x2 + I(x2^2)"
    estimators = {}
    for first in ("propensity", "outcome"):
        for second in ("missing_propensity", "missing_outcome"):
            models = dict.fromkeys(
                ("propensity", "outcome", "missing_propensity", "missing_outcome"), wrong
            )
            estimators[f"{first} and {second} right"] = quiet(
                mr_ate, "y ~ arm", **{**models, first: RIGHT, second: right}
            )
    dropped = quiet(
        mr_ate, "y ~ arm", propensity=RIGHT, outcome=RIGHT, missing="drop", cov_type="none"
    )
    return {**estimators, "control: rows dropped": dropped}


def kang_schafer():
    right, wrong = "~ x1 + x2 + x3 + x4", "~ v1 + v2 + v3 + v4"
    scenarios = {"(i)": (right, right), "(ii)": (wrong, right), "(iii)": (right, wrong)}
    variants = [("mr", LINKS), ("mix", LINKS), ("mr-cal", LINKS[:1]), ("mr-reg", LINKS[:1])]
    return {
        f"{scenario} {method}, {'three links' if len(links) > 1 else 'logit'}": quiet(
            mr_mean,
            "y",
            propensity=[Candidate(propensity, link=link) for link in links],
            outcome=outcome,
            method=method,
            cov_type="none",
        )
        for scenario, (propensity, outcome) in scenarios.items()
        for method, links in [*variants, ("mr-reg", LINKS)]
    }


def learners():
    def additive(last):
        return Candidate(
            RIGHT, learner=make_pipeline(SplineTransformer(4, 2, extrapolation="linear"), last)
        )

    models = {"propensity": additive(LogisticRegression()), "outcome": additive(Ridge(0.1))}
    return {method: quiet(mr_ate, "y ~ arm", **models, method=method) for method in ("mr", "aipw")}


def studies():
    """By title: the generator, the estimators, the truth and the number of replications."""
    arms = partial(one_right, mr_ate, "y ~ arm", (RIGHT, RIGHT), (WRONG, WRONG))
    covariate = ("~ y + z", {"x": "~ y + z"}), ("~ z", {"x": "~ z"})
    both = ("~ s + z", {"x": "~ s + z", "y": "~ . + s"}), ("~ z", {"x": "~ z", "y": "~ ."})
    modelled = partial(one_right, formula="y ~ x + z", missing="model")
    ones = dict.fromkeys(("Intercept", "x", "z"), 1.0)
    sets = ("1000", "0010", "0110", "1001", "1111")
    return {
        "Han's Section 6 design, n = 200": (
            partial(datasets.simulate_han, 200),
            {f"MR-{digits}": han.estimator(f"MR-{digits}", None) for digits in sets},
            han.TRUTH,
            5000,
        ),
        "Average treatment effect, n = 1000": (partial(treatment_study, 1000), arms(), 1.0, 1000),
        "Effect on the treated, n = 1000": (
            partial(treatment_study, 1000),
            arms(estimand="att"),
            effect_on_treated(),
            1000,
        ),
        "Three arms, n = 1000": (
            partial(treatment_study, 1000, n_arms=3),
            arms(),
            {"arm[T.1]": 1.0, "arm[T.2]": 2.0},
            1000,
        ),
        "Treatment and a missing outcome, n = 1000": (
            partial(treatment_study, 1000, with_gaps=True),
            two_stages(),
            1.0,
            1000,
        ),
        "Median treatment effect, n = 1000, 200 replicates": (
            partial(treatment_study, 1000),
            arms(q=0.5, n_boot=200),
            1.0,
            400,
        ),
        "Mixing, n = 1000, 100 replicates and 2 splits": (
            partial(treatment_study, 1000),
            {
                f"{name}, {shares} shares": estimator
                for shares in ("running", "final")
                for name, estimator in arms(
                    method="mix", shares=shares, n_boot=100, n_splits=2
                ).items()
                if not name.startswith("control")
            },
            1.0,
            400,
        ),
        "Cross-fitted spline learners, n = 1000": (
            partial(treatment_study, 1000),
            learners(),
            1.0,
            1000,
        ),
        "Kang and Schafer's design, n = 1000": (
            partial(datasets.simulate_kang_schafer, 1000),
            kang_schafer(),
            210,
            400,
        ),
        "Lower-quartile regression, n = 800, 200 replicates": (
            partial(quantile_study, 800),
            one_right(mr_quantreg, "y ~ x1", ("~ x2", RIGHT), ("~ x1", "~ x1"), q=0.25, n_boot=200),
            {"Intercept": 1 + ndtri(0.25) * np.sqrt(2), "x1": 2.0},
            1000,
        ),
        "A continuous covariate missing, n = 800": (
            partial(covariate_study, 800),
            modelled(mr_glm, right=covariate[0], wrong=covariate[1]),
            ones,
            1000,
        ),
        "A binary covariate missing, n = 800": (
            partial(covariate_study, 800, binary=True),
            modelled(mr_glm, right=covariate[0], wrong=covariate[1]),
            ones,
            500,
        ),
        "Covariate and response missing in different rows, n = 800": (
            partial(covariate_study, 800, with_response=True),
            modelled(mr_glm, right=both[0], wrong=both[1]),
            ones,
            500,
        ),
        "Median regression with a covariate missing, n = 800, 100 replicates": (
            partial(covariate_study, 800),
            modelled(mr_quantreg, right=covariate[0], wrong=covariate[1], n_boot=100),
            ones,
            400,
        ),
        "cel_glm on Han, Wang and Song's design, N = 200": (
            partial(datasets.simulate_han_wang_song, 200),
            {
                f"{method}, {scenario}": quiet(
                    cel_glm, "y ~ x1 + x2", method=method, **han_wang_song.SCENARIOS[scenario]
                )
                for method, scenario in (("aipw", "both right"), ("aipw-n", "propensity right"))
            },
            {"Intercept": 2.0, "x1": 1.6, "x2": 3.0},
            250,
        ),
    }
