"""A trial's file goes in as it comes, and gives the tidy frame's answer."""

import io
import re
import warnings
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mrformula import Candidate, DataError, DataWarning, InferenceWarning
from tests.support import assert_same
from tests.tasks.dropout.adam import ANALYSED, FORMULA, as_adam, fit_trial, tidy_trial

TIDY = tidy_trial()
ADAM = as_adam(TIDY)
TEXT = list(ADAM.select_dtypes(exclude="number"))


@cache
def tidy_fit():
    return fit_trial(TIDY)


def assert_tidy_answer(found):
    """Subjects outside a subset count in the n / (n - 1) of the variance."""
    np.testing.assert_allclose(found.params, tidy_fit().params)
    np.testing.assert_allclose(found.bse, tidy_fit().bse, rtol=5e-4)


def as_sas_reads(data):
    return data.assign(**{name: data[name].fillna("").map(str.encode) for name in TEXT})


@pytest.mark.parametrize(
    ("stored", "subset"),
    [
        (lambda data: data, ANALYSED),
        (as_sas_reads, ANALYSED.replace("is.na(DTYPE)", "DTYPE == ''")),
        (lambda data: data.astype(dict.fromkeys(TEXT, "category")), ANALYSED),
        (
            lambda data: pl.read_csv(io.StringIO(data.to_csv()), infer_schema_length=None),
            "PARAMCD == 'TOTAL' & 'Y' == ANL01FL & DTYPE != 'LOCF' & ITTFL == 'Y' & AVISITN < 99",
        ),
    ],
)
def test_an_adam_file_gives_the_tidy_answer(stored, subset):
    assert_tidy_answer(fit_trial(stored(ADAM), subset=subset))


def test_visits_in_words_and_a_subset_as_a_mask():
    is_wanted = ADAM.eval("PARAMCD == 'TOTAL' and ANL01FL == 'Y' and ITTFL == 'Y' and AVISITN < 99")
    is_wanted &= ADAM["DTYPE"].isna()
    found = fit_trial(ADAM, FORMULA.replace("AVISITN", "AVISIT"), time="AVISIT", subset=is_wanted)
    assert_tidy_answer(found)
    assert found.fittedvalues.notna().equals(is_wanted & (ADAM["AVISITN"] > 0))
    np.testing.assert_allclose(
        found.marginal_effects("TRTP", by="AVISIT").params, tidy_fit().params.filter(like="TRTP")
    )


@pytest.mark.parametrize("pooled", [False, True])
def test_rows_before_any_response_are_visits_that_nobody_missed(pooled):
    screening = TIDY[TIDY["AVISITN"] == 0].assign(AVISITN=-2, AVAL=lambda rows: rows["AGE"] % 9)
    data = pd.concat([TIDY, screening])
    filled = data.assign(CHG=data["CHG"].mask(data["AVISITN"] <= 0, data["AGE"]))
    models = {"propensity": Candidate("~ lag(AVAL, 2)", pooled=pooled), "cov_type": "none"}
    models["outcome"] = "~ TRTP + history(AVAL)"
    found, expected = (fit_trial(x, "CHG ~ 0 + C(AVISITN)", **models) for x in (data, filled))
    np.testing.assert_allclose(found.params, expected.params.iloc[2:])


def test_what_the_baseline_rows_lack():
    at_baseline, left = TIDY["AVISITN"] == 0, TIDY.groupby("USUBJID")["CHG"].transform("count") == 0
    assert_same(fit_trial(TIDY.assign(TRTP=TIDY["TRTP"].mask(at_baseline & ~left, ""))), tidy_fit())
    lacks = at_baseline & (TIDY["SUBJID"] == 0)
    median = TIDY["AVAL"][at_baseline & ~lacks].quantile(0.5, "lower")
    with pytest.warns(DataWarning, match="4 of 200 subjects have no baseline value of 'AVAL'"):
        found = fit_trial(TIDY[~lacks])
    assert_same(found, fit_trial(TIDY.assign(AVAL=TIDY["AVAL"].mask(lacks, median))))


