"""An expression is missing only where its value is. R's own answers are in formula/r/gaps.json."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mrformula as mr
from mrformula import DataError, DataWarning, FormulaError
from mrformula.analysis.estimator import Analysis
from mrformula.formula.evaluation import Evaluator
from mrformula.formula.syntax import parse_expression
from mrformula.frames.table import Table
from tests.support import assert_same, make_study

DATA = make_study().assign(stopped=lambda d: (d["s"] < -0.7).astype(int))
Y, STOPPED = DATA["y"], DATA["stopped"] == 1
HIGH = (Y > 5).astype(float).where(Y.notna())
SANDWICH = {"cov_type": "sandwich"}
PARTLY_MISSING = {
    "y > 5 & stopped == 0": HIGH.mask(STOPPED, 0),
    "!(y <= 5 | stopped == 1)": HIGH.mask(STOPPED, 0),
    "ifelse(stopped == 1, 0, y > 5)": HIGH.mask(STOPPED, 0),
    "(y > 5 & stopped == 0).astype(int)": HIGH.mask(STOPPED, 0),
    "np.where(stopped == 1, 0, np.sign(y - 5))": np.sign(Y - 5).mask(STOPPED, 0),
    "ifelse(stopped == 1, 0, y > quantile(y, 0.3))": (1.0 * (Y.gt(Y.quantile(0.3))))
    .where(Y.notna())
    .mask(STOPPED, 0),
    "ifelse(stopped == 1, NA, full)": DATA["full"].mask(STOPPED),
    "ifelse(stopped == 1, NA, y)": Y.mask(STOPPED),
    "full.mask(stopped == 1)": DATA["full"].mask(STOPPED),
    "np.where(stopped == 1, np.nan, y)": Y.mask(STOPPED),
    "ifelse(y > 4, log(y - 4), NA)": np.log((Y - 4).where(Y > 4)),
    "y.mask(y > 6, 6)": Y.clip(upper=6),
    "np.where(y > 5, 1, 0)": HIGH,
    "np.select([stopped == 1, y > 5], [0, 1], 0)": HIGH.mask(STOPPED, 0),
    "y - mean(y)": Y - Y.mean(),
    "y - median(x)": Y - DATA["x"].median(),
}
MODELS = {"propensity": "~ x + z", "outcome": "~ x + z"}
TASKS = {
    "mean": lambda left, data: mr.mr_mean(left, data, **MODELS, **SANDWICH),
    "glm": lambda left, data: mr.mr_glm(f"{left} ~ z", data, **MODELS, **SANDWICH),
    "ate": lambda left, data: mr.mr_ate(
        f"{left} ~ t", data, outcome="~ x", missing_propensity="~ x", **SANDWICH
    ),
}


@pytest.mark.parametrize(
    ("task", "left"),
    [("mean", left) for left in PARTLY_MISSING]
    + [(task, left) for task in ("glm", "ate") for left in list(PARTLY_MISSING)[::6]],
)
def test_a_response_equals_its_column(task, left):
    ours = TASKS[task](left, DATA)
    assert_same(ours, TASKS[task]("column", DATA.assign(column=PARTLY_MISSING[left])))
    assert ours.nobs_complete == PARTLY_MISSING[left].count()


@pytest.mark.parametrize(
    "left", ["ifelse(is.na(y), 0, y > 5)", "y.fillna(0) > 5", "!is.na(y) & y > 5", "(y > 5) %in% T"]
)
def test_non_responder_imputation_needs_no_model_and_is_counted(left):
    fit = mr.mr_ate(f"{left} ~ t", DATA, outcome="~ 1", **SANDWICH)
    np.testing.assert_allclose(fit.arm_means, (Y > 5).groupby(DATA["t"]).mean())
    assert f"fills {Y.isna().sum()} rows where y is missing" in fit.summary().extra_txt


@pytest.mark.parametrize(
    "call",
    [
        {"formula": "full ~ y.fillna(0)"},
        {"subset": "is.na(y) | y > 0"},
        {"weights": "ifelse(is.na(y), 1, 2)"},
        {"offset": "ifelse(is.na(y), 0, y)"},
    ],
)
def test_filled_rows_are_counted_in_every_position(call):
    fit = mr.mr_glm(**{"formula": "full ~ x", "data": DATA, **SANDWICH, **call})
    assert f"fills {Y.isna().sum()} rows where y is missing" in fit.summary().extra_txt


@pytest.mark.parametrize(
    "left",
    [
        "log(y - 5)",
        "ifelse(stopped == 1, NA, log(y - 5))",
        "ifelse(is.na(y), log(x), y)",
        "y.fillna(log(x))",
        "log(x).replace(99, NA)",
        "log(ifelse(is.na(y), 0, y))",
        "log(pmax(y, -1, na.rm=TRUE))",
        "log(x) > 0 & y > 0",
    ],
)
def test_an_undefined_value_stays_an_error(left):
    with pytest.raises(DataError, match="undefined or infinite"):
        mr.mr_mean(left, DATA, method="cc")


@given(st.lists(st.tuples(*[st.sampled_from([True, False, None])] * 3), min_size=2, max_size=12))
def test_logic_agrees_with_pandas_nullable_booleans(rows):
    frame = pd.DataFrame(rows, columns=list("abc"), dtype="boolean")
    a, b, c = (frame[name] for name in "abc")
    for text, expected in {"a & b | !c": a & b | ~c, "xor(a, b | c)": a ^ (b | c)}.items():
        ours = Evaluator(Table(frame, {}), "a test").with_gaps(parse_expression(text, list("abc")))
        assert ours.astype("boolean").equals(expected)


def test_a_gap_written_in_a_covariate_is_one_like_any_other():
    data = DATA.assign(coded=DATA["s"].mask(DATA.index % 9 == 0, 99))
    data = data.assign(clean=data["coded"].replace(99, np.nan))

    def fit(term, **options):
        return mr.mr_glm("y ~ x", data, outcome=f"~ x + {term}", **SANDWICH, **options)

    with pytest.raises(DataError, match='missing in 34 of 300.*missing="indicate"'):
        fit("ifelse(coded == 99, NA, coded)")
    for term in ("ifelse(coded == 99, NA, coded)", "coded.replace(99, np.nan)"):
        assert_same(fit(term, missing="indicate"), fit("clean", missing="indicate"))
    assert np.isnan(mr.mr_glm("full ~ ifelse(age > 80, NA, age)", data).predict({"age": 99})).all()


def test_a_candidate_may_not_use_the_values_that_were_set_aside():
    with pytest.raises(FormulaError, match="uses 'full'"):
        mr.mr_mean("ifelse(stopped == 1, NA, full)", DATA, outcome="~ full")


def test_a_blank_that_the_formula_names_is_not_refused():
    data = DATA.assign(answer=HIGH.map({1: "Y", 0: "N"}).fillna(""))
    with pytest.warns(DataWarning, match="holds the text ''"):
        fit = mr.mr_mean("ifelse(answer == '', NA, answer == 'Y')", data, method="cc")
    assert fit.params.item() == pytest.approx(HIGH.mean())


def test_counts_that_fill_their_gaps_have_their_own_trials():
    data = DATA.assign(k=DATA["count"], n=30)
    left = "cbind(ifelse(is.na(k), 0, k), ifelse(is.na(k), 5, n - k))"
    fit = mr.mr_glm(f"{left} ~ 1", data, family="binomial", **SANDWICH)
    trials = np.where(data["k"].isna(), 5, 30).sum()
    assert fit.fittedvalues.iloc[0] == pytest.approx(data["k"].sum() / trials)


def test_an_offset_given_as_an_expression_follows_new_rows():
    fit = mr.mr_glm("count ~ x", DATA, family="poisson", offset="log(age)", method="cc")
    once, twice = fit.predict(pd.DataFrame({"x": 0, "age": [1, 2]}))
    assert twice == pytest.approx(2 * once)


def test_a_result_recompiles_as_the_release_that_saved_it_read_it():
    fit = pickle.loads(pickle.dumps(TASKS["mean"]("y > 5 & stopped == 0", DATA)))
    record = fit._record
    assert Analysis.of(record).problem.step.n_observed == (Y.notna() | STOPPED).sum()
    older = replace(record, inputs=replace(record.inputs, is_legacy=True))
    assert Analysis.of(older).problem.step.n_observed == Y.count()


@pytest.fixture(scope="module")
def visits():
    rng, size = np.random.default_rng(0), 150
    subjects = pd.DataFrame({"id": range(size), "arm": np.arange(size) % 2})
    subjects["base"], subjects["last"] = rng.normal(size=size), rng.choice([1, 2, 3, 3], size)
    subjects["rescue_week"] = rng.choice([2, 3, np.nan, np.nan, np.nan], size)
    data = subjects.merge(pd.DataFrame({"week": [1, 2, 3]}), how="cross")
    data["y"] = (data["base"] + rng.normal(size=len(data))).where(data["week"] <= data["last"])
    return data.assign(rescued=1 * (data["week"] >= data["rescue_week"]))


def by_visit(left, data, **options):
    formula = f"{left} ~ arm + C(week)"
    return mr.mr_gee(formula, data, groups="id", time="week", **SANDWICH, **options)


@pytest.mark.parametrize(
    "left",
    ["ifelse(rescued == 1, NA, y)", "ifelse(!is.na(rescue_week) & week >= rescue_week, NA, y)"],
)
def test_visits_after_rescue_can_be_made_missing(visits, left):
    masked = visits.assign(y=visits["y"].mask(visits["rescued"] == 1))
    models = {"outcome": "~ . + base + lag(y)", "propensity": "~ base"}
    assert_same(by_visit(left, visits, **models), by_visit("y", masked, **models))


def test_visits_are_filled_only_where_they_have_a_row(visits):
    left = "ifelse(is.na(y), 0, y > 0)"
    filled = by_visit(left, visits)
    assert_same(filled, by_visit("good", visits.assign(good=1 * (visits["y"] > 0))))
    assert f"fills {visits['y'].isna().sum()} planned visits" in filled.summary().extra_txt
    with pytest.warns(DataWarning, match=f"{visits['y'].isna().sum()} such visits have no row"):
        by_visit(left, visits.dropna(subset="y"), method="cc")


def test_a_subset_of_visits_may_guard_a_condition_that_has_gaps(visits):
    data = visits.assign(score=visits["base"].where(visits["id"] % 5 > 0))
    fit = by_visit("y", data, method="cc", subset="!is.na(score) & score > -1")
    np.testing.assert_allclose(
        fit.params, by_visit("y", data.query("score > -1"), method="cc").params
    )
