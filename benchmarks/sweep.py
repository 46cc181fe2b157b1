"""A seeded sweep of ordinary calls, for any whose default jackknife is far slower than a sandwich.

Each has over 400 units. Its candidates are distinct, nested or nearly the same, and its factor may
have sparse levels and no effect. Tasks whose default is not the jackknife are left out.
"""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.timing import plain
from mrformula import MRFormulaError, mr_ate, mr_gee, mr_glm, mr_mean, mr_survival

N_CALLS, TARGET = 100, 10
CANDIDATES = {
    "distinct": ["~ x + s + site", "~ z + I(s^2)"],
    "nested": ["~ x + s + z + site", "~ s"],
    "near-duplicate": ["~ x + s + site", "~ x + s"],
}


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def response(rng, family, eta):
    if family == "gaussian":
        return eta + rng.normal(size=eta.shape)
    return rng.binomial(1, expit(eta)) if family == "binomial" else rng.poisson(np.exp(eta / 2))


def people(rng, n, family):
    """The rarest site has about a fifth of the rows of the commonest, and at least 25."""
    count = min(pick(rng, 3, 10, 30), n // 75)
    shares = np.linspace(1, 5, count)
    site, (x, s, z) = rng.choice(count, n, p=shares / shares.sum()), rng.normal(size=(3, n))
    s, arm = s + 0.5 * x, rng.binomial(1, expit(0.4 * x))
    eta = 0.5 * (x + s + arm) + pick(rng, 0, 0.3) * rng.normal(size=count)[site]
    full, is_seen = response(rng, family, eta), rng.random(n) < expit(1 + 0.6 * s)
    columns = {"x": x, "s": s, "z": z, "arm": arm, "site": [f"s{each}" for each in site]}
    data = pd.DataFrame({**columns, "full": full, "y": np.where(is_seen, full, np.nan)})
    return data.assign(id=np.arange(n), gappy=data["x"].where(is_seen)), f"{count} sites"


def regression(rng, data, models):
    formula, method = pick(rng, "y ~ x", "y ~ x + site"), pick(rng, "mr", "mr", "ensemble")
    options = {"propensity": models, "outcome": models, "method": method}
    return partial(mr_glm, formula, data, **options), f"mr_glm({formula}), {method}"


def mean(rng, data, models):
    kind = pick(rng, "el", "entropy")
    options = {"propensity": models, "outcome": models, "calibration": kind}
    return partial(mr_mean, "y", data, **options), f"mr_mean, {kind}"


def treatment(rng, data, models):
    gaps = pick(rng, {}, {"missing_propensity": models, "missing_outcome": models})
    formula, options = "y ~ arm" if gaps else "full ~ arm", {"propensity": models, **gaps}
    return partial(mr_ate, formula, data, outcome=models, **options), f"mr_ate({formula})"


def survey(rng, data, models):
    cluster = data["id"] % 450
    design = {"weights": rng.uniform(1, 4, len(data)), "groups": cluster, "strata": cluster % 15}
    options = {"propensity": models, "outcome": models, **design}
    return partial(mr_glm, "y ~ x + arm", data, **options), "mr_glm, 450 clusters in strata"


def covariate(rng, data, models):
    models = [each.replace("x", "full") for each in models]
    options = {"propensity": models, "outcome": [{"gappy": each} for each in models]}
    return partial(mr_glm, "full ~ gappy", data, missing="model", **options), "a missing covariate"


def visits(rng, data, models, family):
    """About two in five leave, whatever the number of visits."""
    count = pick(rng, 4, 4, 8, 12, 24, 60)
    subjects = data[: 420 if count > 12 else 1500]
    level, stays, rows = subjects["x"].to_numpy(), np.ones(len(subjects), dtype=bool), []
    for visit in range(count):
        level = 0.7 * level + 0.2 * subjects["arm"].to_numpy() + 0.5 * rng.normal(size=len(level))
        y = response(rng, family, level)
        rows.append(subjects.assign(visit=visit, y=y)[stays])
        stays = stays & (rng.random(len(y)) > expit(0.3 * np.minimum(y, 3)) / count)
    models = [each.replace("site", "arm") + " + lag(y)" for each in models]
    formula = pick(rng, "y ~ visit * arm", "y ~ C(visit) + arm")
    options = {"groups": "id", "time": "visit", "propensity": models, "outcome": models}
    return partial(
        mr_gee, formula, pd.concat(rows), **options
    ), f"mr_gee({formula}), {count} visits"


def survival(rng, data, models):
    event, censoring = rng.exponential(np.exp([-0.5 * data["s"], 1 - 0.4 * data["x"]]))
    data = data.assign(time=np.minimum(event, censoring), event=event < censoring)
    options = {"propensity": models, "outcome": models, "censoring": "~ x + s", "horizon": 1}
    return partial(mr_survival, "Surv(time, event) ~ arm", data, **options), "mr_survival"


TASKS = [*[regression] * 3, mean, treatment, treatment, survey, covariate, visits, survival]


def call(number):
    """The job, and its description."""
    rng = np.random.default_rng([26, number])
    task, n = TASKS[number % len(TASKS)], pick(rng, 600, 1500, 4000)
    family, kind = pick(rng, "gaussian", "gaussian", "binomial", "poisson"), pick(rng, *CANDIDATES)
    family = "gaussian" if task is survival else family
    data, sites = people(rng, n, family)
    job, about = task(rng, data, CANDIDATES[kind], *[family] * (task is visits))
    about = f"{number}: {about}, {family}, {kind}, n = {n}, {sites}"
    options = {} if task is survival else {"family": family}
    return partial(job, **options, progress=False), about


def timed(job):
    start = time.process_time()
    return job(), time.process_time() - start


def main(numbers=range(N_CALLS)):
    found, refused = [], 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        call(0)[0]()  # a warm-up
        for job, about in map(call, numbers):
            try:
                _, sandwich = timed(partial(job, cov_type="sandwich"))
            except MRFormulaError:
                refused += 1
                continue
            found.append((timed(job)[1] / sandwich, about))
    found.sort(reverse=True)
    ratios = np.array([ratio for ratio, _ in found])
    print(f"The jackknife over the sandwich in {len(found)} calls; {refused} more were refused")
    plain("  the median", np.median(ratios), "x", TARGET)
    plain(f"  calls over {TARGET}", (ratios > TARGET).sum(), "", 0)
    for ratio, about in found[:5]:
        print(f"  {about}")
        plain("", ratio, "x", TARGET)
