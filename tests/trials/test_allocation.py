"""allocation=: arms that were balanced within strata."""

import pickle
from functools import partial
from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrformula import (
    DataError,
    DataWarning,
    FormulaError,
    mr_ate,
    mr_gee,
    mr_glm,
    mr_quantreg,
    mr_survival,
)
from mrformula.problem.allocation import Allocation
from replication.trials import GAPS, permuted_blocks, stratified_trial
from tests.support import assert_same

TRIAL = stratified_trial(400, 4, np.random.default_rng(0))
WHOLE = TRIAL.assign(y=TRIAL["y"].fillna(TRIAL["site"]), id=np.arange(400))
BLOCKS = {"allocation": "arm ~ site"}
plain = partial(mr_ate, "y ~ arm", method="cc", cov_type="sandwich")


def influence(data, members=True):
    """On the difference of the arms' means among `members`."""
    inside = data[np.broadcast_to(members, len(data))]
    by_arm = inside.groupby("arm")["y"]
    terms = (inside["y"] - by_arm.transform("mean")) / by_arm.transform("size")
    return (terms * (2 * inside["arm"] - 1)).reindex(data.index, fill_value=0)


def wangs_error(data, values):
    """Wang and others' variance for large strata, within cells and between strata."""
    cells = values.groupby([data["site"], data["arm"]])
    between = values.groupby(data["site"]).agg(lambda each: each.sum() ** 2 / len(each))
    return np.sqrt((cells.size() * cells.var()).sum() + between.sum())


@pytest.mark.parametrize("cov_type", ["jackknife", "sandwich"])
def test_against_robincar2(actg, cov_type):
    fit = mr_ate("cd420 ~ arms", actg, method="cc", allocation="arms ~ strat", cov_type=cov_type)
    np.testing.assert_allclose(fit.params, [67.033316, 35.8990702, 38.1853229])
    np.testing.assert_allclose(fit.bse, [8.6543459, 7.9703437, 8.2145291], rtol=0.01)


def test_large_strata_give_the_published_variance():
    error = plain(WHOLE, **BLOCKS).bse["arm"]
    assert error == pytest.approx(wangs_error(WHOLE, influence(WHOLE)), rel=0.02)
    assert error < 0.7 * plain(WHOLE).bse["arm"]


@pytest.mark.parametrize("size", [2, 3, 4])
def test_it_is_unbiased_over_every_way_to_fill_an_unfinished_block(size):
    """One stratum for each order of a block of four, so that the total's variance is known."""
    orders = np.array(sorted(set(permutations([0, 0, 1, 1]))))[:, :size]
    strata = np.repeat(np.arange(len(orders)), size)
    by_arm = np.array([-1.0, 3.0])
    values = by_arm[orders]
    within_strata = len(orders) * values.sum(axis=1).var()
    between_strata = values.size * by_arm.mean() ** 2
    variance = Allocation(strata, orders.ravel()).variance(values.reshape(1, -1))
    assert variance.item() == pytest.approx(within_strata + between_strata)


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 2)), min_size=6, max_size=40))
def test_any_table_gives_a_covariance_and_weights_that_are_not_negative(cells):
    strata, arms = (
        np.unique(each, return_inverse=True)[1] for each in np.transpose([*cells, (0, 0), (0, 1)])
    )
    rng, allocation = np.random.default_rng(0), Allocation(strata, arms)
    assert np.linalg.eigvalsh(allocation.variance(np.eye(len(arms)))).min() > -1e-9
    assert allocation.resamples(rng, 20).min() >= 0


@pytest.mark.parametrize("n_strata", [4, 40])
def test_the_bootstraps_weights_have_the_same_variance(n_strata):
    rng = np.random.default_rng(1)
    data = stratified_trial(100, n_strata, rng).fillna(0)
    allocation = Allocation(pd.factorize(data["site"])[0], data["arm"].to_numpy())
    values = np.array([influence(data), data["y"] - data["y"].mean()])
    spread = np.var(allocation.resamples(rng, 8000) @ values.T, axis=0)
    np.testing.assert_allclose(spread, np.diag(allocation.variance(values)), rtol=0.07)


def test_the_bootstrap_honours_it():
    fit = partial(mr_ate, "y ~ arm", TRIAL, **GAPS, **BLOCKS)
    resampled = fit(cov_type="bootstrap", n_boot=400, rng=1)
    assert resampled.bse["arm"] == pytest.approx(fit(cov_type="sandwich").bse["arm"], rel=0.1)


def test_a_subset_keeps_only_the_balance_of_the_whole_trial():
    error = plain(WHOLE, **BLOCKS, subset="woman").bse["arm"]
    assert error == pytest.approx(wangs_error(WHOLE, influence(WHOLE, WHOLE["woman"])), rel=0.02)
    assert error < 0.9 * plain(WHOLE, subset="woman").bse["arm"]
    dropped = WHOLE.assign(y=WHOLE["y"].where(WHOLE["woman"]))
    with pytest.warns(DataWarning, match="Dropped"):
        fit = mr_ate(
            "y ~ arm", dropped, outcome="~ 1", missing="drop", cov_type="sandwich", **BLOCKS
        )
    assert fit.bse["arm"] == pytest.approx(error)


