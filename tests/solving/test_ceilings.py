"""Predictions that run away along a covariate with a long tail, and those that only seem to."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from sklearn.linear_model import PoissonRegressor

from mrformula import Candidate, cel_glm, mr_ate, mr_gee, mr_glm, mr_mean
from replication import estimates
from tests.support import assert_influence_is_the_derivative

LINKS = sm.families.links
MODELS = {"propensity": estimates.RESPONDING, "outcome": "~ arm + before"}
FAST = {"cov_type": "none", "rng": 1}


@pytest.fixture(scope="module")
def counts():
    """The largest earlier count is far out, and its response is missing."""
    data = estimates.skewed_trial(1200, np.random.default_rng(3))
    data.loc[0, ["before", "y", "events", "cost"]] = 400, np.nan, np.nan, np.nan
    return data


def is_bounded(fit):
    return "were bounded by the largest" in " ".join(repr(fit).split())


@pytest.mark.parametrize(
    ("function", "method"),
    [
        *((mr_glm, each) for each in ("mr", "mr-moments", "ensemble", "aipw", "aipw-b", "mix")),
        (cel_glm, "aipw"),
    ],
)
def test_a_wrong_count_model_leaves_a_right_propensity_its_estimate(counts, function, method):
    fit = function("y ~ arm", counts, family="poisson", **MODELS, method=method, **FAST)
    assert is_bounded(fit)
    np.testing.assert_allclose(fit.params, [np.log(estimates.MEAN), estimates.EFFECT], atol=0.2)
    assert fit.candidates["max_fitted"].max() <= counts["y"].max() * (1 + 1e-9)


@pytest.mark.parametrize(
    "outcome",
    [
        Candidate("~ before", family="gamma"),
        Candidate("~ before", family="gamma", link="log"),
        Candidate("~ before", family="inverse_gaussian"),
        Candidate("~ before", family="gaussian", link="log"),
        Candidate("~ before", family="poisson", link="sqrt"),
        Candidate("~ before", learner=PoissonRegressor()),
    ],
)
def test_every_curved_link_is_bounded(counts, outcome):
    family = "poisson" if outcome.learner else "gaussian"
    models = MODELS | {"outcome": outcome, "family": family, "n_folds": 2}
    fit = mr_mean("cost", counts, **models, method="aipw", **FAST)
    assert is_bounded(fit)
    assert fit.params.item() == pytest.approx(estimates.OVERALL_MEAN, rel=0.15)


def test_an_offset_bounds_the_rate(counts):
    models = MODELS | {"outcome": "~ . + before", "family": "poisson", "method": "ensemble"}
    fit = mr_glm("events ~ arm + offset(log(years))", counts, **models, **FAST)
    assert "largest rate" in " ".join(repr(fit).split())
    assert fit.params["arm"] == pytest.approx(estimates.EFFECT, abs=0.2)
    assert_influence_is_the_derivative(fit)


@pytest.mark.parametrize("method", ["mr", "ensemble"])
def test_both_stages_of_a_treatment_effect_are_bounded(counts, method):
    models = {"missing_propensity": estimates.RESPONDING, "missing_outcome": "~ before"}
    options = {"family": "poisson", "scale": "ratio", "method": method}
    fit = mr_ate("y ~ arm", counts, **models, outcome="~ before", **options, **FAST)
    assert fit.params.item() == pytest.approx(np.exp(estimates.EFFECT), abs=0.15)


def test_gamma_visits_converge_and_say_once_that_they_were_bounded():
    rng = np.random.default_rng(0)
    options = estimates.VISITS | {"family": sm.families.Gamma(LINKS.Log()), **FAST}
    for _ in range(3):
        data = estimates.skewed_visits(400, rng, is_count=False)
        fit = mr_gee(estimates.BY_WEEK, data, **options, outcome="~ . + lag(y)")
        assert fit.converged
        assert " ".join(repr(fit).split()).count("predictions of outcome model 1") == 1
        np.testing.assert_allclose(fit.params[4:], estimates.EFFECT, atol=0.4)


@pytest.mark.parametrize("seed", range(4))
def test_a_right_model_may_predict_beyond_the_responses(seed):
    data = estimates.extrapolated_counts(400, np.random.default_rng(seed))
    expected = smf.poisson("y ~ x", data).fit(disp=0).predict(data)
    assert expected.max() > data["y"].max()
    fit = mr_mean("y", data, outcome="~ x", family="poisson", method="or", **FAST)
    assert fit.params.item() == pytest.approx(expected.mean())


def test_the_main_formulas_own_covariates_may_go_any_distance():
    rng = np.random.default_rng(0)
    x, s = rng.normal(size=(2, 400))
    y = np.where(rng.random(400) < expit(1 + s), rng.poisson(np.exp(x + 0.3 * s)), np.nan)
    data = pd.DataFrame({"x": np.r_[x, 9], "s": np.r_[s, 0], "y": np.r_[y, np.nan]})
    fit = mr_glm("y ~ x", data, outcome="~ . + s", family="poisson", method="or", **FAST)
    assert not is_bounded(fit)
    assert fit.params["x"] == pytest.approx(1, abs=0.15)
