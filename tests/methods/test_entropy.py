import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from mrformula import FormulaError, mr_ate, mr_glm, mr_mean, mr_quantreg
from tests.support import MODELS, SINGLE, assert_influence_is_the_derivative, make_study

ENTROPY = {"calibration": "entropy"}


@given(st.integers(0, 10**6))
def test_weights_are_exponential_in_the_constraints_and_meet_them(seed):
    data = make_study(250, seed)
    weights = mr_mean(
        "y", data, propensity="~ s + z", outcome="~ x + s", **ENTROPY, cov_type="none"
    ).weights
    data["log_pi"] = np.log(smf.logit("r ~ s + z", data).fit(disp=0).predict())
    data["a"] = smf.ols("y ~ x + s", data).fit().predict(data)
    np.testing.assert_allclose(weights @ data[["log_pi", "a"]], data[["log_pi", "a"]].mean())
    assert (
        smf.ols("np.log(w) ~ log_pi + a", data.assign(w=weights).query("r == 1")).fit().ssr < 1e-12
    )


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_a_right_propensity_gives_its_own_weights_in_the_limit(estimand):
    data = make_study(60_000)
    models = {"propensity": "~ x", "outcome": "~ age", "estimand": estimand, "cov_type": "none"}
    weights, pi = mr_ate("full ~ t", data, **models, **ENTROPY).weights, expit(0.6 * data["x"])
    ratio = (weights * (1 - pi) / (pi if estimand == "att" else 1))[data["t"] == 0]
    assert ratio.std() < 0.02 * ratio.mean()


def test_no_row_keeps_its_weight_when_only_the_outcome_model_is_right():
    rng = np.random.default_rng(0)
    x, u, noise = rng.normal(size=(3, 50_000))
    data = pd.DataFrame(
        {"x": x, "u": u, "y": np.where(rng.random(50_000) < expit(x), x + noise, np.nan)}
    )
    fit = mr_mean("y", data, propensity="~ u", outcome="~ x", **ENTROPY)
    assert fit.weights.max() < 0.001
    assert abs(fit.params["mean"]) < 3 * fit.bse["mean"] < 0.03


@pytest.mark.parametrize(
    ("function", "formula", "options"),
    [
        (mr_glm, "event ~ x", {**MODELS, "family": "binomial"}),
        (mr_glm, "y ~ x", {**SINGLE, "method": "mr-moments"}),
        (mr_glm, "y ~ x", {**MODELS, "method": "ensemble"}),
        (mr_mean, "y", {"propensity": "~ s", "outcome": "~ x + s", "method": "mr-cal"}),
        (mr_ate, "y ~ arm", {"propensity": "~ x", "missing_propensity": "~ s"}),
    ],
)
def test_every_kind_of_standard_error_agrees(function, formula, options):
    data = make_study(1000)
    fits = [
        function(formula, data, **options, **ENTROPY, cov_type=kind, n_boot=300, rng=1)
        for kind in ("sandwich", "jackknife", "bootstrap")
    ]
    assert_influence_is_the_derivative(fits[0])
    for fit in fits[1:]:
        np.testing.assert_allclose(fit.bse, fits[0].bse, rtol=0.13)


@pytest.mark.parametrize(
    ("cov_type", "outcome"), [("propensity", "~ age"), ("efficient", "~ x + z + s")]
)
def test_theorems_approach_the_sandwich(cov_type, outcome):
    options = {"propensity": "~ s + z", "outcome": outcome, **ENTROPY}
    theorem, sandwich = (
        mr_glm("y ~ x", make_study(30_000), **options, cov_type=c) for c in (cov_type, "sandwich")
    )
    np.testing.assert_allclose(theorem.bse, sandwich.bse, rtol=0.02)


def test_quantiles_take_it_and_methods_without_calibration_refuse_it(study):
    data = make_study(5000)
    fit = mr_quantreg("y ~ 1", data, propensity="~ s + z", **ENTROPY, n_boot=50, rng=1)
    assert abs(fit.params.item() - data["full"].median()) < 2 * fit.bse.item()
    with pytest.raises(FormulaError, match="does not calibrate. Remove calibration=, or use 'mr'"):
        mr_glm("y ~ x", study, **SINGLE, method="aipw", **ENTROPY)
    with pytest.raises(FormulaError, match="Did you mean 'entropy'"):
        mr_glm("y ~ x", study, **SINGLE, calibration="entropic")
