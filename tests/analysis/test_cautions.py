"""Data on which an estimate or its interval would mislead without a word."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression

from mrformula import (
    CalibrationError,
    Candidate,
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    InferenceWarning,
    WeightWarning,
    cel_glm,
    datasets,
    mr_ate,
    mr_gee,
    mr_glm,
    mr_impute,
    mr_mean,
    mr_quantreg,
    simulate,
)
from replication import estimates, han, validation
from tests.support import SINGLE, assert_influence_is_the_derivative, assert_same, make_study


def test_candidates_with_nothing_missing_name_the_usual_cause(study):
    data = study.assign(high=study["y"] >= 5)
    for call in (
        lambda: mr_glm("high ~ x", data, **SINGLE, family="binomial"),
        lambda: mr_ate("high ~ t", data, missing_propensity="~ s"),
        lambda: mr_impute("high", data, outcome="~ s", n_imputations=2),
    ):
        with pytest.warns(DataWarning, match=r"'high' is missing in no row.*I\(y >= 350\)"):
            call()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert mr_ate("high ~ t", data, propensity="~ x").nobs_complete == 300


def few_gaps(seed, count=3):
    data = make_study(100, seed)
    return data.assign(y=data["full"].mask(data.index < count))


@cache
def without_gaps(function, formula, seed):
    return function(formula.format("full"), few_gaps(seed), method="cc", cov_type="sandwich")


@pytest.mark.filterwarnings("ignore::mrformula.MRFormulaWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"calibration": "entropy"},
        {"method": "ensemble"},
        {"method": "aipw"},
        {"method": "mix", "n_splits": 2, "rng": 1},
    ],
)
def test_nearly_complete_data_always_fit(options):
    models = {"propensity": "~ x + s + age", "outcome": "~ x + s"}
    gaps = {f"missing_{role}": model for role, model in models.items()}
    for seed in range(12):
        data = few_gaps(seed, 1 + seed % 4)
        for function, formula, given in ((mr_glm, "{} ~ x", models), (mr_ate, "{} ~ t", gaps)):
            whole = without_gaps(function, formula, seed)
            first = {"propensity": "~ 1", "outcome": "~ 1"} if function is mr_ate else {}
            fit = function(formula.format("y"), data, **first, **given, **options, cov_type="none")
            assert (abs(fit.params - whole.params) < 1.2 * whole.bse).all()


def test_a_model_that_separates_a_few_gaps_is_set_aside():
    data = few_gaps(0)
    data.loc[:2, "s"] = 9.0
    with pytest.warns(ConvergenceWarning, match="propensity model 1 .* is set aside"):
        fit = mr_glm("y ~ x", data, propensity=["~ s", "~ z + x"])
    assert_same(fit, mr_glm("y ~ x", data, propensity="~ z + x"), rtol=1e-6)
    assert list(fit.candidates["redundant"]) == [True, False]
    assert_influence_is_the_derivative(fit)


def test_no_weights_in_a_small_sample_names_the_ensemble():
    data, models = (
        datasets.simulate_han(40, rng=0),
        {"propensity": han.PROPENSITY[0], "outcome": han.OUTCOME},
    )
    with pytest.raises(CalibrationError, match='use method="ensemble"'):
        mr_glm(han.FORMULA, data, **models)


def test_a_kind_of_row_without_respondents_is_named_instead(study):
    data = study.assign(y=study["full"].where(study["age"] <= 60))
    with pytest.raises(
        CalibrationError, match=r"\d+ rows have 'age' above 60 .up to 69., and no resp"
    ) as caught:
        mr_glm("y ~ x", data, propensity="~ age")
    assert "method=" not in str(caught.value)
    data = study.assign(t=1 * (study["x"] > 0))
    with pytest.raises(CalibrationError, match=r"'x' (above|below) .* no row of arm \d does"):
        mr_ate("full ~ t", data, propensity="~ x")


def test_heavy_weights_name_entropy_which_lightens_them():
    rng = np.random.default_rng(1)
    x = rng.normal(size=3000)
    data = {
        "x": x,
        "y": np.where(rng.random(3000) < expit(1.5 * x), x + rng.normal(size=3000), np.nan),
    }
    with pytest.warns(WeightWarning, match='Use calibration="entropy"'):
        heavy = mr_mean("y", data, outcome="~ x", cov_type="none")
    assert mr_mean("y", data, outcome="~ x", calibration="entropy").ess > 3 * heavy.ess


@pytest.mark.parametrize("formula", ["rating ~ t", "rating ~ t + x", "I(rating / 10 + 0.7) ~ t"])
def test_equal_tied_quantiles_are_not_significant(formula):
    data, rng = make_study(500), np.random.default_rng(0)
    data["rating"] = np.where(
        data["r"], rng.choice([1, 2, 3, 4, 5], 500, p=[0.1, 0.15, 0.5, 0.15, 0.1]), np.nan
    )
    for function in (mr_quantreg, mr_ate)[: 1 + ("x" not in formula)]:
        models = {"propensity" if function is mr_quantreg else "missing_propensity": "~ s"}
        with pytest.warns(InferenceWarning) as caught:
            fit = function(formula, data, **models, q=0.5, n_boot=50, rng=1)
        assert 'conf_int(method="percentile")' in str(caught[0].message)
        assert fit.params["t"] == 0
        assert not fit.pvalues["t"] < 0.05
        assert fit.conf_int(method="percentile").loc["t"].tolist() == [0, 0]


@pytest.mark.parametrize("cov_type", ["jackknife", "sandwich", "bootstrap"])
def test_an_exact_fit_has_no_significant_rounding_error(study, cov_type):
    data = study.assign(y=(0.1 + 0.7 * study["x"]).where(study["r"] == 1))
    with pytest.warns(InferenceWarning, match="beyond rounding error"):
        fit = mr_glm("y ~ x + age + t", data, propensity="~ s", cov_type=cov_type, n_boot=30)
    assert (fit.bse == 0).all()
    assert fit.pvalues.isna().all()


def test_few_clusters_get_the_jackknife_in_place_of_a_default_sandwich():
    data = make_study(500)
    data["ward"] = data["clinic"] % 10
    learner = {
        "propensity": "~ s",
        "outcome": Candidate("~ . + s", learner=LinearRegression()),
        "rng": 1,
    }
    expected = mr_glm("y ~ x", data, propensity="~ s", outcome="~ . + s", groups="ward")
    for fit in (
        mr_glm("y ~ x", data, **learner, groups="ward"),
        cel_glm("y ~ x", data, **SINGLE, groups="ward", bandwidth=0.6),
    ):
        assert fit.cov_type == "jackknife"
        np.testing.assert_allclose(fit.bse, expected.bse, rtol=0.3)
    alone = mr_glm("y ~ x", data, outcome=learner["outcome"], groups="ward")
    assert alone.cov_type == "jackknife"
    assert mr_glm("y ~ x", data, **learner, groups=data.index % 50).cov_type == "sandwich"
    with pytest.raises(FormulaError, match="not valid for a learner"):
        mr_glm("y ~ x", data, **learner, cov_type="jackknife")


def test_a_coefficient_or_an_arm_on_very_few_clusters(study):
    data = study.assign(special=1 * (study["clinic"] < 2))
    with pytest.warns(
        InferenceWarning, match=r"of 'special' rests on very few clusters .in effect 2"
    ):
        mr_glm("y ~ x + special", data, propensity="~ s", groups="clinic")
    with pytest.warns(InferenceWarning, match="of arm 1 rests on very few clusters"):
        mr_ate("full ~ special", data, outcome="~ x", groups="clinic")


def test_mixing_warns_when_its_running_shares_matter():
    data = validation.treatment_study(1000, np.random.default_rng(2))
    options = {"propensity": [validation.RIGHT, validation.WRONG], "outcome": validation.WRONG}
    options |= {"method": "mix", "n_boot": 60, "n_splits": 2, "rng": 1}
    with pytest.warns(InferenceWarning, match='standard errors with shares="final"'):
        running = mr_ate("y ~ arm", data, **options)
    final = mr_ate("y ~ arm", data, **options, shares="final")
    right = mr_ate(
        "y ~ arm", data, propensity=validation.RIGHT, outcome=validation.WRONG, method="aipw"
    )
    assert (
        abs(final.params - right.params).item() < 0.02 < abs(running.params - right.params).item()
    )


def confounded_gaps(n=30_000):
    """Treatment and being missing both rise with |x|, of which the outcome knows nothing."""
    rng = np.random.default_rng(0)
    x, u, noise = rng.uniform(-1.7, 1.7, (3, n))
    t, missing = 1 * (rng.random(n) < expit(1.7 * abs(x) - 1.5)), expit(2.5 * abs(x) - 3)
    y = np.where(rng.random(n) < missing, np.nan, t + x + noise)
    return pd.DataFrame({"x": x, "u": u, "t": t, "y": y, "far": abs(x) > 1}), missing


@pytest.mark.parametrize("method", ["mr", "aipw", "ensemble"])
@pytest.mark.parametrize("missing_propensity", ["~ abs(x)", "~ 1"])
def test_a_shift_is_right_when_only_an_outcome_model_handles_confounding(
    method, missing_propensity
):
    data, missing = confounded_gaps()
    models = {
        "propensity": "~ 1",
        "outcome": "~ x",
        "missing_outcome": "~ x",
        "missing_propensity": missing_propensity,
    }
    fit = mr_ate("y ~ t", data, **models, method=method, cov_type="sandwich")
    moved = fit.sensitivity({1: -2}).summary_frame()["estimate"].item() - fit.params.item()
    assert moved == pytest.approx(-2 * missing.mean(), abs=0.02)


def test_a_shift_warns_of_variables_that_it_cannot_adjust_for():
    data = confounded_gaps(2000)[0]
    fit = mr_ate(
        "y ~ t", data, outcome="~ x", missing_propensity=["~ abs(x)", "~ u"], cov_type="sandwich"
    )
    with pytest.warns(InferenceWarning, match="but not for 'u'"):
        fit.sensitivity({1: -2})
    assert_influence_is_the_derivative(
        mr_ate("y ~ t", data, outcome="~ x", missing_propensity="~ abs(x)"), shift=1.0
    )


def test_a_missing_outcome_in_mr_ate_explains_the_two_kinds_of_propensity(study):
    with pytest.raises(
        DataError, match=r'(?s)propensity= models the treatment.*mr_ate."y ~ t", data'
    ):
        mr_ate("y ~ t", study, propensity="~ s")
    fit = mr_ate("y ~ t", study, propensity="~ x", outcome="~ age", missing_propensity="~ s")
    assert "Taken as measured before treatment: x, age." in repr(fit)


@pytest.mark.parametrize("calibration", ["el", "entropy"])
def test_a_level_that_only_zero_weights_satisfy_is_refused_by_name(study, calibration):
    """The level's two respondents lie on one side of its constraint."""
    level = [
        *study.query("r == 1 and s > 1").index[:2],
        *study.query("r == 0 and s < -1").index[:6],
    ]
    data = study.assign(site=study["site"].mask(study.index.isin(level), "east"))
    with pytest.raises(CalibrationError, match="'site' is 'east' in only 2 respondents"):
        mr_glm("y ~ site", data, outcome="~ . + s", calibration=calibration)


