"""What is pooled, exponentiated and tested follows what was estimated, and never a name."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from stargazer.stargazer import Stargazer
from statsmodels.discrete.count_model import ZeroInflatedPoisson

from mrformula import DataError, FormulaError, compare, mr_ate, mr_glm, mr_mean, mr_quantreg, pool
from tests.tasks.survival.cohorts import make_cohort, survival

PLAIN = {"method": "cc", "cov_type": "sandwich"}


def ratios_of(data):
    cohort, regression = make_cohort(len(data)), mr_glm("cost ~ t * x", data, **PLAIN)
    return [
        survival(cohort, measure="hazard", cov_type="sandwich"),
        mr_ate("event ~ t", data, **PLAIN, scale="odds-ratio"),
        regression.marginal_effects("t", scale="ratio"),
    ]


def test_ratios_are_pooled_on_the_log_scale(study):
    for fits in zip(*(ratios_of(study[k:]) for k in (0, 40, 80)), strict=True):
        logs = np.log([each.params.item() for each in fits])
        within = np.mean([(each.bse / each.params).item() ** 2 for each in fits])
        pooled, error = pool(fits), np.sqrt(within + 4 / 3 * logs.var(ddof=1))
        assert pooled.params.item() == pytest.approx(np.exp(logs.mean()))
        assert pooled.tvalues.item() == pytest.approx(logs.mean() / error)
        assert pooled.conf_int().prod(axis=1).item() == pytest.approx(pooled.params.item() ** 2)
        assert pooled.wald_test(([[1]], [1])).pvalue == pytest.approx(pooled.pvalues.item())


def test_results_of_different_things_are_not_pooled(study):
    cohort, options = make_cohort(), {"cov_type": "sandwich"}
    ate = {"formula": "event ~ t", "data": study, "outcome": "~ x", "missing_outcome": "~ s"}
    linear, curves = mr_glm("event ~ t * x", study, **PLAIN), survival(cohort, **options)
    quantiles = [mr_quantreg("y ~ x", study, method="cc", q=q, n_boot=5) for q in (0.3, 0.5)]
    pairs = [
        (curves, survival(cohort, horizon=1, **options)),
        (curves, survival(cohort, measure="risk", **options)),
        (mr_ate(**ate, **options), mr_ate(**ate, **options, estimand="att")),
        (mr_ate(**ate, **options), mr_ate(**ate, **options, scale="ratio")),
        (linear, mr_glm("event ~ t * x", study, **PLAIN, family="binomial")),
        (linear, smf.logit("event ~ t * x", study).fit(disp=0)),
        (linear, linear.reference_based("t")),
        [linear.marginal_effects("t", at={"x": x}) for x in (0, 1)],
        quantiles,
    ]
    for pair in pairs:
        with pytest.raises(DataError, match="estimate different things"):
            pool(pair)
    with pytest.raises(DataError, match="pooled already"):
        pool([pool([linear, linear])] * 2)
    assert pool([linear, smf.ols("event ~ t * x", study).fit()]).fmi.max() < 0.05


@pytest.mark.parametrize(
    ("response", "is_natural_log"),
    [
        *((name, False) for name in ("logins", "log_cost", "backlog", "`log(cost)`")),
        *(
            (call, False)
            for call in ("log2(cost)", "log(cost, 10)", "100 * log(cost)", "log(cost)^2")
        ),
        *((call, True) for call in ("log(logins)", "np.log(cost + 1)", "I(log(cost) - log(age))")),
    ],
)
def test_only_a_call_makes_a_logarithm(study, response, is_natural_log):
    data = study.assign(
        **dict.fromkeys(["logins", "log_cost", "backlog", "log(cost)"], study["cost"])
    )
    fit = mr_glm(f"{response} ~ t", data, **PLAIN)
    for result in (
        fit,
        fit.marginal_effects("t"),
        fit.subgroups("z"),
        fit.contrasts(),
        pool([fit] * 2),
    ):
        if is_natural_log:
            ratios = result.summary_frame(exponentiate=True)["estimate"]
            np.testing.assert_allclose(ratios, np.exp(result.params))
        else:
            with pytest.raises(FormulaError, match="exponentials are not ratios"):
                result.summary_frame(exponentiate=True)


def test_another_packages_response_is_read_the_same_way(study):
    data = study.assign(backlog=study["cost"])
    fits = {name: smf.ols(f"{name} ~ t", data).fit() for name in ("backlog", "np.log(cost)")}
    table = compare(fits, exponentiate=True).to_frame().xs("estimate", axis=1, level=1)
    np.testing.assert_allclose(table["backlog"], fits["backlog"].params)
    np.testing.assert_allclose(table["np.log(cost)"], np.exp(fits["np.log(cost)"].params))


@pytest.mark.filterwarnings("ignore")
def test_only_coefficients_are_exponentiated(study):
    data = study.dropna().assign(count=lambda d: d["count"] * d["z"])
    fits = [
        smf.negativebinomial("count ~ t", data).fit(disp=0),
        smf.mixedlm("np.log(cost) ~ t", data, groups="clinic").fit(),
        ZeroInflatedPoisson.from_formula("count ~ t", data).fit(disp=0),
    ]
    for fit in fits:
        expected = fit.params.where(~fit.params.index.isin(["Intercept", "t"]), np.exp(fit.params))
        table = compare([fit], exponentiate=True)
        np.testing.assert_allclose(table.summary_frame()["estimate"], expected)
        assert "Not exponentiated" in table.to_text()
        pooled = pool([fit, fit]).summary_frame(exponentiate=True)
        np.testing.assert_allclose(pooled["estimate"], expected)


def test_a_results_own_covariance_changes_no_test(study):
    clustered = mr_ate("cost ~ arm", study, **PLAIN, groups="clinic", scale="ratio")
    regressions = [mr_glm("y ~ x", study[k:], **PLAIN, groups="clinic") for k in (0, 50)]
    for result in (clustered, regressions[0], pool(regressions)):
        hypothesis, own = (np.eye(2), [1.1, 0.9]), result.cov_params()
        for test in (result.t_test, result.wald_test, result.f_test):
            np.testing.assert_allclose(test(hypothesis, cov_p=own).pvalue, test(hypothesis).pvalue)
    doubled = clustered.t_test("arm[T.1] = 1", cov_p=4 * clustered.cov_params())
    assert doubled.tvalue == pytest.approx(clustered.tvalues.iloc[0] / 2)


def test_hypotheses_that_ratios_cannot_take_get_advice_that_fits_them(study):
    fit = mr_ate("cost ~ arm", study, **PLAIN, scale="ratio")
    for hypothesis, advice in {
        "(arm[T.1] + arm[T.2]) / 2 = 1": r"give contrasts\(\) a weight for each level",
        "arm[T.2] = 0": r'write "arm\[T.2\] = 1", not "= 0"',
        "arm[T.2] = -1": r'write "arm\[T.2\] = 1"\.',
    }.items():
        with pytest.raises(FormulaError, match=advice):
            fit.t_test(hypothesis)
    with pytest.raises(FormulaError, match=r"'hs'.*For Dunnett's method call contrasts"):
        fit.t_test_pairwise("arm", method=["holm", "dunnett"])


@pytest.mark.parametrize("term", ["addNA(site)", "ifelse(is.na(site), 'none', site)"])
def test_a_level_for_the_gaps_has_its_margin(study, term):
    data = study.assign(site=study["site"].mask(study["site"] == "west"))
    fit, expected = (
        mr_glm(f"full ~ t * {term}", data, **PLAIN),
        study.groupby(["site", "t"])["full"].mean(),
    )
    by_level = fit.marginal_means("t", by="site").params
    np.testing.assert_allclose(np.sort(by_level), np.sort(expected))
    assert len(fit.marginal_means("site").params) == 3


def test_margins_of_arms_say_which_errors_they_have(study):
    fit = mr_ate("full ~ t", study, outcome="~ x", cov_type="sandwich")
    means = fit.marginal_means("t", covariates="fixed")
    np.testing.assert_allclose(means.bse, fit.arms.bse)
    assert "include the sampling of the covariates" in " ".join(repr(means).split())
    with pytest.raises(FormulaError, match=r"call subgroups\(\['z'\]\)"):
        fit.marginal_effects("t", by="z")
    with pytest.raises(FormulaError, match=r"subgroups\(\)"):
        mr_ate("full ~ t * z", study, outcome="~ x")


def test_ipw_says_that_its_weights_are_not_scaled(study):
    inverse = 1 / smf.logit("t ~ x", study).fit(disp=0).predict()
    fits = [mr_ate("full ~ t", study, propensity="~ x", method=name) for name in ("ipw", "mr")]
    assert fits[0].arm_means[1] == pytest.approx(np.mean(inverse * study["t"] * study["full"]))
    assert ["not scaled" in " ".join(repr(fit).split()) for fit in fits] == [True, False]


def test_stargazer_takes_results_with_several_columns_of_residuals(study):
    shares = mr_mean("site", study, **PLAIN)
    quantiles = mr_quantreg("y ~ x", study, method="cc", q=[0.3, 0.6], n_boot=5, rng=1)
    table = Stargazer([shares, quantiles])
    assert all(name in table.render_html() for name in (*shares.params.index, "x[q0.6]"))
    assert shares.resid["site[west]"].mean() == pytest.approx(0, abs=1e-12)
