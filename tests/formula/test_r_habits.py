"""R's spellings give the result of the same columns computed by hand."""

import logging
import math
import pickle
from functools import cache

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf

from mrformula import DataWarning, FormulaError, mr_ate, mr_glm, mr_impute, mr_mean
from mrformula.formula.parsing import parse
from mrformula.formula.transforms import nearest_function
from tests.support import SINGLE, assert_same, make_study


def fit(formula, data, engine="patsy", **options):
    return mr_glm(formula, data, **{**SINGLE, "cov_type": "sandwich", **options}, engine=engine)


STUDY = make_study()


@cache
def fit_by_hand(formula, u=None):
    """What both engines must give. `u` computes the column of that name."""
    return fit(formula, STUDY.assign(u=u(STUDY)) if u else STUDY)


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("I(age^2)", lambda d: d.age**2),
        ("I(-age^2 + 2^z)", lambda d: -(d.age**2) + 2**d.z),
        ("I(age^12)", lambda d: d.age.astype(float) ** 12),
        ("I(age^-1)", lambda d: 1 / d.age),
        ("{age * x}", lambda d: d.age * d.x),
        ("log(age)", lambda d: np.log(d.age)),
        ("log(age, 2)", lambda d: np.log2(d.age)),
        ("sum([x, s])", lambda d: d.x + d.s),
        ("I(x * max(1, 2))", lambda d: 2 * d.x),
        ("sqrt(age)", lambda d: d.age**0.5),
        ("exp(x)", lambda d: np.exp(d.x)),
        ("np.log1p(age)", lambda d: np.log1p(d.age)),
        ("scale(age)", lambda d: (d.age - d.age.mean()) / d.age.std()),
        ("scale(age, scale=FALSE)", lambda d: d.age - d.age.mean()),
        ("center(age)", lambda d: d.age - d.age.mean()),
        ("I(age %% 7 + age %/% 7)", lambda d: d.age % 7 + d.age // 7),
        ("I(2 * age %% 7)", lambda d: 2 * (d.age % 7)),
        ("I(100 / age %/% 10 - 1)", lambda d: 100 / (d.age // 10) - 1),
        ("I(3 * -age^2 %% 7 * 2)", lambda d: 3 * (-(d.age**2) % 7) * 2),
        ("I(2 * log(3 * age %% 7 + 1) %% 2)", lambda d: 2 * (np.log(3 * (d.age % 7) + 1) % 2)),
        ("I(x * arm %in% c(1, 2))", lambda d: d.x * (d.arm > 0)),
        ("I(arm %in% c(1) + 2 * z)", lambda d: (d.arm == 1) + 2 * d.z),
        ("I(!arm %in% c(0, 1))", lambda d: d.arm == 2),
        ("pmin(x, s, z)", lambda d: d[["x", "s", "z"]].min(axis=1)),
        ("pmax(x, s, 0)", lambda d: d[["x", "s"]].max(axis=1).clip(lower=0)),
        ("I((age - median(age)) / sd(age))", lambda d: (d.age - d.age.median()) / d.age.std()),
        ("as.integer(3 * x)", lambda d: (3 * d.x).astype(int)),
        ("I(age > 30 & z == 1 | !(x < 1))", lambda d: (d.age > 30) & (d.z == 1) | (d.x >= 1)),
        ("I((age > 40) + (x > 0))", lambda d: 1 * (d.age > 40) + 1 * (d.x > 0)),
        ("I(site %in% c('north', 'west'))", lambda d: d.site != "south"),
        ("ifelse(site == 'a^b' | site == 'west', x, 0)", lambda d: d.x * (d.site == "west")),
        ("factor(arm)", lambda d: d.arm.map(dict(enumerate("abc")))),
        ("as.factor(arm)", lambda d: d.arm.map(dict(enumerate("abc")))),
        ("relevel(factor(arm), ref='2')", lambda d: pd.Categorical(d.arm, [2, 0, 1])),
        ("relevel(factor(arm + 1), ref=2)", lambda d: pd.Categorical(d.arm, [1, 0, 2])),
        ("relevel(factor(10 * arm), ref=20)", lambda d: pd.Categorical(d.arm, [2, 0, 1])),
        ("relevel(site, ref=3)", lambda d: pd.Categorical(d.site, ["west", "north", "south"])),
        ("factor(arm, levels=c('1', '2', '0'))", lambda d: pd.Categorical(d.arm, [1, 2, 0])),
        ("relevel(factor(age > 50), ref='TRUE')", lambda d: d.age <= 50),
        ("factor(age > 50, levels=c('TRUE', 'FALSE'))", lambda d: d.age <= 50),
        ("factor(age > 50, c('TRUE', 'FALSE'), c('old', 'young'))", lambda d: d.age <= 50),
        ("factor(as.character(age > 50), levels=c(TRUE, FALSE))", lambda d: d.age <= 50),
        ("C(age > 50, contr.treatment(base='TRUE'))", lambda d: d.age <= 50),
        ("C(age > 50, Sum('FALSE'))", lambda d: 2 * (d.age > 50) - 1),
        ("C(arm, contr.treatment(base='2'))", lambda d: pd.Categorical(d.arm, [2, 0, 1])),
        ("I(factor(age > 50) == 'FALSE')", lambda d: d.age <= 50),
        ("I('TRUE' != factor(age > 50))", lambda d: d.age <= 50),
        ("I(factor(age > 50) %in% c('FALSE'))", lambda d: d.age <= 50),
        ("C(arm, contr.treatment)", lambda d: pd.Categorical(d.arm)),
        (
            "C(site, contr.treatment(base='west'))",
            lambda d: pd.Categorical(d.site, ["west", "north", "south"]),
        ),
        ("ifelse(factor(arm) == 1, x, s)", lambda d: d.x.where(d.arm == 1, d.s)),
        ("I(x * (factor(site) != 'west'))", lambda d: d.x * (d.site != "west")),
        ("I(factor(arm) %in% c(0, 2))", lambda d: d.arm != 1),
        ("I((factor(arm) == 1) + (factor(z) == 1))", lambda d: 1 * (d.arm == 1) + d.z),
        ("I(-(factor(arm) != 1) * x)", lambda d: -d.x * (d.arm != 1)),
        ("I(arm not in (0, 2))", lambda d: d.arm == 1),
        ("I(-(age > 40) * x)", lambda d: -d.x * (d.age > 40)),
        ("I(x * exp(age > 40))", lambda d: d.x * np.where(d.age > 40, np.e, 1)),
        ("C(arm, Treatment(1))", lambda d: pd.Categorical(d.arm, [1, 0, 2])),
        (
            "factor(site, levels=c('west', 'south', 'north'))",
            lambda d: pd.Categorical(d.site, ["west", "south", "north"]),
        ),
    ],
)
def test_terms(study, engine, term, by_hand):
    assert_same(fit(f"y ~ {term}", study, engine), fit_by_hand("y ~ u", by_hand))


@pytest.mark.parametrize(
    "terms",
    [
        "(x + z + age)**2",
        "site * x + z",
        "x / site",
        "0 + site + x",
        "C(site, Sum) + x",
        "C(arm, Helmert)",
        "bs(age, df=4)",
        "x:site + C(z) * site",
        "x * z - z",
    ],
)
def test_both_engines_give_statsmodels_coefficients(study, engine, terms):
    ours = fit(f"full ~ {terms.replace('**', '^')}", study, engine)
    expected = smf.ols(f"full ~ {terms}", study).fit()
    np.testing.assert_allclose(ours.params, expected.params)
    if engine == "patsy" or "Helmert" not in terms:
        assert list(ours.params.index) == list(expected.params.index)


def test_poly_and_ns_span_what_they_do_in_r(study, engine):
    squares = fit("y ~ age + I(age^2)", study).fittedvalues
    for term in ("poly(age, 2)", "poly(age, 2, raw=TRUE)"):
        np.testing.assert_allclose(fit(f"y ~ {term}", study, engine).fittedvalues, squares)
    low, knot, high = study["age"].quantile([0, 0.5, 1])

    def piece(k):
        return (study["age"] - k).clip(lower=0) ** 3 / (high - k)

    natural = fit("y ~ age + u", study.assign(u=piece(low) - piece(knot))).fittedvalues
    np.testing.assert_allclose(fit("y ~ ns(age, 2)", study, engine).fittedvalues, natural)


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("Solar.R", "Solar.R"),
        ("body mass", "`body mass`"),
        ("a ~ b^2", "`a ~ b^2`"),
        ("class", "class"),
        ("log", "log"),
        ("C", "C"),
        ("my x", "Q('my x')"),
        ("x.1", "x.1"),
        ("größe", "größe"),
    ],
)
def test_column_names(study, engine, name, written):
    data = study.rename(columns={"age": name, "y": "the.y"})
    result = fit(f"the.y ~ {written} + log({written}) + C(z)", data, engine)
    assert_same(result, fit_by_hand("y ~ age + log(age) + C(z)"))
    np.testing.assert_allclose(result.predict(data), result.fittedvalues)


