import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.genmod.families import links

from mrformula import CalibrationError, Candidate, Known, datasets, mr_glm, mr_mean
from tests.support import MODELS, SINGLE, assert_influence_is_the_derivative, assert_same

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")

METHODS = ["mr", "mr-moments", "ipw", "aipw", "aipw-b", "or", "cc"]
FAMILIES = [
    ("y", sm.families.Gaussian()),
    ("y", sm.families.Gaussian(links.Log())),
    ("y", sm.families.Gaussian(links.InversePower())),
    ("event", sm.families.Binomial()),
    ("event", sm.families.Binomial(links.Probit())),
    ("event", sm.families.Binomial(links.CLogLog())),
    ("event", sm.families.Binomial(links.LogLog())),
    ("event", sm.families.Binomial(links.Cauchy())),
    ("count", sm.families.Poisson()),
    ("count", sm.families.Poisson(links.Sqrt())),
    ("count", sm.families.Poisson(links.Identity())),
    ("cost", sm.families.Gamma()),
    ("cost", sm.families.Gamma(links.Log())),
    ("cost", sm.families.InverseGaussian()),
    ("cost", sm.families.InverseGaussian(links.Log())),
]
each_family = pytest.mark.parametrize(
    ("response", "family"),
    FAMILIES,
    ids=[f"{type(f).__name__}-{type(f.link).__name__}" for _, f in FAMILIES],
)


@each_family
def test_with_nothing_missing_it_is_the_ordinary_glm(study, response, family):
    complete, formula = study.dropna(), f"{response} ~ x + z"
    fit = mr_glm(formula, complete, family=family, **MODELS, cov_type="sandwich")
    expected = smf.glm(formula, complete, family=family).fit(method="newton", cov_type="HC0")
    np.testing.assert_allclose(fit.params, expected.params, rtol=1e-6)
    np.testing.assert_allclose(fit.bse, expected.bse, rtol=1e-4)


@each_family
@pytest.mark.parametrize("method", METHODS)
def test_sandwich_is_the_derivative_in_the_case_weights(study, response, family, method):
    models = MODELS if method.startswith("mr") else SINGLE
    options = {"family": family, "method": method, "weights": "w", "cov_type": "none"}
    assert_influence_is_the_derivative(mr_glm(f"{response} ~ x + z", study, **models, **options))


@pytest.mark.parametrize("method", ["mr-reg", "mr-cal"])
def test_sandwich_of_chans_means(study, method):
    models = {
        "propensity": Candidate("~ s + z", link="probit"),
        "outcome": ["~ x + s", "~ age + z"],
    }
    assert_influence_is_the_derivative(
        mr_mean("y", study, **models, method=method, cov_type="none")
    )


def test_classical_methods_follow_their_equations(study):
    pi = smf.logit("r ~ s + z", study).fit(disp=0).predict()
    a = smf.ols("y ~ x + z + s", study).fit().predict(study)
    inverse, y = study["r"] / pi, study["y"].fillna(0)
    expected = {
        "cc": smf.ols("y ~ x + z", study),
        "ipw": smf.wls("y ~ x + z", study, weights=inverse),
        "or": smf.ols("y ~ x + z", study.assign(y=a)),
        "aipw": smf.ols("y ~ x + z", study.assign(y=a + inverse * (y - a))),
        "aipw-b": smf.ols("y ~ x + z", study.assign(y=a + inverse / inverse.mean() * (y - a))),
    }
    for method, model in expected.items():
        fit = mr_glm("y ~ x + z", study, **SINGLE, method=method, cov_type="none")
        np.testing.assert_allclose(fit.params, model.fit().params, rtol=1e-8)


def test_moments_meet_the_constraints_of_section_8(study):
    weights = mr_glm("y ~ x + z", study, **SINGLE, method="mr-moments", cov_type="none").weights
    a = smf.ols("y ~ x + z + s", study).fit().predict(study)
    x, z = study["x"], study["z"]
    for function in (a, x * a, z * a, x, z, x * x, x * z):
        assert weights @ function == pytest.approx(function.mean(), abs=1e-9)


def test_chans_means_follow_their_equations(study):
    pi = smf.logit("r ~ s + z", study).fit(disp=0).predict()
    data = study.assign(a=smf.ols("y ~ x + s", study).fit().predict(study), inverse=1 / pi)
    models = {"propensity": "~ s + z", "outcome": "~ x + s", "cov_type": "none"}
    clipped = data.assign(
        inverse=data["inverse"].clip(*data.query("r == 1")["inverse"].agg(["min", "max"]))
    )
    expected = smf.ols("y ~ a + inverse", clipped).fit().predict(clipped).mean()
    fit = mr_mean("y", study, **models, method="mr-reg")
    count = (clipped["inverse"] != data["inverse"]).sum()
    assert f"clipped to its range among respondents in {count} rows" in " ".join(repr(fit).split())
    assert fit.params["mean"] == pytest.approx(expected) == (fit.weights * study["y"]).sum()

    weights = mr_mean("y", study, **models, method="mr-cal").weights
    assert weights @ data["a"] == pytest.approx(data["a"].mean())
    adjustment = data.assign(reciprocal=data["inverse"] / weights).query("r == 1")
    assert smf.ols("reciprocal ~ a", adjustment).fit().rsquared == pytest.approx(1)


