"""Informative censoring."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from mrformula import DataError, InferenceWarning
from tests.support import assert_influence_is_the_derivative
from tests.tasks.survival.cohorts import (
    COMPETING,
    MODELS,
    estimates,
    event_rate,
    make_cohort,
    make_competing,
    survival,
)


def at(fit, delta, **options):
    return fit.sensitivity(delta, **options).summary_frame()["estimate"].item()


def test_a_large_delta_counts_those_censorings_as_events(cohort):
    is_moved = (cohort["event"] == 0) & (cohort["y"] < 1.3) & (cohort["t"] == 1)
    as_events = estimates(cohort.assign(event=cohort["event"] | is_moved), measure="risk")
    shifted = at(estimates(cohort, measure="risk"), {1: 50}, among="y < 1.3")
    assert shifted == pytest.approx(as_events.params.item(), abs=0.003)


def test_a_very_negative_delta_spares_them_to_the_horizon(cohort):
    spared = estimates(cohort.assign(y=cohort["y"].where(cohort["event"] == 1, 2)))
    assert at(estimates(cohort), -50) == pytest.approx(spared.params.item(), abs=0.002)


@pytest.mark.parametrize("measure", ["risk", "rmst"])
def test_the_true_delta_gives_the_complete_datas_answer(measure):
    """Once lost, the treated have three times the hazard."""
    data = make_cohort(20_000, seed=3)
    rate = event_rate(data["x"], data["z"], data["t"]) * 3 ** data["t"]
    later = data["y"] + np.random.default_rng(0).exponential(1 / rate)
    complete = data.assign(y=data["y"].where(data["event"] == 1, later), event=1)
    expected = estimates(complete, propensity="~ x + z", measure=measure).params.item()
    fit = estimates(data, **MODELS, measure=measure)
    assert at(fit, {1: np.log(3)}) == pytest.approx(expected, abs=0.008)
    assert abs(fit.params.item() - expected) > 0.04


@pytest.mark.parametrize(
    "options",
    [
        {**MODELS, "horizon": [0.7, 1.5], "measure": "hazard"},
        {**MODELS, **COMPETING},
        {
            **MODELS,
            "formula": "Surv(y, event) ~ t + strata(z)",
            "horizon": None,
            "measure": "hazard",
        },
    ],
)
def test_the_sandwich_is_the_derivative(options):
    assert_influence_is_the_derivative(estimates(make_competing(), **options), shift=0.8)


def test_a_stratified_ratio_moves_as_the_plain_one_does(cohort):
    moves = []
    for right in ("t", "t + strata(s > 0)"):
        fit = estimates(cohort, f"Surv(y, event) ~ {right}", None, measure="hazard", **MODELS)
        moves.append(np.log(at(fit, {1: 1}) / fit.params.item()))
    assert moves[0] > 0.1
    assert moves[1] == pytest.approx(moves[0], rel=0.15)
    with pytest.warns(InferenceWarning, match="none of them uses 'arm'"):
        estimates(cohort, "Surv(y, event) ~ t + strata(arm)", measure="hazard").sensitivity(1)


def test_the_tipping_point_its_words_and_its_plot(cohort):
    fit = survival(cohort, outcome="~ x + z", measure="hazard", cov_type="sandwich")
    analysis = fit.sensitivity({1: [0, 1, 2]}, among="age > 30")
    tip = analysis.tipping_point()
    upper = fit.sensitivity({1: tip}, among="age > 30").summary_frame()["conf_high"]
    assert upper.item() == pytest.approx(1, abs=1e-4)
    words = " ".join(str(analysis).split())
    assert f"where t = 1 and age > 30 then have {np.exp(tip):.4g} times the hazard" in words
    assert "missing" not in words
    ax = analysis.plot()
    assert "log hazard ratio" in ax.get_xlabel()
    assert ax.get_title() == "Sensitivity to censoring at random"
    assert "missing" not in fit.contrasts().summary().as_text()
    pyplot.close("all")
    loaded = pickle.loads(pickle.dumps(analysis))
    pd.testing.assert_frame_equal(loaded.summary_frame(), analysis.summary_frame())
    assert loaded.tipping_point() == pytest.approx(tip)


def test_it_needs_someone_censored(cohort):
    with pytest.raises(DataError, match="Nobody is censored"):
        estimates(cohort, "Surv(y) ~ t").sensitivity(1)
