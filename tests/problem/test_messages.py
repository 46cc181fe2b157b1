"""Bad input gets an error or a warning that names its cause."""

import numpy as np
import pandas as pd
import pytest

from mrformula import (
    CalibrationError,
    Candidate,
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    Known,
    WeightWarning,
    mr_glm,
    mr_mean,
)
from mrformula.numerics import newton
from tests.support import SINGLE, make_study


def put(column, value):
    """Sets rows 17, 40 and 211."""

    def change(data):
        values = data[column].astype(object if isinstance(value, str) else float)
        values[[17, 40, 211]] = value
        return data.assign(**{column: values})

    return change


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ agee", {}, "'agee', used by the main formula, is not a column.*Did you mean 'age'"),
        ("yy ~ x", {}, "'yy'.*Did you mean 'y'"),
        ("y ~ log(Age)", {}, "Did you mean 'age'"),
        ("y ~ `a ge`", {}, "Did you mean 'age'"),
        ("y ~ sub(x)", {}, r"sub\(\).* formulas know\. Define"),
        ("y ~ sqr(age)", {}, "Did you mean 'sqrt'"),
        ("y ~ age.x", {}, "'age.x'.*Did you mean 'age'"),
        (
            "y ~ x",
            {"propensity": ["~ s", "~ sight"]},
            r'propensity model 2 \("~ sight"\).*\'site\'',
        ),
        ("y ~ x", {"weights": "ww"}, "'ww', used by weights=.*'w'"),
        ("y ~ x", {"outcome": "~ x + log(y)"}, "outcome model 1 .* uses 'y', the response"),
        ("y ~ x", {"propensity": Known("y")}, "uses 'y'"),
        ("y ~ x", {"outcome": "full ~ x"}, "has 'full' on its left"),
        ("log(y) ~ x", {"outcome": "y ~ x"}, "has 'y' on its left"),
        ("y ~ x", {"propensity": "z ~ x"}, "has 'z' on its left"),
        ("y ~ x", {"balance": "~ y"}, "observed for everyone"),
        ("y ~ 1", {"outcome": "~ ."}, "has none to give"),
        ("y ~ y + x", {}, "both sides"),
        ("~ x", {}, "no response"),
        ("y ~ ", {}, "no right-hand side"),
        ("y ~ 0", {}, "no terms"),
        ("y ~ x +", {}, "not a valid formula"),
        ("y ~ log(x", {}, "lacks a closing"),
        ("y ~ age^2", {}, r"Write I\(age\^2\)"),
        ("y ~ 2 * x", {}, "number 2 as a term"),
        ("y ~ body mass", {}, "backticks"),
        ("y ~ x + (1 | clinic)", {}, "groups="),
        ("y age ~ x", {}, "not a valid expression.*backticks"),
        ("y - ~ x", {}, "not a valid expression"),
        ("(y ~ x)", {}, "inside brackets"),
        ("y ~ x:offset(s)", {}, "part of an interaction"),
        ("y ~ C(site, Treatment('east'))", {}, "reference levels"),
        ("y ~ poly(z, 2)", {}, "distinct values"),
        ("y ~ x", {"propensity": None, "outcome": []}, "no candidates"),
        (
            "y ~ x",
            {"propensity": ["~ s", "~ z"], "method": "aipw"},
            "single propensity candidate, but got 2",
        ),
        ("y ~ x", {"outcome": None, "method": "or"}, "single outcome candidate, but got 0"),
        ("y ~ x", {"propensity": 3}, "takes a formula string"),
        ("y ~ x", {"propensity": Candidate("~ s", family="poisson")}, "models a probability"),
        ("y ~ x", {"outcome": Candidate("~ s", link="probit")}, "does not suit a gaussian"),
        ("y ~ x", {"method": "aipv"}, "Did you mean 'aipw'.*'mr', 'mr-moments'"),
        ("y ~ x", {"method": "mr-reg"}, "not an option"),
        ("y ~ x", {"family": "normal"}, "'gaussian', 'binomial'"),
        ("y ~ x", {"cov_type": "HC1"}, "'jackknife', 'sandwich'"),
        ("y ~ x", {"missing": "omit"}, "'raise', 'drop', .*'model'"),
        ("y ~ x", {"cov_type": "efficient", "outcome": None}, "propensity= and outcome="),
        ("y ~ x", {"method": "ipw", "balance": "~ x"}, "does not calibrate"),
        ("y ~ x", {"n_boot": 1.5}, "n_boot must be a whole number"),
        ("y ~ x", {"n_jobs": 0}, "n_jobs=0"),
        ("y ~ x", {"rng": "one"}, "rng must be"),
    ],
)
def test_formula_errors(study, engine, formula, options, message):
    with pytest.raises(FormulaError, match=message):
        mr_glm(formula, study, **{**SINGLE, **options}, engine=engine)


