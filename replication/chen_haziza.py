"""Chen and Haziza (2019), Tables 1 to 4."""

from functools import partial

import pandas as pd

from mrformula import datasets, mr_impute, mr_mean
from replication.common import chosen, figures, published, quiet

TITLE = "Chen and Haziza (2019)"
PAPERS_REPLICATIONS = 1000
TERMS = {table: ["mean"] for table in (1, 2, 3, 4)}
MODELS = ["~ x1 + x2 + x3 + x4", "~ v2 + v3"]


def _imputed_mean(digits, outcome_weight, data, rng):
    models = chosen(digits, MODELS, MODELS)
    options = {"n_imputations": 5, "outcome_weight": outcome_weight, "rng": rng, "progress": False}
    return mr_impute("y", data, **models, **options).mean()


def estimator(name, outcome_weight):
    if name in ("COM", "RES"):
        return quiet(mr_mean, "y_full" if name == "COM" else "y", method="cc", cov_type="none")
    return partial(_imputed_mean, name[-4:], outcome_weight)


def run(options):
    parts, names = [], published("chen_haziza")["estimator"].unique()
    for tables, weight, count in (((1,), 0.2, 500), ((2, 4), 0.5, 1000), ((3,), 0.8, 500)):
        estimators = {name: estimator(name, weight) for name in names}
        generate = partial(datasets.simulate_kang_schafer, 400)
        study = options.study(
            f"Chen and Haziza, lambda = {weight}", generate, estimators, 210, count
        )
        parts += [figures(study, table, f"lambda = {weight}", unit=2.1) for table in tables]
    return pd.concat(parts)
