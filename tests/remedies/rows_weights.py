"""Weights that are heavy or do not exist, survey designs, refits, and diagnostics."""

import os
from functools import partial
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.optimize import OptimizeResult
from scipy.special import expit
from sklearn.linear_model import LinearRegression

from mrformula import (
    Candidate,
    Known,
    cel_glm,
    datasets,
    mr_ate,
    mr_glm,
    mr_impute,
    mr_mean,
    simulate,
)
from mrformula.analysis.diagnostics import survey_weights
from mrformula.numerics import local_likelihood
from replication import han, validation
from tests.remedies.data import CC, QUICK, STUDY, glm, least_squares, regression_mean
from tests.remedies.table import Remedy, call, doing, passing, removing


def poor_overlap(n, slope, seed):
    """The mean of y is 0."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    y = np.where(rng.random(n) < expit(slope * x), x + rng.normal(size=n), np.nan)
    return pd.DataFrame({"x": x, "y": y})


def with_a_stray_respondent(slope):
    """The row with the least chance of being observed is."""
    data = poor_overlap(1000, slope, 3)
    least = data["x"].idxmin()
    return data.assign(y=data["y"].mask(data.index == least, data["x"]))


def mean(data=STUDY, response="y", **options):
    return call(mr_mean, response, data, **QUICK | options)


def survey(data=None, **options):
    return call(mr_mean, "full", DESIGN if data is None else data, weights="w", **options)


def weighted_mean():
    return np.average(STUDY["full"], weights=STUDY["w"])


def replicated(columns):
    return {"replicate_weights": pd.DataFrame(columns), "replicate_scale": "brr"}


HEAVY, SMALL = poor_overlap(3000, 1.5, 1), datasets.simulate_han(40, rng=0)
YOUNG = STUDY.assign(y=STUDY["full"].where(STUDY["age"] <= 60))
DESIGN = STUDY.assign(
    stratum=STUDY["clinic"] // 2, lonely=STUDY["clinic"] // 2 + 99 * (STUDY["clinic"] == 0)
)
FACTORS = {j: 2.0 * (STUDY.index // 2**j % 2) for j in range(6)}
FULL = {j: STUDY["w"] * factor for j, factor in FACTORS.items()}
LEARNER = Candidate("~ s + x", learner=LinearRegression())
WEIGHTED = mean(propensity="~ s + z")
ONE_FOR_ALL = mean(
    STUDY.assign(q=(STUDY["r"] == 0) | (STUDY.index == 0)), balance="~ q", calibration="entropy"
)
TRIAL = datasets.simulate_trial(700, rng=11)
MIXED = {"propensity": [validation.RIGHT, validation.WRONG], "outcome": validation.WRONG}
MIXED |= {"method": "mix", "n_boot": 30, "n_splits": 2, "rng": 1}
CONFOUNDED = validation.treatment_study(1000, np.random.default_rng(2))
IS_HIGHEST = STUDY["s"].where(STUDY["r"] == 1).rank(ascending=False)
RARE_LEVEL = STUDY.assign(
    level=STUDY["site"].where(STUDY["r"] == 1).mask(IS_HIGHEST.isin([1, 3, 4]), "isle"),
    p=np.where(IS_HIGHEST == 2, 0.05, 0.7),
)
LONE = STUDY.assign(rare=STUDY.index.isin(STUDY.groupby("event").head(1).index))


def weights_with_little_memory(**options):
    with patch.object(survey_weights, "MOST_ENTRIES", 1000):
        return WEIGHTED().survey_weights(**options)


def stalled_kernel():
    def stalled(function, start, **options):
        return OptimizeResult(x=start + 3, fun=function(start + 3)[0], success=False)

    with patch.object(local_likelihood, "minimize", stalled):
        return cel_glm("y ~ x", STUDY, propensity="~ s", outcome="~ . + s")


def trial_from_an_empty_folder():
    with TemporaryDirectory() as folder:
        nowhere = dict.fromkeys(("MRFORMULA_DATA", "XDG_CACHE_HOME", "HOME"), folder)
        with patch.dict(os.environ, nowhere):
            return datasets.load_actg175(download=False)


def mean_by(table):
    return np.average(STUDY["y"].fillna(0), weights=table["weight"])


def n_lines(axes):
    return len(np.ravel(axes)) > 0


ROWS = [
    Remedy(
        mean(HEAVY, outcome="~ x"),
        "A few rows carry",
        passing('calibration="entropy"'),
        0,
        within=0.1,
    ),
    Remedy(
        mean(with_a_stray_respondent(2.5), propensity="~ x", outcome="~ x", method="aipw"),
        "A few rows carry",
        passing('method="mr"'),
        0,
        within=0.3,
        still="A few rows carry",
    ),
    Remedy(
        ONE_FOR_ALL,
        "A few rows carry",
        doing("drop_one()", ONE_FOR_ALL.then("drop_one")),
        (STUDY["y"].sum() + STUDY["y"][0] * STUDY["y"].isna().sum()) / len(STUDY),
        read=lambda table: table.iloc[0],
        still="A few rows carry",
    ),
    Remedy(
        call(
            mr_glm, han.FORMULA, SMALL, propensity=han.PROPENSITY[0], outcome=han.OUTCOME, **QUICK
        ),
        "No positive weights",
        passing('method="ensemble"'),
        list(han.TRUTH.values()),
        within=2,  # two standard errors, with 40 rows
    ),
    Remedy(
        mean(YOUNG, propensity="~ age"),
        "No weighting can stand",
        doing("an outcome model alone", propensity=None, outcome="~ age", method="or"),
        lambda: regression_mean("y ~ age", YOUNG),
    ),
    Remedy(
        mean(YOUNG, propensity="~ age"),
        "No weighting can stand",
        doing("with subset=", subset="age <= 60", propensity=None),
        YOUNG["y"].mean(),
    ),
    # Standard errors
    Remedy(
        mean(outcome=LEARNER, method="or", cov_type="sandwich", n_boot=3, rng=0),
        "holds a learner's predictions fixed",
        passing('cov_type="bootstrap"'),
        lambda: regression_mean("y ~ s + x"),
        within=0.02,
    ),
    Remedy(
        mean(outcome=LEARNER, propensity="~ s + z", cov_type="jackknife", rng=0),
        "not valid for a learner",
        doing('"sandwich"', cov_type="sandwich"),
        STUDY["full"].mean(),
        within=0.1,
    ),
    Remedy(
        call(
            mr_ate,
            "cd420 ~ arms",
            TRIAL,
            outcome="~ cd40",
            propensity="~ cd40",
            cov_type="sandwich",
            n_boot=60,
            rng=0,
        ),
        "far from linear",
        doing("drop a candidate", propensity=None),
        call(mr_ate, "cd420 ~ arms", TRIAL, outcome="~ cd40", method="or", cov_type="sandwich"),
        within=0.1,
        read=lambda fit: fit.bse,
    ),
    Remedy(
        call(mr_ate, "y ~ arm", CONFOUNDED, **MIXED),
        "running averages",
        passing('shares="final"'),
        call(
            mr_ate,
            "y ~ arm",
            CONFOUNDED,
            propensity=validation.RIGHT,
            outcome=validation.WRONG,
            method="aipw",
            **QUICK,
        ),
        within=0.02,
    ),
    Remedy(
        call(
            mr_glm,
            "event ~ rare",
            LONE,
            family="binomial",
            method="cc",
            cov_type="bootstrap",
            n_boot=2,
            rng=0,
        ),
        "leaves no standard error",
        passing('cov_type="none"'),
        lambda: glm("event ~ rare", "Binomial", LONE),
    ),
    # Survey designs
    *(
        Remedy(
            survey(strata=strata, groups="clinic"),
            says,
            passing('lonely_psu="adjust"'),
            weighted_mean,
        )
        for strata, says in [("lonely", "which gives no variance"), ("clinic", "no other stratum")]
    ),
    Remedy(
        survey(strata="lonely", groups="clinic", lonely_psu="adjust"),
        "With lonely_psu",
        doing("lonely_psu"),
        weighted_mean,
    ),
    Remedy(
        call(mr_mean, "full", DESIGN, strata="z", fpc=np.where(STUDY["z"], np.inf, 900)),
        "cannot be derived",
        doing("Pass weights=", weights="w"),
        weighted_mean,
    ),
    Remedy(
        survey(pd.concat([DESIGN] * 2), groups="z"),
        "numbers its clusters within strata",
        doing("pass strata= too", strata="stratum"),
        weighted_mean,
    ),
    *(
        Remedy(
            survey(**replicated(columns)), says, doing(advice, **replicated(FULL)), weighted_mean
        )
        for columns, says, advice in [
            (FACTORS, "do not follow the weights", "multiply each by the weights"),
            (FULL | {9: STUDY["z"]}, "is not a weight", "take it out of replicate_weights="),
        ]
    ),
    Remedy(
        mean(propensity="~ s", outcome="~ s", method="aipw").then("survey_weights"),
        "adds predictions",
        doing("'mr'", WEIGHTED.then("survey_weights", replicates=False)),
        lambda: WEIGHTED().params,
        read=mean_by,
    ),
    Remedy(
        call(weights_with_little_memory),
        "too many to hold",
        passing("replicates=False"),
        lambda: WEIGHTED().params,
        read=mean_by,
    ),
    # Diagnostics
    Remedy(
        mean(method="cc").then("balance"),
        "nothing to balance",
        doing('balance("~ age")', mean(method="cc").then("balance", "~ age")),
        1,
        read=len,
    ),
    Remedy(WEIGHTED.then("plot_overlap", arm=1), "not an arm", removing("arm"), True, read=n_lines),
    Remedy(
        WEIGHTED.then("plot_overlap", model=2),
        "no fitted propensity",
        doing("model=", model=1),
        True,
        read=n_lines,
    ),
    Remedy(
        WEIGHTED.but(method="ipw").then("drop_one"),
        "cannot do without",
        doing('method="mr"', WEIGHTED.then("drop_one")),
        STUDY["y"].mean(),
        read=lambda table: table.iloc[1],
    ),
    Remedy(
        call(stalled_kernel),
        "did not converge at any bandwidth",
        doing(
            "use mr_glm", call(mr_glm, "y ~ x", STUDY, propensity="~ s", outcome="~ . + s", **QUICK)
        ),
        lambda: least_squares("full ~ x"),
        within=0.1,
    ),
    Remedy(
        mean(RARE_LEVEL, "level", propensity=Known("p"), outcome="~ s", method="aipw"),
        "is below zero",
        passing('method="mr"'),
        True,
        read=lambda fit: fit.params.between(0, 1).all(),
        still="separation|A few rows",
    ),
    Remedy(
        call(trial_from_an_empty_folder),
        "Cannot load ACTG 175",
        doing("datasets.load_simulated_trial()", call(datasets.load_simulated_trial)),
        2139,
        read=len,
    ),
    # Donors, simulation and data sets
    Remedy(
        call(
            lambda **options: mr_impute("y", STUDY, outcome="~ full", rng=0, **options).mean(),
            neighbors=500,
        ),
        "donors. Use fewer",
        doing("Use fewer", neighbors=1),
        STUDY["full"].mean(),
        within=0.02,
    ),
    Remedy(
        call(mr_impute, "y", STUDY, outcome="~ s", n_imputations=2, rng=0).then("fit", "y ~ x"),
        "not matched on",
        doing(
            'mr_glm("y ~ x", data, outcome="~ . + s")',
            call(mr_glm, "y ~ x", STUDY, outcome="~ . + s", **QUICK),
        ),
        lambda: least_squares("full ~ x"),
        within=0.1,
    ),
    Remedy(
        call(simulate, datasets.simulate_han, {}, truth=0),
        "which fails here",
        doing(
            "functools.partial",
            call(
                simulate,
                partial(datasets.simulate_han, 50),
                {"cc": partial(mr_mean, "y", **CC)},
                truth=0,
                n_replications=2,
            ),
        ),
        0,
        read=lambda study: study.summary_frame()["n_failed"],
    ),
    Remedy(
        call(datasets.simulate_wang, 50, example=3),
        "not in the paper",
        doing("Use 1 or 2", example=2),
        50,
        read=len,
    ),
    Remedy(
        call(datasets.simulate_han_wang_song, 50, n_covariates=3),
        "not in the paper",
        doing("Use 2 or 4", n_covariates=4),
        50,
        read=len,
    ),
]
