"""Han, Wang and Song (2016), Tables 1 to 3."""

from functools import partial
from itertools import product

import pandas as pd

from mrformula import cel_glm, datasets, mr_glm
from replication.common import figures, quiet

TITLE = "Han, Wang and Song (2016)"
PAPERS_REPLICATIONS = 500
TRUTH = {"Intercept": 2.0, "x1": 1.6, "x2": 3.0, "x3": 1.5, "x4": 1.5}
TERMS = {1: list(TRUTH)[:3], 2: list(TRUTH)[:3], 3: list(TRUTH)}
SCENARIOS = {
    "propensity right": {"propensity": "~ . + s", "outcome": "~ x1"},
    "outcome right": {"propensity": "~ s + x2", "outcome": "~ . + s"},
    "both right": {"propensity": "~ . + s", "outcome": "~ . + s"},
}


def estimator(name, terms, models):
    formula, method = "y ~ " + " + ".join(terms[1:]), name.lower().removeprefix("cel-")
    if name.startswith("CEL"):
        return quiet(cel_glm, formula, method=method, cov_type="sandwich", **models)
    return quiet(mr_glm, formula, method=method, cov_type="none", **models)


def run(options):
    parts = []
    sizes = ((1, 200, 1000), (2, 800, 250), (3, 200, 250), (3, 800, 200))
    for (table, n, count), (scenario, models) in product(sizes, SCENARIOS.items()):
        terms, setting = TERMS[table], f"N = {n}, {scenario}"
        names = ["CEL-AIPW"] if table == 3 else ["CEL-IPW", "IPW", "CEL-AIPW", "AIPW"]
        study = options.study(
            f"Han, Wang and Song, Table {table}, {setting}",
            partial(datasets.simulate_han_wang_song, n, n_covariates=len(terms) - 1),
            {name: estimator(name, terms, models) for name in names},
            {term: TRUTH[term] for term in terms},
            count,
        )
        parts.append(figures(study, table, setting))
    return pd.concat(parts)
