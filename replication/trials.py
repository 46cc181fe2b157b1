"""Randomised trials: permuted blocks, intercurrent events, rates, small arms and rare events."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from mrformula import Candidate, mr_ate, mr_gee, mr_glm, mr_survival
from replication.common import quiet
from replication.survival import HORIZON, RIGHT, SMALL_TRIAL

GAPS = {"missing_propensity": "~ early", "missing_outcome": "~ early + x"}
EFFECT = 1.0


def permuted_blocks(strata, rng, block=(0, 0, 1, 1)):
    """Each subject's arm, in order of entry. A stratum's last block is seldom finished."""
    arms = np.empty(len(strata), dtype=int)
    for stratum in np.unique(strata):
        members = np.flatnonzero(strata == stratum)
        blocks = np.tile(block, (len(members) // len(block) + 1, 1))
        arms[members] = rng.permuted(blocks, axis=1).ravel()[: len(members)]
    return arms


def stratified_trial(n, n_strata, rng):
    """The strata differ in level and in effect. A fifth of the outcomes are missing."""
    site, levels = rng.integers(n_strata, size=n), np.linspace(-1, 1, n_strata)
    arm, x = permuted_blocks(site, rng), rng.normal(size=n)
    early = 0.5 * x + rng.normal(size=n)
    effect = EFFECT + 0.5 * np.where(site % 2, 1, -1)
    y = 1.5 * (levels / levels.std())[site] + effect * arm + 0.5 * early + rng.normal(0, 0.8, n)
    is_seen = rng.random(n) < expit(1.6 + 0.6 * early)
    columns = {"arm": arm, "site": site, "x": x, "early": early, "woman": rng.random(n) < 0.5}
    return pd.DataFrame({"y": np.where(is_seen, y, np.nan), **columns})


def stratified_estimators(n, n_strata):
    fit = partial(quiet, mr_ate, "y ~ arm", method="ensemble", **GAPS)
    blocked = partial(fit, allocation="arm ~ site")
    estimators = {"jackknife": blocked(outcome="~ x")}
    if (n, n_strata) == (400, 40):
        estimators["the women alone"] = blocked(subset="woman")
    if (n, n_strata) == (100, 20):
        estimators["bootstrap"] = blocked(cov_type="bootstrap", n_boot=200)
        estimators["control: no allocation="] = fit(cov_type="sandwich")
    return estimators


def small_trial(rng, n=80):
    """Five baseline covariates, and a quarter of the outcomes missing."""
    arm, baseline = np.arange(n) % 2, rng.normal(size=(5, n))
    early = 0.5 * baseline[0] + 0.3 * arm + rng.normal(size=n)
    y = 0.7 * arm + [0.6, 0.5, 0.3, 0.2, 0] @ baseline + early + rng.normal(size=n)
    is_seen = rng.random(n) < expit(1.2 + 0.7 * early)
    columns = {f"x{number}": column for number, column in enumerate(baseline, start=1)}
    return pd.DataFrame({"y": np.where(is_seen, y, np.nan), "arm": arm, "early": early, **columns})


def small_estimators():
    baseline = "~ x1 + x2 + x3 + x4 + x5"
    models = {"outcome": [baseline], "missing_outcome": [f"{baseline} + early", "~ early"]}
    pooled = {role: [Candidate(x, pooled=True) for x in each] for role, each in models.items()}
    fit = partial(quiet, mr_ate, "y ~ arm", missing_propensity="~ early + x1")
    return {
        "ensemble": fit(**models, method="ensemble"),
        "ensemble, pooled": fit(**pooled, method="ensemble"),
        "control: default": fit(**models, cov_type="none"),
    }


def exacerbations(n, rng):
    """The drug multiplies the rate by 0.6, and lengthens follow-up. So does a low `x`."""
    arm, x = np.arange(n) % 2, rng.normal(size=n)
    years = rng.uniform(0.3, 1.2, n) * np.exp(0.3 * arm - 0.2 * x)
    frailty = rng.gamma(3, 1 / 3, n)
    count = rng.poisson(2 * 0.6**arm * np.exp(0.5 * x) * frailty * years)
    is_seen = rng.random(n) < expit(1.8 - arm - arm * np.log(frailty))
    columns = {"arm": arm, "x": x, "years": years, "severity": np.log(frailty)}
    return pd.DataFrame({"count": np.where(is_seen, count, np.nan), **columns})


def rate_estimators():
    formula = "count ~ arm + offset(log(years))"
    fit = partial(quiet, mr_ate, formula, family="poisson", scale="ratio", outcome="~ x")
    return {
        "propensity right": fit(missing_propensity="~ severity", missing_outcome="~ 1"),
        "outcome right": fit(missing_propensity="~ x", missing_outcome="~ x + severity"),
        "control: complete cases": fit(method="cc", cov_type="none"),
    }


def treatment_policy_trial(n, rng, n_visits=4):
    """The drug works only while it is taken. Half of those who stop it leave the study.

    A few leave while still on treatment, and are recorded as off it from the next visit. `full` is
    the response had everyone come to every visit.
    """
    arm, marker = np.arange(n) % 2, rng.normal(size=n)
    is_on, stays, visits = np.ones(n, dtype=bool), np.ones(n, dtype=bool), []
    last = np.zeros(n)
    for visit in range(1, n_visits + 1):
        is_on = is_on & stays & (rng.random(n) > 0.15)
        stays = stays & (rng.random(n) < expit(np.where(is_on, 3, 1) + 0.5 * last))
        marker = 0.7 * marker + 0.7 * rng.normal(size=n)
        last = marker + 2 * arm * is_on
        measured = {"y": np.where(stays, last, np.nan), "full": last, "on_treatment": 1 * is_on}
        visits.append(pd.DataFrame({"id": np.arange(n), "visit": visit, "arm": arm, **measured}))
    return pd.concat(visits, ignore_index=True)


def policy_effect():
    trial = treatment_policy_trial(400_000, np.random.default_rng(0))
    on_drug = trial[(trial["visit"] == 4) & (trial["arm"] == 1)]
    return {"C(visit)[4]:arm": 2 * on_drug["on_treatment"].mean()}


def policy_estimators():
    fit = partial(quiet, mr_gee, "y ~ 0 + C(visit) + C(visit):arm", groups="id", time="visit")
    retrieved = "~ arm * (on_treatment + lag(on_treatment)) + lag(y)"
    return {
        "retrieved dropouts": fit(propensity="~ on_treatment + lag(y)", outcome=retrieved),
        "control: earlier responses alone": fit(outcome="~ arm + history(y)", cov_type="none"),
    }


def responders(n, rng):
    """Among the treated, the log odds of response are lower by one in those who are missing."""
    arm, early = np.arange(n) % 2, rng.integers(2, size=n)
    is_seen = rng.random(n) < np.where(early, 0.9, 0.6)
    log_odds = -1.5 + arm + 2 * early - arm * ~is_seen
    y = np.where(is_seen, rng.random(n) < expit(log_odds), np.nan)
    return pd.DataFrame({"y": y, "arm": arm, "early": early})


def effect_on_responders():
    """The log odds ratio of the arms in `responders`."""
    log_odds, seen = np.array([-1.5, 0.5]), np.array([0.6, 0.9])
    treated = seen * expit(log_odds + 1) + (1 - seen) * expit(log_odds)
    return {"arm": logit(treated.mean()) - logit(expit(log_odds).mean())}


class Shifted:
    """A sensitivity analysis at one delta, in the form that `simulate` reads."""

    def __init__(self, data, **options):
        fit = mr_glm("y ~ arm", data, family="binomial", outcome="~ . + early", progress=False)
        table = fit.sensitivity({1: -1}, by="arm", **options).summary_frame().set_index("term")
        self.params, self.bse = table["estimate"], table["std_error"]
        self._limits = table[["conf_low", "conf_high"]]

    def conf_int(self, alpha=0.05):
        return self._limits


def rare_events(rng, n=300):
    """Risks of 13% and 4%, and so about 25 events before a fifth of the outcomes go missing."""
    arm, early = np.arange(n) % 2, rng.integers(2, size=n)
    event = rng.random(n) < np.where(arm, 0.04, 0.13) * (0.5 + early)
    is_seen = rng.random(n) < np.where(early, 0.7, 0.9)
    return pd.DataFrame({"y": np.where(is_seen, event, np.nan), "arm": arm, "early": early})


class Scored:
    """A fit whose intervals are Newcombe's."""

    def __init__(self, fit, data):
        self._fit = fit(data)
        self.params, self.bse = self._fit.params, self._fit.bse

    def conf_int(self, alpha=0.05):
        return self._fit.conf_int(alpha, method="score")


