"""The expected scores, against integrals worked out separately, and their derivatives."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, stats
from scipy.special import expit, ndtri

from mrformula import Candidate, mr_glm, mr_quantreg
from mrformula.tasks.covariates import estimating, quadrature
from replication.covariates import MIXED, THRESHOLD, mixed_study, normal_study
from tests.support import assert_influence_is_the_derivative, assert_same, linearised

MODEL = {"missing": "model", "progress": False}
COUNT = Candidate("~ s + y", family="poisson")


def assert_balanced(fit, design, chances, y, score=lambda residual: residual, atol=1e-7):
    """`design` is (values, columns, rows), and `chances` (values, rows) those of each value."""

    def expected(beta):
        residuals = score(y.to_numpy() - np.einsum("vkn,k->vn", design, beta))
        return np.einsum("vn,vkn->kn", chances * residuals, design)

    beta = optimize.root(lambda beta: expected(beta).mean(axis=1), fit.params, tol=1e-12).x
    assert np.abs(expected(beta) @ fit.weights).max() < atol
    assert np.abs(expected(beta) @ (fit.weights > 0)).max() > 1e3 * atol  # equal weights would not


def test_a_factor_is_summed_over_its_multinomial_logit(messy):
    fit = mr_glm("y ~ stage", messy, outcome="~ s + y", **MODEL, cov_type="none")
    coded = messy.assign(code=messy["stage"].cat.codes).query("code >= 0")
    chances = smf.mnlogit("code ~ s + y", coded).fit(disp=False).predict(messy).to_numpy().T
    design = np.array([[1, 0, 0], [1, 1, 0], [1, 0, 1]])[:, :, None] * np.ones(400)
    assert_balanced(fit, design, chances, messy["y"])


@pytest.mark.parametrize("is_overdispersed", [True, False])
def test_a_count_is_summed_over_its_distribution(messy, is_overdispersed):
    if not is_overdispersed:
        messy["visits"] = messy["visits"].clip(upper=2)
    fit = mr_glm("y ~ visits + I(visits > 1)", messy, outcome=COUNT, **MODEL, cov_type="none")
    model = smf.poisson("visits ~ s + y", messy).fit(disp=False)
    mean, seen, counts = model.predict(messy).to_numpy(), model.predict(), np.arange(80)[:, None]
    extra = ((model.model.endog - seen) ** 2 - seen).sum() / (seen**2).sum()
    assert (extra > 0) == is_overdispersed
    law = stats.nbinom(1 / extra, 1 / (1 + extra * mean)) if extra > 0 else stats.poisson(mean)
    design = np.stack([counts**0, counts > 1, counts], axis=1) * np.ones(400)
    assert_balanced(fit, design, law.pmf(counts), messy["y"], atol=1e-6)


def fine_normal(data, formula):
    """Equally likely values of x in each row."""
    model = smf.ols(formula, data).fit()
    nodes = ndtri((np.arange(2000) + 0.5) / 2000)[:, None]
    return model.predict(data).to_numpy() + np.sqrt(model.ssr / model.nobs) * nodes


def test_a_quantiles_step_is_integrated_exactly():
    data = normal_study(600, np.random.default_rng(0))
    fit = mr_quantreg("y ~ x + z", data, q=0.25, outcome="~ z + y", **MODEL, cov_type="none")
    x = fine_normal(data, "x ~ z + y")
    design = np.stack(np.broadcast_arrays(1.0, x, data["z"].to_numpy()), axis=1)
    step = lambda residual: 0.25 - stats.norm.cdf(-residual / 0.03)  # noqa: E731
    assert_balanced(fit, design, np.full(x.shape, 1 / 2000), data["y"], step, atol=2e-5)


def test_a_threshold_is_integrated_without_bias():
    """Nine fixed nodes would put a share of 0.30 or 0.70 above any threshold near the mean."""
    data = normal_study(4000, np.random.default_rng(0))
    fit = mr_glm("z ~ I(x > 0.2)", data, outcome=["~ 1", "~ z + y"], **MODEL, cov_type="none")
    model = smf.ols("x ~ z + y", data).fit()
    above = stats.norm.sf(0.2, model.predict(data), np.sqrt(model.ssr / model.nobs))
    design = np.array([[1, 0], [1, 1]])[:, :, None] * np.ones(4000)
    assert_balanced(fit, design, np.array([1 - above, above]), data["z"], atol=3e-4)


@pytest.mark.parametrize("function", [mr_glm, mr_quantreg])
@pytest.mark.parametrize(
    "outcome",
    ["~ . + s", {"part": "~ s + z", "x": "~ part + s", "cost": "~ x * z + part"}],
)
def test_the_closed_form_is_the_limit_of_the_grids(messy, monkeypatch, function, outcome):
    def weights():
        options = {"outcome": outcome, "cov_type": "none", **MODEL}
        return function("part ~ x * z + log(cost)", messy, **options).weights

    exact = weights()
    monkeypatch.setattr(estimating, "find_affines", lambda joint: None)
    monkeypatch.setattr(quadrature, "SAMPLED", 512)
    assert (weights() / exact - 1).abs().median() < (1e-8 if function is mr_glm else 0.03)


CASES = {
    "closed form": ("part ~ x * z + log(cost) + offset(x)", "~ . + s", "gaussian"),
    "response first": ("part ~ x", {"part": "~ s", "x": "~ part + s"}, "gaussian"),
    "square": ("y ~ x + I(x^2)", "~ y + s", "gaussian"),
    "factor": ("part ~ 0 + stage + x", "~ . + s", "gaussian"),
    "count": ("y ~ visits + flag", "~ s + y", "gaussian"),
    "logistic": ("event ~ flag * x + z", "~ . + s + event", "binomial"),
}


@pytest.mark.parametrize("calibration", ["el", "entropy"])
@pytest.mark.parametrize("case", CASES)
def test_the_sandwich_is_the_derivative_in_the_case_weights(messy, case, calibration):
    formula, outcome, family = CASES[case]
    options = {"outcome": outcome, "family": family, "calibration": calibration}
    fit = mr_glm(formula, messy, propensity="~ s + z", **options, **MODEL, cov_type="none")
    assert_influence_is_the_derivative(fit)


@pytest.mark.parametrize("cov_type", ["none", "sandwich"])
def test_quasi_random_refits_have_the_sandwichs_derivative(messy, cov_type):
    """Without errors to find, refits are exact. With them, they follow the tangent."""
    fit = mr_glm(MIXED, messy, outcome="~ . + s + y", **MODEL, weights="w", cov_type=cov_type)
    full, direction = linearised(fit), np.random.default_rng(0).normal(size=400)
    (up, down), _ = full.estimator(full.problem.weights * (1 + np.outer([1e-4, -1e-4], direction)))
    np.testing.assert_allclose((up - down) / 2e-4, full.influence() @ direction, atol=2e-4)


@pytest.mark.parametrize(
    ("function", "formula", "outcome", "rtol"),
    [
        (mr_glm, "part ~ stage + x", "~ . + s", 0.01),
        (mr_quantreg, "part ~ stage + z", "~ . + s", 0.05),
        (mr_quantreg, "y ~ stage + z", "~ . + s + y", 0.05),
        (
            mr_quantreg,
            "I(exp(part / 9)) ~ flag",
            Candidate("~ s", family="gamma", link="log"),
            0.05,
        ),
    ],
)
def test_the_tangent_gives_the_errors_of_exact_refits(
    messy, monkeypatch, function, formula, outcome, rtol
):
    options = {"propensity": "~ z", "outcome": outcome, "n_boot": 40, "rng": 0, **MODEL}
    exact = function(formula, messy, **options)
    monkeypatch.setattr(estimating, "MOST_ENTRIES_TO_REFIT", 0)
    found = function(formula, messy, **options)
    np.testing.assert_allclose(found.params, exact.params)
    np.testing.assert_allclose(found.bse, exact.bse, rtol=rtol)
    assert not found.bse.equals(exact.bse)


@pytest.mark.parametrize(
    ("formula", "outcome"),
    [(MIXED, "~ . + s + y"), ("event ~ I(visits > 1) + I(x > 0)", "~ event")],
)
def test_quasi_random_nodes_depend_on_neither_order_nor_units_nor_seed(messy, formula, outcome):
    options = {"propensity": "~ s", "outcome": outcome, "cov_type": "sandwich", **MODEL}
    expected = mr_glm(formula, messy, **options, rng=1)
    other = messy.sample(frac=1, random_state=0).reset_index(drop=True)
    other = other.assign(s=other["s"] / 1e3 + 7, x=other["x"] * 1e6)
    assert_same(mr_glm(formula, other, **options, rng=2), expected, rtol=1e-6)


@pytest.mark.parametrize("calibration", ["el", "entropy"])
@pytest.mark.parametrize("models", [("~ z + s", "~ . + I(s^2)"), ("~ z", "~ . + s")])
def test_one_right_model_recovers_the_fit_to_the_full_data(models, calibration):
    whole, data = (mixed_study(6000, np.random.default_rng(1), gaps) for gaps in (False, True))
    full = smf.ols(MIXED, whole).fit()
    options = {"propensity": models[0], "outcome": models[1], "calibration": calibration}
    fit = mr_glm(MIXED, data, **options, **MODEL, cov_type="none")
    assert ((fit.params - full.params) / full.bse).abs().max() < 2.5
    assert ((smf.ols(MIXED, data).fit().params - full.params) / full.bse).abs().max() > 5


def test_only_the_imputation_models_right_recover_a_quantile_with_a_factor_missing_too():
    rng = np.random.default_rng(0)
    whole = normal_study(10_000, rng, with_gaps=False)
    whole["high"] = rng.random(10_000) < expit(whole["x"] - 0.5 * whole["y"])
    is_missing = rng.random(10_000) > expit(0.5 + 0.5 * whole["y"] - 0.5 * whole["z"])
    data = whole.assign(x=whole["x"].mask(is_missing), high=whole["high"].mask(is_missing))
    full, complete = (smf.quantreg("y ~ x + high + z", d).fit(q=0.25) for d in (whole, data))
    options = {"q": 0.25, "outcome": "~ . + y", "cov_type": "none", **MODEL}
    fit = mr_quantreg("y ~ x + high + z", data, **options)
    assert ((fit.params - full.params) / full.bse).abs().max() < 2.5
    assert ((complete.params - full.params) / full.bse).abs().max() > 5


def test_only_the_imputation_model_right_recovers_a_threshold():
    whole, data = (normal_study(10_000, np.random.default_rng(1), gaps) for gaps in (False, True))
    full = smf.ols(THRESHOLD, whole).fit()
    fit = mr_glm(THRESHOLD, data, outcome="~ z + y", **MODEL, cov_type="none")
    assert ((fit.params - full.params) / full.bse).abs().max() < 2.5
