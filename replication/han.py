"""Han (2014), Tables 1 to 5."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from joblib import Parallel, delayed
from statsmodels.genmod.families import Binomial
from tqdm import tqdm

from mrformula import CalibrationError, datasets, mr_glm
from replication.common import COLUMNS, chosen, figures, published, quiet

TITLE = "Han (2014)"
PAPERS_REPLICATIONS = 2000
FORMULA = "y ~ x1 + x2 + x3 + x4"
TRUTH = {"Intercept": 3.5, "x1": 0.5, "x2": 2.0, "x3": 1.0, "x4": 1.0}
QUANTILES = [1, 5, 10, 25, 75, 90, 95, 99]
TERMS = {**dict.fromkeys((1, 2, 3, 4), tuple(TRUTH)), 5: [f"{q}%" for q in QUANTILES]}
PROPENSITY, OUTCOME = ["~ s2", "~ . + s1"], ["~ . + s1", "~ s1 + s2 + s3"]
ENLARGED = "~ . + s1 + s2 + s3"


def estimator(name, cov_type="none", n_boot=200):
    method, _, digits = name.lower().rpartition("-")
    models = {"propensity": ENLARGED, "outcome": ENLARGED}
    if digits != "en":
        models = chosen(digits, PROPENSITY, OUTCOME)
    return quiet(mr_glm, FORMULA, method=method, cov_type=cov_type, n_boot=n_boot, **models)


def run(options):
    parts = []
    for table, n, count in ((1, 200, 1000), (2, 800, 500), (3, 200, 500), (4, 800, 250)):
        names = published("han").query("table == @table")["estimator"].unique()
        estimators = {name: estimator(*name.split()) for name in names}
        generate = partial(datasets.simulate_han, n)
        study = options.study(f"Han, Table {table}", generate, estimators, TRUTH, count)
        parts.append(figures(study, table, f"n = {n}", unit=0.01))
    return pd.concat([*parts, _weight_table(options)])


def _weights(seed, names):
    data = datasets.simulate_han(200, rng=seed).assign(r=lambda frame: frame["y"].notna() * 1)
    observed, weights = data["r"] == 1, {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # separation, which this design is built to produce
        for number, terms in enumerate(("s2", "x1 + x2 + x3 + x4 + s1"), start=1):
            inverse = 1 / smf.glm(f"r ~ {terms}", data, family=Binomial()).fit().mu[observed]
            weights |= {
                f"1/pi{number}": inverse,
                f"normalised 1/pi{number}": inverse / inverse.sum(),
            }
        for name in names:
            try:
                weights[name] = estimator(name)(data).weights[observed].to_numpy()
            except CalibrationError:
                continue
    return weights


def _weight_table(options):
    print("Han, Table 5", flush=True)
    names, count = published("han").query("table == 5")["estimator"].unique(), options.count(500)
    calibrated = [name for name in names if name.startswith("MR")]
    tasks = (delayed(_weights)(seed, calibrated) for seed in tqdm(range(count)))
    samples, rows = Parallel(options.n_jobs)(tasks), []

    def ratios(weights):
        return np.percentile(np.concatenate(weights), QUANTILES) / np.median(
            np.concatenate(weights)
        )

    for name in names:
        weights = [sample[name] for sample in samples if name in sample]
        mcse = np.std([ratios(weights[batch::10]) for batch in range(10)], axis=0, ddof=1) / 10**0.5
        for term, *found in zip(TERMS[5], ratios(weights), mcse, strict=True):
            rows.append((5, "n = 200", name, term, "ratio", *found, len(weights), count))
    return pd.DataFrame(rows, columns=COLUMNS)
