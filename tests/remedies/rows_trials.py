"""Stratified randomisation, intercurrent events, rates, pooled candidates and rare events."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from sklearn.linear_model import LinearRegression
from statsmodels.stats.proportion import confint_proportions_2indep

from mrformula import Candidate, Known, missingness, mr_ate, mr_gee, mr_glm
from mrformula.results.missingness import Missingness
from replication import trials
from tests.remedies.data import CC, QUICK, glm, least_squares
from tests.remedies.table import Remedy, call, doing, passing, removing, writing

BLOCKED = trials.stratified_trial(400, 20, np.random.default_rng(0))
BLOCKED = BLOCKED.assign(y=BLOCKED["y"].fillna(0), id=BLOCKED.index)
PLAIN = call(mr_ate, "y ~ arm", BLOCKED, **CC)
ALLOCATED = PLAIN.but(allocation="arm ~ site")
TWO_ENDPOINTS = pd.concat([BLOCKED.assign(endpoint=each) for each in "AB"], ignore_index=True)


def allocated(given, says, advice, within=1e-6):
    return Remedy(given, says, advice, ALLOCATED, within, read=lambda result: result.bse)


BINARY = trials.responders(400, np.random.default_rng(0))
BINARY = BINARY.assign(
    stage=(BINARY["early"] + 1.0).where(BINARY.index % 10 > 0),
    reason=np.where(BINARY["early"], "AE", "moved"),
)
SHARES = call(mr_ate, "y ~ arm", BINARY, missing_outcome="~ early", cov_type="sandwich")
WEIGHTED = call(mr_ate, "y ~ arm", BINARY, missing_propensity="~ early", cov_type="sandwich")
MODELLED = call(mr_glm, "y ~ arm + stage", BINARY, missing="model", propensity="~ early", **QUICK)
CHANCES = BINARY.groupby(["arm", "early"])["y"].transform("mean")


def shifted(given, says, advice, filled):
    """`filled` has the value that each missing response is then given."""
    right = least_squares("y ~ arm", BINARY.assign(y=BINARY["y"].fillna(filled)))["arm"]
    return Remedy(given, says, advice, right, read=lambda x: x.summary_frame()["estimate"])


def among(condition):
    return SHARES.then("sensitivity", 0.1, among=condition)


def on_link(delta):
    return expit(logit(CHANCES) + delta)


AFTER_AE = CHANCES + 0.1 * BINARY["early"]
NO_EVENT = pd.DataFrame({"y": np.arange(60) < 5, "arm": np.arange(60) // 30})
NEWCOMBE = confint_proportions_2indep(0, 30, 5, 30, method="newcomb")
RARE = call(mr_ate, "y ~ arm", NO_EVENT, **CC)

COUNTS = trials.exacerbations(200, np.random.default_rng(0)).dropna()
COUNTS["predicted"] = np.exp(COUNTS["x"])
RATE = call(mr_ate, "count ~ arm", COUNTS, offset="log(years)", family="poisson", outcome="~ 1")
BY_ARM = np.exp(glm("count ~ 0 + C(arm)", "Poisson", COUNTS, offset=np.log(COUNTS["years"])))


def rates(given, says, advice):
    return Remedy(given, says, advice, BY_ARM, read=lambda result: result.arm_means)


POOLED = Candidate("~ x", pooled=True)
ANCOVA = least_squares("y ~ arm + x", BLOCKED)["arm"]
ADJUSTED = PLAIN.but(method="or", outcome=POOLED)

LONG = trials.treatment_policy_trial(150, np.random.default_rng(0), n_visits=2)
POLICY = trials.treatment_policy_trial(4000, np.random.default_rng(0), n_visits=2)
NONE_RETRIEVED = LONG.assign(y=LONG["y"].where(LONG["on_treatment"] == 1))
VISITS = {"groups": "id", "time": "visit", "outcome": "~ arm + lag(y)", **QUICK}
HYPOTHETICAL = call(mr_gee, "y ~ visit * arm", NONE_RETRIEVED, **VISITS)
LOOK = call(missingness, LONG, "y", groups="id", time="visit")
SEEN = LONG.groupby(["arm", "visit"])["y"].count()


def caught_up():
    """The drug acts at once, and the controls catch up. Half of the treated then leave."""
    subjects = pd.DataFrame({"id": np.arange(80), "arm": np.arange(80) // 40})
    is_rare = subjects["id"] % 10 == 0
    first = subjects.assign(visit=1, y=1.0 * (is_rare != subjects["arm"].astype(bool)))
    second = subjects.assign(visit=2, y=(1.0 - is_rare).where(subjects["id"] < 60))
    return pd.concat([first, second], ignore_index=True)


CAUGHT_UP = call(
    mr_gee, "y ~ C(visit) * arm", caught_up(), **VISITS | {"outcome": "~ arm"}, family="binomial"
)


def saved_by_an_earlier_release():
    return Missingness(*LOOK()._arguments()[:4])


ROWS = [
    Remedy(
        CAUGHT_UP.then("reference_based", "arm", kept=1),
        "no estimate under this assumption",
        passing('scale="link"'),
        (0.9 + expit(3 * logit(0.9))) / 2,  # those who left keep their log odds ratio of visit 1
        read=lambda result: result.predict({"visit": [2], "arm": [1]}),
    ),
    allocated(ALLOCATED.but(groups="site"), "varies within", removing("groups", "pass either")),
    allocated(PLAIN.but(allocation="~ site"), "must name", doing("arm ~ site", ALLOCATED)),
    allocated(PLAIN.but(allocation="arm ~ arm + site"), "among its", doing("Remove it", ALLOCATED)),
    allocated(
        ALLOCATED.but(strata="site"), "cannot be combined", removing("strata", "remove strata=")
    ),
    allocated(
        PLAIN.but(strata="site"), "as if by a trial", doing('allocation="arm ~ site"', ALLOCATED)
    ),
    allocated(
        call(mr_ate, "y ~ arm", TWO_ENDPOINTS, **ALLOCATED.kwargs, subset="endpoint == 'A'"),
        "counts as a subject",
        doing("groups=", groups="id"),
        within=1e-3,
    ),
    Remedy(
        call(mr_glm, "y ~ 1", BLOCKED, **ALLOCATED.kwargs, subset="arm == 1"),
        "Only one arm",
        removing("allocation"),
        BLOCKED["y"][BLOCKED["arm"] == 1].mean(),
    ),
    shifted(
        among("reason"), "true or false", writing("reason == 'AE'", instead_of="reason"), AFTER_AE
    ),
    shifted(among("reason == 'ae'"), "true for none", writing("'AE'", instead_of="'ae'"), AFTER_AE),
    shifted(
        among("stage > 1"),
        "is unknown for",
        passing('among="!is.na(stage > 1) & (stage > 1)"'),
        CHANCES + 0.1 * (BINARY["stage"] > 1),
    ),
    shifted(SHARES.then("sensitivity", -0.5), "impossible", passing('scale="link"'), on_link(-0.5)),
    shifted(SHARES.then("sensitivity", -2), "no estimate", passing('scale="link"'), on_link(-2)),
    shifted(
        WEIGHTED.then("sensitivity", -1, scale="link"),
        "this fit has none",
        doing(
            "missing_outcome=",
            WEIGHTED.but(missing_outcome="~ early").then("sensitivity", -1, scale="link"),
        ),
        on_link(-1),
    ),
    *(
        shifted(given, says, doing(words, SHARES.then("sensitivity", 0.1)), CHANCES + 0.1)
        for given, says, words in [
            (
                MODELLED.then("sensitivity", 0.1, scale="link"),
                "needs its covariates",
                "Leave it out",
            ),
            (MODELLED.then("sensitivity", -0.8), "impossible", "Use a smaller departure"),
        ]
    ),
    *(
        Remedy(
            given,
            says,
            doing(words, RARE.then("conf_int", method="score")),
            NEWCOMBE,
            still="no event",
        )
        for given, says, words in [
            (RARE, "no event", 'conf_int(method="score")'),
            (
                call(mr_glm, "y ~ arm", BINARY, **CC).then("conf_int", method="score"),
                "is for a difference",
                "mr_ate with a binary outcome",
            ),
        ]
    ),
    rates(RATE.but(family="gaussian"), "effects are on rates", passing('family="poisson"')),
    rates(RATE.but(scale="odds-ratio"), "compares rates", passing('scale="difference"')),
    rates(
        RATE.but(propensity="~ 1", cov_type="efficient"),
        "not cover rates",
        doing('"jackknife"', cov_type="jackknife"),
    ),
    Remedy(
        RATE.but(outcome=Known("predicted")),
        "Known values cannot",
        doing('"~ log(predicted)"', outcome="~ log(predicted)"),
        RATE.but(outcome="~ x"),
    ),
    rates(RATE, "mean count over its mean exposure", doing("exp(offset)")),
    Remedy(
        RATE.then("survey_weights"),
        "cannot reproduce a rate",
        doing(
            "mr_glm with the same offset",
            call(mr_glm, "count ~ 0 + C(arm)", COUNTS, **RATE.kwargs | CC),
        ),
        np.log(BY_ARM),
    ),
    Remedy(
        ADJUSTED.but(method="mix"),
        "halves of one arm",
        passing('method="ensemble"'),
        ANCOVA,
        within=0.01,
    ),
    Remedy(
        ADJUSTED.but(outcome=Candidate("~ x", pooled=True, learner=LinearRegression())),
        "only a GLM",
        doing("or learner=", outcome=POOLED),
        ANCOVA,
    ),
    Remedy(
        call(mr_gee, "y ~ C(visit) * arm", POLICY, **VISITS, propensity="~ on_treatment"),
        "changes after subjects leave",
        doing("outcome=", outcome="~ arm * on_treatment + lag(y)"),
        least_squares("full ~ C(visit) * arm", POLICY),
        within=0.05,
    ),
    Remedy(
        HYPOTHETICAL.but(outcome="~ arm + lag(y) + on_treatment"),
        "Too few subjects were retrieved",
        doing("take 'on_treatment' out of the candidates", outcome="~ arm + lag(y)"),
        2,  # the effect of the drug while it is taken
        within=0.5,
        read=lambda result: result.marginal_effects("arm").params,
    ),
    Remedy(
        call(mr_gee, "y ~ visit * arm", LONG, **VISITS, subset="on_treatment == 1"),
        "leaves out every row",
        doing(
            "data.assign(y=data['y'].where(data['on_treatment'] == 1)) with no subset=",
            HYPOTHETICAL,
        ),
        2 * 150,
        read=lambda result: result.nobs,
    ),
    *(
        Remedy(
            given,
            says,
            doing(words, LOOK.then("attendance", "arm")),
            SEEN,
            read=lambda x: x["seen"],
        )
        for given, says, words in [
            (LOOK.then("attendance", "full"), "must be a column", "that do are: 'arm'"),
            (
                call(saved_by_an_earlier_release).then("attendance", "arm"),
                "only the totals",
                "missingness() again",
            ),
        ]
    ),
]
