"""Candidates that use a status which is known at every visit, missed or not."""

from functools import partial

import numpy as np
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import LinearRegression

from mrformula import Candidate, DataError, DataWarning, FormulaError, mr_gee
from replication.trials import treatment_policy_trial
from tests.support import assert_influence_is_the_derivative

FORMULA = "y ~ 0 + C(visit) + C(visit):arm"
OUTCOME = "~ arm * (on_treatment + lag(on_treatment)) + lag(y)"
TRIAL = treatment_policy_trial(600, np.random.default_rng(0), n_visits=3)
gee = partial(mr_gee, FORMULA, groups="id", time="visit", cov_type="none")


def errors(data, **models):
    """Against the same subjects, had they come to every visit."""
    return gee(data, **models).params - smf.ols("full" + FORMULA[1:], data).fit().params


@pytest.mark.parametrize("propensity", ["~ on_treatment + lag(y)", "~ arm"])
def test_a_status_that_changes_after_leaving_is_used(propensity):
    data = treatment_policy_trial(20_000, np.random.default_rng(1))
    assert errors(data, outcome=OUTCOME, propensity=propensity).abs().max() < 0.03
    assert errors(data, outcome="~ arm + lag(y)", propensity="~ lag(y)").abs().max() > 0.1


def test_a_propensity_model_is_enough_where_leaving_does_not_change_the_status():
    rng, data = np.random.default_rng(2), treatment_policy_trial(20_000, np.random.default_rng(1))
    stays = rng.random(len(data)) < np.where(data["on_treatment"], 0.97, 0.7)
    data["y"] = data["full"].where(data.assign(stays=stays).groupby("id")["stays"].cummin())
    assert errors(data, propensity="~ on_treatment").abs().max() < 0.05
    assert errors(data, method="cc").abs().max() > 0.2


def test_weights_alone_warn_where_leaving_changes_the_status():
    with pytest.warns(DataWarning, match="'on_treatment' changes after subjects leave"):
        gee(TRIAL, propensity="~ on_treatment + lag(y)")


def test_visits_missed_and_made_up_at_a_rate_that_depends_on_the_status():
    rng, data = np.random.default_rng(3), treatment_policy_trial(20_000, np.random.default_rng(1))
    data["y"] = data["full"].where(rng.random(len(data)) < np.where(data["on_treatment"], 0.9, 0.5))
    assert errors(data, outcome=OUTCOME, propensity="~ on_treatment").abs().max() < 0.04


def test_the_sandwich_is_the_derivative():
    fit = gee(TRIAL, outcome=OUTCOME, propensity="~ on_treatment", cov_type="sandwich")
    assert_influence_is_the_derivative(fit)


def test_words_and_learners_give_the_same_answer():
    expected = gee(TRIAL, outcome=OUTCOME).params
    words = TRIAL.assign(on_treatment=np.where(TRIAL["on_treatment"], "Y", "N"))
    np.testing.assert_allclose(gee(words, outcome=OUTCOME).params, expected)
    learnt = gee(TRIAL, outcome=Candidate(OUTCOME, learner=LinearRegression()), rng=1)
    np.testing.assert_allclose(learnt.params, expected, atol=0.03)


@pytest.mark.parametrize("n_retrieved", [0, 3])
def test_too_few_retrieved(n_retrieved):
    stopped = TRIAL.query("visit == 3 and arm == 1 and on_treatment == 0").dropna()
    data = TRIAL.assign(y=TRIAL["y"].mask(TRIAL.index.isin(stopped.index[n_retrieved:])))
    message = f"Too few .* At visit 3, {n_retrieved} with on_treatment 0 and arm 1 were seen"
    with pytest.raises(DataError, match=message):
        gee(data, outcome=OUTCOME)
    assert np.isfinite(gee(data, outcome="~ arm + on_treatment").params).all()


def test_the_status_must_be_given_at_missed_visits():
    with pytest.raises(FormulaError, match=f"every visit: {TRIAL['y'].isna().sum()} of the 1800"):
        gee(
            TRIAL.dropna().pipe(
                lambda seen: seen.merge(TRIAL[["id", "arm", "visit"]], how="right")
            ),
            outcome=OUTCOME,
        )
