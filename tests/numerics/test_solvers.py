import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from mrformula.numerics import calibration, entropy
from mrformula.numerics.arrays import ALL
from mrformula.numerics.basis import Basis, Ones, find_rotation
from mrformula.numerics.calibration import whiten
from mrformula.numerics.families import MULTINOMIAL, Family
from mrformula.numerics.functions import Functions
from mrformula.numerics.local_likelihood import MARGIN, fit_local
from mrformula.numerics.multinomial import MultinomialLogit
from mrformula.numerics.neighbors import _distinct_points, draw_neighbors
from mrformula.numerics.newton import Tolerance
from mrformula.numerics.quantile import marginal_quantile, regression_quantile

seeds = st.integers(0, 10**6)


@pytest.mark.parametrize(
    ("batch", "size", "length"), [(1, 3, 50), (6, 4, 50), (2, 5, 20_000), (1, 15, 20_000)]
)
def test_every_route_to_a_gram_matrix_agrees(batch, size, length):
    rng = np.random.default_rng(0)
    x, z, w = (
        rng.normal(size=(size, length)),
        rng.normal(size=(2, length)),
        rng.random((batch, length)),
    )
    np.testing.assert_allclose(Basis(x).gram(w), np.einsum("in,bn,jn->bij", x, w, x))
    np.testing.assert_allclose(Basis(x).gram(w, Basis(z)), np.einsum("in,bn,jn->bij", x, w, z))


def test_rotation_is_orthonormal_and_blames_the_later_column():
    x, z = np.random.default_rng(0).normal(size=(2, 100))
    columns = np.array([np.ones(100), 1e9 * x, z + 1e6, x - z, np.zeros(100)])
    rotation = find_rotation(columns)
    basis = rotation.apply(columns).columns
    assert rotation.aliased == [3, 4]
    np.testing.assert_allclose(basis @ basis.T / 100, np.eye(3), atol=1e-9)
    np.testing.assert_allclose(rotation.to_original.T @ columns, basis, atol=1e-8)


@pytest.mark.parametrize("calibrate", [calibration.calibrate, entropy.calibrate])
@given(seeds, st.floats(0, 1.5))
def test_calibration_succeeds_exactly_when_the_target_is_in_the_hull(calibrate, seed, distance):
    rng = np.random.default_rng(seed)
    points, target = rng.normal(size=(3, 15)), distance * rng.normal(size=3)
    functions = Functions([Ones.of_length(15), Basis(points)], [None, None])
    total, weights = 15 * np.r_[1, target][None], np.ones((1, 15))
    whitening = whiten(functions, [1, 1], [ALL]).matrix
    found = calibrate(functions, weights, total, whitening, None, Tolerance(np.array([15.0])))
    constraints = np.vstack([np.ones(15), points])
    assert (
        found.converged[0]
        == optimize.linprog(np.zeros(15), A_eq=constraints, b_eq=total[0]).success
    )
    if found.converged[0]:
        assert (found.weights > 0).all()
        np.testing.assert_allclose(constraints @ found.weights[0], total[0], atol=1e-7)


def test_multinomial_matches_statsmodels():
    rng = np.random.default_rng(0)
    x, labels = sm.add_constant(rng.normal(size=(200, 2))), rng.integers(3, size=200)
    basis, tolerance = Basis(x.T), Tolerance(np.array([200.0]))
    model = MultinomialLogit(basis, MULTINOMIAL, is_present=(True,) * 3)
    found = model.solve(
        np.eye(3)[labels].T[:, None], np.ones((1, 200)), np.zeros((1, 6)), tolerance
    )
    expected = sm.MNLogit(labels, x).fit(disp=0).predict()
    np.testing.assert_allclose(model.fitted(found.coef)[:, 0].T, expected, atol=1e-9)


@pytest.mark.parametrize("name", ["gaussian", "gamma", "inverse_gaussian"])
def test_distributions_have_the_mean_and_variance_of_their_family(name):
    family, grid = Family.named(name), np.linspace(-10, 40, 50_001)
    cdf, pdf = family.cdf_and_pdf(grid, np.array(3.0), np.array(0.1))
    mass = pdf * (grid[1] - grid[0])
    np.testing.assert_allclose(
        [mass @ grid, mass @ (grid - 3) ** 2], [3, 0.1 * family.variance(3.0)], 1e-4
    )
    np.testing.assert_allclose(np.cumsum(mass), cdf, atol=1e-3)


@pytest.mark.parametrize(("length", "warm"), [(400, False), (400, True), (6000, False)])
def test_quantile_program_reaches_the_minimum_even_from_a_poor_start(length, warm):
    rng = np.random.default_rng(1)
    x = sm.add_constant(rng.normal(size=(length, 2)))
    y, weights = (
        x @ [1, 2, 3] + rng.standard_t(3, length),
        rng.poisson(1, (3 if warm else 1, length)) * 1.0,
    )
    found = regression_quantile(Basis(x.T), y, weights, 0.3, np.zeros((1, 3)) if warm else None)
    for coef, w in zip(found, weights, strict=True):
        other = sm.QuantReg(w * y, w[:, None] * x).fit(0.3, max_iter=5000).params
        ours, theirs = (w @ ((y - x @ b) * (0.3 - (y < x @ b))) for b in (coef, other))
        assert ours <= theirs + 1e-9
        np.testing.assert_allclose(coef, other, atol=0.01)


