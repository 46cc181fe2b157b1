import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from mrformula import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    InferenceWarning,
    datasets,
    mr_glm,
    mr_impute,
    pool,
)
from mrformula.errors import collected_warnings
from mrformula.tasks.imputation import _compress
from tests.support import assert_same

MODELS = {
    "propensity": ["~ s + z", "~ x"],
    "outcome": ["~ x + s", "~ age"],
    "n_imputations": 4,
    "rng": 1,
}

unmatched = pytest.mark.filterwarnings("ignore:Donors were not matched")


def test_scores_follow_equations_12_and_14():
    rng = np.random.default_rng(0)
    fitted, y, counts = rng.normal(size=(2, 50)), rng.normal(size=50), rng.integers(3, size=50)
    rows = np.repeat(np.arange(50), counts)
    eta = sm.OLS(y[rows[rows < 30]], fitted.T[rows[rows < 30]]).fit().params
    score = fitted.T @ eta**2 / (eta @ eta)
    expected = (score - score[rows].mean()) / score[rows].std()
    np.testing.assert_allclose(_compress(list(fitted), y, counts * 1.0, slice(0, 30)), expected)


@pytest.mark.parametrize("right", ["propensity", "outcome"])
def test_one_right_model_recovers_the_mean(right):
    data = datasets.simulate_kang_schafer(40_000, rng=1)
    models = {"propensity": ["~ v2 + v3"], "outcome": ["~ v2 + v3"]}
    assert mr_impute("y", data, **models, n_imputations=2, rng=1).mean().params["mean"] < 202
    models[right].append("~ x1 + x2 + x3 + x4")
    mean = mr_impute("y", data, **models, n_imputations=5, rng=1).mean()
    assert abs(mean.params["mean"] - 210) < 3 * mean.bse["mean"]


def test_outcome_weight_is_on_the_outcome_score():
    data = datasets.simulate_kang_schafer(1000, rng=1)
    models = {"propensity": "~ v2", "outcome": "~ x1 + x2 + x3 + x4", "n_imputations": 2, "rng": 1}
    errors = [
        (mr_impute("y", data, **models, outcome_weight=w)[0]["y"] - data["y_full"]).std()
        for w in (0, 1)
    ]
    assert errors[1] < errors[0] / 5


@pytest.mark.parametrize(
    ("column", "dtype", "family"),
    [
        ("y", "float32", "gaussian"),
        ("count", "Int64", "poisson"),
        ("event", "boolean", "binomial"),
        ("event", "category", "binomial"),
    ],
)
def test_frames_keep_index_types_and_observed_values(study, column, dtype, family):
    data = study.astype({column: dtype}).set_axis(list("abc") * 100)
    before, observed = data.copy(), data[column].notna()
    frames = list(mr_impute(column, data, **MODELS, family=family))
    assert len(frames) == 4
    for frame in frames:
        pd.testing.assert_frame_equal(frame[observed], data[observed])
        pd.testing.assert_frame_equal(frame.drop(columns=column), data.drop(columns=column))
        assert frame[column].isin(data.loc[observed, column]).all()
        frame.iloc[:, -1] = 0
    pd.testing.assert_frame_equal(data, before)
    assert not frames[0][column].equals(frames[1][column])


def test_donors_match_exactly_on_by(study):
    for frame in mr_impute("y", study, **MODELS, by=["site", "z"]):
        assert (frame.groupby("y")[["site", "z"]].nunique() == 1).all(axis=None)
    data = study.assign(ward=np.where((study["r"] == 0) & (study["x"] > 0), "closed", "open"))
    with pytest.raises(DataError, match="no donor, such as ward = 'closed'"):
        mr_impute("y", data, **MODELS, by="ward")


def test_auto_takes_the_neighbourhood_with_the_least_error(study):
    errors = {
        h: mr_impute("y", study, **MODELS, neighbors=h).mean().bse.item() for h in range(2, 7)
    }
    auto = mr_impute("y", study, **MODELS, neighbors="auto")
    assert auto.neighbors == min(errors, key=errors.get)
    assert auto.mean().bse.item() == min(errors.values())


def test_long_form(study):
    imputations = mr_impute("y", study, **MODELS)
    long = imputations.to_long()
    assert list(long.columns[:2]) == [".imp", ".id"]
    assert long.groupby(".imp")["y"].count().to_dict() == {
        0: study["r"].sum(),
        1: 300,
        2: 300,
        3: 300,
        4: 300,
    }
    assert long[".id"].tolist() == list(range(1, 301)) * 5
    np.testing.assert_array_equal(long.loc[long[".imp"] == 2, "y"], imputations[1]["y"])
    assert imputations.to_long(include_original=False)[".imp"].min() == 1


