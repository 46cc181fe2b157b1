"""Shares of a factor, against R's survey, statsmodels and the means of its indicators."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression, Ridge

from mrformula import Candidate, DataError, FormulaError, InferenceWarning, Known, compare, mr_mean
from mrformula.methods.registry import methods_for
from tests.analysis.test_survey_design import NHANES, nhanes  # noqa: F401
from tests.support import assert_same

LEVELS = ["yes", "no", "don't know"]
MODELS = {"propensity": "~ x", "outcome": "~ x + u"}


def make_poll(n=400, seed=0):
    rng = np.random.default_rng(seed)
    x, u = rng.normal(size=(2, n))
    chances = softmax(np.column_stack([0 * x, 0.2 + x, -0.8 - 0.8 * x]), axis=1)
    codes = (chances.cumsum(axis=1) < rng.random((n, 1))).sum(axis=1)
    full = pd.Series(pd.Categorical.from_codes(codes, LEVELS))
    y = full.where(rng.random(n) < expit(0.8 + 0.6 * x))
    return pd.DataFrame({"y": y, "full": full, "x": x, "u": u, "w": rng.integers(1, 4, n)})


POLL = make_poll()


@pytest.fixture(scope="module")
def fit():
    return mr_mean("y", POLL, **MODELS)


def test_complete_cases_match_survey_on_nhanes(nhanes):  # noqa: F811
    data = nhanes.assign(race=nhanes["race"].where(nhanes["HI_CHOL"].notna()))
    found = mr_mean("factor(race)", data, **NHANES, cov_type="sandwich")
    assert list(found.params.index) == [f"factor(race)[{level}]" for level in range(1, 5)]
    np.testing.assert_allclose(found.params, [0.152299105, 0.663187143, 0.113239589, 0.071274163])
    expected = [0.030496315, 0.034512527, 0.008825206, 0.010262985]
    np.testing.assert_allclose(found.bse, expected, rtol=1e-6)


def test_the_weights_reproduce_statsmodels_multinomial_probabilities(fit):
    seen = POLL.dropna().assign(code=lambda d: d["y"].cat.codes)
    chances = smf.mnlogit("code ~ x + u", seen).fit(disp=0).predict(POLL)
    np.testing.assert_allclose(fit.weights @ chances, chances.mean(), rtol=1e-6)
    np.testing.assert_allclose(fit.params, fit.weights @ pd.get_dummies(POLL["y"], dtype=float))
    regression = mr_mean("y", POLL, outcome="~ x + u", method="or", cov_type="none")
    np.testing.assert_allclose(regression.params, chances.mean(), rtol=1e-6)


@pytest.mark.parametrize("method", ["mr", "ensemble", "aipw"])
def test_either_kind_of_model_being_right_is_enough(method):
    data = make_poll(20_000, seed=1)
    truth = data["full"].value_counts(normalize=True, sort=False).to_numpy()

    def error(**models):
        return np.abs(mr_mean("y", data, **models, method=method, cov_type="none").params - truth)

    assert error(propensity="~ x", outcome="~ u").max() < 0.008
    assert error(propensity="~ u", outcome="~ x").max() < 0.008
    assert error(propensity="~ u", outcome="~ u").max() > 0.03


@pytest.mark.parametrize("method", methods_for(["means"]))
def test_every_method_gives_shares_that_sum_to_one_whichever_level_comes_first(method):
    options = {**MODELS, "method": method, "weights": "w", "cov_type": "sandwich", "rng": 1}
    found = mr_mean("y", POLL, **options)
    assert found.params.sum() == pytest.approx(1)
    assert found.t_test(np.ones(3)).sd == 0
    as_text = mr_mean("y", POLL.astype({"y": object}), **options)
    np.testing.assert_allclose(as_text.summary_frame(), found.summary_frame()[::-1], rtol=1e-5)


@pytest.mark.parametrize("cov_type", ["jackknife", "bootstrap"])
def test_with_propensities_alone_each_is_its_indicators_mean(cov_type):
    options = {"propensity": "~ x", "groups": POLL.index % 20, "cov_type": cov_type}
    options |= {"n_boot": 30, "rng": 1}
    one = mr_mean("I(y == 'no')", POLL, **options).summary_frame()
    np.testing.assert_allclose(mr_mean("y", POLL, **options).summary_frame()[1:2], one, rtol=1e-6)


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_a_rare_levels_interval_stays_above_zero(seed):
    data = make_poll(150, seed).astype({"y": object})
    data.loc[data["y"].first_valid_index(), "y"] = "rare"
    limits = mr_mean("y", data, propensity="~ u").conf_int()
    assert ((limits > 0) & (limits < 1)).all(axis=None)


@pytest.mark.parametrize("learner", [LogisticRegression(), Ridge()])
def test_a_learner_predicts_every_level(fit, learner):
    outcome = Candidate("~ x + u", learner=learner)
    found = mr_mean("y", POLL, propensity="~ x", outcome=outcome, method="aipw", rng=1)
    assert found.params.sum() == pytest.approx(1)
    assert ((found.params - fit.params).abs() < 0.5 * fit.bse).all()


def test_a_joint_test_allows_for_the_sum(fit):
    gap = (fit.params - [0.3, 0.45, 0.25]).to_numpy()[:2]
    expected = gap @ np.linalg.solve(fit.cov_params().iloc[:2, :2], gap)
    test = fit.wald_test((np.eye(3), [0.3, 0.45, 0.25]))
    assert (test.statistic, test.df_denom) == (pytest.approx(expected), 2)
    assert fit.f_test((np.eye(3), [0.3, 0.45, 0.25])).fvalue == pytest.approx(expected / 2)
    for hypothesis in (np.eye(3), (np.ones(3), 1)):
        with pytest.raises(FormulaError, match="sum to one"):
            fit.wald_test(hypothesis)


def test_a_saved_result_has_its_diagnostics_and_rows(fit):
    loaded = pickle.loads(pickle.dumps(fit))
    assert repr(loaded) == repr(fit)
    without = mr_mean("y", POLL, propensity="~ x", cov_type="none")
    np.testing.assert_allclose(loaded.drop_one().loc["outcome model 1"], without.params)
    assert loaded.balance().loc["x", "after"] == pytest.approx(0, abs=0.02)
    ((label, row),) = loaded.influential(1).iterrows()
    change = mr_mean("y", POLL.drop(label), **MODELS, cov_type="none").params - fit.params
    np.testing.assert_allclose(row.iloc[-3:].astype(float), change, atol=0.3 * change.abs().max())
    indicators = pd.get_dummies(POLL["y"], dtype=float).where(POLL["y"].notna(), axis=0)
    np.testing.assert_allclose(loaded.resid + loaded.fittedvalues, indicators, atol=1e-12)
    pd.testing.assert_frame_equal(loaded.predict(POLL[:2]), loaded.fittedvalues[:2])
    weights = loaded.survey_weights(replicates=False)["weight"]
    np.testing.assert_allclose(weights @ indicators.fillna(0) / len(POLL), fit.params)
    assert "y[don't know]" in str(compare([loaded, without]))


def test_a_subset_keeps_the_levels_that_it_has():
    inside = POLL["full"] != "no"
    found = mr_mean("y", POLL, **MODELS, subset=inside)
    assert list(found.params.index) == ["y[yes]", "y[don't know]"]
    binary = mr_mean("y", POLL, **MODELS, subset=inside, family="binomial")
    assert_same(binary, mr_mean("I(y != 'yes')", POLL[inside], **MODELS, family="binomial"))
    np.testing.assert_allclose(found.summary_frame()[1:], binary.summary_frame(), rtol=1e-4)


def test_a_share_below_zero_is_pointed_out():
    data = POLL.astype({"y": object})
    data.loc[data.dropna()["u"].idxmax(), "y"] = "rare"
    data["u"] -= 3 * data["y"].isna()
    with pytest.warns(InferenceWarning, match="'rare' is below zero"):
        mr_mean(
            "y", data, outcome=Candidate("~ u", learner=Ridge()), method="mr-reg", cov_type="none"
        )


def test_refusals(fit):
    for options, message in (
        ({"outcome": Known("x")}, "each level of the response a probability"),
        ({"outcome": Candidate("~ x", link="probit")}, "only the logit link"),
        ({"outcome": "~ offset(x)"}, "takes no offset"),
        ({"family": "binomial"}, "mr_mean or mr_ate without family="),
    ):
        with pytest.raises((DataError, FormulaError), match=message):
            mr_mean("y", POLL, **{**MODELS, **options})
    with pytest.raises(DataError, match="holds the text ''.*would count as observed"):
        mr_mean("y", POLL.assign(y=POLL["y"].astype(object).fillna("")), **MODELS)
    with pytest.raises(DataError, match="has 400 levels"):
        mr_mean("factor(x)", POLL, method="cc")
    with pytest.raises(FormulaError, match="one level's share"):
        fit.sensitivity([0, 0.1])
    for name in ("get_prediction", "marginal_means", "t_test_pairwise", "wald_test_terms"):
        with pytest.raises(FormulaError, match="Shares have no covariates or terms"):
            getattr(fit, name)("y")


def many_levels(count, n):
    rng = np.random.default_rng(0)
    x, u = rng.normal(size=(2, n))
    y = pd.Series(pd.qcut(x + 2 * rng.normal(size=n), count, labels=False))
    return pd.DataFrame({"y": y.where(rng.random(n) < expit(1 - x)), "x": x, "u": u})


def test_the_refits_do_not_grow_with_the_levels_and_collinearity_does_not_inflate_the_errors():
    """A multinomial logit's 20 probabilities, from two covariates, are nearly collinear."""
    few, many = (mr_mean("factor(y)", many_levels(k, 3000), **MODELS) for k in (6, 20))
    assert many._record.n_refits == few._record.n_refits
    weighted = mr_mean("factor(y)", many_levels(20, 3000), propensity="~ x")
    assert (many.bse / weighted.bse).between(0.9, 1.2).all()


