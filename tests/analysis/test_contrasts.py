"""contrasts() against R's multcomp, closed forms and the fits' own estimates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mrformula import FormulaError, compare, mr_ate, mr_glm, mr_mean, pool
from tests.support import SINGLE, assert_same, make_study
from tests.tasks.dropout.panels import MODELS, gee, make_panel
from tests.tasks.survival.cohorts import make_cohort, survival

GAPS = {"outcome": "~ x", "missing_propensity": "~ s", "cov_type": "sandwich"}


@pytest.fixture(scope="module")
def effect():
    return mr_ate("y ~ arm", make_study(), **GAPS)


def test_dunnett_and_tukey_are_those_of_multcomp(actg):
    """R's single-step p-values, with HC0 errors and the normal distribution."""
    fit = mr_ate("wtkg ~ arms", actg, method="cc", cov_type="sandwich")
    dunnett, tukey = fit.contrasts(adjust="max-t"), fit.contrasts("pairwise", adjust="max-t")
    np.testing.assert_allclose(dunnett.params, [-1.1912735, -1.3476606, -1.2036676], atol=1e-6)
    np.testing.assert_allclose(dunnett.pvalues, [0.3374, 0.2304, 0.297], atol=5e-4)
    critical = (dunnett.conf_int()[1] - dunnett.params) / dunnett.bse
    np.testing.assert_allclose(critical, 2.35, atol=5e-3)
    expected = [0.4732, 0.3456, 0.4269, 0.9976, 1, 0.9979]
    np.testing.assert_allclose(tukey.pvalues, expected, atol=1e-3)


def test_they_are_the_same_on_every_run_and_after_saving(effect):
    first, second = (effect.contrasts("pairwise", adjust="max-t") for _ in range(2))
    for other in (second, pickle.loads(pickle.dumps(first))):
        pd.testing.assert_frame_equal(
            first.summary_frame(), other.summary_frame(), check_exact=True
        )


@pytest.mark.parametrize("scale", ["difference", "ratio", "odds-ratio"])
def test_any_scale_and_reference_is_that_of_fitting_with_them(study, scale):
    options = {**GAPS, "family": "binomial", "groups": "clinic"}
    asked = mr_ate("event ~ arm", study, **options).contrasts(reference=1, scale=scale)
    refitted = mr_ate("event ~ arm", study, **options, reference=1, scale=scale)
    np.testing.assert_allclose(asked.summary_frame(), refitted.summary_frame())
    np.testing.assert_allclose(refitted.contrasts().summary_frame(), asked.summary_frame())
    assert_same(refitted.arms.contrasts(reference=1, scale=scale), asked)


def test_weights_combine_the_means_or_their_logarithms(effect):
    weights, doses = np.array([-1, 0.5, 0.5]), {"doses": {0: -1, 1: 0.5, 2: 0.5}}
    by_hand = effect.arms.t_test(weights)
    difference = effect.contrasts(doses)
    np.testing.assert_allclose(difference.params["doses"], by_hand.effect)
    np.testing.assert_allclose(difference.bse, by_hand.sd.ravel())
    ratio = effect.contrasts(doses, scale="ratio").params.item()
    assert ratio == pytest.approx(np.exp(weights @ np.log(effect.arm_means)))


@pytest.mark.parametrize(("scale", "margin"), [("difference", -0.3), ("ratio", 0.9)])
def test_non_inferiority_is_the_lower_limit_against_the_margin(effect, scale, margin):
    plain = effect.contrasts(scale=scale)
    tested = effect.contrasts(scale=scale, null=margin, alternative="greater")
    np.testing.assert_allclose(tested.conf_int(0.025)[0], plain.conf_int(0.05)[0])
    assert np.isposinf(tested.conf_int()[1]).all()
    statistic = plain.t_test((np.eye(2), [margin, margin])).tvalue
    np.testing.assert_allclose(tested.pvalues, stats.norm.sf(statistic))
    assert f"above {margin}" in " ".join(repr(tested).split())
    assert f"Margin ({margin})" in [line.get_label() for line in tested.plot().lines]


