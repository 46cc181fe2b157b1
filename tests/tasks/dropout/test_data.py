"""How long data are read, and what is refused."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression

from mrformula import Candidate, DataError, DataWarning, FormulaError, mr_gee, mr_glm
from tests.support import assert_same
from tests.tasks.dropout.panels import FORMULA, MODELS, gee, make_panel

QUICK = {**MODELS, "cov_type": "sandwich"}
FOUR = "y ~ C(visit) * arm + x"
WORDS = {1: "start", 2: "middle", 3: "end"}


@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from([0.0, 0.15]), st.sampled_from(["ensemble", "ipw"]))
def test_a_missed_visit_may_be_absent_blank_or_filled_in(seed, gaps, method):
    data, rng = make_panel(300, seed, gaps=gaps, lost_at_first=True), np.random.default_rng(seed)
    data["months"] = data["visit"] ** 2
    call = {**QUICK, "method": method, "weights": "w"}
    expected = gee("y ~ months * arm + x", data, **call)

    form = np.where(data["y"].isna() & (data["visit"] > 1), rng.integers(3, size=len(data)), 3)
    data.loc[form == 1, ["arm", "x", "w", "months"]] = np.nan
    data.loc[form == 2, "s"] = 99.0  # what was recorded at a missed visit is not used
    data = data[form > 0].sample(frac=1, random_state=seed)
    before = data.copy()
    found = gee("y ~ months * arm + x", data, **call)
    assert_same(found, expected)
    assert (found.nobs, found.nobs_complete) == (900, data["y"].count())
    for name in ("weights", "fittedvalues", "resid"):
        pd.testing.assert_series_equal(getattr(found, name), getattr(expected, name)[data.index])
    np.testing.assert_allclose(found.get_prediction().predicted_mean, found.fittedvalues)
    pd.testing.assert_frame_equal(data, before)


def test_every_way_to_give_the_visit_and_the_subject(panel):
    words = ["screening", "middle", "end"]
    expected, named = gee(FORMULA, panel, **QUICK), np.array(words)[panel["visit"] - 1]
    for time in (
        pd.Categorical(named, words, ordered=True),
        pd.Categorical(panel["visit"], [3, 1, 2]),
        panel["visit"].to_numpy() * 0.25,
        pd.to_timedelta(panel["visit"], "W"),
        pd.Timestamp("2020-01-01") + pd.to_timedelta(panel["visit"], "W"),
    ):
        assert_same(
            mr_gee(FORMULA, panel, groups=panel["id"].map(hex), time=time, **QUICK), expected
        )
    frame = pl.DataFrame(
        {name: panel[name].to_numpy() for name in ("id", "visit", "arm", "x", "y", "s")}
    )
    frame = frame.with_columns(stage=pl.Series(named, dtype=pl.Enum(words)))
    assert_same(mr_gee(FORMULA, frame, groups="id", time="stage", **QUICK), expected)


def test_a_baseline_value_may_stand_in_the_first_row_alone(panel):
    sparse = panel.assign(x=panel["x"].where(panel["visit"] == 1)).dropna(subset="y")
    models = {"propensity": "~ lag(y)", "outcome": "~ . + lag(y)", "cov_type": "sandwich"}
    expected = gee(
        "change ~ visit * arm",
        panel.assign(change=panel["y"] - panel["x"]),
        **models | {"propensity": "~ x", "outcome": "~ . + lag(change)"},
    )
    found = gee(
        "I(y - x) ~ visit * arm",
        sparse,
        **models | {"propensity": "~ x", "outcome": "~ . + lag(y - x)"},
    )
    assert_same(found, expected)


def test_the_summary_counts_every_kind_of_attendance():
    data = make_panel(200, n_visits=4).assign(y=lambda rows: rows["full"], s=0.0)
    subject = data["id"] - 100
    data.loc[subject < 3, "y"] = np.nan
    data.loc[subject.between(3, 32) & (data["visit"] == 4), "y"] = np.nan
    data.loc[subject.between(30, 44) & (data["visit"] == 2), "y"] = np.nan
    data.loc[subject < 3, "visit"] = np.nan  # as a left join leaves those who were never seen
    fit = gee(FOUR, data, outcome="~ . + lag(y)")
    facts = {row[0]: row[1] for row in fit.summary().tables[0].data}
    labels = "Subjects:", "Visits:", "Never seen:", "Dropped out later:", "Missed and returned:"
    assert [facts[label] for label in labels] == ["200", "4", "3", "30", "15"]
    table = fit.attendance()[["at_risk", "seen", "missed", "dropped_out"]]
    assert table.to_numpy().tolist() == [
        [200, 197, 0, 3],
        [197, 182, 15, 0],
        [197, 197, 0, 0],
        [197, 167, 0, 30],
    ]
    assert fit.patterns["subjects"].tolist() == [155, 27, 12, 3, 3]

    fit = gee(FOUR, data[subject >= 3], outcome="~ . + lag(y)")
    assert ["Visits nobody missed:", "2"] in [row[:2] for row in fit.summary().tables[0].data]
    assert fit.candidates["visit"].tolist() == [2, 4]


def test_a_visit_that_nobody_attended_is_left_out_with_a_warning(panel):
    planned = pd.concat([panel, panel[panel["visit"] == 1].assign(visit=4, y=np.nan)])
    with pytest.warns(DataWarning, match="Nobody has a response at visit 4"):
        assert_same(gee(FORMULA, planned, **QUICK), gee(FORMULA, panel, **QUICK))


def changed(column, rows, value):
    return lambda data: data.assign(**{column: data[column].mask(data.eval(rows), value)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda data: pd.concat([data, data.iloc[[4]]]),
            "Subject 101 has more than one row at visit 2",
        ),
        (lambda data: data.assign(visit=data["visit"] + data["x"] / 9), "not a common schedule"),
        (
            lambda data: data.assign(visit=7 * data["visit"] + data["id"] % 3),
            "not a common schedule",
        ),
        (
            lambda data: data.assign(visit=2 * data["visit"] + data["arm"]),
            "no subject has more than 3",
        ),
        (changed("visit", "id == 100 and visit == 1", 1.5), "only 1 of the .* were seen at 1.5"),
        (lambda data: data.assign(visit=data["visit"].map(WORDS)), "order .* a guess"),
        (lambda data: data.assign(visit=pd.Categorical(data["visit"].map(WORDS))), "ordered=True"),
        (changed("visit", "index == 0", np.nan), r"time= is missing in 1 of 720 rows \(first: 0\)"),
        (changed("id", "index == 0", np.nan), "groups= is missing in 1 of 720 rows"),
        (changed("x", "id == 105", np.nan), r"'x' is missing in 1 of 240 subjects \(first: 105\)"),
        (changed("y", "visit == 3 and arm == 1", np.nan), r"C\(visit\)\[T.3\]:arm.* empty cell"),
        (changed("y", "visit > 0", np.nan), "'y' is missing in all 720 rows"),
        (
            lambda data: changed("arm", "id == 101 and visit == 1", 0)(data).dropna(),
            r"'arm' in the main formula changes over time in 1 subjects \(first: 101\)",
        ),
    ],
)
def test_bad_data_are_refused(panel, change, message):
    with pytest.raises(DataError, match=message):
        gee(FOUR, change(panel), outcome="~ lag(y)")


def test_the_main_formula_may_use_only_what_is_known_after_dropout(panel):
    with pytest.raises(DataError, match="'s' in the main .* cannot be known after dropout.* lag"):
        gee("y ~ visit + s", panel, method="cc")
    with pytest.raises(FormulaError, match="'lag\\(y\\)' is in the main formula"):
        gee("y ~ visit + lag(y)", panel, **MODELS)
    with pytest.raises(FormulaError, match='groups="patient", time="week"'):
        mr_gee(FORMULA, panel, groups="id", **MODELS)
    outside = panel[["x", "arm"]].to_numpy()  # noqa: F841
    with pytest.raises(FormulaError, match="'outside', which is outside the data"):
        mr_gee("y ~ outside", panel, groups="id", time="visit", method="cc")


def test_a_planned_covariate_may_vary_both_ways(panel):
    panel["dose"] = panel["arm"] * panel["visit"]
    expected = gee(FORMULA, panel, **QUICK)
    found = gee("y ~ visit + arm + dose + x", panel, **QUICK)
    np.testing.assert_allclose(found.params, expected.params)
    panel["dose"] = np.random.default_rng(0).integers(3, size=len(panel))
    assert "planned in advance" in str(
        gee("y ~ visit + dose", panel, **MODELS | {"outcome": "~ x"}).summary()
    )
    with pytest.warns(DataWarning, match="needs a right propensity candidate"):
        gee("y ~ visit + dose", panel, outcome="~ lag(y)")


def test_offsets_are_carried(panel):
    panel["exposure"] = np.log(panel["w"])
    call = {"family": "poisson", "outcome": "~ . + lag(count)", "cov_type": "sandwich"}
    expected = gee("count ~ visit + arm + offset(exposure)", panel, **call)
    assert_same(gee("count ~ visit + arm", panel.dropna(), offset="exposure", **call), expected)
    plain = gee("count ~ visit + arm", panel, **call).params
    by_visit = gee("count ~ visit + arm", panel.dropna(), offset="visit", **call).params
    np.testing.assert_allclose(by_visit, plain - [0, 1, 0], atol=1e-8)
    with pytest.raises(DataError, match="offset= changes over time"):
        gee("count ~ visit + arm", panel, offset="s", **call)


def test_dropping_takes_whole_subjects(panel):
    expected = gee(FORMULA, panel[panel["id"] > 101], **QUICK)
    panel.loc[panel["id"] == 100, "x"] = np.nan
    panel.loc[(panel["id"] == 101) & (panel["visit"] == 1), "s"] = np.nan
    with pytest.warns(DataWarning, match="Dropped 2 of 240"):
        found = gee(FORMULA, panel, **QUICK, missing="drop")
    assert_same(found, expected)
    assert found.fittedvalues.isna().sum() == 6


def test_indicated_gaps_are_indicators_made_by_hand(panel):
    lacks_z, lacks_s = panel["id"] % 5 == 0, panel["id"] % 4 == 0
    panel = panel.assign(z=panel["w"].mask(lacks_z), s=panel["s"].mask(lacks_s))
    models = dict.fromkeys(MODELS, "~ arm + z + lag(s) + lag(y)")
    with pytest.raises(DataError, match='(?s)2 variables have gaps.*missing="indicate"'):
        gee(FORMULA, panel, **models)
    found = gee(FORMULA, panel, **models, missing="indicate")
    filled = panel.fillna({"z": 0, "s": 0}).assign(no_z=lacks_z, no_s=lacks_s)
    by_hand = dict.fromkeys(MODELS, "~ arm + z + no_z + lag(s) + no_s + lag(y)")
    assert_same(found, gee(FORMULA, filled, **by_hand))
    pooled = [Candidate(each["propensity"], pooled=True) for each in (models, by_hand)]
    assert_same(
        gee(FORMULA, panel, propensity=pooled[0], missing="indicate"),
        gee(FORMULA, filled, propensity=pooled[1]),
    )


def test_survey_designs_are_those_of_mr_glm_on_the_rows_seen(panel):
    panel = panel.assign(size=np.where(panel["site"] == "north", 200, 900))
    call = {"groups": "id", "weights": "w", "strata": "site", "fpc": "size", "method": "cc"}
    call["subset"] = "x > -1 & visit < 3"
    for cov_type in ("sandwich", "jackknife"):
        expected = mr_glm(FORMULA, panel, **call, cov_type=cov_type)
        found = mr_gee(FORMULA, panel, time="visit", **call, cov_type=cov_type)
        np.testing.assert_allclose(
            found.summary_frame(), expected.summary_frame(), rtol=5e-3, atol=1e-6
        )
    np.testing.assert_allclose(found.fittedvalues, expected.fittedvalues)
    np.testing.assert_array_equal(found.weights > 0, expected.weights > 0)

    renumbered = panel.assign(id=panel.groupby("site")["id"].rank(method="dense"))
    assert_same(mr_gee(FORMULA, renumbered, time="visit", **call), found, rtol=1e-6)


def test_replicate_weights_are_refits(panel):
    factors = np.random.default_rng(0).choice([0.5, 1.5], (240, 4)).repeat(3, axis=0)
    replicates = pd.DataFrame(factors).mul(panel["w"], axis=0)
    fit = gee(
        FORMULA, panel, **MODELS, weights="w", replicate_weights=replicates, replicate_scale=1
    )
    refits = [
        gee(FORMULA, panel, **MODELS, weights=own, cov_type="none") for _, own in replicates.items()
    ]
    np.testing.assert_allclose(
        fit.bse**2, sum((each.params - fit.params) ** 2 for each in refits), rtol=0.01
    )
    learner = Candidate(MODELS["propensity"], learner=LogisticRegression(), pooled=True)
    design = {"weights": "w", "replicate_weights": replicates, "replicate_scale": 1}
    learnt = gee(FORMULA, panel, **MODELS | {"propensity": learner}, **design, n_folds=2, rng=1)
    np.testing.assert_allclose(learnt.bse, fit.bse, rtol=0.3)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"weights": "visit"}, "weights changes over time in 240 of 240 subjects"),
        ({"strata": "visit"}, "strata changes over time"),
    ],
)
def test_a_design_may_not_cut_through_subjects(panel, design, message):
    with pytest.raises(DataError, match=message):
        gee(FORMULA, panel, **MODELS, **design)


def test_a_coefficient_that_rests_on_one_response_is_flagged(panel):
    late = panel.dropna().query("visit == 3 and arm == 1").index
    with pytest.warns(DataWarning, match=rf"single observed response.*first: {late[0]}\)"):
        gee(FOUR, panel.drop(late[1:]), method="cc", cov_type="sandwich")
