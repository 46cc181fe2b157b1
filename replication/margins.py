"""Margins under a survey design, with missing covariates, and of reference-based analyses."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from mrformula import mr_gee, mr_glm
from replication.common import quiet

WEEKS = np.arange(4)
EFFECTS = np.array([0.2, 0.5, 0.8, 1.0])


def margin(fit, kind, variable, data, **options):
    return getattr(fit(data), f"marginal_{kind}")(variable, **options)


def clustered_survey(rng):
    """A fifth of the covariate's variance is between clusters. The marginal means are 1 and 2."""
    cluster = np.repeat(np.arange(40), 25)
    x, noise, s = rng.normal(size=(3, len(cluster)))
    x, group = 0.8**0.5 * x + 0.2**0.5 * rng.normal(size=40)[cluster], rng.integers(2, size=len(x))
    y, s = 1 + group + x + 0.5 * group * x + noise, s + noise
    y[rng.random(len(x)) > expit(1.2 + 0.6 * s)] = np.nan
    design = {"cluster": cluster, "stratum": cluster // 2, "weight": rng.uniform(1, 3, len(x))}
    return pd.DataFrame({"y": y, "x": x, "group": group, "s": s, **design})


def with_missing_covariate(rng, n=600):
    """The marginal means are 1 and 2. `u` is noise."""
    z, u, noise = rng.normal(size=(3, n))
    x, arm = 0.7 * z + rng.normal(size=n), rng.integers(2, size=n)
    seen = np.where(rng.random(n) < expit(0.8 + 0.7 * z), 1, np.nan)
    y = 1 + arm + x + 0.5 * arm * x + noise
    return pd.DataFrame({"x": x * seen, "y": y * seen, "z": z, "u": u, "arm": arm})


def trial(rng, n=300):
    """`s` moves both the chance of staying and the next response. `u` is noise."""
    arm, level = np.arange(n) % 2, rng.normal(size=n)
    stays, visits = np.ones(n, dtype=bool), []
    for week, effect in zip(WEEKS, EFFECTS, strict=True):
        s, u, noise = rng.normal(size=(3, n))
        rows = {"id": np.arange(n), "week": week, "arm": arm, "y": level + effect * arm}
        visits.append(pd.DataFrame({**rows, "s": s, "u": u})[stays])
        stays &= rng.random(n) < expit(2.2 - 0.4 * arm - 0.8 * s)
        level = 0.6 * level + 0.5 * s + 0.6 * noise
    return pd.concat(visits, ignore_index=True)


def reference_based_truth(kept):
    """The treated who were last seen at each week keep that share of its effect."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(40)
    staying = np.average(expit(1.8 - 0.8 * nodes), weights=masses)
    last_seen = staying**WEEKS * np.where(WEEKS[-1] > WEEKS, 1 - staying, 1)
    return float(kept * last_seen[:-1] @ EFFECTS[:-1] + last_seen[-1] * EFFECTS[-1])


def reference_based(data, kept, **models):
    formula = "y ~ 0 + C(week) + C(week):arm"
    fit = mr_gee(formula, data, groups="id", time="week", progress=False, **models)
    return fit.reference_based("arm", kept=kept)


def studies():
    """By title: the generator, the estimators, the truth and the number of replications."""
    design = {"weights": "weight", "strata": "stratum", "groups": "cluster"}
    survey = quiet(mr_glm, "y ~ group * x", propensity="~ s", outcome="~ . + s", **design)
    modelled = partial(quiet, mr_glm, "y ~ arm * x", missing="model")
    found = {
        "Marginal means in a survey: 20 strata, 40 clusters, 1000 people": (
            clustered_survey,
            {
                "covariates sampled": partial(margin, survey, "means", "group"),
                "control: covariates fixed": partial(
                    margin, survey, "means", "group", covariates="fixed"
                ),
            },
            {"group=0": 1, "group=1": 2},
            500,
        ),
        "Marginal means with a missing covariate, sampled: 600 rows": (
            with_missing_covariate,
            {
                f"{name} right": partial(
                    margin,
                    modelled(propensity=propensity, outcome={"x": of_x, "y": "~ arm * x"}),
                    *("means", "arm"),
                    covariates="sampled",
                )
                for name, propensity, of_x in (
                    ("chain", "~ u", "~ z"),
                    ("propensity", "~ z", "~ u"),
                )
            },
            {"arm=0": 1, "arm=1": 2},
            500,
        ),
    }
    models = {
        "propensity right": {"propensity": "~ arm + lag(s)", "outcome": "~ arm + lag(u)"},
        "outcome right": {"propensity": "~ lag(u)", "outcome": "~ arm + lag(y) + lag(s)"},
    }
    for name, kept in (("Jump to reference", 0), ("Copy increments in reference", 1)):
        found[f"{name}: 300 subjects, four visits"] = (
            trial,
            {right: partial(reference_based, kept=kept, **own) for right, own in models.items()},
            {"C(week)[3]:arm": reference_based_truth(kept)},
            500,
        )
    return found
