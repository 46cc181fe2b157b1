"""Bias and coverage under missing="indicate", where the candidates' own variables have gaps."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from mrformula import mr_ate, mr_glm
from replication.common import quiet

RIGHT, WRONG = "~ x + log(lab) + ward", "~ x + I(lab > 3)"
NO_LAB, NO_WARD = 0.3, 0.2
WARDS = {"a": -0.5, "b": 0.0, "c": 0.5}


def covariates(n, rng):
    """The frame, a score that raises y, and the part of that score which was seen.

    The laboratory value is lower where it is missing, so its own gaps are not at random.
    """
    x, no_lab, no_ward = rng.normal(size=n), rng.random(n) < NO_LAB, rng.random(n) < NO_WARD
    log_lab = rng.normal(size=n) - (no_lab - NO_LAB)
    ward = pd.Series(rng.choice(list(WARDS), n))
    effect = ward.map(WARDS).to_numpy()
    seen = np.where(no_lab, -0.7, log_lab) + np.where(no_ward, 0, effect)
    data = pd.DataFrame({"x": x, "lab": np.exp(log_lab), "ward": ward.mask(no_ward)})
    return data.assign(lab=data["lab"].mask(no_lab)), log_lab + effect, seen


def regression_study(n, rng, on_unseen=False):
    """E(y | x) = 1 + x. Responding depends on what was seen or, against the assumption, on all."""
    data, score, seen = covariates(n, rng)
    y = 1 + data["x"] + score + rng.normal(size=n)
    responds = rng.random(n) < expit(0.8 + 0.3 * data["x"] + 0.6 * (score if on_unseen else seen))
    return data.assign(y=y.where(responds))


def treatment_study(n, rng):
    """Treatment raises y by 1, and is chosen on what was seen."""
    data, score, seen = covariates(n, rng)
    arm = rng.random(n) < expit(0.3 * data["x"] + 0.6 * seen)
    return data.assign(arm=1 * arm, y=arm + data["x"] + score + rng.normal(size=n))


def estimators(function, formula, **options):
    fit = partial(quiet, function, formula, missing="indicate", **options)
    return {
        "propensity right": fit(propensity=[RIGHT, WRONG], outcome=WRONG),
        "outcome right": fit(propensity=WRONG, outcome=[RIGHT, WRONG]),
        "control: variables with gaps left out": fit(propensity="~ x", cov_type="none"),
    }


def studies():
    """By title: the generator, the estimators, the truth and the number of replications."""
    line, prefix = {"Intercept": 1.0, "x": 1.0}, "Indicated gaps"
    regression, effect = (
        partial(estimators, mr_glm, "y ~ x"),
        partial(estimators, mr_ate, "y ~ arm"),
    )
    large = regression(cov_type="none")
    return {
        f"{prefix}, regression, n = 500": (
            partial(regression_study, 500),
            regression(),
            line,
            1000,
        ),
        f"{prefix}, treatment effect, n = 500": (
            partial(treatment_study, 500),
            effect(),
            1.0,
            1000,
        ),
        f"{prefix}, regression, n = 20,000": (partial(regression_study, 20_000), large, line, 50),
        f"{prefix} against the assumption: responding depends on the unseen values, n = 20,000": (
            partial(regression_study, 20_000, on_unseen=True),
            large,
            line,
            50,
        ),
    }
