"""subgroups() against the same call with subset=, and against one model with an interaction."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

from mrformula import (
    DataError,
    DataWarning,
    FormulaError,
    InferenceWarning,
    compare,
    mr_ate,
    mr_glm,
    mr_mean,
    pool,
)
from tests.support import SINGLE, make_study
from tests.tasks.dropout.panels import FORMULA, MODELS, gee, make_panel
from tests.tasks.examples import EXAMPLES

PLAIN = {"method": "cc", "cov_type": "sandwich"}
NUMBERS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]


def assert_levels_are_subsets(subgroups, fit_to):
    """`fit_to` takes a condition. The subgroups are of the column `g`."""
    for level, rows in subgroups.summary_frame().groupby("level"):
        alone = fit_to(f"g == {level}")
        expected = alone.summary_frame().loc[rows["parameter"]]
        np.testing.assert_allclose(rows[NUMBERS], expected[NUMBERS], rtol=1e-7, atol=1e-12)
        assert (rows["nobs"] == alone.nobs).all()
        np.testing.assert_allclose(
            subgroups.cov_params().loc[rows.index, rows.index],
            alone.cov_params().loc[rows["parameter"], rows["parameter"]],
        )


@pytest.mark.filterwarnings("ignore::mrformula.MRFormulaWarning")
@pytest.mark.parametrize("name", EXAMPLES)
def test_every_tasks_levels_are_the_same_call_with_subset(name):
    example = EXAMPLES[name]
    data = example.make()
    ids = data[example.unit] if example.unit else data.index
    data, clusters = data.assign(g=ids // 2 % 2), "clusters" if example.unit else "groups"
    # Level 1 misses some clusters, and so has fewer degrees of freedom.
    options = {clusters: np.asarray(ids // 4 % (12 - 4 * data["g"])), "n_boot": 6, "rng": 1}
    subgroups = example.call(data, **options).subgroups("g")
    assert_levels_are_subsets(subgroups, lambda rows: example.call(data, subset=rows, **options))
    assert 0 < subgroups.heterogeneity.loc["g", "p_value"] <= 1 or name in ("regression", "dropout")
    loaded = pickle.loads(pickle.dumps(subgroups))
    assert repr(loaded) == repr(subgroups)


def test_margins_and_reference_based_analyses_are_repeated_in_each_level():
    data = make_panel().assign(g=lambda d: d["id"] // 2 % 2)

    def effects(rows=None):
        fit = gee(FORMULA, data, **MODELS, subset=rows, cov_type="sandwich")
        jump = fit.reference_based("arm", kept=0.5)
        return jump.marginal_effects("arm", at={"visit": 3}, covariates="sampled")

    assert_levels_are_subsets(effects().subgroups("g"), effects)


DESIGNS = {
    "rows": {},
    "clusters": {"groups": "clinic"},
    "jackknife": {"groups": "clinic", "cov_type": "jackknife"},
    "strata": {"weights": "w", "groups": "clinic", "strata": "stratum"},
    "strata of rows": {"weights": "w", "strata": "stratum"},
    "replicates": {"weights": "w", "replicate_scale": 0.1, "cov_type": "replicates"},
    "bootstrap": {"groups": "clinic", "cov_type": "bootstrap", "n_boot": 3000, "rng": 1},
}


@pytest.mark.parametrize("design", DESIGNS)
def test_the_joint_covariance_is_that_of_one_model_of_both_levels(study, design):
    """Clinics share an effect, so the means of two levels that they both hold move together."""
    rng = np.random.default_rng(0)
    data = study.assign(y=study["full"] + 2 * rng.normal(size=30)[study["clinic"]])
    data, options = data.assign(stratum=data["clinic"] // 6), PLAIN | DESIGNS[design]
    if design == "replicates":
        factors = rng.choice([0.3, 1.7], (20, 30))[:, data["clinic"]]
        options["replicate_weights"] = (factors * data["w"].to_numpy()).T
    subgroups = mr_mean("y", data, **options).subgroups("z")
    one_model = mr_glm("y ~ 0 + C(z)", data, **options)
    errors = np.outer(one_model.bse, one_model.bse)
    expected = one_model.cov_params().to_numpy() / errors
    assert (expected[0, 1] > 0.5) == ("rows" not in design)
    tolerance = 0.08 if design == "bootstrap" else 0.01
    np.testing.assert_allclose(subgroups.cov_params() / errors, expected, atol=tolerance)


def test_overlapping_variables_and_sampled_margins_are_correlated_rightly(study):
    data = study.assign(again=study["z"], y=study["full"] + 3 * study["x"] * study["t"])
    fit = mr_glm("y ~ t * x", data, **PLAIN, groups="clinic")
    effects = fit.marginal_effects("t", covariates="sampled").subgroups(["z", "again"])
    both = mr_glm("y ~ t * x * z", data, **PLAIN, groups="clinic")
    expected = both.marginal_effects("t", by="z", covariates="sampled").cov_params()
    np.testing.assert_allclose(effects.cov_params(), np.tile(expected, (2, 2)), rtol=1e-6)


def test_heterogeneity_is_the_test_of_the_interaction(study):
    subgroups = mr_glm("full ~ t", study, **PLAIN).subgroups("site")
    terms = smf.ols("full ~ t * site", study).fit(cov_type="HC0").wald_test_terms(scalar=True)
    expected = terms.table.loc["t:site", ["statistic", "df_constraint", "pvalue"]]
    np.testing.assert_allclose(
        subgroups.heterogeneity.loc["site", ["statistic", "df", "p_value"]],
        expected.astype(float),
        rtol=1e-3,
    )


def test_ratios_are_compared_on_the_log_scale_and_shares_have_a_fixed_sum(study):
    ratios = mr_ate("cost ~ t", study, **PLAIN, scale="ratio").subgroups("z")
    logs, errors = np.log(ratios.params), ratios.bse / ratios.params
    cochran = np.ptp(logs) ** 2 / (errors**2).sum()
    assert ratios.heterogeneity.loc["z", "statistic"] == pytest.approx(cochran, rel=1e-6)
    assert ratios.contrasts().tvalues.item() ** 2 == pytest.approx(cochran, rel=1e-6)
    shares = mr_mean("site", study, **PLAIN).subgroups("z").heterogeneity.loc["z"]
    pearson = stats.chi2_contingency(pd.crosstab(study["site"], study["z"]))
    assert (shares["df"], shares["statistic"]) == pytest.approx((2, pearson.statistic), rel=0.03)


def test_confounding_is_adjusted_for_within_each_level():
    rng = np.random.default_rng(1)
    x, g = rng.normal(size=4000), rng.integers(2, size=4000)
    a = rng.binomial(1, expit(x))
    data = pd.DataFrame({"x": x, "g": g, "a": a, "y": a * (1 + g) + 2 * x + rng.normal(size=4000)})
    fit = mr_ate("y ~ a", data, propensity="~ x + C(g)", outcome="~ x * g", cov_type="sandwich")
    subgroups = fit.subgroups("g")  # and the constant terms of its candidates give no warning
    assert (np.abs(subgroups.params - [1, 2]) < 3 * subgroups.bse).all()
    assert subgroups.heterogeneity.loc["g", "p_value"] < 1e-6


@pytest.mark.parametrize(
    ("formula", "by", "within"),
    [
        ("y ~ t * C(g) + x", "g", "y ~ t + x"),
        ("y ~ 0 + C(g) + C(g):t + x", "g", "y ~ t + x"),
        (
            "y ~ t + I(age > 45) + `odd name` + offset(x)",
            "age > 45",
            "y ~ t + `odd name` + offset(x)",
        ),
    ],
)
def test_terms_that_are_constant_in_a_level_are_left_out(study, formula, by, within):
    data = study.assign(g=1 * (study["age"] > 45), **{"odd name": study["s"]})
    subgroups = mr_glm(formula, data, **SINGLE, cov_type="sandwich").subgroups(by)
    assert subgroups.params.notna().all()
    assert_levels_are_subsets(
        subgroups, lambda rows: mr_glm(within, data, **SINGLE, subset=rows, cov_type="sandwich")
    )
    # In t * g, the coefficient of t is the effect in one level, and so is not the overall one.
    assert ("Overall: t " in repr(subgroups)) == ("C(g)" not in formula)


def test_a_level_without_the_reference_never_reports_another_contrast(study):
    data = study[(study["z"] == 1) | (study["arm"] != 0)]
    for fit in (mr_ate("y ~ arm", data, **PLAIN), mr_glm("y ~ C(arm)", data, **PLAIN)):
        table = fit.subgroups("z").summary_frame()
        assert table["estimate"].isna().tolist() == [True, True, False, False]
        assert table["note"].astype(bool).tolist() == [True, True, False, False]
    data = study[(study["z"] == 1) | (study["arm"] != 2)]
    for fit in (mr_ate("y ~ arm", data, **PLAIN), mr_glm("y ~ C(arm)", data, **PLAIN)):
        estimates = fit.subgroups("z").params
        means = data[data["z"] == 0].groupby("arm")["y"].mean()
        assert estimates.isna().tolist() == [False, True, False, False]
        assert estimates.iloc[0] == pytest.approx(means[1] - means[0])


@pytest.mark.filterwarnings("ignore:.*No respondent has the level")
def test_nor_does_a_level_without_the_first_level_of_the_response(study):
    data = study[(study["z"] == 1) | (study["site"] != "north")]
    estimates = mr_glm("site ~ x", data, family="multinomial", **PLAIN).subgroups("z").params
    assert estimates.isna().tolist() == [True, True, False, False]


def test_a_level_that_cannot_be_fitted_says_why_and_the_others_stand(study):
    data = study.assign(
        site=study["site"].mask(study.index.isin(study.query("t == 1").index[:5]), "east")
    )
    subgroups = mr_ate("y ~ t", data, **PLAIN).subgroups("site")
    east, *others = subgroups.summary_frame().itertuples()
    assert (east.level, east.nobs, np.isnan(east.estimate)) == ("east", 5, True)
    assert "1 distinct values" in east.note
    assert all(each.std_error > 0 for each in others)
    assert "No estimate where site=east" in repr(subgroups)
    assert "leaves out 'east'" in repr(subgroups)
    assert subgroups.heterogeneity.loc["site", "n_left_out"] == 1
    assert subgroups.heterogeneity.loc["site", "df"] == len(subgroups.contrasts().params) == 2
    assert subgroups.t_test(np.eye(4)[1]).pvalue == pytest.approx(others[0].p_value)
    with pytest.raises(DataError, match="no estimate of 't, site=east'"):
        subgroups.wald_test(np.eye(4))
    assert "no estimate" in compare([subgroups]).to_text()


def test_rows_with_a_gap_are_counted_among_those_analysed(study):
    data = study.assign(g=study["age"].where(study.index >= 30))
    fit = mr_mean("y", data, **PLAIN, subset=study.index >= 10)
    for by in ("g > 45", "cut(g, c(0, 45, 99))"):
        with pytest.warns(DataWarning, match="missing for 20 of 290 rows"):
            subgroups = fit.subgroups(by)
        assert subgroups.summary_frame()["nobs"].sum() == 270
        assert "missing for 20 of 290" in " ".join(repr(subgroups).split())
        assert "defined before treatment" in " ".join(repr(subgroups).split())


def test_a_subjects_level_may_stand_on_one_of_their_rows():
    data = make_panel().assign(g=lambda d: d["id"] // 2 % 2)
    data = data.assign(once=data["g"].where(data["visit"] == 1))
    fit = gee(FORMULA, data, **MODELS, cov_type="sandwich")
    np.testing.assert_allclose(fit.subgroups("once").params, fit.subgroups("g").params)
    with pytest.raises(DataError, match="changes over time within 240 subjects"):
        fit.subgroups("visit")


def test_the_plot_has_counts_the_overall_estimate_and_the_test(study):
    fit = mr_ate("cost ~ t", study, **PLAIN, scale="ratio")
    subgroups = fit.subgroups(["site", "age > 45"])
    ax = subgroups.plot()
    ticks, texts = ([x.get_text() for x in each] for each in (ax.get_yticklabels(), ax.texts))
    assert ticks[:3] == [
        "Overall (n = 300)",
        "site",
        f"north (n = {(study.site == 'north').sum()})",
    ]
    assert f"heterogeneity p = {subgroups.heterogeneity.loc['site', 'p_value']:.3f}" in texts
    np.testing.assert_allclose(ax.lines[0].get_xdata(), [*fit.params, *subgroups.params])
    assert ax.get_xscale() == "log"


def test_subgroups_pool_and_keep_no_data(study):
    each = [mr_ate("y ~ t", study[k:], **PLAIN).subgroups("z") for k in (0, 30)]
    np.testing.assert_allclose(pool(each).params, (each[0].params + each[1].params) / 2)
    assert study["full"].dropna().to_numpy()[:1].tobytes() not in pickle.dumps(each[0])


def test_a_basis_that_each_level_learns_anew_is_warned_of(study):
    fit = mr_glm("y ~ t + scale(age)", study, **PLAIN)
    with pytest.warns(InferenceWarning, match="built anew from each level's rows"):
        fit.subgroups("z")
    assert len(fit.subgroups("z", term="t").params) == 2


@settings(max_examples=8)
@given(seed=st.integers(0, 1000))
def test_neither_the_order_of_rows_nor_the_names_of_levels_matter(seed):
    data = make_study(120, seed)
    renamed = data.sample(frac=1, random_state=seed).assign(
        z=lambda d: d["z"].map({0: "b", 1: "a"})
    )
    first, second = (
        mr_glm("y ~ x", each, **PLAIN, groups="clinic").subgroups("z") for each in (data, renamed)
    )
    np.testing.assert_allclose(first.cov_params(), second.cov_params().iloc[::-1, ::-1])
    pd.testing.assert_frame_equal(first.heterogeneity, second.heterogeneity)


@pytest.mark.parametrize(
    ("by", "term", "error", "message"),
    [
        ("y > 5", None, FormulaError, "defined by the response"),
        ("is.na(y)", None, FormulaError, "defined by the response"),
        ("r", None, FormulaError, "tells exactly which responses are missing"),
        ("event", None, FormulaError, "tells exactly which responses are missing"),
        ("x", None, FormulaError, "too many for subgroups"),
        ("age > 99", None, DataError, "makes no subgroups"),
        ("t", None, DataError, "No subgroup of 't' has an estimate"),
        ("sight", None, (FormulaError, DataError), "Did you mean 'site'"),
        (["z", "z"], None, FormulaError, "Name it once"),
        ([], None, FormulaError, "is empty"),
        (np.ones(300), None, FormulaError, "Add the values to the data"),
        ("z", "x", FormulaError, "Use one of 't'"),
    ],
)
def test_mistakes(study, by, term, error, message):
    with pytest.raises(error, match=message):
        mr_ate("y ~ t", study, **PLAIN).subgroups(by, term=term)
