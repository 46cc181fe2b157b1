import numpy as np
import pytest
import statsmodels.formula.api as smf

from mrformula import (
    FormulaError,
    Known,
    mr_ate,
    mr_glm,
    mr_mean,
)
from tests.support import MODELS, SINGLE

GAPS = {"missing_propensity": "~ s + z", "missing_outcome": "~ x + s"}


@pytest.fixture
def fit(study):
    return mr_glm("y ~ x", study, **MODELS)


def test_balance(fit, study):
    table = fit.balance()
    s = study["s"]
    expected = np.array([s[study["r"] == 1].mean(), fit.weights @ s]) - s.mean()
    np.testing.assert_allclose(table.loc["s"], expected / s.std(ddof=0))
    assert set(table.index) == {"x", "s", "z", "age"}
    assert list(fit.balance(["site"]).index) == ["site[north]", "site[south]", "site[west]"]
    assert list(fit.balance("~ I(w^2) + x:s").index) == ["I(w^2)", "x:s"]


def test_balance_by_arm_is_against_the_estimands_population(study):
    ate = mr_ate("y ~ arm", study, balance="~ x", **GAPS).balance()
    assert list(ate.index) == [(0, "x"), (1, "x"), (2, "x")]
    np.testing.assert_allclose(ate["after"], 0, atol=1e-9)
    att = mr_ate("full ~ t", study, balance="~ x", estimand="att").balance()
    np.testing.assert_allclose(att.loc[1], 0, atol=1e-9)
    assert att.loc[(0, "x"), "before"] < -0.3


def test_candidates(fit, study):
    pi, row = smf.logit("r ~ s + z", study).fit(disp=0).predict(), fit.candidates.iloc[0]
    expected = [pi.min(), pi.max(), np.sqrt(((study["r"] - pi) ** 2).mean()), 3]
    assert row[["min_fitted", "max_fitted", "rmse", "n_params"]].tolist() == pytest.approx(expected)


def test_drop_one(fit, study):
    table = fit.drop_one()
    without = mr_glm("y ~ x", study, propensity=MODELS["propensity"], outcome=MODELS["outcome"][1])
    np.testing.assert_allclose(
        table.loc[["(none)", "outcome model 1"]], [fit.params, without.params]
    )
    assert len(table) == 5
    ratio = mr_ate("y ~ t", study, propensity="~ x", **GAPS, scale="ratio").drop_one()
    expected = mr_ate("y ~ t", study, **GAPS, scale="ratio").params
    np.testing.assert_allclose(ratio.loc["propensity model 1"], expected)
    with pytest.raises(FormulaError, match="cannot do without"):
        mr_glm("y ~ x", study, **SINGLE, method="aipw").drop_one()


def test_influential_finds_a_planted_outlier(study):
    row = study["y"].first_valid_index()
    data = study.assign(y=study["y"].mask(study.index == row, 25)).set_axis(study.index + 1000)
    fit, without = (
        mr_mean("y", frame, propensity="~ s") for frame in (data, data.drop(row + 1000))
    )
    table = fit.influential(3)
    assert table.index[0] == row + 1000
    assert table["change in mean"].iloc[0] == pytest.approx(
        (without.params - fit.params).item(), rel=0.05
    )


def test_balance_shows_each_level_of_a_numeric_factor(study):
    result = mr_glm("y ~ C(arm) + C(age > 40)", study, propensity="~ s")
    assert list(result.balance().index) == ["arm[0]", "arm[1]", "arm[2]", "age", "s"]


@pytest.mark.parametrize("propensity", [None, "~ 1", Known("half")], ids=str)
def test_a_randomised_trials_balance_is_of_dropout_within_each_arm(study, propensity):
    data = study.assign(s=study["s"] + 3 * study["t"], half=0.5)  # treatment changes s
    effect = mr_ate("y ~ t", data, propensity=propensity, **GAPS, cov_type="none")
    arm = data[data["t"] == 1]
    means = np.array([arm["s"][arm["r"] == 1].mean(), effect.weights[arm.index] @ arm["s"]])
    expected = (means - arm["s"].mean()) / arm["s"].std(ddof=0)
    for variables in (None, ["s"], "~ s + age"):
        np.testing.assert_allclose(effect.balance(variables).loc[(1, "s")], expected)
    assert effect.balance(["s"], stage="treatment").loc[(1, "s"), "after"] > 0.5


def test_baseline_covariates_are_compared_with_the_whole_trial(study):
    effect = mr_ate("y ~ t", study, outcome="~ x", **GAPS, cov_type="none")
    for variables in (None, "~ x + s"):
        table = effect.balance(variables)
        for name, stage in (("x", "treatment"), ("s", "missing")):
            alone = effect.balance([name], stage=stage)
            np.testing.assert_allclose(table.loc[alone.index], alone, atol=1e-12)
    observational = mr_ate("y ~ t", study, propensity="~ x", **GAPS, cov_type="none")
    assert set(observational.balance().index.unique(1)) == {"x"}
    assert set(observational.balance(stage="missing").index.unique(1)) == {"x", "s", "z"}
