"""What a message of mr_gee says to do, done. Arguments are taken from the message's own text."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from mrformula import CalibrationError, Candidate, DataError, DataWarning, FormulaError, Known
from tests.support import assert_same
from tests.tasks.dropout.adam import (
    ANALYSED,
    as_adam,
    carried_forward,
    closing_records,
    fit_trial,
    tidy_trial,
)
from tests.tasks.dropout.panels import gee, make_panel

TIDY = tidy_trial().dropna(subset="AVAL")
LATER = TIDY[TIDY["AVISITN"] > 0]
CLOSING = closing_records(TIDY).drop(columns="AVISIT")
EARLY_END = CLOSING[CLOSING["USUBJID"].map(LATER.groupby("USUBJID")["AVISITN"].max()) < 12]


@cache
def tidy_fit():
    return fit_trial(TIDY)


def complaint(data, *formula, **options):
    """Warnings are errors in these tests, so a fit that ends has nothing more to say."""
    with pytest.raises((DataError, FormulaError, CalibrationError, DataWarning)) as caught:
        fit_trial(data, *formula, **options)
    return str(caught.value)


def named_subset(message):
    return re.search(r'subset="(.*?)"', message)[1]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (CLOSING, "178 of 178 responses repeat"),
        (CLOSING.assign(CHG=CLOSING["CHG"] + (np.arange(178) < 9)), "169 of 178 responses repeat"),
        (CLOSING.assign(CHG=CLOSING["AGE"]), "who were away return"),
        (EARLY_END.assign(CHG=EARLY_END["AGE"]), "who were away return"),
        (CLOSING.head(20).assign(CHG=CLOSING["AGE"], AVISITN=999), "who were away return"),
        (LATER.head(9).assign(AVISITN=[2.1, 4.1, 12.1] * 3), "not a common schedule"),
        (LATER.head(9).assign(AVISITN=np.nan), "time= is missing"),
        (LATER.head(9).assign(USUBJID=np.nan), "groups= is missing"),
        (LATER.head(9).assign(DTYPE="AVERAGE"), "They differ in 'DTYPE'"),
        (carried_forward(tidy_trial()), "were carried forward"),
    ],
)
def test_rows_that_do_not_belong_are_left_out_as_the_message_says(rows, cause):
    data = pd.concat([TIDY, rows], ignore_index=True)
    message = complaint(data)
    assert cause in message
    assert_same(fit_trial(data, subset=named_subset(message)), tidy_fit())


@pytest.mark.parametrize("time", ["AVISITN", "AVISIT"])
def test_the_messages_lead_from_a_whole_adam_file_to_the_tidy_answer(time):
    adam, conditions = as_adam(tidy_trial()), ["ITTFL == 'Y'"]
    for _ in range(8):
        try:
            found = fit_trial(adam, time=time, subset=" & ".join(conditions))
            break
        except (DataError, DataWarning) as error:
            conditions.append(named_subset(str(error)))
    np.testing.assert_allclose(found.params, tidy_fit().params)


def test_a_closing_record_of_a_binary_response_on_a_date():
    data = pd.concat([TIDY, CLOSING]).assign(
        better=lambda rows: (rows["CHG"] < -3) + 0 * rows["CHG"],
        **{"visit date": lambda rows: pd.to_datetime(rows["AVISITN"], unit="D")},
    )
    call = {"time": "visit date", "method": "cc", "family": "binomial"}
    subset = named_subset(complaint(data, "better ~ TRTP", **call))
    assert fit_trial(data, "better ~ TRTP", **call, subset=subset).nobs == 800


@pytest.mark.parametrize("design", [{}, {"clusters": "SITEID"}])
def test_ids_that_repeat_across_centres(design):
    message = complaint(TIDY, groups="SUBJID", **design)
    groups = eval(re.search(r"groups=(data.*\(\))", message)[1], {"data": TIDY})
    assert_same(fit_trial(TIDY, groups=groups, **design), fit_trial(TIDY, **design))


@pytest.mark.filterwarnings("ignore:.* is balanced within strata=")  # as a trial's sites are
@pytest.mark.parametrize("argument", ["clusters", "weights", "strata"])
def test_a_subject_who_moves_is_given_one_value(argument):
    moved = TIDY.assign(site=TIDY["SITEID"].mask(TIDY.index == LATER.index[0], 700))
    assert re.search("in 1 of 200 subjects.*one value", complaint(moved, **{argument: "site"}))
    first = moved.groupby("USUBJID")["site"].transform("first")
    assert_same(fit_trial(moved, **{argument: first}), fit_trial(TIDY, **{argument: "SITEID"}))


def test_words_are_given_an_order():
    words = ["entry", "early", "middle", "late", "end"]
    data = TIDY.assign(stage=TIDY["AVISITN"].map(dict(zip((0, 2, 4, 8, 12), words, strict=True))))
    code = re.search(r"pd.Categorical.*True\)", complaint(data, time="stage"))[0]
    time = eval(code.replace("[...]", repr(words)), {"data": data, "pd": pd})
    assert_same(fit_trial(data, time=time), tidy_fit())


def test_a_hidden_baseline_is_given_as_a_column():
    adam = as_adam(tidy_trial()[lambda rows: rows["USUBJID"].isin(LATER["USUBJID"])])
    subset = f"{ANALYSED} & AVISITN > 0"
    assert "a column that holds those values" in complaint(adam, subset=subset)
    models = {"propensity": "~ BASE + lag(AVAL)", "outcome": "~ . + history(AVAL)"}
    found, expected = (fit_trial(adam, subset=each, **models) for each in (subset, ANALYSED))
    np.testing.assert_allclose(found.params.filter(like="[2]"), expected.params.filter(like="[2]"))


def test_a_measurement_is_moved_inside_lag():
    data = TIDY.rename(columns={"AVAL": "total score"})
    message = complaint(data, propensity="~ `total score`", outcome=None)
    last, earlier = re.findall(r"\w+\(`.*?`\)", message)
    assert_same(fit_trial(data, propensity=f"~ {last}", outcome=f"~ . + {earlier}"), tidy_fit())
    as_covariate = re.search('as in "(.*)"', complaint(TIDY, outcome=Known("BASE")))[1]
    assert_same(fit_trial(TIDY, outcome=as_covariate), fit_trial(TIDY, outcome="~ BASE"))


def test_a_covariate_is_written_out_or_given_at_every_visit():
    full = tidy_trial().assign(age=lambda rows: np.log(rows["AGE"] + rows["AVISITN"] / 52))
    assert "written out" in complaint(full.dropna(subset="AVAL"), "CHG ~ BASE + age")
    outcome = "~ BASE + lag(AVAL)"
    written_out = fit_trial(TIDY, "CHG ~ BASE + log(AGE + AVISITN / 52)", outcome=outcome)
    given = fit_trial(full, "CHG ~ BASE + age", outcome=outcome)
    np.testing.assert_allclose(written_out.params, given.params)


def test_an_outcome_candidate_is_given_what_a_dose_follows_from():
    data, formula = TIDY.assign(dose=(TIDY["TRTP"] == "Drug") * TIDY["AVISITN"]), "CHG ~ dose"
    message = complaint(data, formula, propensity=None, outcome="~ lag(AVAL)")
    source = re.search("candidate has '(.*)' too", message)[1]
    found = fit_trial(data, formula, propensity=None, outcome=f"~ {source} + lag(AVAL)")
    assert "planned" not in found.summary().extra_txt


def test_a_late_visit_that_few_attended():
    last = LATER[LATER["AVISITN"] == 12]
    few, formula = TIDY.drop(last.index[6:]), "CHG ~ TRTP + BASE"
    assert "lag() in place of history(), or leave out the late" in complaint(few, formula)
    assert fit_trial(few, formula, propensity=None, outcome="~ . + lag(AVAL)").nobs == 800
    assert fit_trial(few, formula, subset="AVISITN < 12").nobs == 600

    no_site = TIDY.drop(last.index[last["SITEID"] == 701])
    assert "pooled=True" in complaint(no_site, propensity="~ C(SITEID)")
    pooled = Candidate("~ C(AVISITN) + lag(AVAL) + C(SITEID)", pooled=True)
    assert fit_trial(no_site, propensity=pooled).nobs == 800

    dropped = TIDY.assign(BASE=TIDY["BASE"].mask(TIDY["USUBJID"].isin(last["USUBJID"])))
    call = {"missing": "drop", "method": "cc"}
    with pytest.warns(DataWarning, match="Dropped 124"):
        subset = named_subset(complaint(dropped, formula, **call))
    with pytest.warns(DataWarning, match="Dropped 124"):
        assert fit_trial(dropped, formula, **call, subset=subset).nobs == 228


def advised(fit):
    return re.search(r"interaction with (C\(.*\))", fit.summary().extra_txt)[1]


def test_the_advice_for_gaps_removes_their_bias_when_the_first_visit_can_be_missed():
    """Those not yet seen have only the baseline to go by, and the others do not need it."""
    rng, n = np.random.default_rng(0), 30_000
    base = now = last = rng.normal(size=n)
    visits = []
    for visit in ("Week 2", "Week 4", "Week 12"):
        now, attends = 0.9 * now + 0.4 * rng.normal(size=n), rng.random(n) < expit(-1.5 * last)
        last = np.where(attends, now, last)
        columns = {"id": np.arange(n), "visit": visit, "base": base, "full": now}
        visits.append(pd.DataFrame({**columns, "y": np.where(attends, now, np.nan)}))
    data = pd.concat(visits)
    truth = data.groupby("visit", sort=False)["full"].mean().to_numpy()
    plain = gee("y ~ 0 + visit", data, outcome="~ base + lag(y)", cov_type="none")
    found = gee(
        "y ~ 0 + visit", data, outcome=f"~ base + lag(y) * {advised(plain)}", cov_type="none"
    )
    assert np.abs(found.params - truth).max() < 0.015 < np.abs(plain.params - truth).max() / 2


def test_the_advice_for_gaps_can_be_followed_in_a_small_trial():
    merged = 0
    for seed in (1, 2):
        data = make_panel(60, seed, n_visits=5, gaps=0.15)
        call = {"cov_type": "none", "outcome": "~ . + lag(y)"}
        age = advised(gee("y ~ visit + x", data, **call))
        found = gee("y ~ visit + x", data, **call | {"outcome": f"~ . + lag(y) * {age}"})
        assert found.params["x"] == pytest.approx(0.3, abs=0.3)
        merged += "few subjects had missed the visit before" in found.summary().extra_txt
    assert merged
