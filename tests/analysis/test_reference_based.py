"""Jump to reference and copy increments, against other software, closed forms and refits."""

import pickle

import numpy as np
import pytest

from mrformula import (
    DataError,
    DataWarning,
    FormulaError,
    InferenceWarning,
    compare,
    mr_ate,
    mr_gee,
    mr_glm,
    mr_quantreg,
)
from tests.support import SINGLE, assert_influence_is_the_derivative, assert_same, make_study
from tests.tasks.dropout.conftest import antidepressant  # noqa: F401
from tests.tasks.dropout.panels import MODELS, gee, make_panel

# DRUG minus PLACEBO at visits 4 to 7 without patient 3618, from a separate NumPy prototype.
PROTOTYPE = {
    0: ([0.0016, -1.3992, -2.046, -2.1883], [0.698, 0.8776, 0.8606, 0.8621]),
    1: ([0.0016, -1.399, -2.1431, -2.5462], [0.698, 0.9099, 0.9313, 1.005]),
}
RBMI = -2.126, 0.858  # at visit 7, with that patient, by conditional mean imputation
PANEL = make_panel(seed=4, gaps=0.05, lost_at_first=True)
PANEL = PANEL.assign(three=PANEL["id"] % 3)


def depression(trial):
    outcome = "~ THERAPY + BASVAL + history(CHANGE)"
    formula = "CHANGE ~ C(VISIT) * (THERAPY + BASVAL)"
    return mr_gee(formula, trial, groups="PATIENT", time="VISIT", outcome=outcome)


def drug_effects(fit, kept):
    assumed = fit.reference_based("THERAPY", reference="PLACEBO", kept=kept)
    return assumed.marginal_effects("THERAPY", by="VISIT", at={"THERAPY": ["PLACEBO", "DRUG"]})


def test_the_antidepressant_trial(antidepressant):  # noqa: F811
    monotone = depression(antidepressant.query("PATIENT != 3618"))
    for kept, (effects, errors) in PROTOTYPE.items():
        found = drug_effects(monotone, kept)
        np.testing.assert_allclose(found.params, effects, atol=2e-4)
        np.testing.assert_allclose(found.bse, errors, rtol=0.005)
    found = drug_effects(depression(antidepressant), 0)
    np.testing.assert_allclose([found.params.iloc[-1], found.bse.iloc[-1]], RBMI, atol=0.004)


@pytest.mark.parametrize(
    ("response", "family"), [("y", "gaussian"), ("event", "binomial"), ("count", "poisson")]
)
@pytest.mark.parametrize("kept", [0, 0.4])
def test_in_a_saturated_model_each_arm_loses_its_dropouts_share_of_the_effect(
    response, family, kept
):
    fit = gee(f"{response} ~ C(visit) * C(three)", PANEL, propensity="~ lag(s)", family=family)
    means = fit.marginal_means("three", by="visit").params.to_numpy().reshape(3, 3)
    theta = np.vstack([np.zeros(3), means - means[:, [2]]])  # by last visit, from none
    last = PANEL["visit"].where(PANEL[response].notna(), 0).groupby(PANEL["id"]).transform("max")
    shift = (kept * theta[last, PANEL["three"]] - theta[PANEL["visit"], PANEL["three"]]) * (
        PANEL["visit"] > last
    )
    expected = means.ravel() + shift.groupby([PANEL["visit"], PANEL["three"]]).mean().to_numpy()

    assumed = fit.reference_based("three", reference=2, kept=kept)
    np.testing.assert_allclose(assumed.marginal_means("three", by="visit").params, expected)
    assert_influence_is_the_derivative(assumed)


