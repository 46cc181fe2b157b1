"""What the result of mr_gee offers."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from mrformula import Candidate, DataError, FormulaError, InferenceWarning, compare
from tests.support import assert_same
from tests.tasks.dropout.panels import MODELS, gee, make_panel

BY_VISIT = "y ~ 0 + C(visit) + C(visit):(arm + x)"
EFFECT = "C(visit)[3]:arm"


@cache
def fitted():
    data = make_panel(400, gaps=0.05, lost_at_first=True)
    data = data[data["y"].notna() | (data["visit"] == 1)]
    return data, gee(BY_VISIT, data, **MODELS, weights="w", cov_type="sandwich")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_marginal_means_average_over_every_subject_at_every_visit():
    data, fit = fitted()
    effects = fit.marginal_effects("arm", by="visit")
    np.testing.assert_allclose(effects.params, fit.params.filter(like=":arm"))
    np.testing.assert_allclose(effects.bse, fit.bse.filter(like=":arm"))
    subjects = data[data["visit"] == 1]
    expected = np.average(fit.predict(subjects.assign(arm=1, visit=3)), weights=subjects["w"])
    assert fit.marginal_means("arm", by="visit").params.iloc[-1] == pytest.approx(expected)
    with pytest.warns(InferenceWarning, match="'site', in by=, is not in the main formula"):
        assert len(fit.marginal_effects("arm", by="site").params) == 3
    assert fit.t_test(np.eye(9)[5]).pvalue == pytest.approx(fit.pvalues[EFFECT])


def test_attendance_and_means_by_arm():
    data, fit = fitted()
    seen, table, means = data.dropna(), fit.attendance("arm"), fit.visit_means("arm")
    cells = seen.assign(own=fit.weights).groupby(["arm", "visit"])
    np.testing.assert_array_equal(table["seen"], cells.size())
    np.testing.assert_array_equal(
        table["at_risk"], table[["seen", "missed", "dropped_out"]].sum(axis=1)
    )
    np.testing.assert_allclose(table["ess"], cells["own"].agg(lambda w: w.sum() ** 2 / (w @ w)))
    observed = cells[["y", "w"]].apply(lambda rows: np.average(rows["y"], weights=rows["w"]))
    np.testing.assert_allclose(means["observed"], observed)

    saturated = gee(
        "y ~ 0 + C(visit):C(arm)",
        data,
        **MODELS | {"outcome": "~ arm + x + history(y) + lag(s)"},
        weights="w",
        cov_type="sandwich",
    )
    np.testing.assert_allclose(means["adjusted"], saturated.params)
    np.testing.assert_allclose(means[["conf_low", "conf_high"]], saturated.conf_int(), rtol=1e-3)
    lines = {line.get_label(): line.get_ydata() for line in fit.plot_means("arm").lines}
    np.testing.assert_allclose(lines["arm=1, adjusted"], means.loc[1, "adjusted"])
    np.testing.assert_allclose(lines["arm=0, observed"], means.loc[0, "observed"])
    assert [line.get_label() for line in fit.plot_means().lines] == ["Observed", "Adjusted"]
    for by, error in (("s", DataError), ("x", FormulaError), ("ARM", FormulaError)):
        with pytest.raises(error, match=by):
            fit.attendance(by)


def test_a_group_that_nobody_was_seen_in_has_no_mean(panel):
    panel.loc[(panel["site"] == "west") & (panel["visit"] == 3), "event"] = np.nan
    means = gee("event ~ visit", panel, family="binomial", method="cc").visit_means("site")
    assert means.loc[("west", 3)].isna().all()
    np.testing.assert_allclose(means["adjusted"], means["observed"])
    assert means.dropna().stack().between(0, 1).all()


def test_balance_compares_those_seen_with_the_whole_sample():
    data, fit = fitted()
    table, subjects = fit.balance(), data[data["visit"] == 1]
    assert list(table.loc[1].index) == ["arm", "x"]
    assert list(table.loc[3].index) == ["arm", "x", "lag(y)", "lag(s)"]
    mean = np.average(subjects["x"], weights=subjects["w"])
    spread = np.sqrt(np.average((subjects["x"] - mean) ** 2, weights=subjects["w"]))
    last = data[data["visit"] == 3]
    means = [np.average(last["x"], weights=each) for each in (last["w"], fit.weights[last.index])]
    np.testing.assert_allclose(table.loc[(3, "x")], (np.array(means) - mean) / spread)
    earlier = table.xs("lag(s)", level="variable").abs()
    assert (earlier["after"] < earlier["before"] / 2).all()
    assert list(fit.balance(["site", "s"]).loc[2].index) == [
        "site[north]",
        "site[south]",
        "site[west]",
        "lag(s)",
    ]
    with pytest.raises(FormulaError, match=r"balance\(\) uses 's'.*lag\(s\)"):
        fit.balance("~ s")


def test_plots_go_visit_by_visit():
    fit = fitted()[1]
    assert fit.plot_weights().lines[2].get_label().startswith("Visit 3")
    assert len(fit.plot_weights().lines[2].get_ydata()) == fit.attendance().loc[3, "seen"]
    assert "Visit 3, after" in [line.get_label() for line in fit.plot_balance().lines]
    assert [each.get_text() for each in fit.plot_overlap().get_yticklabels()] == [
        "Visit 1",
        "Visit 2",
        "Visit 3",
    ]
    with pytest.raises(FormulaError, match="no fitted propensity model 2"):
        fit.plot_overlap(model=2)


def test_drop_one_is_the_fit_without_each_candidate():
    data = make_panel(gaps=0.1)
    propensity = ["~ x + lag(y)", Candidate("~ lag(s)", pooled=True)]
    table = gee(BY_VISIT, data, propensity=propensity, outcome=MODELS["outcome"]).drop_one()
    without_first = gee(BY_VISIT, data, propensity=propensity[1], outcome=MODELS["outcome"])
    np.testing.assert_allclose(table.loc["propensity model 1"], without_first.params)
    np.testing.assert_allclose(
        table.loc["outcome model 1"], gee(BY_VISIT, data, propensity=propensity).params
    )


def test_the_influential_are_subjects():
    data, fit = fitted()
    subject, row = next(fit.influential(1).iterrows())
    without = gee(BY_VISIT, data[data["id"] != subject], **MODELS, weights="w", cov_type="none")
    change = without.params - fit.params
    assert np.corrcoef(row.filter(like="change in"), change)[0, 1] > 0.95
    assert row["visits_seen"] == data.loc[data["id"] == subject, "y"].count()


@pytest.mark.parametrize("method", ["ensemble", "ipw", "or", "cc"])
def test_a_shift_moves_each_mean_by_the_share_who_had_dropped_out(method):
    data = make_panel(200, gaps=0.1).dropna()
    fit = gee("y ~ 0 + C(visit):C(arm)", data, **MODELS, method=method)
    table = fit.sensitivity({1: [0, 2]}, by="arm").summary_frame()
    moved = table.groupby("term", sort=False)["estimate"].agg(lambda each: each.diff().iloc[-1])
    left = fit.attendance("arm").groupby("arm")["dropped_out"].cumsum()
    share = left / fit.attendance("arm").groupby("arm")["at_risk"].transform("first")
    expected = 2 * share * (share.index.get_level_values("arm") == 1)
    np.testing.assert_allclose(moved, expected, atol=1e-8 if method != "ipw" else 0.02)


def test_the_tipping_point_is_where_the_interval_reaches_zero():
    fit = fitted()[1]
    point = fit.sensitivity({1: [-3, 0]}, by="arm").tipping_point(EFFECT)
    there = fit.sensitivity({1: point}, by="arm").summary_frame().set_index("term")
    assert -3 < point < 0
    assert there.loc[EFFECT, "conf_low"] == pytest.approx(0, abs=1e-3)
    # A column that the fit did not use is carried to the missed visits too.
    by_site = fit.sensitivity({"north": 1, "south": 1, "west": 1}, by="site").summary_frame()
    np.testing.assert_allclose(by_site["estimate"], fit.sensitivity(1).summary_frame()["estimate"])


def test_a_shift_needs_dropout(panel):
    panel["y"] = panel["full"].mask((panel["visit"] == 2) & (panel["id"] % 5 == 0))
    with pytest.raises(DataError, match="Nobody dropped out"):
        gee(BY_VISIT, panel, outcome="~ . + lag(y)").sensitivity(1)


def test_a_saved_result_keeps_its_diagnostics(tmp_path):
    data = fitted()[0]
    fit = gee(
        BY_VISIT,
        data,
        propensity=Candidate("~ C(visit) + lag(y)", pooled=True),
        outcome=MODELS["outcome"],
    )
    loaded = pickle.loads(pickle.dumps(fit))
    assert type(loaded) is type(fit)
    for name in ("attendance", "balance", "drop_one"):
        pd.testing.assert_frame_equal(getattr(loaded, name)(), getattr(fit, name)())
    fit.save(tmp_path / "fit", remove_data=True)
    bare = type(fit).load(tmp_path / "fit")
    assert_same(bare, fit)
    assert bare.summary().as_text() == fit.summary().as_text()
    pd.testing.assert_series_equal(bare.predict(data), fit.fittedvalues)
    table = compare([fit, gee(BY_VISIT, data, method="cc")]).to_frame()
    pd.testing.assert_series_equal(table["ensemble", "estimate"], fit.params, check_names=False)
