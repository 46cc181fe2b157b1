"""Candidates that look back: lag(), history(), pooling, learners and known values."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import LinearRegression, LogisticRegression

import mrformula as mr
from mrformula import Candidate, DataError, DataWarning, FormulaError, Known
from tests.support import assert_same
from tests.tasks.dropout.panels import FORMULA, MODELS, gee, make_panel


def with_both(data, candidate, formula=FORMULA):
    return gee(formula, data, propensity=candidate, outcome=candidate, cov_type="none")


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("~ history(y)", "~ lag(y) + lag(y, 2) + lag(lag(lag(y)))"),
        ("~ arm * history(s)", "~ arm * (lag(s) + lag(s, 2) + lag(s, 3))"),
        ("~ lag(log(y))", "~ log(lag(y))"),
        ("~ lag(y > 5)", "~ lag(high)"),
        ("~ C(lag(event))", "~ lag(answer)"),
        ("~ poly(history(y), 2)", "~ history(y) + I(history(y)^2)"),
        ("~ . + lag(y)", "~ arm + x + lag(y)"),
        ("~ C(visit) * arm + poly(visit, 2) + visit:lag(y)", "~ arm + lag(y)"),
        ("~ 0 + C(lag(event))", "~ lag(event)"),
    ],
)
def test_equivalent_candidates(first, second):
    data = make_panel(300, n_visits=4, lost_at_first=True)
    data = data.assign(high=data["y"] > 5, answer=data["event"].map({0: "no", 1: "yes"}))
    assert_same(with_both(data, first), with_both(data, second))


def test_the_dot_keeps_the_subjects_part_of_an_interaction_with_the_visit(panel):
    formula = "y ~ 0 + C(visit) + C(visit):(arm + x)"
    assert_same(with_both(panel, "~ .", formula), with_both(panel, "~ arm + x", formula))


def test_earlier_values_join_as_they_come_to_exist(engine):
    data = make_panel(n_visits=4, lost_at_first=True)
    data.loc[data["visit"] == 1, "s"] = np.nan  # first measured at the second visit
    fit = gee(FORMULA, data, outcome="~ site + history(y) + lag(s)", engine=engine, cov_type="none")
    assert fit.candidates.set_index("visit")["n_params"].to_dict() == {1: 3, 2: 4, 3: 6, 4: 7}


def staying(data):
    """The rows at risk, each with the last response and whether the subject stayed."""
    rows = data.assign(last=data.groupby("id")["y"].shift(), stayed=data["y"].notna() * 1)
    return rows[rows["last"].notna() | (rows["visit"] == 1)]


def weighted_gee(data, chance):
    weights = (1 / chance.reindex(data.index)).groupby(data["id"]).cumprod()
    return smf.wls(FORMULA, data.dropna(), weights=weights[data["y"].notna()]).fit().params


def test_ipw_is_weighted_by_the_product_of_each_visits_probability():
    data = make_panel(lost_at_first=True)
    chance = pd.concat(
        smf.logit("stayed ~ x" + " + last" * (visit > 1), rows).fit(disp=0).predict(rows)
        for visit, rows in staying(data).groupby("visit")
    )
    fit = gee(FORMULA, data, propensity="~ x + lag(y)", method="ipw")
    np.testing.assert_allclose(fit.params, weighted_gee(data, chance))
    known = gee(FORMULA, data.assign(p=chance), propensity=Known("p"), method="ipw")
    np.testing.assert_allclose(known.params, fit.params)
    with pytest.raises(DataError, match="first visit that a subject misses"):
        gee(FORMULA, data.assign(p=chance).dropna(), propensity=Known("p"))
    with pytest.warns(DataWarning, match="one minus it fits"):
        gee(FORMULA, data.assign(p=1 - chance), propensity=Known("p"), method="ipw")


def test_a_pooled_model_gives_the_first_visit_its_own_level_in_place_of_a_lag():
    data = make_panel(lost_at_first=True)
    rows = staying(data).fillna({"last": 0})
    chance = smf.logit("stayed ~ x + last + I(visit == 1)", rows).fit(disp=0).predict(rows)
    fit = gee(FORMULA, data, propensity=Candidate("~ x + lag(y)", pooled=True), method="ipw")
    np.testing.assert_allclose(fit.params, weighted_gee(data, chance))


def test_a_pooled_model_with_all_interactions_is_one_for_each_visit():
    data = make_panel(400, n_visits=4, lost_at_first=True)
    pooled = Candidate("~ C(visit) * (x + history(y))", pooled=True)
    assert_same(
        gee(FORMULA, data, propensity=pooled),
        gee(FORMULA, data, propensity="~ x + history(y)"),
        1e-6,
    )


def test_only_mr_gees_propensities_can_be_pooled(panel, study):
    pooled = Candidate("~ x", pooled=True)
    with pytest.raises(FormulaError, match="pooled=True, which is for propensity models"):
        gee(FORMULA, panel, outcome=pooled)
    for function in (mr.mr_glm, mr.mr_quantreg, mr.cel_glm, mr.mr_mean, mr.mr_impute):
        formula = "y" if function in (mr.mr_mean, mr.mr_impute) else "y ~ t"
        with pytest.raises(FormulaError, match="This analysis has no visits"):
            function(formula, study, propensity=pooled, outcome="~ x")
    with pytest.raises(FormulaError, match="pooled must be True or False"):
        Candidate("~ x", pooled="yes")


@pytest.mark.parametrize(("response", "pooled"), [("y", True), ("event", False)])
def test_learners_come_near_the_models_that_they_imitate(response, pooled):
    data = make_panel(1000, gaps=0.05, lost_at_first=True)
    call = {"family": "binomial" if response == "event" else "gaussian", "weights": "w", "rng": 1}
    formula, past = f"{response} ~ visit * arm + x", f"lag({response}) + lag(s)"
    expected = gee(
        formula, data, propensity=Candidate(past, pooled=pooled), outcome=f". + {past}", **call
    )
    regression = LogisticRegression() if response == "event" else LinearRegression()
    found = gee(
        formula,
        data,
        propensity=Candidate(past, learner=LogisticRegression(), pooled=pooled),
        outcome=Candidate(f". + {past}", learner=regression),
        **call,
        n_folds=3,
    )
    assert found.cov_type == "sandwich"
    assert 0 < ((found.params - expected.params) / expected.bse).abs().max() < 0.5
    np.testing.assert_allclose(found.bse, expected.bse, rtol=0.1)


def test_a_pooled_learner_is_refitted_by_the_bootstrap(panel):
    learner = Candidate("~ lag(y) + lag(s)", learner=LogisticRegression(), pooled=True)
    fit = gee(FORMULA, panel, propensity=learner, n_boot=20, n_folds=2, rng=1)
    assert (fit.cov_type, fit.n_failed) == ("bootstrap", 0)
    np.testing.assert_allclose(
        fit.bse, gee(FORMULA, panel, propensity=learner.formula).bse, rtol=0.5
    )


@pytest.mark.parametrize(
    ("candidate", "message"),
    [
        ("~ y", r"uses 'y', which is the response.*lag\(y\)"),
        ("~ lag(y) + s", r"uses 's', which changes over time.*lag\(s\)"),
        ("~ I(lag(s) - s)", "uses 's', which changes over time"),
        ("~ s.shift(-1)", "uses 's', which changes over time"),
        ("~ final", r"'final', which is not recorded at visit 1.*lag\(final\)"),
        ("~ lead(y)", r"looks ahead.*lag\(\)"),
        ("~ lag(y, 0)", "cannot use the present or the future"),
        ("~ lag(y, -1)", "cannot use the present or the future"),
        ("~ history(y, 2)", "cannot be read"),
        ("~ lag(why)", "'why', which is not a column"),
        (Known("x"), r"must predict every later visit.*lag\(x\)"),
    ],
)
def test_a_candidate_may_use_only_the_past(panel, candidate, message):
    panel["final"] = panel["s"].where(panel["visit"] == 3)
    with pytest.raises(FormulaError, match=message):
        gee(FORMULA, panel, outcome=candidate)


def test_too_few_subjects_at_a_late_visit(panel):
    late = panel.index[(panel["visit"] == 3) & panel["y"].notna()]
    few = panel.drop(late[5:])
    with pytest.raises(DataError, match=r"At visit 3, where 5 of .* 6 coefficients. Use fewer"):
        gee(FORMULA, few, outcome=MODELS["outcome"])
    no_west = panel.drop(late[panel.loc[late, "site"] == "west"])
    with pytest.raises(DataError, match="At visit 3.*'west'.*Merge.*pooled=True"):
        gee(FORMULA, no_west, propensity="~ site")
    last_y = panel.groupby("id")["y"].shift()
    with pytest.raises(mr.CalibrationError, match="visit 3.*pooled=True"):
        gee(FORMULA, panel.drop(late[last_y[late] > 4]), propensity="~ lag(y)")


def test_a_term_is_doubted_only_if_it_is_constant_at_every_visit(panel):
    panel.loc[panel["visit"] == 1, "s"] = 0.0
    gee(FORMULA, panel, outcome="~ . + lag(s) + history(s)", cov_type="none")
    with pytest.warns(DataWarning, match="no row meets"):
        gee(FORMULA, panel, outcome="~ . + I(lag(site) == 'North')", cov_type="none")


def test_a_classifier_serves_a_linear_model_of_a_binary_response(panel):
    learner = Candidate("~ . + lag(y)", learner=LogisticRegression())
    call = {"propensity": "~ lag(y)", "n_folds": 2, "rng": 1}
    found = gee("event ~ visit * arm", panel, outcome=learner, **call)
    expected = gee("event ~ visit * arm", panel, outcome=learner.formula, **call)
    assert ((found.params - expected.params) / expected.bse).abs().max() < 0.5


def test_the_age_of_a_lag_can_be_modelled_where_gaps_are_many():
    rng, n = np.random.default_rng(0), 20_000
    y, last, visits = rng.normal(size=n), np.zeros(n), []
    for visit in range(3):
        y = 0.5 * y + rng.normal(size=n)
        seen = rng.random(n) >= (visit > 0) / (1 + np.exp(0.5 - 1.5 * last))
        last = np.where(seen, y, last)
        visits.append(pd.DataFrame({"id": np.arange(n), "visit": visit, "y": y})[seen])
    fit = gee(
        "y ~ 0 + C(visit)",
        pd.concat(visits),
        outcome="~ lag(y) * C(lag(visit))",
        cov_type="sandwich",
    )
    assert abs(fit.params.iloc[-1] - y.mean()) < 2 * fit.bse.iloc[-1]
    assert "C(lag(visit))" in fit.summary().as_text().split("Formula")[1].split("gaps")[1]
