"""mr_ate with an offset, and with candidates that the arms share."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

from mrformula import CalibrationError, Candidate, FormulaError, Known, mr_ate
from replication import trials, validation
from tests.support import assert_influence_is_the_derivative, assert_same

COUNTS = trials.exacerbations(300, np.random.default_rng(0))
RATE = "count ~ arm + offset(log(years))"
MODELS = {"outcome": "~ x", "missing_propensity": "~ severity", "missing_outcome": "~ x + severity"}
rates = partial(mr_ate, family="poisson", scale="ratio", cov_type="sandwich")
pooled = partial(Candidate, pooled=True)


def test_unadjusted_rates_are_those_of_a_poisson_regression():
    expected = smf.glm(
        "count ~ arm", COUNTS, offset=np.log(COUNTS["years"]), family=sm.families.Poisson()
    ).fit(cov_type="HC0")
    fit = rates("count ~ arm", COUNTS, offset=np.log(COUNTS["years"]), method="cc")
    np.testing.assert_allclose(fit.conf_int().loc["arm"], np.exp(expected.conf_int().loc["arm"]))
    assert_same(rates(RATE, COUNTS, method="cc"), fit)
    np.testing.assert_allclose(
        fit.fittedvalues, fit.arm_means[COUNTS["arm"]].array * COUNTS["years"]
    )


@pytest.mark.parametrize("method", ["mr", "ensemble"])
def test_the_rate_ratio_is_found_when_treatment_changes_follow_up(method):
    data = trials.exacerbations(30_000, np.random.default_rng(1))
    estimates = [
        fit(data, **{"method": method, **fit.keywords, "cov_type": "none"}).params["arm"]
        for fit in trials.rate_estimators().values()
    ]
    np.testing.assert_allclose(estimates[:2], 0.6, atol=0.02)
    assert estimates[2] < 0.55


def test_confounded_rates_need_only_the_outcome_model():
    rng = np.random.default_rng(2)
    x = rng.uniform(-2, 2, 20_000)
    arm, years = rng.binomial(1, expit(x)), rng.gamma(4, np.exp(-0.3 * x) / 4)
    data = {"count": rng.poisson(0.6**arm * np.exp(0.6 * x) * years), "arm": arm, "x": x}
    fit = rates("count ~ arm", data, offset=np.log(years), outcome="~ x", method="ensemble")
    assert fit.params["arm"] == pytest.approx(0.6, abs=0.025)


@pytest.mark.parametrize("method", ["mr", "ensemble", "aipw"])
def test_a_rates_sandwich_is_its_derivative(method):
    fit = rates(RATE, COUNTS, **MODELS, propensity="~ x", method=method)
    assert_influence_is_the_derivative(fit)


def test_a_constant_exposure_only_changes_the_unit():
    data = COUNTS.assign(years=np.where(COUNTS["arm"], 2.0, 0.5))
    means = rates("count ~ arm", data, **MODELS).arms
    assert np.allclose(rates(RATE, data, **MODELS).arms.bse * [0.5, 2], means.bse)


def test_a_rate_is_saved_and_shifted():
    fit = rates("count ~ arm", COUNTS, offset=np.log(COUNTS["years"]), **MODELS)
    loaded = pickle.loads(pickle.dumps(fit))
    np.testing.assert_allclose(loaded.predict({"arm": [0, 1]}), fit.arm_means)
    none = loaded.sensitivity(-40, scale="link").summary_frame()["estimate"].item()
    seen = rates(RATE, COUNTS.fillna(0), outcome="~ x")
    assert none == pytest.approx(seen.params["arm"], rel=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "gaussian"}, 'family="poisson"'),
        ({"scale": "odds-ratio"}, "compares rates"),
        ({"q": 0.5, "cov_type": None}, "compares rates"),
        ({"outcome": Known("years")}, "as a covariate"),
    ],
)
def test_what_rates_refuse(options, message):
    with pytest.raises(FormulaError, match=message):
        rates(RATE, COUNTS, **MODELS | options)


@pytest.mark.parametrize(
    ("response", "family", "candidate"),
    [
        ("full", "Gaussian", "x + age"),
        ("high", "Binomial", "x + age"),
        ("full", "Gaussian", "C(arm) * x + age"),
    ],
)
def test_a_pooled_outcome_model_is_one_regression_standardised(study, response, family, candidate):
    study["high"] = 1 * (study["full"] > 5)
    model = smf.glm(
        f"{response} ~ C(arm) + {candidate}", study, family=getattr(sm.families, family)()
    )
    expected = [model.fit().predict(study.assign(arm=arm)).mean() for arm in range(3)]
    fit = mr_ate(
        f"{response} ~ arm", study, outcome=pooled(f"~ {candidate}"), family=family, method="or"
    )
    np.testing.assert_allclose(fit.arm_means, expected, rtol=1e-6)
    assert set(fit.candidates["n_params"]) == {model.exog.shape[1]}


def test_pooled_models_of_the_gaps(study):
    chance = smf.logit("r ~ t + s", study).fit(disp=0).predict()
    fit = mr_ate("y ~ t", study, propensity="~ 1", missing_propensity=pooled("~ s"), method="ipw")
    np.testing.assert_allclose(
        fit.arm_means, (study["y"] / chance).fillna(0).groupby(study["t"]).mean()
    )
    predicted = smf.ols("y ~ t + s", study).fit().predict(study)
    fit = mr_ate("y ~ t", study, outcome="~ 1", missing_outcome=pooled("~ s"), method="or")
    np.testing.assert_allclose(fit.arm_means, predicted.groupby(study["t"]).mean())


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
@pytest.mark.parametrize("method", ["mr", "ensemble"])
def test_a_pooled_sandwich_is_the_derivative(study, method, response, family):
    models = {"outcome": [pooled("~ x + z"), "~ age"], "missing_outcome": pooled("~ x + s")}
    fit = mr_ate(
        f"{response} ~ t", study, **models, missing_propensity=pooled("~ s"), method=method,
        family=family, cov_type="sandwich",
    )  # fmt: skip
    assert_influence_is_the_derivative(fit)


@pytest.mark.parametrize("right", ["missing_propensity", "missing_outcome"])
def test_a_right_pooled_model_removes_confounding_despite_the_gaps(right):
    data = validation.treatment_study(30_000, np.random.default_rng(3), with_gaps=True)
    gaps = {"missing_propensity": "~ x2", "missing_outcome": "~ x2", right: "~ x1 + x2 + s"}
    outcome = pooled("~ arm * x1 + x2")
    fit = mr_ate("y ~ arm", data, outcome=outcome, **gaps, method="ensemble", cov_type="none")
    assert fit.params["arm"] == pytest.approx(1, abs=0.06)


def test_pooling_refuses_a_model_of_the_treatment_and_mixing(study):
    with pytest.raises(FormulaError, match="pooled=True"):
        mr_ate("full ~ t", study, propensity=pooled("~ x"))
    with pytest.raises(FormulaError, match='method="ensemble"'):
        mr_ate("full ~ t", study, outcome=pooled("~ x"), method="mix")


def test_a_small_trial_without_weights_is_sent_to_the_ensemble():
    fits = trials.small_estimators()
    data = trials.small_trial(np.random.default_rng(0))
    with pytest.raises(CalibrationError, match='method="ensemble".*arms under 100'):
        fits["control: default"](data)
    assert np.isfinite(fits["ensemble, pooled"](data).bse["arm"])


def test_a_factors_shares_take_a_pooled_model(study):
    study["grade"] = pd.cut(study["y"], [-99, 4.5, 6, 99], labels=False)
    model = smf.mnlogit("grade ~ t + s", study).fit(disp=0)
    expected = model.predict(study).groupby(study["t"]).mean()
    fit = mr_ate(
        "grade ~ t", study, family="multinomial", outcome="~ 1", missing_outcome=pooled("~ s"),
        method="or", cov_type="sandwich",
    )  # fmt: skip
    np.testing.assert_allclose(fit.arm_means, expected.T.stack(), atol=1e-6)