@pytest.mark.parametrize(
    "design",
    [
        {"cov_type": "sandwich", "weights": "w", "strata": "site"},
        {"cov_type": "bootstrap", "n_boot": 200, "rng": 1},
    ],
)
def test_it_has_what_its_fit_has(design):
    fit = gee("y ~ C(visit) * arm", PANEL, **MODELS, **design)
    jump = fit.reference_based("arm")
    assert type(jump) is type(fit)
    assert "Jump to Reference" in jump.summary().as_text()
    exact = gee("y ~ C(visit) * arm", PANEL, **MODELS, **{**design, "cov_type": "jackknife"})
    np.testing.assert_allclose(jump.bse, exact.reference_based("arm").bse, rtol=0.15)

    loaded = pickle.loads(pickle.dumps(jump))
    means = loaded.marginal_means("visit", by="arm").params.to_numpy()
    np.testing.assert_allclose(loaded.visit_means("arm")["adjusted"], means)
    np.testing.assert_allclose(loaded.predict(PANEL), loaded.fittedvalues)
    np.testing.assert_allclose(loaded.drop_one().iloc[0], jump.params)
    shifted = loaded.sensitivity([1e-9]).summary_frame()
    np.testing.assert_allclose(
        shifted[["estimate", "std_error"]].T, [jump.params, jump.bse], rtol=1e-3
    )
    assert_same(loaded.reference_based("arm", kept=1), fit.reference_based("arm", kept=1))
    assert compare({"MAR": fit, "J2R": jump}).summary_frame()["estimate"].nunique() > len(
        fit.params
    )


def test_a_column_made_from_the_arm_is_set_with_it():
    data = PANEL.assign(dose=PANEL["arm"] * PANEL["visit"] * PANEL["x"])
    written, as_column = (
        gee(f"y ~ visit + arm + {term}", data, propensity="~ lag(s)", cov_type="sandwich")
        for term in ("I(arm * visit * x)", "dose")
    )
    expected = written.reference_based("arm", kept=0.5)
    assert_same(as_column.reference_based("arm", kept=0.5), expected)
    with pytest.warns(InferenceWarning, match="'dose' changes with 'arm'"):
        as_column.reference_based("arm", reference=1)


def test_a_default_reference_that_is_not_the_control_warns():
    data = make_study().assign(t=lambda d: d["t"].map({0: "Placebo", 1: "Drug"}))
    fit = mr_glm("y ~ t", data, **SINGLE, cov_type="none")
    with pytest.warns(DataWarning, match="'Placebo' looks like the control"):
        assert fit.reference_based("t").params.equals(
            fit.reference_based("t", reference="Drug").params
        )


def test_without_visits_a_non_respondent_keeps_a_share_of_the_effect():
    data = make_study()
    fit = mr_glm("y ~ t", data, **SINGLE)
    lost = data.query("t == 1")["y"].isna().mean()
    found = fit.reference_based("t", kept=0.25)
    np.testing.assert_allclose(found.params, fit.params * [1, 1 - 0.75 * lost])
    assert_same(fit.reference_based("t", kept=1), fit, rtol=1e-4)
    assert_influence_is_the_derivative(
        mr_glm("count ~ t * x", data, **SINGLE, family="poisson", offset="z").reference_based("t")
    )


def test_refusals_name_the_cause():
    data = make_study()
    fit, gaps = mr_glm("y ~ t + x", data, **SINGLE), data.assign(x=data["x"].where(data["z"] > 0))
    visits = gee("y ~ visit * arm", PANEL, method="cc")
    for result, arguments, message in (
        (fit, {"variable": "x"}, "continuous"),
        (fit, {"variable": "z"}, "not a variable of"),
        (fit, {"reference": 2}, "no level 2"),
        (fit, {"reference": [0, 1]}, "one level"),
        (fit, {"kept": 50}, "from 0"),
        (visits, {"variable": "visit"}, "changes within subjects"),
        (mr_ate("y ~ t", data, missing_propensity="~ s"), {"variable": "x"}, "not a variable of"),
        (mr_quantreg("y ~ t", data, **SINGLE, cov_type="none"), {}, "mr_gee or mr_glm"),
        (mr_glm("y ~ t + x", gaps, missing="model", propensity="~ s"), {}, "gaps in 'x'\\. Leave"),
    ):
        with pytest.raises(FormulaError, match=message):
            result.reference_based(**{"variable": "t", **arguments})
    with pytest.raises(DataError, match="no assumption to vary"):
        mr_glm("full ~ t", data, method="cc").reference_based("t")
    with pytest.raises(FormulaError, match="No weights reproduce"):
        fit.reference_based("t").survey_weights()
