"""Predictions, margins, tests and tables that follow a fit."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from mrformula import compare, missingness, mr_ate, mr_glm, mr_impute, mr_mean, mr_quantreg, pool
from tests.remedies.data import CC, HOLES, QUICK, STUDY, glm, least_squares
from tests.remedies.table import Remedy, call, doing, passing, removing

DATA = STUDY.assign(
    trt=STUDY["t"], years=np.log(STUDY["age"]), place=STUDY["site"].where(STUDY["r"] == 1)
)
NEW = pd.DataFrame({"x": [0.0, 1.0]})


def fit(formula="full ~ x + site", data=DATA, **options):
    return call(mr_glm, formula, data, **CC | options)


def on(given, function, *args, **kwargs):
    """A function of a result, as the call that a remedy changes."""
    return call(lambda *args, **kwargs: function(given(), *args, **kwargs), *args, **kwargs)


def means_at(formula, name, values):
    """By statsmodels: the average prediction with `name` set to each value."""

    def right():
        model = smf.ols(formula, DATA).fit()
        return np.array([model.predict(DATA.assign(**{name: each})).mean() for each in values])

    return right


def slope():
    return least_squares("full ~ x + site")["x"]


def robust(formula="full ~ x + site"):
    return smf.ols(formula, DATA).fit(cov_type="HC0")


def printed(text):
    return lambda table: text in str(table)


FIT, RATES = fit(), fit("count ~ x", family="poisson", offset=DATA["years"].to_numpy())
SITES = means_at("full ~ x + site", "site", ["north", "south", "west"])
AT_X = means_at("full ~ x + site", "x", [0, 1])
X_MEANS = FIT.then("marginal_means", "x", at={"x": [0, 1]})
ATE = call(mr_ate, "full ~ t", DATA, **CC)
RATIO = ATE.but(scale="ratio")
ARMS = DATA.groupby("t")["full"].mean()
UNPORTABLE, CENTRED = fit("full ~ I(x - mean(x))"), fit("full ~ center(x)")
SHARES = call(mr_mean, "place", DATA, **CC)
BOOTSTRAP = {"cov_type": "bootstrap", "n_boot": 200, "rng": 0}


def rates():
    return np.exp(glm("count ~ x", "Poisson", DATA, offset=DATA["years"]) @ [[1, 1], [0, 1]])


def statistic(test):
    return test.statistic


ROWS = [
    # Predictions
    Remedy(
        RATES.then("predict", NEW), "fitted with offset", doing("Pass offset=", offset=0), rates
    ),
    *(
        Remedy(RATES.then("predict", exog, transform=False, offset=offset), says, advice, rates)
        for exog, offset, says, advice in [
            ([[1, 0], [1, 1]], None, "has an offset", doing("pass it as offset=", offset=0)),
            ([[1, 0], [1, 1]], "years", "takes numbers", doing("numbers", offset=0)),
            (
                [[0], [1]],
                0,
                "needs a column",
                doing("'Intercept', 'x'", RATES.then("predict", [[1, 0], [1, 1]], False, offset=0)),
            ),
        ]
    ),
    Remedy(
        UNPORTABLE.then("predict", NEW),
        "for new rows",
        doing("center()", CENTRED.then("predict", NEW)),
        means_at("full ~ x", "x", [0, 1]),
    ),
    # Margins
    Remedy(
        UNPORTABLE.then("marginal_effects", "x"),
        "once 'x' is set",
        doing("center()", CENTRED.then("marginal_effects", "x")),
        lambda: least_squares("full ~ x")["x"],
    ),
    *(
        Remedy(FIT.then("marginal_means", "x", at=at), says, doing(advice, X_MEANS), AT_X)
        for at, says, advice in [
            (None, "is continuous", "at={'x': [...]}"),
            ([0, 1], "takes a dict", '{"age": [30, 50]}'),
            ({"x": []}, "lists no value", "at least one"),
            ({"x": np.inf}, "at= sets", "a finite number"),
            ({"x": np.linspace(-1, 1, 5000)}, "the limit is", "fewer"),
        ]
    ),
    *(
        Remedy(FIT.then("marginal_means", "site", by=by), says, removing("by"), SITES)
        for by, says in [
            ("site", "already in use"),
            (["z", "z"], "already in use"),
            (DATA["z"], "and not this"),
        ]
    ),
    Remedy(
        FIT.then("marginal_means", "site", by="x"),
        "too many for subgroups",
        doing("at={'x': [...]}", by=None, at={"x": [DATA["x"].mean()]}),
        SITES,
    ),
    Remedy(
        FIT.then("marginal_effects", "x", by="z"),
        "not in the main formula",
        doing("with an interaction", fit("full ~ x * z").then("marginal_effects", "x", by="z")),
        lambda: least_squares("full ~ x * z")[["x", "x:z"]].cumsum(),
    ),
    Remedy(
        FIT.then("marginal_effects", "x", reference=0), "has a slope", removing("reference"), slope
    ),
    *(
        Remedy(
            FIT.then("marginal_effects", "site", **given),
            says,
            advice,
            lambda: SITES()[1:] - SITES()[0],
        )
        for given, says, advice in [
            (
                {"reference": ["north", "west"]},
                "takes one level",
                doing("one level", reference="north"),
            ),
            (
                {"at": {"site": "west"}},
                "leaves 'site' one",
                doing("at least two", at={"site": ["north", "south", "west"]}),
            ),
        ]
    ),
    Remedy(
        fit("full ~ I(x > 0)").then("marginal_effects", "x"),
        "has no slope",
        doing(
            "marginal_means('x', at={'x': [...]})",
            fit("full ~ I(x > 0)").then("marginal_means", "x", at={"x": [0, 1]}),
        ),
        means_at("full ~ I(x > 0)", "x", [0, 1]),
    ),
    Remedy(
        fit("full ~ ifelse(is.na(x), 0, x)", HOLES).then("marginal_effects", "x"),
        "which have no slope",
        doing("at={'x': [...]}", at={"x": [1]}),
        lambda: least_squares("full ~ x.fillna(0)", HOLES).iloc[1],
    ),
    *(
        Remedy(
            FIT.then("marginal_effects", "x", covariates=kind),
            f'covariates="{kind}"',
            doing(kind),
            slope,
        )
        for kind in ("fixed", "sampled")
    ),
    Remedy(
        fit("full ~ x", HOLES, missing="model", method="mr", outcome="~ full").then(
            "marginal_effects", "x", covariates="fixed"
        ),
        "Some are missing",
        passing('covariates="sampled"'),
        lambda: least_squares("full ~ x")["x"],
        within=0.05,
    ),
    Remedy(
        ATE.then("marginal_means", "t", covariates="fixed"),
        "whatever covariates=",
        removing("covariates"),
        ARMS,
    ),
    Remedy(
        ATE.then("marginal_effects", "t", by="z"),
        "none for subgroups",
        doing("subgroups(['z'])", ATE.then("subgroups", "z")),
        DATA.groupby(["z", "t"])["full"].mean().diff()[:, 1],
    ),
    Remedy(
        on(
            FIT,
            lambda result, **options: pool([result, result]).marginal_effects("x", **options),
            covariates="sampled",
        ),
        "a pooled result does not",
        doing(
            "take the margins, and pool those",
            on(
                FIT.then("marginal_effects", "x", covariates="sampled"),
                lambda margins: pool([margins] * 2),
            ),
        ),
        slope,
    ),
    Remedy(
        FIT.then("get_margeff", method="eyex", dummy=True),
        "dummy= and count=",
        doing('method="dydx"', method="dydx"),
        lambda: least_squares("full ~ x + site")[1:],
        read=lambda effects: effects.margeff,
    ),
    Remedy(
        on(FIT, lambda result, at: result.get_margeff(at=at).margeff_se, at="all"),
        "margeff alone",
        passing('at="overall"'),
        lambda: robust().bse[1:],
    ),
    # Tests and intervals
    Remedy(
        FIT.then("fit"), "already fitted", doing("Leave out .fit()", FIT), lambda: robust().params
    ),
    Remedy(
        on(FIT.then("marginal_effects", "x"), lambda margins: margins.equality_test()),
        "nothing to compare",
        doing("wald_test_terms()", FIT.then("wald_test_terms")),
        lambda: robust().wald_test_terms(scalar=True).table["statistic"],
        within=1e-4,
        read=lambda tests: tests.table["statistic"],
    ),
    *(
        Remedy(
            given,
            says,
            doing(advice, X_MEANS.then("t_test_pairwise", "x")),
            slope,
            read=lambda pairs: pairs.result_frame["coef"],
        )
        for given, says, advice in [
            (
                FIT.then("marginal_effects", "x").then("t_test_pairwise", "x"),
                "no levels to pair",
                "with at=",
            ),
            (FIT.then("t_test_pairwise", "x"), "a factor's own term", "marginal_means"),
        ]
    ),
    Remedy(
        FIT.then("marginal_effects", "x").then("wald_test_terms"),
        "margins have none",
        doing(
            "Use wald_test", FIT.then("marginal_effects", "x").then("wald_test", [[1]], scalar=True)
        ),
        lambda: robust().tvalues["x"] ** 2,
        within=1e-4,
        read=statistic,
    ),
    Remedy(
        FIT.but(**QUICK).then("wald_test", "x = 0", scalar=True),
        "needs standard errors",
        doing('without cov_type="none"', FIT.then("wald_test", "x = 0", scalar=True)),
        lambda: robust().tvalues["x"] ** 2,
        within=1e-4,
        read=statistic,
    ),
    Remedy(
        FIT.then("conf_int", alpha=95),
        "between 0 and 1",
        doing("0.05", alpha=0.05),
        lambda: robust().conf_int(),
    ),
    Remedy(
        FIT.then("conf_int", cols=[9]),
        "must list positions",
        doing("'x'", cols=["x"]),
        lambda: robust().conf_int().loc["x"],
    ),
    Remedy(
        FIT.then("conf_int", method="percentile"),
        "Percentile intervals need",
        doing('cov_type="bootstrap"', FIT.but(**BOOTSTRAP).then("conf_int", method="percentile")),
        lambda: robust().conf_int(),
        within=0.1,
    ),
    Remedy(
        call(mr_ate, "x ~ t", DATA, scale="ratio", **CC),
        "needs every estimate",
        passing('scale="difference"'),
        lambda: least_squares("x ~ t")["t"],
    ),
    Remedy(
        call(
            lambda **options: mr_ate(
                "x + 0.33 ~ t", DATA, method="cc", **BOOTSTRAP, **options
            ).conf_int(method="percentile"),
            scale="ratio",
        ),
        "undefined or infinite in",
        passing('scale="difference"'),
        lambda: robust("x ~ t").conf_int().loc["t"],
        within=0.1,
    ),
    Remedy(
        fit("full ~ t").then("summary_frame", exponentiate=True),
        "are not ratios",
        doing("log(y) ~ x", fit("log(full) ~ t").then("summary_frame", exponentiate=True)),
        lambda: np.exp(least_squares("np.log(full) ~ t")),
        read=lambda table: table["estimate"],
    ),
    Remedy(
        SHARES.then("marginal_effects", "x"),
        "Shares have no covariates",
        doing("I(y == 'yes')", fit("I(place == 'west') ~ 1")),
        (DATA["place"].dropna() == "west").mean(),
    ),
    Remedy(
        call(mr_quantreg, "arm ~ 1", DATA, n_boot=20, rng=0).then("conf_int"),
        "tied at the quantile",
        passing('method="percentile"'),
        [1, 1],
        still="tied at the quantile|beyond rounding error",
    ),
    Remedy(
        call(
            lambda: pool([smf.wls("full ~ x", DATA, weights=DATA["w"]).fit()] * 2).marginal_effects(
                "x"
            )
        ),
        "keeps them from unweighted",
        doing(
            "Imputations.fit",
            call(mr_impute, "y", DATA, outcome="~ full", by="site", rng=0)
            .then("fit", "y ~ site")
            .then("marginal_means", "site"),
        ),
        means_at("full ~ site", "site", ["north", "south", "west"]),
        within=0.05,
    ),
    # Tables
    *(
        Remedy(
            on(fit("full ~ trt"), lambda result, **options: compare([result], **options), **given),
            says,
            advice,
            True,
            read=printed("Treatment"),
        )
        for given, says, advice in [
            (
                {"labels": ["Treatment"]},
                "takes a dict",
                doing('{"trt": "Treatment"}', labels={"trt": "Treatment"}),
            ),
            (
                {"labels": {"trtt": "Treatment"}},
                "not in the table",
                doing("'trt'", labels={"trt": "Treatment"}),
            ),
            (
                {"labels": {"trt": "Intercept"}},
                "two things",
                doing("its own", labels={"trt": "Treatment"}),
            ),
            ({"labels": {"trt": "Treatment"}, "terms": []}, "is empty", removing("terms")),
            (
                {"labels": {"trt": "Treatment"}, "exponentiate": True},
                "not ratios",
                removing("exponentiate"),
            ),
        ]
    ),
    Remedy(
        on(FIT, lambda result, **options: pool([result] * 2, **options), df_complete=0),
        "above zero",
        removing("df_complete"),
        lambda: robust().params,
    ),
    *(
        Remedy(
            call(pool, [given] * 2),
            says,
            doing(advice, call(pool, [smf.ols("full ~ x", DATA).fit()] * 2)),
            lambda: least_squares("full ~ x"),
        )
        for given, says, advice in [
            (SimpleNamespace(), "has none", "what .fit() returns"),
            (SimpleNamespace(params=np.ones(2)), "to pool", "Pass fitted results"),
        ]
    ),
    Remedy(
        call(missingness, DATA.assign(**{f"v{j}": DATA["x"] for j in range(30)}), "y"),
        "These are the first",
        doing("summary_frame()"),
        DATA.shape[1] + 30,
        read=lambda look: len(look.summary_frame()),
    ),
]
