"""Bias and coverage with gaps in covariates: factors, counts, skewed variables and quantiles."""

from functools import cache, partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy.special import expit, ndtri, softmax

from mrformula import mr_glm, mr_quantreg
from replication.common import quiet

MIXED = "y ~ z + stage + visits + np.log(cost)"
THRESHOLD = "y ~ I(x > 0) + z"


def mixed_study(n, rng, with_gaps=True):
    """A factor, an overdispersed count, a skewed variable and the response have gaps.

    Each follows its model in the chain that "~ . + s" builds. The gaps depend on the auxiliary s,
    which is what every wrong model leaves out.
    """
    z, s = rng.normal(size=(2, n))
    chances = softmax(np.outer([0, 0.4, -0.3], z) + np.outer([0, 0.3, 0.5], s), axis=0)
    stage = (rng.random(n) > chances.cumsum(axis=0)[:-1]).sum(axis=0)
    visits = rng.poisson(np.exp(0.3 + 0.2 * s + 0.2 * (stage == 2)) * rng.gamma(5, 0.2, n))
    log_cost = 0.3 * z + 0.3 * s + 0.1 * visits + rng.normal(size=n)
    y = 1 + z + 0.5 * stage + 0.3 * visits + 0.5 * log_cost + s + rng.normal(size=n)
    data = pd.DataFrame({"y": y, "visits": visits, "cost": np.exp(log_cost)})
    data["stage"] = pd.Categorical.from_codes(stage, ["I", "II", "III"], ordered=True)
    is_incomplete = (rng.random(n) > expit(1 + 0.7 * s - 0.3 * z)) & with_gaps
    lacks = (rng.random((n, 4)) < 0.3) | (rng.integers(4, size=(n, 1)) == np.arange(4))
    return data.mask(lacks & is_incomplete[:, None]).assign(z=z, s=s)


def normal_study(n, rng, with_gaps=True):
    """x, y and z are jointly normal, y = 1 + x + z + noise, and x has gaps that depend on y."""
    z = rng.normal(size=n)
    x = 0.5 * z + rng.normal(size=n)
    y = 1 + x + z + rng.normal(size=n)
    is_missing = (rng.random(n) > expit(0.5 + 0.5 * y - 0.5 * z)) & with_gaps
    return pd.DataFrame({"y": y, "x": np.where(is_missing, np.nan, x), "z": z})


@cache
def projection(generate, formula):
    """The truth of a linear model that is only an approximation: its fit to a million rows."""
    data = generate(1_000_000, np.random.default_rng(0), with_gaps=False)
    return smf.ols(formula, data).fit(method="qr").params.to_dict()


def one_right(function, formula, right, wrong, **options):
    """Only the propensity model right, and only the imputation models right."""
    fit = partial(quiet, function, formula, missing="model", **options)
    estimators = {
        "propensity right": fit(propensity=right, outcome=wrong),
        "imputation models right": fit(propensity="~ z", outcome=right),
    }
    if options.get("cov_type") == "none":  # a study of bias, which needs a control
        estimators["control: complete cases"] = fit(method="cc")
    return estimators


def studies():
    """By title: the generator, the estimators, the truth and the number of replications."""
    mixed = partial(one_right, mr_glm, MIXED, "~ . + s", "~ . + I(s^2)")
    normal = {"right": "~ z + y", "wrong": "~ I(y^2)"}
    quartile = partial(one_right, mr_quantreg, "y ~ x + z", **normal, q=0.25)
    threshold = partial(one_right, mr_glm, THRESHOLD, **normal)
    on_mixed, on_threshold = projection(mixed_study, MIXED), projection(normal_study, THRESHOLD)
    on_quartile = {"Intercept": 1 + ndtri(0.25), "x": 1.0, "z": 1.0}
    kinds = "A factor, a count, a log covariate and the response missing"
    step, lower = "A threshold of a missing covariate", "Lower quartile with a covariate missing"
    small, large = "n = 500", "n = 10,000, estimates only"
    return {
        f"{kinds}, {small}": (partial(mixed_study, 500), mixed(), on_mixed, 250),
        f"{kinds}, {large}": (partial(mixed_study, 10_000), mixed(cov_type="none"), on_mixed, 10),
        f"{step}, {large}": (
            partial(normal_study, 10_000),
            threshold(cov_type="none"),
            on_threshold,
            10,
        ),
        f"{lower}, {small}, 100 replicates": (
            partial(normal_study, 500),
            quartile(n_boot=100),
            on_quartile,
            200,
        ),
        f"{lower}, {large}": (
            partial(normal_study, 10_000),
            quartile(cov_type="none"),
            on_quartile,
            20,
        ),
    }
