"""Wang (2019), Tables 1 to 3."""

from functools import partial
from itertools import product

import pandas as pd

from mrformula import Candidate, datasets, mr_ate
from replication.common import chosen, figures, published, quiet

TITLE = "Wang (2019)"
PAPERS_REPLICATIONS = 4000
TRUTHS = list(product(("logit", "cloglog"), ("linear", "exponential")))
TERMS = {table: [", ".join(truth) for truth in TRUTHS] for table in (1, 2, 3)}
DESIGNS = {1: {}, 2: {"heteroscedastic": True}, 3: {"example": 2}}


def estimator(name, variables):
    method, _, digits = name.lower().replace("naive", "cc-0000").partition("-")
    linear, exponential = " + ".join(variables), " + ".join(f"exp({x})" for x in variables)
    models = chosen(digits, [linear, Candidate(linear, link="cloglog")], [linear, exponential])
    return quiet(mr_ate, "y ~ t", method=method, cov_type="none", **models)


def run(options):
    parts, names = [], published("wang")["estimator"].unique()
    for (table, design), n, (propensity, outcome) in product(DESIGNS.items(), (500, 1000), TRUTHS):
        variables = ["x1", "x2", "x3", "x4"] if table == 3 else ["x1"]
        estimators = {name: estimator(name, variables) for name in names}
        generate = partial(
            datasets.simulate_wang, n, propensity=propensity, outcome=outcome, **design
        )
        term, count = f"{propensity}, {outcome}", 1000 if (table, n) == (1, 500) else 200
        study = options.study(
            f"Wang, Table {table}, n = {n}, {term}", generate, estimators, -0.4, count
        )
        parts.append(figures(study, table, f"n = {n}", unit=0.01, term=term))
    return pd.concat(parts)
