import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from mrformula import (
    CalibrationError,
    Candidate,
    DataError,
    DataWarning,
    FormulaError,
    Known,
    WeightWarning,
    mr_ate,
)
from replication import validation
from tests.support import assert_influence_is_the_derivative, assert_same, make_study

BASELINE = {"propensity": "~ x + age", "outcome": "~ x + z"}
GAPS = {"missing_propensity": "~ s + z", "missing_outcome": "~ x + s"}


def test_single_model_methods_follow_wangs_equations(study):
    pi, t, y = smf.logit("t ~ x + age", study).fit(disp=0).predict(), study["t"], study["full"]
    m0, m1 = (smf.ols("full ~ x + z", study[t == arm]).fit().predict(study) for arm in (0, 1))
    odds = pi / (1 - pi)
    expected = {
        ("cc", "ate"): y[t == 1].mean() - y[t == 0].mean(),
        ("ipw", "ate"): (t * y / pi - (1 - t) * y / (1 - pi)).mean(),
        ("or", "ate"): (m1 - m0).mean(),
        ("aipw", "ate"): (m1 + t * (y - m1) / pi - m0 - (1 - t) * (y - m0) / (1 - pi)).mean(),
        ("ipw", "att"): (t * y - (1 - t) * odds * y).sum() / t.sum(),
        ("or", "att"): (y - m0)[t == 1].mean(),
        ("aipw", "att"): ((t - (1 - t) * odds) * (y - m0)).sum() / t.sum(),
    }
    for (method, estimand), value in expected.items():
        fit = mr_ate(
            "full ~ t", study, **BASELINE, method=method, estimand=estimand, cov_type="none"
        )
        assert fit.params["t"] == pytest.approx(value)


def test_each_arm_is_calibrated_on_its_own_multinomial_probability(study):
    fit = mr_ate("full ~ arm", study, propensity="~ x + age", cov_type="none")
    probabilities = smf.mnlogit("arm ~ x + age", study).fit(disp=0).predict()
    for arm in range(3):
        weights = fit.weights * (study["arm"] == arm)
        assert weights.sum() == pytest.approx(1)
        assert weights @ probabilities[:, arm] == pytest.approx(probabilities[:, arm].mean())
        assert weights @ study["full"] == pytest.approx(fit.arm_means[arm])


@pytest.mark.parametrize("method", ["mr", "ipw", "aipw", "or", "cc"])
@pytest.mark.parametrize(
    ("formula", "estimand"),
    [("full ~ t", "att"), ("full ~ arm", "ate"), ("y ~ t", "att"), ("event ~ arm", "ate")],
)
def test_sandwich_is_the_derivative_in_the_case_weights(method, formula, estimand):
    options = {"family": "binomial" if "event" in formula else "gaussian", "estimand": estimand}
    fit = mr_ate(
        formula, make_study(600), **BASELINE, **GAPS, **options, method=method, cov_type="none"
    )
    assert_influence_is_the_derivative(fit)


@pytest.mark.filterwarnings("ignore::mrformula.WeightWarning")
@pytest.mark.parametrize(
    "title",
    [
        "Average treatment effect",
        "Effect on the treated",
        "Three arms",
        "Treatment and a missing outcome",
    ],
)
def test_every_way_of_being_right_recovers_the_truth(title):
    generate, estimators, truth, _ = validation.studies()[f"{title}, n = 1000"]
    data = generate.func(60_000, rng=np.random.default_rng(1), **generate.keywords)
    truth = list(truth.values()) if isinstance(truth, dict) else truth
    for name, estimator in estimators.items():
        if name == "control: rows dropped":
            with pytest.warns(DataWarning, match="Dropped"):
                fit = estimator(data, cov_type="sandwich")
        else:
            fit = estimator(data, cov_type="jackknife")
        distance = np.abs(fit.params - truth) / fit.bse
        assert (distance > 6).all() if name.startswith("control") else (distance < 3).all(), name


@pytest.mark.parametrize(
    ("recode", "name", "reference"),
    [
        (lambda t: t == 1, "t[T.True]", False),
        (lambda t: t.map({0: "control", 1: "drug"}), "t[T.drug]", "control"),
        (
            lambda t: pd.Categorical.from_codes(t, ["placebo", "drug", "unused"]),
            "t[T.drug]",
            "placebo",
        ),
        (lambda t: 10.0 + 10 * t, "t[T.20]", 10),
    ],
)
def test_treatment_types(study, recode, name, reference):
    data = study.assign(t=recode(study["t"]))
    fit = mr_ate("full ~ t", data, **BASELINE)
    assert_same(fit, mr_ate("full ~ t", study, **BASELINE))
    assert (list(fit.params.index), fit.reference) == ([name], reference)
    assert f"reference arm {reference!r}" in " ".join(fit.summary().as_text().split())
    np.testing.assert_allclose(fit.predict(data.head()), fit.arm_means.iloc[study["t"].head()])


def test_reference_changes_only_the_contrasts(study):
    first, second = (mr_ate("full ~ arm", study, **BASELINE, reference=arm) for arm in (0, 1))
    assert list(second.params.index) == ["arm[T.0]", "arm[T.2]"]
    across = first.t_test("arm[T.2] - arm[T.1]")
    assert (across.effect[0], across.sd.item()) == pytest.approx(
        (second.params.iloc[1], second.bse.iloc[1])
    )
    joint = first.arms.wald_test("arm[0] = arm[1], arm[0] = arm[2]").statistic
    assert joint == pytest.approx(second.wald_test_terms().table["statistic"].item())
    assert first.cov_joint().loc["arm[T.1]", "arm[T.2]"] == pytest.approx(
        first.cov_params().iloc[0, 1]
    )


