"""Comparisons of arms, quantiles, kernels, donors and covariates with gaps."""

import numpy as np
import statsmodels.formula.api as smf
from sklearn.linear_model import LinearRegression

from mrformula import Candidate, Known, cel_glm, mr_ate, mr_glm, mr_impute, mr_quantreg
from tests.remedies.data import HOLES, QUICK, STUDY, least_squares
from tests.remedies.table import Remedy, call, doing, passing, removing

DATA = STUDY.assign(
    p0=0.2,
    p1=0.5,
    p2=0.3,
    coded=STUDY["x"].mask(STUDY.index < 20, 99),
    unseen=STUDY["site"].mask(STUDY.index.isin(STUDY.query("r == 0").index[:3]), "isle"),
)
TWO_ARMS = DATA[DATA["arm"] < 2]


def ate(formula="full ~ t", data=DATA, **options):
    return call(mr_ate, formula, data, **QUICK | options)


def difference(response="full", arm="t", data=DATA):
    return lambda: least_squares(f"{response} ~ C({arm})", data)[1:]


def standardised(response="full", data=DATA):
    """Each arm's regression on x, averaged over everyone."""
    fit = smf.ols(f"{response} ~ t * x", data).fit()
    return np.mean(fit.predict(data.assign(t=1)) - fit.predict(data.assign(t=0)))


def modelled(formula="full ~ x", data=HOLES, **options):
    return call(mr_glm, formula, data, **{"missing": "model", **QUICK, **options})


def kernel(formula="y ~ z", **options):
    return call(
        cel_glm, formula, DATA, **{"propensity": "~ 1", "outcome": "~ .", **QUICK, **options}
    )


def donors(**options):
    """The mean of imputations, each from the donor nearest in a score that is the response."""

    def pooled_mean(**options):
        return mr_impute("y", DATA, outcome="~ full", neighbors=1, rng=0, **options).mean()

    return call(pooled_mean, **options)


CC, OR = {"method": "cc"}, {"outcome": "~ x", "method": "or"}
TRUTH = least_squares("full ~ x")
NEAR_TRUTH = {"right": TRUTH, "within": 0.05}  # 20 of 300 values of x are gone
CHAIN = {"outcome": "~ . + full + s"}

