"""One frame, stored in many ways, gives one fit and one prediction."""

import datetime
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mrformula import DataError, DataWarning, mr_ate, mr_glm, mr_mean
from tests.support import assert_same, make_study

GRADES = ["mild", "moderate", "high"]
FORMULA = (
    "y ~ log(age) + site + flag + as.numeric(grade) + I(grade > 'mild'):x + entry"
    " + log(as.numeric(exit - entry)) + I(stay / 7) + I(exit > as.Date('2021-01-01'))"
)


def make_frame():
    study, rng = make_study(150), np.random.default_rng(1)
    entry = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 700, 150), "D")
    return study[["y", "x", "s", "age"]].assign(
        site=study.site.replace("west", "Zürich"),
        flag=study.z == 1,
        grade=pd.Categorical.from_codes(study.arm, GRADES, ordered=True),
        entry=entry,
        exit=entry + pd.to_timedelta(rng.integers(5, 70, 150), "D"),
        stay=pd.to_timedelta(rng.integers(1, 10**6, 150), "s"),
    )


def typed(*dtypes):
    return [lambda column, dtype=dtype: column.astype(dtype) for dtype in dtypes]


def in_arrow(column):
    return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(column)))


def encoded(encoding, dtype=object):
    return lambda column: column.map(lambda text: text.encode(encoding)).astype(dtype)


def zoned(zone):
    return lambda column: column.dt.tz_localize("UTC").dt.tz_convert(zone)


FRAME = make_frame()
DATES = [
    *typed("M8[s]", "M8[ms]", "M8[ns]", object, "date32[pyarrow]"),
    *(in_arrow, lambda c: c.dt.date, lambda c: c.dt.to_period("D"), zoned("UTC")),
    *(lambda c: pl.Series(c), lambda c: pl.Series(c).cast(pl.Date)),
]
WAYS = {
    "y": [*typed(float, "Float64", object), in_arrow, pl.Series],
    "age": [*typed("int8", "UInt16", "float32", object), lambda c: c.map(Decimal), pl.Series],
    "flag": [*typed(bool, "boolean", object, "category"), in_arrow, pl.Series],
    "site": [
        *typed(object, "string", "category"),
        *(encoded("utf-8"), encoded("latin-1"), encoded("utf-8", "category")),
        lambda c: in_arrow(c.astype("category")),
        lambda c: pl.Series(c.tolist(), dtype=pl.Categorical),
        lambda c: pl.Series(c.tolist()).cast(pl.Binary),
    ],
    "grade": [
        *(lambda c: c, in_arrow, lambda c: c.cat.rename_categories(str.encode)),
        lambda c: pl.Series(c.tolist(), dtype=pl.Enum(GRADES)),
    ],
    "entry": [*DATES, zoned("Asia/Tokyo"), lambda c: pl.Series(zoned("America/New_York")(c))],
    "exit": DATES,
    "stay": [*typed("m8[s]", "m8[ns]", object), in_arrow, pl.Series],
}
# New rows may also come without the levels' order, and with dates as text.
NEW_WAYS = WAYS | {
    "grade": [*WAYS["grade"], *typed(str), lambda c: c.astype(str).astype("category")],
    "exit": [*DATES, *typed(str)],
    "entry": [zoned("UTC"), zoned("Europe/Paris")],
}


def choices(ways):
    return st.fixed_dictionaries({name: st.integers(0, len(ways[name]) - 1) for name in ways})


def stored(frame, ways, chosen):
    return {**frame, **{name: ways[name][way](frame[name]) for name, way in chosen.items()}}


def fit(formula, data, **options):
    return mr_glm(formula, data, **{"propensity": "~ s", "cov_type": "sandwich", **options})


EXPECTED = fit(FORMULA, FRAME)


@settings(max_examples=50)
@given(choices(WAYS), choices(NEW_WAYS))
def test_one_answer_however_the_columns_are_stored(for_fit, for_rows):
    result = fit(FORMULA, stored(FRAME, WAYS, for_fit))
    rows = stored(FRAME.head(2), NEW_WAYS, for_rows)
    assert_same(result, EXPECTED, rtol=1e-6)
    assert list(result.params.index) == list(EXPECTED.params.index)
    np.testing.assert_allclose(result.predict(rows), EXPECTED.fittedvalues[:2])


def test_times_count_days():
    days = FRAME.assign(
        entry=[(each.date() - datetime.date(1970, 1, 1)).days for each in FRAME.entry],
        stay=FRAME.stay.dt.total_seconds() / 86_400,
    )
    assert_same(fit("y ~ entry + sqrt(stay)", FRAME), fit("y ~ entry + sqrt(stay)", days))
    assert_same(*(mr_mean("stay", each, propensity="~ 1") for each in (FRAME, days)))


