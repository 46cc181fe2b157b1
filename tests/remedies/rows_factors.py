"""A factor as the response."""

import numpy as np
import pandas as pd
from scipy import stats

from mrformula import Candidate, cel_glm, mr_ate, mr_glm, mr_mean
from tests.remedies.data import CC, QUICK, glm, least_squares
from tests.remedies.table import Remedy, call, doing, passing, removing, writing
from tests.tasks.factors.scores import LEVELS, SCORES, as_polr, multinomial_model, ordered_model

WORDS = np.array(["low", "middle", "high"])
DATA = SCORES.assign(
    three=SCORES["code"].clip(upper=2),
    word=WORDS[SCORES["code"].clip(upper=2)],
    yes=np.where(SCORES["code"] > 1, "yes", "no"),
)
TEXT = DATA.assign(y=DATA["word"])
IN_ORDER = 'ordered(y, levels=c("low", "middle", "high"))'
ORDINAL = call(mr_glm, "full ~ x", DATA, family="ordinal", **QUICK)
MULTINOMIAL = ORDINAL.but(family="multinomial")
ARMS = call(mr_ate, "full ~ t", DATA, **CC)
WINS = call(mr_ate, "full ~ site", DATA, scale="win-odds", **CC)
MANY = pd.DataFrame({"y": np.arange(1500.0) % 100, "x": np.arange(1500) % 7})
MANY.loc[:99, "y"] = np.nan


def polr(codes="code"):
    return as_polr(ordered_model(DATA[codes], DATA[["x"]]))


def multinom(codes):
    return multinomial_model(codes, DATA[["x"]]).params.T


def differences():
    return pd.crosstab(DATA["t"], DATA["full"], normalize="index").diff().iloc[1]


def win_odds(column, pairs):
    def odds(reference, arm):
        first, second = (DATA.loc[DATA[column] == each, "code"] for each in (arm, reference))
        wins = stats.mannwhitneyu(first, second).statistic
        return wins / (len(first) * len(second) - wins)

    return [odds(*pair) for pair in pairs]


def pairwise_win_odds():
    return win_odds("site", [("north", "south"), ("north", "west"), ("south", "west")])


