"""mr_gee against other software, closed forms and a known truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from mrformula import Candidate, mr_gee, mr_glm
from mrformula.analysis.estimator import Analysis
from replication import dropout as design
from tests.support import assert_influence_is_the_derivative, assert_same
from tests.tasks.dropout.panels import FORMULA, MODELS, by_hand, gee, make_panel

# R 4.2, nlme::gls with an unstructured covariance, by REML: DRUG minus PLACEBO at visits 4 to 7.
MIXED_MODEL = {
    "monotone": (
        [0.0016174, -1.5054228, -2.3657065, -2.8999529],
        [0.68429, 0.92482, 1.00285, 1.12226],
    ),
    "all": ([0.0918064, -1.4032115, -2.2246563, -2.8018341], [0.68263, 0.92404, 0.99992, 1.11403]),
}
# statsmodels' GEE with working independence, weighted by the inverse cumulative probability.
TERMS = ["Intercept", "trt", "t", "I(t ** 2)", "trt:t", "trt:I(t ** 2)"]
WEIGHTED_GEE = [-1.496422, 0.108116, 0.537927, -0.003683, 0.408895, -0.126346]
PLAIN_GEE = [-1.492166, 0.112818, 0.49367, 0.003392, 0.395401, -0.127735]
PLAIN_GEE_ERRORS = [0.106975, 0.148465, 0.134725, 0.040993, 0.19221, 0.058171]
FAMILIES = [
    ("y", sm.families.Gaussian()),
    ("event", sm.families.Binomial()),
    ("event", sm.families.Binomial(sm.families.links.Probit())),
    ("count", sm.families.Poisson()),
    ("cost", sm.families.Gamma(sm.families.links.Log())),
    ("cost", sm.families.Gamma()),
    ("cost", sm.families.InverseGaussian()),
]
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")


def effects_on_depression(trial, **options):
    formula = "CHANGE ~ 0 + C(VISIT) + C(VISIT):(THERAPY + BASVAL)"
    outcome = "~ THERAPY + BASVAL + history(CHANGE)"
    fit = mr_gee(formula, trial, groups="PATIENT", time="VISIT", outcome=outcome, **options)
    return -fit.params.filter(like="THERAPY"), fit.bse.filter(like="THERAPY"), fit


@pytest.mark.parametrize("method", ["ensemble", "or"])
def test_regression_on_the_whole_history_is_the_mixed_model(antidepressant, method):
    effects, errors, _ = effects_on_depression(
        antidepressant.query("PATIENT != 3618"), method=method
    )
    np.testing.assert_allclose(effects, MIXED_MODEL["monotone"][0], atol=1e-4)
    np.testing.assert_allclose(errors, MIXED_MODEL["monotone"][1], rtol=0.05)


def test_the_patient_who_returned_is_kept(antidepressant):
    effects, _, fit = effects_on_depression(antidepressant)
    # At the missed visit itself, the mixed model also predicts from the patient's later ones.
    assert (np.abs(effects - MIXED_MODEL["all"][0]) < [1e-4, 0.03, 0.01, 0.01]).all()
    assert fit.attendance()["seen"].tolist() == [172, 158, 149, 129]
    assert fit.attendance()["missed"].tolist() == [0, 1, 0, 0]


def test_the_weighted_and_plain_gee_of_the_amenorrhea_trial(amenorrhea):
    call = {"groups": "id", "time": "time", "family": "binomial", "cov_type": "sandwich"}
    formula, staying = "y ~ trt * (t + I(t**2))", Candidate("~ C(time) + lag(y) * trt", pooled=True)
    weighted = mr_gee(formula, amenorrhea, **call, propensity=staying, method="ipw")
    np.testing.assert_allclose(weighted.params[TERMS], WEIGHTED_GEE, atol=1e-6)
    assert weighted.attendance()["seen"].tolist() == [1151, 953, 798, 714]

    plain = mr_gee(formula, amenorrhea, **call, method="cc")
    np.testing.assert_allclose(plain.params[TERMS], PLAIN_GEE, atol=1e-6)
    np.testing.assert_allclose(plain.bse[TERMS] * np.sqrt(1150 / 1151), PLAIN_GEE_ERRORS, atol=1e-6)


@pytest.mark.parametrize(("response", "family"), FAMILIES)
def test_without_dropout_it_is_statsmodels_gee(panel, response, family):
    whole = panel.groupby("id").filter(lambda rows: rows["y"].notna().all())
    formula, size = f"{response} ~ visit * arm + x + s", whole["id"].nunique()
    expected = smf.gee(formula, "id", whole, family=family).fit(ctol=1e-10)
    found = gee(
        formula,
        whole,
        **MODELS | {"propensity": "~ x", "outcome": "~ ."},
        family=family,
        cov_type="sandwich",
    )
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-6)
    # Away from a canonical link, statsmodels' bread is the expected information.
    is_canonical = type(family.link) is type(type(family)().link)
    errors = expected.bse * np.sqrt(size / (size - 1))
    np.testing.assert_allclose(found.bse, errors, rtol=1e-5 if is_canonical else 0.05)


@pytest.mark.parametrize("method", ["ensemble", "ipw", "or", "cc"])
@pytest.mark.parametrize(("response", "family"), [FAMILIES[0], FAMILIES[3]])
def test_one_visit_is_mr_glm(study, response, family, method):
    study = study.assign(id=study.index, visit=1)
    options = {"propensity": "~ s + z", "outcome": "~ . + s", "family": family, "method": method}
    expected = mr_glm(f"{response} ~ x + site", study, **options, weights="w", groups="id")
    found = gee(f"{response} ~ x + site", study, **options, weights="w")
    assert_same(found, expected)
    pd.testing.assert_series_equal(found.weights, expected.weights)
    np.testing.assert_allclose(
        *(each.sensitivity(0.05).summary_frame()["estimate"] for each in (found, expected))
    )


@pytest.mark.parametrize(("response", "family"), [*FAMILIES[:2], FAMILIES[4]])
def test_it_is_the_recursion_written_by_hand(response, family):
    data = make_panel(500, n_visits=4)
    gap = (data["visit"] == 2) & (data["id"] % 7 == 0)
    data.loc[gap, [response, "s"]] = np.nan
    formula = f"{response} ~ visit * arm + x"
    models = ["~ arm + last + last_s", "~ x"], ["~ arm + x + last", "~ x + last_s"]
    expected = by_hand(data, formula, response, family, *models)
    propensity, outcome = (
        [each.replace("last_s", "lag(s)").replace("last", f"lag({response})") for each in kind]
        for kind in models
    )
    found = gee(
        formula, data, propensity=propensity, outcome=outcome, family=family, cov_type="none"
    )
    np.testing.assert_allclose(found.params, expected, atol=1e-6)


@pytest.mark.parametrize(("response", "family"), FAMILIES[::2])
def test_the_sandwich_is_the_derivative_with_gaps_and_pooling(response, family):
    data = make_panel(400, gaps=0.1, lost_at_first=True)
    propensity = [Candidate(f"~ C(visit) + lag({response}) + lag(s)", pooled=True), "~ x"]
    outcome = [f"~ . + lag({response})", "~ arm + lag(s)"]
    options = {"family": family, "cov_type": "none", "weights": "w"}
    fit = gee(
        f"{response} ~ visit * arm + x", data, propensity=propensity, outcome=outcome, **options
    )
    assert_influence_is_the_derivative(fit)


def test_the_jackknife_leaves_out_whole_subjects():
    data = make_panel(30, seed=3)
    models = {"propensity": Candidate("~ lag(y)", pooled=True), "outcome": "~ . + lag(y)"}
    fit = gee(FORMULA, data, **models)
    without = [
        gee(FORMULA, data[data["id"] != each], **models, cov_type="none").params
        for each in data["id"].unique()
    ]
    np.testing.assert_allclose(fit.bse, np.std(without, axis=0) * np.sqrt(29), rtol=1e-3)
    assert "jackknife over 30 subjects" in fit.summary().as_text()


def test_the_bootstrap_agrees_and_does_not_depend_on_workers(panel):
    call = {**MODELS, "cov_type": "bootstrap", "n_boot": 200, "rng": 1}
    resampled = gee(FORMULA, panel, **call)
    np.testing.assert_allclose(resampled.bse, gee(FORMULA, panel, **MODELS).bse, rtol=0.15)
    assert_same(gee(FORMULA, panel.sample(frac=1, random_state=0), **call, n_jobs=2), resampled)
    assert Analysis.of(resampled._record).problem.sampling.n_units == 240


@pytest.mark.parametrize(("drivers", "binary"), [("usu", False), ("sus", True)])
def test_it_is_consistent_when_the_right_kind_changes_from_visit_to_visit(drivers, binary):
    data = design.visits_study(10_000, np.random.default_rng(1), drivers, binary)
    ensemble, *_, on_history, plain = design.estimators(binary, cov_type="sandwich").values()
    fit, truth = ensemble(data), pd.Series(design.truth(binary))
    errors = [(each.params - truth) / fit.bse for each in (fit, on_history(data), plain(data))]
    own, *controls = (each.abs().max() for each in errors)
    assert own < 2.5 < min(controls)
