"""Advice about subgroups, contrasts, pooling and tables."""

import numpy as np

from mrformula import mr_ate, mr_glm, mr_mean
from tests.remedies.data import CC, STUDY, least_squares
from tests.remedies.table import Remedy, call, doing, passing, removing, writing
from tests.tasks.dropout.panels import gee, make_panel

ARMS = call(mr_ate, "full ~ arm", STUDY, **CC)
RATIOS = ARMS.but(scale="ratio")
EFFECT = call(mr_ate, "full ~ t", STUDY, **CC)
REGRESSION = call(mr_glm, "full ~ site + t", STUDY, **CC)
PANEL = make_panel(60)
MEANS = STUDY.groupby("arm")["full"].mean().to_numpy()
DIFFERENCES = MEANS[1:] - MEANS[0]
PAIRS = [*DIFFERENCES, MEANS[2] - MEANS[1]]
DOSES = {"doses": {0: -1, 1: 0.5, 2: 0.5}}
BOOTSTRAP = EFFECT.but(cov_type="bootstrap", n_boot=20, rng=1)


def effects_by(groups, data=STUDY, arm="t"):
    return data.groupby([groups, arm])["full"].mean().unstack().diff(axis=1)[1]


ROWS = [
    Remedy(
        ARMS.then("contrasts", adjust="dunnett"),
        "Dunnett's and Tukey's",
        passing('adjust="max-t"'),
        DIFFERENCES,
    ),
    Remedy(
        ARMS.then("t_test_pairwise", "arm", method="tukey"),
        "not one of statsmodels' corrections",
        doing(
            'contrasts("pairwise", adjust="max-t")',
            ARMS.then("contrasts", "pairwise", adjust="max-t"),
        ),
        PAIRS,
    ),
    Remedy(
        ARMS.then("contrasts", "pairwise", reference=1),
        "is for which",
        removing("reference"),
        PAIRS,
    ),
    Remedy(
        ARMS.then("contrasts", DOSES["doses"]),
        "a dict of dicts",
        doing("Give each contrast a name", ARMS.then("contrasts", DOSES)),
        DIFFERENCES.mean(),
    ),
    Remedy(
        RATIOS.then("contrasts", null=0),
        "the margin is a ratio",
        removing("null", "Leave null out"),
        MEANS[1:] / MEANS[0],
    ),
    Remedy(
        ARMS.then("contrasts", null=[-1, 1]),
        "one finite number",
        doing("the margin itself", null=-1),
        DIFFERENCES,
    ),
    Remedy(
        RATIOS.then("t_test", "(arm[T.1] + arm[T.2]) / 2 = 1"),
        "To combine several",
        doing("give contrasts() a weight for each level", RATIOS.then("contrasts", DOSES)),
        np.sqrt(MEANS[1] * MEANS[2]) / MEANS[0],
    ),
    Remedy(
        RATIOS.then("wald_test", "arm[T.1] = 1", invcov=np.eye(1)),
        "where invcov= would mean",
        doing("as cov_p=", lambda: RATIOS().wald_test("arm[T.1] = 1", cov_p=RATIOS().cov_params())),
        lambda: RATIOS().pvalues.iloc[0],
        read=lambda test: test.pvalue,
    ),
    Remedy(
        REGRESSION.then("contrasts"),
        "Say whose levels",
        doing(
            "marginal_means('site').contrasts()",
            REGRESSION.then("marginal_means", "site").then("contrasts"),
        ),
        lambda: least_squares("full ~ site + t").filter(like="site"),
    ),
    Remedy(
        call(mr_mean, "full", STUDY, **CC).then("contrasts"),
        "this result has none",
        doing("use t_test", call(mr_mean, "full", STUDY, **CC).then("t_test", "mean = 0")),
        STUDY["full"].mean(),
        read=lambda test: test.effect,
    ),
    Remedy(
        call(mr_glm, "full ~ x", STUDY, **CC).then("marginal_effects", "x", reference=0),
        "has a slope and no levels",
        removing("reference"),
        lambda: least_squares("full ~ x")["x"],
    ),
    Remedy(
        REGRESSION.then("marginal_effects", "site", reference=["north", "west"]),
        "takes one level",
        doing("one level", reference="north"),
        lambda: least_squares("full ~ site + t").filter(like="site"),
    ),
    Remedy(
        ARMS.then("contrasts", alternative="greater"),
        "one-sided",
        doing(
            "alpha=0.025", lambda: ARMS().contrasts(alternative="greater").conf_int(alpha=0.025)[0]
        ),
        lambda: ARMS().conf_int()[0],
    ),
    Remedy(
        BOOTSTRAP.then("contrasts", adjust="holm").then("conf_int", method="percentile"),
        "two-sided and unadjusted",
        removing("method"),
        lambda: BOOTSTRAP().conf_int(),
    ),
    Remedy(
        EFFECT.then("marginal_effects", "t", by="z"),
        "none for subgroups",
        doing("subgroups(['z'])", EFFECT.then("subgroups", ["z"])),
        effects_by("z"),
    ),
    Remedy(
        call(mr_ate, "full ~ t * z", STUDY, **CC),
        "one variable on the right",
        doing("subgroups()", EFFECT.then("subgroups", "z")),
        effects_by("z"),
    ),
    Remedy(
        EFFECT.then("subgroups", "age"),
        "too many for subgroups",
        writing("age > 44.5", instead_of="age"),
        effects_by(STUDY["age"] > 44.5),
    ),
    Remedy(
        call(mr_mean, "full", STUDY, **CC).then("subgroups", "clinic"),
        "If its values are labels",
        writing("factor(clinic)", instead_of="clinic"),
        STUDY.groupby("clinic")["full"].mean(),
    ),
    *(
        Remedy(
            EFFECT.then("subgroups", by),
            says,
            doing(words, EFFECT.then("subgroups", "z")),
            effects_by("z"),
        )
        for by, says, words in [
            ("full > 5", "defined by the response", "known before treatment"),
            ("z > 5", "makes no subgroups", "Check the column or the condition"),
            (STUDY["z"], "takes a column's name", "as a column, and name that"),
            (["z", "z"], "already in use", "Name it once"),
            ([], "by= is empty", "Name a column"),
        ]
    ),
    Remedy(
        EFFECT.then("subgroups", "z", term=[]), "term= is empty", removing("term"), effects_by("z")
    ),
    Remedy(
        EFFECT.then("contrasts", adjust="holm").then("subgroups", "z"),
        "plain two-sided tests",
        doing("that have no adjust=", EFFECT.then("contrasts").then("subgroups", "z")),
        effects_by("z"),
    ),
    Remedy(
        call(mr_glm, "full ~ t + scale(age)", STUDY, **CC).then("subgroups", "z"),
        "built anew",
        doing("with term=", term="t"),
        lambda: [least_squares("full ~ t + age", part)["t"] for _, part in STUDY.groupby("z")],
    ),
    Remedy(
        call(gee, "full ~ C(visit) * arm", PANEL, **CC).then("subgroups", "visit"),
        "changes over time",
        doing(
            "give marginal_effects the visit as by=",
            call(gee, "full ~ C(visit) * arm", PANEL, **CC).then(
                "marginal_effects", "arm", by="visit"
            ),
        ),
        effects_by("visit", PANEL, "arm"),
    ),
    Remedy(
        EFFECT.then("subgroups", "z").then("t_test_pairwise", "z"),
        "For subgroups, heterogeneity",
        doing("contrasts() compares them", EFFECT.then("subgroups", "z").then("contrasts")),
        effects_by("z").diff()[1],
    ),
    Remedy(
        call(mr_glm, "log_cost ~ t", STUDY.assign(log_cost=np.log(STUDY["cost"])), **CC).then(
            "summary_frame", exponentiate=True
        ),
        "exponentials are not ratios",
        doing(
            "log(y) ~ x",
            call(mr_glm, "log(cost) ~ t", STUDY, **CC).then("summary_frame", exponentiate=True),
        ),
        lambda: np.exp(least_squares("np.log(cost) ~ t")),
        read=lambda table: table["estimate"],
    ),
]