WHERE = r"3 of 300 rows \(first: 17, 40, 211\)"


@pytest.mark.parametrize("term", ["age", "center(age)", "bs(age, df=4)", "C(age)", "I(age > 40)"])
@pytest.mark.parametrize(("value", "fault"), [(np.nan, "missing"), (np.inf, "infinite")])
def test_gaps_and_infinities_are_seen_through_transforms(study, engine, term, value, fault):
    with pytest.raises(
        DataError, match=f"'age' is {fault} in {WHERE} and is used by propensity model 2"
    ):
        mr_glm("y ~ x", put("age", value)(study), propensity=["~ s", f"~ {term}"], engine=engine)


@pytest.mark.parametrize("text", [".", "NA ", "1,5", ""])
@pytest.mark.parametrize("formula", ["y ~ age", "y ~ log(age)", "y ~ z", "age ~ x"])
def test_text_in_a_numeric_column_is_never_dummy_coded(study, engine, formula, text):
    column = "z" if "z" in formula else "age"
    for data in (put(column, text)(study), put(column, text)(study).astype({column: "string"})):
        with pytest.raises(DataError, match=f"'{column}' looks numeric but holds text in 3 of 300"):
            mr_glm(formula, data, propensity="~ s", engine=engine)


def only_missing(data):
    return data.assign(site=data["site"].mask((data["r"] == 0) & (data["x"] > 0.5), "east"))


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        (
            "y ~ x",
            lambda d: d.assign(x=d.x.round(2).astype(str).str.replace(".", ",")),
            {},
            "looks numeric",
        ),
        ("log(count) ~ x", put("count", 0), {}, r"'log\(count\)'.* is undefined or infinite in"),
        ("y ~ sqrt(x)", None, {}, r"'sqrt\(x\)'.* is undefined or infinite in 1\d\d of 300"),
        ("y ~ x", put("y", np.inf), {}, "'y' is infinite in 3"),
        (
            "event ~ x",
            put("event", 2),
            {"family": "binomial"},
            f"between 0 and 1, but it is not in {WHERE}",
        ),
        ("count ~ x", put("count", -1), {"family": "poisson"}, "zero or more"),
        ("cost ~ x", put("cost", 0), {"family": "Gamma"}, "above zero"),
        (
            "y ~ x",
            None,
            {"outcome": Candidate("~ s", family="binomial")},
            "outcome model 1 .* is binomial",
        ),
        ("y ~ x", lambda d: d.assign(y=np.nan), {}, "missing in all 300 rows"),
        ("y ~ x", lambda d: d.assign(y=d.y * 0), {}, "same value"),
        ("site ~ x", None, {"family": "binomial"}, "has 3 levels"),
        ("y ~ x", lambda d: d.assign(y=d.z.map({0: "no", 1: "yes"})), {}, 'family="binomial"'),
        (
            "y ~ x + age + u",
            lambda d: d.assign(u=2 * d.x + 1),
            {},
            "'u' in the main formula is collinear with 'x' in all 300",
        ),
        ("y ~ x + u", lambda d: d.assign(u=3), {}, "'u' .* collinear with 'Intercept'"),
        ("y ~ x + r", None, {}, r"in the \d+ complete rows"),
        ("y ~ site * C(z)", lambda d: d[(d.site != "west") | (d.z == 0)], {}, "an empty cell"),
        ("y ~ x + site", lambda d: d[d.site == "west"], {}, "single level"),
        ("y ~ site", only_missing, {}, "level 'east' only where the response is missing"),
        (
            "y ~ x",
            only_missing,
            {"propensity": "~ site"},
            "propensity model 1 .* 'east' only where",
        ),
        ("y ~ x", only_missing, {"outcome": "~ site"}, "outcome model 1 .* 'east' only where"),
        ("y ~ x", None, {"outcome": "~ x + r"}, "cannot estimate 'r'"),
        (
            "y ~ x + age + s",
            lambda d: d.dropna().head(3),
            {},
            "4 coefficients but only 3 complete rows",
        ),
        ("y ~ x", put("w", -1), {"weights": "w"}, f"negative in {WHERE}"),
        ("y ~ x", put("w", np.nan), {"weights": "w"}, f"missing in {WHERE}"),
        ("y ~ x", None, {"weights": np.ones(5)}, r"shape \(5,\) but data has 300"),
        (
            "y ~ x",
            None,
            {"weights": pd.Series(1, range(1, 301))},
            "lacks 1 of data's 300 index labels",
        ),
        ("y ~ x", None, {"groups": np.ones(300)}, "one cluster"),
        ("y ~ x", None, {"propensity": Known("s")}, "must hold probabilities"),
        (
            "y ~ C(s)",
            None,
            {},
            "300 levels in 300 rows and looks like an identifier. The limit is 200",
        ),
        ("y ~ C(age) * C(clinic)", None, {}, "the limit is 1000"),
        (
            "y ~ when",
            lambda d: d.assign(when=pd.date_range("2020", periods=300, freq="h").time),
            {},
            "holds times of day",
        ),
        ("y ~ x", lambda d: pd.concat([d, d[["x"]]], axis=1), {}, "2 columns named 'x'"),
        ("y ~ x", lambda d: d.head(0), {}, "no rows"),
        ("y ~ x", lambda d: d.to_numpy(), {}, "must be a pandas or polars"),
    ],
)
def test_data_errors(study, engine, formula, change, options, message):
    with pytest.raises(DataError, match=message):
        mr_glm(formula, change(study) if change else study, **{**SINGLE, **options}, engine=engine)


