import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, stats

from mrformula import Candidate, FormulaError, mr_ate, mr_quantreg
from replication import validation
from tests.support import MODELS, SINGLE


def test_with_nothing_missing_it_is_ordinary_quantile_regression(study):
    fit = mr_quantreg("full ~ x + s", study, q=0.3, **MODELS, cov_type="none")
    np.testing.assert_allclose(
        fit.params, smf.quantreg("full ~ x + s", study).fit(0.3).params, atol=1e-3
    )


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_weights_meet_the_integrated_constraint(study, family):
    import statsmodels.api as sm

    fit = mr_quantreg(
        "cost ~ 1", study, q=0.25, outcome=Candidate("~ s", family=family), cov_type="none"
    )
    glm = smf.glm("cost ~ s", study, family=getattr(sm.families, family.title())()).fit(tol=1e-12)
    mean, dispersion = glm.predict(study), glm.pearson_chi2 / glm.nobs
    law = (
        stats.norm(mean, dispersion**0.5)
        if family == "gaussian"
        else stats.gamma(1 / dispersion, scale=mean * dispersion)
    )
    point = optimize.brentq(lambda value: law.cdf(value).mean() - 0.25, 0.1, 10)
    assert fit.weights @ law.cdf(point) == pytest.approx(0.25, abs=1e-7)


def test_several_quantiles_are_the_single_fits_whatever_the_seed(study):
    both = mr_quantreg("y ~ x", study, q=[0.25, 0.75], **SINGLE, n_boot=60, rng=1)
    for q in (0.25, 0.75):
        single = mr_quantreg("y ~ x", study, q=q, **SINGLE, n_boot=20, rng=2)
        assert both.params[f"x[q{q}]"] == pytest.approx(single.params["x"])
        np.testing.assert_allclose(both.predict(study.head())[q], single.predict(study.head()))
        np.testing.assert_allclose(both.weights[q], single.weights)
    assert both.wald_test("Intercept[q0.25] = Intercept[q0.75]").pvalue < 1e-6
    assert len(both.get_prediction(study.head()).summary_frame()) == 10


@pytest.mark.parametrize(
    "title",
    [
        title
        for title in validation.studies()
        if any(word in title for word in ("quartile", "ovariate", "Median"))
    ],
)
def test_either_kind_of_right_model_recovers_the_truth(title):
    generate, estimators, truth, _ = validation.studies()[title]
    data = generate.func(25_000, rng=np.random.default_rng(2), **generate.keywords)
    truth = list(truth.values()) if isinstance(truth, dict) else truth
    for name, estimator in estimators.items():
        error = np.abs(estimator(data, cov_type="none").params - truth).max()
        assert error > 0.12 if name.startswith("control") else error < 0.06, name


def test_quantile_effects_with_missing_outcomes():
    data = validation.treatment_study(40_000, np.random.default_rng(3), with_gaps=True)
    # Arm 0 is N(1, 4.5), and arm 1 is N(2, 8.5).
    truth = [1 + stats.norm.ppf(q) * (8.5**0.5 - 4.5**0.5) for q in (0.25, 0.75)]
    for name, estimator in validation.two_stages().items():
        if not name.startswith("control"):
            fit = estimator(data, q=[0.25, 0.75], cov_type="none")
            np.testing.assert_allclose(fit.params, truth, atol=0.12, err_msg=name)


def test_quantile_errors(study):
    for options, message in (
        ({"q": 1}, "between 0 and 1"),
        ({"cov_type": "jackknife"}, "not valid for a quantile"),
        ({"outcome": Candidate("~ s", family="poisson")}, "continuous distribution"),
    ):
        with pytest.raises(FormulaError, match=message):
            mr_quantreg("count ~ x", study, propensity="~ s", **options)
    with pytest.raises(FormulaError, match="not an option"):
        mr_ate("full ~ t", study, q=0.5, propensity="~ x", outcome="~ x", method="aipw")
