"""The formula language, and columns that are not what they seem."""

import datetime

import numpy as np
import pandas as pd

from mrformula import mr_glm
from tests.remedies.data import CC, HOLES, STUDY, least_squares
from tests.remedies.table import Remedy, call, doing, passing, writing

DATA = STUDY.assign(
    g=pd.Categorical(STUDY["site"]),
    mixed=STUDY["site"].replace({"south": "South"}),
    spaced=STUDY["site"].mask((STUDY["site"] == "west") & (STUDY["z"] == 1), "west "),
    code=(STUDY["arm"] / 2).astype(str),
    labelled=pd.Categorical(STUDY["arm"].replace({2: "2 or more"})),
    clock=[datetime.time(6 * arm) for arm in STUDY["arm"]],
    top=STUDY["age"].clip(upper=35),
    gappy=HOLES["x"],
    endless=STUDY["x"].mask(STUDY.index < 20, np.inf),
    entry=pd.Timestamp("2020-01-01"),
    exit=pd.Timestamp("2020-01-01") + pd.to_timedelta(STUDY["age"], "D"),
    row=STUDY.index.astype(str) + "th",
)


def glm(right, data=DATA, **options):
    return call(mr_glm, f"y ~ {right}", data, **CC, **options)


def fitted(result):
    return result.fittedvalues


def as_in_statsmodels(right, data=DATA):
    """Fitted values, which do not depend on how the terms are coded."""
    return lambda: least_squares(f"y ~ {right}", data, fitted=True)


def row(right, says, advice, same_as, data=DATA, **options):
    return Remedy(
        glm(right), says, advice, as_in_statsmodels(same_as, data), read=fitted, **options
    )


def spelt(right, says, advice, same_as):
    """The message gives the whole right-hand side."""
    return row(right, says, writing(advice, instead_of=right), same_as)


def filled_in(right, says, advice, mended, same_as):
    """The message gives a pattern, and `mended` follows it."""
    return row(right, says, doing(advice, glm(mended)), same_as)


SPLINE = "bs(age, knots=[30], degree=1, lower_bound=0, upper_bound=99)"
BANDS = "C(np.digitize(age, [45.5]))"
FILLED = "I(gappy.fillna(gappy.{}()))"

