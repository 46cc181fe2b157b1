"""The estimates and their errors, against R, statsmodels and known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression, LogisticRegression
from statsmodels.duration.survfunc import SurvfuncRight

from mrformula import Candidate, datasets
from mrformula.analysis.estimator import Analysis
from mrformula.inference.jackknife import jackknife
from mrformula.inference.parallel import Runner
from tests.support import assert_influence_is_the_derivative
from tests.tasks.survival.cohorts import (
    MODELS,
    RIGHT,
    WRONG,
    assert_like_r,
    estimates,
    kaplan_meier,
    make_cohort,
    survival,
    true_curve,
)

ON_ACTG = {"formula": "Surv(days, cens) ~ arms", "horizon": 1000}
small_samples = pytest.mark.filterwarnings("ignore::mrformula.InferenceWarning")


def test_actg175_without_candidates_is_as_in_r(actg):
    fit = survival(actg, **ON_ACTG, measure="hazard")
    cox = [-0.7327371, -0.7051750, -0.5527890], [0.1252062, 0.1245362, 0.1173752]
    assert_like_r(np.log(fit.params), fit.bse / fit.params, *cox)
    curve = (
        [0.6295850, 0.7922472, 0.7867695, 0.7576898],
        [0.0222639, 0.018734, 0.0189829, 0.0191088],
    )
    assert_like_r(1 - fit.arm_means, fit.arms.bse, *curve)
    means = survival(actg, **ON_ACTG).arms
    area = [827.88064, 920.95215, 918.36858, 902.61349], [12.09635, 8.40194, 8.74273, 9.11345]
    assert_like_r(means.params, means.bse, *area)


def test_actg175_adjusted_is_as_a_separate_program_and_risk_regression(actg):
    model = "~ cd40 + cd80 + age + karnof + symptom + str2"
    options = {**ON_ACTG, "outcome": model, "censoring": model, "subset": "arms < 2"}
    fit, errors = survival(actg, **options, measure="hazard"), np.array([0.0221475, 0.0183341])
    assert_like_r(fit.arm_means, fit.arms.bse, [0.3765, 0.2046], errors)
    assert (np.abs(fit.arm_means - [0.3790241, 0.2042397]) < 0.2 * errors).all()
    assert fit.arms.t_test([-1, 1]).sd.item() == pytest.approx(0.0284345, rel=0.03)
    assert np.log(fit.params.item()) == pytest.approx(-0.7696, abs=0.006)
    np.testing.assert_allclose(estimates(actg, **options).arm_means, [823.87, 922.09], atol=0.4)


@small_samples
@settings(max_examples=15)
@given(
    st.lists(
        st.tuples(st.integers(0, 9), st.booleans(), st.integers(1, 3)), min_size=2, max_size=40
    ),
    st.sampled_from([0.5, 3, 6.5, 9]),
)
def test_few_distinct_times_give_kaplan_and_meier_exactly(rows, horizon):
    data = pd.DataFrame([*rows, (9, True, 1)], columns=["y", "event", "w"])
    fit = estimates(data, "Surv(y, event) ~ 1", horizon, weights="w")
    times = np.linspace(0, horizon, 7)
    curve, area = kaplan_meier(data, times, data["w"])
    assert fit.params.item() == pytest.approx(area, abs=1e-9)
    np.testing.assert_allclose(fit.survival(times)["estimate"], curve, atol=1e-9)


def test_the_sandwich_of_kaplan_and_meier_is_greenwoods():
    data = make_cohort(ticks=4)
    found = survival(data, "Surv(y, event) ~ 1", 2, cov_type="sandwich")
    expected = SurvfuncRight(data["y"], data["event"])
    errors = found.survival(expected.surv_times)["std_error"]
    np.testing.assert_allclose(errors, expected.surv_prob_se, rtol=1e-5)


def test_a_long_tail_is_not_grouped_into_one_interval():
    event, lost = np.exp(2 * np.random.default_rng(1).normal(size=(2, 20_000)))
    data = pd.DataFrame({"y": np.minimum(event, lost), "event": event <= lost})
    found = survival(data, "Surv(y, event) ~ 1", 12, cov_type="sandwich").survival([1, 5, 12])
    gaps = found["estimate"] - kaplan_meier(data, [1, 5, 12])[0]
    assert (gaps.abs() < 0.1 * found["std_error"]).all()


def test_without_candidates_the_ratio_is_coxs_even_if_hazards_cross_and_censoring_differs():
    rng, t = np.random.default_rng(2), np.arange(600) % 2
    event, lost = rng.weibull(np.where(t, 0.6, 2)), rng.exponential(np.where(t, 0.8, 5))
    data = pd.DataFrame({"y": np.minimum(event, lost), "event": event <= lost, "t": t})
    cox = sm.PHReg(np.minimum(data["y"], 1.2), t, data["event"] & (data["y"] <= 1.2)).fit()
    found = np.log(estimates(data, horizon=1.2, measure="hazard").params.item())
    assert found == pytest.approx(cox.params.item(), abs=0.1 * cox.bse.item())


def cloglog(at_risk, ends, columns):
    """By statsmodels, on person-intervals: everyone's hazards, and their linear predictor."""
    interval, person = np.nonzero(at_risk)
    design = np.column_stack([np.eye(len(ends))[interval], columns[person]])
    family = sm.families.Binomial(sm.families.links.CLogLog())
    coef = sm.GLM(1.0 * ends[at_risk], design, family).fit(tol=1e-12).params
    eta = columns @ coef[len(ends) :]
    return -np.expm1(-np.exp(coef[: len(ends), None] + eta)), eta