def test_a_treatment_in_an_outcome_formula_is_held_at_each_arm(study):
    expected = mr_ate("full ~ t", study, outcome="~ x", method="or")
    for formula in ("~ . + x", "~ t * x", "~ t:x + x", "~ C(t) * x"):
        assert_same(mr_ate("full ~ t", study, outcome=formula, method="or"), expected)


@pytest.mark.parametrize(("scale", "family"), [("ratio", "poisson"), ("odds-ratio", "binomial")])
def test_ratios_match_the_saturated_glm(study, scale, family):
    import statsmodels.api as sm

    complete = study.dropna()
    fit = mr_ate("event ~ t", complete, method="cc", scale=scale, cov_type="sandwich")
    glm = smf.glm("event ~ t", complete, family=getattr(sm.families, family.title())()).fit(
        cov_type="HC0"
    )
    assert fit.params["t"] == pytest.approx(np.exp(glm.params["t"]))
    np.testing.assert_allclose(fit.conf_int().loc["t"], np.exp(glm.conf_int().loc["t"]), rtol=1e-6)
    for pvalue in (fit.pvalues["t"], fit.wald_test("t = 1").pvalue, fit.t_test("t = 1").pvalue):
        assert pvalue == pytest.approx(glm.pvalues["t"], rel=1e-5)
    with pytest.raises(FormulaError, match='write "t = 1"'):
        fit.wald_test("t = 0")


def test_known_probabilities_and_predictions(study):
    data = study.assign(p=smf.logit("t ~ x + age", study).fit(disp=0).predict())
    for arm in (0, 1):
        data[f"m{arm}"] = smf.ols("full ~ x + z", study[study["t"] == arm]).fit().predict(study)
    known = mr_ate("full ~ t", data, propensity=Known("p"), outcome=Known(["m0", "m1"]))
    assert known.params["t"] == pytest.approx(mr_ate("full ~ t", study, **BASELINE).params["t"])
    with pytest.raises(FormulaError, match="one column for each arm"):
        mr_ate("full ~ t", data, outcome=Known("m0"))


def test_small_arm_with_binary_covariates(study):
    data = study.assign(t=np.arange(300) < 12, old=study["age"] > 45)
    fit = mr_ate("full ~ t", data, propensity="~ z", outcome=["~ z", "~ old"], cov_type="sandwich")
    treated = fit.weights * data["t"]
    assert treated @ data[["z", "old"]].astype(float).to_numpy() == pytest.approx(
        data[["z", "old"]].mean()
    )
    assert 0 < fit.bse.item() < 1


def test_poor_overlap_names_the_arm(study):
    noise = np.random.default_rng(0).logistic(size=300)
    data = study.assign(t=np.where(4 * study["x"] > noise, "drug", "control"))
    with pytest.warns(WeightWarning) as caught:
        mr_ate("full ~ t", data, propensity="~ x", method="ipw")
    assert any("Overlap is poor for arm 'drug'" in str(each.message) for each in caught)
    with pytest.raises(CalibrationError, match="of arm False"):
        mr_ate("full ~ t", study.assign(t=study["x"] > -0.5), outcome="~ x")


def test_a_level_that_an_arm_lacks_is_reported(study):
    data = study.assign(
        site=study["site"].mask((study["t"] == 1) & (study["site"] == "west"), "north")
    )
    with pytest.warns(DataWarning, match=r"in arm 1 cannot estimate 'site\[T.west\]'"):
        mr_ate("full ~ t", data, outcome="~ site + x")


def test_a_missing_outcome_needs_models_or_consent(study):
    with pytest.raises(
        DataError, match=r'(?s)missing_propensity=.*missing_outcome=.*missing="drop"'
    ):
        mr_ate("y ~ t", study, **BASELINE)
    with pytest.warns(DataWarning, match=f"Dropped {study['y'].isna().sum()} of 300"):
        dropped = mr_ate("y ~ t", study, **BASELINE, missing="drop")
    assert_same(dropped, mr_ate("y ~ t", study.dropna(), **BASELINE))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("full ~ t + x", {}, "one variable on the right"),
        ("full ~ s", {}, "300 distinct values"),
        ("full ~ tt", {}, "Did you mean 't'"),
        ("full ~ arm", {"estimand": "att"}, "has 3 arms"),
        ("full ~ arm", {"propensity": Candidate("~ x", link="probit")}, "multinomial logit"),
        ("full ~ t", {"reference": 2}, "Use one of 0, 1"),
        ("full ~ t", {"propensity": "~ x + t"}, "uses the treatment"),
        ("full ~ t", {"scale": "odds-ratio"}, "between 0 and 1"),
        ("I(full - 50) ~ t", {"scale": "ratio"}, "above zero"),
        ("y ~ t", {**GAPS, "cov_type": "efficient"}, "does not cover missing outcomes"),
    ],
)
def test_errors(study, formula, options, message):
    with pytest.raises((DataError, FormulaError), match=message):
        mr_ate(formula, study, **{**BASELINE, **options})


def test_the_summary_says_that_a_dot_adds_nothing(study):
    for outcome, is_noted in (("~ . + x", True), ("~ I(0.5 * x)", False)):
        summary = mr_ate("full ~ t", study, outcome=outcome, cov_type="none").summary()
        assert ("'.' adds nothing" in summary.as_text()) is is_noted
