"""Intervals of proportions, and estimates with no standard error to test them by."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from mrformula import InferenceWarning, mr_ate, mr_glm, mr_impute, mr_mean, pool
from mrformula.results.results import Results

PLAIN = {"method": "cc", "cov_type": "sandwich"}


@pytest.fixture
def rare(study):
    return study.assign(event=(study.index % 75 < 1).astype(float))


def logistic_limits(formula, data):
    fit = smf.glm(formula, data, family=sm.families.Binomial()).fit(cov_type="HC0", tol=1e-12)
    return 1 / (1 + np.exp(-fit.conf_int()))


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_proportions_interval_is_a_logistic_models(rare, family):
    fit = mr_mean("event", rare, family=family, **PLAIN)
    expected = logistic_limits("event ~ 1", rare)
    for found in (
        fit.conf_int(),
        fit.summary_frame()[["conf_low", "conf_high"]],
        fit.get_prediction(rare.head(1)).conf_int(),
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert "logit scale" in repr(fit)


def test_arms_are_proportions_and_their_difference_is_not(study):
    data = study.dropna()
    effect = mr_ate("event ~ t", data, **PLAIN)
    expected = logistic_limits("event ~ 0 + C(t)", data)
    np.testing.assert_allclose(effect.arms.conf_int(), expected, rtol=1e-6)
    np.testing.assert_allclose(effect.get_prediction({"t": [0, 1]}).conf_int(), expected, rtol=1e-6)
    assert effect.conf_int().mean(axis=1).item() == pytest.approx(effect.params.item())
    coefficient = mr_glm("event ~ 1", data, **PLAIN)
    assert coefficient.conf_int().mean(axis=1).item() == pytest.approx(coefficient.params.item())


def test_a_pooled_proportion(rare):
    data = rare.assign(event=rare["event"].mask(rare.index % 3 == 1))
    imputed = mr_impute("event", data, outcome="~ x", n_imputations=5, rng=1)
    for pooled in (imputed.mean(), pool(mr_mean("event", each, **PLAIN) for each in imputed)):
        limits, p = pooled.conf_int().to_numpy(), pooled.params.item()
        assert np.log(limits / (1 - limits)).mean() == pytest.approx(np.log(p / (1 - p)))


def test_an_arm_without_events_has_no_test(rare):
    with pytest.warns(InferenceWarning, match="standard errors are zero"):
        arms = mr_ate("event ~ t", rare.assign(event=rare["event"] * rare["t"]), **PLAIN).arms
    assert np.isnan(arms.pvalues).tolist() == [True, False]
    assert "standard error of 't[0]' is zero" in repr(arms)


@pytest.mark.parametrize("groups", [None, "clinic"])
def test_a_standard_error_of_zero_gives_no_test(study, groups):
    record = mr_glm("y ~ x + z", study, **PLAIN, groups=groups)._record
    keep = np.array([1.0, 0, 1])
    fit = Results(replace(record, cov=record.cov * np.outer(keep, keep)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tables = [fit.summary_frame()[["statistic", "p_value"]], fit.wald_test_terms().table]
        for table in (*tables, fit.t_test(np.eye(3)).summary_frame().iloc[:, 2:4]):
            assert table.iloc[:, :2].isna().sum(axis=1).tolist() == [0, 2, 0]
        for test in (fit.t_test("x = 0"), fit.wald_test("x = 0"), fit.f_test("x = 0, z = 0")):
            assert np.isnan([np.squeeze(test.statistic), test.pvalue]).all()
        assert "nan" in fit.summary().as_text()
        assert "nan" in fit.summary2().as_html()


def test_rounding_in_a_contrast_is_not_significant(study):
    means = mr_glm("y ~ age", study, **PLAIN).marginal_means("age", at={"age": [30.1, 40.1, 50.1]})
    assert np.isnan(means.t_test([1, -2, 1]).pvalue)


def test_a_pooled_term_without_variance(study):
    fit = smf.ols("full ~ x", study).fit()

    class Fixed:
        params = fit.params

        def cov_params(self):
            return pd.DataFrame(np.diag([1.0, 0]))

    pooled = pool([Fixed(), Fixed()])
    assert np.isnan([pooled.pvalues["x"], pooled.wald_test("x = 0").pvalue]).all()
