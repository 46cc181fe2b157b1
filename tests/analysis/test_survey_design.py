"""Survey designs, against R's survey package and against their definitions."""

import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from mrformula import (
    DataError,
    DataWarning,
    FormulaError,
    InferenceWarning,
    cel_glm,
    mr_ate,
    mr_glm,
    mr_mean,
    mr_quantreg,
)
from tests.support import SINGLE, assert_same, make_study

NHANES = {"weights": "WTMEC2YR", "strata": "SDMVSTRA", "groups": "SDMVPSU", "method": "cc"}
DESIGN = {"weights": "w", "strata": "stratum", "groups": "psu"}
MODELS = {"propensity": "~ s + z", "outcome": "~ x + s"}


@pytest.fixture(scope="module")
def nhanes():
    path = Path(os.environ.get("MRFORMULA_DATA", "")) / "nhanes.csv"
    if not path.exists():
        reason = "nhanes.csv is not at hand; name its folder in MRFORMULA_DATA"
        (pytest.fail if os.environ.get("MRFORMULA_REQUIRE_DATA") else pytest.skip)(reason)
    return pd.read_csv(path)


def make_survey(seed=0, n=400):
    """Seven strata, of which the last has three clusters and the others two."""
    data = make_study(n, seed)
    cluster = data["clinic"] % 15
    return data.assign(
        stratum=np.minimum(cluster // 2, 6), psu=np.where(cluster == 14, 2, cluster % 2)
    )


@pytest.fixture
def survey():
    return make_survey()


def jackknife_replicates(data):
    columns, scales = {}, []
    for (stratum, psu), _ in data.groupby(["stratum", "psu"]):
        inside = data["stratum"] == stratum
        size = data.loc[inside, "psu"].nunique()
        columns[f"rep{stratum}{psu}"] = data["w"] * np.where(
            inside, (data["psu"] != psu) * size / (size - 1), 1
        )
        scales.append((size - 1) / size)
    return pd.DataFrame(columns), scales


@pytest.mark.parametrize(
    ("cov_type", "mean", "in_subset", "logistic"),
    [  # survey 4.1.1
        (
            "sandwich",
            0.0054458397,
            0.010384645,
            [0.1289756, 0.0864402, 0.1617129, 0.2953600, 0.0767609],
        ),
        (
            "jackknife",
            0.0054496639,
            0.010392275,
            [0.1291276, 0.0867389, 0.1623139, 0.2985354, 0.0767976],
        ),
    ],
)
def test_complete_cases_match_survey_on_nhanes(nhanes, cov_type, mean, in_subset, logistic):
    options = {**NHANES, "cov_type": cov_type}
    for subset, expected in ((None, [0.1121429563, mean]), ("race == 3", [0.07864006, in_subset])):
        fit = mr_mean("HI_CHOL", nhanes, **options, subset=subset)
        np.testing.assert_allclose([*fit.params, *fit.bse], expected, rtol=2e-5)
        held = ". The analysis uses 30 of the clusters" if subset else ", which give 16 degrees"
        assert f"31 clusters in 15 strata{held}" in repr(fit)
    fit = mr_glm("HI_CHOL ~ factor(race) + RIAGENDR", nhanes, family="binomial", **options)
    np.testing.assert_allclose(
        fit.params, [-2.531022, 0.199519, -0.293989, -0.0309998, 0.231838], rtol=1e-5
    )
    np.testing.assert_allclose(fit.bse, logistic, rtol=2e-5)
    np.testing.assert_allclose(fit.pvalues, 2 * stats.t.sf(abs(fit.tvalues), 16))
    assert fit.wald_test("RIAGENDR = 0").df_denom == 16


def test_clusters_numbered_within_strata_are_noticed(nhanes):
    with pytest.warns(DataWarning, match="only 3 clusters.*pass strata="):
        mr_mean("HI_CHOL", nhanes, weights="WTMEC2YR", groups="SDMVPSU", method="cc")


@pytest.mark.parametrize("cov_type", ["sandwich", "jackknife", "bootstrap"])
def test_a_stratified_mean_has_its_textbook_variance(study, cov_type):
    sizes = study.groupby("site")["full"].transform("size")
    population = study["site"].map({"north": 120, "south": 400, "west": 5000})
    fit = mr_mean(
        "full",
        study,
        method="cc",
        strata="site",
        fpc=population,
        weights=population / sizes,
        cov_type=cov_type,
        n_boot=4000,
        rng=1,
    )
    strata = (
        study.assign(N=population)
        .groupby("site")
        .agg(N=("N", "first"), n=("N", "size"), v=("full", "var"))
    )
    variance = strata.eval("N**2 * (1 - n / N) * v / n").sum() / strata["N"].sum() ** 2
    assert fit.bse.item() == pytest.approx(
        variance**0.5, rel=0.03 if cov_type == "bootstrap" else 1e-6
    )
    assert "300 rows in 3 strata, with a finite population correction" in repr(fit)


@pytest.mark.parametrize(
    ("function", "formula", "options"),
    [
        (mr_glm, "count ~ x", {**SINGLE, "family": "poisson"}),
        (mr_mean, "y", {**MODELS, "method": "ensemble", "subset": "age > 30"}),
        (mr_ate, "y ~ t", {"propensity": "~ x", "missing_propensity": "~ s"}),
        (cel_glm, "y ~ x", {**SINGLE, "bandwidth": 0.6}),
    ],
)
def test_the_jackknife_redoes_the_whole_adjustment(survey, function, formula, options):
    replicates, scales = jackknife_replicates(survey)
    fit = function(formula, survey, **options, **DESIGN)
    cold = [
        function(formula, survey, **options, weights=w, cov_type="none").params
        for _, w in replicates.items()
    ]
    np.testing.assert_allclose(
        fit.bse, np.sqrt(scales @ (np.array(cold) - fit.params.values) ** 2), rtol=0.01
    )
    published = function(
        formula,
        survey,
        **options,
        weights="w",
        replicate_weights=replicates,
        replicate_scale=scales,
    )
    assert_same(published, fit)
    np.testing.assert_allclose(published.conf_int(), fit.conf_int(), rtol=1e-5)


@pytest.mark.parametrize("rho", [0, 0.5])
def test_half_samples_give_the_linearised_variance(rho):
    data = make_study(2000).assign(
        stratum=lambda d: d["clinic"] // 2, psu=lambda d: d["clinic"] % 2
    )
    signs = linalg.hadamard(16)[:, 1 + data["stratum"]] * (2 * data["psu"].values - 1)
    names = [f"r{k}" for k in range(16)]
    data[names] = (data["w"].values * (1 + (1 - rho) * signs)).T
    fit = mr_mean(
        "y",
        data,
        **MODELS,
        weights="w",
        replicate_weights=names,
        replicate_scale=1 / (16 * (1 - rho) ** 2),
    )
    np.testing.assert_allclose(
        fit.bse, mr_mean("y", data, **MODELS, **DESIGN, cov_type="sandwich").bse, rtol=0.03
    )
    assert "16 replicate weights, which give 15 degrees" in repr(fit)


@given(st.integers(0, 10**6), st.sampled_from(["sandwich", "jackknife"]))
def test_a_subset_is_a_weight_of_zero_and_keeps_its_empty_clusters(seed, cov_type):
    data = make_survey(seed)
    inside = (data["age"] > 35) & (data["clinic"] % 15 != 3)
    data.loc[~inside, "s"] = np.nan  # rows outside the subset are never looked at
    options = {"method": "cc", "cov_type": cov_type, **DESIGN}
    fit = mr_mean("full", data, **options, subset=inside.sample(frac=1, random_state=0))
    assert_same(fit, mr_mean("full", data, **{**options, "weights": data["w"] * inside}))
    assert (fit.weights > 0).equals(inside)
    if cov_type == "sandwich":
        data["u"] = inside * data["w"] * (data["full"] - fit.params.item()) / (data["w"] @ inside)
        totals = data.groupby(["stratum", "psu"])["u"].sum().groupby("stratum")
        assert fit.bse.item() == pytest.approx((totals.var() * totals.size()).sum() ** 0.5)


def test_a_subset_without_a_design_is_a_filter_and_clusters_are_kept(study):
    limit = 30  # noqa: F841
    fit = mr_glm("y ~ x", study, **SINGLE, subset='age > limit & site != "west"')
    filtered = mr_glm("y ~ x", study.query("age > 30 and site != 'west'"), **SINGLE)
    assert_same(fit, filtered)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).balance(), filtered.balance())
    assert fit.fittedvalues.dropna().index.equals(filtered.fittedvalues.index)
    clustered = mr_glm("y ~ x", study, **SINGLE, groups="clinic", subset="clinic < 20")
    assert "jackknife over 30 clusters" in repr(clustered)
    assert clustered.wald_test("x = 0").df_denom == 19


