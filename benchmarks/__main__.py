"""Print each ratio beside its target.

A is one statsmodels logistic fit of the largest propensity model from arrays, and F the same from
its formula. statsmodels has two logistic fits, GLM and the faster Logit, so both are shown.
"""

import subprocess
import sys
import time
from functools import partial

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf

import mrformula
from benchmarks import rivals
from benchmarks.memory import HAN, HAN_FORMULA
from mrformula import Candidate, DataError, cel_glm, datasets, mr_ate, mr_glm, mr_impute, mr_mean

MAIN = "trt + cd40 + age + wtkg + race + gender + str2 + offtrt"
CANDIDATE = f"{MAIN} + cd420 + cd80 + cd820"


def seconds(*jobs, rounds):
    """Each job's median time. They take turns, after a warm-up, so drift affects all alike."""
    times = np.zeros((rounds + 1, len(jobs)))
    for row in times:
        for column, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            row[column] = time.perf_counter() - start
    return np.median(times[1:], axis=0)


def yardsticks(unit, formula, data):
    binomial = sm.families.Binomial()
    if unit == "F":
        return (
            lambda: smf.glm(formula, data, family=binomial).fit(),
            lambda: smf.logit(formula, data).fit(disp=0),
        )
    model = smf.logit(formula, data)
    return (
        lambda: sm.GLM(model.endog, model.exog, binomial).fit(),
        lambda: sm.Logit(model.endog, model.exog).fit(disp=0),
    )


def verdict(value, target):
    return "" if target is None else "met" if value <= target else "MISSED"


def against(work, job, target, unit, formula, data, rounds=7):
    (ours,) = seconds(job, rounds=rounds)
    # Each yardstick is timed in a run of its own, with warm caches: its best case.
    many = 25 if len(data) < 10_000 else 3
    ratios = [ours / seconds(each, rounds=many)[0] for each in yardsticks(unit, formula, data)]
    shown = "".join(f"{ratio:9.1f} {unit} {verdict(ratio, target):6}" for ratio in ratios)
    goal = "" if target is None else f"{target} {unit}"
    print(f"{work:48}{ours:8.3f} s{goal:>9}{shown}", flush=True)
    return ours


def plain(work, value, unit, target=None):
    goal = "" if target is None else f"{target} {unit}"
    print(f"{work:58}{goal:>9}{value:9.2f} {unit} {verdict(value, target)}", flush=True)


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], check=True, capture_output=True).stdout


def trial_benchmarks():
    try:
        trial, name = datasets.load_actg175(download=False), "ACTG 175"
    except DataError:
        trial, name = (
            datasets.load_simulated_trial(),
            "the simulated trial (ACTG 175 is not at hand)",
        )
    print(f"Table 6 is fitted to {name}.\n")
    print(f"{'Work':48}{'Time':>10}{'Target':>9}{'By GLM':>11}{'By Logit':>18}")
    on_trial = partial(against, formula=f"r ~ {CANDIDATE}", data=trial)
    models = {"propensity": CANDIDATE, "outcome": CANDIDATE}
    table6 = partial(mr_glm, f"cd496 ~ {MAIN}", trial, **models)
    on_trial("Table 6, the default call", table6, 8, "F")
    on_trial("Table 6, 1000 replicates", partial(table6, cov_type="bootstrap", rng=1), 150, "A")

    y = trial["cd496"].to_numpy()
    main, candidate = (smf.ols(f"r ~ {terms}", trial).exog for terms in (MAIN, CANDIDATE))
    np.testing.assert_allclose(rivals.han_by_statsmodels(y, main, candidate), table6().params, 1e-6)
    loop = partial(rivals.bootstrap_by_statsmodels, y, main, candidate, 1000)
    on_trial("  the same by a statsmodels loop", loop, None, "A", rounds=1)

    ours = partial(mr_mean, "cd496", trial, **models, method="aipw", cov_type="sandwich")
    theirs = partial(rivals.aipw_mean_by_delicatessen, y, candidate)
    np.testing.assert_allclose(theirs(), [ours().params.iloc[0], ours().bse.iloc[0]], 1e-3)
    on_trial("AIPW mean with sandwich errors, from formulas", ours, None, "A")
    on_trial("  the same by delicatessen, from arrays", theirs, None, "A")


def large_benchmarks():
    regression, imputation = [], []
    for n, target in ((100_000, None), (1_000_000, 4)):
        study = datasets.simulate_han(n, rng=1).assign(r=lambda data: data["y"].notna() * 1)
        job = partial(mr_glm, HAN_FORMULA, study, **HAN)
        largest = "r ~ x1 + x2 + x3 + x4 + s1"
        work = f"Han's design, four candidates, {n:,} rows"
        regression.append(against(work, job, target, "F", largest, study, rounds=5))
        models = {"propensity": largest[2:], "outcome": largest[2:], "progress": False}
        imputation += list(
            seconds(partial(mr_impute, "y", study, **models, n_imputations=5), rounds=3)
        )

    study, terms = datasets.simulate_wang(100_000, example=2, rng=1), "x1 + x2 + x3 + x4"
    propensity = [terms, Candidate(terms, link="cloglog")]
    outcome = [terms, "exp(x1) + exp(x2) + exp(x3) + exp(x4)"]
    job = partial(mr_ate, "y ~ t", study, propensity=propensity, outcome=outcome)
    against("mr_ate, four candidates, 100,000 rows", job, 6, "F", f"t ~ {terms}", study)

    study = datasets.simulate_han_wang_song(800, rng=1).assign(r=lambda data: data["y"].notna() * 1)
    job = partial(cel_glm, "y ~ x1 + x2", study, propensity="~ . + s", outcome="~ . + s")
    against("cel_glm, N = 800, with bandwidth search", job, 1000, "A", "r ~ x1 + x2 + s", study)
    print()
    plain("mr_glm, 1,000,000 rows over 100,000", regression[1] / regression[0], "x", 12)
    plain("mr_impute, 1,000,000 rows over 100,000", imputation[1] / imputation[0], "x")


def process_benchmarks():
    python("-m", "compileall", "-q", *mrformula.__path__)  # as installing does
    modules = ("mrformula", "statsmodels.formula.api")
    imports = [partial(python, "-c", f"import {name}") for name in modules]
    ours, theirs = seconds(*imports, rounds=31)  # a process's start varies by more than the margin
    plain("import mrformula over import statsmodels.formula.api", ours / theirs, "x", 1.1)
    for work, arguments, target in (
        ("Peak memory: Han's design, 1,000,000 rows", ["million_rows"], 1.5),
        ("Peak memory: cel_glm, N = 10,000", ["kernel"], 1),
        ("Peak memory: 1000 replicates", ["replicates", "1000"], None),
        ("Peak memory: 20,000 replicates", ["replicates", "20000"], None),
        ("Peak memory: 100 columns, 10,000 rows, bootstrap", ["wide"], None),
    ):
        plain(work, float(python("-m", "benchmarks.memory", *arguments)), "GB", target)


if __name__ == "__main__":
    trial_benchmarks()
    large_benchmarks()
    process_benchmarks()
