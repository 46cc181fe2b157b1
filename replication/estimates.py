"""Wrong count models that run away, flat candidates with entropy weights, and small trials."""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit

from mrformula import mr_ate, mr_gee, mr_glm, mr_mean
from replication.common import quiet

EFFECT, SPREAD = -0.3, 0.9  # a log rate ratio, and the standard deviation of the log rates
MEAN = 4 * np.exp(SPREAD**2 / 2)
OVERALL_MEAN = MEAN * (1 + np.exp(EFFECT)) / 2
RESPONDING = "~ log1p(before)"
BY_WEEK = "y ~ 0 + C(week) + C(week):arm"
VISITS = {"groups": "id", "time": "week", "propensity": "~ log1p(lag(y))"}
SIX = "y ~ arm + baseline + age + site"


def skewed_trial(n, rng):
    """The response rises in step with an earlier count, so exp(b * before) runs away from it."""
    arm, rate, years = np.arange(n) % 2, 4 * rng.lognormal(0, SPREAD, n), rng.uniform(0.2, 3, n)
    before, rate = rng.poisson(rate), rate * np.exp(EFFECT * arm)
    responses = {"y": rng.poisson(rate), "events": rng.poisson(rate * years)}
    data = pd.DataFrame({**responses, "cost": rng.gamma(4, rate / 4)}, dtype=float)
    data[rng.random(n) > expit(2.5 - 0.8 * np.log1p(before))] = np.nan
    return data.assign(arm=arm, before=before, years=years)


def skewed_visits(n, rng, is_count=True):
    arm = np.arange(n) % 2
    level = rng.lognormal(0, SPREAD, n) if is_count else rng.gamma(2, 0.5, n)
    mean = np.outer(4 * level * np.exp(EFFECT * arm), np.ones(4))
    y = rng.poisson(mean) if is_count else rng.gamma(3, mean / 3)
    stays = rng.random((n, 3)) < expit(3 - 0.7 * np.log1p(y[:, :-1]))
    y = np.where(np.c_[np.ones(n), np.cumprod(stays, axis=1)], y, np.nan)
    subjects = {"id": np.repeat(np.arange(n), 4), "arm": np.repeat(arm, 4)}
    return pd.DataFrame({**subjects, "week": np.tile([1, 2, 3, 4], n), "y": y.ravel()})


def extrapolated_counts(n, rng):
    """The largest counts are missing, so the right model predicts beyond every response."""
    x = rng.normal(size=n)
    y = np.where(rng.random(n) < expit(0.5 - 1.2 * x), rng.poisson(np.exp(1 + x)), np.nan)
    return pd.DataFrame({"x": x, "y": y})


def rare_events(n, rng):
    """The candidate ~ z often has a slope near zero."""
    x, z = rng.normal(size=(2, n))
    t = rng.binomial(1, expit(-0.5 + 1.2 * x))
    y = rng.binomial(1, expit(-3.4 + 0.6 * t + 0.7 * x + 0.4 * z))
    return pd.DataFrame({"x": x, "z": z, "t": t, "y": y})


def risk_difference():
    nodes, masses = hermegauss(40)
    eta = -3.4 + np.hypot(0.7, 0.4) * nodes
    return np.average(expit(eta + 0.6) - expit(eta), weights=masses)


def small_trial(n, rng, share_seen=0.8):
    age, baseline, s, noise = rng.normal(size=(4, n))
    data = pd.DataFrame({"arm": np.arange(n) % 2, "age": age, "baseline": baseline, "s": s})
    is_seen = rng.random(n) < expit(np.log(share_seen / (1 - share_seen)) + 0.5 * s)
    y = np.where(is_seen, 0.5 * (data["arm"] + baseline + s) + noise, np.nan)
    return data.assign(site=rng.choice(list("abc"), n), y=y)


def small_visits(n, rng, is_binary=False):
    """About one in ten leaves before each later visit."""
    subjects = small_trial(n, rng).assign(id=np.arange(n))
    level, stays, visits = subjects["baseline"], np.ones(n, dtype=bool), []
    for week in (1, 2, 3):
        level = 0.6 * level + 0.3 * subjects["arm"] + rng.normal(size=n)
        y = 1.0 * (level > 0) if is_binary else level
        visits.append(subjects.assign(week=week, y=y.where(stays)))
        stays = stays & (rng.random(n) < expit(2.4 - 0.4 * y))
    return pd.concat(visits, ignore_index=True)


def beside_a_right_propensity(fit, outcome, methods):
    return {"propensity alone": fit()} | {
        f"{method}, with a wrong outcome model": fit(outcome=outcome, method=method)
        for method in methods
    }


def small_trials():
    models = {"propensity": "~ . + s", "outcome": "~ . + s"}
    gaps = {"missing_propensity": "~ baseline + s + site", "missing_outcome": "~ baseline + s"}
    visits = VISITS | {"propensity": "~ arm + lag(y) + baseline + site"}
    return {
        "A trial of 80 with six coefficients and a tenth missing": (
            partial(small_trial, 80, share_seen=0.9),
            {
                "mr_glm": quiet(mr_glm, SIX, **models),
                "mr_ate": quiet(mr_ate, "y ~ arm", outcome="~ baseline + age", **gaps),
            },
            {"arm": 0.5},
            400,
        ),
        "A trial of 80 at three visits": (
            partial(small_visits, 80),
            {"mr_gee": quiet(mr_gee, BY_WEEK, **visits, outcome="~ . + baseline + lag(y)")},
            {"C(week)[3]:arm": 0.3 * (1 + 0.6 + 0.36)},
            300,
        ),
    }


def studies():
    """By title: the generator, the estimators, the truth and the number of replications."""
    counts = partial(quiet, mr_glm, "y ~ arm", family="poisson", propensity=RESPONDING)
    by_week, last = partial(quiet, mr_gee, BY_WEEK, **VISITS), {"C(week)[4]:arm": EFFECT}
    gamma = sm.families.Gamma(sm.families.links.Log())
    both = {"propensity": ["~ x + z", "~ z"], "outcome": ["~ x + z", "~ z"], "family": "binomial"}
    right = partial(quiet, mr_mean, "y", outcome="~ x", family="poisson")
    return {
        "Overdispersed counts, with a log link along a long tail, n = 1000": (
            partial(skewed_trial, 1000),
            beside_a_right_propensity(counts, "~ . + before", ("mr", "ensemble", "aipw")),
            {"arm": EFFECT},
            400,
        ),
        "Overdispersed counts at four visits, 500 subjects": (
            partial(skewed_visits, 500),
            beside_a_right_propensity(
                partial(by_week, family="poisson"), "~ . + lag(y)", ["ensemble"]
            ),
            last,
            200,
        ),
        "Gamma responses at four visits, 500 subjects": (
            partial(skewed_visits, 500, is_count=False),
            {"with a wrong outcome model": by_week(family=gamma, outcome="~ . + lag(y)")},
            last,
            100,
        ),
        "A right count model that predicts beyond every response, n = 1000": (
            partial(extrapolated_counts, 1000),
            {"or": right(method="or")},
            np.exp(1.5),
            400,
        ),
        "Entropy weights with rare events and a nearly flat candidate, n = 600": (
            partial(rare_events, 600),
            {"mr": quiet(mr_ate, "y ~ t", **both, calibration="entropy")},
            risk_difference(),
            300,
        ),
        **small_trials(),
    }
