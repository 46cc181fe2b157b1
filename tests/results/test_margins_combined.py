"""Margins with recoded factors, visits, missing covariates, designs and shifts."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.special import expit

from mrformula import (
    DataError,
    DataWarning,
    FormulaError,
    InferenceWarning,
    MRFormulaError,
    mr_ate,
    mr_glm,
    mr_impute,
    mr_quantreg,
)
from mrformula.analysis.margins.population import variables_of
from tests.formula.r import corpus
from tests.support import SINGLE, assert_same, make_study
from tests.tasks.dropout.panels import MODELS, gee, make_panel

PLAIN = {"method": "cc", "cov_type": "none"}
CORPUS = corpus.make_data()
RECODED = [
    *("factor(1 - trt)", "factor(5 - k)", "factor(dose / 10)", "C(k + 1)", "factor(-dose) * x"),
    *("factor(trt, labels=c('1', '0'))", "as.character(1 - trt)", "factor((k + 1) %% 6)"),
    *("ifelse(h == 'u', 'v', 'u')", "factor(trt) + I(trt * x)", "relevel(factor(dose), '50')"),
]


def assert_margins_are_predictions(formula):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        try:
            fit = mr_glm(formula, CORPUS, **PLAIN)
            fit.predict(CORPUS)
        except MRFormulaError:
            return 0
    checked = 0
    for name in variables_of(fit._record.predictor):
        column = CORPUS[name]
        if column.dtype.kind == "M" or column.hasnans:
            continue
        values = column.drop_duplicates().iloc[:2]
        found = fit.marginal_means(name, at={name: values.tolist()}).params
        for (label, mean), row in zip(found.items(), values.index, strict=True):
            setting = column.iloc[[row] * len(column)].set_axis(column.index)
            expected = fit.predict(CORPUS.assign(**{name: setting})).mean()
            assert mean == pytest.approx(expected, rel=1e-8, abs=1e-8), (formula, label)
            shown = label.removeprefix(f"{name}=")
            assert shown == str(column[row]) or shown not in set(map(str, column)), formula
        checked += 1
    return checked


@pytest.mark.parametrize("term", RECODED)
def test_a_margin_sets_the_column_however_the_formula_recodes_it(term):
    assert assert_margins_are_predictions(f"y ~ {term}")


@settings(max_examples=50)
@given(
    st.sampled_from([*corpus.written("everyday"), *corpus.written("awkward"), *corpus.generated()])
)
def test_margins_are_averaged_predictions_for_the_formulas_of_r(formula):
    assume(assert_margins_are_predictions(formula))


def test_a_recoded_factor_is_contrasted_in_the_columns_order_and_labels_stay():
    plain = mr_glm("y ~ trt", CORPUS, **PLAIN).params["trt"]
    recoded = mr_glm("y ~ factor(1 - trt)", CORPUS, **PLAIN).marginal_effects("trt")
    assert recoded.params.to_dict() == pytest.approx({"trt=1 vs 0": plain})
    named = mr_glm("y ~ factor(trt, labels=c('no', 'yes'))", CORPUS, **PLAIN)
    assert named.marginal_effects("trt").params.to_dict() == pytest.approx({"trt=yes vs no": plain})


@pytest.fixture(scope="module")
def panel():
    data = make_panel(seed=3)
    data = data.assign(months=data["visit"] / 4, label="Visit " + data["visit"].astype(str))
    data = data.assign(late=1 * (data["visit"] > 1), exposure=np.log(data["visit"]))
    return data.assign(dose=data["arm"] * data["visit"] ** 2)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ C(visit) + arm:months", {}),
        ("y ~ label * arm + x", {}),
        ("y ~ visit + arm:late", {}),
        ("count ~ visit * arm", {"offset": "exposure", "family": "poisson"}),
    ],
)
def test_setting_the_visit_sets_what_depends_on_it(panel, formula, options):
    fit = gee(formula, panel, propensity="~ lag(s)", cov_type="sandwich", **options)
    by_visit = fit.marginal_effects("arm", by="visit")
    assert "Test that the effect is equal" in by_visit.summary().as_text()
    loaded = pickle.loads(pickle.dumps(fit))
    assert_same(loaded.marginal_effects("arm", at={"visit": [1, 2, 3]}), by_visit)
    treated = fit.marginal_means("arm", by="visit", at={"arm": 1})
    assert_same(fit.marginal_means("visit", at={"arm": 1, "visit": [1, 2, 3]}), treated)


def test_what_cannot_be_set_with_the_visit_or_the_arm_is_named(panel):
    fit = gee("y ~ visit + late + arm + dose", panel, **PLAIN)
    with pytest.raises(FormulaError, match="'late', which changes with the visit"):
        fit.marginal_means("dose", at={"visit": 2.5})
    fit.marginal_means("arm", at={"visit": 2.5, "late": 1, "dose": 0})
    with pytest.warns(InferenceWarning, match="'dose' changes with 'arm'"):
        fit.marginal_effects("arm")
    with pytest.warns(InferenceWarning, match="'late', 'dose' changes with 'visit'"):
        fit.marginal_effects("visit")


def with_gaps(n, seed=3):
    """The mean of x is 0, but not in the complete rows. `u` is noise."""
    rng = np.random.default_rng(seed)
    z, u, arm = *rng.normal(size=(2, n)), rng.integers(2, size=n)
    x, kind = 0.8 * z + rng.normal(size=n), 1.0 * (rng.random(n) < expit(z))
    y = 1 + arm + x + arm * x + 0.5 * x**2 + kind + rng.normal(size=n)
    seen = np.where(rng.random(n) < expit(0.8 + 0.7 * z), 1, np.nan)
    gaps = {"x": x * seen, "kind": kind * seen, "y": y * seen}
    return pd.DataFrame({"z": z, "u": u, "arm": arm, "w": rng.integers(1, 4, n), **gaps})


FORMULA = "y ~ arm * x + I(x^2) + kind"


def chain(driver):
    return {"x": f"~ {driver}", "kind": f"~ {driver}", "y": "~ arm * x + I(x^2) + kind"}


@pytest.mark.parametrize(
    "models",
    [
        {"outcome": chain("z")},
        {"outcome": [chain("u"), chain("z")], "propensity": "~ u"},
        {"outcome": chain("u"), "propensity": ["~ u", "~ z"]},
    ],
)
def test_with_missing_covariates_any_one_right_model_gives_the_margins(models):
    fit = mr_glm(FORMULA, with_gaps(6000), missing="model", cov_type="sandwich", **models)
    base = 1 + 0.5 * 1.64 + 0.5
    for found, truth in (
        (fit.marginal_means("arm", covariates="sampled"), [base, base + 1]),
        (fit.marginal_effects("x", by="arm", covariates="sampled"), [1, 2]),
    ):
        assert (abs(found.params - truth) < 3 * found.bse).all()
        assert (found.bse < 0.09).all()
    within = fit.marginal_effects("arm", by="kind").params  # E(x | kind) is 0.8 E(z | kind)
    np.testing.assert_allclose(within, [1 - 0.33, 1 + 0.33], atol=0.15)


@pytest.mark.parametrize(
    "models", [{"propensity": "~ z"}, {"outcome": chain("u"), "propensity": "~ z"}]
)
def test_sampled_errors_are_the_derivative_in_the_weights_with_missing_covariates(models):
    data = with_gaps(240).assign(cluster=np.arange(240) % 6)

    def means(**options):
        fit = mr_glm(FORMULA, data, missing="model", **models, **options)
        return fit.marginal_means("arm", covariates="sampled")

    steps = [1 + 1e-5 * (data["cluster"] == each) for each in range(6)]
    moved = [means(weights=each, cov_type="none").params for each in steps]
    found = means(groups="cluster", cov_type="sandwich")
    slopes = (np.array(moved) - found.params.to_numpy()) / 1e-5
    np.testing.assert_allclose(found.cov_params(), 6 * np.cov(slopes.T), rtol=2e-3)


def test_quantiles_and_statsmodels_effects_average_over_missing_covariates_too():
    data, models = with_gaps(1500), {"missing": "model", "outcome": chain("z")}
    fit = mr_glm("y ~ arm * x + kind", data, **models, cov_type="none")
    assert fit.get_margeff(at="all").margeff.shape[0] == fit.nobs_complete
    median = mr_quantreg("y ~ arm * x + kind", data.head(300), **models, n_boot=5, rng=1)
    effect = median.marginal_effects("arm", covariates="sampled")
    assert abs(effect.params.item() - median.params["arm"]) < 0.2


SURVEY = make_study(400).assign(stratum=lambda d: d.index % 4, psu=lambda d: d.index % 16)
FACTORS = np.random.default_rng(0).choice([0.5, 1.5], (400, 10))
DESIGNS = {
    "strata": {"weights": "w", "strata": "stratum", "groups": "psu"},
    "weighted clusters": {"weights": "w", "groups": "psu"},
    "replicates": {
        "weights": "w",
        "replicate_weights": SURVEY[["w"]].to_numpy() * FACTORS,
        "replicate_scale": 0.4,
    },
}


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ("strata", {"cov_type": "sandwich"}),
        ("strata", {"subset": "age > 30"}),
        ("strata", {"cov_type": "bootstrap", "n_boot": 40, "rng": 1}),
        ("weighted clusters", {}),
        ("replicates", {}),
    ],
)
def test_under_a_design_a_saturated_models_margins_are_mr_ates(design, options):
    """Both average the arms' own regressions over the sample, in every reweighting of it."""
    call = {**DESIGNS[design], **options}
    fit = mr_glm("full ~ t * x", SURVEY, method="cc", **call)
    expected = mr_ate("full ~ t", SURVEY, outcome="~ x", method="or", **call)
    means = fit.marginal_means("t")
    assert 'covariates="sampled"' in means.summary().as_text()
    np.testing.assert_allclose(means.params, expected.arm_means)
    np.testing.assert_allclose(means.bse, expected.arms.bse, rtol=0.03)
    np.testing.assert_allclose(fit.marginal_effects("t").bse, expected.bse, rtol=0.03)
    assert (fit.marginal_means("t", covariates="fixed").bse != means.bse).all()