ROWS = [
    Remedy(ate(), "no candidates", passing('method="cc"'), difference()),
    Remedy(ate("full ~ t + x", **CC), "one variable", doing("outcome=", ate(**OR)), standardised),
    Remedy(
        ate(outcome="~ .", method="or"),
        "adjusts for nothing",
        doing('outcome="~ age + sex"', **OR),
        standardised,
    ),
    Remedy(
        ate("full ~ C(t, Sum)", **CC),
        "no contrast",
        doing("Use reference=", ate(reference=0, **CC)),
        difference(),
    ),
    Remedy(ate(reference="0", **CC), "not an arm", doing("one of 0, 1", reference=0), difference()),
    Remedy(
        ate("y ~ t", **OR),
        "Models for the gaps",
        passing('missing="drop"'),
        lambda: standardised("y", DATA.dropna(subset="y")),
        still="Dropped",
    ),
    Remedy(
        ate("y ~ t", **OR),
        "Models for the gaps",
        doing('missing_outcome="~ <any variables>"', missing_outcome="~ x"),
        lambda: standardised("y"),
    ),
    Remedy(
        ate("full ~ arm", estimand="att", **CC),
        "a treated and a control",
        doing("Keep the two", subset="arm < 2"),
        difference(arm="arm", data=TWO_ARMS),
    ),
    Remedy(
        ate(estimand="att", propensity="~ 1", cov_type="propensity"),
        "does not cover",
        doing('"jackknife"', cov_type="jackknife"),
        difference(),
    ),
    Remedy(
        ate("full ~ arm", propensity=Known("p1")),
        "one column for each arm",
        doing("Known([...])", propensity=Known(["p0", "p1", "p2"])),
        difference(arm="arm"),
    ),
    Remedy(
        ate(q=0.5, scale="odds-ratio", **CC),
        "no odds",
        passing('scale="difference"'),
        np.diff(DATA.groupby("t")["full"].median()),
        within=0.02,  # between two middle values, any is a median
    ),
    Remedy(
        ate("log(age) ~ t", scale="ratio", **CC),
        "ratio of the means of",
        passing('scale="difference"'),
        difference("np.log(age)"),
    ),
    Remedy(
        ate("full ~ t", q=0.5, outcome=Candidate("~ 1", family="poisson")),
        "continuous distribution",
        doing('"gaussian" (with link="log"', outcome=Candidate("~ 1", link="log")),
        np.diff(DATA.groupby("t")["full"].median()),
        within=0.02,
    ),
    Remedy(
        call(mr_quantreg, "full ~ x + offset(s)", DATA, **QUICK),
        "no offset",
        doing("I(y - offset) ~ x", call(mr_quantreg, "I(full - s) ~ x", DATA, **QUICK)),
        lambda: smf.quantreg("I(full - s) ~ x", DATA).fit(p_tol=1e-9).params,
        within=1e-4,
    ),
    # Covariates with gaps
    Remedy(
        modelled(outcome="~ s"),
        "No outcome model uses",
        passing('outcome="~ . + full"'),
        **NEAR_TRUTH,
    ),
    Remedy(
        modelled("full - s ~ x", outcome="~ z"),
        "No outcome model uses",
        passing('outcome="~ . + I(full - s)"'),
        lambda: least_squares("I(full - s) ~ x"),
        within=0.05,
    ),
    Remedy(
        modelled(outcome=Candidate("~ full", learner=LinearRegression())),
        "a learner or Known does not",
        doing("Use formulas", **CHAIN),
        **NEAR_TRUTH,
    ),
    Remedy(
        modelled(outcome={"s": "~ full"}),
        "one formula for each incomplete",
        doing('"x"', outcome={"x": "~ full"}),
        **NEAR_TRUTH,
    ),
    Remedy(
        modelled(**CHAIN, propensity="~ 1", cov_type="propensity"),
        "does not cover missing covariates",
        doing('"jackknife"', cov_type="jackknife"),
        **NEAR_TRUTH,
    ),
    Remedy(
        modelled("full ~ ifelse(coded == 99, NA, coded)", DATA, **CHAIN),
        "makes gaps of its own",
        doing("as a column", modelled(**CHAIN)),
        **NEAR_TRUTH,
    ),
    *(
        Remedy(
            modelled(f"{left} ~ x", **CHAIN),
            says,
            doing("as a column", modelled(**CHAIN)),
            **NEAR_TRUTH,
        )
        for left, says in [
            ("ifelse(is.na(y), full, y)", "must be missing just where"),
            ("I(y + 0 * x)", "may read only one"),
        ]
    ),
    Remedy(
        modelled("full ~ I(x - mean(x))", **CHAIN),
        "depends on the others",
        doing("center()", modelled("full ~ center(x)", **CHAIN)),
        lambda: least_squares("full ~ center(x)"),
        within=0.05,
    ),
    # Kernels
    *(
        Remedy(
            given, says, advice, lambda formula=formula: least_squares(formula, DATA), within=0.15
        )
        for given, says, advice, formula in [
            (kernel(discrete="s"), "must be a variable", removing("discrete"), "y ~ z"),
            (
                kernel("y ~ site", continuous="site"),
                "not numeric",
                removing("continuous"),
                "y ~ site",
            ),
            (
                kernel("y ~ age", discrete="age"),
                "too few for a kernel",
                doing("continuous=", discrete=None, continuous="age"),
                "y ~ age",
            ),
        ]
    ),
    # Donors
    *(
        Remedy(donors(by=by), says, advice, STUDY["full"].mean(), within=0.02)
        for by, says, advice in [
            ("y", "names the response", removing("by")),
            ("unseen", "have no donor", doing("Merge levels", by="site")),
        ]
    ),
]
