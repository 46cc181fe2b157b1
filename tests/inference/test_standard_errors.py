import numpy as np
import pytest
import statsmodels.formula.api as smf

from mrformula import (
    DataError,
    FormulaError,
    InferenceWarning,
    datasets,
    mr_ate,
    mr_glm,
)
from tests.support import MODELS, SINGLE, linearised, make_study, refitted

HAN = {"propensity": ["~ s2", "~ . + s1"], "outcome": ["~ . + s1", "~ s1 + s2 + s3"]}


@pytest.mark.parametrize("groups", [None, "clinic"])
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_jackknife_is_that_of_deleting_rows_from_the_frame(groups, response, family):
    data, options = make_study(90), {**SINGLE, "family": family, "weights": "w"}
    units = data[groups] if groups else data.index.to_series()
    left_out = np.array(
        [
            mr_glm(f"{response} ~ x", data[units != unit], **options, cov_type="none").params
            for unit in units.unique()
        ]
    )
    fit = mr_glm(f"{response} ~ x", data, **options, groups=groups)
    np.testing.assert_allclose(
        fit.bse, left_out.std(axis=0) * np.sqrt(len(left_out) - 1), rtol=1e-3
    )
    assert fit.use_t == bool(groups)


def test_cluster_sandwich_matches_statsmodels(study):
    fit = mr_glm("full ~ x", study, method="cc", groups="clinic", cov_type="sandwich")
    options = {"groups": study["clinic"], "use_correction": False}
    expected = smf.ols("full ~ x", study).fit(cov_type="cluster", cov_kwds=options, use_t=True)
    margins = (expected.conf_int().T - expected.params).T * np.sqrt(30 / 29)
    np.testing.assert_allclose(fit.conf_int(), margins.add(expected.params, axis=0))


@pytest.mark.parametrize(
    ("response", "family"), [("y", "gaussian"), ("event", "binomial"), ("cost", "gamma")]
)
def test_a_batched_replicate_is_the_fit_to_its_resample(study, response, family):
    result = mr_glm(f"{response} ~ x", study, **MODELS, family=family, cov_type="sandwich")
    fit = linearised(result)
    counts = fit.problem.sampling.resamples(np.random.default_rng(1), 8)
    params, ok = fit.estimator(counts)
    assert ok.all()
    for row, found in zip(counts, params, strict=True):
        assert (np.abs(found - refitted(result, fit.problem, row)) < 0.01 * result.bse).all()


def test_cluster_bootstrap_resamples_whole_clusters(study):
    tripled = study.loc[study.index.repeat(3)]
    options = {**SINGLE, "cov_type": "bootstrap", "rng": 1}
    clustered = mr_glm("y ~ x", tripled, **options, groups=tripled.index.to_numpy())
    np.testing.assert_allclose(clustered.bse, mr_glm("y ~ x", study, **SINGLE).bse, rtol=0.1)


def test_percentile_intervals(study):
    fit = mr_glm("y ~ x", study, **SINGLE, cov_type="bootstrap", rng=1)
    difference = (fit.conf_int(0.1, method="percentile") - fit.conf_int(0.1)).abs().max(axis=1)
    assert (difference < 0.25 * fit.bse).all()
    assert (difference > 0).all()
    with pytest.raises(FormulaError, match="need a fit with"):
        mr_glm("y ~ x", study, **SINGLE).conf_int(method="percentile")


def test_failed_refits_are_counted_and_warned_of(study):
    rare = study.index.isin([study["y"].idxmax(), *study.index[study["r"] == 0][:2]])
    for cov_type in ("bootstrap", "jackknife"):
        with pytest.warns(InferenceWarning, match=rf"\d+ of \d+ {cov_type} refits failed"):
            fit = mr_glm(
                "y ~ x", study.assign(rare=1 * rare), balance="~ rare", cov_type=cov_type, rng=1
            )
        assert f"{fit.n_failed} of" in fit.summary().as_text()
        # A resample fails if it lacks the one respondent but has a non-respondent.
        assert fit.n_failed == (pytest.approx(318, abs=50) if cov_type == "bootstrap" else 1)


def test_a_jackknife_far_from_linear_is_flagged(actg):
    gaps = {"missing_propensity": "~ cd420 + offtrt", "missing_outcome": "~ cd420 + cd40"}
    with pytest.warns(InferenceWarning, match="far from linear"):
        mr_ate("cd496 ~ arms", actg, propensity="~ age + cd40", outcome="~ age + cd40", **gaps)


@pytest.mark.parametrize(
    ("cov_type", "outcome"), [("propensity", "~ age"), ("efficient", "~ x + z + s")]
)
def test_theorems_approach_the_sandwich_when_their_models_are_right(cov_type, outcome):
    data = make_study(30_000)
    for function, formula, options in (
        (mr_glm, "y ~ x", {"propensity": "~ s + z"}),
        (mr_glm, "event ~ x", {"propensity": "~ s + z", "family": "binomial"}),
        (mr_ate, "full ~ t", {"propensity": "~ x"}),
    ):
        fits = [
            function(formula, data, outcome=outcome, **options, cov_type=c)
            for c in (cov_type, "sandwich")
        ]
        np.testing.assert_allclose(fits[0].bse, fits[1].bse, rtol=0.02)


def test_no_standard_errors(study):
    fit = mr_glm("y ~ x", study, **SINGLE, cov_type="none")
    assert fit.bse.isna().all()
    with pytest.raises(FormulaError, match="needs standard errors"):
        fit.wald_test("x = 0")


def test_a_coefficient_that_rests_on_one_cluster(study):
    data = study.assign(special=1.0 * (study.clinic == 3))
    with pytest.warns(InferenceWarning, match="estimate of 'special' rests on a single cluster"):
        mr_glm("y ~ x + special", data, propensity="~ s", groups="clinic", cov_type="sandwich")
    with pytest.raises(DataError, match="arm 1 all lie in one cluster"):
        mr_ate("full ~ special", data, outcome="~ x", groups="clinic")


def test_a_sandwich_inflated_by_a_nearly_redundant_constraint_is_flagged():
    trial = datasets.simulate_trial(700, rng=11)
    options = {"outcome": "~ cd40", "cov_type": "sandwich"}
    with pytest.warns(InferenceWarning, match="far from linear"):
        fitted = mr_ate("cd420 ~ arms", trial, propensity="~ cd40", **options)
    assert (fitted.bse / mr_ate("cd420 ~ arms", trial, **options).bse).max() > 2
