import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

from benchmarks import calls, dropout, memory
from mrformula import (
    datasets,
    mr_ate,
    mr_gee,
    mr_glm,
    mr_mean,
)
from mrformula.inference.interpolation import HALF, _multiplier_moves, interpolate_errors
from mrformula.inference.jackknife import _replace_wild, jackknife
from mrformula.inference.parallel import Runner
from replication import validation
from tests.support import MODELS, linearised, make_study

HAN = {"propensity": ["~ s2", "~ . + s1"], "outcome": ["~ . + s1", "~ s1 + s2 + s3"]}


def many_sites(n_sites=22, n=1300):
    data = make_study(n, seed=4)
    return data.assign(site=np.random.default_rng(0).integers(n_sites, size=n).astype(str))


def one_heavy_row():
    rng = np.random.default_rng(2)
    x, u, noise = rng.normal(size=(3, 2000))
    return pd.DataFrame(
        {"x": x, "u": u, "y": np.where(rng.random(2000) < expit(x), x + u + noise, np.nan)}
    )


SITES = {"propensity": ["~ . + s", "~ s + z"], "outcome": ["~ . + s", "~ s + age"]}
ARMS = {"propensity": "~ x1 + x2", "outcome": "~ x1", "missing_propensity": "~ s"}


@pytest.mark.filterwarnings("ignore::mrformula.WeightWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda: mr_glm("y ~ x1 + x2 + x3 + x4", datasets.simulate_han(800, rng=1), **HAN),
        lambda: mr_glm("y ~ x1 + x2 + x3 + x4", datasets.simulate_han(2500, rng=2), **HAN),
        lambda: mr_glm("event ~ x + site", make_study(1500), **MODELS, family="binomial"),
        lambda: mr_mean(
            "y",
            datasets.simulate_kang_schafer(2000, rng=1),
            propensity="v1 + v2",
            outcome="v3 + v4",
            method="aipw",
        ),
        lambda: mr_ate(
            "y ~ t",
            datasets.simulate_wang(2000, rng=1),
            propensity="x1",
            outcome=["~ x1", "~ exp(x1)"],
        ),
        lambda: mr_glm(
            "y ~ x1 + x2 + x3 + x4", datasets.simulate_han(800, rng=3), **HAN, calibration="entropy"
        ),
        lambda: mr_glm(
            "y ~ x1 + x2 + x3 + x4", datasets.simulate_han(800, rng=4), **HAN, method="ensemble"
        ),
        lambda: mr_glm("y ~ x + C(site)", many_sites(), **SITES, weights="w"),
        lambda: mr_glm("y ~ u", one_heavy_row(), propensity="~ u", outcome="~ x + u"),
        lambda: mr_ate(
            "y ~ arm", validation.treatment_study(1500, np.random.default_rng(1), 3, True), **ARMS
        ),
        lambda: mr_glm(
            "cost ~ x", make_study(900), **MODELS, family="gamma", strata="site", subset="age > 30"
        ),
    ],
)
def test_default_jackknife_is_within_one_percent_of_the_full_one(make):
    fit = linearised(make())
    default, full = (jackknife(fit, Runner(), exhaustive=every) for every in (False, True))
    np.testing.assert_allclose(
        np.diag(default.matrix) ** 0.5, np.diag(full.matrix) ** 0.5, rtol=0.01
    )
    assert default.n_refits < full.n_refits / 4 == fit.problem.sampling.n_units / 4


def test_many_rows_need_no_refits():
    fit = mr_glm("y ~ x", make_study(50_000), propensity="~ age + z")
    assert fit._record.n_refits == 0


def test_one_step_is_exact_for_least_squares(study):
    fit = linearised(mr_glm("full ~ x + site", study, method="cc"))
    changes, leverage = fit.one_step()
    expected = smf.ols("full ~ x + site", study).fit().get_influence()
    np.testing.assert_allclose(-changes.T, expected.dfbeta, atol=1e-9)
    np.testing.assert_allclose(leverage, expected.hat_matrix_diag)


@pytest.mark.filterwarnings("ignore::mrformula.InferenceWarning")
def test_refits_start_again_where_a_flat_candidate_makes_the_full_fit_a_poor_start():
    data = make_study(120)
    seen = data.dropna()
    slope = np.polyfit(seen["y"], seen["s"], 1)[0]
    data["flat"] = data["s"] - 0.9999 * slope * data["full"]
    fit = mr_mean("y", data, outcome="~ flat", calibration="entropy")
    each = [
        mr_mean("y", data.drop(index=row), balance="~ flat", calibration="entropy", cov_type="none")
        for row in data.index
    ]
    assert fit.n_failed == 0
    expected = np.sqrt(119 * np.var([one.params.item() for one in each]))
    assert fit.bse.item() == pytest.approx(expected, rel=0.01)


