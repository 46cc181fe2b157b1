"""Ordinal and multinomial regression, against R, statsmodels and their estimating equations."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from mrformula import Candidate, FormulaError, InferenceWarning, compare, mr_glm, pool
from mrformula.inference.jackknife import jackknife
from mrformula.inference.parallel import Runner
from tests.support import linearised
from tests.tasks.factors.scores import (
    LEVELS,
    MODELS,
    SCORES,
    as_polr,
    make_scores,
    multinomial_model,
    ordered_model,
)

FAMILIES = ["ordinal", "multinomial"]
COVARIATES = SCORES[["x", "t"]]
QUICK = {"cov_type": "none"}


@pytest.fixture(scope="module", params=FAMILIES)
def fit(request):
    return mr_glm("y ~ x + t", SCORES, family=request.param, **MODELS)


def test_proportional_odds_matches_polr_on_actg175(actg):
    formula = "ordered(karnof) ~ age + symptom + I(cd40 / 100)"
    fit = mr_glm(formula, actg, family="ordinal", cov_type="sandwich")
    assert list(fit.params.index[3:]) == ["70|80", "80|90", "90|100"]
    expected = [-0.0217545, -0.5022499, 0.0736201, -6.1083484, -3.7709236, -0.9645454]
    np.testing.assert_allclose(fit.params, expected, atol=2e-5)
    expected = [0.0050227, 0.1153511, 0.0382101, 0.4135746, 0.2580251, 0.2298274]
    np.testing.assert_allclose(fit.bse, expected, rtol=1e-3)


def test_the_multinomial_logit_matches_multinom_on_actg175(actg):
    fit = mr_glm("strat ~ age + race", actg, family="multinomial", **QUICK)
    assert list(fit.params.index[2:4]) == ["2 vs 1:race", "3 vs 1:Intercept"]
    expected = [-0.8037031, 0.001156, -0.0207701, -0.6460686, 0.0207865, -0.5057245]
    np.testing.assert_allclose(fit.params, expected, atol=2e-5)


def test_proportional_odds_with_an_offset_matches_statsmodels():
    fit = mr_glm("full ~ x + t + offset(s)", SCORES, family="ordinal", **QUICK)
    expected = ordered_model(SCORES["code"], COVARIATES, offset=SCORES["s"].to_numpy())
    np.testing.assert_allclose(fit.params, as_polr(expected), atol=1e-5)
    np.testing.assert_allclose(fit.fittedvalues, expected.predict(), atol=1e-5)
    pd.testing.assert_frame_equal(fit.predict(SCORES), fit.fittedvalues)
    linear = COVARIATES @ fit.params.iloc[:2] + SCORES["s"]
    np.testing.assert_allclose(fit.predict(SCORES, which="linear"), linear)


def test_the_multinomial_logit_and_its_margins_match_statsmodels():
    fit = mr_glm("full ~ x + t", SCORES, family="multinomial", cov_type="sandwich")
    expected = multinomial_model(SCORES["code"], COVARIATES, cov_type="HC0")
    np.testing.assert_allclose(fit.params, expected.params.T.to_numpy().ravel(), atol=1e-8)
    np.testing.assert_allclose(fit.bse, expected.bse.T.to_numpy().ravel(), rtol=2e-3)
    assert list(fit.predict(SCORES).columns) == LEVELS
    np.testing.assert_allclose(fit.predict(SCORES), expected.predict(), atol=1e-8)
    assert list(fit.predict(SCORES, which="linear").columns) == LEVELS[1:]
    slopes, theirs = fit.marginal_effects("x"), expected.get_margeff()
    np.testing.assert_allclose(slopes.params, theirs.margeff[0], rtol=1e-6)
    np.testing.assert_allclose(slopes.bse, theirs.margeff_se[0], rtol=2e-3)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", ["mr", "aipw", "ipw"])
def test_with_two_levels_each_is_a_logistic_regression(family, method):
    options = {**MODELS, "method": method, "cov_type": "sandwich"}
    fit = mr_glm("I(seen > 1) ~ x + t", SCORES, family=family, **options)
    logistic = mr_glm("I(seen > 1) ~ x + t", SCORES, family="binomial", **options)
    order, signs = ([1, 2, 0], [1, 1, -1]) if family == "ordinal" else ([0, 1, 2], 1)
    np.testing.assert_allclose(fit.params, logistic.params.iloc[order] * signs, rtol=1e-6)
    np.testing.assert_allclose(fit.bse, logistic.bse.iloc[order], rtol=1e-6)


def scores_by_level(params):
    """Each row's score under proportional odds, were it at each level: (levels, parameters, n)."""

    def log_probabilities(at):
        cumulative = expit(at[2:, None] - COVARIATES.to_numpy() @ at[:2])
        return np.log(np.diff(cumulative, axis=0, prepend=0, append=1))

    steps = 1e-6 * np.eye(len(params))
    slopes = [log_probabilities(params + h) - log_probabilities(params - h) for h in steps]
    return np.stack(slopes, axis=1) / 2e-6


