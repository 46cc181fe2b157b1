"""Where a factor's levels and their order come from, and what is said when the data fall short."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from mrformula import (
    Candidate,
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    Known,
    cel_glm,
    mr_ate,
    mr_glm,
    mr_mean,
    mr_quantreg,
)
from tests.tasks.factors.scores import LEVELS, SCORES

TEXT = SCORES["full"].astype(object)
DATA = SCORES.assign(text=TEXT, category=TEXT.astype("category"))
IN_ORDER = 'levels=c("none", "mild", "severe", "dead")'


def ordinal(response, data=DATA, right="x", **options):
    return mr_glm(f"{response} ~ {right}", data, family="ordinal", cov_type="none", **options)


@pytest.mark.parametrize(
    "response",
    [
        "code",
        "I(code^3 - 5)",
        "factor(code)",
        "ordered(code)",
        f"ordered(text, {IN_ORDER})",
        f"ordered(factor(text, {IN_ORDER}))",
        f"factor(category, {IN_ORDER}, ordered=TRUE)",
        "ordered(cut(code, c(-1, 0, 1, 2, 3)))",
    ],
)
def test_each_way_to_give_the_order(response):
    np.testing.assert_allclose(ordinal(response).params, ordinal("full").params)


def test_a_polars_enum_is_ordered():
    frame = pl.DataFrame({"x": DATA["x"], "y": pl.Series(list(TEXT), dtype=pl.Enum(LEVELS))})
    pd.testing.assert_series_equal(ordinal("y", frame).params, ordinal("full").params)


@pytest.mark.parametrize(
    "response", ["text", "category", "factor(text)", "ordered(text)", "ordered(category)"]
)
def test_text_is_never_ordered_by_the_alphabet(response):
    for call in (
        lambda: ordinal(response),
        lambda: mr_ate(f"{response} ~ t", DATA, method="cc", scale="win-odds"),
        lambda: mr_mean(response, DATA, outcome=Candidate("~ x", family="ordinal")),
    ):
        with pytest.raises(DataError, match=r"alphabet.*ordered\(y, levels=c\("):
            call()


def test_an_ordered_categorical_may_be_in_the_alphabets_order():
    grades = DATA["full"].cat.rename_categories(list("ABCD"))
    assert list(ordinal("ordered(y)", DATA.assign(y=grades)).params.index[1:]) == [
        "A|B",
        "B|C",
        "C|D",
    ]


def test_a_level_that_no_respondent_has_is_reported():
    data, words = DATA.assign(y=DATA["y"].mask(DATA["y"] == "mild")), "has the level 'mild' of 'y'"
    with pytest.warns(DataWarning, match=words):
        assert list(ordinal("y", data, method="cc").params.index[1:]) == [
            "none|severe",
            "severe|dead",
        ]
    with pytest.warns(DataWarning, match=words):
        mr_ate("y ~ t", data, method="cc", cov_type="none")
    assert words in mr_mean("y", data, method="cc").summary().as_text()


@pytest.mark.parametrize(
    ("family", "marked", "words"),
    [
        ("multinomial", "code > 0", "'marked', no respondent has the level 'none'"),
        ("multinomial", "code != 2", "'marked', no respondent has the level 'severe'"),
        ("ordinal", "code == 3", r"'marked', every respondent has the same level \('dead'\)"),
    ],
)
def test_separation_names_the_level_and_the_term(family, marked, words):
    data = DATA.assign(marked=1 * DATA.eval(f"{marked} and noise > 0"))
    with pytest.warns(ConvergenceWarning, match=f"for some values of {words}"):
        mr_glm("full ~ x + marked", data, family=family, cov_type="none")


def test_a_levels_only_respondent_is_as_variable_as_the_model_expects():
    data = DATA.assign(lone=1 * (DATA.index == DATA["code"].eq(1).idxmax()))
    with pytest.warns(DataWarning, match="'lone' rests on a single observed row"):
        fit = mr_glm("full ~ x + lone", data, family="ordinal", cov_type="sandwich")
    assert 1.6 < fit.bse["lone"] < 2.1  # one logistic error has a standard deviation of 1.8


def test_over_thirty_levels_are_refused():
    data = DATA.assign(thirty=DATA.index % 30, more=DATA.index % 31)
    assert len(ordinal("thirty", data).params) == 30
    for call in (
        lambda: ordinal("more", data),
        lambda: mr_glm("more ~ x", data, family="multinomial"),
        lambda: mr_ate("factor(more) ~ t", data, method="cc"),
    ):
        with pytest.raises(DataError, match="has 31 levels.*Treat the response as a number"):
            call()


def test_what_takes_a_number_points_to_these_families():
    for call in (
        lambda: mr_glm("full ~ x", DATA),
        lambda: mr_quantreg("full ~ x", DATA, method="cc"),
    ):
        with pytest.raises(DataError, match='mr_glm with family="ordinal" or "multinomial"'):
            call()
    with pytest.raises(FormulaError, match="which only mr_glm, mr_mean and mr_ate do"):
        cel_glm("seen ~ x", DATA, family="ordinal", propensity="~ s", outcome="~ s")


@pytest.mark.parametrize(
    ("outcome", "words"),
    [
        (Known("x"), "each level of the response a probability"),
        (Candidate("~ s", family="gaussian"), "each level of the response a probability"),
        (Candidate("~ s", link="probit"), "only the logit link"),
        ("~ 0 + s", "thresholds take the intercept's place"),
        (Candidate("~ offset(s)", family="multinomial"), "takes no offset"),
    ],
)
def test_a_candidate_that_cannot_model_the_levels_is_refused(outcome, words):
    with pytest.raises(FormulaError, match=words):
        ordinal("y", outcome=outcome)
