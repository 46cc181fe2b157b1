import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.stats.weightstats import DescrStatsW

import mrformula as mr
from mrformula import DataError, FormulaError
from tests.tasks.dropout.panels import make_panel
from tests.tasks.examples import EXAMPLES, study

QUICK = {"cov_type": "none"}


@pytest.fixture(scope="module")
def data():
    frame = study().sample(frac=1, random_state=1)
    return frame.assign(full=frame["y"].fillna(0), flag=frame["z"] > 0, code=frame.index % 3)


def rows(table, weighting, variable):
    frame = table.summary_frame()
    chosen = frame[(frame["weighting"] == weighting) & (frame["variable"] == variable)]
    return chosen.set_index("group")


def test_arms_are_described_as_pandas_describes_them(data):
    fit = mr.mr_ate("full ~ t", data, propensity="~ x + z", balance="~ x", **QUICK)
    table = fit.table_one(["x", "partial", "site", "flag"])
    for name in ("x", "partial"):
        ours, theirs = rows(table, "before", name), data.groupby("t")[name]
        np.testing.assert_allclose(ours[["mean", "sd", "n"]], theirs.agg(["mean", "std", "size"]))
        np.testing.assert_array_equal(ours["n_missing"], theirs.size() - theirs.count())
        std_diff = theirs.mean().diff()[1] / np.sqrt(theirs.var().mean())
        np.testing.assert_allclose(ours["std_diff"], std_diff)
    sites = rows(table, "before", "site").pivot(columns="level")
    np.testing.assert_array_equal(sites["count"], pd.crosstab(data["t"], data["site"]))
    shares = data.groupby("t")["flag"].mean()
    flags = rows(table, "before", "flag")
    np.testing.assert_allclose(flags["percent"], 100 * shares)
    spread = np.sqrt((shares * (1 - shares)).mean())
    np.testing.assert_allclose(flags["std_diff"], shares.diff()[1] / spread)

    after = rows(table, "after", "x")
    np.testing.assert_allclose(after[["mean", "std_diff"]], [[data["x"].mean(), 0]] * 2, atol=1e-8)
    treated = DescrStatsW(data["x"], fit.weights * data["t"])
    ess = 1 / (treated.weights**2).sum()
    expected = [ess, treated.std * np.sqrt(ess / (ess - 1))]
    np.testing.assert_allclose(after.loc["Arm 1", ["ess", "sd"]].astype(float), expected)


def test_respondents_stand_for_all_under_a_design(data):
    options = {"weights": "w", "subset": "z > -1", "balance": "~ s", **QUICK}
    table = mr.mr_mean("y", data, propensity="~ s", **options).table_one("s")
    kept = data[data["z"] > -1]
    lost = kept[kept["y"].isna()]
    before = rows(table, "before", "s")
    assert before.loc["Missing", "n"] == len(lost)
    assert before.loc["Missing", "mean"] == pytest.approx(np.average(lost["s"], weights=lost["w"]))
    everyone = np.average(kept["s"], weights=kept["w"])
    np.testing.assert_allclose(rows(table, "after", "s")["mean"], everyone)
    assert "sampling weights" in table.to_text()


def test_a_first_look_has_the_unweighted_half_of_a_fits_table(data):
    look, variables = mr.missingness(data, "y", subset="z > -1"), ["s", "site", "x > 0"]
    fit = mr.mr_mean("y", data, propensity="~ s", subset="z > -1", **QUICK)
    before = fit.table_one(variables).to_frame()[["before"]]
    pd.testing.assert_frame_equal(look.table_one(variables).to_frame(), before)
    assert "weighting\n" not in look.table_one("s").to_text()
    with pytest.raises(DataError, match="saved without its data"):
        pickle.loads(pickle.dumps(look)).table_one("s")


