"""A small study with a response for every family, and checks that several test files use."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy.special import expit

from mrformula.analysis.estimator import Analysis

MODELS = {"propensity": ["~ s + z", "~ x + age"], "outcome": ["~ . + s", "~ s + age"]}
SINGLE = {"propensity": "~ s + z", "outcome": "~ . + s"}


def make_study(n=300, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=n), rng.integers(2, size=n)
    s = 0.5 * x + rng.normal(size=n)
    eta = 0.3 * x + 0.3 * z + 0.3 * s
    mean = 1 / (0.5 - 0.08 * np.clip(eta, -2, 2))
    responses = {
        "y": 5 + 2 * eta + rng.normal(size=n),
        "event": rng.binomial(1, expit(2 * eta - 0.5)),
        "count": rng.poisson(np.exp(1.5 + 0.5 * eta)),
        "cost": rng.gamma(12, mean / 12),
    }
    observed = rng.random(n) < expit(0.9 + 0.7 * s - 0.4 * z)
    return pd.DataFrame(
        {
            **{name: np.where(observed, values, np.nan) for name, values in responses.items()},
            "full": responses["y"],
            "r": observed.astype(int),
            "x": x,
            "z": z,
            "s": s,
            "age": rng.integers(20, 70, n),
            "site": rng.choice(["north", "south", "west"], n),
            "arm": rng.binomial(2, expit(0.4 * x)),
            "t": rng.binomial(1, expit(0.6 * x)),
            "w": rng.integers(1, 4, n),
            "clinic": rng.integers(30, size=n),
        }
    )


def assert_same(result, expected, rtol=1e-7):
    np.testing.assert_allclose(result.params, expected.params, rtol=rtol)
    np.testing.assert_allclose(result.bse, expected.bse, rtol=max(rtol, 1e-4))


def linearised(result, shift=None):
    """The fit behind a result, with its stack of estimating equations."""
    return _fitted(_analysis(result, shift), shift, linearise=True)


@lru_cache(maxsize=1)  # refits come many at a time
def _analysis(result, shift):
    analysis = Analysis.of(result._record)
    return analysis if shift is None else analysis.for_shifts()


def _fitted(analysis, shift, linearise=False):
    delta = None if shift is None else np.full(analysis.problem.length, shift)
    return analysis.fit(deltas=[delta], linearise=linearise)


def refitted(result, problem, multipliers, shift=None):
    """The estimate from a cold start, which shares nothing with the warm batched refits."""
    sampling = replace(problem.sampling, weights=problem.sampling.weights * multipliers)
    return _fitted(_analysis(result, shift).on(replace(problem, sampling=sampling)), shift).params


def assert_influence_is_the_derivative(result, shift=None):
    full = linearised(result, shift)
    influence, step = full.influence(), 1e-5
    scale = np.sqrt((influence**2).sum(axis=1))
    for direction in np.random.default_rng(0).normal(size=(2, influence.shape[1])):
        up, down = (refitted(result, full.problem, 1 + h * direction, shift) for h in (step, -step))
        numerical = (up - down) / (2 * step)
        np.testing.assert_allclose(influence @ direction / scale, numerical / scale, atol=2e-4)