def test_weighting_is_aipw_with_the_implied_propensity():
    """Li, Gu and Liu, Section 3.1."""
    data = datasets.simulate_kang_schafer(1000, rng=3)
    formulas = ["x1 + x2 + x3 + x4", "v1 + v2 + v3 + v4"]
    fit = mr_mean("y", data, propensity=formulas, outcome=formulas, cov_type="none")
    inverse = 1000 * fit.weights
    for terms in formulas:
        a = smf.ols(f"y ~ {terms}", data).fit().predict(data)
        aipw = (inverse * data["y"].fillna(0) + (1 - inverse) * a).mean()
        assert fit.params["mean"] == pytest.approx(aipw, rel=1e-12)


@pytest.mark.filterwarnings("ignore::mrformula.WeightWarning")
@pytest.mark.parametrize(("propensity", "outcome"), [("~ s2", "~ s2"), ("~ x1", "~ . + s1")])
def test_one_right_model_is_enough(propensity, outcome):
    data, truth = datasets.simulate_han(60_000, rng=2), [3.5, 0.5, 2, 1, 1]
    fit = mr_glm("y ~ x1 + x2 + x3 + x4", data, propensity=propensity, outcome=outcome)
    complete = mr_glm("y ~ x1 + x2 + x3 + x4", data, method="cc")
    assert (np.abs(fit.params - truth) < 3 * fit.bse).all()
    assert (np.abs(complete.params - truth) > 6 * complete.bse).any()


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_redundant_constraints_are_harmless(study, family):
    plain = mr_glm("cost ~ x + z", study, **SINGLE, family=family)
    padded = mr_glm(
        "cost ~ x + z",
        study,
        family=family,
        propensity=["~ s + z", "~ 1", "~ z + s + I(2 * s)"],
        outcome=["~ .", "~ . + s", "~ s + ."],
    )
    assert_same(padded, plain)
    assert padded.candidates["redundant"].tolist() == [False, True, True, True, False, True]


def test_saturated_models_post_stratify(study):
    fit = mr_mean("y", study, propensity="~ site * z", outcome="~ site * z", balance="~ site * z")
    assert fit.params["mean"] == pytest.approx(
        study.groupby(["site", "z"])["y"].transform("mean").mean()
    )


def test_balance_columns_are_calibrated(study):
    weights = mr_glm("y ~ x", study, balance="~ age + I(age**2)", cov_type="none").weights
    for power in (1, 2):
        assert weights @ study["age"] ** power == pytest.approx((study["age"] ** power).mean())


def test_known_values_stand_in_for_fitted_ones(study):
    data = study.assign(
        pi=smf.probit("r ~ s", study).fit(disp=0).predict(),
        a=smf.ols("y ~ s", study).fit().predict(study),
    )
    known = mr_glm("y ~ x", data, propensity=Known("pi"), outcome=Known("a"))
    fitted = mr_glm("y ~ x", data, propensity=Candidate("~ s", link="probit"), outcome="~ s")
    np.testing.assert_allclose(known.params, fitted.params, rtol=1e-7)
    assert_influence_is_the_derivative(known)


def test_an_outcome_candidate_may_have_its_own_family(study):
    fit = mr_mean("count", study, outcome=Candidate("~ x + s", family="poisson"), method="or")
    expected = smf.glm("count ~ x + s", study, family=sm.families.Poisson()).fit().predict(study)
    assert fit.params["mean"] == pytest.approx(expected.mean())


def test_offset_argument_and_term_are_the_same(study):
    data = study.assign(exposure=np.log(study["age"] / 40))
    fit = mr_glm("count ~ x", data, family="poisson", offset="exposure", **SINGLE)
    assert_same(mr_glm("count ~ x + offset(log(age / 40))", data, family="poisson", **SINGLE), fit)
    observed = data.assign(weight=fit.weights).dropna()
    options = {"offset": observed["exposure"], "var_weights": observed["weight"]}
    expected = smf.glm("count ~ x", observed, family=sm.families.Poisson(), **options).fit(
        tol=1e-12
    )
    np.testing.assert_allclose(fit.params, expected.params, rtol=1e-6)
    np.testing.assert_allclose(fit.predict(observed), expected.fittedvalues, rtol=1e-6)


def test_infeasible_constraints_are_named(study):
    data = study.assign(late=np.where(study["r"] == 1, study["x"], 50.0))
    with pytest.raises(CalibrationError, match=r"At fault: balance on 'late'\. The cause is"):
        mr_glm("y ~ x", data, **SINGLE, balance="~ age + late")


def test_constraints_that_fail_only_together_are_named_together(study):
    data = study.assign(twin=study["x"] + 0.5 * (1 - study["r"]))
    with pytest.raises(CalibrationError, match="balance on 'x' together with balance on 'twin'"):
        mr_glm("y ~ x", data, balance="~ x + age + twin")
