"""Sensitivity and reference-based analyses."""

import numpy as np

from mrformula import mr_ate, mr_glm, mr_mean
from tests.remedies.data import CC, HOLES, QUICK, STUDY, least_squares
from tests.remedies.table import Remedy, call, doing

DATA = STUDY.assign(
    y=STUDY["y"] + STUDY["t"],
    place=STUDY["site"].where(STUDY["r"] == 1),
    group=np.where(STUDY["t"], "active", "placebo"),
    ward=STUDY["z"].where(STUDY.index > 9),
)
MODELS = {"propensity": "~ 1", "outcome": "~ .", "cov_type": "sandwich"}
SEEN, GONE = DATA.groupby("t")["y"].mean(), DATA["y"].isna().groupby(DATA["t"]).mean()
EFFECT = SEEN[1] - SEEN[0]


def fit(formula="y ~ t", data=DATA, **options):
    return call(mr_glm, formula, data, **MODELS | options)


def last_estimate(analysis):
    return analysis.summary_frame()["estimate"].iloc[-1]


def treated_shifted(given, says, advice):
    """Adding 1 to the treated arm's missing responses adds its share of them to the effect."""
    return Remedy(given, says, advice, EFFECT + GONE[1], read=last_estimate)


def jump_to_control(given, says, advice, sign=1, **options):
    """The treated arm's missing responses then have none of the effect."""
    right = sign * EFFECT * (1 - GONE[1])
    return Remedy(given, says, advice, right, read=lambda result: result.params.iloc[1], **options)


FIT = fit()
BY_ARM = FIT.then("sensitivity", {1: 1}, by="t")
GRID = FIT.then("sensitivity", {1: np.linspace(-9, 0, 4)}, by="t")
ATE = call(mr_ate, "y ~ t", DATA, outcome="~ 1", missing_outcome="~ 1", cov_type="sandwich")


def limit_at(tip):
    """At the tipping point, the interval's lower limit is zero."""
    return FIT().sensitivity({1: float(tip)}, by="t").summary_frame()["conf_low"].iloc[-1]


ROWS = [
    treated_shifted(FIT.then("sensitivity", {1: 1}), "given by level", doing("in by=", by="t")),
    treated_shifted(
        FIT.then("sensitivity", {1: 1}, by="ward"), "is missing in", doing("by=", by="t")
    ),
    treated_shifted(
        ATE.but(method="or").then("sensitivity", {1: 1}),
        "needs weights",
        doing('method="mr"', ATE.but(method="mr").then("sensitivity", {1: 1})),
    ),
    Remedy(
        call(mr_mean, "place", DATA, **CC).then("sensitivity", 0.1),
        "shares must sum to one",
        doing(
            "mr_mean(\"I(y == 'yes')\", ...)",
            call(mr_mean, "I(place == 'west')", DATA, propensity="~ 1").then("sensitivity", 0.1),
        ),
        (DATA["place"].dropna() == "west").mean() + 0.1 * DATA["y"].isna().mean(),
        read=last_estimate,
    ),
    Remedy(
        fit("full ~ x", HOLES, missing="model", outcome="~ full").then("sensitivity", 1),
        "does not cover missing covariates",
        doing(
            "drop_one()", fit("full ~ x", HOLES, missing="model", outcome="~ full").then("drop_one")
        ),
        call(mr_glm, "full ~ x", HOLES, missing="drop", **CC),
        read=lambda result: result.iloc[-1] if hasattr(result, "iloc") else result.params,
    ),
    *(
        Remedy(
            given,
            says,
            doing(advice, GRID.then("tipping_point", "t")),
            0,
            within=1e-3,
            read=limit_at,
        )
        for given, says, advice in [
            (BY_ARM.then("tipping_point", "t"), "needs a grid", "several values of delta"),
            (GRID.then("tipping_point", "t", level=0), "has no grid", "Use one of 1"),
            (
                fit(**QUICK).then("sensitivity", [0, 1]).then("tipping_point", "t"),
                "needs intervals",
                'without cov_type="none"',
            ),
        ]
    ),
    Remedy(
        fit("y ~ t + x + z").then("sensitivity", [-1, 0, 1]),
        "For a term's tipping point",
        doing("summary(", FIT.then("sensitivity", {1: 1}, by="t", term="t")),
        EFFECT + GONE[1],
        read=last_estimate,
    ),
    Remedy(
        FIT.then("sensitivity", {1: [0, 1]}, by="t", term="Intercept"),
        "does not depend on the missing values",
        doing(
            "marginal_effects()",
            FIT.then("marginal_effects", "t").then("sensitivity", {1: 1}, by="t"),
        ),
        EFFECT + GONE[1],
        read=last_estimate,
    ),
    *(
        Remedy(
            FIT.then("sensitivity", delta, **options),
            says,
            doing("summary_frame()"),
            rows,
            read=lambda analysis: len(analysis.summary_frame()),
        )
        for delta, options, says, rows in [
            (np.linspace(0, 1, 41), {}, "These are the first", 82),
            (
                {0: np.linspace(0, 1, 12), 1: np.linspace(0, 1, 12)},
                {"by": "t", "term": "t"},
                "are skipped here",
                288,
            ),
        ]
    ),
    Remedy(
        ATE.but(outcome="~ x", missing_propensity="~ s").then("sensitivity", {1: 1}),
        "The arms differ at baseline",
        doing(
            "in propensity=",
            ATE.but(outcome="~ x", missing_propensity="~ s", propensity="~ x").then(
                "sensitivity", {1: 1}
            ),
        ),
        1 + least_squares("full ~ t + x")["t"] + GONE[1],
        within=0.15,
        read=last_estimate,
    ),
    jump_to_control(
        FIT.then("reference_based", "t", kept=2), "must be a number", doing("0, for jump", kept=0)
    ),
    jump_to_control(
        FIT.then("reference_based", "t", reference=[0, 1]),
        "takes one level",
        doing("one level", reference=0),
    ),
    jump_to_control(
        fit("y ~ group").then("reference_based", "group"),
        "looks like the control",
        doing("with reference=", reference="placebo"),
        sign=-1,
    ),
    jump_to_control(
        fit("y ~ t + x", HOLES, missing="model", outcome="~ s").then("reference_based", "t"),
        "each row's own effect",
        doing("Leave that out of the formula", FIT.then("reference_based", "t")),
    ),
]
