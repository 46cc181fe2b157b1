"""How often heterogeneity, or any of a family of contrasts, is found where there is none."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from mrformula import mr_ate

N = 400
MODELS = {"outcome": "~ x", "missing_propensity": "~ s", "missing_outcome": "~ x + s"}


def trial(rng, n_arms, effect, n_clusters):
    """A fifth of the outcomes are missing. Clusters share a level and, if it is one, an effect."""
    cluster = np.arange(N) % (n_clusters or N)
    shared, varying = rng.normal(size=(2, cluster.max() + 1))[:, cluster] * bool(n_clusters)
    x, arm, group = rng.normal(size=N), rng.integers(n_arms, size=N), rng.integers(2, size=N)
    s = 0.5 * x + rng.normal(size=N)
    y = x + 0.7 * s + group + 0.7 * shared + (effect + 0.5 * varying) * (arm == 1)
    y = np.where(rng.random(N) < expit(1.5 + 0.7 * s), y + rng.normal(size=N), np.nan)
    data = pd.DataFrame({"y": y, "arm": arm, "x": x, "s": s, "group": group})
    design = {"groups": cluster} if n_clusters else {}
    return mr_ate("y ~ arm", data, **MODELS, **design, progress=False)


def heterogeneity(n_clusters, rng):
    fit = trial(rng, n_arms=2, effect=1, n_clusters=n_clusters)
    return fit.subgroups("group").heterogeneity.loc["group", "p_value"]


def smallest_p_value(which, n_clusters, rng):
    fit = trial(rng, n_arms=3, effect=0, n_clusters=n_clusters)
    return fit.contrasts(which, adjust="max-t").pvalues.min()


def tests():
    """By title: a function from a generator to a p-value, and the number of replications."""
    return {
        "Heterogeneity of two subgroups, n = 400": (partial(heterogeneity, None), 2000),
        "Heterogeneity, n = 400 in 40 clusters": (partial(heterogeneity, 40), 2000),
        "Max-t against a reference, three arms, n = 400": (
            partial(smallest_p_value, "reference", None),
            2000,
        ),
        "Max-t of all pairs, three arms, n = 400 in 40 clusters": (
            partial(smallest_p_value, "pairwise", 40),
            2000,
        ),
    }
