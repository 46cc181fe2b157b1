"""Sensitivity to the response's gaps, where covariates have gaps too."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

from mrformula import FormulaError, mr_glm
from tests.support import assert_influence_is_the_derivative

MODEL = {"missing": "model", "progress": False}


def study(family, n=20_000):
    """Whole and with gaps. Half of the incomplete rows lack the response, most of them x too."""
    rng = np.random.default_rng(0)
    s, t = rng.normal(size=n), rng.integers(2, size=n)
    x = 0.8 * s + 0.6 * rng.normal(size=n)
    eta = 0.5 * x + 0.3 * t + 0.4 * s
    y = eta + 0.5 * rng.normal(size=n) if family == "gaussian" else rng.poisson(np.exp(eta))
    whole = pd.DataFrame({"y": y.astype(float), "x": x, "s": s, "t": t})
    is_incomplete, which = rng.random(n) > expit(0.5 - s + 0.3 * t), rng.integers(6, size=n)
    lacks = pd.DataFrame({"y": which < 3, "x": which > 0}) & is_incomplete[:, None]
    return whole, whole.mask(lacks.reindex(columns=whole.columns, fill_value=False))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    "models",
    [
        {"propensity": "~ s + t", "outcome": "~ ."},
        {"propensity": "~ s + t", "method": "ipw"},
        {"propensity": "~ t", "outcome": "~ . + s"},
        {"outcome": "~ . + s", "calibration": "entropy"},
    ],
)
def test_one_right_model_gives_the_move_of_the_full_data(family, models):
    whole, data = study(family)
    fit = mr_glm("y ~ x + t", data, family=family, **models, **MODEL, cov_type="sandwich")
    found = fit.sensitivity({1: 2.0}, by="t").summary_frame()["estimate"].to_numpy() - fit.params
    moved = whole.assign(y=whole["y"] + 2.0 * whole["t"] * data["y"].isna())
    kind = sm.families.Gaussian() if family == "gaussian" else sm.families.Poisson()
    before, after = (
        smf.glm("y ~ x + t", each, family=kind).fit().params for each in (whole, moved)
    )
    assert abs(after - before)["x"] > 0.02
    np.testing.assert_allclose(found, after - before, atol=0.015)


@pytest.mark.parametrize("formula", ["part ~ x + z", "part ~ flag * x + z"])
def test_the_sandwich_is_still_the_derivative(messy, formula):
    fit = mr_glm(formula, messy, propensity="~ s", outcome="~ . + s", **MODEL, cov_type="none")
    assert_influence_is_the_derivative(fit, shift=0.7)


@pytest.mark.filterwarnings("ignore:The estimate is far from linear")
def test_a_small_shift_is_near_the_fit_with_quasi_random_nodes(messy):
    formula = "part ~ stage + visits + log(cost)"
    fit = mr_glm(formula, messy, propensity="~ s", outcome="~ . + s", **MODEL)
    table = fit.sensitivity(1e-4).summary_frame()
    np.testing.assert_allclose(table["estimate"], fit.params, atol=2e-4)
    np.testing.assert_allclose(table["std_error"], fit.bse, rtol=0.01)


def test_a_linear_model_moves_along_one_line_whatever_the_grid(messy):
    fit = mr_glm("part ~ x + offset(z)", messy, propensity="~ s", outcome="~ . + s", **MODEL)
    near, far = (fit.sensitivity(d).summary_frame()["estimate"].to_numpy() for d in (0.5, -4))
    np.testing.assert_allclose(far - fit.params, -8 * (near - fit.params))


def test_a_response_without_gaps_has_nothing_to_shift(messy):
    with pytest.raises(FormulaError, match="'y' has no gaps"):
        mr_glm("y ~ x", messy, propensity="~ s", **MODEL).sensitivity(1)