def test_a_wild_approximation_gives_way_and_a_sound_one_stays(study):
    fit = linearised(mr_glm("y ~ x", study, **MODELS, cov_type="none"))
    exact = jackknife(fit, Runner()).reweightings.changes
    changes = exact.copy()
    changes[:, 0] = 1e3
    _replace_wild(fit, Runner(), changes, np.array([0, 1]))
    np.testing.assert_allclose(changes[:, 0], exact[:, 0], atol=0.05 * np.abs(exact[:, 0]).max())
    np.testing.assert_array_equal(changes[:, 1:], exact[:, 1:])


@pytest.mark.parametrize("calibration", ["el", "entropy"])
def test_refits_take_negative_case_weights(study, calibration):
    """The weights meet their constraints, and with them a response that is one of those."""
    data = study.assign(y=study["s"].where(study["r"] == 1), copy=study["s"])
    fit = linearised(
        mr_mean("y", data, propensity="~ x", balance="~ copy", calibration=calibration)
    )
    weights = np.where(np.arange(300) % 25, 1.0, -0.5)
    params, ok = fit.estimator(weights[None])
    assert ok.all()
    assert params.item() == pytest.approx(
        weights @ fit.problem.balance["copy"] / weights.sum(), 1e-3
    )


@pytest.mark.filterwarnings("ignore::mrformula.InferenceWarning")
def test_rows_of_different_sites_share_refits_beside_a_nearly_redundant_candidate():
    models = {"propensity": "~ s", "outcome": ["~ . + s", "~ x + s"], "cov_type": "none"}
    fit = linearised(mr_glm("y ~ x + C(site)", many_sites(8, 900), **models))
    default, full = (jackknife(fit, Runner(), exhaustive=every) for every in (False, True))
    np.testing.assert_allclose(np.diag(default.matrix) ** 0.5, np.diag(full.matrix) ** 0.5, 0.02)
    n_corrected = (default.reweightings.changes != fit.one_step()[0]).any(axis=0).sum()
    assert default.n_refits < min(n_corrected, 300)


@pytest.mark.parametrize("is_smooth", [True, False])
def test_errors_are_interpolated_only_where_they_are_smooth_in_the_multipliers(is_smooth):
    fit = linearised(mr_mean("y", make_study(1000), balance="~ s", cov_type="none"))
    approximate, move = -fit.influence(), _multiplier_moves(fit)[:, -1]
    errors = np.tanh(move / move.std()) ** 2
    errors = approximate.std() * (
        errors if is_smooth else np.random.default_rng(0).permutation(errors)
    )
    exact = approximate + 10 * errors

    def delete(units):
        return fit.params + exact[:, units].T, np.ones(len(units), dtype=bool)

    result = interpolate_errors(fit, approximate, delete)
    corrected = approximate + result.errors
    assert result.is_complete == is_smooth
    np.testing.assert_allclose(corrected[:, result.refitted], exact[:, result.refitted])
    if is_smooth:
        assert np.linalg.norm(corrected) == pytest.approx(np.linalg.norm(exact), rel=0.02)


@pytest.mark.filterwarnings("ignore::mrformula.InferenceWarning")
def test_an_interpolation_that_fails_costs_no_more_than_its_own_refits(monkeypatch):
    data = memory.many_sites(8, 2500, effect=0, seed=4)
    fit = linearised(mr_glm("y ~ x + site", data, **calls.NEAR_DUPLICATES, cov_type="none"))
    without = jackknife(fit, Runner())
    monkeypatch.setattr("mrformula.inference.jackknife.MANY_UNITS", 0)
    for limit in ("NEGLIGIBLE", "UNFORESEEN"):  # so that it is tried, and rejected
        monkeypatch.setattr(f"mrformula.inference.interpolation.{limit}", 0)
    after_failure = jackknife(fit, Runner())
    assert 2 * HALF < after_failure.n_refits <= without.n_refits + 2 * HALF
    np.testing.assert_allclose(np.diag(after_failure.matrix), np.diag(without.matrix), 0.04)


def test_many_visits_need_few_refits(monkeypatch):
    monkeypatch.setattr("mrformula.numerics.deletion.MANY_STAGES", 30)
    call = {"groups": "id", "time": "visit", "cov_type": "none", **dropout.LAST_VALUE}
    fit = linearised(mr_gee("y ~ arm * visit", dropout.trial(500, "gaussian", 8), **call))
    default, full = (jackknife(fit, Runner(), exhaustive=every) for every in (False, True))
    np.testing.assert_allclose(np.diag(default.matrix) ** 0.5, np.diag(full.matrix) ** 0.5, 0.01)
    assert default.n_refits < full.n_refits / 4
