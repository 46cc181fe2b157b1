import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

from mrformula import (
    MRFormulaError,
    MRFormulaWarning,
    cel_glm,
    mr_ate,
    mr_glm,
    mr_impute,
    mr_mean,
    mr_quantreg,
)
from tests.support import MODELS, make_study

studies = st.integers(0, 10**6).map(lambda seed: make_study(250, seed))
formulas = st.lists(
    st.sampled_from(["s + z", "x + age", "s * x", "site", "1", "x + s"]), min_size=1, max_size=2
)


def check_weights(weights, data, propensity, outcome):
    """They are positive, sum to one and meet the constraints."""
    assert (weights > 0).equals(data["y"].notna())
    assert weights.sum() == pytest.approx(1)
    functions = [smf.logit(f"r ~ {terms}", data).fit(disp=0).predict() for terms in propensity]
    for terms in outcome:
        a = smf.ols(f"y ~ {terms}", data).fit().predict(data)
        residual = a - smf.ols("y ~ x", data.assign(y=data["y"].fillna(a))).fit().predict()
        functions += [residual, residual * data["x"]]
    for function in functions:
        assert weights @ function == pytest.approx(function.mean(), abs=1e-8)


@pytest.mark.filterwarnings("ignore:The estimate is far from linear")
@given(studies, formulas, formulas, st.randoms(use_true_random=False))
def test_weights_are_calibrated_whatever_the_order_and_repetition_of_candidates(
    data, propensity, outcome, random
):
    def fit(propensity, outcome):
        return mr_glm("y ~ x", data, propensity=propensity, outcome=outcome, cov_type="sandwich")

    plain = fit(propensity, outcome)
    check_weights(plain.weights, data, propensity, outcome)
    jumbled = fit(*(random.sample(each * 2, 2 * len(each)) for each in (propensity, outcome)))
    np.testing.assert_allclose([jumbled.params, jumbled.bse], [plain.params, plain.bse], rtol=1e-6)


@given(
    studies,
    st.sampled_from(
        [
            (mr_glm, "y ~ x", {}),
            (mr_glm, "event ~ x", {"family": "binomial"}),
            (mr_ate, "full ~ t", {}),
            (mr_quantreg, "y ~ x", {"q": 0.3}),
        ]
    ),
)
def test_integer_weights_give_the_estimate_of_repeated_rows(data, call):
    function, formula, options = call
    options = {**MODELS, **options, "cov_type": "none"}
    repeated = function(formula, data.loc[data.index.repeat(data["w"])], **options)
    np.testing.assert_allclose(
        function(formula, data, weights="w", **options).params, repeated.params, rtol=1e-6
    )


@st.composite
def untidy_frames(draw):
    n, rng = (
        draw(st.sampled_from([1, 2, 5, 12, 40, 40, 90, 90])),
        np.random.default_rng(draw(st.integers(0, 999))),
    )
    ordinary = [
        lambda: rng.normal(size=n),
        lambda: rng.integers(2, size=n),
        lambda: rng.poisson(2, n),
        lambda: rng.lognormal(0, 2, n),
    ]
    odd = [
        lambda: rng.normal(size=n) * 10.0 ** draw(st.sampled_from([-200, -30, 30, 200])),
        lambda: np.zeros(n),
        lambda: rng.random(n) < 0.1,
        lambda: rng.choice(["a", "b", "c"], n, p=[0.6, 0.37, 0.03]),
        lambda: pd.array(rng.choice([0, 1, 2, None], n), dtype="Int64"),
        lambda: rng.choice(np.array([1, "1", 2.5, None, True, np.inf], dtype=object), n),
        lambda: pd.Categorical(rng.choice(["a", "b"], n), ["c", "b", "a"]),
        lambda: pd.to_datetime(rng.integers(10**9, size=n), unit="s"),
        lambda: [[value] for value in range(n)],
    ]
    frame = pd.DataFrame({name: draw(st.sampled_from(ordinary * 8 + odd))() for name in "yabc"})
    frame["t"] = rng.integers(draw(st.integers(2, 3)), size=n)
    frame["y"] = frame["y"].where(rng.random(n) < draw(st.sampled_from([0.3, 0.8, 0.8, 1.0])))
    return frame


terms = st.sampled_from(
    [
        "a",
        "a + b",
        "b * c",
        "log(a)",
        "C(c)",
        "I(b^2) + c",
        "poly(a, 2)",
        "0 + c",
        "bs(b, df=4)",
        "1",
    ]
)
families = st.sampled_from(["gaussian"] * 4 + ["binomial", "poisson", "gamma", "inverse_gaussian"])
methods = st.sampled_from(["mr"] * 3 + ["mr-moments", "ipw", "aipw", "aipw-b", "or", "cc", "mix"])


def call(kind, data, main, family, method, engine, **models):
    shared = {**models, "engine": engine, "missing": "drop", "rng": 0}
    if kind == "impute":
        return mr_impute("y", data, family=family, n_imputations=2, **shared).mean()
    if kind == "quantile":
        return mr_quantreg(f"y ~ {main}", data, n_boot=5, **shared)
    if kind == "cel":
        return cel_glm(f"y ~ {main}", data, family=family, bandwidth=0.8, **shared)
    shared |= {"family": family, "method": method, "n_boot": 5, "n_splits": 2}
    if kind == "ate":
        return mr_ate(
            "y ~ t", data, **{f"missing_{role}": model for role, model in models.items()}, **shared
        )
    if kind == "model":
        holed = data.assign(u=data["t"].where(np.arange(len(data)) % 4 > 0))
        shared |= {"missing": "model", "outcome": {"u": models["outcome"], "y": "~ ."}}
        return mr_glm(f"y ~ u + {main}", holed, **shared)
    return mr_mean("y", data, **shared) if kind == "mean" else mr_glm(f"y ~ {main}", data, **shared)


@settings(max_examples=500)
@given(
    st.sampled_from(["glm", "glm", "glm", "mean", "ate", "impute", "quantile", "cel", "model"]),
    untidy_frames(),
    terms,
    terms,
    terms,
    families,
    methods,
    st.sampled_from(["patsy", "formulaic"]),
)
def test_any_frame_gives_finite_results_or_our_error_and_is_unchanged(
    kind, data, main, propensity, outcome, family, method, engine
):
    before = data.copy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MRFormulaWarning)
        try:
            fit = call(
                kind, data, main, family, method, engine, propensity=propensity, outcome=outcome
            )
        except MRFormulaError:
            fit = None
    pd.testing.assert_frame_equal(data, before)
    if fit is not None:
        assert np.isfinite(np.r_[fit.params, fit.bse]).all()
        assert "coef" in fit.summary().as_text()
