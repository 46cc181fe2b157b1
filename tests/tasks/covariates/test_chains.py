"""What is modelled, on which scale, and given what."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mrformula import Candidate, DataError, DataWarning, mr_glm
from mrformula.formula.parsing import parse
from mrformula.frames.table import Table
from mrformula.tasks.covariates.variables import PowerTransform, transform_of
from tests.support import assert_same


def fit(formula, data, outcome, **options):
    options = {"propensity": "~ s", "cov_type": "sandwich", **options}
    return mr_glm(formula, data, outcome=outcome, missing="model", **options)


@pytest.mark.filterwarnings("ignore:The estimate is far from linear")
def test_a_plain_formula_builds_the_chain_and_prints_it(messy, engine):
    formula = "part ~ z + stage + visits + log(cost) * x"
    by_hand = {
        "stage": "~ z + s",
        "visits": Candidate("~ z + s + stage", family="poisson"),
        "log(cost)": "~ z + s + stage + visits",
        "x": "x ~ z + s + stage + visits + log(cost)",
        "part": "~ . + s",
    }
    built = fit(formula, messy, "~ . + s", engine=engine)
    assert_same(built, fit(formula, messy, by_hand))
    text = " ".join(built.summary().as_text().split())
    assert "log(cost) ~ z + s + stage + visits" in text
    assert "stage (3 levels), then visits (count), then log(cost) (normal), then x" in text


@pytest.mark.parametrize(
    ("formula", "plain", "by_hand"),
    [
        ("part ~ x + I(x^2)", "~ s", {"x": "~ s", "part": "~ s + x + I(x^2)"}),
        ("part ~ x:z", "~ s", {"x": "~ s", "part": "~ s + x"}),
        ("part ~ x + flag", "~ .", {"x": "~ 1", "flag": "~ x", "part": "~ x + flag"}),
        ("y ~ x + z", "y ~ x * z + s + y", {"x": "~ z + s + y"}),
        ("y ~ x + flag", "~ . + y", {"x": "~ y", "flag": "~ y + x"}),
    ],
)
def test_each_variable_takes_the_complete_terms_and_those_before_it(messy, formula, plain, by_hand):
    assert_same(fit(formula, messy, plain), fit(formula, messy, by_hand))


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("log(cost)", np.log),
        ("np.log10(cost)", np.log10),
        ("log(2 * cost + 1)", lambda cost: np.log(2 * cost + 1)),
        ("log1p(cost)", np.log1p),
        ("sqrt(cost)", np.sqrt),
        ("I(cost^(1/3))", np.cbrt),
    ],
)
def test_a_skewed_variable_is_modelled_on_its_scale(messy, term, column):
    found = fit(f"y ~ {term} + z", messy, "~ . + s + y")
    assert_same(found, fit("y ~ made + z", messy.assign(made=column(messy["cost"])), "~ . + s + y"))


def test_the_scale_is_found_inside_other_terms(messy):
    found = fit("event ~ poly(log(cost), 2)", messy, "~ s + event", family="binomial")
    made = messy.assign(made=np.log(messy["cost"]))
    assert_same(found, fit("event ~ poly(made, 2)", made, "~ s + event", family="binomial"))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(-50, 50), st.floats(0.01, 100), st.sampled_from([1, -1]), st.booleans())
def test_a_scale_is_linear_in_its_term_and_can_be_undone(origin, slope, sign, is_log):
    values = origin + sign * np.linspace(0.5, 9, 20)
    table = Table(pd.DataFrame({"x": values}), {})
    text = f"~ {'log' if is_log else 'sqrt'}({sign * slope!r} * (x - ({origin!r})))"
    scale = transform_of("x", parse(text, ["x"]).factors, table)
    term = (np.log if is_log else np.sqrt)(sign * slope * (values - origin))
    assert np.corrcoef(scale.forward(values), term)[0, 1] == pytest.approx(1)
    np.testing.assert_allclose(scale.back(scale.forward(values)), values, atol=1e-9)
    assert transform_of("x", parse(f"~ {scale.spell('x')}", ["x"]).factors, table).power < 1


@pytest.mark.parametrize("term", ["x", "I(x^2)", "log(x^2 + 1)", "log(z) + x", "exp(x)"])
def test_other_terms_leave_the_scale_alone(term):
    table = Table(pd.DataFrame({"x": [1.0, 2, 4, 7], "z": [3.0, 1, 2, 5]}), {})
    assert transform_of("x", parse(f"~ {term}", table.names).factors, table) == PowerTransform()


@pytest.mark.parametrize(
    ("term", "recoded"),
    [
        ("stage", lambda stage: stage.astype(object)),
        ("stage", lambda stage: stage.cat.as_unordered().cat.add_categories("IV")),
        ("C(stage)", lambda stage: stage.map({"I": 10, "II": 20, "III": 40}).astype("Float64")),
        ("I(stage == 2) + I(stage == 3)", lambda stage: stage.cat.codes.replace(-1, np.nan) + 1),
    ],
)
def test_a_factor_is_one_however_it_is_stored(messy, term, recoded):
    found = fit(f"y ~ {term}", messy.assign(stage=recoded(messy["stage"])), "~ s + y")
    assert_same(found, fit("y ~ stage", messy, "~ s + y"))


def test_the_tails_may_lie_beyond_the_breaks_of_cut(messy):
    low, high = messy["x"].min() - 0.01, messy["x"].max()
    bounded = fit(f"y ~ cut(x, c({low}, 0, 1, {high}))", messy, "~ s + y")
    assert_same(bounded, fit("y ~ cut(x, c(-Inf, 0, 1, Inf))", messy, "~ s + y"))


def test_a_variable_may_enter_by_an_offset_alone(messy):
    linear = fit("y ~ z + offset(x)", messy, "~ s + y", cov_type="jackknife")
    on_a_grid = fit("y ~ z + offset(x + 1e-6 * x^2)", messy, "~ s + y", cov_type="jackknife")
    assert_same(linear, on_a_grid, rtol=1e-4)


def test_a_date_is_a_number_of_days(messy):
    dated = messy.assign(x=pd.Timestamp("1970-01-01") + pd.to_timedelta(messy["x"], unit="D"))
    assert_same(fit("y ~ x", dated, "~ s + y"), fit("y ~ x", messy, "~ s + y"), rtol=1e-5)


def test_one_whole_number_alone_stays_normal_unless_its_family_is_given(messy):
    halved = messy.assign(visits=messy["visits"] / 2)
    normal, scaled = (fit("y ~ visits", each, "~ s + y") for each in (messy, halved))
    np.testing.assert_allclose(normal.params * [1, 2], scaled.params)
    counted = fit("y ~ visits", messy, Candidate("~ s + y", family="poisson"))
    assert "visits (count)" in counted.summary().as_text()


def test_a_variable_that_only_candidates_use_is_indicated(messy):
    gappy = messy.assign(s=messy["s"].mask(messy.index % 7 == 0))
    by_hand = gappy.assign(s=gappy["s"].fillna(0), lacks=gappy["s"].isna())
    formula = "part ~ z + x + stage"
    expected = fit(formula, by_hand, "~ . + s + lacks", propensity="~ s + lacks")
    assert_same(fit(formula, gappy, "~ . + s"), expected)


def test_an_indicator_without_complete_rows_is_left_out_with_a_warning(messy):
    gappy = messy.assign(s=messy["s"].mask(messy["x"].isna() & (messy.index % 7 == 0)))
    with pytest.warns(DataWarning, match=r"is.na\(s\)' is left out of outcome model 1 for x"):
        fit("y ~ x", gappy, "~ s + y", propensity="~ z")


def test_a_term_that_is_defined_in_the_gaps_needs_no_model(messy):
    found = fit(
        "y ~ x + I(is.na(part))", messy.assign(part=messy["s"].mask(messy["z"] > 1)), "~ . + y"
    )
    made = messy.assign(high=messy["z"] > 1)
    np.testing.assert_allclose(
        np.sort(found.params), np.sort(fit("y ~ x + high", made, "~ . + y").params)
    )


def test_models_that_ignore_a_complete_response_warn(messy):
    with pytest.warns(DataWarning, match="No outcome model uses the response 'y'"):
        found = fit("y ~ x + z", messy, "~ . + s")
    assert "No outcome model uses" in found.summary().as_text()
    fit("y ~ x + z", messy, ["~ . + s", "~ y"])
    assert "No outcome model uses" in fit("y ~ x", messy, {"x": "~ s"}).summary().as_text()


def test_a_term_that_depends_on_other_rows_warns(messy):
    with pytest.warns(DataWarning, match="in one row depends on the others"):
        fit("y ~ I(x - x.mean())", messy, "~ s + y")


def test_a_response_model_without_the_offset_warns(messy):
    with pytest.warns(DataWarning, match="leaves out the main model's offset"):
        fit("part ~ x + offset(z)", messy, "~ s")


def test_a_level_that_no_complete_row_has_is_named(messy):
    data = messy.assign(x=messy["x"].mask(messy["stage"] == "II"))
    with pytest.raises(DataError, match="'stage'.* level 'II' only in rows that lack another"):
        fit("y ~ stage + x", data, "~ s + y")


def test_many_patterns_are_counted_by_variable(messy):
    names = ["stage", "visits", "cost", "x"]
    messy[names] = messy[names].mask(np.random.default_rng(0).random((400, 4)) < 0.15)
    found = fit(f"y ~ {' + '.join(names)}", messy, None)
    assert f"{messy['x'].isna().sum()} lack x" in " ".join(found.summary().as_text().split())
    assert len(found.patterns) > 8