def test_a_large_identifier_is_refused_before_its_matrix_is_built(engine):
    data = make_study(100_000).assign(name=lambda d: "p" + d.index.astype(str))
    with pytest.raises(DataError, match="100000 levels"):
        mr_mean("y", data, propensity="~ name", engine=engine)


def test_fewer_complete_rows_than_constraints(study):
    data = pd.concat([study.dropna().head(7), study[study["r"] == 0]])
    with pytest.raises(
        CalibrationError, match="7 complete rows .* fewer complete rows than constraints"
    ):
        mr_glm("y ~ x + age", data, propensity="~ s", outcome=["~ s", "~ z + s", "~ w"])


def test_prediction_errors(study, engine):
    fit = mr_glm("y ~ site + x", study, **SINGLE, offset=study["s"], engine=engine)
    for rows, message in (
        (study.head(2).assign(site="east"), r"never saw \('east'\) in 2 of 2 rows"),
        (study.head(2).assign(x="high"), "was numeric in the fit"),
        (study.head(2), "Pass offset="),
    ):
        with pytest.raises(DataError, match=message):
            fit.predict(rows)


def test_a_fit_that_did_not_converge_is_flagged_everywhere(study, monkeypatch):
    monkeypatch.setattr(newton, "MOST_ITERATIONS", 2)
    with pytest.warns(ConvergenceWarning, match="propensity model 'mine'.* did not converge"):
        fit = mr_glm("y ~ x", study, propensity=Candidate("~ s", name="mine"), cov_type="none")
    assert not fit.converged
    assert not fit.candidates["converged"].item()
    assert "did not converge" in fit.summary().as_text()


def test_weights_carried_by_a_few_rows_name_the_model(study):
    pi = np.where(study.index == study["y"].first_valid_index(), 0.001, 0.7)
    with pytest.warns(WeightWarning, match=r'A few rows carry.*propensity model 1 \("pi"\)'):
        mr_mean("y", study.assign(pi=pi), propensity=Known("pi"), method="ipw")


@pytest.mark.parametrize("cov_type", ["jackknife", "sandwich", "bootstrap"])
def test_a_level_with_a_single_row_corrupts_no_standard_error(study, engine, cov_type):
    lone = study["y"].first_valid_index()
    data, options = (
        study.assign(site=study["site"].mask(study.index == lone, "zoo")),
        {"cov_type": cov_type, "rng": 1},
    )
    with pytest.warns(DataWarning, match=r"'site\[T.zoo\]' rests on a single observed row"):
        fit = mr_glm("y ~ site + x", data, **SINGLE, **options, engine=engine)
    without = mr_glm("y ~ site + x", study.drop(lone), **SINGLE, **options)
    np.testing.assert_allclose(
        fit.bse[without.bse.index], without.bse, rtol=0.1 if cov_type == "bootstrap" else 0.01
    )
    assert fit.bse["site[T.zoo]"] == pytest.approx(fit.resid.std(), rel=0.15)
    assert fit.n_failed <= 10