def test_a_ratio_of_mean_logarithms_warns(study):
    with pytest.warns(InferenceWarning, match="geometric means"):
        fit = mr_ate("log(cost) ~ t", study, missing_propensity="~ s", scale="ratio")
    assert "null ratio" not in repr(fit.marginal_effects("t"))
    with pytest.warns(InferenceWarning, match="geometric means"):
        mr_glm("log(cost) ~ t", study, propensity="~ s").marginal_effects("t", scale="ratio")


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = function(*args, **options)
    return fit, " ".join(repr(fit).split())


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_separation_of_observed_rows_is_a_note_and_of_missing_rows_a_warning(study, link):
    models = {"propensity": ["~ s", Candidate("~ keen", link=link)]}
    data = study.assign(keen=(study["r"] == 1) & (study["x"] > 1))
    fit, summary = quietly(mr_glm, "y ~ x", data, **models)
    assert 'separation in propensity model 2 ("~ keen"). The rows' in summary
    assert fit.candidates["separated"].tolist() == [False, True]
    assert fit.n_failed == 0

    data["keen"] = np.maximum(study["x"] - 1, 0) * (1 - study["r"])
    with pytest.warns(ConvergenceWarning, match="separation in propensity model 1") as caught:
        mr_glm("y ~ x", data, propensity=models["propensity"][1], method="ipw", cov_type="none")
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("ignore::mrformula.WeightWarning")
def test_separation_of_an_arm_or_of_every_response_still_warns(study):
    data = study.assign(keen=study["t"] * (study["x"] > 1), hint=study["event"].fillna(0))
    with pytest.warns(ConvergenceWarning, match="separation in propensity model 1"):
        mr_ate("full ~ t", data, propensity="~ keen", method="ipw", cov_type="none")
    with pytest.warns(ConvergenceWarning, match="separation in outcome model 1"):
        mr_mean("event", data, outcome="~ hint", family="binomial", method="or", cov_type="none")


def test_one_warning_names_every_visit_that_has_its_cause():
    data = estimates.small_visits(200, np.random.default_rng(0))
    is_last_seen = data["y"].notna() & data.groupby("id")["y"].shift(-1).isna()
    data["farewell"] = is_last_seen * (data["id"] % 2) * data["age"].abs()
    options = estimates.VISITS | {
        "propensity": "~ lag(farewell)",
        "method": "ipw",
        "cov_type": "none",
    }
    with pytest.warns(ConvergenceWarning, match="at visit 2, at visit 3") as caught:
        mr_gee("y ~ arm", data, **options)
    assert len(caught) == 1


def test_valid_small_trials_seldom_warn():
    for generate, estimators, truth, _ in estimates.small_trials().values():
        study = simulate(generate, estimators, truth=truth, n_replications=5, rng=1)
        assert not study.summary_frame()["n_failed"].any()
