"""Input that could be read in two ways is read in the right one, or is refused."""

import numpy as np
import pandas as pd
import pytest

from mrformula import (
    Candidate,
    DataError,
    DataWarning,
    FormulaError,
    Known,
    mr_ate,
    mr_glm,
    mr_impute,
    mr_mean,
)
from tests.support import SINGLE, assert_same


def fit(formula, data, **options):
    return mr_glm(formula, data, **{**SINGLE, "cov_type": "sandwich", **options})


def test_a_callers_frame_is_matched_by_its_index(study):
    shuffled = study.sample(frac=1, random_state=0)
    result = mr_glm("y ~ I(x - shuffled.s)", shuffled, **SINGLE, cov_type="sandwich")
    assert_same(result, fit("y ~ I(x - s)", study))
    with pytest.raises(DataError, match="frame 'study', whose rows are not in the order"):
        mr_glm("y ~ study.x", shuffled, **SINGLE)


def test_a_result_in_another_order_is_refused(study):
    with pytest.raises(FormulaError, match="another index than the data"):
        fit("y ~ x.sort_values()", study)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ ifelse(x > 0, factor(arm), 0)", "a factor is used as a value"),
        ("y ~ I(factor(arm) & z)", "a factor is used as a value"),
        ("y ~ exp(x, s)", "cannot be evaluated"),
        ("y ~ rcs(x, 4)", r"rcs\(\), used by the main formula, is not a function.* ns\(x"),
        ("y ~ as.numerc(x)", r"as.numerc\(\).*Did you mean 'as.numeric'"),
        ("y ~ I(2 * length)", "'length', used by the main formula, is not a column"),
        ("y ~ x + s - agee", "'agee'.*Did you mean 'age'"),
        ("y ~ x - offset(s)", r"\+ offset\(-x\)"),
        ("y ~ !z + x", r"Write I\(!z\)"),
        ("y ~ 1 / x", r"inside I\("),
        ("y ~ I(x:s)", r"a \* b for a product"),
        ("y ~ I(x - x[1])", r"x.iloc\[0\]"),
        ("y ~ x:s + x:site", r"Add '\+ x'"),
        ("y ~ ifelse(x > 0, dose, 0)", r"as.character\(\)"),
        ("y ~ I(dose > 10)", r"ordered\(x, levels"),
        ("y ~ cut(age, quantile(age))", "include.lowest=TRUE"),
        ("y ~ cut(z, quantile(z))", r"unique\(\)"),
        ("y ~ factor(arm, labels=c('a', 'b'))", "2 labels for the levels 0, 1, 2"),
        ("y ~ ns(age, knots=c(40, 90))", "Boundary.knots"),
        ("y ~ as.numeric(factor(ifelse(z, 'B', 'a')))", "depends on the locale"),
        ("y ~ Intercept", "column named 'Intercept'"),
        ("y ~ relevel(factor(arm), ref=2)", 'as ref="2" or ref="1"'),
        ("y ~ relevel(factor(arm), ref='3')", "ref='3' is not one of 0, 1, 2"),
        ("y ~ C(arm + 1, contr.treatment(3))", "count levels rather than name them"),
        ("y ~ C(arm, contr.treatment(base=2))", "count levels rather than name them"),
        ("y ~ C(arm + 3, contr.sum(3))", "count levels rather than name them"),
    ],
)
def test_ambiguous_terms(study, formula, message):
    data = study.assign(dose=pd.Categorical(10 * study.arm), Intercept=study.x)
    with pytest.raises(FormulaError, match=message):
        fit(formula, data)


@pytest.mark.parametrize(
    "condition",
    [
        "arm == '1'",
        "'1' != arm",
        "arm %in% c('1', '2')",
        "factor(arm) == '1'",
        "dose == '1'",
        "flag == 'TRUE'",
        "code == 1",
        "code %in% c(1, 2)",
        "code != arm",
    ],
)
def test_numbers_compared_with_text(study, condition):
    data = study.assign(
        dose=pd.Categorical(study.arm), code=study.arm.astype(str), flag=study.z == 1
    )
    # In a candidate a constant term is harmless, so nothing else would notice.
    with pytest.raises(FormulaError, match=r"compares (numbers with text|text with numbers)"):
        fit("y ~ x", data, propensity=f"~ s + I({condition})")