def test_repeated_measures_are_described_by_subject():
    panel = make_panel(gaps=0.05).dropna(subset="y")
    call = {"groups": "id", "time": "visit"}
    fit = mr.mr_gee("y ~ arm", panel, propensity="~ lag(y)", **call, **QUICK)
    by_subject = panel.groupby("id")
    is_seen_last = by_subject["visit"].max() == panel["visit"].max()
    expected = by_subject["arm"].first().groupby(~is_seen_last).sum()
    assert rows(fit.table_one("arm"), "before", "arm")["count"].tolist()[:2] == expected.tolist()
    first_look = mr.missingness(panel, "y", **call).table_one("arm")
    assert first_look.summary_frame()["count"].tolist()[:2] == expected.tolist()
    with pytest.raises(DataError, match="changes between a subject's visits"):
        fit.table_one("y")


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_task_has_a_table_that_saves(name):
    example = EXAMPLES[name]
    frame = example.make()
    frame["level"] = frame[example.unit] % 7 if example.unit else frame["s"]
    table = example.call(frame, **QUICK).table_one("level")
    before = rows(table, "before", "level").drop(index="All", errors="ignore")
    subjects = frame.groupby(example.unit).first() if example.unit else frame
    assert before["n"].sum() == len(subjects)
    assert np.average(before["mean"], weights=before["n"]) == pytest.approx(
        subjects["level"].mean()
    )
    assert pickle.loads(pickle.dumps(table)).to_text() == table.to_text()


def test_codes_are_levels_where_a_formula_says_so(data):
    plain = mr.mr_mean("y", data, propensity="~ code", **QUICK)
    coded = mr.mr_mean("y", data, propensity="~ C(code)", **QUICK)
    assert len(plain.table_one("code").to_frame()) == 1
    for table in (coded.table_one("code"), plain.table_one("~ C(code)")):
        assert table.to_frame().index.get_level_values("level").tolist() == ["0", "1", "2"]


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(-1e3, 1e3), st.floats(1e-3, 1e3))
def test_standardised_differences_have_no_units(data, origin, unit):
    frame = data.assign(other=origin + unit * data["x"])
    table = mr.mr_ate("full ~ arm", frame, propensity="~ z", **QUICK).table_one(["x", "other"])
    differences = table.to_frame().xs("std_diff", axis=1, level="group")
    np.testing.assert_allclose(differences.iloc[0], differences.iloc[1], rtol=1e-6)


def test_levels_stay_text(data):
    frame = data.assign(note=np.where(data["flag"], "<b>50% & more", "a|b_c"))
    table = mr.mr_mean("y", frame, propensity="~ s", **QUICK).table_one("note")
    assert "&lt;b&gt;50% &amp; more" in table.to_html()
    assert r"50\% \& more" in table.to_latex()
    assert r"a\|b\_c" in table.to_markdown()


@pytest.mark.parametrize(
    ("variables", "error", "message"),
    [
        ("sight", FormulaError, r"used by table_one\(\).*Did you mean 'site'"),
        ([], FormulaError, "no variable"),
        (3, FormulaError, "takes a list"),
        ("C(x)", DataError, "500 levels"),
    ],
)
def test_bad_variables_are_named(data, variables, error, message):
    with pytest.raises(error, match=message):
        mr.mr_mean("y", data, propensity="~ s", **QUICK).table_one(variables)


def test_imputations_describe_the_rows_that_they_kept(data):
    with pytest.warns(mr.DataWarning, match="Dropped"):
        imputed = mr.mr_impute("y", data, outcome="~ partial", missing="drop", n_imputations=2)
    kept = data.dropna(subset="partial")
    expected = kept.groupby(kept["y"].isna())["s"].agg(["size", "mean", "std"])
    for each in (imputed, pickle.loads(pickle.dumps(imputed))):
        found = rows(each.table_one("s"), "before", "s").loc[["Observed", "Missing"]]
        np.testing.assert_allclose(found[["n", "mean", "sd"]], expected)


def test_the_table_says_how_much_of_the_fall_is_not_due_to_the_weights(data):
    table = mr.mr_mean("y", data, method="cc", weights="w").table_one("s")
    before, after = (rows(table, each, "s")["std_diff"].iloc[0] for each in ("before", "after"))
    assert f"would leave {after / before:.0%} of it" in " ".join(table.to_text().split())
    complete = mr.mr_mean("full", data, propensity="~ s").table_one("s")
    assert "nothing to compare" in complete.to_text()
