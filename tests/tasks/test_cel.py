import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize

from mrformula import (
    ConvergenceError,
    DataError,
    DataWarning,
    FormulaError,
    Known,
    cel_glm,
    datasets,
    mr_glm,
)
from mrformula.numerics import kernel, local_likelihood
from tests.support import SINGLE, assert_same

RIGHT = {"propensity": "~ . + s", "outcome": "~ . + s"}


@pytest.fixture(scope="module")
def design():
    return datasets.simulate_han_wang_song(200, rng=5).assign(r=lambda data: data["y"].notna() * 1)


@pytest.mark.parametrize("method", ["ipw", "aipw"])
def test_estimate_and_criterion_follow_section_2(design, method):
    """The nested optimisation and equation 2.6, written directly with an N x N kernel."""
    fit = cel_glm("y ~ x1 + x2", design, **RIGHT, method=method, bandwidth=0.6, cov_type="none")
    inverse = (design["r"] / smf.logit("r ~ x1 + x2 + s", design).fit(disp=0).predict()).to_numpy()
    h = smf.ols("y ~ x1 + x2 + s", design).fit().predict(design).to_numpy()
    x1, x2, y = (design[name].fillna(0).to_numpy() for name in ("x1", "x2", "y"))
    same = x2[:, None] == x2
    k = np.exp(-0.5 * ((x1[:, None] - x1) / (0.6 * x1.std())) ** 2) * same

    def residual(beta):
        mean = beta[0] + beta[1] * x1 + beta[2] * x2
        return inverse * (y - mean) - (method == "aipw") * (inverse - 1) * (h - mean)

    def objective(beta):
        g = residual(beta) * same
        low, high = -0.999999 / g.max(axis=1), -0.999999 / g.min(axis=1)
        for _ in range(45):
            middle = (low + high) / 2
            rising = (k * g / (1 + middle[:, None] * g)).sum(axis=1) > 0
            low, high = np.where(rising, middle, low), np.where(rising, high, middle)
        return ((k * np.log1p(low[:, None] * g)).sum(axis=1) / k.sum(axis=1)).sum()

    found = optimize.minimize(objective, fit.params + 0.05, method="BFGS", options={"gtol": 1e-3})
    np.testing.assert_allclose(fit.params, found.x, atol=2e-3)
    squares, others = residual(fit.params.to_numpy()) ** 2, k - np.eye(200)
    variance = others @ squares / others.sum(axis=1)
    assert fit.bandwidth_curve.item() == pytest.approx(
        ((squares - variance) ** 2 / variance**3).sum()
    )


@pytest.mark.parametrize(
    ("response", "family"),
    [("y", "gaussian"), ("event", "binomial"), ("count", "poisson"), ("cost", "gamma")],
)
def test_a_saturated_model_gives_aipw_and_its_sandwich(study, response, family):
    options = {
        **SINGLE,
        "family": family,
        "weights": "w",
        "groups": "clinic",
        "cov_type": "sandwich",
    }
    fit = cel_glm(f"{response} ~ site", study, **options)
    assert_same(fit, mr_glm(f"{response} ~ site", study, **options, method="aipw"), rtol=1e-4)
    assert fit.bandwidth is None


@pytest.mark.parametrize(
    ("method", "models"),
    [
        ("ipw", {"propensity": "~ . + s"}),
        ("aipw", {"propensity": "~ s + x2", "outcome": "~ . + s"}),
        ("aipw-n", {"propensity": "~ s + x2", "outcome": "~ . + s"}),
        ("aipw-n", {"propensity": "~ . + s", "outcome": "~ x1"}),
    ],
)
def test_one_right_model_recovers_the_truth(method, models):
    data = datasets.simulate_han_wang_song(2000, rng=1)
    fit = cel_glm("y ~ x1 + x2", data, **models, method=method, bandwidth=0.4)
    assert (np.abs(fit.params - [2, 1.6, 3]) < 3 * fit.bse).all()
    assert (fit.bse < [0.17, 0.09, 0.3]).all()


