"""A factor as the response: proportional odds, a multinomial logit, and the shares of two arms.

In each design a marker `s` is tied to the response and drives its gaps. A candidate is right if it
has `s`; `v` is noise, and a candidate with it instead is wrong. Between the two arms, the bias from
the gaps and that from confounding nearly cancel, so the complete cases show little of either.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from mrformula import mr_ate, mr_glm
from replication.common import quiet

SLOPES = {"x": 0.6, "t": 0.5}
THRESHOLDS = {"even": (-1.2, -0.1, 0.9, 2.0), "rare top": (-1.0, 0.2, 1.4, 3.7)}
ATTENUATION = 0.75  # of the log odds, once the marker is averaged out
MULTINOMIAL = {"Intercept": (0.2, -0.4), "x": (0.5, -0.6), "t": (0.3, 0.7)}
MARKER_MEANS = np.array([0.0, 0.7, -0.7])  # in the multinomial's three levels
N = 500


def _covariates(n, rng, confounding=0.0):
    x = rng.uniform(-1.7, 1.7, n)
    return pd.DataFrame(
        {"x": x, "t": rng.binomial(1, expit(confounding * x)), "v": rng.normal(size=n)}
    )


def _with_gaps(data, y, s, rng):
    """About three in ten are missing."""
    log_odds = 1.3 - 0.3 * data["x"] - 0.5 * data["t"] + (0.6 - 0.8 * data["t"]) * s
    is_observed = rng.random(len(y)) < expit(log_odds)
    return data.assign(y=np.where(is_observed, y, np.nan), s=s)


def ordinal_study(n, rng, thresholds="even", confounding=0.0):
    """The odds are proportional with the marker and without it.

    That takes a marker with the bridge distribution of Wang and Louis (2003).
    """
    data, angle = _covariates(n, rng, confounding), np.pi * ATTENUATION
    uniform = rng.random(n)
    s = np.log(np.sin(angle * uniform) / np.sin(angle * (1 - uniform))) / ATTENUATION
    linear = sum(slope * data[name] for name, slope in SLOPES.items())
    latent = linear + ATTENUATION * (s + rng.logistic(size=n))
    return _with_gaps(data, np.searchsorted(THRESHOLDS[thresholds], latent), s, rng)


def multinomial_study(n, rng):
    """The marker is normal within each level, so the logit is linear with it and without it."""
    data = _covariates(n, rng)
    log_odds = data.assign(Intercept=1)[list(MULTINOMIAL)] @ np.array(list(MULTINOMIAL.values()))
    chances = softmax(np.column_stack([np.zeros(n), log_odds]), axis=1)
    y = (chances.cumsum(axis=1) < rng.random((n, 1))).sum(axis=1)
    return _with_gaps(data, y, MARKER_MEANS[y] + rng.normal(size=n), rng)


def ordinal_truth(thresholds):
    cuts = enumerate(THRESHOLDS[thresholds])
    return SLOPES | {f"{level}|{level + 1}": threshold for level, threshold in cuts}


def multinomial_truth():
    return {f"{k + 1} vs 0:{term}": each[k] for k in range(2) for term, each in MULTINOMIAL.items()}


def true_shares(arm):
    x = np.linspace(-1.7, 1.7, 100_001)
    linear = SLOPES["x"] * x + SLOPES["t"] * arm
    return np.diff([0, *(expit(cut - linear).mean() for cut in THRESHOLDS["even"]), 1])


def true_win_probability():
    control, treated = true_shares(0), true_shares(1)
    return float(treated @ (np.cumsum(control) - control / 2))


PROPENSITY, OUTCOME = "~ x + t * s", "~ x + t + s"
WRONG = "~ x + t + v"
EACH_RIGHT = {
    "propensity right": {"propensity": PROPENSITY, "outcome": WRONG},
    "outcome right": {"propensity": WRONG, "outcome": OUTCOME},
}


def regressions(family, **others):
    """Han's estimator, and `others` by their options, with each candidate right in turn."""
    fit = partial(quiet, mr_glm, "y ~ x + t", family=family)
    estimators = {
        f"{name}, {right}": fit(**models, **options)
        for name, options in {"mr": {}, **others}.items()
        for right, models in EACH_RIGHT.items()
    }
    return estimators | {"control: complete cases": fit(method="cc", cov_type="none")}


def comparisons(scale):
    fit = partial(quiet, mr_ate, "y ~ t", family="ordinal", scale=scale)
    return {
        "propensities right": fit(
            propensity="~ x", outcome="~ v", missing_propensity="~ x + s", missing_outcome="~ x + v"
        ),
        "outcomes right": fit(
            propensity="~ v", outcome="~ x", missing_propensity="~ x + v", missing_outcome="~ x + s"
        ),
        "control: complete cases": fit(method="cc", cov_type="none"),
    }


def studies():
    confounded = partial(ordinal_study, N, confounding=0.6)
    differences = {f"t, y={k}": each for k, each in enumerate(true_shares(1) - true_shares(0))}
    return {
        "Proportional odds, five levels, n = 500": (
            partial(ordinal_study, N),
            regressions(
                "ordinal", entropy={"calibration": "entropy"}, ensemble={"method": "ensemble"}
            ),
            ordinal_truth("even"),
            700,
        ),
        "Proportional odds with a top level of 4%, n = 500": (
            partial(ordinal_study, N, thresholds="rare top"),
            regressions("ordinal"),
            ordinal_truth("rare top"),
            700,
        ),
        "Multinomial logit, three levels, n = 500": (
            partial(multinomial_study, N),
            regressions("multinomial"),
            multinomial_truth(),
            700,
        ),
        "Two confounded arms' shares of five levels, n = 500": (
            confounded,
            comparisons("difference"),
            differences,
            400,
        ),
        "The win probability of two confounded arms, n = 500": (
            confounded,
            comparisons("win-probability"),
            {"t": true_win_probability()},
            400,
        ),
    }


def _proportional_odds(rng):
    fit = mr_glm(
        "y ~ x + t",
        ordinal_study(N, rng),
        family="ordinal",
        **EACH_RIGHT["outcome right"],
        progress=False,
    )
    return fit.proportional_odds_test()["p_value"].iloc[0]


def tests():
    return {"The test of proportional odds, five levels, n = 500": (_proportional_odds, 500)}