def test_the_rescaled_bootstrap_agrees_and_serves_quantiles():
    data = make_survey(n=1500)
    options = {**MODELS, **DESIGN, "rng": 1}
    resampled = mr_mean("y", data, **options, cov_type="bootstrap")
    np.testing.assert_allclose(resampled.bse, mr_mean("y", data, **options).bse, rtol=0.08)
    assert "rescaled bootstrap of 15 clusters in 7 strata" in repr(
        mr_quantreg("y ~ 1", data, **options, n_boot=20)
    )
    replicates, scales = jackknife_replicates(data)
    with pytest.warns(InferenceWarning, match="jackknife replicates, which do not"):
        mr_quantreg(
            "y ~ 1",
            data,
            **MODELS,
            weights="w",
            replicate_weights=replicates,
            replicate_scale=scales,
        )


def test_a_stratum_taken_with_certainty_adds_no_variance(survey):
    data = survey.assign(psu=survey["psu"].where(survey["stratum"] > 0, 0))
    options = {**DESIGN, "method": "cc", "fpc": np.where(data["stratum"] == 0, 1, 1e12)}
    errors = [
        mr_mean("full", data, **options, cov_type=c, rng=1).bse.item()
        for c in ("sandwich", "jackknife", "bootstrap")
    ]
    np.testing.assert_allclose(errors[1:], errors[0], rtol=0.08)