@given(seeds, st.floats(0.01, 0.99))
def test_marginal_quantile_is_that_of_repeated_values(seed, q):
    rng = np.random.default_rng(seed)
    y, counts = rng.normal(size=20), rng.integers(1, 4, 20)
    expected = np.quantile(np.repeat(y, counts), q, method="inverted_cdf")
    assert marginal_quantile(y, counts[None] * 1.0, q)[0] == expected


@given(seeds, st.floats(0.05, 3))
def test_local_multiplier_maximises_its_likelihood(seed, bandwidth):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=30)
    g = np.r_[-1, 1, (2 * x + rng.normal(size=30))[2:]]
    weights = stats.norm.pdf(x[:5, None], x, bandwidth)
    weights /= weights.sum(axis=1, keepdims=True)
    found = fit_local(weights, g, np.zeros(5))
    grid = np.linspace((MARGIN - 1) / g.max(), (MARGIN - 1) / g.min(), 5001)
    assert (found.log_ratio >= (np.log1p(np.outer(grid, g)) @ weights.T).max(axis=0) - 1e-8).all()
    np.testing.assert_allclose(found.probabilities.sum(axis=1) + found.extreme_mass, 1, rtol=1e-5)


def test_donors_are_uniform_over_the_nearest():
    rng = np.random.default_rng(0)
    donors = rng.normal(size=(40, 2))
    chosen = draw_neighbors(donors, np.zeros((6000, 2)), [3], rng)[0]
    nearest = np.argsort((donors**2).sum(axis=1))[:3]
    np.testing.assert_allclose(np.bincount(chosen, minlength=40)[nearest], 2000, rtol=0.07)
    assert set(chosen) == set(nearest)


def test_tied_donors_are_all_drawn():
    donors = np.repeat([[0.0, 0], [5, 5]], 10, axis=0)
    chosen = draw_neighbors(donors, np.zeros((500, 2)), [3], np.random.default_rng(0))[0]
    assert set(chosen) == set(range(10))


@given(seeds, st.booleans())
def test_a_sparse_basis_multiplies_as_its_dense_columns_do(seed, has_intercept):
    rng = np.random.default_rng(seed)

    def design(levels):
        dummies = np.eye(levels)[rng.permutation(np.arange(200) % levels)].T
        first = np.ones(200) if has_intercept else dummies[0]
        columns = np.vstack([first, dummies[1:], 50 + rng.normal(size=200), rng.random(200) < 0.8])
        return find_rotation(columns).apply(columns).on(slice(20, 190))

    bases = design(25), design(21), Basis(rng.normal(size=(3, 170))), Ones.of_length(170)
    assert [basis.is_sparse for basis in bases] == [True, True, False, False]
    weights, coef, own = rng.random((2, 170)), rng.normal(size=(2, bases[0].size)), bases[0].columns
    np.testing.assert_allclose(bases[0].combine(coef), coef @ own, atol=1e-9)
    np.testing.assert_allclose(bases[0].project(weights), weights @ own.T, atol=1e-8)
    for other in bases:
        expected = np.einsum("in,bn,jn->bij", own, weights, other.columns)
        np.testing.assert_allclose(bases[0].gram(weights, other), expected, atol=1e-7)
        np.testing.assert_allclose(
            other.gram(weights, bases[0]), expected.transpose(0, 2, 1), atol=1e-7
        )


@given(seeds, st.sampled_from([0.1, 0.5, 0.75]), st.booleans())
def test_warm_quantiles_are_as_good_as_cold_ones_even_with_ties(seed, q, is_tied):
    rng = np.random.default_rng(seed)
    x = np.vstack([np.ones(150), rng.integers(2, size=150), rng.normal(size=150)])
    y = x.sum(axis=0) + rng.standard_t(3, 150)
    x, y = (np.round(x), np.round(y)) if is_tied else (x, y)
    basis, weights = Basis(x), rng.poisson(1, (4, 150)).astype(float)
    start = regression_quantile(basis, y, np.ones((1, 150)), q)

    def loss(coef, weight):
        residual = y - coef @ x
        return weight @ (residual * (q - (residual < 0)))

    for coef, weight in zip(regression_quantile(basis, y, weights, q, start), weights, strict=True):
        cold = regression_quantile(basis, y, weight[None], q)[0]
        assert loss(coef, weight) == pytest.approx(loss(cold, weight), rel=1e-7)


@given(seeds, st.sampled_from([1, 3, 1000]), st.sampled_from([1, 3, 1000]))
def test_distinct_points_are_in_lexical_order(seed, first, second):
    rng = np.random.default_rng(seed)
    points = np.repeat(rng.integers([first, second], size=(40, 2)), rng.integers(1, 4, 40), axis=0)
    order, starts, copies = _distinct_points(points.astype(float))
    np.testing.assert_array_equal(order, np.lexsort(points.T))
    unique, counts = np.unique(points[:, ::-1], axis=0, return_counts=True)
    np.testing.assert_array_equal(points[order[starts]], unique[:, ::-1])
    np.testing.assert_array_equal(copies, counts)