@unmatched
def test_mean_and_fit_pool_the_completed_frames(study):
    imputations = mr_impute("y", study, **MODELS)
    assert_same(imputations.mean(), pool(smf.ols("y ~ 1", frame).fit() for frame in imputations))
    fit = imputations.fit("y ~ factor(z) + I(x^2)")
    expected = pool(smf.ols("y ~ C(z) + I(x**2)", frame).fit() for frame in imputations)
    assert_same(fit, expected)
    np.testing.assert_allclose(fit.pvalues, expected.pvalues)
    assert fit.predict({"z": 0, "x": 0}).item() == pytest.approx(fit.params["Intercept"])
    as_covariate = (smf.logit("t ~ y", frame).fit(disp=0) for frame in imputations)
    assert_same(imputations.fit("t ~ y", family="binomial"), pool(as_covariate), rtol=1e-5)


def test_workers_change_nothing(study):
    serial, parallel = (
        mr_impute("y", study, **MODELS, n_jobs=n_jobs).to_long() for n_jobs in (1, 2)
    )
    pd.testing.assert_frame_equal(serial, parallel)


def test_edge_cases(study):
    complete = mr_impute("full", study, **MODELS).mean()
    assert complete.bse.item() == pytest.approx(study["full"].sem())
    with pytest.warns(DataWarning, match="Dropped 5"):
        dropped = mr_impute(
            "y", study.assign(x=study["x"].mask(study.index < 5)), **MODELS, missing="drop"
        )
    assert dropped[0].index.tolist() == list(range(5, 300))
    for options in (
        {"n_imputations": 1},
        {"neighbors": 0},
        {"neighbors": "best"},
        {"outcome_weight": 2},
    ):
        with pytest.raises(FormulaError, match=next(iter(options))):
            mr_impute("y", study, **{**MODELS, **options})


def test_slices_and_too_many_neighbours(study):
    imputations = mr_impute("y", study, outcome="~ x", n_imputations=3, rng=0)
    pd.testing.assert_frame_equal(imputations[1:][0], imputations[1])
    with pytest.raises(DataError, match="neighbors=500 is more than"):
        mr_impute("y", study, outcome="~ x", neighbors=500)


@unmatched
def test_the_analysis_has_its_own_rule_for_gaps(study):
    data = study.assign(age=study.age.mask(study.index < 7))
    imputations = mr_impute("y", data, outcome="~ x", n_imputations=3, rng=0, missing="drop")
    with pytest.raises(DataError, match="'age' is missing in 7"):
        imputations.fit("y ~ age")
    with pytest.warns(DataWarning, match="Dropped 7"):
        assert imputations.fit("y ~ age", missing="drop").nobs == 293


@unmatched
def test_separation_in_the_analysis_is_reported(study):
    data = study.assign(event=study.event.mask(study.site == "west", 0))
    imputations = mr_impute("event", data, outcome="~ x", family="binomial", n_imputations=3, rng=0)
    with pytest.warns(ConvergenceWarning, match="separation in the main model"):
        imputations.fit("event ~ site", family="binomial")


@pytest.mark.parametrize(
    ("formula", "family", "unmatched"),
    [
        ("y ~ z + x", "gaussian", "'x'"),
        ("y ~ z * site", "gamma", "'site'"),
        ("t ~ y + z", "binomial", "'t'"),
    ],
)
def test_a_regression_on_unmatched_donors_warns_and_names_a_call_that_runs(
    study, formula, family, unmatched
):
    data = study.assign(y=study["y"] + 5)
    imputations = mr_impute("y", data, **MODELS, by="z")
    with pytest.warns(InferenceWarning, match=f"not matched on {unmatched}, so") as caught:
        assert "either direction" in " ".join(repr(imputations.fit(formula, family=family)).split())
    call = re.search(r"Use (mr_glm\(.*\)) on", str(caught[0].message))[1]
    with collected_warnings():
        fit = eval(call, {"mr_glm": mr_glm, "data": data})
    assert (fit.nobs, len(fit.candidates)) == (300, 4)
    assert f"{family}, " in repr(fit)


def test_a_regression_that_the_matching_covers_does_not_warn(study):
    imputations = mr_impute("y", study, **MODELS, by=["z", "site"])
    for formula in ("y ~ z * site", "I(y - x) ~ 1", "z ~ y", "full ~ x"):
        assert "not matched" not in repr(imputations.fit(formula))