def test_the_weights_meet_the_constraints_of_an_outcome_candidate_and_solve_the_score():
    fit = mr_glm("y ~ x + t", SCORES, family="ordinal", outcome="~ x + s", **QUICK)
    seen, is_seen = SCORES.dropna(), SCORES["y"].notna().to_numpy()
    chances = ordered_model(seen["code"], seen[["x", "s"]]).predict(SCORES[["x", "s"]]).T.to_numpy()
    indicators = pd.get_dummies(SCORES["y"], dtype=float).T.to_numpy()

    def scores(params, response):
        return np.einsum("kn,kpn->pn", response, scores_by_level(params))

    completed = np.where(is_seen, indicators, chances)
    root = optimize.root(lambda at: scores(at, completed).mean(axis=1), fit.params.to_numpy()).x
    expected = scores(root, chances)
    np.testing.assert_allclose(expected @ fit.weights, expected.mean(axis=1), atol=1e-6)
    np.testing.assert_allclose(
        scores(fit.params.to_numpy(), indicators) @ fit.weights, 0, atol=1e-8
    )


@pytest.mark.parametrize(
    "options", [{}, {"calibration": "entropy"}, {"method": "ensemble"}, {"method": "aipw"}]
)
@pytest.mark.parametrize("family", FAMILIES)
def test_either_kind_of_model_being_right_is_enough(family, options):
    data = make_scores(12_000, seed=1)
    truth = mr_glm("full ~ x + t", data, family=family, **QUICK).params

    def error(propensity, outcome):
        models = {"propensity": propensity, "outcome": Candidate(outcome, family="ordinal")}
        fit = mr_glm("y ~ x + t", data, family=family, **models, **options, **QUICK)
        return (fit.params - truth).abs().max()

    assert error("~ s + x", "~ x + noise") < 0.08
    assert error("~ noise", "~ x + t + s") < 0.08
    assert error("~ noise", "~ x + noise") > 0.2


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("cov_type", ["bootstrap", "propensity", "efficient"])
def test_with_right_models_the_kinds_of_standard_error_agree(family, cov_type):
    data, options = make_scores(1200, seed=2), {"family": family, **MODELS, "n_boot": 60, "rng": 1}
    sandwich = mr_glm("y ~ x", data, **options, cov_type="sandwich")
    other = mr_glm("y ~ x", data, **options, cov_type=cov_type)
    np.testing.assert_allclose(
        other.bse, sandwich.bse, rtol=0.3 if cov_type == "bootstrap" else 0.1
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_with_many_levels_the_default_jackknife_is_near_the_exhaustive_one(family):
    data = make_scores(450, seed=3).eval("fine = 2 * seen + (noise > 0) * (0 < seen < 3)")
    full = linearised(mr_glm("fine ~ x", data, family=family, **MODELS, **QUICK))
    default, exact = (jackknife(full, Runner(), exhaustive=every) for every in (False, True))
    assert default.n_refits < exact.n_refits
    np.testing.assert_allclose(np.diag(default.matrix) ** 0.5, np.diag(exact.matrix) ** 0.5, 0.02)


def test_a_classifier_and_a_candidate_of_the_other_family_can_be_the_outcome_models(fit):
    outcome = [
        Candidate("~ x + t + s", learner=LogisticRegression()),
        *(Candidate("~ s", family=family) for family in FAMILIES),
    ]
    family = fit._record.spec.family.name
    other = mr_glm(
        "y ~ x + t",
        SCORES,
        family=family,
        propensity="~ s + x",
        outcome=outcome,
        method="ensemble",
        rng=1,
    )
    assert list(other.candidates["kind"]) == ["logit", "LogisticRegression", *FAMILIES]
    assert ((other.params - fit.params).abs() < 0.7 * fit.bse).all()


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_reversing_the_levels_reverses_the_signs(seed):
    data, options = (
        make_scores(200, seed),
        {"family": "ordinal", **MODELS, "method": "aipw", **QUICK},
    )
    up, down = (mr_glm(f"{y} ~ x", data, **options).params for y in ("seen", "I(-seen)"))
    np.testing.assert_allclose(down, -up.iloc[[0, 3, 2, 1]], atol=1e-7)
    assert (np.diff(up.iloc[1:]) > 0).all()


def test_a_resample_that_loses_a_middle_level_still_has_a_fit():
    data = SCORES.assign(code=SCORES["code"].astype(float).mask(SCORES.index == 0, 1.5))
    estimator = linearised(mr_glm("code ~ x", data, family="ordinal", **QUICK)).estimator
    (params,), (is_ok,) = estimator(np.where(SCORES.index == 0, 0.0, 1.0)[None])
    without = mr_glm("code ~ x", data[1:], family="ordinal", **QUICK).params
    assert is_ok
    np.testing.assert_allclose(params, without.iloc[[0, 1, 2, 2, 3]], atol=1e-5)


def test_margins_and_predictions_have_the_errors_of_a_numerical_delta_method(fit):
    def average_probabilities(params):
        moved = type(fit)(type(fit._record)(**vars(fit._record) | {"params": params}))
        treated, control = (moved.predict(SCORES.assign(t=t)).mean() for t in (1, 0))
        return np.concatenate([treated - control, moved.predict(SCORES[:1]).iloc[0]])

    at, steps = fit.params.to_numpy(), 1e-6 * np.eye(len(fit.params))
    jacobian = np.array(
        [average_probabilities(at + h) - average_probabilities(at - h) for h in steps]
    )
    errors = np.sqrt(np.diag(jacobian.T @ fit.cov_params() @ jacobian)) / 2e-6
    effects, first_row = fit.marginal_effects("t"), fit.get_prediction(SCORES[:1])
    assert list(effects.params.index) == [f"t=1 vs 0, y={level}" for level in LEVELS]
    values = np.concatenate([effects.params, first_row.predicted_mean])
    np.testing.assert_allclose(values, average_probabilities(at), atol=1e-12)
    np.testing.assert_allclose(np.concatenate([effects.bse, first_row.se_mean]), errors, rtol=1e-5)
    assert effects.wald_test(np.eye(4)).df_denom == 3  # they sum to zero


def test_a_slope_is_the_change_in_each_average_probability(fit):
    above, below = (fit.predict(SCORES.assign(x=SCORES["x"] + h)).mean() for h in (1e-5, -1e-5))
    np.testing.assert_allclose(fit.marginal_effects("x").params, (above - below) / 2e-5, atol=1e-7)


def test_effects_are_compared_across_subgroups_and_not_across_levels():
    fit = mr_glm("full ~ t * site", SCORES, family="multinomial", cov_type="sandwich")
    effects = fit.marginal_effects("t", by="site")
    assert "equal across site: chi2(6)" in " ".join(effects.summary().as_text().split())
    assert fit.wald_test_terms().table.loc["t:site", "df_constraint"] == 6


def test_odds_ratios_leave_the_thresholds_alone_and_so_does_the_plot():
    fit = mr_glm("full ~ x + site", SCORES, family="ordinal", cov_type="sandwich")
    ratios = fit.summary_frame(exponentiate=True)["estimate"]
    np.testing.assert_allclose(ratios, [*np.exp(fit.params.iloc[:3]), *fit.params.iloc[3:]])
    assert {x.get_text() for x in fit.plot().get_yticklabels()} == set(fit.params.index[:3])
    assert list(fit.wald_test_terms().table.index) == ["site", "x"]
    pairs = fit.t_test_pairwise("site").result_frame["coef"]
    assert pairs["west-south"] == pytest.approx(
        fit.t_test("site[T.west] = site[T.south]").effect[0]
    )


def test_subgroups_pool_compare_and_saving(fit):
    family = fit._record.spec.family.name
    halves = [
        mr_glm("y ~ x + t", SCORES, family=family, **MODELS, subset=x)
        for x in ("noise <= 0", "noise > 0")
    ]
    by_half = fit.subgroups("noise > 0", term="t")
    is_of_t = fit.params.index.str.fullmatch("(.*:)?t")
    np.testing.assert_allclose(by_half.params, np.concatenate([x.params[is_of_t] for x in halves]))
    copies = [
        mr_glm("full ~ x", SCORES.sample(300, random_state=k), family=family, cov_type="sandwich")
        for k in range(2)
    ]
    np.testing.assert_allclose(pool(copies).params, (copies[0].params + copies[1].params) / 2)
    assert fit.params.index[-1] in str(compare([fit, *halves]))
    loaded = pickle.loads(pickle.dumps(fit))
    assert type(loaded) is type(fit)
    np.testing.assert_allclose(
        loaded.resid + loaded.fittedvalues,
        pd.get_dummies(SCORES["y"], dtype=float).where(SCORES["y"].notna(), axis=0),
        atol=1e-12,
    )
    assert (
        loaded.marginal_means("t").summary_frame().equals(fit.marginal_means("t").summary_frame())
    )


def test_a_subgroup_without_the_first_level_has_no_multinomial_coefficients():
    data = SCORES.assign(ill=(SCORES["code"] > 0) & (SCORES["noise"] > 0))
    fit = mr_glm("full ~ x", data, family="multinomial", cov_type="sandwich")
    with pytest.warns(InferenceWarning):
        estimates = fit.subgroups("ill").params
    assert estimates.filter(like="ill=True").isna().all()
    assert estimates.filter(like="ill=False").notna().all()


def test_the_test_of_proportional_odds_compares_separate_logistic_regressions():
    fit = mr_glm("full ~ x + t", SCORES, family="ordinal", cov_type="sandwich")
    design, slopes, influence = sm.add_constant(COVARIATES), [], []
    for cut in range(3):
        logit = sm.Logit(SCORES["code"] > cut, design).fit(disp=0)
        slopes.append(logit.params.iloc[1:])
        influence.append((logit.model.score_obs(logit.params) @ logit.cov_params()).iloc[:, 1:])
    gaps, changes = np.diff(slopes, axis=0).ravel(), np.hstack(np.diff(influence, axis=0))
    table = fit.proportional_odds_test()
    assert table["df"].to_dict() == {"(all terms)": 4, "x": 2, "t": 2}
    expected = gaps @ np.linalg.solve(changes.T @ changes, gaps)
    assert table["statistic"].iloc[0] == pytest.approx(expected, rel=5e-3)


def test_the_test_of_proportional_odds_finds_the_term_at_fault_through_the_gaps():
    data = make_scores(2000, seed=4)
    is_moved = (data["t"] == 1) & (data["seen"] == 2) & (data["noise"] > 0)
    fit = mr_glm(
        "seen ~ x + t", data.assign(seen=data["seen"] + is_moved), family="ordinal", **MODELS
    )
    p_values = fit.proportional_odds_test()["p_value"]
    assert p_values["t"] < 1e-4 < 0.01 < p_values["x"]


def test_a_term_that_separates_one_threshold_has_no_test_of_proportional_odds():
    data = SCORES.assign(ill=(SCORES["code"] > 0) & (SCORES["noise"] > 0))
    fit = mr_glm("full ~ x + ill", data, family="ordinal", cov_type="sandwich")
    with pytest.warns(InferenceWarning, match=r"separation, in 'none\|mild:ill"):
        table = fit.proportional_odds_test()
    assert table["p_value"].isna().to_dict() == {"(all terms)": True, "ill": True, "x": False}
    with pytest.raises(FormulaError, match="at least three levels"):
        mr_glm("t ~ x", SCORES, family="ordinal").proportional_odds_test()


def test_what_is_left_out_is_refused_by_name(fit):
    for name, arguments in (
        ("sensitivity", [[0, 1]]),
        ("reference_based", ["t"]),
        ("get_margeff", []),
    ):
        with pytest.raises(FormulaError, match=rf"{name}\(\) .*(a factor has none|single mean)"):
            getattr(fit, name)(*arguments)


@pytest.mark.parametrize("response", ["full", "code"])
def test_stargazer_shows_the_coefficients_and_no_residual_variance(response):
    from stargazer.stargazer import Stargazer

    fit = mr_glm(f"{response} ~ x", SCORES, family="ordinal", cov_type="sandwich")
    table = Stargazer([fit]).render_latex()
    assert f"{fit.params['x']:.3f}" in table
    assert not re.search(r"Residual Std. Error & \d", table)