def test_those_never_randomised_and_other_arms_do_not_count():
    others = WHOLE.head(60).assign(arm=[np.nan, 2] * 30, site=[np.nan, 0, 1] * 20, id=-1)
    both = pd.concat([WHOLE, others], ignore_index=True)
    assert_same(plain(both, **BLOCKS, subset="id >= 0"), plain(WHOLE, **BLOCKS))


def test_strata_of_one_or_without_an_arm():
    assert_same(plain(WHOLE, allocation="arm ~ id"), plain(WHOLE))
    is_apart = (WHOLE["id"] < 12) & (WHOLE["arm"] == 1)
    odd = WHOLE.assign(site=WHOLE["site"].mask(is_apart, 7).mask(WHOLE["id"] == 20, 8))
    expected = plain(WHOLE, **BLOCKS).bse["arm"]
    assert plain(odd, **BLOCKS).bse["arm"] == pytest.approx(expected, rel=0.1)


def test_strata_are_every_combination():
    parts = WHOLE.assign(north=WHOLE["site"] // 2, stage=np.where(WHOLE["site"] % 2, "II", "I"))
    for text in ("arm ~ north + stage", "C(arm) ~ I(site > 1) * factor(stage)"):
        assert_same(plain(parts, allocation=text), plain(WHOLE, **BLOCKS))


def test_every_task_and_what_follows_it():
    expected = plain(WHOLE, **BLOCKS).bse["arm"]
    options = {"method": "cc", "cov_type": "sandwich", **BLOCKS}
    regression = mr_glm("y ~ arm", WHOLE, **options)
    assert regression.bse["arm"] == pytest.approx(expected)
    assert regression.marginal_effects("arm").bse.item() == pytest.approx(expected)

    # The stratum stands on one row of each subject, and the second visit is much like the first.
    long = pd.concat(
        [
            WHOLE.assign(visit=1),
            WHOLE.assign(visit=2, site=np.nan, y=WHOLE["y"] + 1e-4 * WHOLE["x"]),
        ]
    )
    visits = mr_gee("y ~ arm", long, groups="id", time="visit", **options)
    assert visits.bse["arm"] == pytest.approx(expected, rel=2e-3)

    events = WHOLE.assign(time=np.where(WHOLE["y"] > 0.5, 1, 3), y=1.0 * (WHOLE["y"] > 0.5))
    risk = mr_survival("Surv(time, y) ~ arm", events, horizon=2, measure="risk", **BLOCKS)
    assert risk.bse["arm"] == pytest.approx(plain(events, **BLOCKS).bse["arm"], rel=0.02)

    median = partial(mr_quantreg, "y ~ arm", TRIAL, method="cc", n_boot=100, rng=1)
    assert median(**BLOCKS).bse["arm"] < 0.8 * median().bse["arm"]


def test_sensitivity_inherits_it_even_after_saving():
    fit = mr_glm("y ~ arm", TRIAL, outcome="~ . + early", cov_type="sandwich", **BLOCKS)
    table = pickle.loads(pickle.dumps(fit)).sensitivity([1e-6]).summary_frame()
    np.testing.assert_allclose(table["std_error"], fit.bse, rtol=1e-4)
    assert "4 strata of site" in fit.summary().extra_txt


def test_randomised_clusters():
    members = WHOLE.loc[WHOLE.index.repeat(3)]
    error = plain(members, groups="id", **BLOCKS).bse["arm"]
    assert error == pytest.approx(plain(WHOLE, **BLOCKS).bse["arm"] * np.sqrt(400 / 399))


def test_unequal_allocation_between_strata_is_told():
    rng = np.random.default_rng(0)
    lopsided = permuted_blocks(WHOLE["site"], rng, block=(0, 1, 1, 1, 1))
    data = WHOLE.assign(arm=np.where(WHOLE["site"] == 0, lopsided, WHOLE["arm"]))
    with pytest.warns(DataWarning, match="adjust for 'site'"):
        plain(data, **BLOCKS)


def test_a_trials_strata_given_as_a_surveys_are_told():
    data = stratified_trial(400, 20, np.random.default_rng(0))
    with pytest.warns(DataWarning, match='allocation="arm ~ site" in its place'):
        plain(data, strata="site")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"allocation": "~ site"}, FormulaError, "must name the arm"),
        ({"allocation": "site"}, FormulaError, "must name the arm"),
        ({"allocation": ["site"]}, FormulaError, "must name the arm"),
        ({"allocation": "arm ~ arm + site"}, FormulaError, "among its strata"),
        ({"allocation": "arm ~ sight"}, FormulaError, "'sight'"),
        ({"allocation": "arm ~ holes"}, DataError, "'holes'.* is missing in 1 of 400"),
        ({**BLOCKS, "groups": "pair"}, DataError, "varies within"),
        *(
            ({**BLOCKS, name: value}, FormulaError, f"{name}=")
            for name, value in product(["strata", "fpc"], ["site"])
        ),
    ],
)
def test_refusals(options, error, message):
    data = WHOLE.assign(holes=WHOLE["site"].where(WHOLE["id"] > 0), pair=WHOLE["id"] // 2)
    with pytest.raises(error, match=message):
        plain(data, **options)