def with_score_interval(fit):
    return {"score interval": partial(Scored, fit), "control: Wald interval": fit}


def rare_event_studies():
    risk = quiet(
        mr_survival, "Surv(time, event) ~ arm", horizon=HORIZON, measure="risk", outcome=RIGHT
    )
    share = quiet(mr_ate, "y ~ arm", missing_propensity="~ early")
    return {
        "A difference of risks in a trial of 100 with 25 events": (
            partial(SMALL_TRIAL.sample, 100),
            with_score_interval(risk),
            SMALL_TRIAL.truth()["risk"],
            500,
        ),
        "A difference of proportions in a trial of 300 with 25 events": (
            rare_events,
            with_score_interval(share),
            -0.09,
            500,
        ),
    }


def studies():
    """By title: the generator, the estimators, the truth and the number of replications."""
    blocks = {
        f"Permuted blocks of four, {n} subjects in {n_strata} strata": (
            partial(stratified_trial, n, n_strata),
            stratified_estimators(n, n_strata),
            EFFECT,
            600,
        )
        for n, n_strata in ((100, 4), (100, 20), (100, 40), (400, 4), (400, 40))
    }
    return (
        blocks
        | rare_event_studies()
        | {
            "A trial of 40 subjects an arm": (small_trial, small_estimators(), EFFECT, 500),
            "A rate ratio, n = 600": (partial(exacerbations, 600), rate_estimators(), 0.6, 300),
            "Treatment policy with retrieved dropouts, 400 subjects": (
                partial(treatment_policy_trial, 400),
                policy_estimators(),
                policy_effect(),
                300,
            ),
            "A shift of the log odds, n = 400": (
                partial(responders, 400),
                {"scale='link'": partial(Shifted, scale="link")},
                effect_on_responders(),
                300,
            ),
        }
    )
