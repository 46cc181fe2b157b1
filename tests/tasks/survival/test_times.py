"""Horizons, units of time and ties."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mrformula import DataError, DataWarning, FormulaError, InferenceWarning
from tests.support import assert_influence_is_the_derivative
from tests.tasks.survival.cohorts import (
    MODELS,
    RIGHT,
    cox,
    estimates,
    kaplan_meier,
    make_cohort,
    survival,
)

TICKED = make_cohort(300, ticks=10)
START = pd.Timestamp("2020-01-01") + pd.to_timedelta(TICKED.index, "D")
DATED = TICKED.assign(days=np.round(70 * TICKED["y"]), start=START, cutoff=pd.Timestamp("2030"))
DATED["end"] = DATED["start"] + pd.to_timedelta(DATED["days"], "D")
DATED["text"] = DATED["end"].astype(str)


def test_several_horizons_have_their_joint_covariance():
    options = {"formula": "Surv(y, event) ~ 1", "measure": "risk", "cov_type": "sandwich"}
    fit = survival(TICKED, horizon=[1.5, 0.5], **options)
    assert list(fit.params.index) == ["risk, horizon=0.5", "risk, horizon=1.5"]
    early, late = kaplan_meier(TICKED, [0.5, 1.5])[0]
    np.testing.assert_allclose(fit.params, [1 - early, 1 - late])
    # By Greenwood, the later survival is the earlier times an independent factor.
    variance = survival(TICKED, horizon=0.5, **options).bse.item() ** 2
    np.testing.assert_allclose(fit.cov_params().iloc[0], [variance, variance * late / early], 1e-5)


@pytest.mark.parametrize("measure", ["rmst", "risk", "hazard"])
def test_each_horizon_is_nearly_its_own_fit(cohort, measure):
    options = {**MODELS, "measure": measure, "cov_type": "sandwich"}
    joint = survival(cohort, horizon=[0.7, 1.5], **options)
    for place, horizon in enumerate([0.7, 1.5]):
        alone = survival(cohort, horizon=horizon, **options)
        error = alone.bse.item()
        assert joint.params.iloc[place] == pytest.approx(alone.params.item(), abs=0.15 * error)
        assert joint.bse.iloc[place] == pytest.approx(error, rel=0.03)
    assert joint.arm_means.index.names == ["horizon", "t"]


def test_horizons_may_be_durations():
    horizons = [pd.Timedelta(weeks=5), pd.Timedelta(weeks=10)]
    fit = pickle.loads(pickle.dumps(estimates(DATED, "Surv(end - start, event) ~ t", horizons)))
    expected = estimates(DATED, "Surv(days, event) ~ t", np.array([35, 70]))
    pd.testing.assert_series_equal(fit.params, expected.params)
    pd.testing.assert_frame_equal(fit.survival(pl.Series([7, 14])), expected.survival([7, 14]))


def test_the_hazard_needs_no_horizon(cohort):
    data = cohort[(cohort["t"] == 0) | (cohort["y"] < 1.2) & (cohort["y"] + cohort["event"] < 2)]
    fit, (expected, error) = survival(data, horizon=None, measure="hazard"), cox(data)
    assert np.log(fit.params.item()) == pytest.approx(expected, abs=0.05 * error)
    assert fit.survival(1.5)["estimate"].isna().tolist() == [False, True]
    alone = estimates(cohort, "Surv(y, event) ~ 1", None, measure="hazard")
    assert alone.params.item() == pytest.approx(cohort["event"].sum() / cohort["y"].sum())
    assert_influence_is_the_derivative(estimates(data, horizon=None, measure="hazard", **MODELS))


@pytest.mark.parametrize("unit", [1e-9, 8.64e13])
def test_no_result_depends_on_the_unit(cohort, unit):
    options = {"formula": "Surv(y, event) ~ t + strata(z)", "measure": "hazard", "outcome": RIGHT}
    plain, scaled = (
        survival(cohort.assign(y=cohort["y"] * x), horizon=1.5 * x, cov_type="sandwich", **options)
        for x in (1, unit)
    )
    pd.testing.assert_frame_equal(scaled.summary_frame(), plain.summary_frame(), rtol=1e-5)
    times = [each.quantiles(0.3).iloc[:, 2:] for each in (plain, scaled)]
    np.testing.assert_allclose(times[1] / unit, times[0])
    assert scaled.logrank().pvalue == pytest.approx(plain.logrank().pvalue)


@pytest.mark.parametrize(
    ("time", "days_in_unit"),
    [
        ("end - start", 1),
        ("pmin(end, cutoff) - start", 1),
        ("as.numeric(end - start)", 1),
        ("difftime(end, start)", 1),
        ("difftime(end, start, units='weeks')", 7),
        ("(end - start) / 7", 7),
        ("floor(as.numeric(end - start) / 7)", 7),
    ],
)
def test_days_are_named_only_where_they_are_known(time, days_in_unit):
    formula = f"Surv({time}, event) ~ t"
    fit = estimates(DATED, formula, 70 / days_in_unit, measure="risk")
    np.testing.assert_allclose(fit.params, estimates(TICKED, horizon=1, measure="risk").params)
    assert ("days" in fit.summary().extra_txt) == (days_in_unit == 1)
    if days_in_unit == 1:
        by_duration = estimates(DATED, formula, pd.Timedelta(weeks=10), measure="risk")
        pd.testing.assert_series_equal(by_duration.params, fit.params)
    else:
        with pytest.raises(FormulaError, match="in their unit"):
            estimates(DATED, formula, pd.Timedelta(weeks=10))
        with pytest.raises(FormulaError, match="in their unit"):
            fit.survival(pd.Timedelta(weeks=1))


@pytest.mark.parametrize(
    "time",
    [
        "as.Date(text)",
        "pmin(end, cutoff)",
        "end + (end - start)",
        "as.numeric(end) / 365",
        "ifelse(event == 1, end, cutoff)",
        "pmax(as.Date(text), start)",
    ],
)
def test_a_date_is_no_time(time):
    with pytest.raises(DataError, match=r"Surv\(end - start"):
        estimates(DATED, f"Surv({time}, event) ~ t", 70)


@pytest.mark.parametrize(
    "horizon",
    [np.timedelta64(6, "M"), [np.timedelta64(1, "Y")], [7, pd.Timedelta(days=9)], [], [[1], 2]],
)
def test_horizons_that_are_no_times(horizon):
    with pytest.raises(FormulaError, match="^horizon"):
        estimates(DATED, "Surv(end - start, event) ~ t", horizon)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([0.3, 0.1 + 0.2, 1.1]))
def test_rounding_error_breaks_no_tie(seed, horizon):
    """The ties are between events and censorings, and with the horizon."""
    entry = np.random.default_rng(seed).uniform(20, 80, len(TICKED)).round(1)
    data = TICKED.assign(entry=entry, leaving=(entry + TICKED["y"]).round(1))
    fit = estimates(data, "Surv(leaving - entry, event) ~ t", horizon, measure="risk")
    expected = estimates(data, horizon=round(horizon, 1), measure="risk")
    np.testing.assert_allclose(fit.arm_means, expected.arm_means)
    np.testing.assert_allclose(*(each.survival(0.2)["estimate"] for each in (fit, expected)))
    assert fit.logrank().statistic == pytest.approx(expected.logrank().statistic)


def test_a_curve_that_one_last_event_takes_to_zero_is_doubted(cohort):
    data = cohort[(cohort["t"] == 1) | (cohort["y"] < 1)].copy()
    data.loc[data.query("t == 0")["y"].idxmax(), "event"] = 1
    with pytest.warns(InferenceWarning, match="Few remain at risk"):
        estimates(data)


def test_stacked_endpoints_and_repeated_subjects_are_not_pooled_in_silence(cohort):
    one = cohort.assign(USUBJID=cohort.index, paramcd="OS")
    data = pd.concat([one, one.assign(paramcd="PFS", y=one["y"] * 0.9)], ignore_index=True)
    with pytest.warns(DataWarning, match="paramcd has 2 values"):
        estimates(data, groups="USUBJID")
    with pytest.warns(DataWarning, match="USUBJID repeats .* 450 of 900.*Recurrent"):
        estimates(data.drop(columns="paramcd"))
    chosen = estimates(data, subset="paramcd == 'OS'")
    pd.testing.assert_series_equal(chosen.params, estimates(cohort).params)
    estimates(data, "Surv(y, event) ~ paramcd", groups="USUBJID")


def test_the_patterns_outlast_the_data(cohort):
    fit = estimates(cohort)
    before = fit.patterns
    fit.remove_data()
    assert fit.patterns["rows"].tolist() == before["rows"].tolist()


@pytest.mark.parametrize("models", [{}, MODELS])
def test_a_curve_that_has_reached_zero_is_known_from_then_on(cohort, models):
    is_short = (cohort["y"] < 0.5) | (cohort["event"] == 1) & (cohort["y"] < 1)
    data = cohort[(cohort["t"] == 1) | is_short]
    fit = survival(data, **models, cov_type="sandwich")
    assert fit.survival([1, 1.5]).query("arm == 0")["estimate"].tolist() == [0, 0]
    if not models:
        area = kaplan_meier(data[data["t"] == 0], [1.5])[1]
        assert fit.arm_means[0] == pytest.approx(area, abs=0.05 * fit.arms.bse.iloc[0])
