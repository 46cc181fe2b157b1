"""The trial, against Han's Table 6 and other software."""

import numpy as np
import pytest

from mrformula import Candidate, cel_glm, mr_ate, mr_glm, mr_impute, mr_mean, mr_quantreg
from tests.reference import ALL, EFFECT, MULTIROBUST, REGRESSIONS, TABLE6, TABLE6_ERRORS

PRINTED = {
    "mr": [65.53, 52.72, 0.73, 0.14, 0.27, -18.30, -16.54, -41.45, -86.87],
    "cc": [21.50, 63.68, 0.76, 0.10, 0.54, -20.60, -10.73, -42.02, -80.72],
}
PRINTED_ERRORS = {
    "mr": [34.06, 10.34, 0.05, 0.55, 0.33, 9.66, 11.34, 8.65, 10.31],
    "cc": [30.65, 8.74, 0.04, 0.48, 0.31, 9.07, 10.92, 8.34, 10.91],
}


@pytest.mark.parametrize("method", ["mr", "cc"])
def test_table6(actg, method):
    fit = mr_glm(
        TABLE6, actg, propensity=ALL, outcome=ALL, method=method, cov_type="bootstrap", rng=1
    )
    assert fit.params.round(2).tolist() == PRINTED[method]
    # Two bootstraps of 1000 differ by about 3.2% in a standard error.
    np.testing.assert_allclose(fit.bse, PRINTED_ERRORS[method], rtol=0.1, atol=0.005)


@pytest.mark.parametrize("name", REGRESSIONS)
def test_reference_regressions(actg, engine, name):
    formula, arguments, params, ess = REGRESSIONS[name]
    fit = mr_glm(formula, actg, **arguments, cov_type="sandwich", engine=engine)
    assert (np.abs(fit.params - params) < 1e-5 * fit.bse).all()
    assert fit.ess == pytest.approx(ess, abs=1e-3)


@pytest.mark.parametrize("cov_type", TABLE6_ERRORS)
def test_reference_errors(actg, cov_type):
    fit = mr_glm(TABLE6, actg, propensity=ALL, outcome=ALL, cov_type=cov_type)
    np.testing.assert_allclose(fit.bse, TABLE6_ERRORS[cov_type], rtol=0.005)


def test_several_candidates_with_dots_and_links(actg):
    fit = mr_glm(
        "cd496 ~ trt + cd40 + age",
        propensity=["~ cd420 + cd80", Candidate("~ . + offtrt", link="cloglog")],
        outcome=["~ . + cd420", "~ cd420 + cd820"],
        data=actg,
    )
    assert "cloglog" in fit.summary().as_text()
    assert (fit.nobs, fit.nobs_complete) == (2139, 1342)
    assert fit.wald_test("trt = 0, age = 0").pvalue < 1e-4


def test_reference_treatment_effect(actg):
    terms = "~ age + wtkg + cd40 + cd80"
    fit = mr_ate(
        "cd420 ~ trt", actg, propensity=terms, outcome=[terms, "~ cd40 + I(cd40**2) + karnof"]
    )
    assert fit.params["trt"] == pytest.approx(EFFECT, abs=1e-5 * fit.bse["trt"])


def test_four_arms_with_a_post_treatment_auxiliary(actg):
    gaps = {"missing_propensity": "~ cd420 + offtrt", "missing_outcome": "~ cd40 + cd420 + offtrt"}
    fit = mr_ate("cd496 ~ arms", actg, outcome="~ cd40 + age + str2", **gaps)
    unadjusted = mr_ate("cd496 ~ arms", actg, method="cc")
    np.testing.assert_allclose(unadjusted.params, [53.6, 67.2, 41.2], atol=0.06)
    assert (np.abs(fit.params - unadjusted.params) < 2 * fit.bse).all()
    assert fit.wald_test_terms().table.loc["arms", "pvalue"] < 1e-4


def test_multirobust(actg):
    options = {"data": actg, "propensity": ALL, "cov_type": "none"}
    found = {
        "regression": mr_glm(TABLE6, **options),
        "mean": mr_mean("cd496", outcome=ALL, **options),
        "quartiles": mr_quantreg("cd496 ~ 1", q=[0.25, 0.5, 0.75], **options),
        "median_regression": mr_quantreg("cd496 ~ trt + cd40 + age", **options),
    }
    for name, expected in MULTIROBUST.items():
        np.testing.assert_allclose(found[name].params, expected, atol=1e-3, rtol=0)


def test_imputation_and_cel_agree_with_weighting(actg):
    models = {"propensity": ALL, "outcome": ALL}
    mean = mr_impute("cd496", actg, **models, rng=1).mean()
    assert abs(mean.params["mean"] - MULTIROBUST["mean"]) < mean.bse["mean"]
    cel, weighted = (f("cd496 ~ trt + cd40", actg, **models) for f in (cel_glm, mr_glm))
    assert abs(cel.params["trt"] - weighted.params["trt"]) < weighted.bse["trt"]
