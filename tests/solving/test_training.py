"""Other packages' learners: the names, seeds and weights that reach them."""

import numpy as np
import pytest
import sklearn
from hypothesis import given
from hypothesis import strategies as st
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import VotingRegressor
from sklearn.feature_selection import SelectKBest, mutual_info_regression
from sklearn.linear_model import LassoCV, LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import ExtraTreeRegressor

from mrformula import Candidate, mr_ate, mr_mean
from mrformula.solving.learners import plain_names

FAST = {"cov_type": "none", "n_folds": 2, "rng": 1}


def estimate(data, learner, formula="~ x + s + site", **options):
    outcome = Candidate(formula, learner=learner)
    return mr_mean("y", data, outcome=outcome, method="or", **FAST, **options).params.item()


@pytest.fixture(params=["xgboost", "lightgbm"])
def boosters(request):
    package, small = pytest.importorskip(request.param), {"n_estimators": 5, "n_jobs": 1}
    if request.param == "xgboost":
        return package.XGBRegressor(**small, subsample=0.7), package.XGBClassifier(**small)
    small["verbose"] = -1
    return package.LGBMRegressor(**small, colsample_bytree=0.7), package.LGBMClassifier(**small)


def test_boosters_take_factors_and_interactions(study, boosters):
    regressor, classifier = boosters
    by_hand = study.assign(south=1.0 * (study.site == "south"), west=1.0 * (study.site == "west"))
    by_hand = by_hand.eval("sx = south * x \n wx = west * x")
    expected = estimate(by_hand, regressor, "~ south + west + x + sx + wx", weights="w")
    frames = make_pipeline(StandardScaler(), regressor).set_output(transform="pandas")
    assert estimate(study, regressor, "~ site * x", weights="w") == expected
    assert estimate(study, frames, "~ site * x", weights="w") == pytest.approx(expected, abs=0.05)
    propensity = Candidate("~ site * x + I(age < 40)", learner=classifier)
    effect = mr_ate("full ~ arm", study, propensity=propensity, outcome="~ x", **FAST)
    assert effect.params.abs().max() < 0.6  # the arms have no effect


def test_a_pipeline_still_picks_columns_by_the_formulas_names(study):
    picked = make_column_transformer(("passthrough", ["site[T.south]", "site[T.west]"]))
    assert estimate(study, make_pipeline(picked, Ridge())) == estimate(study, Ridge(), "~ site")


@given(st.lists(st.text("a_[]: ", min_size=1, max_size=3), unique=True))
def test_plain_names_are_distinct(names):
    plain = plain_names(names)
    assert len(set(plain)) == len(names)
    assert all(set(new) <= set("a_") for new in plain)
    assert all(old == new for old, new in zip(names, plain, strict=True) if set(old) <= set("a_"))


@pytest.mark.parametrize(
    "learner",
    [
        LassoCV(cv=KFold(3, shuffle=True)),
        GridSearchCV(
            Pipeline([("last", Ridge())]), {"last": [ExtraTreeRegressor()]}, cv=ShuffleSplit(1)
        ),
        make_pipeline(SelectKBest(mutual_info_regression, k=1), Ridge()),
    ],
    ids=["splitter", "grid", "function"],
)
def test_rng_seeds_all_that_a_learner_holds(study, learner):
    before = repr(learner)
    found = {estimate(study, learner, "~ site + z + C(w)") for _ in range(4)}
    assert len(found) == 1
    assert repr(learner) == before


@pytest.mark.parametrize("routing", [False, True])
def test_weights_reach_a_pipeline_whatever_the_routing(study, routing):
    def pipeline(scaler=None, ridge=None):
        with sklearn.config_context(enable_metadata_routing=True):
            first = StandardScaler().set_fit_request(sample_weight=scaler)
            return make_pipeline(first, Ridge(100).set_fit_request(sample_weight=ridge))

    class ByHand(Ridge):
        def fit(self, X, y, sample_weight):
            self.scaler_ = StandardScaler().fit(X, sample_weight=sample_weight if both else None)
            return super().fit(self.scaler_.transform(X), y, sample_weight)

        def predict(self, X):
            return super().predict(self.scaler_.transform(X))

    for requests in [(None, None), (None, True), (False, True), (True, True)]:
        both = all(requests)
        expected = estimate(study, ByHand(100), weights="w")
        with sklearn.config_context(enable_metadata_routing=routing):
            found = estimate(study, pipeline(*requests), weights="w")
        np.testing.assert_allclose(found, expected, rtol=1e-12)


def search(learner, **grid):
    return GridSearchCV(learner, grid, cv=2)


@pytest.mark.parametrize(
    "wrapper",
    [
        VotingRegressor([("one", LinearRegression()), ("none", "drop")]),
        TransformedTargetRegressor(),
        search(make_pipeline(StandardScaler(), LinearRegression())),
        make_pipeline(StandardScaler(), TransformedTargetRegressor(search(LinearRegression()))),
    ],
)
def test_wrappers_pass_the_weights_on(study, wrapper):
    weights = np.exp(study["x"])
    expected = estimate(study, LinearRegression(), weights=weights)
    assert estimate(study, wrapper, weights=weights) == pytest.approx(expected, rel=1e-9)


def test_wrappers_of_a_learner_without_weights_get_repeated_rows(study):
    nearest = KNeighborsRegressor()
    swapped = search(Pipeline([("last", Ridge())]), last=[nearest])
    found = [estimate(study, each, weights="w") for each in (nearest, search(nearest), swapped)]
    assert len(set(found)) == 1
