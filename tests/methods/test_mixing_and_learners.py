import numpy as np
import pytest
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

from mrformula import (
    Candidate,
    DataError,
    FormulaError,
    InferenceWarning,
    cel_glm,
    datasets,
    mr_ate,
    mr_glm,
    mr_impute,
    mr_mean,
    mr_quantreg,
)
from mrformula.solving import mixing_shares as shares
from tests.support import (
    MODELS,
    assert_influence_is_the_derivative,
    linearised,
    make_study,
    refitted,
)

RIGHT, WRONG = "~ x1 + x2 + x3 + x4", "~ v1 + v2 + v3 + v4"


def running_average(scores):
    """Equations 9 and 10 as printed, from each model's per-row factor."""
    products = [np.prod(scores[:, :i], axis=1) for i in range(scores.shape[1])]
    return np.mean([each / each.sum() for each in products], axis=0)


@pytest.mark.parametrize("count", [2, 3])
def test_algorithm_1(count):
    rng = np.random.default_rng(0)
    pi, r = rng.uniform(0.2, 0.8, (count, 25)), rng.integers(2, size=25)
    found = shares.by_likelihood(r[None, None], pi[:, None, None], np.ones((1, 25)))
    np.testing.assert_allclose(found[:, 0], running_average(pi**r * (1 - pi) ** (1 - r)))


@pytest.mark.parametrize("count", [2, 3])
def test_algorithm_2(monkeypatch, count):
    monkeypatch.setattr(shares, "RATES", (0.3,))
    rng = np.random.default_rng(0)
    a, y = rng.normal(size=(count, 25)), rng.normal(size=25)
    found = shares.by_squared_error(y[None, None], a[:, None, None], np.ones((1, 25)))
    rate = 0.3 / ((y - a) ** 2).mean(axis=1).min()
    np.testing.assert_allclose(found[:, 0], running_average(np.exp(-rate * (y - a) ** 2)))


def test_mixing_finds_the_right_models():
    data = datasets.simulate_kang_schafer(20_000, rng=1)
    models = {"propensity": ["~ v2", RIGHT], "outcome": [RIGHT, WRONG]}
    fit = mr_mean("y", data, **models, method="mix", cov_type="sandwich", rng=1)
    np.testing.assert_allclose(fit.candidates["mixing_weight"], [0, 1, 1, 0], atol=0.01)
    assert abs(fit.params["mean"] - 210) < 3 * fit.bse["mean"]
    assert "Mixing weight" in fit.summary().as_text()


def test_mixing_a_binary_outcome_is_seeded_and_steadied_by_splits(study):
    def estimates(n_splits, seeds):
        models = {
            "propensity": ["~ s", "~ x"],
            "outcome": ["~ . + s", "~ age"],
            "family": "binomial",
        }
        options = {"method": "mix", "cov_type": "none", "n_splits": n_splits}
        return [
            mr_glm("event ~ x", study, **models, **options, rng=seed).params["x"] for seed in seeds
        ]

    assert np.ptp(estimates(1, [5, 5])) == 0
    assert np.std(estimates(16, range(8))) < np.std(estimates(1, range(8))) / 2


def test_mixing_single_candidates_is_smooth(study):
    options = {"propensity": "~ x", "outcome": "~ x + s", "method": "mix", "cov_type": "none"}
    assert_influence_is_the_derivative(mr_glm("y ~ x", study, **options))
    gaps = {"missing_propensity": "~ s", "missing_outcome": "~ s"}
    assert_influence_is_the_derivative(mr_ate("y ~ arm", make_study(600), **options, **gaps))


def test_mixing_defaults_to_the_bootstrap(study):
    fit = mr_ate("full ~ arm", study, outcome=["~ x + s", "~ age"], method="mix", n_boot=50, rng=1)
    assert fit.cov_type == "bootstrap"
    shares = fit.candidates.query("role == 'outcome'").groupby("arm")["mixing_weight"]
    np.testing.assert_allclose(shares.sum(), 1)
    assert (shares.first() > 0.7).all()


class Watchful(RegressorMixin, BaseEstimator):
    """Fails if asked about a row that it was trained on. It takes no weights, so rows repeat."""

    def fit(self, features, y):
        self.seen_, self.mean_ = set(features["x"]), np.mean(y)
        return self

    def predict(self, features):
        assert not self.seen_ & set(features["x"])
        return self.mean_ + 0.01 * features["x"].to_numpy()


@pytest.mark.parametrize("groups", [None, "clinic"])
def test_no_row_or_copy_of_it_predicts_itself(study, groups):
    learner = Watchful()
    outcome = Candidate("~ x", learner=learner)
    fit = mr_mean(
        "y", study, outcome=outcome, groups=groups, cov_type="bootstrap", n_boot=10, rng=1
    )
    assert (fit.cov_type, fit.n_failed) == ("bootstrap", 0)
    assert not hasattr(learner, "seen_")


