"""The arms' shares of a factor, and the win probability."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logit
from sklearn.linear_model import LogisticRegression

from mrformula import Candidate, DataError, FormulaError, InferenceWarning, compare, mr_ate, pool
from mrformula.methods.registry import methods_for
from tests.support import assert_influence_is_the_derivative
from tests.tasks.factors.scores import GAPS, LEVELS, SCORES, make_scores, ordered_model

BASELINE = {"propensity": "~ x", "outcome": "~ x"}
PLAIN = {"method": "cc", "cov_type": "sandwich"}


@pytest.fixture(scope="module")
def fit():
    return mr_ate("y ~ t", SCORES, **BASELINE, **GAPS)


def test_unadjusted_shares_are_those_of_the_table():
    fit = mr_ate("full ~ site", SCORES, **PLAIN, reference="south")
    table = pd.crosstab(SCORES["site"], SCORES["full"], normalize="index")
    np.testing.assert_allclose(fit.shares, table)
    assert list(fit.shares.columns) == LEVELS
    difference = table.loc["west", "mild"] - table.loc["south", "mild"]
    assert fit.params["site[T.west], full=mild"] == pytest.approx(difference)
    assert fit.wald_test(np.eye(8)).df_denom == 6  # an arm's differences sum to zero


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_with_propensities_alone_each_contrast_is_its_indicators(estimand):
    options = {
        "propensity": "~ x",
        "missing_propensity": "~ s",
        "estimand": estimand,
        "scale": "ratio",
    }
    fit = mr_ate("y ~ t", SCORES, **options, weights="w")
    one = mr_ate("I(y == 'severe') ~ t", SCORES, **options, weights="w")
    np.testing.assert_allclose(fit.summary_frame()[2:3], one.summary_frame(), rtol=1e-6)


def test_outcome_regression_averages_each_arms_ordered_model():
    fit = mr_ate("full ~ t", SCORES, outcome="~ x + s", method="or", cov_type="none")
    for arm, rows in SCORES.groupby("t"):
        predicted = ordered_model(rows["code"], rows[["x", "s"]]).predict(SCORES[["x", "s"]])
        np.testing.assert_allclose(fit.shares.loc[arm], predicted.mean(), atol=1e-5)
    unordered = mr_ate("full ~ t", SCORES.astype({"full": object}), outcome="~ x", cov_type="none")
    assert set(fit.candidates["kind"]) == {"ordinal"}
    assert set(unordered.candidates["kind"]) == {"multinomial"}


@pytest.mark.parametrize("method", ["mr", "ensemble", "aipw"])
def test_one_right_model_in_each_stage_is_enough(method):
    data = make_scores(15_000, seed=1)
    truth = mr_ate("full ~ t", data, propensity="~ x", method="ipw", cov_type="none").shares

    def error(propensity, outcome, of_gaps, of_responses):
        models = {"missing_propensity": of_gaps, "missing_outcome": of_responses}
        fit = mr_ate(
            "y ~ t",
            data,
            propensity=propensity,
            outcome=outcome,
            **models,
            method=method,
            cov_type="none",
        )
        return (fit.shares - truth).abs().max(axis=None)

    assert error("~ x", "~ noise", "~ noise", "~ x + s") < 0.015
    assert error("~ noise", "~ x", "~ x + s", "~ noise") < 0.015
    assert error("~ noise", "~ noise", "~ noise", "~ noise") > 0.06


@pytest.mark.parametrize("method", methods_for(["arms"]))
def test_with_a_classifier_every_method_gives_shares_that_sum_to_one(fit, method):
    learner = Candidate("~ x", learner=LogisticRegression())
    options = {**GAPS, "method": method, "cov_type": "none", "rng": 1, "n_splits": 2, "n_folds": 2}
    shares = mr_ate("y ~ t", SCORES, propensity="~ x", outcome=learner, **options).shares
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    errors = fit.arms.bse.to_numpy().reshape(4, 2).T
    assert method == "cc" or ((shares - fit.shares).abs() < 1.5 * errors).all(axis=None)


def test_nearly_collinear_probabilities_add_no_noise():
    """Calibrated on all that is left of seven probabilities, the errors would double."""
    data = make_scores(500, seed=5).eval("fine = 2 * seen + (noise > 0) * (seen < 3)")
    options = {**BASELINE, **GAPS, "family": "ordinal", "cov_type": "sandwich"}
    calibrated, augmented = (mr_ate("fine ~ t", data, **options, method=x) for x in ("mr", "aipw"))
    np.testing.assert_allclose(calibrated.bse, augmented.bse, rtol=0.25)


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_the_win_probability_and_its_error_are_those_of_mann_whitney_and_brunner_munzel(seed):
    data = make_scores(150, seed)
    treated, control = (data.loc[data["t"] == arm, "code"] for arm in (1, 0))
    fit = mr_ate("code ~ t", data, scale="win-probability", **PLAIN)
    probability = stats.mannwhitneyu(treated, control).statistic / (len(treated) * len(control))
    assert fit.params["t"] == pytest.approx(probability)
    error = (probability - 0.5) / stats.brunnermunzel(control, treated).statistic
    assert fit.bse["t"] == pytest.approx(error, rel=0.02)  # which divides by n - 1


def test_the_win_odds_are_the_same_analysis_on_another_scale(fit):
    probability, odds = (
        mr_ate("y ~ t", SCORES, **BASELINE, **GAPS, scale=f"win-{x}")
        for x in ("probability", "odds")
    )
    np.testing.assert_allclose(np.log(odds.conf_int()), logit(probability.conf_int()))
    np.testing.assert_allclose(odds.pvalues, probability.pvalues)
    assert probability.t_test("t = 0.5").pvalue == pytest.approx(odds.pvalues["t"])
    np.testing.assert_allclose(
        fit.contrasts(scale="win-odds").summary_frame(), odds.summary_frame()
    )
    np.testing.assert_allclose(odds.contrasts(scale="difference").params, fit.params)
    assert pickle.loads(pickle.dumps(odds)).summary().as_text() == odds.summary().as_text()
    assert [0.5, 0.5] in [list(line.get_xdata()) for line in compare([probability]).plot().lines]
    with pytest.raises(FormulaError, match="No effect is 0.5"):
        probability.t_test("t = 1")


def test_each_pair_of_arms_has_its_own_win_probability():
    fit = mr_ate(
        "full ~ site",
        SCORES,
        scale="win-probability",
        cov_type="bootstrap",
        method="cc",
        n_boot=200,
        rng=1,
    )
    pair = mr_ate(
        "full ~ site", SCORES[SCORES["site"] != "north"], scale="win-probability", **PLAIN
    )
    pairwise = fit.contrasts("pairwise")
    assert pairwise.params["site=west vs south"] == pytest.approx(pair.params.item())
    np.testing.assert_allclose(
        pairwise.conf_int(method="percentile")[2:], pair.conf_int(), atol=0.03
    )
    with pytest.raises(FormulaError, match="compares two arms"):
        fit.contrasts({"trend": {"north": -1, "south": 0.5, "west": 0.5}})
    with pytest.raises(FormulaError, match=r'contrasts\("pairwise"\)'):
        fit.t_test_pairwise("site")


def test_win_odds_in_subgroups_and_pooled():
    def odds(data):
        return mr_ate("full ~ t", data, scale="win-odds", **PLAIN)

    by_site = [odds(rows) for _, rows in SCORES.groupby("site")]
    subgroups = odds(SCORES).subgroups("site")
    np.testing.assert_allclose(subgroups.params, [each.params.item() for each in by_site])
    ratios = subgroups.params.to_numpy()[1:] / subgroups.params.iloc[0]
    np.testing.assert_allclose(subgroups.contrasts().params, ratios)
    assert subgroups.heterogeneity.loc["site", "df"] == 2
    copies = [odds(SCORES.sample(300, random_state=k)) for k in range(3)]
    geometric_mean = stats.gmean([each.params.item() for each in copies])
    assert pool(copies).params.item() == pytest.approx(geometric_mean, rel=0.01)


@pytest.mark.parametrize("absent", [0, 1, 3])
@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_an_arm_that_lacks_a_level_has_a_share_of_zero(family, absent):
    data = SCORES[(SCORES["t"] == 0) | (SCORES["code"] != absent)]
    options = {**BASELINE, **GAPS, "family": family, "cov_type": "sandwich", "method": "ensemble"}
    with pytest.warns(InferenceWarning, match=f"in arm 1 has the level '{LEVELS[absent]}'"):
        fit = mr_ate("y ~ t", data, **options)
    assert fit.converged
    assert fit.shares.iloc[1, absent] == pytest.approx(0, abs=1e-12)
    wins = mr_ate("y ~ t", data, **options, scale="win-odds")  # which needs no warning
    assert "No respondent in arm 1" in wins.summary().as_text()


def test_an_arm_with_a_single_level_needs_no_model():
    data = SCORES.assign(code=SCORES["code"].where(SCORES["t"] == 0, 2))
    fit = mr_ate("code ~ t", data, outcome="~ x", scale="win-probability", cov_type="sandwich")
    np.testing.assert_allclose(fit.shares.loc[1], [0, 0, 1, 0], atol=1e-12)
    assert fit.params.item() == pytest.approx(fit.shares.loc[0] @ [1, 1, 0.5, 0])


def test_the_plot_stacks_each_arms_shares(fit):
    ax = fit.plot()
    widths = [[bar.get_width() for bar in level] for level in ax.containers]
    np.testing.assert_allclose(np.transpose(widths), fit.shares)
    np.testing.assert_allclose([bar.get_x() + bar.get_width() for bar in ax.containers[-1]], 1)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == LEVELS


def test_refusals(fit):
    unordered = SCORES.astype({"full": object})
    with pytest.raises(DataError, match="never taken from the alphabet"):
        mr_ate("full ~ t", unordered, scale="win-odds", family="multinomial", **PLAIN)
    with pytest.raises(FormulaError, match="shares of an ordered factor"):
        mr_ate("full ~ t", unordered, **PLAIN).contrasts(scale="win-odds")
    with pytest.raises(FormulaError, match="no rates"):
        mr_ate("full ~ t", SCORES, offset="x", **PLAIN)
    with pytest.raises(FormulaError, match="a factor has none"):
        fit.sensitivity([0, 1])


def test_a_pooled_candidate_is_one_ordered_model_with_a_shift_for_each_arm():
    outcome = Candidate("~ x", pooled=True)
    fit = mr_ate("full ~ t", SCORES, outcome=outcome, method="or", cov_type="none")
    model = ordered_model(SCORES["code"], SCORES[["x", "t"]])
    expected = [model.predict(SCORES[["x"]].assign(t=arm)).mean() for arm in (0, 1)]
    np.testing.assert_allclose(fit.shares, expected, atol=1e-5)


def test_pooled_candidates_in_both_stages_have_the_derivative_of_their_estimate():
    models = {role: Candidate(x, pooled=True) for role, x in {"outcome": "~ x", **GAPS}.items()}
    fit = mr_ate("y ~ t", SCORES, propensity="~ x", **models, method="aipw", cov_type="sandwich")
    assert_influence_is_the_derivative(fit)