@pytest.mark.parametrize("options", [{}, {"cov_type": "bootstrap", "n_boot": 40, "rng": 1}])
def test_exported_weights_give_the_fit_in_other_software(survey, options):
    fit = mr_mean("y", survey, **MODELS, **DESIGN, **options, subset="age > 25")
    table = fit.survey_weights()
    means = survey["y"].fillna(0) @ table / table.sum()
    assert means["weight"] == pytest.approx(fit.params.item())
    variance = table.attrs["replicate_scale"] @ (means.iloc[1:] - means["weight"]) ** 2
    assert variance**0.5 == pytest.approx(fit.bse.item(), rel=0.05 if options else 1e-6)
    assert table["weight"].sum() == pytest.approx(survey.query("age > 25")["w"].sum())
    with pytest.raises(FormulaError, match="weights alone do not give"):
        mr_mean("y", survey, **MODELS, method="aipw").survey_weights(replicates=False)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (
            lambda d: {"groups": d["psu"] * (d["stratum"] != 2)},
            DataError,
            "one cluster in the stratum 2.*Merge",
        ),
        (
            lambda d: {"strata": d["stratum"].where(d.index != 7)},
            DataError,
            "strata is missing in 1 of 400",
        ),
        (
            lambda d: {"groups": d["psu"].where(d.index != 7)},
            DataError,
            "groups is missing in 1 of 400",
        ),
        (lambda d: {"fpc": 2}, DataError, "fpc is 2 in the stratum 6, but the sample alone has 3"),
        (lambda d: {"fpc": -0.1}, DataError, "every stratum its sampling fraction"),
        (lambda d: {"lonely_psu": "ajust"}, FormulaError, "Did you mean 'adjust'"),
        (lambda d: {"df": 0}, FormulaError, "df must be a positive number"),
        (lambda d: {"df": "12"}, FormulaError, "df must be a positive number"),
        (lambda d: {"fpc": "age"}, DataError, "fpc varies within"),
        (
            lambda d: {"replicate_weights": ["w", "age"], "replicate_scale": 1},
            FormulaError,
            "count it twice",
        ),
        (lambda d: {"replicate_scale": 1}, FormulaError, "is for replicate_weights"),
        (lambda d: {"cov_type": "replicates"}, FormulaError, "needs replicate_weights"),
        (lambda d: {"subset": True}, FormulaError, "takes a condition as text"),
        (lambda d: {"subset": "age"}, FormulaError, "true or false"),
        (lambda d: {"subset": "age > 99"}, DataError, "none of the 400 rows"),
        (lambda d: {"subset": "y > 5"}, DataError, "'y' is missing"),
        (lambda d: {"subset": d["y"].convert_dtypes() > 5}, DataError, "subset is missing"),
    ],
)
def test_design_errors(survey, change, error, message):
    with pytest.raises(error, match=message):
        mr_mean("y", survey, **MODELS, **{**DESIGN, **change(survey)})


def test_replicate_errors(survey):
    replicates = jackknife_replicates(survey)[0]
    valid = {"weights": "w", "replicate_weights": replicates, "replicate_scale": 0.5}
    for change, message in (
        ({"replicate_scale": None}, "4/15 for successive differences"),
        ({"replicate_scale": [1, 1]}, "one for each of the 15"),
        ({"weights": None}, "Pass weights="),
        ({"replicate_weights": "rep"}, "two or more columns"),
        ({"replicate_scale": "fay"}, "For Fay's method, pass the value"),
        ({"replicate_weights": replicates / 100}, "if these are factors"),
        ({"replicate_weights": replicates.mask(replicates == 0)}, "replicate weight 1 is missing"),
        ({"cov_type": "bootstrap"}, "not valid for replicate weights"),
    ):
        with pytest.raises((DataError, FormulaError), match=message):
            mr_mean("y", survey, **MODELS, **{**valid, **change})


def test_exported_weights_leave_out_the_number_of_trials(survey):
    data = survey.assign(n=survey["age"], k=survey["count"].clip(upper=20))
    fit = mr_glm("cbind(k, n - k) ~ x", data, family="binomial", method="cc", **DESIGN)
    adjustment = (fit.survey_weights()["weight"] / data["w"])[data["r"] == 1]
    np.testing.assert_allclose(adjustment, (data["w"] @ data["n"]) / data.eval("w * n * r").sum())