@pytest.mark.parametrize("design", [{}, {"weights": "w"}, {"groups": "psu"}])
def test_elsewhere_the_covariates_are_fixed_unless_asked(design):
    fit = mr_glm("y ~ t * x", SURVEY, **SINGLE, **design)
    means = fit.marginal_means("t")
    assert 'covariates="fixed"' in means.summary().as_text()
    assert_same(means, fit.marginal_means("t", covariates="fixed"))
    with pytest.raises(FormulaError, match="'fixed', 'sampled'"):
        fit.marginal_effects("t", covariates="random")


@pytest.mark.filterwarnings("ignore:The estimate of .* rests on very few")
def test_sampled_subjects_give_the_jackknife_of_refitting_without_each():
    data = make_panel(24, seed=1)

    def effects(rows, **options):
        fit = gee("y ~ visit * arm + arm * x", rows, outcome="~ lag(y)", method="or", **options)
        return fit.marginal_effects("arm", by="visit", scale="ratio", covariates="sampled")

    without = [effects(data[data["id"] != x], cov_type="none").params for x in set(data["id"])]
    found = effects(data)
    expected = np.sqrt(23 * np.log(without).var(axis=0))
    np.testing.assert_allclose(found.bse / found.params, expected, rtol=0.06)


@pytest.mark.filterwarnings("ignore:Donors were not matched")
def test_pooled_margins_refuse_what_needs_the_sampling(study):
    pooled = mr_impute("y", study, **SINGLE | {"outcome": "~ s"}, n_imputations=3, rng=1).fit(
        "y ~ t"
    )
    with pytest.raises(FormulaError, match="take the margins, and pool those"):
        pooled.marginal_means("t", covariates="sampled")
    with pytest.raises(DataError, match="pooled or saved"):
        pooled.marginal_means("t").sensitivity([0, 1])


