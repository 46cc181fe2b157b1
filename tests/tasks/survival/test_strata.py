"""The stratified hazard ratio."""

import numpy as np
import pandas as pd
import pytest

from mrformula import Candidate, DataError, FormulaError
from tests.support import assert_influence_is_the_derivative
from tests.tasks.survival.cohorts import (
    COMPETING,
    MODELS,
    assert_like_r,
    cox,
    estimates,
    make_cohort,
    make_competing,
    survival,
)

BY_SITE = {"formula": "Surv(y, event) ~ t + strata(site)", "measure": "hazard", "horizon": None}


def make_sites(n, n_sites, seed=0):
    """The site drives the treatment, the event and censoring. Within it, the ratio is exp(-0.5)."""
    rng, site = np.random.default_rng(seed), np.arange(n) % n_sites
    level = np.linspace(-1, 1, n_sites)[site]
    t = rng.binomial(1, 0.5 + 0.3 * level)
    event = rng.exponential(np.exp(0.5 * t - level)) ** (1 + level / 3)
    lost = rng.uniform(0, 2.5 - 1.5 * level * t)
    columns = {"y": np.minimum(event, lost), "event": 1 * (event <= lost), "t": t, "site": site}
    return pd.DataFrame(columns).assign(u=rng.normal(size=n))


def test_actg175_is_as_in_r(actg):
    fit = survival(actg, "Surv(days, cens) ~ arms + strata(strat)", None, measure="hazard")
    expected = [-0.7211844, -0.6540248, -0.5391893], [0.1238255, 0.1205618, 0.1165062]
    assert_like_r(np.log(fit.params), fit.bse / fit.params, *expected)


@pytest.mark.parametrize("n_sites", [3, 40, 300])
def test_it_is_coxs_however_small_the_strata(n_sites):
    data = make_sites(1200, n_sites)
    expected, error = cox(data, strata=data["site"])
    assert np.log(estimates(data, **BY_SITE).params.item()) == pytest.approx(
        expected, abs=error / 8
    )


def test_candidates_that_leave_out_the_strata_do_not_undo_them():
    data, useless = make_sites(12_000, 4), dict.fromkeys(MODELS, "~ u")
    ratio = estimates(data, **BY_SITE, **useless).params.item()
    assert np.log(ratio) == pytest.approx(cox(data, strata=data["site"])[0], abs=0.01)
    assert cox(data)[0] > np.log(ratio) + 0.3


@pytest.mark.parametrize(
    "models", [{"outcome": "~ x + z"}, {"censoring": "~ x", "propensity": "~ x + z"}]
)
def test_candidates_remove_confounding_within_the_strata(models):
    """Cox's model gives -0.43 within z in 2 million rows of the same cohort, once randomised."""
    data = make_cohort(15_000, seed=2)
    ratio = estimates(data, "Surv(y, event) ~ t + strata(z)", measure="hazard", **models).params
    assert np.log(ratio.item()) == pytest.approx(-0.43, abs=0.06)
    assert cox(data, 1.5, data["z"])[0] > -0.15


@pytest.mark.parametrize(
    "options",
    [
        {**MODELS, "formula": "Surv(y, event) ~ arm + strata(z, age > 40)", "horizon": [0.7, 1.5]},
        {**COMPETING, **MODELS, "formula": "Surv(y, event) ~ t + strata(age)"},
        {"formula": "Surv(y, event) ~ t + strata(z)", "outcome": Candidate("~ x", pooled=True)},
    ],
)
def test_the_sandwich_is_the_derivative(options):
    assert_influence_is_the_derivative(estimates(make_competing(), **options))


def test_the_other_measures_are_those_of_whole_arms(cohort):
    fits = [estimates(cohort, f"Surv(y, event) ~ t{x}", **MODELS) for x in ("", " + strata(z)")]
    pd.testing.assert_series_equal(fits[0].params, fits[1].params)


def test_several_terms_are_one_set_of_strata(cohort):
    one, two = (
        estimates(cohort, f"Surv(y, event) ~ {right}", measure="hazard").params
        for right in ("t + strata(z, arm)", "strata(z) + t + strata(arm)")
    )
    pd.testing.assert_series_equal(one, two)


@pytest.mark.parametrize(
    ("right", "error", "words"),
    [
        ("strata(z)", FormulaError, "has no arm"),
        ("t * strata(z)", FormulaError, "part of an interaction"),
        ("t + strata(t)", FormulaError, "uses 't'"),
        ("t + strata(y > 1)", FormulaError, "uses 'y'"),
        ("t + strata(z, na.group=TRUE)", FormulaError, "variables alone"),
        ("t + strata(agee)", FormulaError, "Did you mean 'age'"),
        ("t + strata(x)", DataError, "No stratum .* links arm 1 with arm 0"),
        ("t + strata(gappy)", DataError, "'gappy' is missing"),
        ("t + tt(x)", FormulaError, "change with time are not covered"),
        ("t + frailty(z)", FormulaError, "recurrent events are not covered"),
    ],
)
def test_refusals(cohort, right, error, words):
    data = cohort.assign(gappy=cohort["z"].where(cohort["x"] > -1))
    with pytest.raises(error, match=words):
        estimates(data, f"Surv(y, event) ~ {right}", measure="hazard")