def test_new_rows_whose_text_became_numbers(study):
    result = fit("y ~ ifelse(code == '1', x, s)", study.assign(code=study.arm.astype(str)))
    with pytest.raises(FormulaError, match="compares numbers with text"):
        result.predict(study.assign(code=study.arm))


@pytest.mark.parametrize("term", ["relevel(factor(arm), ref='2')", "relevel(site, ref=3)"])
def test_one_new_row_keeps_the_reference(study, term):
    result = fit(f"y ~ {term}", study)
    for row in range(5):
        assert result.predict(study.iloc[[row]]).item() == pytest.approx(result.fittedvalues[row])


@pytest.mark.parametrize(
    "convert",
    [
        lambda days: days.dt.date,
        lambda days: days.dt.to_period("D"),
        lambda days: days.astype(object),
        lambda days: days.astype("date32[pyarrow]"),
    ],
)
def test_dates_of_any_type_count_days(study, convert):
    pytest.importorskip("pyarrow")
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(study.arm, unit="D")
    expected = fit("y ~ I(arm + 18262)", study)
    assert_same(fit("y ~ day", study.assign(day=convert(days))), expected)


def test_a_categorical_of_numbers_and_gap_markers_is_not_a_factor(study):
    score = study.w.astype(str).mask(study.index < 30, ".").astype("category")
    with pytest.raises(DataError, match="'score' looks numeric but holds text in 30"):
        fit("y ~ score", study.assign(score=score))


@pytest.mark.parametrize("marker", ["", " ", "NA", "n/a", "."])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("response", ["answer", "I(answer == 'yes')"])
def test_a_gap_written_as_text_is_never_an_observed_response(study, marker, dtype, response):
    answer = study.event.map({0: "no", 1: "yes"}).fillna(marker).astype(dtype)
    count = study.event.isna().sum()
    with pytest.raises(DataError, match=f"in {count} of 300 rows .* would count as observed"):
        fit(f"{response} ~ x", study.assign(answer=answer), family="binomial")


@pytest.mark.parametrize("levels", [{0: "none", 1: "some"}, {0: "+", 1: "-"}])
def test_answers_that_only_resemble_gaps(study, levels):
    result = fit("answer ~ x", study.assign(answer=study.event.map(levels)), family="binomial")
    assert_same(result, fit("event ~ x", study, family="binomial"))


@pytest.mark.parametrize(
    ("west", "message"),
    [("", "'' in .* taken for a level and not a gap"), ("south ", "differ only by spaces")],
)
@pytest.mark.parametrize(
    "call",
    [
        lambda data: fit("y ~ site", data),
        lambda data: fit("y ~ x", data, propensity="~ s + I(site == 'south')"),
        lambda data: fit("y ~ x", data, groups="site"),
        lambda data: mr_ate("full ~ site", data, outcome="~ x"),
        lambda data: mr_impute("y", data, outcome="~ x", by="site", n_imputations=2).mean(),
        lambda data: mr_impute("y", data, outcome="~ x", n_imputations=2).fit("y ~ site"),
    ],
)
@pytest.mark.filterwarnings("ignore:Donors were not matched")
def test_doubtful_levels_are_reported(study, west, message, call):
    with pytest.warns(DataWarning, match=message) as caught:
        result = call(study.assign(site=study.site.replace("west", west)))
    assert str(caught[0].message)[:30] in result.summary().as_text()


@pytest.mark.filterwarnings("error")
def test_a_term_of_a_subgroups_mean_fits_quietly(study):
    centred = study.assign(u=study.x - study.x[study.z == 1].mean())
    assert_same(fit("y ~ I(x - mean(x[z == 1]))", study), fit("y ~ u", centred))


@pytest.mark.parametrize("contrast", ["Sum", "Helmert", "Poly", "Diff", "contr.helmert"])
def test_the_engine_does_not_change_a_contrast(study, contrast):
    formula = f"y ~ x * C(site, {contrast})"
    tables = [fit(formula, study, engine=each).summary_frame() for each in ("patsy", "formulaic")]
    pd.testing.assert_frame_equal(*tables)


def test_the_direction_of_a_propensity_matters_with_an_asymmetric_link(study):
    with pytest.raises(FormulaError, match="fitted as a model of being observed"):
        mr_mean("y", study, propensity=Candidate("is.na(y) ~ s", link="cloglog"))
    right, plain = (
        mr_mean("y", study, propensity=Candidate(f"{left} ~ s", link="cloglog"))
        for left in ("!is.na(y)", "")
    )
    assert_same(right, plain)


