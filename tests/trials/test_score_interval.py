"""conf_int(method="score"): Newcombe's interval, from each arm's effective size."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from statsmodels.stats.proportion import confint_proportions_2indep, proportion_confint

from mrformula import FormulaError, InferenceWarning, mr_ate, mr_glm, mr_survival
from replication.trials import responders, stratified_trial

GAPS = {"missing_propensity": "~ early", "missing_outcome": "~ early"}


def table(*arms):
    """Rows from each arm's events and size."""
    y = np.concatenate([np.arange(size) < events for events, size in arms]).astype(float)
    return pd.DataFrame({"y": y, "arm": np.repeat(range(len(arms)), [size for _, size in arms])})


def newcombe(reference, level, alpha=0.05):
    return confint_proportions_2indep(*level, *reference, method="newcomb", alpha=alpha)


def score(result, **options):
    return result.conf_int(method="score", **options).to_numpy()


@pytest.mark.filterwarnings("ignore::mrformula.InferenceWarning")
@settings(max_examples=12)
@given(st.lists(st.tuples(st.integers(0, 12), st.integers(12, 60)), min_size=2, max_size=3))
def test_complete_data_give_statsmodels_interval(arms):
    assume(len(set(table(*arms)["y"])) == 2)
    fit = mr_ate("y ~ arm", table(*arms), method="cc")
    expected = [newcombe(arms[0], arm, alpha=0.1) for arm in arms[1:]]
    np.testing.assert_allclose(score(fit, alpha=0.1), expected, atol=1e-12)


def test_risks_margins_contrasts_and_subgroups():
    arms = (9, 50), (3, 40), (14, 45)
    data = table(*arms).assign(time=lambda rows: 3 - 2 * rows["y"])
    expected = [newcombe(arms[0], arm) for arm in arms[1:]]
    risks = mr_survival("Surv(time, y) ~ arm", data, horizon=2, measure="risk")
    np.testing.assert_allclose(score(risks), expected)
    regression = mr_glm("y ~ C(arm)", data, family="binomial", method="cc")
    np.testing.assert_allclose(score(regression.marginal_effects("arm")), expected)

    fit = mr_ate("y ~ arm", data, method="cc", scale="ratio")
    pairs = pickle.loads(pickle.dumps(fit.contrasts("pairwise", scale="difference")))
    np.testing.assert_allclose(score(pairs), [*expected, newcombe(*arms[1:])])
    adjusted = risks.contrasts(adjust="bonferroni", alternative="less", null=0.1)
    upper = [newcombe(arms[0], arm, alpha=0.05)[1] for arm in arms[1:]]
    np.testing.assert_allclose(score(adjusted), np.column_stack([[-np.inf] * 2, upper]))

    twice = pd.concat([data.assign(sex="F"), data.assign(sex="M")], ignore_index=True)
    by_sex = mr_ate("y ~ arm", twice, method="cc").subgroups("sex", term="arm[T.1]")
    np.testing.assert_allclose(score(by_sex)[-1], expected[0])


def test_copies_in_a_cluster_add_no_information():
    arms = (12, 90), (4, 100)
    copies = table(*arms).reset_index().pipe(lambda rows: rows.loc[rows.index.repeat(4)])
    fit = mr_ate("y ~ arm", copies, method="cc", groups="index")
    np.testing.assert_allclose(score(fit)[0], newcombe(*arms), atol=0.002)


def test_with_many_events_it_is_walds_even_where_the_arms_are_correlated():
    data = stratified_trial(2000, 4, np.random.default_rng(0))
    fit = mr_ate("I(y > 0.5) ~ arm", data, **GAPS, allocation="arm ~ site", cov_type="sandwich")
    assert fit.arms.cov_params().iloc[0, 1] > 0.2 * fit.arms.bse.prod()
    np.testing.assert_allclose(score(fit), fit.conf_int(), atol=0.05 * fit.bse.item())


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.filterwarnings("ignore::mrformula.ConvergenceWarning")
def test_an_arm_without_events_has_the_size_of_its_respondents(family):
    data = responders(200, np.random.default_rng(0))
    data["y"] *= data["arm"]
    with pytest.warns(InferenceWarning, match=r'conf_int\(method="score"\)'):
        fit = mr_ate("y ~ arm", data, family=family, **GAPS)
    level, error = fit.arm_means[1], fit.arms.bse.iloc[1]
    size = level * (1 - level) / error**2
    down = level - proportion_confint(level * size, size, method="wilson")[0]
    up = proportion_confint(0, data["y"][data["arm"] == 0].count(), method="wilson")[1]
    assert level - score(fit)[0, 0] == pytest.approx(np.hypot(down, up), rel=0.02)


def test_refusals(study):
    for result in (
        mr_ate("full ~ t", study, method="cc"),
        mr_ate("event ~ t", study, method="cc", scale="ratio"),
        mr_ate("event ~ t", study, method="cc", cov_type="none"),
        mr_glm("event ~ t", study, method="cc", family="binomial"),
        mr_glm("event ~ x", study, method="cc", family="binomial").marginal_effects("x"),
        mr_ate("event ~ arm", study, method="cc").contrasts({"trend": {0: -1, 2: 1}}),
    ):
        with pytest.raises(FormulaError, match="difference of two proportions"):
            score(result)
