"""What an observational study reports: whose effect it is, its balance, and its E-value."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import mrformula as mr
from mrformula import FormulaError
from mrformula.analysis.sensitivity.e_value import e_values
from mrformula.inference.labels import Label

MODELS = {"propensity": "~ x", "outcome": "~ x"}


def cohort(n):
    """x confounds, and the effect is 1 + x. Responding depends on x and on the later s."""
    rng = np.random.default_rng(3)
    x = rng.uniform(-2, 2, n)
    a = (rng.random(n) < expit(x)) * 1
    s = a + x + rng.normal(size=n)
    full = a * (1 + x) + x + rng.normal(size=n)
    data = pd.DataFrame({"x": x, "a": a, "s": s, "full": full, "sex": rng.integers(2, size=n)})
    data["y"] = data["full"].where(rng.random(n) < expit(1.2 + 0.5 * s))
    data["ill"] = (rng.random(n) < expit(-1 + 0.8 * a + 0.5 * x)) * 1
    time, lost = rng.exponential(np.exp(-0.5 * a - 0.3 * x)), rng.exponential(4 * np.exp(-0.4 * x))
    return data.assign(time=np.minimum(time, lost), event=(time < lost) * 1)


@pytest.fixture(scope="module")
def data():
    return cohort(600)


@pytest.fixture(scope="module")
def large():
    return cohort(20_000)


@pytest.mark.parametrize("method", ["mr", "ensemble", "aipw", "ipw", "or"])
def test_the_effect_on_the_controls(large, method):
    call = {"method": method, "cov_type": "sandwich", **MODELS}
    controls = mr.mr_ate("full ~ a", large, estimand="atc", **call)
    truth = 1 + large.loc[large["a"] == 0, "x"].mean()
    assert controls.params.item() == pytest.approx(truth, abs=3 * controls.bse.item())
    mirrored = mr.mr_ate("full ~ a", large, estimand="att", reference=1, **call)
    assert controls.params.item() == pytest.approx(-mirrored.params.item())
    assert controls.bse.item() == pytest.approx(mirrored.bse.item())
    assert "(ATC), who are those in the reference arm 0" in str(controls.summary())


def test_the_controls_are_the_population_of_every_arm_and_subgroup(data):
    three = data.assign(a=data["a"] * (1 + data["sex"]))
    fit = mr.mr_ate("full ~ a", three, estimand="atc", balance="~ x", **MODELS)
    means = (fit.weights * three["x"]).groupby(three["a"]).sum()
    np.testing.assert_allclose(means, three.loc[three["a"] == 0, "x"].mean())
    fit = pickle.loads(pickle.dumps(mr.mr_ate("full ~ a", data, estimand="atc", **MODELS)))
    assert fit.contrasts().params.item() == pytest.approx(fit.params.item())
    in_subgroup = mr.mr_ate("full ~ a", data[data["x"] > 0], estimand="atc", **MODELS)
    assert fit.subgroups("x > 0").params.iloc[-1] == pytest.approx(in_subgroup.params.item())


@pytest.mark.parametrize("estimand", ["att", "atc"])
def test_only_a_candidate_that_adds_nothing_is_called_redundant(data, estimand):
    fit = mr.mr_ate("full ~ a", data, outcome="~ x", estimand=estimand)
    assert not fit.candidates["redundant"].any()
    assert "redundant" not in str(fit.summary())
    twice = mr.mr_ate("full ~ a", data, outcome=["~ x", "~ I(2 * x)"], estimand=estimand)
    assert twice.candidates["redundant"].tolist() == [False, False, True, True]
    assert "A redundant candidate" in str(twice.summary())


def test_a_model_of_gaps_is_not_redundant_beside_an_arm_that_has_none(data):
    data = data.assign(y=data["y"].where(data["a"] == 0, data["full"]))
    assert "redundant" not in str(mr.mr_ate("y ~ a", data, missing_propensity="~ s").summary())


@pytest.mark.parametrize("options", [{}, {"method": "ipw"}, {"estimand": "att"}, {"q": 0.5}])
def test_right_weights_balance_the_missing_stage_of_a_confounded_study(large, options):
    fit = mr.mr_ate(
        "y ~ a", large, propensity="~ x", missing_propensity="~ s", cov_type="none", **options
    )
    table = fit.balance(["x", "s"], stage="missing")
    assert table["before"].min() > 0.05
    assert table["after"].abs().max() < 0.02


def test_right_weights_balance_censoring_in_a_confounded_study(large):
    models = {"propensity": "~ x", "censoring": "~ x", "cov_type": "none"}
    fit = mr.mr_survival("Surv(time, event) ~ a", large, horizon=1, **models)
    assert fit.balance("x", stage="missing")["after"].abs().max() < 0.02


def test_the_summary_gives_each_arms_effective_size(data):
    fit = mr.mr_ate("y ~ a", data, missing_propensity="~ s", **MODELS)
    sizes = 1 / (fit.weights**2).groupby(data["a"]).sum()
    header, *rows = fit.summary().tables[2].data
    assert [row[header.index("effective size")] for row in rows] == [f"{x:.1f}" for x in sizes]


def test_e_values_are_those_of_the_paper():
    """VanderWeele and Ding's 3.9 (1.8, 8.7) and 0.80 (0.71, 0.91); then one that may be null."""
    label = Label("", "ratio", level=1, reference=0, compares="risk")
    limits = np.array([[1.8, 8.7], [0.71, 0.91], [0.9, 2]])
    table = e_values([label] * 3, pd.Series([3.9, 0.8, 1.5]), limits)
    np.testing.assert_allclose(table, [[7.26, 3], [1.81, 1.43], [2.37, 1]], atol=0.005)