ROWS = [
    spelt("x^3", "a power of 'x'", "I(x^3)", "I(x**3)"),
    spelt("x^2", "a power of 'x'", "poly(x, 2)", "x + I(x**2)"),
    spelt("s(x)", "smooth curve", "ns(x, df=4)", "cr(x, knots=x.quantile([.25, .5, .75]))"),
    spelt("strata(site)", "adjust for a factor", "C(site)", "site"),
    spelt("code", "looks numeric", "C(code)", "C(arm)"),
    spelt("labelled", "holds numbers and the labels", "C(labelled)", "C(arm)"),
    row("!z + x", "R reads '!'", writing("I(!z)", instead_of="!z"), "z + x"),
    filled_in("x * (z - z)", "has no terms", "'a * b - a:b'", "x * z - x:z", "x + z"),
    filled_in("(x + z)^s", "power of terms", "(a + b + c)^2", "(x + z + s)^2", "(x + z + s)**2"),
    filled_in("x + 2", "the number 2", "I(...)", "I(x + 2)", "x"),
    filled_in("x %% 2", "has no meaning", "I(...)", "I(x %% 2)", "I(x % 2)"),
    filled_in("clock", "times of day", "C()", "C(clock)", "C(arm)"),
    filled_in("C(site, 3)", "cannot code", "C(x, contr.sum)", "C(site, contr.sum)", "site"),
    filled_in(
        "C(site, contr.treatment(3))",
        "count levels",
        'relevel(x, ref="...")',
        'relevel(site, ref="west")',
        "site",
    ),
    filled_in("relevel(site, ref='east')", "not one of", "'west'", "relevel(site, 'west')", "site"),
    row(
        "relevel(factor(w + 1), ref=2)",
        "as a position",
        writing('ref="2"', instead_of="ref=2"),
        "C(w)",
    ),
    filled_in("I(factor(z) * np.ones(300))", "used as a value", "factor()", "factor(z * 1)", "z"),
    filled_in(
        "as.numeric(factor(mixed))",
        "depends on the locale",
        "factor(x, levels=c(...), ordered=TRUE)",
        "as.numeric(factor(mixed, levels=c('north', 'South', 'west'), ordered=TRUE))",
        "I(g.cat.codes)",
    ),
    filled_in(
        "I(g < 'west')",
        "have no order",
        "ordered(x, levels=c(...))",
        "I(ordered(g, levels=c('north', 'south', 'west')) < 'west')",
        "I(site == 'west')",
    ),
    filled_in(
        "ifelse(z == 1, g, 'north')",
        "gives its codes",
        "as.character()",
        "ifelse(z == 1, as.character(g), 'north')",
        "np.where(z == 1, site, 'north')",
    ),
    filled_in(
        "interaction(x, s, full)",
        "too many cells",
        "cut()",
        "interaction(cut(age, c(0, 45, 99)), z)",
        f"{BANDS} * z",
    ),
    filled_in(
        "cut(age, c(20, 45, 69))",
        "outside the breaks",
        "include.lowest=TRUE",
        "cut(age, c(20, 45, 69), include.lowest=TRUE)",
        BANDS,
    ),
    filled_in(
        "cut(age, c(0, 45, 45, 99))",
        "not distinct",
        "unique()",
        "cut(age, unique(c(0, 45, 45, 99)))",
        BANDS,
    ),
    filled_in("cut(x, 0)", "2 intervals", "c(-Inf, 0, Inf)", "cut(x, c(-Inf, 0, Inf))", "I(x > 0)"),
    filled_in(
        "bs(age, knots=c(10, 30), degree=1)",
        "knots must lie",
        "remove the others",
        "bs(age, knots=30, degree=1)",
        SPLINE,
    ),
    filled_in(
        "ns(top, df=3)",
        "on the largest value",
        "knots=c(...)",
        "ns(top, knots=c(28))",
        "cr(top, knots=[28])",
    ),
    filled_in(
        "difftime(exit, entry, units='years')",
        "is not one of",
        "'weeks'",
        "difftime(exit, entry, units='weeks')",
        "age",
    ),
    filled_in(
        "I(x > quantile(x, 0.5, type=3))",
        "type=3",
        "leave it out",
        "I(x > quantile(x, 0.5))",
        "I(x > x.median())",
    ),
    filled_in("I(x:z)", "range of numbers", "a * b", "I(x * z)", "x:z"),
    filled_in(
        "cut(age, seq(0, 90, by=45, length.out=3))",
        "not both",
        "by= or length.out=",
        "cut(age, seq(0, 90, by=45))",
        BANDS,
    ),
    filled_in("cut(age, seq(0, 90, -45))", "wrong sign", "by=", "cut(age, seq(0, 90, 45))", BANDS),
    filled_in("cbind(x, g)", "takes numbers", "a term of its own", "x + g", "x + g"),
    filled_in(
        "ifelse(is.na(gappy), 0, gappy - mean(gappy))",
        "needs na.rm",
        "na.rm=TRUE",
        "ifelse(is.na(gappy), 0, gappy - mean(gappy, na.rm=TRUE))",
        FILLED.format("mean"),
    ),
    filled_in(
        "I(x > quantile(sqrt(x), 0.5))",
        "meets gaps",
        "na.rm=TRUE",
        "I(x > quantile(sqrt(x), 0.5, na.rm=TRUE))",
        "I(x > np.median(x[x > 0] ** 0.5))",
    ),
    Remedy(
        glm("x:offset(s)"),
        "part of an interaction",
        doing("Add it on its own", glm("x + offset(s)")),
        lambda: least_squares("I(y - s) ~ x"),
    ),
    Remedy(
        glm("x - offset(x)"),
        "in spite of its minus",
        writing("+ offset(-x)", instead_of="- offset(x)"),
        lambda: least_squares("I(y + x) ~ x"),
    ),
    Remedy(
        glm("factor(site, exclude='west')"),
        "exclude= is not available",
        doing("ifelse(x == level, NA, x)", glm("ifelse(site == 'west', NA, site)", missing="drop")),
        lambda: least_squares("y ~ site", DATA.query("site != 'west'")),
        still="Dropped",
    ),
    Remedy(
        glm("endless"),
        "is infinite",
        doing("with subset=", subset="is.finite(endless)"),
        lambda: least_squares("y ~ x", HOLES),
    ),
    Remedy(
        glm("spaced"),
        "differ only by spaces",
        doing(".str.strip()", glm("spaced", DATA.assign(spaced=DATA["spaced"].str.strip()))),
        lambda: least_squares("y ~ site"),
    ),
    *(
        Remedy(
            glm(f"x + {term}"),
            "If you mean clusters",
            doing("pass groups=", glm("x", groups="clinic")),
            lambda: least_squares("y ~ x"),
        )
        for term in ("(1 | clinic)", "cluster(clinic)", "row")
    ),
    Remedy(
        glm("bs(age, degree=1)").then("predict", {"age": 90}),
        "is extrapolated",
        doing("Use ns()", glm("ns(age, 1)").then("predict", {"age": 90})),
        lambda: least_squares("y ~ age") @ [1, 90],
    ),
    Remedy(
        glm("x", subset="age"),
        "true or false",
        passing('subset="age >= 18"'),
        lambda: least_squares("y ~ x"),
    ),
    Remedy(
        glm("s", subset="gappy > 0"),
        "neither in it nor out",
        passing('subset="!is.na(gappy > 0) & (gappy > 0)"'),
        lambda: least_squares("y ~ s", DATA.query("gappy > 0")),
    ),
    Remedy(
        glm("s", subset="gappy > 0"),
        "neither in it nor out",
        passing('subset="is.na(gappy > 0) | (gappy > 0)"'),
        lambda: least_squares("y ~ s", DATA.query("not gappy <= 0")),
    ),
    Remedy(
        glm("s", subset=DATA["gappy"].convert_dtypes() > 0),
        "neither in it nor out",
        doing(".fillna(False)", subset=(DATA["gappy"].convert_dtypes() > 0).fillna(False)),
        lambda: least_squares("y ~ s", DATA.query("gappy > 0")),
    ),
]
