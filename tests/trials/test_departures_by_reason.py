"""among= and chained calls: each reason for leaving has its own departure."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mrformula import DataError, FormulaError, compare, mr_ate, mr_gee, mr_glm
from tests.support import assert_same, make_study
from tests.tasks.dropout.panels import MODELS, make_panel

AE, OTHER = "reason == 'AE'", "reason != 'AE'"
QUICK = {"cov_type": "sandwich"}
STUDY = make_study()
STUDY["reason"] = pd.Series(np.where(STUDY["age"] % 3, "moved", "AE")).where(STUDY["y"].isna())
PANEL = make_panel(gaps=0.05)
LAST_SEEN = PANEL["visit"].where(PANEL["y"].notna()).groupby(PANEL["id"]).transform("max").fillna(0)
REASONS = pd.Series(np.where(PANEL["id"] % 3, "moved", "AE")).where(LAST_SEEN < 3)


def visits(data, **options):
    formula = "y ~ 0 + C(visit) + C(visit):arm"
    return mr_gee(formula, data, groups="id", time="visit", **MODELS, **QUICK, **options)


@cache
def fit(task):
    if task == "visits":
        return visits(PANEL.assign(reason=REASONS, t=PANEL["arm"]))
    if task == "arms":
        return mr_ate("y ~ t", STUDY, missing_propensity="~ s", missing_outcome="~ s", **QUICK)
    return mr_glm("y ~ t", STUDY, propensity="~ t * s", outcome="~ t * s", **QUICK)


def numbers(analysis):
    return analysis.summary_frame()[["estimate", "std_error"]].to_numpy()


@pytest.mark.parametrize("task", ["arms", "regression"])
def test_each_arm_moves_by_its_share_who_left_for_that_reason(task):
    share = STUDY["reason"].eq("AE").groupby(STUDY["t"]).mean()
    effect = fit(task).params["t"]
    shifted = fit(task).sensitivity(2, among=AE).summary_frame()["estimate"].iloc[-1]
    assert shifted == pytest.approx(effect + 2 * (share[1] - share[0]))
    jump = fit(task).reference_based("t", among=AE)
    assert jump.params["t"] == pytest.approx(effect * (1 - share[1]))
    assert "with reason == 'AE' lose its effect. The others are missing" in jump.summary().extra_txt


def test_only_the_visits_after_such_a_dropout_move():
    has_left = (PANEL["visit"] > LAST_SEEN) & REASONS.eq("AE") & (PANEL["arm"] == 1)
    share = has_left[PANEL["arm"] == 1].groupby(PANEL["visit"]).mean()
    jump = fit("visits").reference_based("arm", among=AE)
    np.testing.assert_allclose(jump.params[3:], fit("visits").params[3:] * (1 - share.to_numpy()))


@pytest.mark.parametrize("blank", [np.nan, "", "ongoing"])
@pytest.mark.parametrize("row", ["first", "last seen", "first missed", "closing"])
def test_any_one_row_may_hold_the_reason(row, blank):
    at = {"first": 1, "last seen": LAST_SEEN.clip(1), "first missed": LAST_SEEN + 1, "closing": 9}
    closing = PANEL["visit"] == 1
    data = PANEL.assign(reason=REASONS, is_there=PANEL["visit"] == at[row])
    data = pd.concat([data, data[closing].assign(visit=9, y=np.nan, is_there=row == "closing")])
    data["reason"] = data["reason"].astype(object).where(data["is_there"]).fillna(blank)
    shifted = visits(data, subset="visit < 9").sensitivity(1, among=OTHER)
    np.testing.assert_allclose(numbers(shifted), numbers(fit("visits").sensitivity(1, among=OTHER)))


def test_a_missed_visit_needs_no_row_and_by_reads_reasons_too():
    data = PANEL.assign(reason=REASONS.where(PANEL["visit"] == LAST_SEEN.clip(1)))
    sparse = visits(data[data["y"].notna() | (data["visit"] == 1)])
    expected = fit("visits").sensitivity(1, among=AE).sensitivity(-2, among=OTHER)
    by_reason = sparse.sensitivity({"AE": 1, "moved": -2}, by="reason")
    np.testing.assert_allclose(numbers(by_reason), numbers(expected))


@pytest.mark.parametrize("task", ["arms", "regression", "visits"])
def test_reasons_that_cover_everyone_give_the_plain_analysis(task):
    arm = "arm" if task == "visits" else "t"
    chained = fit(task).reference_based(arm, among=AE).reference_based(arm, among=OTHER)
    assert_same(chained, fit(task).reference_based(arm))
    both = fit(task).sensitivity(1.5, among=AE).sensitivity(1.5, among=OTHER)
    np.testing.assert_allclose(numbers(both), numbers(fit(task).sensitivity(1.5)))
    by_arm = fit(task).sensitivity({1: 1.5}, by="t")
    np.testing.assert_allclose(numbers(fit(task).sensitivity(1.5, among="t == 1")), numbers(by_arm))


@settings(max_examples=5)
@given(st.floats(0, 1), st.floats(0, 1), st.floats(-3, 3))
def test_a_chain_adds_its_parts_and_the_later_assumption_holds(first, second, delta):
    plain = fit("arms")
    parts = [
        plain.reference_based(kept=first, among=OTHER).params,
        plain.reference_based(kept=second, among=AE).params,
        numbers(plain.sensitivity(delta, among=AE))[:, 0],
    ]
    chain = plain.reference_based(kept=first).reference_based(kept=second, among=AE)
    expected = sum(parts) - 2 * plain.params
    np.testing.assert_allclose(numbers(chain.sensitivity(delta, among=AE))[:, 0], expected)


def test_the_order_of_a_shift_and_a_jump_does_not_matter():
    def effect(result):
        return result.marginal_effects("arm", at={"visit": 3})

    jump_first = effect(fit("visits").reference_based("arm", among=AE)).sensitivity(1, among=OTHER)
    shift_first = effect(fit("visits")).sensitivity(1, among=OTHER).reference_based("arm", among=AE)
    np.testing.assert_allclose(numbers(shift_first), numbers(jump_first))


def test_a_chain_is_saved_searched_and_drawn():
    wanted = ["moved"]  # noqa: F841 - the condition reads it
    jump = fit("arms").reference_based(among="reason %in% wanted")
    grid = jump.sensitivity({1: [-12, 0]}, among=AE).sensitivity({0: [-1, 0]}, among=OTHER)
    loaded = pickle.loads(pickle.dumps(grid))
    tips = loaded.tipping_point(level=AE)
    pd.testing.assert_series_equal(tips, grid.tipping_point(level=1))
    at_tip = jump.sensitivity({1: tips[-1.0]}, among=AE).sensitivity({0: -1}, among=OTHER)
    assert at_tip.summary_frame()["conf_low"].item() == pytest.approx(0, abs=1e-4)
    assert "where t = 1 and reason == 'AE'" in loaded.summary().extra_txt
    assert "reason != 'AE'" in loaded.plot().get_xlabel()
    assert len(compare([loaded]).summary_frame()) == 4


@pytest.mark.parametrize(
    ("among", "error", "message"),
    [
        ("reason == 'ae'", DataError, "none of the .* 'reason' is 'AE', 'moved'"),
        ("reason", FormulaError, "true or false"),
        ("reasn == 'AE'", FormulaError, "'reasn', used by among="),
        ("y > 3", DataError, "unknown for the missing"),
        (STUDY["t"] == 1, FormulaError, "as text"),
    ],
)
def test_refusals(among, error, message):
    for method in ("sensitivity", "reference_based"):
        with pytest.raises(error, match=message):
            getattr(fit("arms"), method)(1 if method == "sensitivity" else "t", among=among)


@pytest.mark.parametrize("treatment", ["I(arm > 0)", "factor(1 - t)", "C(arm)"])
def test_mr_ate_jumps_to_its_own_reference_however_the_arms_are_written(treatment):
    last = {"I(arm > 0)": True, "factor(1 - t)": 1, "C(arm)": 2}[treatment]
    plain = mr_ate(f"y ~ {treatment}", STUDY, missing_outcome="~ s", reference=last, **QUICK)
    share_seen = plain.weights.gt(0).groupby(plain.fittedvalues).mean()[plain.arm_means[:-1]]
    np.testing.assert_allclose(plain.reference_based().params, plain.params * share_seen.to_numpy())