def test_the_callers_names_are_visible_inside_a_function(study, engine):
    def cube(values):
        values **= 3
        return values

    shift, extra = 2, study["age"].to_numpy()
    (result,) = [mr_glm("y ~ cube(x + shift) + extra", study, **SINGLE, engine=e) for e in [engine]]
    expected = mr_glm("y ~ u + age", study.assign(u=cube(study["x"] + shift), age=extra), **SINGLE)
    assert_same(result, expected)


def test_the_callers_unrelated_names_hide_nothing(study):
    log, sqrt, scale, x = logging.getLogger(), math.sqrt, 3, "text"  # noqa: F841
    result = mr_glm("y ~ log(age) + sqrt(age) + scale(x)", study, **SINGLE, cov_type="sandwich")
    assert_same(result, fit("y ~ log(age) + sqrt(age) + scale(x)", study))


def test_candidate_spellings(study, engine):
    expected = fit("y ~ x", study)
    for propensity, outcome in [
        ("s + z", "x + s"),
        ("r ~ s + z", "y ~ . + s"),
        ("y ~ s + z", ". ~ . + s"),
        ("!is.na(y) ~ s + z", "~ . + s + z - z"),
    ]:
        assert_same(fit("y ~ x", study, engine, propensity=propensity, outcome=outcome), expected)
    assert_same(
        fit("y ~ .", study[["y", "x"]], propensity="~ x", outcome=None),
        fit("y ~ x", study, propensity="~ x", outcome=None),
    )


