"""The longitudinal trial has the truth that its docstring states."""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from mrformula import datasets, mr_gee


def test_the_effects_and_the_right_models_are_as_stated():
    trial = datasets.simulate_longitudinal_trial(12_000, rng=1)
    formula, effects = "~ 0 + C(week) + C(week):(arm + baseline)", [-1, -2, -2.5, -3]
    full = smf.ols(f"score_full {formula}", trial).fit().params.filter(like="arm")
    np.testing.assert_allclose(full, effects, atol=0.25)
    seen = trial["score"].notna().groupby(trial["week"]).mean()
    assert seen[2] == 1
    assert abs(seen[8] - 2 / 3) < 0.05

    def error(**models):
        call = {"groups": "patient", "time": "week", "cov_type": "none"}
        fit = mr_gee(f"score {formula}", trial, **call, **models)
        return (fit.params.filter(like="arm") - full).iloc[-1]

    past = "lag(score) + lag(side_effects)"
    assert abs(error(propensity=past, method="ipw")) < 0.25
    assert abs(error(outcome=f"arm + baseline + {past}", method="or")) < 0.15
    assert error(outcome="arm + baseline + history(score)", method="or") < -0.25


def test_a_seed_gives_the_same_trial():
    first, second = (datasets.simulate_longitudinal_trial(50, rng=3) for _ in range(2))
    pd.testing.assert_frame_equal(first, second)
    assert first["score"].isna().equals(first["side_effects"].isna())