def test_the_last_visits_tipping_point_does_not_depend_on_the_parametrisation(panel):
    shifts = {"delta": {1: [-4, 0]}, "by": "arm"}
    direct = gee("y ~ 0 + C(visit) + C(visit):arm", panel, **MODELS).sensitivity(**shifts)
    fit = gee("y ~ C(visit) * arm", panel, **MODELS)
    margin = fit.marginal_effects("arm", at={"visit": 3}).sensitivity(**shifts)
    tip = direct.tipping_point("C(visit)[3]:arm")
    assert -4 < tip < 0
    for each in (margin, pickle.loads(pickle.dumps(margin))):
        assert each.tipping_point() == pytest.approx(tip, rel=1e-3)

    unmoved = fit.sensitivity(**shifts)
    assert "call summary('C(visit)[T.3]:arm')" in unmoved.summary().as_text()
    assert "no tipping point" not in unmoved.summary("arm").as_text()
    with pytest.warns(InferenceWarning, match="arm does not depend on the missing values"):
        unmoved.tipping_point("arm")


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_shifted_margin_under_a_design_averages_the_shifted_fit(family):
    call = {**DESIGNS["strata"], "propensity": "~ s", "outcome": "~ x + s", "family": family}
    call |= {"method": "aipw", "cov_type": "sandwich"}
    fit = mr_glm("event ~ x + t", SURVEY, **call)
    found = fit.marginal_means("t").sensitivity([0, 0.1]).summary_frame()
    by_hand = fit.sensitivity([0.1]).summary_frame().set_index("term")["estimate"]
    eta = by_hand["Intercept"] + by_hand["x"] * SURVEY["x"]
    expected = np.average(expit(eta) if family == "binomial" else eta, weights=SURVEY["w"])
    assert found.query("delta > 0")["estimate"].iloc[0] == pytest.approx(expected)
    tiny = fit.marginal_means("t").sensitivity([1e-9]).summary_frame()
    np.testing.assert_allclose(tiny["std_error"], fit.marginal_means("t").bse, rtol=1e-5)


def test_one_arms_shift_can_grow_over_the_visits(panel):
    seen = panel.dropna(subset="y")
    fit = gee("y ~ 0 + C(visit) + C(visit):arm", seen, **MODELS)
    analysis = fit.sensitivity({(1, 2): 1, (1, 3): [0, 2]}, by=["arm", "visit"])
    table = analysis.summary_frame().query("`delta[arm=1, visit=3]` == 2").set_index("term")
    gone = 1 - fit.attendance("arm").loc[1, "share_seen"].to_numpy()
    np.testing.assert_allclose(
        table["estimate"] - fit.params, [0, 0, 0, *gone * [0, 1, 2]], atol=1e-9
    )
    assert (
        "where arm = 1, visit = 3"
        in pickle.loads(pickle.dumps(analysis)).summary("C(visit)[3]:arm").as_text()
    )
    with pytest.raises(FormulaError, match=r"Use \(0, 1\), \(0, 2\)"):
        fit.sensitivity({1: 1}, by=["arm", "visit"])