def test_a_size_that_would_fill_the_memory_is_refused_at_once():
    data = many_levels(100, 5000)
    with pytest.raises(DataError, match="more than 40 would fill the memory. Leave out outcome="):
        mr_mean("factor(y)", data, **MODELS)
    assert len(mr_mean("factor(y)", data, propensity="~ x", cov_type="sandwich").params) == 100


def test_ordinal_candidates_and_the_papers_variances_serve_shares_too(fit):
    efficient = mr_mean("y", POLL, **MODELS, cov_type="efficient")
    np.testing.assert_allclose(efficient.bse, fit.bse, rtol=0.1)
    ordinal = mr_mean(
        "code",
        POLL.assign(code=POLL["y"].cat.codes.replace(-1, np.nan)),
        **MODELS,
        family="ordinal",
    )
    assert list(ordinal.candidates["kind"]) == ["logit", "ordinal"]
    assert (np.abs(ordinal.params.to_numpy() - fit.params) < 0.5 * fit.bse).all()


def test_a_seeded_bootstrap_draws_the_resamples_of_an_indicators_mean():
    """That takes several batches, whose random streams must not depend on the levels."""
    options = {"propensity": "~ x", "cov_type": "bootstrap", "n_boot": 300, "rng": 1}
    one = mr_mean("I(y == 'no')", POLL, **options)
    assert mr_mean("y", POLL, **options).bse["y[no]"] == pytest.approx(one.bse.item(), rel=1e-6)
