"""Survey files as agencies publish them, against R's survey 4.1.1 and against closed forms."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

from mrformula import DataError, MRResults, cel_glm, mr_ate, mr_glm, mr_mean, mr_quantreg
from mrformula.analysis.estimator import Analysis
from mrformula.analysis.fitting.replicate_checks import refuse_other_than_weights
from mrformula.frames.table import Table
from mrformula.problem.sampling import Stratified
from tests.analysis.test_survey_design import (
    DESIGN,
    MODELS,
    NHANES,
    jackknife_replicates,
    make_survey,
    nhanes,  # noqa: F401
)
from tests.support import assert_same
from tests.tasks.dropout.panels import FORMULA, gee, make_panel
from tests.tasks.dropout.panels import MODELS as VISIT_MODELS

SURVEY = make_survey()
LONELY = SURVEY.assign(psu=SURVEY["psu"].where(SURVEY["stratum"] > 1, 0))
PLAIN = {"method": "cc", "cov_type": "sandwich"}


def df_of(fit):
    return fit.t_test(np.eye(len(fit.params))[0]).df_denom


def words(fit):
    return " ".join(repr(fit).split())


@pytest.mark.parametrize(
    ("lonely_psu", "expected"),
    [("certainty", 0.005033476), ("adjust", 0.005577708), ("average", 0.005406821)],
)
def test_lonely_clusters_match_survey(nhanes, lonely_psu, expected):  # noqa: F811
    data = nhanes.query("not (SDMVSTRA in [75, 76] and SDMVPSU == 2)")
    fit = mr_mean("HI_CHOL", data, **NHANES, cov_type="sandwich", lonely_psu=lonely_psu)
    np.testing.assert_allclose([*fit.params, *fit.bse], [0.114125728, expected], rtol=1e-6)
    assert df_of(fit) == 14
    assert f'each of the strata 75, 76. With lonely_psu="{lonely_psu}"' in words(fit)


def test_a_region_matches_survey(nhanes):  # noqa: F811
    fit = mr_mean("HI_CHOL", nhanes, **NHANES, cov_type="sandwich", subset="SDMVSTRA < 78")
    np.testing.assert_allclose([*fit.params, *fit.bse], [0.122259983, 0.011728468], rtol=1e-6)
    assert df_of(fit) == 3


@pytest.mark.parametrize("lonely_psu", ["certainty", "adjust", "average"])
@pytest.mark.parametrize("cov_type", ["sandwich", "jackknife", "bootstrap"])
def test_every_kind_of_error_and_the_exported_weights_treat_lonely_strata(lonely_psu, cov_type):
    data = LONELY.assign(y=LONELY["full"] + 0.6 * (LONELY["stratum"] == 0))
    options = {"method": "cc", "cov_type": cov_type, "n_boot": 2000, "rng": 1}
    fit = mr_mean("y", data, **DESIGN, **options, lonely_psu=lonely_psu, fpc=0.2)
    influence = data["w"] * (data["y"] - fit.params.item()) / data["w"].sum()
    totals = influence.groupby([data["stratum"], data["psu"]]).sum()
    others = (totals.groupby("stratum").var() * totals.groupby("stratum").size()).sum()
    own = {"certainty": 0, "adjust": (totals[:2] ** 2).sum(), "average": 2 * others / 5}
    assert own["adjust"] > 0.4 * others
    expected = np.sqrt(0.8 * (others + own[lonely_psu]))
    assert fit.bse.item() == pytest.approx(expected, rel=1e-8 if cov_type == "sandwich" else 0.08)
    if cov_type == "bootstrap":
        width = np.ptp(fit.conf_int(0.2, method="percentile").to_numpy())
        assert width == pytest.approx(2 * stats.norm.isf(0.1) * expected, rel=0.12)
    if cov_type != "sandwich":
        table = fit.survey_weights()
        means = data["y"] @ table / table.sum()
        variance = table.attrs["replicate_scale"] @ (means.iloc[1:] - means["weight"]) ** 2
        assert variance**0.5 == pytest.approx(fit.bse.item(), rel=0.02)


def test_a_lonely_stratum_that_plays_no_part_needs_no_remedy():
    expected = mr_mean("y", LONELY.query("stratum > 1"), **DESIGN, **MODELS)
    assert_same(mr_mean("y", LONELY, **DESIGN, **MODELS, subset="stratum > 1"), expected)
    unasked = LONELY.assign(y=LONELY["y"].where(LONELY["stratum"] > 1))
    expected = mr_mean("y", LONELY.query("stratum > 1"), **DESIGN, **PLAIN)
    assert_same(mr_mean("y", unasked, **DESIGN, **PLAIN), expected)
    with pytest.raises(DataError, match="only one cluster"):  # its covariates then count
        mr_mean("y", unasked, **DESIGN, **MODELS)


def test_the_average_is_over_the_strata_of_the_subpopulation():
    options = {**DESIGN, **PLAIN, "lonely_psu": "average"}
    expected = mr_mean("y", LONELY.query("stratum < 4"), **options)
    assert_same(mr_mean("y", LONELY, **options, subset="stratum < 4"), expected)


@settings(max_examples=6)
@given(st.sets(st.integers(0, 6), min_size=2))
def test_whole_strata_have_the_degrees_of_freedom_of_their_own_design(strata):
    inside = SURVEY["stratum"].isin(strata)
    expected = mr_mean("full", SURVEY[inside], **DESIGN, method="cc").conf_int()
    replicates, scales = jackknife_replicates(SURVEY)
    published = {"weights": "w", "replicate_weights": replicates, "replicate_scale": scales}
    for design in (DESIGN, published):
        fit = mr_mean("full", SURVEY, **design, method="cc", subset=inside)
        np.testing.assert_allclose(fit.conf_int(), expected)


@pytest.mark.parametrize("design", [DESIGN, {"groups": "clinic"}, {}])
def test_stated_degrees_of_freedom_reach_all_that_follows(design):
    fit = pickle.loads(pickle.dumps(mr_glm("y ~ t", SURVEY, **MODELS, **design, df=4.5)))
    for frame in (fit.summary_frame(), fit.sensitivity([0, 1]).summary_frame()):
        margin = (frame["conf_high"] - frame["estimate"]) / frame["std_error"]
        np.testing.assert_allclose(margin, stats.t.isf(0.025, 4.5))
    assert df_of(fit.marginal_effects("t")) == 4.5
    assert fit.survey_weights(replicates=False).attrs["df"] == 4.5


def test_weights_come_from_population_counts_or_fractions():
    population = SURVEY["site"].map({"north": 150, "south": 400, "west": 5000})
    weights = population / SURVEY.groupby("site")["x"].transform("size")
    options = {**MODELS, "strata": "site", "subset": "age > 30"}
    expected = mr_mean("y", SURVEY, **options, fpc=population, weights=weights)
    assert "come from fpc" not in words(expected)
    for fpc in (population, 1 / weights):
        fit = pickle.loads(pickle.dumps(mr_mean("y", SURVEY, **options, fpc=fpc)))
        assert_same(fit, expected)
        assert "The sampling weights come from fpc" in words(fit)
        pd.testing.assert_frame_equal(
            *(x.survey_weights(replicates=False) for x in (fit, expected))
        )


def test_a_result_saved_before_these_corrections_recompiles_as_it_was_fitted():
    fit = mr_mean("y", SURVEY, **MODELS, strata="site")
    record, population = fit._record, SURVEY["site"].map({"north": 200, "south": 400, "west": 900})
    inputs = replace(record.inputs, per_row=record.inputs.per_row | {"fpc": population})
    np.testing.assert_allclose(Analysis.of(replace(record, inputs=inputs)).full.params, fit.params)

    replicates, scales = jackknife_replicates(SURVEY)
    design = {"weights": "w", "replicate_weights": replicates, "replicate_scale": scales}
    fit = mr_mean("y", SURVEY, **MODELS, **design)
    record, flag = fit._record, {"replicate weight 1": SURVEY["w"] ** 0}
    inputs = replace(record.inputs, per_row=record.inputs.per_row | flag)
    older = replace(record, inputs=inputs, spec=replace(record.spec, vets_replicates=False))
    pd.testing.assert_frame_equal(MRResults(older).balance(), fit.balance())


def test_the_bootstrap_of_clusters_is_rescaled_without_strata():
    data = SURVEY.assign(cluster=SURVEY.index % 4)
    options = {"method": "cc", "cov_type": "bootstrap", "n_boot": 4000, "rng": 1}
    fit = mr_mean("full", data, groups="cluster", **options)
    assert fit.bse.item() == pytest.approx(data.groupby("cluster")["full"].mean().sem(), rel=0.03)
    assert "rescaled bootstrap of 4 clusters" in repr(fit)


def successive_differences(weights, count=16):
    signs = linalg.hadamard(count)
    first = np.arange(len(weights)) % count
    factors = 1 + (signs[first] - signs[(first + 1) % count]) / 8**0.5
    columns = [f"REPWTP{r + 1}" for r in range(count)]
    return pd.DataFrame(np.asarray(weights)[:, None] * factors, columns=columns)


@pytest.mark.parametrize(
    ("name", "scale"), [("brr", 1 / 16), ("JK1", 15 / 16), ("jk2", 1), ("sdr", 4 / 16)]
)
def test_a_named_scale_with_negative_replicates(name, scale):
    replicates = successive_differences(SURVEY["w"])
    replicates.iloc[:40:3, 2] = -0.5
    design = {"weights": "w", "replicate_weights": replicates, "replicate_scale": name}
    fit = mr_mean("full", SURVEY, method="cc", **design)
    means = SURVEY["full"] @ replicates / replicates.sum()
    assert fit.bse.item() ** 2 == pytest.approx(scale * ((means - fit.params.item()) ** 2).sum())
    assert ("Check replicate_scale" in words(fit)) == (name != "sdr")


@pytest.mark.parametrize("unit", [1, 300])
def test_flags_and_factors_are_noticed_even_when_the_weights_average_one(unit):
    weights = unit * np.random.default_rng(0).gamma(8, 1 / 8, len(SURVEY))
    good = successive_differences(weights)
    factors = good.div(weights, axis=0).round(6)
    for replicates, message in (
        (good.assign(FLAG=1), "'FLAG' of replicate weight 17 is not a weight"),
        (good.assign(FLAG=0), "'FLAG' of replicate weight 17 is not a weight"),
        (good.assign(SERIAL=SURVEY.index + 10**4), "'SERIAL' .* is not a weight"),
        (good.assign(REPWTP3=factors["REPWTP3"]), "'REPWTP3' .* is not a weight"),
        (factors, "if these are factors"),
    ):
        design = {"weights": weights, "replicate_weights": replicates, "replicate_scale": "sdr"}
        with pytest.raises(DataError, match=message):
            mr_mean("full", SURVEY, method="cc", **design)


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(2, 6), st.sampled_from([0, 0.05, 1]))
def test_true_replicates_of_small_uneven_designs_are_never_refused(seed, n_strata, size, spread):
    rng, count = np.random.default_rng(seed), n_strata * size
    clusters = np.repeat(np.arange(count), rng.integers(1, 40, count))
    weights = rng.integers(1, 4, count)[clusters] * rng.lognormal(0, spread, len(clusters))
    strata = {"strata": np.arange(count) // size, "fractions": np.zeros(n_strata)}
    sampling, table = Stratified(weights, clusters, **strata), Table(pd.DataFrame(weights), {})
    for replicates in (sampling.deletions(np.arange(count)), sampling.resamples(rng, 100)):
        assert refuse_other_than_weights(replicates, weights, [""] * len(replicates), table) is None


@pytest.fixture(scope="module")
def practices():
    panel = make_panel(150, seed=1)
    return panel.assign(practice=panel["id"] % 3, region=panel["id"] % 4, label=panel["id"] % 12)


@pytest.mark.parametrize("cov_type", ["sandwich", "jackknife", "bootstrap"])
def test_clusters_of_subjects_give_the_errors_of_a_clustered_regression(practices, cov_type):
    options = {"method": "cc", "cov_type": cov_type, "weights": "w", "n_boot": 50, "rng": 1}
    seen = practices.dropna(subset="y")
    for name, design in (("label", {}), ("practice", {"strata": "region", "fpc": 10})):
        fit = gee(FORMULA, seen, clusters=name, **design, **options)
        expected = mr_glm(FORMULA, seen, groups=name, **design, **options)
        assert_same(fit, expected, rtol=1e-6)
        assert df_of(fit) == df_of(expected) == (8 if design else 11)


@pytest.mark.filterwarnings("ignore:The estimate of .* rests on very few")
def test_deleting_a_cluster_of_subjects_redoes_the_adjustment(practices):
    data = practices.assign(label=practices["id"] % 5)
    fit = gee(FORMULA, data, **VISIT_MODELS, clusters="label")
    cold = [
        gee(FORMULA, data[data["label"] != label], **VISIT_MODELS, cov_type="none").params
        for label in range(5)
    ]
    np.testing.assert_allclose(fit.bse, np.std(cold, axis=0) * 2, rtol=0.01)


@pytest.mark.parametrize(
    ("function", "formula", "options"),
    [
        (mr_glm, "event ~ x", {**MODELS, "family": "binomial"}),
        (mr_mean, "cut(y, c(-Inf, 4, 6, Inf))", {**MODELS, "calibration": "entropy"}),
        (mr_ate, "y ~ arm", {"propensity": "~ x", "missing_propensity": "~ s"}),
        (mr_quantreg, "y ~ 1", MODELS),
        (cel_glm, "y ~ x", {**MODELS, "bandwidth": 0.6}),
    ],
)
def test_every_task_takes_a_few_negative_replicate_weights(function, formula, options):
    replicates = successive_differences(SURVEY["w"], 8)
    negative = replicates.mask(np.random.default_rng(0).random(replicates.shape) < 0.01, -0.01)
    design = {**options, "weights": "w", "replicate_scale": 0.48}
    fit, expected = (
        function(formula, SURVEY, **design, replicate_weights=each)
        for each in (negative, negative.clip(lower=0))
    )
    assert fit.n_failed == 0
    np.testing.assert_allclose(fit.bse, expected.bse, rtol=0.02)
