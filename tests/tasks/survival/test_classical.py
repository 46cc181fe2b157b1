"""Quantiles and the log-rank test."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

from mrformula import DataError, FormulaError
from tests.tasks.survival.cohorts import (
    COMPETING,
    MODELS,
    estimates,
    make_cohort,
    make_competing,
    survival,
    true_curve,
)

WHOLE = {"measure": "hazard", "horizon": None}
LIMITS = ["estimate", "conf_low", "conf_high"]
# The leukaemia trial, as in MASS's gehan: weeks in remission, negative where censored.
TREATED = [6, 6, 6, -6, 7, -9, 10, -10, -11, 13, 16, -17, -19, -20, 22, 23, -25, -32, -32, -34, -35]
PLACEBO = [1, 1, 2, 2, 3, 4, 4, 5, 5, 8, 8, 8, 8, 11, 11, 12, 12, 15, 17, 22, 23]
WEEKS = np.array([*PLACEBO, *TREATED])
LEUKAEMIA = pd.DataFrame({"y": np.abs(WEEKS), "event": WEEKS > 0, "t": np.repeat([0, 1], 21)})


def test_actg175_is_as_in_r(actg):
    fit = survival(actg, "Surv(days, cens) ~ arms", **WHOLE)
    expected = [[569, 986, 972, 898], [482, 862, 866, 739], [643, np.nan, 1073, 987]]
    np.testing.assert_array_equal(fit.quantiles(0.2)[LIMITS].T, expected)
    assert (fit.logrank().statistic, fit.logrank().df) == (pytest.approx(49.1941095), 3)
    stratified = estimates(actg, "Surv(days, cens) ~ arms + strata(strat)", **WHOLE).logrank()
    assert stratified.statistic == pytest.approx(50.6284843)


def test_the_leukaemia_trial_is_as_in_r():
    fit, nan = survival(LEUKAEMIA, **WHOLE), np.nan
    table = fit.quantiles([0.25, 0.5, 0.75])
    assert list(table) == ["arm", "q", *LIMITS]
    expected = [[4, 1, 5], [8, 4, 11], [12, 8, 22], [13, 6, 22], [23, 13, nan], [nan, 23, nan]]
    np.testing.assert_array_equal(table[LIMITS], expected)
    assert [row[-1] for row in fit.summary().tables[2].data] == ["median", "8", "23"]
    assert fit.logrank().statistic == pytest.approx(16.79294, rel=1e-6)
    assert fit.logrank().pvalue == pytest.approx(4.168809e-05, rel=1e-5)


@pytest.mark.parametrize("n", [10, 11, 200])
def test_without_censoring_it_is_the_sample_median(n):
    data = pd.DataFrame({"y": np.random.default_rng(n).exponential(size=n)})
    median = estimates(data, "Surv(y) ~ 1", **WHOLE).quantiles().iloc[0]
    assert median["estimate"] == pytest.approx(data["y"].median())
    assert median[["conf_low", "conf_high"]].isna().all()


def test_an_adjusted_quantile_is_where_the_adjusted_curve_passes(cohort, adjusted):
    table = adjusted.quantiles(0.3, alpha=0.1)
    for arm, row in table.iterrows():
        times = np.sort(cohort.query(f"t == {arm} & event == 1 & y <= 1.5")["y"])
        curve = adjusted.survival(times).query("arm == @arm")
        free, error = curve["estimate"].to_numpy(), curve["std_error"].to_numpy()
        power = np.exp(1.644854 * error / (free * -np.log(free)))
        expected = [times[np.argmax(free**each <= 0.7)] for each in (1, power, 1 / power)]
        assert row[LIMITS].tolist() == expected


def test_adjusted_medians_are_free_of_confounding():
    data, truth = make_cohort(20_000, seed=1), []
    for arm in (0, 1):
        truth.append(brentq(lambda time, arm=arm: true_curve([time], arm).item() - 0.5, 0, 5))
    adjusted = estimates(data, horizon=1.95, **MODELS).quantiles()["estimate"]
    np.testing.assert_allclose(adjusted, truth, rtol=0.04)
    assert estimates(data, horizon=1.95).quantiles()["estimate"][0] > 1.2 * truth[0]


def test_intervals_follow_the_design(cohort):
    plain = survival(cohort).quantiles(0.3)
    twice = survival(pd.concat([cohort] * 4), groups=np.tile(cohort.index, 4), cov_type="sandwich")
    np.testing.assert_allclose(twice.quantiles(0.3)[LIMITS], plain[LIMITS], rtol=0.03)
    repeated = estimates(cohort.loc[cohort.index.repeat(cohort["w"])]).quantiles([0.1, 0.3])
    pd.testing.assert_frame_equal(estimates(cohort, weights="w").quantiles([0.1, 0.3]), repeated)


def test_a_quantile_of_incidence_and_the_cause_specific_test():
    data = make_competing(ticks=12)
    fit = survival(data, **COMPETING)
    time = fit.quantiles(0.2)["estimate"][0]
    before, at = 1 - fit.survival([time - 0.01, time])["estimate"][:2]
    assert before < 0.2 <= at
    assert fit.logrank().statistic == estimates(data).logrank().statistic
    assert "cause-specific" in str(fit.logrank())


def test_the_test_stops_at_the_horizon_and_ignores_the_candidates(cohort, adjusted):
    cut = cohort.assign(event=cohort["event"] * (cohort["y"] <= 1.5))
    test = adjusted.logrank()
    assert test.statistic == pytest.approx(estimates(cut, **WHOLE).logrank().statistic)
    assert test.statistic != pytest.approx(estimates(cohort, **WHOLE).logrank().statistic)
    assert "ignores the candidates" in str(test)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": "w"}, "misread weights="),
        ({"groups": "age"}, "misread groups="),
        ({"strata": "z"}, "misread a survey's strata="),
        ({"formula": "Surv(y, event) ~ 1"}, "one sample"),
    ],
)
def test_the_test_is_refused_where_it_would_misread(cohort, options, words):
    with pytest.raises(FormulaError, match=words):
        estimates(cohort, **options).logrank()


def test_arms_that_are_never_at_risk_together(cohort):
    data = cohort.assign(event=cohort["event"] * (cohort["y"] > 1.6))
    with pytest.raises(DataError, match="never both at risk at an event"):
        estimates(data).logrank()
    apart = cohort.assign(y=cohort["y"] + 3 * cohort["t"])
    with pytest.raises(DataError, match="No event in arm 1 comes while anyone in arm 0"):
        estimates(apart, **WHOLE)