def test_the_clock_is_that_of_the_fits_zone():
    when = zoned("America/New_York")(FRAME.entry + FRAME.stay)
    expected = fit("y ~ hour", FRAME.assign(hour=when.dt.hour))
    for data in (FRAME.assign(when=when), pl.from_pandas(FRAME.assign(when=when))):
        result = fit("y ~ I(when.dt.hour)", data)
        assert_same(result, expected)
        for rows in (when.dt.tz_convert("Asia/Tokyo"), when.head(9).dt.tz_localize(None)):
            predicted = result.predict({"when": rows})
            np.testing.assert_allclose(predicted, expected.fittedvalues[: len(rows)])


@pytest.mark.parametrize(
    ("term", "rows", "message"),
    [
        ("entry", {"entry": [18262]}, "held dates in the fit"),
        ("stay", {"stay": [3]}, "held durations in the fit"),
        ("age", {"age": pd.to_timedelta([3], "D")}, "holds durations here"),
        ("I(grade > 'mild')", {"grade": ["severe"]}, r"never saw \('severe'\)"),
    ],
)
def test_new_rows_that_cannot_be_read_as_the_fits_were(term, rows, message):
    with pytest.raises(DataError, match=message):
        fit(f"y ~ {term}", FRAME).predict(rows)


def test_columns_that_no_formula_uses_may_hold_anything():
    data = pl.from_pandas(FRAME).with_columns(
        struct=pl.struct("x", "site"),
        lists=pl.concat_list("x", "s"),
        array=pl.concat_list("x", "s").list.to_array(2),
        nothing=None,
        clock=pl.col("entry").dt.time(),
        objects=pl.Series([object()] * len(FRAME), dtype=pl.Object),
    )
    assert_same(fit("y ~ x", data), fit("y ~ x", FRAME))


def test_bytes_meet_the_checks_on_text(study):
    answer = study.event.map({0: b"no", 1: b"yes"}).fillna(b"")
    with pytest.raises(DataError, match="would count as observed"):
        mr_mean("I(answer == 'yes')", study.assign(answer=answer), propensity="~ s")
    data = study.assign(site=study.site.replace("west", "").map(str.encode))
    with pytest.warns(DataWarning, match="taken for a level and not a gap"):
        assert mr_ate("full ~ site", data, outcome="~ x", reference=b"north").reference == "north"
    data = study.assign(site=study.site.map(str.encode))
    decoded = fit("y ~ I(site.str.decode('ascii') == 'west')", data)
    assert_same(decoded, fit("y ~ I(site == 'west')", study))


def through_stata(data, labels):
    file = io.BytesIO()
    data.to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("as_text", [False, True])
def test_a_number_with_a_labelled_value_is_not_a_factor(study, as_text):
    data = through_stata(study.assign(age=study.age.clip(upper=40)), {"age": {40: "40 or more"}})
    if as_text:
        data["age"] = data.age.cat.rename_categories(str)
    with pytest.raises(DataError, match=r"looks numeric .*'40 or more'.*convert_categoricals"):
        fit("y ~ age", data)


def test_a_short_scale_with_labelled_ends_warns(study):
    data = through_stata(study.assign(score=study.age % 5), {"score": {0: "never", 4: "always"}})
    with pytest.warns(DataWarning, match="numbers and the labels 'never', 'always'"):
        result = fit("y ~ score", data)
    assert_same(result, fit("y ~ C(score)", data))


@pytest.mark.parametrize(
    "bands",
    [
        ["<65", ">=65", ">=65"],
        ["<18", "18-64", ">64"],
        ["0", "1-5", "6+"],
        ["< 5%", "≥ 5%", "< 5%"],
        ["<$10,000", "$10,000 to $20,000", ">$20,000"],
    ],
)
def test_bands_are_a_factor(study, bands):
    data = study.assign(band=study.arm.map(dict(enumerate(bands))))
    assert_same(fit("y ~ band", data), fit("y ~ C(band)", data))


@pytest.mark.parametrize("limit", [25, 60])
def test_a_limit_of_detection_is_not_a_band(study, limit):
    lab = study.age.astype(str).mask(study.age < limit, f"<{limit}")
    with pytest.raises(DataError, match=f"looks numeric .*'<{limit}'"):
        fit("y ~ lab", study.assign(lab=lab))