@pytest.mark.parametrize(
    ("response", "by_hand"),
    [
        ("log(y)", lambda d: np.log(d.y)),
        ("I(y - age)", lambda d: d.y - d.age),
        ("I(y > 5)", lambda d: (d.y > 5).where(d.y.notna())),
        ("y - age", lambda d: d.y - d.age),
        ("-y^2 / 2 + x", lambda d: d.x - d.y**2 / 2),
        ("(y - x) / age", lambda d: (d.y - d.x) / d.age),
        ("y > 5", lambda d: (d.y > 5).where(d.y.notna())),
        ("!y > 5 & z == 1", lambda d: ((d.y <= 5) & (d.z == 1)).where(d.y.notna() | (d.z == 0))),
        ("count %in% 1:4", lambda d: d["count"].isin(range(1, 5))),
        ("scale(y)", lambda d: (d.y - d.y.mean()) / d.y.std()),
    ],
)
def test_a_transformed_response_is_missing_where_its_value_is(study, response, by_hand):
    options = {"propensity": "~ s + age"}
    expected = mr_mean("u", study.assign(u=by_hand(study)), **options)
    for engine in ("patsy", "formulaic"):
        assert_same(mr_mean(response, study, **options, engine=engine), expected)


@pytest.mark.parametrize("left", ["y - age", "y > 5"])
@pytest.mark.parametrize(
    "call",
    [
        lambda y, d: mr_glm(f"{y} ~ x", d, outcome=f"{y} ~ . + s", cov_type="sandwich"),
        lambda y, d: mr_ate(f"{y} ~ t", d, missing_propensity="~ s", cov_type="sandwich"),
        lambda y, d: mr_impute("y", d, outcome="~ s", by="t", n_imputations=2, rng=1).fit(
            f"{y} ~ t"
        ),
    ],
)
def test_the_left_side_needs_no_brackets(study, call, left):
    result = pickle.loads(pickle.dumps(call(left, study)))
    assert_same(result, call(f"I({left})", study))
    assert (result.model.endog_names, result.nobs_complete) == (left, study["r"].sum())