def test_slope_is_more_precise_than_aipws(design):
    options = {**RIGHT, "cov_type": "bootstrap", "n_boot": 40, "rng": 1}
    cel, aipw = (
        cel_glm("y ~ x1 + x2", design, **options),
        mr_glm("y ~ x1 + x2", design, **options, method="aipw"),
    )
    assert cel.bse["x1"] < 0.9 * aipw.bse["x1"]
    assert cel.bandwidth == cel.bandwidth_curve.idxmin()


def test_a_known_propensity_costs_precision(design):
    data = design.assign(pi=smf.logit("r ~ x1 + x2 + s", design).fit(disp=0).predict())
    known, fitted = (
        cel_glm("y ~ x1 + x2", data, propensity=p, method="ipw") for p in (Known("pi"), "~ . + s")
    )
    np.testing.assert_allclose(known.params, fitted.params, rtol=1e-6)
    assert (known.bse > fitted.bse).all()


def test_kernel_is_on_variables_not_columns_and_has_no_units(design):
    options = {**RIGHT, "groups": design.index % 20, "cov_type": "jackknife"}
    fit = cel_glm("y ~ poly(x1, 2) + x2", design, **options)
    assert "Kernel on x1; exact matching on x2." in fit.summary().as_text()
    scaled = cel_glm("y ~ poly(x1, 2) + x2", design.assign(x1=1e6 * design["x1"] + 1e7), **options)
    assert_same(scaled, fit, rtol=1e-4)
    smoothed = cel_glm("y ~ x1 + x2", design, **RIGHT, continuous="x2", cov_type="none")
    assert "Kernel on x1, x2;" in smoothed.summary().as_text()


def test_streamed_kernel_is_the_cached_one_without_its_memory(monkeypatch):
    data = datasets.simulate_han_wang_song(1500, rng=1)
    cached = cel_glm("y ~ x1", data, **RIGHT, bandwidth=0.5)
    monkeypatch.setattr(kernel, "MOST_CACHED_ENTRIES", 0)
    tracemalloc.start()
    streamed = cel_glm("y ~ x1", data, **RIGHT, bandwidth=0.5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_same(streamed, cached)
    assert peak < 8 * 1500**2 / 2


def test_warnings_and_limits(study, design, monkeypatch):
    with pytest.warns(DataWarning, match="4 continuous covariates"):
        cel_glm("y ~ x + s + age + clinic", study, **SINGLE, bandwidth=1.5, cov_type="none")
    with pytest.warns(DataWarning) as caught:
        cel_glm("y ~ x + age", study, **SINGLE, discrete="age", bandwidth=2, cov_type="none")
    assert "fewer than 20 observed responses" in str(caught[0].message)
    with pytest.raises(DataError, match="20,000 rows in one cell.*Use mr_glm"):
        cel_glm("y ~ x1", datasets.simulate_han_wang_song(20_001, rng=1), **RIGHT)
    with pytest.raises(FormulaError, match="positive number"):
        cel_glm("y ~ x1", design, **RIGHT, bandwidth=0)

    def stalled(function, start, **options):
        return optimize.OptimizeResult(x=start + 3, fun=function(start + 3)[0], success=False)

    monkeypatch.setattr(local_likelihood, "minimize", stalled)
    with pytest.raises(ConvergenceError, match="did not converge at any bandwidth"):
        cel_glm("y ~ x1", design, **RIGHT)


def test_a_noisy_kappa_cannot_make_the_estimate_run_away():
    data = datasets.simulate_han_wang_song(200, rng=143)
    models = {"propensity": "~ . + s", "outcome": "~ x1"}
    fit = cel_glm("y ~ x1 + x2", data, **models, method="aipw-n", bandwidth=0.4, cov_type="none")
    np.testing.assert_allclose(fit.params, [2, 1.6, 3], atol=2)


def test_a_date_is_smoothed_as_its_days_are(study):
    data = study.assign(day=study["age"], date=pd.to_datetime(study["age"], unit="D"))
    options = {"propensity": "~ s", "method": "ipw", "bandwidth": 0.6, "cov_type": "none"}
    np.testing.assert_allclose(
        cel_glm("y ~ date", data, **options).params, cel_glm("y ~ day", data, **options).params
    )