def ratios_of_risks(data):
    effect = mr.mr_ate("ill ~ a", data, family="binomial", scale="ratio", **MODELS)
    model = mr.mr_glm("ill ~ a + x", data, family="binomial")
    risks = {"horizon": 1, "measure": "risk", "propensity": "~ x"}
    yield from (effect, effect.subgroups("sex"), mr.pool([effect, effect]))
    yield mr.mr_ate("ill ~ a", data, **MODELS).contrasts(scale="ratio", reference=1)
    yield model.marginal_effects("a", scale="ratio")
    yield model.marginal_effects("a", scale="ratio").contrasts("pairwise")
    yield model.marginal_means("a").contrasts(scale="ratio", adjust="holm")
    yield mr.mr_survival("Surv(time, event) ~ a", data, scale="ratio", **risks)


def test_any_ratio_of_risks_has_an_e_value_that_would_explain_it_away(data):
    for result in ratios_of_risks(data):
        table = pickle.loads(pickle.dumps(result)).e_value()
        bias = table**2 / (2 * table - 1)  # the most that a confounder of this strength can cause
        np.testing.assert_allclose(np.log(bias["estimate"]), np.abs(np.log(result.params)))
        nearer = np.abs(np.log(result.conf_int())).min(axis=1) * (result.pvalues < 0.05)
        np.testing.assert_allclose(np.log(bias["limit"]), nearer, atol=1e-12)


def test_other_estimates_have_no_e_value(data):
    risks = mr.mr_ate("ill ~ a", data, **MODELS)
    for result in (
        risks,
        risks.contrasts(scale="odds-ratio"),
        risks.contrasts({"squared": {1: 2, 0: -2}}, scale="ratio"),
        mr.mr_ate("time ~ a", data, scale="ratio", **MODELS),
        mr.mr_survival("Surv(time, event) ~ a", data, horizon=1, scale="ratio"),
        mr.mr_survival("Surv(time, event) ~ a", data, horizon=1, measure="hazard"),
    ):
        with pytest.raises(FormulaError, match="ratio of two risks"):
            result.e_value()
