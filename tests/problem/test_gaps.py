"""Gaps in covariates: terms that see to them, indicators, the error, and predictions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression, Ridge

import mrformula as mr
from mrformula import Candidate, DataError, DataWarning, Known, mr_glm, mr_mean
from tests.support import assert_same, make_study

STUDY = make_study(400, seed=2)
_RNG = np.random.default_rng(0)
MESSY = STUDY.assign(
    lab=np.exp(STUDY.s / 2).mask(_RNG.random(400) < 0.25),
    bmi=(STUDY.age / 2).mask(_RNG.random(400) < 0.2),
    ward=STUDY.site.mask(_RNG.random(400) < 0.2),
    smokes=(STUDY.z == 1).astype("boolean").mask(_RNG.random(400) < 0.2),
)


def by_hand(fill=None):
    data = MESSY.assign(no_lab=1.0 * MESSY.lab.isna(), no_bmi=1.0 * MESSY.bmi.isna())
    data["smokes"] = data.smokes.astype("string")
    numbers = {name: data[name].mean() if fill is None else fill for name in ("lab", "bmi")}
    return data.fillna({**numbers, "ward": "zz", "smokes": "zz"})


def fit(data, terms, **options):
    models = {"propensity": f"~ {terms}", "outcome": f"~ . + {terms}"}
    return mr_glm("y ~ x", data, **{**models, "cov_type": "sandwich", **options})


@pytest.mark.parametrize(
    "terms",
    [
        "is.na(lab) + ifelse(is.na(lab), 0, lab)",
        "lab.isna() + lab.fillna(lab.mean())",
        "np.isnan(lab) + np.where(np.isnan(lab), 1, lab)",
        "I(!is.na(lab) | FALSE) + pmax(lab, 0, na.rm=TRUE)",
    ],
)
@pytest.mark.parametrize("missing", ["raise", "drop", "indicate"])
def test_a_term_that_is_defined_in_every_row_is_usable(terms, missing):
    assert_same(fit(MESSY, terms, missing=missing), fit(by_hand(), "no_lab + lab"))


def test_a_question_that_was_skipped_on_purpose():
    data = STUDY.assign(packs=STUDY.age.where(STUDY.z == 1))
    assert_same(fit(data, "ifelse(z == 1, packs, 0)"), fit(STUDY, "I(z * age)"))


@pytest.mark.parametrize(
    "term",
    [
        *("I(lab > 1)", "I(lab != 1 & x > 0)", "ifelse(lab > 1, 1, 0)", "np.where(lab > 1, 1, 0)"),
        *("lab.gt(1)", "high(lab)", "lab.astype(str).str.len()", "cut(lab, 2)", "I(!lab)"),
    ],
)
def test_no_function_hides_a_gap(term):
    def high(values):
        return values > 1

    with pytest.raises(DataError, match="'lab' is missing in"):
        mr_mean("y", MESSY, propensity=f"~ {term}")


def test_only_the_rows_that_a_term_needs_are_dropped():
    with pytest.warns(DataWarning, match="Dropped"):
        result = fit(MESSY, "ifelse(is.na(lab), bmi, lab)", missing="drop")
    assert result.nobs == (MESSY.lab.notna() | MESSY.bmi.notna()).sum()


@pytest.mark.parametrize(
    ("terms", "spelt_out"),
    [
        ("lab + ward + smokes", "lab + no_lab + ward + smokes"),
        ("log(lab) + I(lab^2)", "log(lab) + I(lab^2) + no_lab"),
        ("lab * z", "(lab + no_lab) * z"),
        ("lab * bmi", "(lab + no_lab) * (bmi + no_bmi)"),
        ("lab:site + log(lab):x", "(lab + no_lab):site + log(lab):x + no_lab:x"),
        ("ward * x", "ward * x"),
        ("poly(bmi, 2)", "bmi + I(bmi^2) + no_bmi"),
        ("ns(bmi, 2)", "ns(bmi, knots=22.5, Boundary.knots=c(10, 34.5)) + no_bmi"),
        ("I(lab > 1)", "factor(ifelse(no_lab, 2, lab > 1))"),
        ("I(bmi / lab)", "ifelse(no_lab | no_bmi, 0, bmi / lab) + I(no_lab | no_bmi)"),
        ("C(ward, Sum)", "ward"),
    ],
)
@settings(max_examples=2)
@given(fill=st.floats(0.5, 30))
def test_indicating_equals_making_the_columns_by_hand(terms, spelt_out, fill):
    spelt_out = spelt_out.replace("22.5", str(MESSY.bmi.median()))
    result = fit(MESSY, terms, missing="indicate")
    assert_same(result, fit(by_hand(fill), spelt_out), rtol=1e-6)


CALLS = {
    "mean": lambda data, terms, **more: mr_mean("y", data, propensity=terms, balance=terms, **more),
    "quantile": lambda data, terms, **more: mr.mr_quantreg(
        "y ~ x", data, propensity=terms, outcome=terms, cov_type="none", **more
    ),
    "treatment": lambda data, terms, **more: mr.mr_ate(
        "y ~ t", data, propensity=terms, outcome=terms, missing_outcome=terms, **more
    ),
    "cel": lambda data, terms, **more: mr.cel_glm(
        "y ~ z", data, propensity=terms, outcome=terms, **more
    ),
    "imputation": lambda data, terms, **more: mr.mr_impute(
        "y", data, outcome=terms, n_imputations=2, rng=1, **more
    ).mean(),
    "learner": lambda data, terms, **more: mr_mean(
        "y", data, propensity=terms, outcome=Candidate(terms, learner=Ridge()), rng=1, **more
    ),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_every_entry_point_indicates_and_says_so(call):
    with pytest.raises(DataError, match='Pass missing="indicate"'):
        call(MESSY, "~ x + lab + smokes")
    result = call(MESSY, "~ x + lab + smokes", missing="indicate")
    expected = call(by_hand(), "~ x + lab + no_lab + smokes")
    np.testing.assert_allclose(result.params, expected.params, rtol=1e-5)
    assert result.nobs == 400
    text = " ".join(result.summary().as_text().split())
    assert f"lab ({MESSY.lab.isna().sum()}), smokes ({MESSY.smokes.isna().sum()})" in text
    assert "missing at random given what was seen, gaps included" in text


@pytest.mark.parametrize("learner", [None, LinearRegression()])
@pytest.mark.parametrize(("name", "source"), [("lab", "s"), ("ward", "site")])
def test_an_indicator_that_no_respondent_has_is_left_out(learner, name, source):
    data = STUDY.assign(**{name: STUDY[source].mask((STUDY.r == 0) & (STUDY.x > 1))})
    options = {"propensity": "~ x", "outcome": Candidate(f"~ {name}", learner=learner), "rng": 1}
    with pytest.warns(DataWarning, match=f"outcome model 1 .* leaves out '.*{name}"):
        result = mr_mean("y", data, **options, missing="indicate")
    filled = data.fillna({name: data.lab.mean() if name == "lab" else "north"})
    assert_same(result, mr_mean("y", filled, **options))
    assert "no respondent, or too few" in " ".join(result.summary().as_text().split())


@pytest.mark.parametrize("share", [0.9, 1])
def test_a_variable_that_goes_missing_with_the_response(share):
    gaps = (STUDY.r == 0) & (STUDY.index < share * 400)
    data = STUDY.assign(lab=STUDY.s.mask(gaps))
    with pytest.warns(DataWarning, match=r"model 1 .* leaves out 'is.na\(lab\)'") as caught:
        result = fit(data, "x + lab", missing="indicate")
    assert [str(each.message).split()[0] for each in caught] == ["propensity", "outcome"]
    assert_same(result, fit(data.fillna({"lab": data.lab.mean()}), "x + lab"))


def test_a_variable_that_goes_missing_with_a_modelled_covariate():
    data = MESSY.assign(height=MESSY.s.where(MESSY.bmi.notna()))
    options = {"propensity": "~ full + height", "missing": "model"}
    with pytest.warns(DataWarning, match=r"leaves out 'is.na\(height\)'"):
        result = mr_glm("full ~ bmi", data, **options)
    assert_same(
        result, mr_glm("full ~ bmi", data.fillna({"height": data.height.mean()}), **options)
    )


@pytest.mark.filterwarnings("ignore:There is separation")
def test_a_propensity_model_keeps_a_rare_indicator_that_no_respondent_has():
    data = STUDY.assign(lab=STUDY.s.mask((STUDY.r == 0) & (STUDY.index < 15)))
    with pytest.warns(DataWarning, match="outcome model 1 .* leaves out"):
        result = fit(data, "lab", missing="indicate")
    filled = data.assign(gap=1.0 * data.lab.isna()).fillna({"lab": data.lab.mean()})
    assert_same(result, fit(filled, "lab", propensity="~ lab + gap"), rtol=1e-5)


def test_a_gap_that_too_few_respondents_have_for_its_interaction():
    gaps = (STUDY.r == 0) & (STUDY.x > 1) | (STUDY.index == STUDY.y.first_valid_index())
    with pytest.warns(DataWarning, match=r"leaves out 'is.na\(lab\):x'"):
        mr_mean("y", STUDY.assign(lab=STUDY.s.mask(gaps)), outcome="~ lab * x", missing="indicate")


def test_indicating_excuses_no_other_level_without_respondents():
    data = MESSY.assign(y=MESSY.y.mask(MESSY.ward == "west"))
    with pytest.raises(DataError, match="'west' only where the response is missing"):
        fit(data, "ward", missing="indicate")
    with pytest.raises(DataError, match="cannot estimate 'r'"):
        mr_mean("y", MESSY, outcome="~ lab + r", missing="indicate")


def test_one_error_lists_every_gap_and_its_users():
    with pytest.raises(DataError) as caught:
        mr_glm("y ~ bmi", MESSY, propensity="~ lab + ward", outcome="~ log(lab)")
    head, bmi, lab, ward, remedy = str(caught.value).splitlines()
    assert head == "3 variables have gaps:"
    assert f"'bmi' is missing in {MESSY.bmi.isna().sum()} of 400" in bmi
    assert bmi.endswith("used by the main formula.")
    assert 'propensity model 1 ("~ lab + ward"), outcome model 1 ("~ log(lab)")' in lab
    assert "outcome" not in ward
    assert remedy.count("missing=") == 1


@pytest.mark.parametrize(
    ("call", "argument"),
    [
        (lambda **more: mr_glm("y ~ x", MESSY, propensity="~ lab", **more), "indicate"),
        (lambda **more: mr_glm("y ~ bmi", MESSY, propensity="~ s + lab", **more), "model"),
        (lambda **more: mr_mean("y", MESSY, propensity="~ ward", weights="bmi", **more), "drop"),
        (lambda **more: mr_mean("y", MESSY, outcome=Known("bmi"), **more), "drop"),
        (lambda **more: mr.mr_ate("full ~ smokes", MESSY, outcome="~ lab", **more), "drop"),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped")
def test_the_argument_that_the_error_names_fits(call, argument):
    for tried in {"raise", "indicate"} - {argument}:
        with pytest.raises(DataError, match=f'missing="{argument}"'):
            call(missing=tried)
    assert (call(missing=argument).nobs == 400) == (argument != "drop")


def test_an_unknown_function_is_named_before_its_arguments_gaps():
    with pytest.raises(mr.FormulaError, match=r"lag\(\), .* candidates of mr_gee"):
        fit(MESSY, "lag(lab)")


def test_a_variable_without_values_cannot_be_indicated():
    with pytest.raises(DataError, match="'lab' is missing in 400 of 400 .* it has no values"):
        fit(MESSY.assign(lab=np.nan), "lab", missing="indicate")


def test_a_row_with_a_gap_is_predicted_as_nan(engine):
    formula = "y ~ site + ns(x, 2) + I(age > 40) + is.na(lab)"
    result = mr_glm(formula, MESSY, propensity="~ s", offset="s", engine=engine)
    rows = MESSY.head(8).astype({"age": "Int64"})
    for row, name in enumerate(["site", "x", "age", "s"]):
        rows.loc[row, name] = None
    expected = result.fittedvalues.head(8).mask(rows.index < 4)
    pd.testing.assert_series_equal(result.predict(rows), expected)
    assert result.get_prediction(rows).summary_frame().head(4).isna().all(axis=None)
    assert result.predict(rows.iloc[[0]]).isna().all()


def test_balance_uses_the_values_that_exist():
    result = fit(MESSY, "lab + ward", missing="indicate")
    table, seen = result.balance(), MESSY[MESSY.lab.notna()]
    means = [np.average(seen.lab, weights=each) for each in (seen.r, result.weights[seen.index])]
    expected = (np.array(means) - seen.lab.mean()) / seen.lab.std(ddof=0)
    np.testing.assert_allclose(table.loc["lab"], expected)
    assert {"is.na(lab)", "is.na(ward)", "ward[north]"} <= set(table.index)
    assert table.notna().all(axis=None)


def make_counts():
    rng = np.random.default_rng(1)
    n = rng.integers(0, 12, 400)
    k = rng.binomial(n, 1 / (1 + np.exp(-STUDY.x - STUDY.s / 2)))
    return STUDY.assign(n=n, all_k=k, k=np.where(STUDY.r, k, np.nan))


def test_counts_give_the_binomial_fit_when_nothing_is_missing():
    data = make_counts().query("n > 0")
    result = mr_glm("cbind(all_k, n - all_k) ~ x", data, family="binomial", propensity="~ s")
    counts = np.column_stack([data.all_k, data.n - data.all_k])
    expected = sm.GLM(counts, sm.add_constant(data.x), sm.families.Binomial()).fit()
    np.testing.assert_allclose(result.fittedvalues, expected.fittedvalues, rtol=1e-6)


@pytest.mark.parametrize("weights", [None, "w"])
def test_counts_are_proportions_weighted_by_their_trials(weights):
    data, options = make_counts(), {"family": "binomial", "propensity": "~ s", "outcome": "~ . + s"}
    result = mr_glm("cbind(k, n - k) ~ x", data, **options, weights=weights)
    trials = data.n * (data.w if weights else 1)
    assert_same(result, mr_glm("I(k / n) ~ x", data, **options, weights=trials))


def test_counts_whose_trials_are_unknown():
    data = make_counts().query("n > 0").eval("f = n - k")
    with pytest.raises(DataError, match=r"trials .* is unknown in .* cbind\(k, n - k\)"):
        mr_glm("cbind(k, f) ~ x", data, family="binomial", propensity="~ s")
    complete = {"family": "binomial", "method": "cc"}
    result = mr_glm("cbind(k, f) ~ x", data, **complete)
    assert_same(result, mr_glm("I(k / n) ~ x", data, **complete, weights="n"))


@pytest.mark.parametrize(
    ("response", "family", "message"),
    [
        ("cbind(k, n - k)", "gaussian", 'needs family="binomial"'),
        ("cbind(k, 3 - k)", "binomial", "has a negative count"),
        ("cbind(k, n, n)", "binomial", r"must be cbind\(successes, failures\)"),
    ],
)
def test_counts_that_are_not_binomial(response, family, message):
    with pytest.raises(mr.MRFormulaError, match=message):
        mr_glm(f"{response} ~ x", make_counts(), family=family, method="cc")
