import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.ensemble import RandomForestClassifier

from mrformula import CalibrationError, Candidate, datasets, mr_ate, mr_glm, mr_mean
from replication import han, validation
from tests.support import MODELS, assert_influence_is_the_derivative, assert_same, make_study

links = sm.families.links
FAMILIES = [
    ("y", sm.families.Gaussian()),
    ("cost", sm.families.Gaussian(links.Log())),
    ("event", sm.families.Binomial()),
    ("event", sm.families.Binomial(links.Probit())),
    ("count", sm.families.Poisson()),
    ("cost", sm.families.Gamma()),
    ("cost", sm.families.InverseGaussian(links.Log())),
]


@pytest.mark.filterwarnings("ignore:The InversePower link")
@pytest.mark.parametrize(("response", "family"), FAMILIES)
def test_it_follows_its_three_steps_in_every_family(study, response, family):
    def fitted(terms, data):
        return smf.glm(f"{response} ~ {terms}", data, family=family).fit(tol=1e-13).predict(data)

    linked = {
        name: family.link(fitted(terms, study))
        for name, terms in (("a", "x + s"), ("b", "s + age"))
    }
    m = fitted("a + b", study.assign(**linked))
    weights = mr_glm("y ~ x", study, propensity=MODELS["propensity"], cov_type="none").weights
    completed = m + len(study) * weights * (study[response].fillna(0) - m)

    options = {"family": family, "method": "ensemble", "cov_type": "none"}
    fit = mr_glm(f"{response} ~ x", study, **MODELS, **options)
    mean = fit.fittedvalues
    score = (completed - mean) / family.link.deriv(mean) / family.variance(mean)
    np.testing.assert_allclose([score.mean(), score @ study["x"] / len(study)], 0, atol=1e-6)
    pd.testing.assert_series_equal(fit.weights, weights)
    assert_influence_is_the_derivative(fit)


def test_a_repeated_candidate_changes_nothing(study):
    options = {"propensity": "~ s", "family": "binomial", "method": "ensemble"}
    twice = mr_mean("event", study, outcome=["~ x + s", "~ s + x", "~ 1"], **options)
    assert_same(twice, mr_mean("event", study, outcome="~ x + s", **options))
    assert list(twice.candidates["redundant"]) == [False, False, True, True]


def test_predictions_at_or_beyond_the_edge_of_the_range_are_usable():
    data = make_study(2000)
    forest = Candidate("~ x + s", learner=RandomForestClassifier(5))
    linear = Candidate("~ x + s", family="gaussian")
    options = {"propensity": "~ s + z", "family": "binomial", "rng": 1}
    fit = mr_mean("event", data, outcome=[forest, linear], **options, method="ensemble")
    expected = mr_mean("event", data, outcome="~ x + z + s", **options)
    assert abs(fit.params - expected.params).item() < 0.5 * expected.bse.item()


@pytest.mark.filterwarnings("ignore::mrformula.MRFormulaWarning")
def test_it_has_weights_where_hans_estimator_has_none():
    options = {"propensity": han.PROPENSITY, "outcome": han.OUTCOME, "cov_type": "none"}
    refused = {"mr": 0, "ensemble": 0}
    for seed in range(30):
        for method in refused:
            try:
                mr_glm(han.FORMULA, datasets.simulate_han(60, rng=seed), **options, method=method)
            except CalibrationError:
                refused[method] += 1
    assert refused["ensemble"] <= 2
    assert refused["mr"] >= 8


@pytest.mark.parametrize("first", ["propensity", "outcome"])
@pytest.mark.parametrize("second", ["missing_propensity", "missing_outcome"])
def test_one_right_model_in_each_stage_recovers_the_effect(first, second):
    data = validation.treatment_study(30_000, np.random.default_rng(0), with_gaps=True)
    models = dict.fromkeys(
        ("propensity", "outcome", "missing_propensity", "missing_outcome"), "~ x2"
    )
    models |= {first: ["~ x2", "~ x1 + x2"], second: ["~ x2", "~ x1 + x2 + s"]}
    fit = mr_ate(
        "y ~ arm", data, **models, method="ensemble", calibration="entropy", cov_type="sandwich"
    )
    assert abs(fit.params.item() - 1) < 3 * fit.bse.item() < 0.15
