"""Competing risks."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from statsmodels.duration.survfunc import CumIncidenceRight

from mrformula import Candidate, DataError, DataWarning, FormulaError, mr_survival
from tests.support import assert_influence_is_the_derivative
from tests.tasks.survival.cohorts import (
    COMPETING,
    MODELS,
    RIGHT,
    WRONG,
    assert_like_r,
    cox,
    estimates,
    make_competing,
    survival,
    true_incidence,
)

ON_PBC = {"formula": "Surv(time, status == 2) ~ trt", "competing": "status == 1", "horizon": 3000}


@pytest.fixture(scope="module")
def rivals():
    return make_competing()


def test_pbc_is_as_in_r(pbc):
    plain = survival(pbc, **ON_PBC).arms
    assert_like_r(plain.params, plain.bse, [0.4372573, 0.3828712], [0.0459794, 0.0465471])
    lost = survival(pbc, **ON_PBC, measure="time-lost").arms
    assert (np.abs(lost.params - [688.9143782, 675.8602699]) < 0.05 * lost.bse).all()
    adjusted = survival(pbc, **ON_PBC, outcome="~ age + log(bili)").arms
    errors = np.array([0.0424041, 0.043259])  # of riskRegression's augmented estimator
    assert (np.abs(adjusted.params - [0.4217314, 0.4156997]) < 0.25 * errors).all()
    np.testing.assert_allclose(adjusted.bse, errors, rtol=0.04)


@pytest.mark.filterwarnings("ignore::mrformula.MRFormulaWarning")
@settings(max_examples=15)
@given(
    st.lists(st.tuples(st.integers(0, 9), st.integers(0, 2), st.integers(1, 3)), max_size=40),
    st.sampled_from([0.5, 3, 6.5, 9]),
)
def test_few_distinct_times_give_aalen_and_johansen_exactly(rows, horizon):
    data = pd.DataFrame([*rows, (9, 1, 1), (9, 0, 1)], columns=["y", "status", "w"])
    options = COMPETING | {"formula": "Surv(y, status == 1) ~ 1", "measure": "time-lost"}
    fit = estimates(data, **options, horizon=horizon, weights="w")
    expected = CumIncidenceRight(data["y"], data["status"], freq_weights=data["w"])
    area = np.diff(np.minimum(np.append(expected.times, np.inf), horizon)) @ expected.cinc[0]
    assert fit.params.item() == pytest.approx(area, abs=1e-9)
    times = np.append(0, expected.times[expected.times <= horizon])[-4:]
    curve = np.append(0, expected.cinc[0])[np.searchsorted(expected.times, times, "right")]
    np.testing.assert_allclose(1 - fit.survival(times)["estimate"], curve, atol=1e-9)


@pytest.mark.parametrize(
    ("models", "is_right"),
    [
        ({"outcome": [WRONG, RIGHT], "censoring": WRONG, "propensity": WRONG}, True),
        ({"outcome": WRONG, "censoring": [WRONG, RIGHT], "propensity": [WRONG, RIGHT]}, True),
        ({"outcome": WRONG, "censoring": RIGHT, "propensity": WRONG}, False),
    ],
)
def test_the_promise(models, is_right):
    """The risks' standard errors are about 0.005."""
    risks = estimates(make_competing(25_000, seed=1), **COMPETING, **models).arm_means
    truth = [true_incidence(1.5, arm) for arm in (0, 1)]
    assert ((risks - truth).abs().max() < 0.013) == is_right


@pytest.mark.parametrize("ticks", [None, 6])
def test_the_hazard_ratio_is_coxs_with_the_competing_event_censored(ticks):
    data = make_competing(2000, ticks=ticks)
    ratio, (expected, error) = estimates(data, **COMPETING, measure="hazard").params, cox(data, 1.5)
    assert np.log(ratio.item()) == pytest.approx(expected, abs=0.05 * error)


def test_the_two_incidences_add_up_to_the_risk_of_either(rivals):
    swapped = estimates(rivals, "Surv(y, status == 2) ~ t", competing="status == 1", **MODELS)
    either = estimates(rivals, "Surv(y, status > 0) ~ t", measure="risk", **MODELS)
    total = estimates(rivals, **COMPETING, **MODELS).arm_means + swapped.arm_means
    np.testing.assert_allclose(total, either.arm_means, atol=0.005)


