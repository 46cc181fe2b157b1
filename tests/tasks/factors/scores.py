"""A study whose response is a score of four levels, and its models by statsmodels."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel

LEVELS = ["none", "mild", "severe", "dead"]  # not in the alphabet's order
MODELS = {"propensity": "~ s + x", "outcome": "~ x + t + s"}
GAPS = {"missing_propensity": "~ s + x", "missing_outcome": "~ x + s"}


def as_levels(codes):
    return pd.Categorical.from_codes(pd.Series(codes).fillna(-1).astype(int), LEVELS, ordered=True)


def make_scores(n=400, seed=0):
    """The odds are proportional given x, t and s. The gaps depend on s, and treatment on x."""
    rng = np.random.default_rng(seed)
    x, s, noise = rng.uniform(-1.7, 1.7, (3, n))
    t = rng.binomial(1, expit(0.6 * x))
    code = np.searchsorted([-1, 0.4, 1.8], 0.6 * x + 0.5 * t + s + rng.logistic(size=n))
    seen = np.where(rng.random(n) < expit(1 + 0.8 * s - 0.3 * x), code, np.nan)
    return pd.DataFrame(
        {
            "y": as_levels(seen),
            "full": as_levels(code),
            "code": code,
            "seen": seen,
            "x": x,
            "t": t,
            "s": s,
            "noise": noise,
            "w": rng.integers(1, 4, n),
            "site": rng.choice(["north", "south", "west"], n),
        }
    )


def ordered_model(codes, covariates, **options):
    model = OrderedModel(codes, covariates, distr="logit", **options)
    return model.fit(method="bfgs", gtol=1e-7, maxiter=500, disp=0, warn_convergence=False)


def as_polr(fit):
    """OrderedModel reports the logarithms of the gaps between its thresholds."""
    slopes = fit.params.iloc[: fit.model.k_vars]
    return np.concatenate([slopes, fit.model.transform_threshold_params(fit.params)[1:-1]])


def multinomial_model(codes, covariates, **options):
    return sm.MNLogit(codes, sm.add_constant(covariates)).fit(disp=0, tol=1e-12, **options)


SCORES = make_scores()
