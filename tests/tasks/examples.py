"""An example call of each task. With it, the task gets every check in test_conformance.py."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

import mrformula as mr
from mrformula.methods.registry import METHODS, methods_for
from tests.support import make_study
from tests.tasks.dropout.panels import FORMULA, MODELS, gee, make_panel
from tests.tasks.survival.cohorts import make_cohort, make_competing

BOTH = {"propensity": "~ s + z", "outcome": "~ x + s"}
GAPS = {f"missing_{role}": model for role, model in BOTH.items()}
BASELINE = {"propensity": "~ x + z", "outcome": "~ x + age"}


def study():
    data = make_study(500, seed=2)
    answer = pd.cut(data["y"], [-99, 4.5, 6, 99], labels=["low", "middle", "high"])
    return data.assign(
        log_years=np.log(data["age"] / 40) + data["z"] / 5,
        answer=answer,
        partial=data["x"].where(data.index % 5 > 0),
    )


@dataclass(frozen=True)
class Example:
    task: str
    call: partial
    needs: tuple
    make: object = study  # a frame with the response y, a covariate s and whole weights w
    unit: str | None = None  # the column of sampling units, where they are not rows
    only: str | None = None  # the method, where the entry point offers no choice
    has_units: bool = True  # whether its estimates are in those of y

    @property
    def methods(self):
        return [self.only] if self.only else methods_for(self.needs)


def glm(formula, function=mr.mr_glm, **options):
    return partial(function, formula, **options)


def survival(formula, data, method=None, **options):
    """Its horizon is in the units of y, whatever they are."""
    return mr.mr_survival(formula, data, horizon=0.7 * data["y"].max(), **options)


HAZARDS = {"propensity": "~ x + z", "outcome": ["~ x + z", "~ s"], "censoring": "~ s"}
MODELLED = {"missing": "model", "propensity": "~ s", "outcome": {"partial": "~ s", "y": "~ . + s"}}
EXAMPLES = {
    "regression": Example("glm", glm("y ~ x + site", **BOTH), ("regressions",)),
    "mean": Example("mean", glm("y", mr.mr_mean, **BOTH), ("means",)),
    "shares": Example("shares", glm("answer", mr.mr_mean, **BOTH), ("means",), has_units=False),
    "ordinal": Example(
        "ordinal", glm("answer ~ x", **BOTH, family="ordinal"), ("regressions",), has_units=False
    ),
    "multinomial": Example(
        "multinomial",
        glm("answer ~ z", **BOTH, family="multinomial"),
        ("regressions",),
        has_units=False,
    ),
    "covariates": Example("glm", glm("y ~ partial", **MODELLED), ("missing covariates",)),
    "quantiles": Example("quantreg", glm("y ~ x", mr.mr_quantreg, **BOTH, q=0.31), ("quantiles",)),
    "arms": Example("ate", glm("y ~ arm", mr.mr_ate, **BASELINE, **GAPS), ("arms",)),
    "treated": Example(
        "ate", glm("y ~ t", mr.mr_ate, **BASELINE, **GAPS, estimand="att"), ("arms",)
    ),
    "rates": Example(
        "ate rates",
        glm("count ~ t", mr.mr_ate, **BASELINE, **GAPS, family="poisson", offset="log_years"),
        ("arms",),
        has_units=False,
    ),
    "arm shares": Example(
        "ate shares", glm("answer ~ t", mr.mr_ate, **BASELINE, **GAPS), ("arms",), has_units=False
    ),
    "arm quantiles": Example(
        "ate", glm("y ~ t", mr.mr_ate, **BASELINE, **GAPS, q=0.31), ("arms", "quantiles")
    ),
    "kernel": Example("cel", glm("y ~ x", mr.cel_glm, **BOTH, bandwidth=0.6), ("kernels",)),
    "dropout": Example(
        "gee", glm(FORMULA, gee, **MODELS), ("visits",), partial(make_panel, gaps=0.05), "id"
    ),
    "survival": Example(
        "survival",
        glm("Surv(y, event) ~ t", survival, **HAZARDS),
        ("censoring",),
        partial(make_cohort, 500, ticks=5),
        only="ensemble",
    ),
    "competing risks in strata": Example(
        "survival",
        glm(
            "Surv(y, event) ~ t + strata(age > 45)",
            survival,
            **HAZARDS,
            competing="status == 2",
            measure="hazard",
        ),
        ("censoring",),
        partial(make_competing, 1100, ticks=5),
        only="ensemble",
        has_units=False,
    ),
}
# It draws donors at random and takes no weights, so it is held to the checks that then apply.
IMPUTATION = Example("impute", glm("y", mr.mr_impute, **BOTH, n_imputations=40, rng=1), ())
PAIRINGS = [(name, method) for name, each in EXAMPLES.items() for method in each.methods]


def is_random(method):
    """Whether it splits the rows at random, which ties its estimate to their order."""
    return METHODS[method].cov_types[0] == "bootstrap"
