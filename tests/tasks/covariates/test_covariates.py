import numpy as np
import pytest
import statsmodels.formula.api as smf

from mrformula import Candidate, DataError, FormulaError, Known, mr_glm
from tests.support import assert_same


@pytest.fixture
def holed(study):
    rng = np.random.default_rng(1)
    return study.assign(
        x=study["x"].mask(rng.random(300) < 0.2), z=study["z"].mask(rng.random(300) < 0.1)
    )


def test_expected_constraint_has_its_closed_form(holed):
    """For y ~ x it needs only E(x) and E(x^2) given y and s."""
    fit = mr_glm("full ~ x", holed, outcome={"x": "~ full + s"}, missing="model", cov_type="none")
    model = smf.ols("x ~ full + s", holed).fit()
    first, y = model.predict(holed), holed["full"]
    second = first**2 + model.ssr / model.nobs
    a, b = np.linalg.solve(
        [[1, first.mean()], [first.mean(), second.mean()]], [y.mean(), (first * y).mean()]
    )
    for function in (y - a - b * first, first * y - a * first - b * second):
        assert fit.weights @ function == pytest.approx(0, abs=1e-8)


def test_a_binary_covariate_may_be_text(holed, engine):
    options = {
        "propensity": "~ full",
        "outcome": "~ full + s",
        "missing": "model",
        "engine": engine,
    }
    text = holed.assign(z=holed["z"].map({0: "no", 1: "yes"}))
    assert_same(mr_glm("full ~ z", text, **options), mr_glm("full ~ z", holed, **options))


def test_patterns_and_their_assumption_are_reported(holed):
    fit = mr_glm("y ~ x", holed, propensity="~ s", missing="model")
    expected = holed[["x", "y"]].notna().value_counts()
    assert fit.patterns.set_index(["x", "y"])["rows"].to_dict() == expected.to_dict()
    assert "missing in different rows" in fit.summary().as_text()
    assert fit.fittedvalues.notna().equals(holed["x"].notna())
    assert (fit.weights > 0).equals(holed[["x", "y"]].notna().all(axis=1))


def test_with_complete_covariates_model_changes_nothing(study):
    fit = mr_glm("y ~ x", study, propensity="~ s", outcome={"y": "~ . + s"}, missing="model")
    assert_same(fit, mr_glm("y ~ x", study, propensity="~ s", outcome="~ . + s"))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"propensity": "~ x + s"}, "uses 'x'"),
        ("y ~ x", {"outcome": {"x": "~ s"}}, "one formula for each incomplete variable"),
        ("y ~ x", {"outcome": {"y": "~ x", "x": "~ y"}}, "use each other"),
        (
            "y ~ x",
            {"propensity": "~ s", "outcome": {"y": "~ s", "x": "~ s"}, "method": "aipw"},
            "does not cover missing covariates",
        ),
        ("full ~ I(sqrt(even^2 - 1))", {"outcome": "~ full"}, "modelled as normal"),
        ("y ~ x", {"outcome": Known("s")}, "must give the distribution"),
        ("full ~ x + z", {"outcome": Candidate("~ full", link="log")}, "Give a dict"),
        ("full ~ x", {"outcome": Candidate("~ full", family="poisson")}, "whole numbers"),
        ("full ~ x", {"outcome": Candidate("~ full", family="gamma")}, "is a number"),
        ("full ~ x", {"outcome": "exp(x) ~ full"}, "not what it models"),
        ("log(y) ~ x", {"outcome": {"y": "~ s", "x": "~ y"}}, "plain column"),
        ("y ~ x", {"outcome": "~ s", "propensity": "~ s", "cov_type": "efficient"}, "jackknife"),
    ],
)
def test_covariate_errors(holed, formula, options, message):
    with pytest.raises((DataError, FormulaError), match=message):
        mr_glm(
            formula, holed.assign(even=holed["x"] + np.sign(holed["x"])), missing="model", **options
        )
