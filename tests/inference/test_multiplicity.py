"""Adjusted p-values against closed forms, and against their own intervals."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.multitest import multipletests

from mrformula.inference.multiplicity import FamilyOfTests, Hypotheses, LargestStatistic


@pytest.mark.parametrize(("n_arms", "df"), [(3, np.inf), (4, 12), (8, 60)])
def test_all_pairs_of_equal_arms_follow_the_studentised_range(n_arms, df):
    each = np.eye(n_arms)
    pairs = np.array([each[b] - each[a] for a, b in combinations(range(n_arms), 2)])
    largest = LargestStatistic(pairs @ pairs.T / 2, is_absolute=True)
    for value in (1.5, 2.8, 4.5):
        exact = stats.studentized_range.sf(value * np.sqrt(2), n_arms, df)
        assert largest.sf(value, df) == pytest.approx(exact, rel=0.02, abs=1e-7)
    critical = stats.studentized_range.isf(0.05, n_arms, df) / np.sqrt(2)
    assert largest.isf(0.05, df) == pytest.approx(critical, abs=2e-3)


@pytest.mark.parametrize("value", [-1.0, 0.0, 0.7, 2.5])
def test_independent_one_sided_tests_follow_sidak(value):
    largest = LargestStatistic(np.eye(3), is_absolute=False)
    assert largest.sf(value, np.inf) == pytest.approx(1 - stats.norm.cdf(value) ** 3, abs=5e-4)


@pytest.mark.parametrize("adjust", ["holm", "bonferroni"])
def test_the_others_are_statsmodels_and_skip_what_has_no_error(adjust):
    values, errors = np.array([2.1, 0.3, -2.6, 5.0]), np.array([1, 1, 1, 0])
    tests = FamilyOfTests(Hypotheses(adjust=adjust), values, np.diag(errors**2.0), None)
    alone = 2 * stats.norm.sf(np.abs(values[:3]))
    np.testing.assert_allclose(tests.p_values(), [*multipletests(alone, method=adjust)[1], np.nan])


@given(
    seed=st.integers(0, 10**6),
    adjust=st.sampled_from(["none", "max-t", "holm", "bonferroni"]),
    alternative=st.sampled_from(["two-sided", "greater", "less"]),
    df=st.sampled_from([None, 9.0]),
)
def test_an_interval_leaves_out_the_null_exactly_when_its_test_rejects(
    seed, adjust, alternative, df
):
    rng = np.random.default_rng(seed)
    root, null = rng.normal(size=(3, rng.integers(2, 5))), rng.normal()
    values = null + 2 * rng.normal(size=3) * np.linalg.norm(root, axis=1)
    tests = FamilyOfTests(Hypotheses(null, alternative, adjust), values, root @ root.T, df)
    p_values = tests.p_values()
    # Levels just either side of a p-value are where the two could part.
    for alpha in np.clip(p_values[rng.integers(3)] * np.array([0.999, 1.001]), 1e-6, 0.4):
        low, high = (values[:, None] + tests.margins(alpha) * [-1, 1]).T
        assert ((low > null) | (high < null)).tolist() == (p_values < alpha).tolist()
