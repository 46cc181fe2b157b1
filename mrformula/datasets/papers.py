"""The simulation designs of the papers."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.special import expit

from mrformula.errors import FormulaError, check_count, check_option
from mrformula.numerics.arrays import Array

Seed: TypeAlias = int | np.random.Generator | None


def generator(n: int, rng: Seed) -> np.random.Generator:
    check_count("n", n, 1)
    return np.random.default_rng(rng)


def _with_gaps(
    columns: dict[str, Array], y: Array, probability: Array, rng: np.random.Generator
) -> pd.DataFrame:
    observed = rng.random(len(y)) < probability
    return pd.DataFrame({"y": np.where(observed, y, np.nan), **columns, "y_full": y})


def simulate_han(n: int, *, rng: Seed = None) -> pd.DataFrame:
    """Han (2014), Section 6: ``y ~ x1 + x2 + x3 + x4`` has coefficients 3.5, 0.5, 2, 1 and 1.

    The right propensity model is ``~ s2`` and the right outcome model ``~ . + s1``. The paper's
    wrong ones are ``~ . + s1`` and ``~ s1 + s2 + s3``.

    Parameters
    ----------
    n : int
        The number of rows.
    rng : int or numpy Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        `y` has the gaps, and `y_full` is what would have been seen.

    Examples
    --------
    >>> simulate_han(200, rng=1).head(1).round(1)
         y   x1  x2   x3   x4   s1  s2   s3  y_full
    0  9.5  5.3   1 -0.9  0.4  5.3   0  3.3     9.5
    """
    rng = generator(n, rng)
    x1, x2, (x3, x4) = rng.normal(5, 1, n), rng.binomial(1, 0.5, n), rng.normal(size=(2, n))
    error, error1 = np.linalg.cholesky([[2, 0.5], [0.5, 2]]) @ rng.normal(size=(2, n))
    s1 = 1 + x1 - x2 + error1
    s2 = (s1 + 0.3 * rng.normal(size=n) > 5.8).astype("int64")
    s3 = np.exp((s1 / 9) ** 2) + rng.normal(size=n)
    columns = {"x1": x1, "x2": x2, "x3": x3, "x4": x4, "s1": s1, "s2": s2, "s3": s3}
    y = 3.5 + 0.5 * x1 + 2 * x2 + x3 + x4 + error
    return _with_gaps(columns, y, expit(3.5 - 5 * s2), rng)


def simulate_kang_schafer(n: int, *, rng: Seed = None) -> pd.DataFrame:
    """Kang and Schafer (2007): the mean of `y` is 210.

    Models on `x1` to `x4` are right, and models on their transforms `v1` to `v4` are wrong. Chen
    and Haziza's wrong models use `v2` and `v3`.

    Parameters
    ----------
    n : int
        The number of rows.
    rng : int or numpy Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        `y` has the gaps, and `y_full` is what would have been seen.

    Examples
    --------
    >>> simulate_kang_schafer(200, rng=1).head(1).round(1)
           y   x1   x2   x3   x4   v1    v2   v3     v4  y_full
    0  213.3  0.3  1.8 -1.4 -0.9  1.2  10.8  0.2  439.9   213.3
    """
    rng = generator(n, rng)
    x1, x2, x3, x4 = rng.normal(size=(4, n))
    columns = {"x1": x1, "x2": x2, "x3": x3, "x4": x4}
    columns |= {"v1": np.exp(x1 / 2), "v2": x2 / (1 + np.exp(x1)) + 10}
    columns |= {"v3": (x1 * x3 / 25 + 0.6) ** 3, "v4": (x2 + x4 + 20) ** 2}
    y = 210 + 27.4 * x1 + 13.7 * (x2 + x3 + x4) + rng.normal(size=n)
    return _with_gaps(columns, y, expit(-x1 + 0.5 * x2 - 0.25 * x3 - 0.1 * x4), rng)


def simulate_wang(
    n: int,
    *,
    example: int = 1,
    propensity: str = "logit",
    outcome: str = "linear",
    heteroscedastic: bool = False,
    rng: Seed = None,
) -> pd.DataFrame:
    """Wang (2019), Section 4: the effect of `t` on `y` is -0.4.

    Example 1's logit is 0.8 - 0.8 x1: the paper prints the other sign, but its tables use this one.
    Likewise its Table 2 has the variance 1 / (1 + 2 x1^2), which it prints as a standard deviation.

    Parameters
    ----------
    n : int
        The number of rows.
    example : int
        1 has the covariate `x1`, and 2 has `x1` to `x4`.
    propensity : str
        The true link: "logit" or "cloglog".
    outcome : str
        The true mean: "linear" in the covariates, or "exponential".
    heteroscedastic : bool
        Whether the variance is that of Table 2, in place of one.
    rng : int or numpy Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        With no gaps.

    Examples
    --------
    >>> simulate_wang(300, rng=1).head(1).round(1)
         y  t   x1
    0 -3.9  1  0.1
    """
    check_option("propensity", propensity, ("logit", "cloglog"))
    check_option("outcome", outcome, ("linear", "exponential"))
    if example not in (1, 2):
        raise FormulaError(f"example={example!r} is not in the paper. Use 1 or 2.")
    rng = generator(n, rng)
    x1 = rng.uniform(-3, 3, n)
    if example == 1:
        columns = {"x1": x1}
        predictors = {"logit": 0.8 - 0.8 * x1, "cloglog": -0.4 - 0.6 * x1}
        means = {"linear": x1, "exponential": 0.2 * np.exp(x1)}
    else:
        x2, x3, x4 = rng.normal(size=(3, n))
        columns = {"x1": x1, "x2": x2, "x3": x3, "x4": x4}
        predictors = {"logit": 0.8 - 0.8 * x1 + 0.2 * x2, "cloglog": -0.6 - 0.5 * x1 - 0.1 * x2}
        means = {"linear": 0.5 * (x1 + x2), "exponential": 0.2 * np.exp(x1) + 0.1 * np.exp(x4)}
    eta = predictors[propensity]
    t = rng.binomial(1, expit(eta) if propensity == "logit" else -np.expm1(-np.exp(eta)))
    spread = (1 + 2 * x1**2) ** -0.5 if heteroscedastic else 1.0
    y = -0.5 + means[outcome] - 0.4 * t + spread * rng.normal(size=n)
    return pd.DataFrame({"y": y, "t": t, **columns})


def simulate_han_wang_song(n: int, *, n_covariates: int = 2, rng: Seed = None) -> pd.DataFrame:
    """Han, Wang and Song (2016), Section 4: ``y ~ x1 + x2`` has coefficients 2, 1.6 and 3.

    The variance grows fast with `x1`. Both right models are ``~ . + s``; the wrong propensity is
    ``~ s + x2`` and the wrong outcome ``~ x1``.

    Parameters
    ----------
    n : int
        The number of rows.
    n_covariates : int
        2, or 4 to add `x3` and `x4` with coefficients of 1.5.
    rng : int or numpy Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        `y` has the gaps, and `y_full` is what would have been seen.

    Examples
    --------
    >>> simulate_han_wang_song(200, rng=1).head(1).round(1)
        y   x1  x2    s  y_full
    0 NaN  0.7   1  1.0     5.0
    """
    if n_covariates not in (2, 4):
        raise FormulaError(f"n_covariates={n_covariates!r} is not in the paper. Use 2 or 4.")
    rng = generator(n, rng)
    x1, x2 = rng.normal(0, 2, n), rng.binomial(1, 0.5, n)
    extra = {name: rng.normal(size=n) for name in ("x3", "x4")[: n_covariates - 2]}
    others = sum(extra.values(), np.zeros(n))
    s = 1 + x1 + x2 + others + rng.normal(0, 2, n)
    log_variance = 0.92 + 0.8 * x1 + 0.4 * x2 if extra else 0.2 + 0.4 * s + 0.4 * x1
    y = 1 + s + 0.6 * x1 + 2 * x2 + 0.5 * others + np.exp(log_variance / 2) * rng.normal(size=n)
    probability = expit(0.5 - 0.2 * s + 0.6 * x1 - 0.2 * x2 + 0.2 * others)
    return _with_gaps({"x1": x1, "x2": x2, **extra, "s": s}, y, probability, rng)
