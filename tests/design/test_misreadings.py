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
        ("y ~ as.numeric(factor(arm))", "R gives a factor's codes"),
        ("y ~ as.numeric(dose)", "R gives a factor's codes"),
        ("y ~ exp(x, s)", "cannot be evaluated"),
        ("y ~ cbind(x, s)", r"cbind\(\), used by the main formula, is not a function"),
        ("y ~ Intercept", "column named 'Intercept'"),
    ],
)
def test_ambiguous_terms(study, formula, message):
    data = study.assign(dose=pd.Categorical(10 * study.arm), Intercept=study.x)
    with pytest.raises(FormulaError, match=message):
        fit(formula, data)


@pytest.mark.parametrize(
    "convert",
    [
        lambda days: days.dt.date,
        lambda days: days.dt.to_period("D"),
        lambda days: days.astype(object),
        lambda days: days.astype("date32[pyarrow]"),
    ],
)
def test_dates_of_any_type_are_not_levels(study, convert):
    pytest.importorskip("pyarrow")
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(study.arm, unit="D")
    with pytest.raises(DataError, match="'day' holds dates"):
        fit("y ~ day", study.assign(day=convert(days)))


def test_a_categorical_of_numbers_and_gap_markers_is_not_a_factor(study):
    score = study.w.astype(str).mask(study.index < 30, ".").astype("category")
    with pytest.raises(DataError, match="'score' looks numeric but holds text in 30"):
        fit("y ~ score", study.assign(score=score))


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
