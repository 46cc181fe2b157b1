import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

from mrformula import (
    ConvergenceError,
    DataError,
    DataWarning,
    FormulaError,
    mr_ate,
    mr_glm,
    mr_mean,
    mr_quantreg,
)
from replication import validation
from tests.support import MODELS, SINGLE, assert_influence_is_the_derivative, make_study

GAPS = {"missing_propensity": "~ s + z", "missing_outcome": "~ x + s"}


@pytest.fixture
def fit(study):
    return mr_glm("y ~ x", study, **MODELS)


@pytest.mark.parametrize("cov_type", ["jackknife", "bootstrap"])
def test_sensitivity_at_zero_is_the_fit(study, cov_type):
    options = {"cov_type": cov_type, "n_boot": 30}
    for fit in (
        mr_glm("event ~ x", study, **MODELS, family="binomial", **options),
        mr_ate("y ~ t", study, **GAPS, scale="ratio", **options),
    ):
        table = fit.sensitivity([0, 0.1]).summary_frame().query("delta == 0").set_index("term")
        np.testing.assert_array_equal(table.drop(columns="delta"), fit.summary_frame())


@pytest.mark.parametrize("method", ["mr", "ipw", "aipw", "or", "cc"])
def test_a_linear_model_moves_by_the_regression_of_the_shift(study, method):
    fit = mr_glm("y ~ x + t", study, **SINGLE, method=method)
    table = fit.sensitivity({0: 1.0, 1: -2.0}, by="t").summary_frame()
    shift = study.assign(shift=(1 - study["r"]) * (1 - 3 * study["t"]))
    np.testing.assert_allclose(
        table["estimate"], fit.params + smf.ols("shift ~ x + t", shift).fit().params
    )


def test_shifted_estimators_have_the_right_sandwich():
    data = make_study(600)
    for result in (
        mr_glm("cost ~ x", data, **SINGLE, family="gamma", cov_type="none"),
        mr_ate("y ~ t", data, propensity="~ x", **GAPS, cov_type="none"),
    ):
        assert_influence_is_the_derivative(result, shift=0.3)


@pytest.mark.filterwarnings("ignore::mrformula.WeightWarning")
@pytest.mark.parametrize("models", [{"propensity": "~ x + s"}, {"outcome": "~ x + s"}])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_true_departure_recovers_the_truth(models, family):
    rng = np.random.default_rng(0)
    x, s = rng.uniform(-2, 2, (2, 60_000))
    missing, mean = rng.random(60_000) < expit(x + s), 1 + 0.3 * x + 0.3 * s
    full = (
        rng.normal(mean + 1.5 * missing)
        if family == "gaussian"
        else rng.poisson(np.exp(mean) + 1.5 * missing)
    )
    data = {"y": np.where(missing, np.nan, full), "full": full, "x": x, "s": s}
    truth = mr_glm("full ~ x", data, family=family, method="cc", cov_type="none").params.to_numpy()
    table = mr_glm("y ~ x", data, **models, family=family).sensitivity([0, 1.5]).summary_frame()
    distance = np.abs(table["estimate"] - np.tile(truth, 2)) / table["std_error"]
    assert distance[:2].max() > 4
    assert distance[2:].max() < 3


def test_the_true_departure_by_arm_recovers_the_treatment_effect():
    data = validation.treatment_study(60_000, np.random.default_rng(0), with_gaps=True)
    fit = mr_ate("y ~ arm", data, propensity="~ x1 + x2", missing_propensity="~ x1 + x2 + s")
    # Had everyone been in arm 1, this share would have been missing.
    x1, x2, noise = np.random.default_rng(1).normal(size=(3, 10**6))
    share = 1 - expit(1 - 0.5 * (0.5 * x1 + 0.5 + noise) + 0.2 * x2).mean()
    row = fit.sensitivity({1: -2}).summary_frame().iloc[0]
    assert abs(row["estimate"] - (1 - 2 * share)) < 3 * row["std_error"]


def test_tipping_point(study):
    fit = mr_glm("y ~ t", study.assign(y=study["y"] + 0.4 * study["t"]), **SINGLE)
    tip = fit.sensitivity({1: [-6, -3, 3]}, by="t").tipping_point("t")
    assert -3 < tip < 0
    assert fit.sensitivity({1: tip}, by="t").summary_frame()["p_value"].iloc[1] == pytest.approx(
        0.05, abs=1e-4
    )
    assert np.isnan(fit.sensitivity({1: [0, 1]}, by="t").tipping_point("t"))
    both = fit.sensitivity([-3, 0, 3], by="t")
    assert len(both.summary_frame()) == 18
    assert both.tipping_point("t")[0] == pytest.approx(tip, rel=1e-3)
    assert both.tipping_point("t")[3] == 0


def test_sensitivity_errors(fit, study):
    for ask, error, message in (
        (lambda: fit.sensitivity("large"), FormulaError, "finite number"),
        (lambda: fit.sensitivity({"east": 1}, by="site"), FormulaError, "no level 'east'"),
        (lambda: fit.sensitivity([0, 1], by="age"), FormulaError, "the limit is"),
        (lambda: fit.sensitivity([0, 1]).tipping_point("xx"), FormulaError, "Did you mean 'x'"),
        (
            lambda: mr_glm("full ~ x", study, **SINGLE).sensitivity(1),
            DataError,
            "No response is missing",
        ),
        (
            lambda: mr_quantreg("y ~ 1", study, **SINGLE, n_boot=5).sensitivity(1),
            FormulaError,
            "quantiles",
        ),
        (
            lambda: mr_glm("event ~ x", study, **SINGLE, family="binomial").sensitivity(5),
            ConvergenceError,
            "range",
        ),
    ):
        with pytest.raises(error, match=message):
            ask()


@pytest.mark.parametrize("delta", [1.5, -10])
def test_sensitivity_keeps_a_proportion_in_range(study, delta):
    for result in (
        mr_mean("event", study, propensity="~ s"),
        mr_ate("event ~ t", study, propensity="~ x", missing_propensity="~ s"),
    ):
        with pytest.raises(ConvergenceError, match="out of the response's range"):
            result.sensitivity(delta)


def test_sensitivity_warns_of_an_impossible_proportion(study):
    with pytest.warns(DataWarning, match="delta = 0.9 would take a proportion"):
        mr_mean("event", study, propensity="~ s").sensitivity([0.1, 0.9])