def test_the_estimator_is_its_formula():
    data, ticks = make_cohort(ticks=4), np.arange(1, 7)[:, None] / 4
    y, had, x = data["y"].to_numpy(), data["event"].to_numpy() == 1, data[["x", "z"]].to_numpy()
    expected = []
    for arm in (0, 1):
        member = data["t"].to_numpy() == arm
        at_risk, event = member & (y >= ticks), member & (y == ticks) & had
        scores = [cloglog(at_risk, event, each)[1] for each in (x, data[["s"]].to_numpy())]
        hazard = cloglog(at_risk, event, np.transpose(scores))[0]
        lost = cloglog((at_risk & ~event)[:-1], (at_risk & ~had & (y == ticks))[:-1], x)[0]
        alive = np.cumprod(1 - hazard, axis=0)
        uncensored = np.vstack([np.ones(len(y)), np.cumprod(1 - lost, axis=0)])
        sums = np.cumsum(at_risk * (event - hazard) / alive / uncensored, axis=0)
        expected += list((alive * (1 - member / member.mean() * sums)).mean(axis=1))
    fit = estimates(data, outcome=[RIGHT, "~ s"], censoring=RIGHT)
    np.testing.assert_allclose(fit.survival(ticks.ravel())["estimate"], expected, atol=1e-7)


@pytest.mark.parametrize(
    ("models", "is_right"),
    [
        ({"outcome": [WRONG, RIGHT], "censoring": WRONG, "propensity": WRONG}, True),
        ({"outcome": WRONG, "censoring": [WRONG, RIGHT], "propensity": [WRONG, RIGHT]}, True),
        ({"outcome": [WRONG, Candidate(RIGHT, pooled=True)]}, True),
        ({"outcome": Candidate(RIGHT, learner=LogisticRegression())}, True),
        ({"censoring": Candidate(RIGHT, learner=LinearRegression()), "propensity": RIGHT}, True),
        ({"outcome": WRONG, "censoring": WRONG, "propensity": RIGHT}, False),
        ({"outcome": WRONG, "censoring": RIGHT, "propensity": WRONG}, False),
    ],
)
def test_the_promise(models, is_right):
    """The risks' standard errors are about 0.006."""
    found = estimates(make_cohort(20_000, seed=1), **models, measure="risk", rng=1).arm_means
    truth = [1 - true_curve([1.5], arm).item() for arm in (0, 1)]
    assert ((found - truth).abs().max() < 0.016) == is_right


def test_event_candidates_add_precision_in_a_trial(cohort):
    options = {"formula": "Surv(y, event) ~ I(arm > 0)", "cov_type": "sandwich"}
    plain, adjusted = survival(cohort, **options), survival(cohort, **options, outcome=RIGHT)
    assert adjusted.bse.item() < 0.92 * plain.bse.item()


def test_the_simulated_trial_has_the_effects_that_are_stated():
    trial = datasets.simulate_trial(60_000, rng=1)
    fit = estimates(trial, "Surv(days, cens) ~ arms", 900, measure="hazard")
    np.testing.assert_allclose(fit.params, [0.80, 0.89, 0.86], atol=0.05)
    np.testing.assert_allclose(fit.arm_means, [0.251, 0.207, 0.227, 0.221], atol=0.009)


@pytest.mark.parametrize(
    "options",
    [
        {**MODELS, "measure": "hazard", "formula": "Surv(y, event) ~ arm"},
        {"outcome": [Candidate(each, pooled=True) for each in (RIGHT, "~ s")], "measure": "risk"},
        {"outcome": "~ s + offset(x / 2)", "censoring": [Candidate("~ x", pooled=True), "~ s"]},
        {"outcome": RIGHT, "formula": "Surv(y, event) ~ 1", "measure": "hazard"},
    ],
)
def test_the_sandwich_is_the_derivative(cohort, options):
    assert_influence_is_the_derivative(estimates(cohort, **options))


def test_the_jackknife_needs_few_refits(adjusted):
    exact = jackknife(Analysis.of(adjusted._record).fit(), Runner(), exhaustive=True)
    assert adjusted._record.n_refits < exact.n_refits / 3
    np.testing.assert_allclose(np.diag(adjusted._record.cov), np.diag(exact.matrix), rtol=0.03)


@small_samples
@pytest.mark.filterwarnings("ignore::mrformula.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(4))
def test_curves_never_rise_and_agree_with_the_estimates(seed):
    """In so small a sample the formula itself rises here and there."""
    data, times = make_cohort(60, seed), np.linspace(0, 1, 2001)
    fit = estimates(data, horizon=1, outcome="~ x + age", censoring="~ x")
    curves = fit.survival(times)["estimate"].to_numpy().reshape(2, -1)
    assert (np.diff(curves) <= 0).all()
    assert ((curves >= 0) & (curves <= 1)).all()
    np.testing.assert_allclose(curves.mean(axis=1), fit.arm_means, atol=1e-3)


def test_negative_replicate_weights(cohort):
    factors = 1 + np.random.default_rng(0).choice([-1.2, 1.2, 0, 0, 0, 0], (len(cohort), 40))
    design = {"weights": "w", "replicate_scale": 1 / 40 / 0.48}
    fit = survival(cohort, **MODELS, **design, replicate_weights=cohort[["w"]].to_numpy() * factors)
    expected = survival(cohort, **MODELS, weights="w", cov_type="sandwich")
    assert fit.n_failed == 0
    assert fit.bse.item() == pytest.approx(expected.bse.item(), rel=0.25)