NO_ORDER = call(mr_glm, "y ~ x", TEXT, family="ordinal", **QUICK)
AS_NUMBER = call(mr_glm, "full ~ x", DATA, **QUICK)
CROWDED = call(
    mr_glm,
    "y ~ x + t + noise",
    DATA[:70],
    family="ordinal",
    outcome=["~ . + s", "~ s + w", "~ I(s^2) + site"],
    cov_type="sandwich",
)
ROWS = [
    Remedy(AS_NUMBER, "has 4 levels", passing('family="ordinal"'), polr, 1e-5),
    Remedy(
        AS_NUMBER,
        "has 4 levels",
        doing('"multinomial"', MULTINOMIAL),
        lambda: multinom(DATA["code"]),
    ),
    Remedy(
        NO_ORDER,
        "never taken from the alphabet",
        writing(IN_ORDER, instead_of="y"),
        lambda: polr("three"),
        1e-5,
    ),
    Remedy(
        NO_ORDER,
        "never taken from the alphabet",
        passing('family="multinomial"'),
        lambda: multinom(pd.Categorical(DATA["word"]).codes),
    ),
    Remedy(
        call(mr_glm, "s ~ x", DATA, family="ordinal", **QUICK),
        "has 400 levels",
        passing('family="gaussian"'),
        lambda: least_squares("s ~ x", DATA),
    ),
    Remedy(
        call(cel_glm, "seen ~ x", DATA, family="ordinal", propensity="~ s", outcome="~ s"),
        "models the levels of a factor, which only",
        doing("mr_glm", ORDINAL),
        polr,
        1e-5,
    ),
    Remedy(
        ORDINAL.but(outcome=Candidate("~ s", link="probit")),
        "has only the logit link",
        doing("Remove link=", outcome="~ s"),
        polr,
        1e-5,
        still="is missing in no row",
    ),
    Remedy(
        ORDINAL.but(outcome=Candidate("~ s", family="poisson")),
        "must give each level of the response a probability",
        doing('family="ordinal"', outcome=Candidate("~ s", family="ordinal")),
        polr,
        1e-5,
        still="is missing in no row",
    ),
    Remedy(
        call(mr_glm, "code ~ x", DATA, outcome=Candidate("~ s", family="ordinal"), **QUICK),
        "takes the response as a number",
        doing("Remove the candidate's family=", outcome="~ s"),
        lambda: least_squares("code ~ x", DATA),
        still="is missing in no row",
    ),
    Remedy(
        ORDINAL.then("proportional_odds_test"),
        "A test needs standard errors",
        doing(
            'without cov_type="none"',
            call(mr_glm, "full ~ x", DATA, family="ordinal").then("proportional_odds_test"),
        ),
        [len(LEVELS) - 2] * 2,
        read=lambda table: table["df"],
    ),
    Remedy(
        call(mr_glm, "y ~ x", DATA, family="ordinal", **CC).then("sensitivity", [0, 1]),
        "a factor has none",
        doing(
            "I(y == 'yes')",
            call(
                mr_glm, "I(y == 'yes') ~ x", DATA.assign(y=DATA["yes"]), family="binomial", **QUICK
            ),
        ),
        lambda: glm("I(1 * (code > 1)) ~ x", "Binomial", DATA),
    ),
    Remedy(
        ARMS.but(q=0.5), "A factor has shares and no quantiles", removing("q", "q="), differences
    ),
    Remedy(
        ARMS.but(family="poisson", scale="win-odds"),
        "takes the response as an ordered factor",
        removing("family", "family="),
        lambda: win_odds("t", [(0, 1)]),
    ),
    Remedy(
        ARMS,
        "For one comparison of the arms",
        doing('"win-odds"', scale="win-odds"),
        lambda: win_odds("t", [(0, 1)]),
    ),
    Remedy(
        call(mr_ate, "factor(code) ~ t", DATA, **CC).then("contrasts", scale="win-odds"),
        "compares the shares of an ordered factor",
        doing(
            "ordered(y)",
            call(mr_ate, "ordered(code) ~ t", DATA, **CC).then("contrasts", scale="win-odds"),
        ),
        lambda: win_odds("t", [(0, 1)]),
    ),
    Remedy(
        WINS.then("t_test_pairwise", "site"),
        "does not give the win odds",
        doing('contrasts("pairwise")', WINS.then("contrasts", "pairwise")),
        pairwise_win_odds,
    ),
    Remedy(
        WINS.then("contrasts", {"trend": {"north": -2, "south": 1, "west": 1}}),
        "compares two arms",
        doing(
            "the weight 1 and another -1",
            WINS.then("contrasts", {"pair": {"north": -1, "west": 1}}),
        ),
        lambda: win_odds("site", [("north", "west")]),
    ),
    Remedy(
        WINS.then("contrasts", scale="win-probability", null=1),
        "must lie between 0 and 1. No effect",
        doing("0.5", null=0.5),
        lambda: WINS().pvalues,
        read=lambda result: result.pvalues,
    ),
    Remedy(
        call(mr_mean, "factor(y)", MANY, propensity="~ 1", outcome="~ x", cov_type="sandwich"),
        "would fill the memory",
        removing("outcome", "outcome="),
        np.full(100, 0.01),
    ),
    Remedy(
        CROWDED.then("proportional_odds_test"),
        "This test calibrates on each term at every threshold",
        doing('method="ensemble"', CROWDED.but(method="ensemble").then("proportional_odds_test")),
        [6, 2, 2, 2],
        still="far from linear",  # as three candidates are in so few rows
        read=lambda table: table["df"],
    ),
]
