"""Departures in log odds and log rates, and the warning about those that cannot be."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, logit

from mrformula import DataWarning, FormulaError, mr_ate, mr_gee, mr_glm, mr_mean
from replication.trials import effect_on_responders, responders
from tests.support import assert_influence_is_the_derivative, assert_same, make_study
from tests.tasks.dropout.panels import make_panel

TRIAL = responders(600, np.random.default_rng(0))
STUDY, PANEL = make_study(), make_panel(gaps=0.05)
QUICK = {"cov_type": "sandwich"}
SATURATED = {"missing_propensity": "~ early", "missing_outcome": "~ early", **QUICK}
BINARY = mr_ate("y ~ arm", TRIAL, family="binomial", **SATURATED)
CHANCES = TRIAL.groupby(["arm", "early"])["y"].transform("mean")


def by_hand(log_odds_ratio):
    """The arms' rates of response, with each missing one given its cell's chance, shifted."""
    return TRIAL["y"].fillna(expit(logit(CHANCES) + log_odds_ratio)).groupby(TRIAL["arm"]).mean()


def estimates(analysis):
    return analysis.summary_frame()["estimate"].to_numpy()


def fitted(task, response, family, **options):
    options = {"family": family, **QUICK, **options}
    if task == "visits":
        models = {"propensity": "~ arm + lag(s)", "outcome": "~ arm + x + lag(s)"}
        formula = f"{response} ~ C(visit) * arm"
        return mr_gee(formula, PANEL, groups="id", time="visit", **models | options)
    if task == "arms":
        models = {"missing_propensity": "~ s + z", "missing_outcome": ["~ x", "~ z"]}
        return mr_ate(f"{response} ~ t", STUDY, **models | options)
    return mr_glm(
        f"{response} ~ t", STUDY, **{"propensity": "~ s", "outcome": ["~ x", "~ z"]} | options
    )


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
@pytest.mark.parametrize("method", ["mr", "ensemble"])
def test_a_saturated_model_moves_each_cells_log_odds(method, family):
    fit = mr_ate("y ~ arm", TRIAL, family=family, method=method, **SATURATED)
    shifted = fit.sensitivity({0: 0.5, 1: -1}, scale="link")
    assert estimates(shifted) == pytest.approx(by_hand(-1)[1] - by_hand(0.5)[0])
    effect = logit(fit.arm_means[1]) - logit(fit.arm_means[0])
    jump = fit.reference_based(scale="link")
    np.testing.assert_allclose(jump.arm_means, [by_hand(0)[0], by_hand(-effect)[1]], rtol=1e-6)


def test_the_true_departure_gives_the_truth():
    data = responders(60_000, np.random.default_rng(1))
    fit = mr_glm("y ~ arm", data, family="binomial", outcome="~ . + early", cov_type="none")
    shifted = estimates(fit.sensitivity({1: -1}, by="arm", scale="link"))[1]
    assert shifted == pytest.approx(effect_on_responders()["arm"], abs=0.04)
    assert fit.params["arm"] - shifted > 0.15


@pytest.mark.parametrize(("response", "family"), [("event", "binomial"), ("count", "poisson")])
@pytest.mark.parametrize("task", ["regression", "arms", "visits"])
def test_the_limit_counts_every_missing_response_as_zero(task, response, family):
    """The outcome candidates are wrong, so it is the weights that make this hold."""
    fit, data = fitted(task, response, family), STUDY
    if task == "visits":
        data = make_panel().query("visit == 3").rename(columns={"arm": "t"})
        fit = mr_gee(
            f"{response} ~ C(visit) * arm", make_panel(), groups="id", time="visit",
            family=family, propensity="~ lag(s)", outcome="~ x", **QUICK,
        )  # fmt: skip
    means = (
        fit.marginal_means("arm", at={"visit": 3}) if task == "visits" else fit.marginal_means("t")
    )
    zeros = data[response].fillna(0).groupby(data["t"]).mean()
    np.testing.assert_allclose(estimates(means.sensitivity(-40, scale="link")), zeros, rtol=1e-6)


@settings(max_examples=10)
@given(st.floats(-20, 20), st.floats(0.01, 3))
def test_the_rate_rises_with_delta_between_the_worst_and_best_cases(delta, step):
    means = estimates(BINARY.marginal_means("arm").sensitivity([delta, delta + step], scale="link"))
    worst, best = (TRIAL["y"].fillna(y).groupby(TRIAL["arm"]).mean() for y in (0, 1))
    assert np.diff([worst, means[:2], means[2:], best], axis=0).min() > -1e-9


def test_a_positive_response_is_multiplied():
    fit = mr_mean("cost", STUDY, family="gamma", outcome="~ x + s", **QUICK)
    seen = STUDY["cost"].fillna(0).mean()
    doubled = estimates(fit.sensitivity(np.log(2), scale="link"))
    assert doubled == pytest.approx(seen + 2 * (fit.params["mean"] - seen))


def test_the_identity_link_is_the_responses_own_scale():
    fit = fitted("arms", "y", "gaussian")
    assert_same(fit.reference_based(scale="link"), fit.reference_based())
    assert estimates(fit.sensitivity(1, scale="link")) == estimates(fit.sensitivity(1))


@pytest.mark.parametrize(("response", "family"), [("event", "binomial"), ("count", "poisson")])
@pytest.mark.parametrize("task", ["regression", "arms", "visits"])
def test_the_sandwich_is_the_derivative(task, response, family):
    fit = fitted(task, response, family)
    jump = fit.reference_based("arm" if task == "visits" else "t", kept=0.3, scale="link")
    assert_influence_is_the_derivative(jump)


@pytest.mark.parametrize("method", ["mr", "mix"])
def test_refits_agree_with_the_sandwich(method):
    fit = partial(fitted, "arms", "event", "binomial", method=method, rng=1, n_splits=2, n_boot=300)
    sandwich, bootstrap = (
        fit(cov_type=each).sensitivity(-1, scale="link").summary_frame()["std_error"].item()
        for each in ("sandwich", "bootstrap")
    )
    assert bootstrap == pytest.approx(sandwich, rel=0.15)


@pytest.mark.parametrize("task", ["arms", "regression", "no outcome model"])
def test_the_warning_starts_where_the_missing_run_out_of_responses(task):
    fit = {
        "arms": lambda: BINARY,
        "regression": lambda: mr_glm("y ~ arm", TRIAL, outcome="~ arm * early", **QUICK),
        "no outcome model": lambda: mr_glm("y ~ arm", TRIAL, propensity="~ arm * early", **QUICK),
    }[task]()
    of_controls = CHANCES[TRIAL["y"].isna() & (TRIAL["arm"] == 0)].mean()
    assert of_controls < TRIAL["y"][TRIAL["arm"] == 0].mean() - 0.05
    fit.sensitivity([0.01 - of_controls])
    with pytest.warns(DataWarning, match='to -0.01, which is impossible.*scale="link"'):
        shifted = fit.sensitivity([-0.01 - of_controls])
    assert "impossible" in pickle.loads(pickle.dumps(shifted)).summary().as_text()


def test_jump_to_reference_warns_and_the_link_keeps_to_what_was_seen():
    rng = np.random.default_rng(0)
    arm, is_well = np.arange(2000) % 2, rng.random(2000) < 0.7
    count = rng.poisson(np.where(is_well, 4, 0.3) * (1 + 2 * arm)).astype(float)
    count[~is_well & (rng.random(2000) < 0.7)] = np.nan
    data = pd.DataFrame({"count": count, "arm": arm, "is_well": is_well})
    fit = mr_ate("count ~ arm", data, family="poisson", missing_outcome="~ is_well", **QUICK)
    floor = data["count"].fillna(0)[arm == 1].mean()
    with pytest.warns(DataWarning, match='scale="link"'):
        jump = fit.reference_based()
    assert jump.arm_means[1] < floor
    assert "impossible" in jump.summary().extra_txt
    on_link = jump.reference_based(scale="link")
    assert floor < on_link.arm_means[1] < fit.arm_means[1]
    assert "impossible" not in on_link.summary().extra_txt


@pytest.mark.filterwarnings("ignore:.*impossible")
def test_the_plots_hatch_what_is_impossible():
    def hatched(ax):
        return [
            x.get_window_extent().transformed(ax.transData.inverted())
            for x in ax.patches
            if x.get_hatch()
        ]

    of_missing = CHANCES[TRIAL["y"].isna()].groupby(TRIAL["arm"]).mean()
    (left,) = hatched(BINARY.sensitivity({1: [-0.7, 0]}).plot())
    assert left.x1 == pytest.approx(-of_missing[1])
    left, top = hatched(BINARY.sensitivity({0: [0, 0.9], 1: [-0.7, 0]}).plot())
    assert (left.x1, top.y0) == pytest.approx((-of_missing[1], 1 - of_missing[0]))
    assert not hatched(BINARY.sensitivity({1: [-5, 0]}, scale="link").plot())


def test_the_link_needs_an_outcome_candidate():
    weighted = mr_ate("y ~ arm", TRIAL, missing_propensity="~ early", **QUICK)
    with pytest.raises(FormulaError, match="missing_outcome="):
        weighted.reference_based(scale="link")
    with pytest.raises(FormulaError, match="'response', 'link'"):
        BINARY.sensitivity(1, scale="logit")