def test_a_comparison_is_imputed_through_its_variable(study):
    imputed = mr_impute("y > 5", study, outcome="~ s", n_imputations=2, rng=1)
    shares = [(frame["y"] > 5).mean() for frame in imputed]
    assert imputed.mean().params.item() == pytest.approx(np.mean(shares))


def test_a_call_on_the_left_stays_one_call():
    response = parse("Surv(time, status == 2) ~ arm", ["time", "status", "arm"]).response
    assert (response.name, response.variables) == ("Surv(time, status == 2)", ("time", "status"))
    assert response.code.startswith("Surv (")


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        *[("lgo", "log"), ("Log", "log"), ("sqr", "sqrt"), ("facter", "factor")],
        *[("as.numerc", "as.numeric"), ("rowsums", "rowSums")],
        *((name, None) for name in ("sub", "gsub", "cor", "logit", "rnorm", "is.factor", "cummax")),
    ],
)
def test_a_function_is_suggested_only_for_a_slip(typed, meant):
    assert nearest_function(typed) == (f" Did you mean {meant!r}?" if meant else "")


def test_splines_are_built_on_all_rows_and_reused(study, engine):
    result = fit("y ~ bs(age, df=5) + scale(x) + poly(s, 2) + site", study, engine, outcome=None)
    basis = pd.DataFrame(patsy.bs(study["age"].to_numpy(), df=5)).add_prefix("b")
    expected = fit(
        "y ~ b0 + b1 + b2 + b3 + b4 + x + poly(s, 2) + site", study.join(basis), outcome=None
    )
    np.testing.assert_allclose(result.params.iloc[3:8], expected.params.iloc[3:8])
    for rows in (study.iloc[[7]], study[study["site"] == "west"]):
        pd.testing.assert_series_equal(result.predict(rows), result.fittedvalues[rows.index])
    for one_row in (study.iloc[7], study.iloc[7].to_dict()):
        assert result.predict(one_row).item() == pytest.approx(result.fittedvalues[7])
    with pytest.warns(DataWarning, match="1 values lie outside the range 20 to 69"):
        result.predict(study.iloc[[7]].assign(age=90))


def test_patsys_own_stateful_transforms_keep_their_state(study):
    middle = patsy.stateful_transform(patsy.state.Center)  # noqa: F841
    result = mr_glm("y ~ middle(age)", study, **SINGLE)
    assert result.predict(study.iloc[[3]]).item() == pytest.approx(result.fittedvalues[3])


@pytest.mark.parametrize("term", ["I(age - age.mean())", "I(age / max(age))", "pd.qcut(x, 3)"])
def test_a_term_that_needs_the_other_rows_does_not_predict(study, term):
    result = fit(f"y ~ {term}", study)
    np.testing.assert_allclose(result.get_prediction().predicted_mean, result.fittedvalues)
    with pytest.raises(FormulaError, match="depends on the other rows"):
        result.predict(study.head())


def test_a_natural_spline_with_a_knot_on_its_largest_value(study):
    data = study.assign(score=study["age"].clip(upper=50))
    with pytest.warns(DataWarning, match="1 of its 2 knots on the largest value, 50"):
        result = fit("y ~ ns(score, 3)", data)
    knot = data["score"].quantile(1 / 3)
    assert_same(result, fit(f"y ~ ns(score, knots={knot})", data))


@pytest.mark.parametrize(
    ("term", "names"),
    [
        ("cut(age, c(0, 40, Inf))", ["(40,Inf]"]),
        ("cut(age, c(0, 40, 69), right=FALSE, include.lowest=TRUE)", ["[40,69]"]),
        ("factor(arm, labels=c('low', 'mid', 'high'))", ["mid", "high"]),
        ("interaction(z, x > 0)", ["1.FALSE", "0.TRUE", "1.TRUE"]),
    ],
)
def test_levels_are_named_as_in_r(study, term, names):
    found = [name.partition("[T.")[2][:-1] for name in fit(f"y ~ {term}", study).params.index]
    assert found[1:] == names
