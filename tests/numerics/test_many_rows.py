"""The routes that only long data take: rows in blocks, a thinned start, and slopes not kept."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from mrformula import mr_glm, mr_mean
from mrformula.inference import jackknife
from mrformula.numerics import basis, calibration, functions, glm, stack
from tests.tasks.examples import EXAMPLES

pytestmark = pytest.mark.filterwarnings("ignore:The estimate is far from linear")
LOWERED_LIMITS = {
    "ROWS_PER_BLOCK": (96, [basis, calibration, functions, jackknife, stack]),
    "ROWS_WORTH_THINNING": (200, [calibration, glm]),
    "MANY_ROWS": (100, [glm]),
    "ROWS_PER_PASS": (128, [glm]),
    "MOST_ROWS_WITH_SLOPES": (100, [stack]),
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_short_sample_taken_for_a_long_one_gives_the_same_fit(name, monkeypatch):
    example = EXAMPLES[name]
    data = example.make()
    options = {"rng": 1, "n_boot": 12, "weights": "w"}
    if "quantiles" not in example.needs:
        options["cov_type"] = "sandwich"
    expected = example.call(data, **options)
    for limit, (value, modules) in LOWERED_LIMITS.items():
        for module in modules:
            monkeypatch.setattr(module, limit, value)
    found = example.call(data, **options)
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=1e-5)


@pytest.fixture(scope="module")
def survey():
    rng, n = np.random.default_rng(0), 220_000
    cell, x = rng.integers(2, size=n), rng.normal(size=n)
    y = 1e6 + cell + x + rng.normal(size=n)  # whose level leaves ten digits for the rest
    is_seen = rng.random(n) < expit(2 * cell)
    return pd.DataFrame({"y": np.where(is_seen, y, np.nan), "cell": cell, "x": x})


def test_a_long_sample_gives_the_post_stratified_mean_and_its_error(survey):
    fit = mr_mean("y", survey, propensity="~ cell", outcome="~ cell")
    cell = survey.groupby("cell")["y"]
    mean, seen = cell.transform("mean"), cell.transform("count") / cell.transform("size")
    influence = mean + (survey["y"] - mean).fillna(0) / seen
    assert fit.params.iloc[0] == pytest.approx(mean.mean(), rel=1e-12)
    assert fit.bse.iloc[0] == pytest.approx(influence.sem(), rel=1e-4)


def test_a_long_regression_is_least_squares_with_its_weights(survey):
    fit = mr_glm("y ~ x", survey, propensity="~ cell", outcome="~ cell + x", cov_type="none")
    seen = survey.dropna()
    line = np.polyfit(seen["x"], seen["y"] - 1e6, 1, w=np.sqrt(fit.weights[seen.index]))
    np.testing.assert_allclose(fit.params - [1e6, 0], line[::-1], atol=1e-6)


def test_distances_in_single_precision_are_leverages():
    scores = np.random.default_rng(0).standard_t(3, size=(4, 1000))
    parts = [slice(0, 600), slice(600, 1000)]
    found = jackknife._rough_mahalanobis(lambda rows: scores[:, rows], parts)
    np.testing.assert_allclose(found, (np.linalg.qr(scores.T)[0] ** 2).sum(axis=1), rtol=1e-4)