def test_known_probabilities_of_the_opposite_event(study):
    data = study.assign(
        missing=1 / (1 + np.exp(0.9 + 0.7 * study.s - 0.4 * study.z)),
        control=1 / (1 + np.exp(0.6 * study.x)),
    )
    with pytest.warns(DataWarning, match="probability of being observed, but one minus it"):
        mr_mean("y", data, propensity=Known("missing"), method="ipw")
    with pytest.warns(DataWarning, match="probability of being in arm 1, but one minus it"):
        mr_ate("full ~ t", data, propensity=Known("control"), method="ipw")
    result = mr_ate("full ~ t", data.assign(p=1 - data.control), propensity=Known("p"))
    assert "is read as the probability of arm 1" in " ".join(str(result.summary()).split())


def test_known_predictions_must_suit_the_family(study):
    with pytest.raises(DataError, match="'x' must be between 0 and 1"):
        mr_mean("event", study, propensity="~ s", outcome=Known("x"), family="binomial")


def test_an_outcome_model_cannot_use_the_variable_that_defines_the_arms(study):
    with pytest.raises(FormulaError, match="uses 'age', which defines the arms"):
        mr_ate("full ~ I(age > 45)", study, outcome="~ age + x")
    assert_same(
        mr_ate("full ~ I(age > 45)", study, outcome="~ . + x"),
        mr_ate("full ~ old", study.assign(old=study.age > 45), outcome="~ x"),
    )


def test_a_treatment_of_several_columns(study):
    with pytest.raises(FormulaError, match="has several columns"):
        mr_ate("full ~ poly(arm, 2)", study, outcome="~ x")


@pytest.mark.parametrize("role", ["missing_propensity", "missing_outcome"])
def test_a_level_without_respondents_in_a_treatment_effect(study, role):
    data = study.assign(y=study.y.mask(study.site == "west"))
    with pytest.raises(DataError, match="'west' only where the response is missing"):
        mr_ate("y ~ t", data, propensity="~ x", **{role: "~ site"})


def test_a_level_without_respondents_in_one_arm(study):
    data = study.assign(y=study.y.mask((study.site == "west") & (study.t == 1)))
    with pytest.raises(DataError, match=r"in arm 1 cannot estimate 'site\[T.west\]'"):
        mr_ate("y ~ t", data, propensity="~ x", missing_outcome="~ site")


def test_a_level_without_complete_rows_in_a_covariates_model(study):
    data = study.assign(x=study.x.mask(study.site == "west"))
    with pytest.raises(DataError, match="'site', used by outcome model 1 for x .* 'west' only"):
        mr_glm("full ~ x", data, outcome={"x": "~ site + full"}, missing="model")


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
@pytest.mark.parametrize("cut", [0.1, 0.00098, 36.6, 1234.567])
def test_a_single_precision_value_equals_the_number_typed(study, dtype, cut):
    pytest.importorskip("pyarrow")
    dose = study.arm.map({0: 0.0, 1: cut, 2: 2 * cut}).astype(dtype)
    result = fit(f"y ~ I(dose == {cut})", study.assign(dose=dose))
    assert_same(result, fit("y ~ I(arm == 1)", study))


def test_a_level_held_as_both_number_and_text_is_one_level(study, engine):
    def mixed(column):
        return column.astype(object).mask(study.index % 2 == 0, column.astype(str))

    clinic = pd.Series(study.index // 10)
    assert_same(
        fit("y ~ C(arm)", study.assign(arm=mixed(study.arm)), groups=mixed(clinic), engine=engine),
        fit("y ~ C(arm)", study, groups=clinic),
    )


def test_gaps_in_a_list_or_a_masked_array_are_gaps(study):
    gaps = study.index < 4
    with pytest.raises(DataError, match="'weights=' is missing in 4 of 300"):
        fit("y ~ x", study, weights=np.ma.masked_array(study.w, gaps))
    with pytest.raises(DataError, match="'groups=' is missing in 4 of 300"):
        fit("y ~ x", study, groups=list(study.site.mask(gaps)))


def test_long_codes_are_never_merged(study):
    data = study.assign(code=10**18 + study.arm)
    with pytest.raises(DataError, match="too close to tell apart"):
        mr_impute("y", data, outcome="~ x", by="code")
    assert_same(fit("y ~ code", data.astype({"code": "category"})), fit("y ~ C(arm)", study))
    assert_same(fit("y ~ x", data, groups="code"), fit("y ~ x", study, groups="arm"))
