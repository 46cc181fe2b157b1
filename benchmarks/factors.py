"""Ordinal regression, and how shares scale with their levels: python -m benchmarks.factors."""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel

from benchmarks.memory import peak_gigabytes
from benchmarks.timing import plain, python, seconds
from mrformula import mr_glm, mr_mean

CANDIDATES = {
    "propensity": ["~ x + s", "~ t + z + v"],
    "outcome": ["~ . + s", "~ x + v + I(s^2)"],
    "progress": False,
}
# The most levels that 5,000 rows are allowed, with an outcome candidate and without one.
LARGEST = {"mr": (40, "~ x + z"), "ensemble": (40, "~ x + z"), "ipw": (100, None)}


def scores(n, n_levels):
    rng = np.random.default_rng(0)
    x, z, v, noise = rng.normal(size=(4, n))
    t, error = rng.integers(2, size=n), rng.logistic(size=n)
    full = pd.qcut(0.5 * x + 0.6 * t - 0.3 * z + error, n_levels, labels=False)
    s = 0.6 * error + noise
    y = np.where(rng.random(n) < expit(0.8 + 0.5 * s - 0.4 * x), full, np.nan)
    return pd.DataFrame({"y": y, "full": full, "x": x, "z": z, "v": v, "t": t, "s": s})


def ordered_model(data, method):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # its default optimiser stops before it converges
        model = OrderedModel.from_formula("full ~ 0 + x + z + t", data, distr="logit")
        return model.fit(method=method, disp=0)


def shares(data, method="mr", outcome="~ x + z"):
    return mr_mean(
        "factor(y)", data, propensity="~ x + s", outcome=outcome, method=method, progress=False
    )


def main():
    data = scores(2000, 5)
    fit = partial(mr_glm, "y ~ x + z + t", data, family="ordinal", **CANDIDATES)
    rivals = (partial(ordered_model, data, method) for method in ("nm", "bfgs"))
    ours, default, fastest = seconds(fit, *rivals, rounds=9)
    plain("Proportional odds, five levels, 2,000 rows", ours, "s")
    plain("  over one fit of statsmodels' OrderedModel", ours / default, "x", 3)
    plain("  over one by BFGS", ours / fastest, "x", 3)
    few, many = seconds(*(partial(shares, scores(3000, k)) for k in (10, 20)), rounds=3)
    plain("Shares of 20 levels, 3,000 rows", many, "s")
    plain("  over 10 levels", many / few, "x", 6)
    for method, (n_levels, _) in LARGEST.items():
        peak = float(python("-m", "benchmarks.factors", method))
        plain(f"Peak memory: {n_levels} shares by {method}, 5,000 rows", peak, "GB", 2)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:  # one fit in a process of its own, for its peak memory
        n_levels, outcome = LARGEST[sys.argv[1]]
        shares(scores(5000, n_levels), sys.argv[1], outcome)
        print(peak_gigabytes())
