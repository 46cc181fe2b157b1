import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from mrformula import datasets, mr_ate
from mrformula.datasets.trial import SEED_OF_SHIPPED_FILE

N = 100_000


def assert_recovers(formula, data, truth):
    fit = smf.ols(formula, data).fit(cov_type="HC0")
    assert (np.abs(fit.params - truth) < 3.5 * fit.bse).all()


def test_shipped_trial_comes_from_its_generator(trial):
    pd.testing.assert_frame_equal(datasets.simulate_trial(rng=SEED_OF_SHIPPED_FILE), trial)


def test_simulated_trial_has_its_stated_effects():
    data = datasets.simulate_trial(N, rng=1)
    fit = mr_ate(
        "cd496 ~ arms",
        data,
        missing_outcome="~ cd40 + cd420 + offtrt + str2",
        method="mr",
        cov_type="sandwich",
    )
    assert (np.abs(fit.params - [70, 40, 40]) < 3 * fit.bse).all()


def test_han():
    data = datasets.simulate_han(N, rng=1)
    assert_recovers("y_full ~ x1 + x2 + x3 + x4", data, [3.5, 0.5, 2, 1, 1])
    assert data["y"].isna().mean() == pytest.approx(0.37, abs=0.01)


def test_kang_schafer():
    data = datasets.simulate_kang_schafer(N, rng=1)
    assert_recovers("y ~ x1 + x2 + x3 + x4", data, [210, 27.4, 13.7, 13.7, 13.7])
    assert 100 * (data["y"].mean() / 210 - 1) == pytest.approx(-4.76, abs=0.2)


@pytest.mark.parametrize(
    ("example", "propensity", "outcome", "printed"),
    [
        (1, "logit", "linear", 474),
        (1, "cloglog", "exponential", 212),
        (2, "logit", "exponential", 228),
        (2, "cloglog", "linear", 230),
    ],
)
def test_wang_has_the_papers_naive_bias(example, propensity, outcome, printed):
    data = datasets.simulate_wang(
        4 * N, example=example, propensity=propensity, outcome=outcome, rng=1
    )
    naive = data.groupby("t")["y"].mean().diff()[1]
    assert 100 * (naive / -0.4 - 1) == pytest.approx(printed, abs=4)


@pytest.mark.parametrize(
    ("terms", "truth"), [("x1 + x2", [2, 1.6, 3]), ("x1 + x2 + x3 + x4", [2, 1.6, 3, 1.5, 1.5])]
)
def test_han_wang_song(terms, truth):
    data = datasets.simulate_han_wang_song(N, n_covariates=len(truth) - 1, rng=1)
    assert_recovers(f"y_full ~ {terms}", data, truth)
    assert data["y"].isna().mean() == pytest.approx(0.49, abs=0.02)
