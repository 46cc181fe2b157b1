"""Li, Gu and Liu (2020), Figure 1."""

import warnings
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
from sklearn.linear_model import ElasticNetCV

from mrformula import Candidate, datasets, mr_mean

TITLE = "Li, Gu and Liu (2020)"
PAPERS_REPLICATIONS = 200
SCENARIOS = {"(i) both right": "xx", "(ii) outcome right": "vx", "(iii) propensity right": "xv"}
SCENARIOS["(iv) neither right"] = "vv"
METHODS = ("mix", "mr", "mr-cal", "mr-reg")


def _selected(data, prefix, target):
    """A formula of the terms that the elastic net keeps, on standardised variables."""
    standardised = {f"scale({prefix}{j})": data[f"{prefix}{j}"] for j in range(1, 5)}
    columns = {
        name: (values - values.mean()) / values.std() for name, values in standardised.items()
    }
    columns |= {f"{a}:{b}": columns[a] * columns[b] for a, b in combinations(columns, 2)}
    features, rows = pd.DataFrame(columns), target.notna()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the path's smallest penalties need not converge
        net = ElasticNetCV(l1_ratio=0.9, eps=1e-4, cv=5).fit(features[rows], target[rows])
    return "~ " + (" + ".join(features.columns[net.coef_ != 0]) or "1")


def generate(n, rng):
    data = datasets.simulate_kang_schafer(n, rng=rng)
    targets = {"propensity": data["y"].notna() * 1.0, "outcome": data["y"]}
    return data, {(role, p): _selected(data, p, y) for role, y in targets.items() for p in "xv"}


def estimate(method, prefixes, generated, rng):
    data, formulas = generated
    links = ["logit"] if method == "mr-cal" else ["logit", "probit", "cloglog"]
    propensity = [Candidate(formulas["propensity", prefixes[0]], link=link) for link in links]
    models = {"propensity": propensity, "outcome": formulas["outcome", prefixes[1]]}
    return mr_mean("y", data, **models, method=method, cov_type="none", rng=rng)


def run(options):
    estimators = {
        f"{scenario}|{method}": partial(estimate, method, prefixes)
        for scenario, prefixes in SCENARIOS.items()
        for method in METHODS
    }
    parts = []
    for n in (200, 1000):
        study = options.study(
            f"Li, Gu and Liu, n = {n}", partial(generate, n), estimators, 210, 200
        )
        parts.append(study.replications.assign(n=n))
    fits = pd.concat(parts, ignore_index=True)
    fits[["scenario", "method"]] = fits["estimator"].str.split("|", expand=True)
    return fits[["n", "scenario", "method", "estimate"]]


def table(fits):
    errors = fits.assign(error=fits["estimate"] - 210)
    by_estimator = errors.groupby(["n", "scenario", "method"], sort=False)["error"]
    statistics = {"bias": "mean", "mcse": "sem", "sd": "std", "n_fits": "count", "n_run": "size"}
    return by_estimator.agg(**statistics).reset_index()


def draw(fits, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 5), layout="constrained")
    panels = figure.subplots(2, 4, sharey="row").ravel()
    for ax, ((n, scenario), part) in zip(
        panels, fits.groupby(["n", "scenario"], sort=False), strict=True
    ):
        boxes = [part.loc[part["method"] == method, "estimate"].dropna() for method in METHODS]
        ax.boxplot(boxes, medianprops={"color": "black"}, flierprops={"markersize": 3})
        ax.set_xticks(np.arange(1, 5), METHODS)
        ax.axhline(210, color="#D55E00", linestyle="--")
        ax.set_title(f"n = {n}, {scenario}", fontsize=10)
        ax.set_ylim(210 + np.array([-1, 1]) * 260 / np.sqrt(n))
    figure.supylabel("Estimated mean (dashed: the truth)", fontsize=10)
    figure.savefig(path, dpi=90)
