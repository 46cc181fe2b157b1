"""What every registered method must do in every task that it covers."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest

from mrformula.analysis.estimator import Analysis
from mrformula.methods.registry import METHODS
from mrformula.tasks.registry import TASKS
from tests.support import assert_influence_is_the_derivative, linearised
from tests.tasks.examples import EXAMPLES, IMPUTATION, PAIRINGS, is_random

pytestmark = pytest.mark.filterwarnings("ignore:The estimate is far from linear")
every_pairing = pytest.mark.parametrize(("name", "method"), PAIRINGS)


def fit(name, method, data, **options):
    options = {"rng": 1, "n_boot": 12, "method": method, **options}
    return EXAMPLES[name].call(data, **options)


@cache
def baseline(name, method):
    data = EXAMPLES[name].make()
    return data, fit(name, method, data)


def assert_agrees(found, expected, method, *, is_exact=False):
    """To a small part of a standard error, or to within the noise of random splits."""
    allowed = 0.5 if is_random(method) and not is_exact else 0.01
    assert (np.abs(found - expected.params) <= allowed * expected.bse).all()


def test_every_method_and_task_is_checked():
    assert {method for _, method in PAIRINGS} == set(METHODS)
    assert {each.task for each in (*EXAMPLES.values(), IMPUTATION)} == set(TASKS)


@every_pairing
def test_the_order_of_rows_does_not_matter(name, method):
    data, expected = baseline(name, method)
    found = fit(name, method, data.sample(frac=1, random_state=0))
    assert found._record.task.name == EXAMPLES[name].task
    assert_agrees(found.params, expected, method)
    if found.cov_type != "bootstrap":
        np.testing.assert_allclose(found.bse, expected.bse, rtol=2e-3)
        pd.testing.assert_series_equal(found.weights.sort_index(), expected.weights, atol=1e-9)


@every_pairing
def test_units_do_not_matter(name, method):
    data, expected = baseline(name, method)
    found = fit(name, method, data.assign(y=1e4 * data["y"], s=data["s"] / 1e3 + 7))
    unit = 1e4 if EXAMPLES[name].has_units else 1
    assert_agrees(found.params / unit, expected, method, is_exact=True)
    np.testing.assert_allclose(found.bse / unit, expected.bse, rtol=5e-3)


@every_pairing
def test_whole_weights_are_repeated_rows(name, method):
    data, example = baseline(name, method)[0], EXAMPLES[name]
    copies = [data[data["w"] > copy] for copy in range(data["w"].max())]
    if example.unit:
        copies = [
            each.assign(**{example.unit: each[example.unit] * 10 + k})
            for k, each in enumerate(copies)
        ]
    repeated = fit(name, method, pd.concat(copies, ignore_index=True), cov_type="none")
    assert_agrees(repeated.params, fit(name, method, data, weights="w"), method)


@every_pairing
def test_the_sandwich_is_the_derivative_in_the_case_weights(name, method):
    result = baseline(name, method)[1]
    if result._record.quantiles:
        assert result.cov_type == "bootstrap"  # there is no derivative
    elif theorem := linearised(result).estimate.theorem:
        # A paper's formula is the derivative only in the limit.
        resampled = fit(name, method, baseline(name, method)[0], cov_type="bootstrap", n_boot=25)
        np.testing.assert_allclose(np.linalg.norm(theorem[1](), axis=1), resampled.bse, rtol=0.4)
    else:
        assert_influence_is_the_derivative(result)


@every_pairing
def test_a_saved_copy_is_whole(name, method):
    data, result = baseline(name, method)
    loaded = pickle.loads(pickle.dumps(result))
    assert loaded.summary().as_text() == result.summary().as_text()
    assert loaded._record.task == result._record.task
    pd.testing.assert_series_equal(loaded.weights, result.weights)
    assert loaded.fittedvalues.equals(result.fittedvalues)
    if result._record.predictor:
        assert loaded.predict(data.dropna()).equals(result.predict(data.dropna()))
    np.testing.assert_allclose(Analysis.of(loaded._record).full.params, result._record.params)


def test_imputation_keeps_to_the_checks_that_apply():
    data = IMPUTATION.make()
    result = IMPUTATION.call(data)
    mean = result.mean()
    shuffled = IMPUTATION.call(data.sample(frac=1, random_state=0)).mean()
    assert abs(shuffled.params - mean.params).item() < 0.3 * mean.bse.item()
    rescaled = IMPUTATION.call(data.assign(y=1e4 * data["y"], s=data["s"] / 1e3 + 7)).mean()
    np.testing.assert_allclose(
        rescaled.summary_frame().iloc[0, :2] / 1e4, [*mean.params, *mean.bse]
    )
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result))[3], result[3])