def test_margins_regressions_and_shares_have_levels(study):
    fit = mr_glm("y ~ site + x", study, **SINGLE, cov_type="sandwich")
    np.testing.assert_allclose(fit.contrasts().params, fit.params.filter(like="site"))
    means, effects = fit.marginal_means("site"), fit.marginal_effects("site", reference="west")
    assert list(effects.params.index) == ["site=north vs west", "site=south vs west"]
    assert_same(means.contrasts(reference="west"), effects)
    again = effects.contrasts(reference="north").summary_frame().sort_index()
    pd.testing.assert_frame_equal(again, means.contrasts().summary_frame())
    shares = mr_mean("site", study, method="cc", cov_type="sandwich")
    (p, q, _), ratio = shares.params, shares.contrasts(scale="ratio")
    assert ratio.params.iloc[0] == pytest.approx(q / p)
    assert ratio.bse.iloc[0] == pytest.approx(q / p * np.sqrt((1 / p + 1 / q) / len(study)))


def test_each_visit_and_quantile_has_its_own_contrasts(study):
    fit = gee("y ~ C(visit) * arm", make_panel(), **MODELS, cov_type="sandwich")
    by_visit = fit.marginal_means("arm", by="visit").contrasts()
    assert_same(by_visit, fit.marginal_effects("arm", by="visit"))
    quantiles = mr_ate("full ~ t", study, method="cc", q=[0.3, 0.6], n_boot=30, rng=1)
    assert list(quantiles.contrasts().params.index) == ["t=1 vs 0, q=0.3", "t=1 vs 0, q=0.6"]
    np.testing.assert_allclose(
        quantiles.contrasts().conf_int(method="percentile"), quantiles.conf_int(method="percentile")
    )


def test_hazards_are_compared_by_their_ratios():
    options = {"measure": "hazard", "cov_type": "sandwich"}
    fit, other = (
        survival(make_cohort(), "Surv(y, event) ~ arm", **options, reference=x) for x in (0, 2)
    )
    assert_same(fit.contrasts(reference=2, scale="ratio"), other)
    with pytest.raises(FormulaError, match="only on 'hazard-ratio'"):
        fit.contrasts(scale="difference")


def test_a_tipping_point_follows_the_adjustment_and_the_margin(effect):
    tested = effect.contrasts(adjust="bonferroni", alternative="greater", null=-1)
    tip = tested.sensitivity({2: [-20, 0]}, term="arm=2 vs 0").tipping_point()
    at_tip = tested.sensitivity({2: tip}).summary_frame().set_index("term").loc["arm=2 vs 0"]
    assert (at_tip["conf_low"], at_tip["p_value"]) == pytest.approx((-1, 0.05), abs=1e-3)


def test_pooled_results_keep_their_levels_and_adjustment(study):
    fits = [mr_ate("y ~ arm", study[k:], **GAPS, scale="ratio") for k in (0, 20, 40)]
    pairs = [each.contrasts("pairwise", adjust="holm") for each in fits]
    pd.testing.assert_frame_equal(
        pool(fits).contrasts("pairwise", adjust="holm").summary_frame(), pool(pairs).summary_frame()
    )
    assert "holm" in compare([pool(pairs)]).to_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"which": "all"}, "'reference', 'pairwise'"),
        ({"which": {0: 1, 1: -1}}, "a dict of dicts"),
        ({"which": {"a": {0: 1, 1: 1}}}, "sum to 2"),
        ({"which": {"a": {0: 1, 7: -1}}}, "no level 7"),
        ({"which": {"a": {0: "one"}}}, "must be numbers"),
        ({"which": "pairwise", "reference": 1}, "Leave it out"),
        ({"reference": [0, 1]}, "has no level"),
        ({"adjust": "Dunnett"}, 'both adjust="max-t"'),
        ({"alternative": "larger"}, "'greater'"),
        ({"scale": "ratio", "null": 0}, "the margin is a ratio"),
        ({"null": [1, 2]}, "one finite number"),
    ],
)
def test_mistakes(effect, arguments, message):
    with pytest.raises(FormulaError, match=message):
        effect.contrasts(**arguments)


def test_what_has_no_levels_or_several_kinds_says_so(study, effect):
    with pytest.raises(FormulaError, match="this result has none"):
        mr_mean("y", study, method="cc").contrasts()
    with pytest.raises(FormulaError, match=r"\('site', 't'\), as in marginal_means"):
        mr_glm("y ~ site + t", study, method="cc").contrasts()
    with pytest.raises(FormulaError, match="contrasts already"):
        effect.contrasts().contrasts()
    with pytest.raises(FormulaError, match="two-sided and unadjusted"):
        effect.contrasts(adjust="holm").conf_int(method="percentile")
    with pytest.raises(FormulaError, match="has a slope and no levels"):
        mr_glm("y ~ x", study, method="cc").marginal_effects("x", reference=0)