@pytest.mark.parametrize(
    ("condition", "query", "messages"),
    [
        ("AVISITN > 0", "AVISITN > 0", ["cannot see 'AVAL'", "22 subjects who were seen at none"]),
        ("AVISITN != 4", "AVISITN != 4", ["the visit 4 but keeps a later one"]),
        ("AVAL < 33 | AVISITN == 0", "AVAL < 33 or AVISITN == 0", ["taken for missed visits"]),
        ("AVISITN < 12 & AGE > 30", "AVISITN < 12 and AGE > 30", []),
    ],
)
def test_a_subset_is_a_filter_that_says_what_it_hides(condition, query, messages):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = fit_trial(ADAM, subset=f"{ANALYSED} & ({condition})")
    assert len(caught) == len(messages)
    for warning, message in zip(caught, messages, strict=True):
        assert message in str(warning.message)
        assert message in found.summary().extra_txt
    np.testing.assert_allclose(
        found.params, fit_trial(TIDY.dropna(subset="AVAL").query(query)).params
    )


def test_a_flag_that_hides_a_visit_is_told_and_an_unknown_sex_is_no_blank():
    is_lost = (TIDY["AVISITN"] == 4) & (TIDY["SUBJID"] < 3) & TIDY["CHG"].notna()
    data = TIDY.assign(ANL01FL=np.where(is_lost, None, "Y"), TRTA=TIDY["TRTP"].mask(is_lost))
    with pytest.warns(DataWarning, match=f"only response .* in {is_lost.sum()} of 1000 rows"):
        fit_trial(data, subset="ANL01FL == 'Y'")
    with pytest.raises(DataError, match="'TRTA' is missing in .* used by subset="):
        fit_trial(data, subset="TRTA != 'Drug'")


def test_numbers_read_as_text_are_blamed_and_not_the_blank_flags():
    commas = ADAM["AVISITN"].map(lambda week: str(week).replace(".", ","), na_action="ignore")
    with pytest.raises(DataError, match="'AVISITN' looks numeric"):
        fit_trial(ADAM.assign(AVISITN=commas), subset=ANALYSED)


@settings(max_examples=5)
@given(st.integers(0, 1000), st.sampled_from([0.0, 0.1, 0.3]))
def test_a_sticky_response_with_gaps_is_no_closing_record(seed, share_missed):
    rng, data = np.random.default_rng(seed), tidy_trial(seed=seed)
    ever = (data["AVAL"] < 19).groupby(data["USUBJID"]).cummax()
    data["ever"] = (1.0 * ever).where(data["CHG"].notna() & (rng.random(1000) >= share_missed))
    found = fit_trial(data, "ever ~ 1", method="cc", cov_type="none")
    assert found.params.iloc[0] == pytest.approx(data["ever"].mean())


@pytest.mark.parametrize(
    "labels",
    [
        ["Baseline", "Week 2", "WEEK 4", " week  8", "Week 12"],
        ["Day -7", "Day -1", "Day 1", "Day 10", "Day 100"],
        ["Week-0", "Week-2", "Week-4", "Week-8", "Week-12"],
        ["Screening", "1 month", "1.5 months", "6 months", "12 months"],
        ["Baseline", "V8", "V9", "V10", "V11"],
        ["0", "2", "4", "8", "12"],
    ],
)
def test_words_are_ordered_by_their_numbers(labels):
    time = TIDY["AVISITN"].map(dict(zip((0, 2, 4, 8, 12), labels, strict=True)))
    assert_same(fit_trial(TIDY, time=time), tidy_fit())


@pytest.mark.parametrize(
    "labels",
    [
        ["Day 1", "Day 8", "Week 2", "Week 4", "Month 3"],
        ["Visit 1", "Baseline", "Visit 3", "Visit 4", "Visit 5"],
        ["Day -7", "Baseline", "Day 7", "Day 14", "Day 21"],
        ["Week 0", "Week 2", "week 2", "Week 8", "Week 12"],
        ["C1 D1", "C1 D8", "C2 D1", "C2 D8", "C3 D1"],
    ],
)
def test_an_order_that_would_be_a_guess_is_refused(labels):
    with pytest.raises(DataError, match="would be a guess") as caught:
        fit_trial(TIDY, time=TIDY["AVISITN"].map(dict(zip((0, 2, 4, 8, 12), labels, strict=True))))
    assert not re.search("!= '(Day|Week|Month)", str(caught.value))  # which are planned visits


