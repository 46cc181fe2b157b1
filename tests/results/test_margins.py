"""Marginal means and effects, against R's emmeans, statsmodels and predictions averaged by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, logit
from statsmodels.tools.numdiff import approx_fprime

from mrformula import (
    DataError,
    FormulaError,
    InferenceWarning,
    cel_glm,
    mr_ate,
    mr_glm,
    mr_impute,
    mr_quantreg,
    pool,
)
from tests.support import SINGLE, assert_same, make_study

PLAIN = {"method": "cc", "cov_type": "sandwich"}

# Estimates and standard errors from emmeans 1.8.4, by emmeans.R.
EMMEANS = {
    "means": [[400.6825228, 6.99365349], [444.0223012, 6.35982183], [412.5172562, 6.230547886],
              [421.1651876, 6.234763922]],
    "pairs": [[43.339778449, 9.468551232], [11.834733387, 9.379693895],
              [20.482664783, 9.358434081], [-31.505045063, 8.9044053],
              [-22.857113667, 8.907165696], [8.647931396, 8.808340367]],
    "slopes": [[0.537912535, 0.06862601637], [0.6801563959, 0.05278326366],
               [0.4926082255, 0.05222574911], [0.5447832051, 0.05816719341]],
    "cells": [[315.4135793, 15.74766737], [337.1187265, 12.8483398], [340.4939205, 11.36975105],
              [343.9254993, 13.04479731], [326.7522757, 17.71339657], [347.3439068, 14.17018985],
              [328.8308868, 17.17637206], [321.860195, 15.60121686]],
    "risks": [[0.2997620663, 0.01947241318], [0.3699429723, 0.02161120195],
              [0.3160068084, 0.01986726618], [0.3350108547, 0.01995250086]],
    "ratio": [[0.21035981737, 0.08737558093], [0.05277471142, 0.09040712165],
              [0.11117388576, 0.0881167053]],
    "odds-ratio": [[0.31596966459, 0.1311766928], [0.07624693029, 0.1306011856],
                   [0.16282335067, 0.1289272963]],
}  # fmt: skip


def assert_numbers(result, expected):
    np.testing.assert_allclose(np.column_stack([result.params, result.bse]), expected, rtol=1e-6)


def test_a_linear_model_agrees_with_emmeans(trial, engine):
    formula = "cd496 ~ factor(arms) * (race + cd40) + age"
    fit = mr_glm(formula, trial, **PLAIN, engine=engine)
    means = fit.marginal_means("arms")
    assert_numbers(means, EMMEANS["means"])
    assert_numbers(fit.marginal_effects("arms"), EMMEANS["pairs"][:3])
    assert_numbers(fit.marginal_effects("cd40", by="arms"), EMMEANS["slopes"])
    at = {"cd40": 200, "age": 40}
    assert_numbers(fit.marginal_means("arms", by="race", at=at), EMMEANS["cells"])
    pairs = means.t_test_pairwise("arms").result_frame
    np.testing.assert_allclose(pairs[["coef", "std err"]], EMMEANS["pairs"], rtol=1e-6)


def test_a_logistic_model_agrees_with_emmeans(trial):
    fit = mr_glm("offtrt ~ C(arms) * race + symptom", trial, family="binomial", **PLAIN)
    risks = fit.marginal_means("C(arms)")
    assert_numbers(risks, EMMEANS["risks"])
    p, error = np.transpose(EMMEANS["risks"])
    upper = expit(logit(p) + 1.959964 * error / (p * (1 - p)))
    np.testing.assert_allclose(risks.conf_int()[1], upper, rtol=1e-6)
    for scale in ("ratio", "odds-ratio"):
        log, error = np.transpose(EMMEANS[scale])
        effects = fit.marginal_effects("arms", scale=scale)
        np.testing.assert_allclose(effects.params, np.exp(log), rtol=1e-6)
        np.testing.assert_allclose(effects.conf_int()[0], np.exp(log - 1.959964 * error), rtol=1e-6)
        np.testing.assert_allclose(effects.tvalues, log / error, rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"at": "mean", "method": "eyex"},
        {"at": "median", "method": "dyex"},
        {"at": "zero"},
        {"method": "eydx", "dummy": True},
        {"dummy": True, "count": True},
        {"atexog": {3: 1.5}, "at": "mean"},
        {"atexog": np.array([[1.0, 0, 1, 0.5, 40], [1, 1, 0, -1, 30]])},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning:statsmodels")
def test_get_margeff_is_that_of_statsmodels(study, options):
    data, formula = study.dropna(), "event ~ site + x + age"
    ours = mr_glm(formula, data, family="binomial", **PLAIN).get_margeff(**options)
    theirs = smf.logit(formula, data).fit(cov_type="HC0", disp=0, tol=1e-12).get_margeff(**options)
    pd.testing.assert_frame_equal(ours.summary_frame(), theirs.summary_frame(), rtol=1e-5)
    np.testing.assert_allclose(ours.margeff_cov, theirs.margeff_cov, rtol=1e-5, atol=1e-12)
    assert pickle.loads(pickle.dumps(ours)).summary().as_text() == ours.summary().as_text()


def test_get_margeff_for_each_row_and_in_an_interaction(study):
    data = study.dropna()
    fit = mr_glm("count ~ x * z", data, family="poisson", **PLAIN)
    theirs = smf.poisson("count ~ x * z", data).fit(disp=0).get_margeff("all")
    np.testing.assert_allclose(fit.get_margeff("all").margeff, theirs.margeff, rtol=1e-6)
    assert "Each column is moved alone" in repr(fit.get_margeff())


LINKS = {"difference": lambda mean: mean, "ratio": np.log, "odds-ratio": logit}


@pytest.mark.parametrize("scale", LINKS)
@pytest.mark.parametrize("link", ["Logit", "CLogLog"])
def test_effects_are_weighted_averages_over_every_row(study, scale, link):
    family = sm.families.Binomial(getattr(sm.families.links, link)())
    formula = "event ~ t * x + I(x^2) + site + offset(0.1 * s)"
    fit = mr_glm(formula, study, **SINGLE, family=family, weights="w", cov_type="sandwich")
    rows = study[study["site"] == "south"]

    def mean(coef, **changes):
        d = rows.assign(**changes)
        eta = coef[0] + coef[1] + coef[3:] @ [d.t, d.x, d.t * d.x, d.x**2] + 0.1 * d.s
        return LINKS[scale](np.average(family.link.inverse(eta), weights=d.w))

    by_hand = {
        "t=1 vs 0": lambda coef: mean(coef, t=1) - mean(coef, t=0),
        "x": lambda coef: (mean(coef, x=rows.x + 1e-4) - mean(coef, x=rows.x - 1e-4)) / 2e-4,
    }
    for name, effect in by_hand.items():
        found = fit.marginal_effects(name[0], by="site", scale=scale)
        gradient = approx_fprime(fit.params.to_numpy(), effect, 1e-4, centered=True)
        value, error = (
            effect(fit.params.to_numpy()),
            (gradient @ fit.cov_params() @ gradient) ** 0.5,
        )
        row = found.summary_frame().loc[f"{name}, site=south"]
        expected = value if scale == "difference" else np.exp(value), value / error
        assert (row["estimate"], row["statistic"]) == pytest.approx(expected, rel=1e-5)


@settings(max_examples=8)
@given(st.floats(-8, 9).map(lambda power: 10**power), st.floats(0, 2000))
def test_a_slope_follows_its_variables_units(factor, shift):
    data = make_study()
    options = {"family": "poisson", **PLAIN}
    plain = mr_glm("count ~ ns(x, 3) * z", data, **options).marginal_effects("x")
    moved = mr_glm("count ~ ns(x, 3) * z", data.assign(x=(data.x + shift) * factor), **options)
    found = moved.marginal_effects("x")
    expected = [plain.params, plain.bse]
    np.testing.assert_allclose([found.params * factor, found.bse * factor], expected, rtol=1e-5)


def test_the_slope_of_a_logarithm_of_a_skewed_variable(study):
    data = study.assign(dose=np.exp(2 * study["x"]))
    fit = mr_glm("y ~ log(dose)", data, **PLAIN)
    slope = fit.params["log(dose)"] * (1 / data["dose"]).mean()
    assert fit.marginal_effects("dose").params.item() == pytest.approx(slope, rel=1e-5)
    at_points = fit.marginal_effects("dose", at={"dose": [1, 2]}).params
    np.testing.assert_allclose(at_points, fit.params["log(dose)"] / np.array([1, 2]), rtol=1e-6)


def test_levels_come_in_the_models_order_under_its_names(study):
    fit = mr_glm(
        'y ~ relevel(factor(site), ref="west") + factor(z, labels=c("no", "yes"))', study, **PLAIN
    )
    assert list(fit.marginal_effects("site").params.index) == [
        "site=north vs west",
        "site=south vs west",
    ]
    assert fit.marginal_effects("z").params["z=yes vs no"] == pytest.approx(fit.params.iloc[-1])
    turned = fit.marginal_effects("z", at={"z": [1, "no"]})
    assert turned.params["z=no vs yes"] == pytest.approx(-fit.params.iloc[-1])


def test_equal_effects_is_the_test_of_the_interaction(study):
    fit = mr_glm("y ~ C(arm) * site + x", study, **SINGLE, groups="clinic", cov_type="sandwich")
    effects = fit.marginal_effects("arm", by="site")
    expected, test = fit.wald_test_terms().table.loc["C(arm):site"], effects.equality_test()
    assert (test.pvalue, test.df_num) == pytest.approx((expected["pvalue"], 4))
    assert f"p = {test.pvalue:.3f}" in repr(effects).replace("\n", " ")
    # One coefficient ties the three effects together.
    trend = mr_glm("y ~ t * arm", study, **PLAIN)
    test = trend.marginal_effects("t", by="arm").equality_test()
    assert test.pvalue == pytest.approx(trend.pvalues["t:arm"])


@pytest.mark.parametrize("variable", ["t", "x"])
def test_effects_that_the_model_makes_equal_have_no_test(study, variable):
    effects = mr_glm("y ~ t + scale(x) + site", study, **PLAIN).marginal_effects(
        variable, by="site"
    )
    assert np.isnan(effects.equality_test().pvalue)
    assert "has no interaction" in repr(effects)


def test_an_effect_that_the_model_fixes_at_zero_has_no_test(study):
    fit = mr_glm("y ~ center(x):t + I(center(age)^2)", study, **PLAIN)
    assert np.isnan([fit.marginal_effects(name).pvalues.item() for name in ("t", "age")]).all()


def test_an_offset_is_each_rows_own_unless_it_is_set(study):
    fit = mr_glm("count ~ t", study, family="poisson", offset="s", **PLAIN)
    rates = np.exp(fit.params.cumsum())
    np.testing.assert_allclose(fit.marginal_means("t").params, rates * np.exp(study["s"]).mean())
    np.testing.assert_allclose(fit.marginal_means("t", at={"s": 0}).params, rates)


def test_missing_covariates_are_stood_for_by_the_weights(study):
    data = study.assign(x=study["x"].where(study["r"] == 1))
    fit = mr_glm("full ~ t * x", data, propensity="~ s + z", missing="model", cov_type="sandwich")
    b = fit.params
    expected = b["t"] + b["t:x"] * (fit.weights * data["x"]).sum()
    assert fit.marginal_effects("t").params.item() == pytest.approx(expected)
    at_zero = fit.marginal_means("x", at={"x": 0}).params.item()
    assert at_zero == pytest.approx(b["Intercept"] + b["t"] * data["t"].mean())


def test_pooled_effects_follow_rubins_rules(study):
    imputed = mr_impute("y", study, outcome="~ x + s", by=["t", "z"], n_imputations=5, rng=1)
    centred = [frame.assign(z=frame["z"] - frame["z"].mean()) for frame in imputed]
    expected = pool(smf.ols("y ~ t * z", frame).fit() for frame in centred).summary_frame().loc["t"]
    for pooled in (
        imputed.fit("y ~ t * z"),
        pool(smf.ols("y ~ t * z", frame).fit() for frame in imputed),
        pool(smf.glm("y ~ C(t) * z", frame).fit() for frame in imputed),
    ):
        for each in (pooled, pickle.loads(pickle.dumps(pooled))):
            np.testing.assert_allclose(each.marginal_effects("t").summary_frame().iloc[0], expected)


@pytest.mark.filterwarnings("ignore:Donors were not matched")
def test_an_imputed_covariate_is_averaged_over_every_data_set(study):
    imputed = mr_impute("y", study, outcome="~ x + s", n_imputations=3, rng=1)
    long = imputed.to_long(include_original=False)
    theirs = pool(smf.logit("t ~ y + z", frame).fit(disp=0) for frame in imputed)
    ours = pool(mr_glm("t ~ y + z", frame, family="binomial", **PLAIN) for frame in imputed)
    for pooled in (imputed.fit("t ~ y + z", family="binomial"), theirs, ours):
        expected = [
            expit(pooled.params @ [1 + 0 * long.y, long.y, z + 0 * long.y]).mean() for z in (0, 1)
        ]
        np.testing.assert_allclose(pooled.marginal_means("z").params, expected)
    unlike = pool(smf.ols("full ~ center(y) + z", frame).fit() for frame in imputed)
    with pytest.raises(FormulaError, match="same knots and scalings"):
        unlike.marginal_means("z")


def test_other_kinds_of_fit(study):
    cel = cel_glm("y ~ x + z", study, **SINGLE, bandwidth=0.8, cov_type="sandwich")
    assert_numbers(cel.marginal_effects("z"), [[cel.params["z"], cel.bse["z"]]])
    quartiles = mr_quantreg("y ~ t", study, propensity="~ s", q=[0.25, 0.75], n_boot=30, rng=1)
    effects = quartiles.marginal_effects("t")
    assert list(effects.params.index) == ["t=1 vs 0, q=0.25", "t=1 vs 0, q=0.75"]
    percentiles = quartiles.conf_int(method="percentile", cols=[1, 3])
    np.testing.assert_allclose(effects.conf_int(method="percentile"), percentiles)


def test_they_are_saved_without_the_data(study):
    fit = mr_glm("event ~ t * site", study, **SINGLE, family="binomial", cov_type="sandwich")
    for result in (fit.marginal_means("t"), fit.marginal_effects("t", by="site", scale="ratio")):
        content = pickle.dumps(result)
        assert len(content) < 3000
        assert repr(pickle.loads(content)) == repr(result)
    assert_same(pickle.loads(pickle.dumps(fit)).marginal_means("t"), fit.marginal_means("t"))


@pytest.mark.parametrize(
    ("formula", "variable", "options", "message"),
    [
        ("y ~ site", "sight", {}, "Did you mean 'site'"),
        ("y ~ log(age)", "log(age)", {}, "Name the column itself"),
        ("y ~ I(age > 40)", "age", {}, "no slope"),
        ("y ~ floor(age / 10)", "age", {}, "no slope"),
        ("y ~ age + ifelse(age > 40.5, 1, 0)", "age", {}, "no slope"),
        ("y ~ I(age + (age > 40))", "age", {"at": {"age": 40}}, "no slope"),
        ("y ~ I(x - x.mean())", "x", {}, "depends on the other rows"),
        ("y ~ t * x", "t", {"by": "x"}, "too many for subgroups"),
        ("y ~ t * site", "t", {"by": "t"}, "already in use"),
        ("y ~ t * site", "t", {"at": {"site": "east"}}, "no level 'east'"),
        ("y ~ t * x", "t", {"at": {"x": "mean"}}, "finite number"),
        ("y ~ t * x", "t", {"at": {"age": 3}}, "not a variable of the main formula"),
        ("y ~ t", "t", {"at": {"t": 1}}, "at least two"),
        ("y ~ t", "t", {"scale": "odds-ratio"}, "between 0 and 1"),
        ("y ~ t", "t", {"scale": "odds"}, "not an option"),
    ],
)
def test_what_cannot_be_answered_says_why(study, formula, variable, options, message):
    with pytest.raises((FormulaError, DataError), match=message):
        mr_glm(formula, study, **PLAIN).marginal_effects(variable, **options)


def test_cautions(study):
    fit = mr_glm("y ~ t + x", study, **PLAIN)
    with pytest.warns(InferenceWarning, match="cannot tell those subgroups apart"):
        fit.marginal_means("t", by="site")
    assert "outside the data's range" in repr(fit.marginal_means("x", at={"x": [0, 50]}))
    with pytest.raises(FormulaError, match="none for subgroups"):
        mr_ate("y ~ t", study, **PLAIN).marginal_effects("t", by="site")
    with pytest.raises(FormulaError, match="is continuous"):
        fit.marginal_means("x")
    fit.remove_data()
    with pytest.raises(DataError, match="holds none"):
        fit.marginal_means("t")


@pytest.mark.parametrize("term", ["site", "C(site, Sum)", "0 + site", "C(z)"])
def test_pairwise_tests_are_those_of_statsmodels(study, term):
    data, name = study.dropna(), term.removeprefix("0 + ")
    ours = mr_glm(f"y ~ {term} + x", data, **PLAIN).t_test_pairwise(name, ["hs", "fdr_bh"])
    theirs = smf.glm(f"y ~ {term} + x", data).fit(cov_type="HC0")
    if term == "C(z)":  # statsmodels cannot correct a single test
        assert ours.result_frame["pvalue-hs"].item() == pytest.approx(theirs.pvalues.iloc[1])
    else:
        expected = theirs.t_test_pairwise(name, ["hs", "fdr_bh"]).result_frame
        pd.testing.assert_frame_equal(ours.result_frame, expected)


def test_pairs_of_arms(study):
    options = {"outcome": "~ x", "cov_type": "sandwich", "scale": "ratio"}
    effect, other = (mr_ate("full ~ arm", study, **options, reference=each) for each in (2, 1))
    row = effect.t_test_pairwise("arm").result_frame.loc["log(2/1)"]
    expected = np.log(other.params["arm[T.2]"]), other.pvalues["arm[T.2]"]
    assert (row["coef"], row["P>|z|"]) == pytest.approx(expected)
    differences = effect.arms.t_test_pairwise("arm").result_frame["coef"]
    assert differences["2-0"] == pytest.approx(effect.arm_means[2] - effect.arm_means[0])
    with pytest.raises(FormulaError, match="on the result of marginal_means"):
        mr_glm("y ~ site * z", study, **PLAIN).t_test_pairwise("site:z")