@pytest.mark.parametrize(
    "options",
    [
        {**MODELS, "horizon": [0.6, 1.5]},
        {"outcome": Candidate(RIGHT, pooled=True), "horizon": None, "measure": "hazard"},
    ],
)
def test_the_sandwich_is_the_derivative(rivals, options):
    assert_influence_is_the_derivative(estimates(rivals, **COMPETING, **options))


def test_the_summary_and_the_plot_show_incidence(rivals):
    fit = survival(rivals, **COMPETING, outcome=RIGHT, cov_type="sandwich")
    _, _, counts, measures, _ = fit.summary().tables
    treated = rivals.query("t == 1 & y <= 1.5")
    assert counts.data[2][counts.data[0].index("competing")] == str((treated["status"] == 2).sum())
    assert measures.data[0] == ["Arm", "risk (se)", "time lost (se)", "hazard ratio (se)"]
    ax = fit.plot_survival()
    assert ax.get_title() == "Cumulative incidence"
    assert ax.lines[0].get_ydata()[[0, -1]] == pytest.approx([0, fit.arm_means[0]])
    pyplot.close("all")


def test_a_candidate_is_dropped_from_both_causes(rivals):
    fit = estimates(rivals, **COMPETING, outcome=[RIGHT, "~ s"])
    without = estimates(rivals, **COMPETING, outcome="~ s").params.item()
    assert fit.drop_one().loc["outcome model 1"].item() == pytest.approx(without)


def test_other_codes_are_named_as_censored(rivals):
    def notes(formula, **options):
        return " ".join(estimates(rivals, formula, **options).summary().extra_txt.split())

    assert "codes 0, 2 of status are counted as censored" in notes("Surv(y, status == 1) ~ t")
    assert "as censored" not in notes(**COMPETING)
    assert "as censored" not in notes("Surv(y, status > 0) ~ t")


def test_too_few_competing_events_set_their_model_aside(rivals):
    data = rivals[(rivals["status"] < 2) | (rivals["y"] < 0.015)]
    options = {**COMPETING, "horizon": 1, "outcome": "~ x + z + s + age"}
    with pytest.warns(DataWarning, match="for the competing event is set aside"):
        assert estimates(data, **options).params.notna().all()


def test_a_condition_that_is_never_true(rivals):
    with pytest.warns(DataWarning, match="true in no row"):
        fit = estimates(rivals, competing="status == 3", **MODELS)
    np.testing.assert_allclose(fit.params, estimates(rivals, measure="risk", **MODELS).params)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"competing": "status > 0"}, DataError, r"both true in \d+ of 450"),
        ({"competing": "status"}, FormulaError, "has the values 0, 1, 2"),
        ({"competing": "staus == 2"}, FormulaError, "Did you mean 'status'"),
        ({"competing": "gappy == 2"}, DataError, "'gappy' is missing"),
        ({"competing": [True] * 450}, FormulaError, "make it a column"),
        ({"measure": "rmst"}, FormulaError, 'measure="time-lost"'),
        ({"measure": "time-lost", "competing": None}, FormulaError, 'measure="rmst"'),
        ({"competing": "copy == 2", "outcome": "~ copy"}, FormulaError, "uses 'copy'"),
    ],
)
def test_refusals(rivals, options, error, words):
    data = rivals.assign(copy=rivals["status"], gappy=rivals["status"].where(rivals["z"] == 0))
    with pytest.raises(error, match=words):
        estimates(data, **COMPETING | options)


def test_the_condition_may_be_a_column_or_use_the_callers_names(rivals):
    expected, code = estimates(rivals, **COMPETING), 2  # noqa: F841
    data = rivals.assign(**{"other cause": 1 * (rivals["status"] == 2)})
    by_column = estimates(data, "Surv(y, event) ~ t", competing="other cause")
    by_name = mr_survival(
        "Surv(y, event) ~ t", data, horizon=1.5, competing="status == code", cov_type="none"
    )
    for fit in (by_column, by_name):
        loaded = pickle.loads(pickle.dumps(fit))
        pd.testing.assert_frame_equal(loaded.survival(1), expected.survival(1))
