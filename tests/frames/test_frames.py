"""Untidy frames give the result of the clean one."""

from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest

from mrformula import DataWarning, mr_glm
from tests.support import MODELS, assert_same, make_study

FORMULA = "y ~ x + I(age^2) + site + C(arm) + old"


CLEAN = make_study().assign(old=lambda data: data["age"] > 45)
GAPS = np.arange(300) % 25 == 0


@pytest.fixture
def clean():
    return CLEAN.copy()


def fit(data, engine="patsy", formula=FORMULA, **options):
    return mr_glm(
        formula,
        data,
        **{**MODELS, "outcome": "~ x + s", "cov_type": "sandwich", **options},
        engine=engine,
    )


@cache
def clean_fit(*, without_gaps=False, **options):
    return fit(CLEAN[~GAPS] if without_gaps else CLEAN, **options)


def as_objects(data):
    return data.astype(object).where(data.notna(), None)


RECASTS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "string": lambda d: d.astype({"site": "string", "arm": "string"}),
    "unused levels": lambda d: d.assign(
        site=pd.Categorical(d["site"], ["east", "north", "south", "west"])
    ),
    "objects": as_objects,
    "objects with NA": lambda d: d.astype(object).where(d.notna(), pd.NA),
    "decimals": lambda d: d.assign(age=d["age"].map(Decimal)),
    "small integers": lambda d: d.astype({"age": "int8", "arm": "uint8"}),
    "float32": lambda d: d.astype({"age": "float32", "arm": "float32", "y": "float32"}),
    "polars": pl.from_pandas,
    "polars enum": lambda d: pl.from_pandas(d).cast(
        {"site": pl.Enum(["north", "south", "west", "east"])}
    ),
    "polars categorical": lambda d: pl.from_pandas(d).cast({"site": pl.Categorical}),
    "dict": lambda d: d.to_dict("list"),
    "unused columns": lambda d: pd.concat(
        [d, pd.DataFrame({0: [np.nan] * 300, "when": pd.Timestamp(0)})], axis=1
    ),
}


@pytest.mark.parametrize("recast", RECASTS)
def test_column_types(clean, engine, recast):
    result, expected = fit(RECASTS[recast](clean), engine), clean_fit()
    assert_same(result, expected, rtol=1e-5)
    assert list(result.params.index) == list(expected.params.index)


@pytest.mark.parametrize(
    ("recode", "says"),
    [
        (lambda e: e.astype("boolean"), "event is True"),
        (lambda e: e.map({0: False, 1: True}), "event is True"),
        (lambda e: pd.Categorical(e.map({0: False, 1: True}), [True, False]), "event is True"),
        (lambda e: e.map({0: "no", 1: "yes"}), "event is 'yes'"),
        (
            lambda e: pd.Categorical(e.map({0: "well", 1: "ill"}), ["well", "ill", "dead"]),
            "event is 'ill'",
        ),
    ],
)
def test_a_two_level_response_says_which_level_it_models(study, engine, recode, says):
    options = {"formula": "event ~ x", "family": "binomial"}
    result = fit(study.assign(event=recode(study["event"])), engine, **options)
    assert_same(result, clean_fit(**options))
    assert says in result.summary().as_text()


INDEXES = {
    "shuffled": np.random.default_rng(0).permutation(300),
    "duplicated": np.arange(300) % 7,
    "text": [f"id{j}" for j in range(300, 0, -1)],
    "multi": pd.MultiIndex.from_product([list("abc"), range(100)]),
}


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("form", ["name", "series", "array"])
def test_weights_and_groups_stay_aligned_when_rows_are_dropped(clean, engine, index, form):
    data = clean.assign(s=clean["s"].mask(GAPS)).set_axis(INDEXES[index])
    backwards = data.iloc[::-1] if data.index.is_unique else data
    pick = {
        "name": lambda c: c,
        "series": lambda c: backwards[c],
        "array": lambda c: data[c].to_numpy(),
    }[form]
    with pytest.warns(DataWarning, match=r"Dropped 12 of 300 rows for gaps \('s' in 12\)"):
        result = fit(data, engine, weights=pick("w"), groups=pick("clinic"), missing="drop")
    expected = clean_fit(without_gaps=True, weights="w", groups="clinic")
    assert_same(result, expected)
    assert result.nobs == 288
    assert result.weights.index.equals(data.index)
    np.testing.assert_allclose(result.weights[~GAPS], expected.weights)
    assert not result.weights[GAPS].any()


def test_a_weight_of_zero_is_an_absent_row(clean):
    weights = clean["w"] - 1
    assert_same(fit(clean, weights=weights), fit(clean[weights > 0], weights=weights))


@pytest.mark.parametrize(("factor", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e6)])
@pytest.mark.parametrize(
    ("response", "family"), [("y", "gaussian"), ("event", "binomial"), ("cost", "gamma")]
)
def test_a_covariates_units_change_only_its_coefficient(
    study, engine, response, family, factor, shift
):
    options = {
        "formula": f"{response} ~ z + x + age",
        "family": family,
        "outcome": ("~ .", "~ . + s"),
    }
    options |= {"balance": "~ x", "cov_type": "jackknife"}
    result = fit(study.assign(x=factor * study["x"] + shift), engine, **options)
    expected = clean_fit(**options)
    np.testing.assert_allclose(result.params[1:] * [1, factor, 1], expected.params[1:], rtol=1e-6)
    np.testing.assert_allclose(result.tvalues[1:], expected.tvalues[1:], rtol=1e-3)
    np.testing.assert_allclose(result.weights, expected.weights, rtol=1e-6)
    joint = [each.wald_test("x = 0, age = 0").statistic for each in (result, expected)]
    assert joint[0] == pytest.approx(joint[1], rel=1e-3)


@pytest.mark.parametrize(("factor", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e6)])
def test_the_responses_units_do_not_change_the_weights(study, factor, shift):
    options = {"formula": "y ~ x + z", "outcome": ("~ .", "~ . + s"), "cov_type": "jackknife"}
    result = fit(study.assign(y=factor * study["y"] + shift), **options)
    expected = clean_fit(**options)
    np.testing.assert_allclose(result.weights, expected.weights, rtol=1e-6)
    np.testing.assert_allclose(result.bse / factor, expected.bse, rtol=1e-3)


def test_shuffled_rows(clean, engine):
    result = fit(clean.sample(frac=1, random_state=0), engine, cov_type="jackknife")
    expected = clean_fit(cov_type="jackknife")
    assert_same(result, expected)
    pd.testing.assert_series_equal(result.weights.sort_index(), expected.weights)


def test_later_changes_to_the_frame_do_not_reach_the_result(study):
    result = fit(study, formula="y ~ x")
    before = result.balance()
    study.loc[:, "s"] = 0.0
    pd.testing.assert_frame_equal(result.balance(), before)
