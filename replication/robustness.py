"""Designs unlike the papers': unbounded covariates, small samples, ties and few clusters."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import integrate, stats
from scipy.special import expit
from sklearn.linear_model import LinearRegression

from mrformula import Candidate, cel_glm, datasets, mr_ate, mr_glm, mr_impute, mr_mean, mr_quantreg
from replication import han
from replication.common import quiet

RIGHT, WRONG = "~ x1 + x2", "~ x2 + u"
WEIGHTINGS = {
    "mr": {},
    "mr, entropy": {"calibration": "entropy"},
    "ensemble": {"method": "ensemble"},
}


def with_gaps(rng, chance, y, **columns):
    return pd.DataFrame({"y": np.where(rng.random(len(y)) < chance, y, np.nan), **columns})


def unbounded(n, rng):
    x1, x2, u, noise = rng.normal(size=(4, n))
    arm = 1 * (rng.random(n) < expit(x1 + 0.5 * x2))
    return with_gaps(rng, 1, arm + x1 + 0.5 * x2 + noise, arm=arm, x1=x1, x2=x2, u=u)


def three_gaps(rng):
    x1, x2, u, noise = rng.normal(size=(4, 100))
    arm = np.arange(100) % 2
    return with_gaps(rng, np.arange(100) >= 3, arm + x1 + x2 + noise, arm=arm, x1=x1, x2=x2, u=u)


def ratings(n, rng):
    """Whole numbers, whose median is 3 in one arm and 4 in the other."""
    arm, (s, noise) = rng.integers(2, size=n), rng.normal(size=(2, n))
    y = np.clip(np.round(3.2 + 0.5 * arm + 0.6 * s + 0.8 * noise), 1, 5)
    return with_gaps(rng, expit(1 + 0.8 * s), y, arm=arm, s=s)


def no_effect(n, rng):
    """The arm moves s, on which the gaps depend, and has no effect on y."""
    arm, (x, s, noise) = rng.integers(2, size=n), rng.normal(size=(3, n))
    return with_gaps(
        rng, expit(0.3 + 0.8 * s + 0.4 * arm), x + s + noise, arm=arm, x=x, s=s + arm / 2
    )


def shifted_gaps(n, rng):
    """Treatment and being missing both rise with |x|. A missing y is 2 lower in arm 1."""
    x, noise = rng.uniform(-1.7, 1.7, n), rng.normal(size=n)
    arm = 1 * (rng.random(n) < expit(2 * abs(x) - 1.7))
    return with_gaps(rng, expit(3 - 2.4 * abs(x)), arm + x + noise, arm=arm, x=x)


def exposures(n, rng):
    x, s, log_time = rng.uniform(-1.7, 1.7, (3, n))
    y = rng.poisson(np.exp(log_time + 0.2 * x + 0.5 * s))
    return with_gaps(rng, expit(0.6 + 0.8 * s), y, x=x, s=s, log_time=log_time)


def ten_clusters(rng):
    """Clusters of unequal size, of which five are treated."""
    cluster = np.repeat(np.arange(10), np.maximum(rng.lognormal(3, 0.6, 10).astype(int), 4))
    arm, (x, s, noise) = 1 * (cluster < 5), rng.normal(size=(3, len(cluster)))
    s += 0.5 * x + 0.5 * arm
    y = 0.5 * arm + x + s + noise + 0.7 * rng.normal(size=10)[cluster]
    return with_gaps(rng, expit(1 + 0.7 * s), y, arm=arm, x=x, s=s, cluster=cluster)


def rare_event(n, rng):
    x, s = rng.normal(size=(2, n))
    return with_gaps(
        rng, expit(1.2 - 0.8 * s), rng.binomial(1, expit(0.5 * x + 0.6 * s - 3)), x=x, s=s
    )


@dataclass(frozen=True)
class Table:
    """A tidy table, read as `simulate` reads a fit."""

    frame: pd.DataFrame

    @property
    def params(self):
        return self.frame["estimate"]

    @property
    def bse(self):
        return self.frame["std_error"]

    def conf_int(self, alpha):
        return self.frame[["conf_low", "conf_high"]]


def percentile_median(data, rng=None):
    fit = mr_quantreg("y ~ arm", data, propensity="~ s", n_boot=200, rng=rng, progress=False)
    low, high = fit.conf_int(method="percentile").to_numpy().T
    return Table(fit.summary_frame().assign(conf_low=low, conf_high=high))


def imputed_slope(data, rng=None):
    models = {"propensity": "~ s", "outcome": "~ x + s", "n_imputations": 5}
    return mr_impute("y", data, **models, rng=rng, progress=False).fit("y ~ arm + x")


def sensitivity(data):
    models = {"outcome": "~ x", "missing_outcome": "~ x", "missing_propensity": "~ abs(x)"}
    fit = mr_ate("y ~ arm", data, **models, progress=False)
    return Table(fit.sensitivity({1: -2}).summary_frame().set_index("term"))


def each_weighting(function, formula, **options):
    return {name: quiet(function, formula, **options, **own) for name, own in WEIGHTINGS.items()}


def studies():
    """By title: the generator, the estimators, the truth and the number of replications."""
    outcome_right = {"propensity": WRONG, "outcome": RIGHT}
    four = each_weighting(mr_glm, han.FORMULA, propensity=han.PROPENSITY, outcome=han.OUTCOME)
    clustered = {"groups": "cluster", "propensity": "~ s", "outcome": "~ . + s"}
    learner = Candidate("~ . + s", learner=LinearRegression())
    missing_share = integrate.quad(lambda x: expit(2.4 * x - 3), 0, 1.7)[0] / 1.7
    return {
        **{
            f"Normal covariates and only the outcome model right, n = {n:,}": (
                partial(unbounded, n),
                each_weighting(mr_ate, "y ~ arm", **outcome_right)
                | {"aipw": quiet(mr_ate, "y ~ arm", **outcome_right, method="aipw")},
                1.0,
                count,
            )
            for n, count in ((1000, 1000), (100_000, 100))
        },
        "Normal covariates and only the propensity model right, n = 1,000": (
            partial(unbounded, 1000),
            each_weighting(mr_ate, "y ~ arm", propensity=RIGHT, outcome=WRONG),
            1.0,
            1000,
        ),
        **{
            f"Han's design with four candidates, n = {n}": (
                partial(datasets.simulate_han, n),
                four,
                han.TRUTH,
                500,
            )
            for n in (60, 200)
        },
        "Three of 100 outcomes missing": (
            three_gaps,
            each_weighting(
                mr_ate, "y ~ arm", missing_propensity="~ x1 + x2 + u", missing_outcome=RIGHT
            ),
            1.0,
            1000,
        ),
        "Medians of a rating from 1 to 5, n = 300, 200 replicates": (
            partial(ratings, 300),
            {"percentile interval": percentile_median},
            {"Intercept": 3.0, "arm": 1.0},
            400,
        ),
        "A null effect, n = 2000": (
            partial(no_effect, 2000),
            {
                "mr_glm": quiet(mr_glm, "y ~ arm + x", propensity="~ s", outcome="~ x + s"),
                "control: unmatched imputation, which warns": imputed_slope,
            },
            {"arm": 0.0},
            500,
        ),
        "A known departure, with only outcome models for confounding, n = 1000": (
            partial(shifted_gaps, 1000),
            {"sensitivity": sensitivity},
            1 - 2 * missing_share,
            1000,
        ),
        "Counts with an offset and only the outcome model right, n = 1000": (
            partial(exposures, 1000),
            {"mr": quiet(mr_glm, "y ~ x", family="poisson", offset="log_time", outcome="~ . + s")},
            {"Intercept": np.log(np.sinh(0.85) / 0.85), "x": 0.2},
            1000,
        ),
        "Ten clusters of unequal size": (
            ten_clusters,
            {
                "mr_glm": quiet(mr_glm, "y ~ x + arm", **clustered),
                "with a learner": quiet(mr_glm, "y ~ x + arm", **{**clustered, "outcome": learner}),
                "cel_glm": quiet(cel_glm, "y ~ x + arm", **clustered, bandwidth=0.65),
            },
            {"arm": 1.0, "x": 1.5},
            500,
        ),
        "A proportion of 6%, n = 150": (
            partial(rare_event, 150),
            {"mr": quiet(mr_mean, "y", family="binomial", propensity="~ s", outcome="~ x + s")},
            stats.norm(-3, np.hypot(0.5, 0.6)).expect(expit),
            1000,
        ),
    }
