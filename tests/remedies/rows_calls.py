"""Arguments, candidates, gaps and responses in mr_glm and mr_mean."""

import numpy as np
from sklearn.linear_model import LinearRegression

from mrformula import Candidate, Known, mr_glm, mr_mean
from tests.remedies.data import CC, HOLES, QUICK, STUDY, glm, least_squares, regression_mean
from tests.remedies.table import Remedy, call, doing, passing, removing, writing

DATA = STUDY.assign(
    k=STUDY["count"],
    n=30 + STUDY["z"],
    failures=30 + STUDY["z"] - STUDY["count"],
    answer=STUDY["event"].map({0: "no", 1: "yes"}),
    blank=STUDY["event"].map({0: "no", 1: "yes"}).fillna(""),
    place=STUDY["site"].where(STUDY["r"] == 1),
    island=STUDY["site"].mask((STUDY["r"] == 0) & (STUDY["z"] == 1) & (STUDY["x"] < 0), "isle"),
    p=0.5 + 0.3 * STUDY["z"],
    DTYPE=np.where(STUDY["r"] == 1, "", "LOCF"),
    carried=STUDY["y"].fillna(0),
)
PLAIN = DATA.drop(columns="DTYPE")
COUNTS = {"family": "binomial", **CC}
REPLICATES = {f"rep{j}": STUDY["w"] * 2.0 * (STUDY.index // 2**j % 2) for j in range(4)}
BRR = {"weights": "w", "replicate_weights": list(REPLICATES), "replicate_scale": "brr"}


def regression(formula="y ~ x", data=PLAIN, **options):
    return call(mr_glm, formula, data, **options)


def mean(response="y", data=PLAIN, **options):
    return call(mr_mean, response, data, **{**QUICK, **options})


def survey(**options):
    return call(mr_mean, "full", STUDY.assign(**REPLICATES), **{**BRR, **options})


def complete_cases():
    return least_squares("y ~ x")


def by_regression():
    return regression_mean("y ~ s + x")


def logistic():
    return glm("event ~ x", "Binomial")


def counted():
    return glm("k + failures ~ x", "Binomial", DATA.dropna(subset="k"))


def weighted_mean():
    return np.average(STUDY["full"], weights=STUDY["w"])


def ipw():
    seen = DATA.dropna(subset="y")
    return np.average(seen["y"], weights=1 / seen["p"])


def one_model():
    return mr_mean("y", PLAIN, propensity=Candidate("~ s + z"), **QUICK)


def built(**options):
    """A candidate is checked as it is made, so that belongs to the call."""

    def fit(formula="~ s + x", role="outcome", **options):
        models = {role: Candidate(formula, **options)}
        return mr_mean("y", PLAIN, method="or" if role == "outcome" else "mr", **models, **QUICK)

    return call(fit, **options)


OR = {"outcome": "~ s + x", "method": "or"}
LEARNER = {"within": 0.02}  # cross-fitting moves least squares a little

ROWS = [
    # Methods and standard errors
    Remedy(regression(), "no candidates", passing('method="cc"'), complete_cases),
    Remedy(regression(outcome="~ s", **CC), "does not use", removing("outcome"), complete_cases),
    Remedy(
        mean(propensity="~ s", method="or"),
        "single outcome",
        doing("outcome=", **OR),
        by_regression,
    ),
    Remedy(
        mean(outcome=["~ s + x", "~ x + s"], method="or"),
        "takes a single",
        passing('method="mr"'),
        by_regression,
        within=0.02,
    ),
    Remedy(regression(method="mr-cal"), "does not cover", doing("'cc'", **CC), complete_cases),
    Remedy(regression(method="complete"), "not an option", doing("'cc'", **CC), complete_cases),
    Remedy(regression(balance="~ s", **CC), "not calibrate", removing("balance"), complete_cases),
    Remedy(mean(**OR, cov_type="replicates"), "needs", removing("cov_type"), by_regression),
    Remedy(
        survey(cov_type="sandwich"),
        "not valid",
        doing("'replicates'", cov_type="replicates"),
        weighted_mean,
    ),
    Remedy(
        mean(outcome="~ s + x", cov_type="propensity"),
        "with a right model",
        removing("cov_type", "Leave cov_type out"),
        by_regression,
        within=0.02,
    ),
    Remedy(mean(**OR, n_jobs=0), "workers", doing("-1", n_jobs=-1), by_regression),
    Remedy(
        mean("y", STUDY.groupby("r").head(3), outcome="~ 1", propensity="~ 1", method="mix"),
        "to half of",
        passing('method="mr"'),
        STUDY["y"].dropna().head(3).mean(),
    ),
    # Survey designs
    Remedy(survey(groups="clinic"), "count it twice", removing("groups"), weighted_mean),
    Remedy(
        survey(weights=None), "full sample's", doing("Pass weights=", weights="w"), weighted_mean
    ),
    Remedy(
        survey(replicate_weights=[*REPLICATES, "w"]),
        "not a replicate",
        doing("Take it out of replicate_weights=", replicate_weights=list(REPLICATES)),
        weighted_mean,
    ),
    Remedy(survey(replicate_weights=None), "is for", removing("replicate_scale"), weighted_mean),
    Remedy(
        call(
            mr_mean,
            "full",
            STUDY.assign(**{f"REPWT{k[-1]}": v for k, v in REPLICATES.items()}),
            **{**BRR, "replicate_weights": "REPWT"},
        ),
        "two or more columns",
        doing(
            'data.filter(regex="^REPWTP?[0-9]")', replicate_weights=[f"REPWT{j}" for j in range(4)]
        ),
        weighted_mean,
    ),
    # Candidates
    Remedy(mean(propensity=["s", "z"]), "2 models", passing('propensity="~ s + z"'), one_model),
    Remedy(
        mean(propensity=["s", "z"]),
        "2 models",
        passing('propensity=["~ s", "~ z"]'),
        mean(propensity=[Candidate("s"), Candidate("z")]),
    ),
    *(
        Remedy(given, says, doing('Known("p")', mean(propensity=Known("p"), method="ipw")), ipw)
        for given, says in [
            (mean(propensity=DATA["p"]), "not Series"),
            (mean(propensity=DATA["p"].to_numpy()), "not ndarray"),
            (call(Known, DATA["p"]), "name of a column"),
        ]
    ),
    *(
        Remedy(
            given, says, doing(advice, built(learner=LinearRegression())), by_regression, **LEARNER
        )
        for given, says, advice in [
            (
                mean(outcome=LinearRegression()),
                "takes a formula",
                'Candidate("~ x1 + x2", learner=',
            ),
            (
                built(formula=LinearRegression()),
                "first argument",
                'Candidate("~ x1 + x2", learner=',
            ),
            (built(learner=LinearRegression), "must be a scikit-learn", "such as Ridge()"),
            (built(learner=LinearRegression(), link="log"), "no link", "either link= or learner="),
        ]
    ),
    Remedy(built(pooled=True), "has pooled=True", removing("pooled"), by_regression),
    Remedy(
        built(link="logit"), "does not suit", doing("'identity'", link="identity"), by_regression
    ),
    Remedy(
        built(formula="~ s + z", role="propensity", family="poisson"),
        "models a probability",
        removing("family"),
        one_model,
    ),
    Remedy(
        mean(outcome={"x": "~ s"}, method="or"),
        "is a dict",
        doing("give one formula", **OR),
        by_regression,
    ),
    Remedy(
        mean(balance="y ~ age"),
        "one-sided",
        doing('"~ age + I(age^2)"', balance="~ age + I(age^2)"),
        lambda: regression_mean("y ~ age + I(age**2)"),
        within=0.01,
    ),
    Remedy(
        regression("count ~ x + offset(log(age))", family="poisson", outcome="~ x", method="or"),
        "leaves out the main model's",
        doing("'~ . + ...'", outcome="~ ."),
        lambda: glm("count ~ x", "Poisson", offset=np.log(STUDY["age"])),
    ),
    Remedy(
        mean(outcome="~ island", method="or"),
        "No respondent can stand",
        doing("with subset=", subset="island != 'isle'"),
        lambda: regression_mean("y ~ site", DATA.query("island != 'isle'")),
    ),
    # Gaps
    Remedy(
        regression(data=HOLES, **CC),
        "'x' is missing",
        passing('missing="drop"'),
        lambda: least_squares("y ~ x", HOLES),
        still="Dropped 20",
    ),
    Remedy(
        regression("full ~ x", HOLES, propensity="~ 1", **QUICK),
        "'x' is missing",
        passing('missing="model"'),
        lambda: least_squares("full ~ x", HOLES),
    ),
    Remedy(
        mean(data=HOLES, **OR),
        "'x' is missing",
        passing('missing="indicate"'),
        lambda: regression_mean("y ~ s + x.fillna(0) + x.isna()", HOLES),
    ),
    Remedy(
        regression("y ~ s", HOLES, subset="x > 0", missing="drop", **CC),
        "Dropped 20",
        doing("gaps in subset=", subset="!is.na(x) & x > 0"),
        lambda: least_squares("y ~ s", HOLES.query("x > 0")),
    ),
    # Responses
    Remedy(
        regression("answer ~ x", **CC),
        "rather than numbers",
        passing('family="binomial"'),
        logistic,
    ),
    Remedy(
        regression("blank ~ x", **COUNTS),
        "would count as observed",
        doing("Make it missing", regression("blank ~ x", PLAIN.replace("", np.nan), **COUNTS)),
        logistic,
    ),
    Remedy(
        regression("count ~ x", family="negative_binomial", **CC),
        "not available",
        passing('family="poisson"'),
        lambda: glm("count ~ x", "Poisson"),
    ),
    Remedy(
        regression("event ~ x", family="quasibinomial", **CC),
        "not available",
        passing('family="binomial"'),
        logistic,
    ),
    Remedy(
        regression("cbind(k, n - k) ~ x", **CC),
        "successes and",
        passing('family="binomial"'),
        counted,
    ),
    Remedy(
        regression("cbind(k, n - k) ~ x", **CC),
        "successes and",
        doing('also pass weights="n"', regression("I(k / n) ~ x", weights="n", **COUNTS)),
        counted,
    ),
    Remedy(
        regression("cbind(k, k - n) ~ x", **COUNTS),
        "negative count",
        writing("cbind(k, n - k)", instead_of="cbind(k, k - n)"),
        counted,
    ),
    Remedy(
        regression("cbind(k, failures, n) ~ x", **COUNTS),
        "must be",
        doing("cbind(successes, failures)", regression("cbind(k, failures) ~ x", **COUNTS)),
        counted,
    ),
    Remedy(
        regression("cbind(k, failures) ~ x", family="binomial", outcome="~ x", method="or"),
        "trials .* is unknown",
        writing("cbind(k, n - k)", instead_of="cbind(k, failures)"),
        counted,
    ),
    Remedy(
        mean("ifelse(is.na(y), 0, y > quantile(y, 0.5))", **OR),
        "missing in no row",
        doing(
            "If nothing is missing, leave them out",
            mean("ifelse(is.na(y), 0, y > quantile(y, 0.5))"),
        ),
        (STUDY["y"] > STUDY["y"].median()).mean(),
    ),
    Remedy(
        mean("count %in% 1:4", **OR),
        "missing in no row",
        writing("ifelse(is.na(count), NA, count %in% 1:4)", instead_of="count %in% 1:4"),
        lambda: regression_mean("I(count.isin([1, 2, 3, 4]) + 0 * count) ~ s + x"),
    ),
    Remedy(
        mean("high", PLAIN.assign(high=100 * STUDY["y"] >= 350), **OR),
        "turns a gap into False",
        doing("I(y >= 350)", mean("I(y >= 350)", PLAIN.assign(y=100 * STUDY["y"]), **OR)),
        lambda: regression_mean("I((y >= 3.5) + 0 * y) ~ s + x"),
    ),
    Remedy(
        mean("carried", DATA, **OR),
        "DTYPE is 'LOCF'",
        writing("ifelse(DTYPE %in% c('LOCF'), NA, carried)", instead_of="carried"),
        by_regression,
    ),
]