def test_a_baseline_among_the_responses_is_named_as_a_cause_of_zero_errors():
    with pytest.warns(InferenceWarning) as caught:
        fit_trial(TIDY, FORMULA.replace("CHG", "AVAL"), cov_type="jackknife")
    assert ["a baseline visit" in str(each.message) for each in caught] == [True]


@pytest.mark.parametrize(
    ("column", "written_out"),
    [
        ("(TRTP == 'Drug') * AVISITN", "I((TRTP == 'Drug') * AVISITN)"),
        (
            "(TRTP == 'Drug') * (SITEID > 702) * AVISITN",
            "I((TRTP == 'Drug') * (SITEID > 702) * AVISITN)",
        ),
        ("AGE + AVISITN / 52", "I(AGE + AVISITN / 52)"),
        ("AGE * (TRTP == 'Drug') * AVISITN", "I(AGE * (TRTP == 'Drug') * AVISITN)"),
    ],
)
def test_a_function_of_the_subject_and_the_visit_is_known_after_dropout(column, written_out):
    data = TIDY.assign(x=TIDY.eval(column, engine="python")).dropna(subset="AVAL")
    found, expected = (
        fit_trial(data, f"CHG ~ {x}", propensity=f"~ {x} + lag(AVAL)", outcome=f"~ {x} + lag(AVAL)")
        for x in ("x", written_out)
    )
    np.testing.assert_allclose(found.summary_frame(), expected.summary_frame(), rtol=1e-6)


def test_arm_by_week_serves_as_a_factor_an_offset_and_the_levels_of_a_shift():
    data = TIDY.dropna(subset="AVAL").assign(
        cell=lambda rows: rows["TRTP"] + rows["AVISITN"].map("{:02}".format),
        dose=lambda rows: (rows["TRTP"] == "Drug") * rows["AVISITN"],
    )
    outcome = "~ TRTP + BASE + history(AVAL)"
    expected = fit_trial(data, "CHG ~ 0 + C(AVISITN):TRTP", outcome=outcome)
    found = fit_trial(data, "CHG ~ 0 + cell", outcome=outcome, offset="dose")
    np.testing.assert_allclose(
        expected.params.to_numpy() - found.params, [0, 0, 0, 0, 2, 4, 8, 12], atol=1e-8
    )
    by_cell = expected.sensitivity({"Drug08": 1, "Drug12": 2}, by="cell")
    by_both = expected.sensitivity({("Drug", 8): 1, ("Drug", 12): 2}, by=["TRTP", "AVISITN"])
    np.testing.assert_allclose(*(each.summary_frame()["estimate"] for each in (by_cell, by_both)))


def test_a_rare_event_is_not_derived_from_what_singles_a_subject_out():
    data = TIDY.assign(BASE=TIDY["BASE"].mask(TIDY["USUBJID"] == "01-0001", 99) // 20)
    data["rescued"] = (data["BASE"] == 4) * (data["AVISITN"] > 2) + 0 * data["AVAL"]
    assert data["rescued"].sum() == 3
    with pytest.raises(DataError, match="'rescued' .* cannot be known after dropout"):
        fit_trial(data, "CHG ~ BASE + rescued")


def test_an_ordinary_fit_searches_no_columns_and_odd_ones_stop_no_search(monkeypatch):
    odd = TIDY.assign(lists=[[1]] * 1000, nothing=None, age=TIDY["AGE"] + TIDY["AVISITN"])
    assert fit_trial(odd.dropna(subset="AVAL"), "CHG ~ age", method="cc").nobs == 800
    monkeypatch.delattr("mrformula.tasks.dropout.panel.derive")
    assert_same(fit_trial(odd), tidy_fit())
