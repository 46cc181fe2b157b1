"""What a student reads from a fit must be what the fit used."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.linear_model import LogisticRegression

import mrformula as mr
from mrformula import Candidate, FormulaError, Known
from tests.tasks.dropout.panels import make_panel
from tests.tasks.examples import EXAMPLES, IMPUTATION, study
from tests.tasks.survival.cohorts import make_cohort

QUICK = {"cov_type": "none"}
PROPENSITY, OUTCOME = "propensity model 1", "outcome model 1"


@pytest.fixture(scope="module")
def data():
    """Shuffled, and on an index that says nothing of the order."""
    frame = study().sample(frac=1, random_state=1)
    frame = frame.assign(seen=frame["y"].notna() * 1.0, full=frame["y"].fillna(frame["x"]))
    return frame.set_axis([f"row {number}" for number in frame.index])


def test_ipw_and_aipw_of_a_mean_by_hand(data):
    models = {"propensity": "~ s + z", "outcome": "~ x + s", **QUICK}
    fit = mr.mr_mean("y", data, method="aipw", **models)
    weight, m, y = data["seen"] / fit.propensities[PROPENSITY], fit.predictions[OUTCOME], data["y"]
    assert (m + weight * (y - m).fillna(0)).mean() == pytest.approx(fit.params.item())
    ipw = mr.mr_mean("y", data, method="ipw", **models)
    assert (weight * y).sum() / weight.sum() == pytest.approx(ipw.params.item())
    assert ipw.predictions.shape == (len(data), 0)


@pytest.mark.parametrize("treatment", ["t", "arm"])
def test_aipw_of_both_stages_by_hand(data, treatment):
    gaps = {"missing_propensity": "~ s + z", "missing_outcome": "~ x + s"}
    models = {"propensity": "~ x + z", "outcome": "~ x", **gaps, **QUICK}
    fit = mr.mr_ate(f"y ~ {treatment}", data, method="aipw", **models)
    propensities, predictions = fit.propensities, fit.predictions
    m, p = predictions["missing_outcome model 1"], propensities["missing_propensity model 1"]
    completed = m + (data["seen"] / p * (data["y"] - m)).fillna(0)
    of_arm = propensities[PROPENSITY]
    if treatment == "t":
        of_arm = {0: 1 - of_arm, 1: of_arm}
    for arm, mean in fit.arm_means.items():
        predicted = predictions[OUTCOME][arm]
        corrected = predicted + (data[treatment] == arm) / of_arm[arm] * (completed - predicted)
        assert corrected.mean() == pytest.approx(mean)


@pytest.mark.parametrize("gaps", [0, 0.1])
def test_the_weights_of_dropout_by_hand(gaps):
    panel = make_panel(gaps=gaps).sort_values(["id", "visit"])
    call = {"groups": "id", "time": "visit", "propensity": "~ lag(y)", "method": "ipw", **QUICK}
    fit = mr.mr_gee("y ~ C(visit)", panel, **call)
    chances = fit.propensities[PROPENSITY]
    seen, staying = (chances["seen"], chances["staying"]) if gaps else (chances, chances)
    so_far = staying.fillna(1).groupby(panel["id"]).cumprod().groupby(panel["id"]).shift().fillna(1)
    weights = (1 / (so_far * seen)).where(panel["y"].notna(), 0)
    by_visit = weights / weights.groupby(panel["visit"]).transform("sum")
    np.testing.assert_allclose(by_visit, fit.weights)


def test_a_visits_prediction_is_from_the_visit_before():
    panel = make_panel().sort_values(["id", "visit"])
    fit = mr.mr_gee("y ~ C(visit)", panel, groups="id", time="visit", outcome="~ lag(y)", **QUICK)
    panel["before"] = panel.groupby("id")["y"].shift()
    visit = panel["visit"].unique()[-2]
    at_risk = panel[(panel["visit"] == visit) & panel["before"].notna()]
    theirs = smf.ols("y ~ before", at_risk).fit()
    np.testing.assert_allclose(fit.candidate_params(OUTCOME)[visit], theirs.params)
    np.testing.assert_allclose(fit.predictions.loc[at_risk.index, OUTCOME], theirs.predict(at_risk))


def test_coefficients_are_those_of_statsmodels(data):
    probit = Candidate("~ s + site", link="probit", name="probit")
    fit = mr.mr_glm("y ~ x", data, propensity=probit, outcome="~ . * z", weights="w", **QUICK)
    family = sm.families.Binomial(sm.families.links.Probit())
    theirs = smf.glm("seen ~ s + site", data, family=family, freq_weights=data["w"]).fit(tol=1e-12)
    ours = fit.candidate_params("probit")
    np.testing.assert_allclose(ours, theirs.params[ours.index], rtol=1e-5)
    theirs = smf.wls("y ~ x * z", data, weights=data["w"]).fit()
    pd.testing.assert_series_equal(fit.candidate_params(OUTCOME), theirs.params.rename(OUTCOME))


def test_coefficients_of_three_arms(data):
    fit = mr.mr_ate("full ~ arm", data, propensity="~ x", outcome="~ x + I(2 * x) + z", **QUICK)
    codes, arms = pd.factorize(data["arm"], sort=True)
    theirs = sm.MNLogit(codes, sm.add_constant(data["x"])).fit(disp=False).params
    ours = fit.candidate_params(PROPENSITY)
    assert ours.index[-1] == f"{arms[-1]} vs {arms[0]}:x"
    np.testing.assert_allclose(ours, theirs.T.to_numpy().ravel(), rtol=1e-5)
    for arm, ours in fit.candidate_params(OUTCOME).items():
        assert np.isnan(ours["I(2 * x)"])
        theirs = smf.ols("full ~ x + z", data[data["arm"] == arm]).fit()
        np.testing.assert_allclose(ours.dropna(), theirs.params)


def test_coefficients_of_a_chain(data):
    chain = {"partial": "~ s", "y": "~ . + s"}
    fit = mr.mr_glm("y ~ partial + z", data, missing="model", outcome=chain, **QUICK)
    theirs = smf.ols("y ~ partial + z + s", data).fit()
    ours = fit.candidate_params("outcome model 1 for y")
    np.testing.assert_allclose(ours, theirs.params[ours.index])


def test_mixing_shows_the_fits_that_it_mixed(data):
    models = {"propensity": ["~ s", "~ z"], "outcome": ["~ x", "~ s"], "rng": 1, **QUICK}
    fit = mr.mr_mean("y", data, method="mix", shares="final", **models)
    shares = fit.candidates.set_index("name")["mixing_weight"]
    p, m = (frame @ shares[frame.columns] for frame in (fit.propensities, fit.predictions))
    by_hand = (m + (data["seen"] / p * (data["y"] - m)).fillna(0)).mean()
    assert by_hand == pytest.approx(fit.params.item())


@pytest.mark.parametrize("name", [*EXAMPLES, "imputation"])
def test_every_task_opens_after_loading(name):
    example = EXAMPLES.get(name, IMPUTATION)
    frame = example.make()
    fit = example.call(frame, **(QUICK if name in EXAMPLES else {}))
    loaded = pickle.loads(pickle.dumps(fit))
    shown = []
    for attribute in ("propensities", "predictions"):
        values = getattr(loaded, attribute)
        pd.testing.assert_frame_equal(values, getattr(fit, attribute))
        assert values.index.equals(frame.index)
        assert values.notna().any().all()
        shown += list(values.columns.unique("candidate"))
    assert set(shown) == set(fit.candidates["name"])
    assert loaded.propensities.min().min() > 0
    assert loaded.propensities.max().max() <= 1
    for candidate in shown:
        assert np.isfinite(loaded.candidate_params(candidate)).any(axis=None)


def test_rows_outside_the_analysis_have_no_values(data):
    fit = mr.mr_mean("y", data, propensity="~ s", subset="z > 0", **QUICK)
    assert fit.propensities[PROPENSITY].notna().equals(data["z"] > 0)


def test_an_arm_without_gaps_is_certain_to_be_observed(data):
    data = data.assign(y=data["y"].where(data["t"] == 1, data["full"]))
    fit = mr.mr_ate("y ~ t", data, missing_propensity="~ s", **QUICK)
    assert (fit.propensities.iloc[:, 0] == 1).equals(data["t"] == 0)


def test_candidates_that_share_a_name_stay_apart(data):
    both = Candidate("~ s", name="plain")
    fit = mr.mr_mean("y", data, propensity=both, outcome=both, **QUICK)
    assert list(fit.predictions) == ["plain (outcome model 1)"]
    with pytest.raises(FormulaError, match=r"Use one of 'plain \(propensity model 1\)', 'plain"):
        fit.candidate_params("plain")


def test_only_a_fitted_regression_has_coefficients(data):
    models = [Candidate("~ s", learner=LogisticRegression()), Known("chance")]
    fit = mr.mr_mean("y", data.assign(chance=0.7), propensity=models, rng=1, **QUICK)
    assert (fit.propensities["propensity model 2"] == 0.7).all()
    for name in fit.propensities:
        with pytest.raises(FormulaError, match="not a regression"):
            fit.candidate_params(name)
    with pytest.raises(FormulaError, match="was not fitted"):
        mr.mr_mean("full", data, outcome="~ s", **QUICK).candidate_params(OUTCOME)


def test_a_hazards_coefficients_are_near_coxs():
    cohort = make_cohort(1500)
    horizon = cohort["y"].quantile(0.8)
    fit = mr.mr_survival("Surv(y, event) ~ t", cohort, horizon=horizon, outcome="~ x + z", **QUICK)
    arm = cohort[cohort["t"] == 1]
    ended = (arm["event"] == 1) & (arm["y"] <= horizon)
    cox = sm.PHReg(arm["y"].clip(upper=horizon), arm[["x", "z"]], ended).fit()
    ours = fit.candidate_params(OUTCOME)[1]
    assert list(ours.index) == ["x", "z"]
    np.testing.assert_allclose(ours, cox.params, atol=0.01)