def linear_learners(formula):
    pipeline = make_pipeline(
        make_column_transformer((StandardScaler(), ["x", "s"])), LogisticRegression(C=1e4)
    )
    return Candidate(formula, learner=pipeline), Candidate(formula, learner=LinearRegression())


CALLS = [
    *(
        (mr_glm, "y ~ z", {"method": m})
        for m in ("mr", "mr-moments", "ipw", "aipw", "aipw-b", "or", "mix")
    ),
    *((mr_mean, "y", {"method": m}) for m in ("mr-reg", "mr-cal")),
    *((mr_ate, "full ~ arm", {"method": m}) for m in ("mr", "ipw", "aipw", "or", "mix")),
    *((mr_ate, "y ~ t", {"method": m, "two_stage": True}) for m in ("mr", "aipw", "or", "mix")),
    (mr_quantreg, "y ~ z", {}),
    (cel_glm, "y ~ z", {}),
]


@pytest.mark.parametrize(("function", "formula", "options"), CALLS)
def test_linear_learners_agree_with_glms_in_every_method(function, formula, options):
    data, options = make_study(1500), dict(options)
    roles = [("propensity", "outcome")]
    roles += [("missing_propensity", "missing_outcome")] * options.pop("two_stage", False)

    def estimate(models):
        given = {role: model for pair in roles for role, model in zip(pair, models, strict=True)}
        return function(formula, data, **given, **options, cov_type="none", rng=1).params

    np.testing.assert_allclose(
        estimate(linear_learners("x + s")), estimate(["x + s"] * 2), atol=0.05
    )


def test_learners_impute(study):
    propensity, outcome = linear_learners("x + s")
    mean = mr_impute(
        "y", study, propensity=propensity, outcome=outcome, n_imputations=3, rng=1
    ).mean()
    assert abs(mean.params["mean"] - study["full"].mean()) < 2 * mean.bse["mean"]


def test_forests_are_seeded_and_get_the_cross_fitted_sandwich(study):
    models = {
        "propensity": Candidate("~ s + z", learner=RandomForestClassifier(5, min_samples_leaf=20)),
        "outcome": Candidate("~ x + s + site", learner=RandomForestRegressor(5)),
    }
    first, second = (mr_mean("y", study, **models, rng=4) for _ in range(2))
    assert first.params.equals(second.params)
    assert first.cov_type == "sandwich"
    glm = mr_mean("y", study, propensity="~ s + z", outcome="~ x + s")
    assert first.bse.item() == pytest.approx(glm.bse.item(), rel=0.25)


def test_learner_misuse(study):
    neighbours = Candidate("~ x", learner=KNeighborsRegressor())
    with pytest.raises(FormulaError, match="not valid for a learner"):
        mr_mean("y", study, outcome=neighbours, cov_type="jackknife")
    with pytest.warns(InferenceWarning, match="holds a learner's predictions fixed"):
        mr_mean("y", study, outcome=neighbours, method="or", cov_type="sandwich")
    with pytest.raises(FormulaError, match="gives no probabilities"):
        mr_mean("y", study, propensity=Candidate("~ x", learner=LinearSVC()))
    with pytest.raises(FormulaError, match="Use a regressor"):
        mr_mean("y", study, outcome=Candidate("~ x", learner=LogisticRegression()))
    with pytest.raises(FormulaError, match="estimator such as"):
        Candidate("~ x", learner=LinearRegression)


def test_mixing_needs_enough_clusters_to_split(study):
    with pytest.raises(DataError, match="half of 3 clusters"):
        mr_mean("y", study, propensity="~ s", outcome=["~ x", "~ s"], method="mix", groups="site")


def test_a_classifier_learns_from_predicted_probabilities(study):
    linear_model = pytest.importorskip("sklearn.linear_model")
    options = {"missing_outcome": "~ x + s", "family": "binomial", "method": "or"}
    learner = Candidate("~ x", learner=linear_model.LogisticRegression(C=1e6))
    learnt = mr_ate("event ~ t", study, outcome=learner, cov_type="none", rng=0, **options)
    logistic = mr_ate("event ~ t", study, outcome="~ x", cov_type="none", **options)
    np.testing.assert_allclose(learnt.arm_means, logistic.arm_means, atol=0.005)


@pytest.mark.parametrize("kind", ["running", "final"])
@pytest.mark.parametrize(
    ("response", "family"), [("y", "gaussian"), ("event", "binomial"), ("count", "poisson")]
)
def test_a_batch_of_mixtures_is_its_members_fitted_alone(study, kind, response, family):
    data = study.assign(y=study["y"] + 1e7)
    options = {"family": family, "method": "mix", "shares": kind, "n_splits": 2, "rng": 1}
    result = mr_glm(f"{response} ~ x", data, **MODELS, **options, cov_type="none")
    fit = linearised(result)
    resamples = fit.problem.sampling.resamples(np.random.default_rng(0), 6)
    alone = np.array([refitted(result, fit.problem, each) for each in resamples])
    assert (np.abs(fit.estimator(resamples)[0] - alone) < 0.01 * alone.std(axis=0)).all()
