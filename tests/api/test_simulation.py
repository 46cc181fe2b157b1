from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from mrformula import (
    DataError,
    FormulaError,
    InferenceWarning,
    datasets,
    mr_glm,
    mr_mean,
    simulate,
)


def normal_sample(rng):
    return pd.DataFrame({"y": rng.normal(3, 2, 25)})


def test_performance_of_a_sample_mean_has_its_closed_form():
    intercept = pd.DataFrame({"Intercept": np.ones(25)})
    estimators = {"ols": lambda data: sm.OLS(data["y"], intercept).fit()}
    row = (
        simulate(normal_sample, estimators, truth=3, n_replications=300, rng=1)
        .summary_frame()
        .iloc[0]
    )
    assert abs(row["bias"]) < 3 * row["bias_mcse"]
    assert abs(row["rmse"] - 0.4) < 3 * row["rmse_mcse"]
    assert abs(row["coverage"] - 0.95) < 3 * row["coverage_mcse"]
    expected = [0.4 / np.sqrt(300), 0.4 / np.sqrt(600), 0.4]
    assert row[["bias_mcse", "rmse_mcse", "mean_se"]].tolist() == pytest.approx(expected, rel=0.2)


def test_a_longer_study_extends_a_shorter_one():
    estimators = {"mean": partial(mr_mean, "y", method="cc", cov_type="bootstrap", n_boot=5)}
    short, long = (
        simulate(normal_sample, estimators, truth=3, n_replications=n, rng=1) for n in (3, 7)
    )
    pd.testing.assert_frame_equal(short.replications, long.replications.head(3))


def test_failures_are_counted_but_mistakes_are_raised():
    def fussy(data):
        if data["y"].mean() > 3:
            raise DataError("too high")
        return mr_mean("y", data, method="cc")

    options = {"n_replications": 20, "rng": 1}
    with pytest.warns(InferenceWarning, match=r"failed \(fussy: \d+\).*too high"):
        row = simulate(normal_sample, {"fussy": fussy}, truth=3, **options).summary_frame().iloc[0]
    assert 0 < row["n_failed"] == 20 - row["n_fits"]
    with pytest.raises(FormulaError, match="not a column"):
        simulate(normal_sample, {"typo": partial(mr_mean, "z", method="cc")}, truth=3, **options)
    with pytest.raises(FormulaError, match="truth names 'y'"):
        simulate(
            normal_sample, {"cc": partial(mr_mean, "y", method="cc")}, truth={"y": 3}, **options
        )


def test_an_estimator_that_always_fails_keeps_its_row():
    def failing(data):
        raise DataError("No fit.")

    with pytest.warns(InferenceWarning, match="fits failed"):
        study = simulate(lambda rng: None, {"none": failing}, truth=0, n_replications=3)
    assert study.summary_frame()[["n_fits", "n_failed"]].to_numpy().tolist() == [[0, 3]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 95}, "alpha=95 must lie between"),
        ({"truth": [210]}, "truth must be a number"),
        ({"truth": {"x1": 0}}, "no term of the estimator 'mean'"),
        ({"generate": lambda seed: None}, "Name its parameter rng"),
    ],
)
def test_mistakes_in_a_study(options, message):
    estimators = {
        "mean": partial(mr_mean, "y", method="cc"),
        "slope": partial(mr_glm, "y ~ x1", method="cc"),
    }
    generate = partial(datasets.simulate_kang_schafer, 50)
    arguments = {"generate": generate, "estimators": estimators, "truth": 0, "n_replications": 2}
    with pytest.raises(FormulaError, match=message):
        simulate(**arguments | options)
