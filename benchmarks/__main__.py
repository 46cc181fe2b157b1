"""Print each ratio beside its target, and fail on a miss. Name sections to run only those."""

import sys
import warnings
from functools import partial

import numpy as np
import statsmodels.formula.api as smf

import mrformula
from benchmarks import covariates, dropout, factors, rivals, subgroups, survival, sweep
from benchmarks.calls import (
    CANDIDATE,
    FOUR,
    MAIN,
    NEAR_DUPLICATES,
    TABLE_6,
    WANG,
    load_trial,
    on_wang,
)
from benchmarks.memory import HAN, HAN_FORMULA, SITES, many_sites
from benchmarks.timing import against, exit_status, plain, python, seconds
from mrformula import (
    InferenceWarning,
    cel_glm,
    datasets,
    mr_glm,
    mr_impute,
    mr_mean,
    mr_quantreg,
)
from mrformula.analysis.estimator import Analysis
from mrformula.inference.jackknife import jackknife
from mrformula.inference.parallel import Runner


def trial():
    data, formula = load_trial(), "cd496 ~ trt + cd40 + age"
    on_trial = partial(
        against, unit="F", formula="r ~ trt + cd40 + age + cd420 + offtrt", data=data
    )
    fit = partial(mr_glm, formula, data, **FOUR)
    on_trial("ACTG 175, the default call", fit, 3, rounds=25)
    others = partial(fit, method="ensemble"), partial(fit, calibration="entropy")
    default, ensemble, entropy = seconds(fit, *others, rounds=51)
    plain("  the ensemble over it", ensemble / default, "x", 1)
    plain("  entropy weights over it", entropy / default, "x", 1)
    grid = partial(fit().sensitivity, np.linspace(-150, 150, 7), by="trt")
    on_trial("A 7 by 7 sensitivity grid", grid, 10)
    on_trial(
        "mr_quantreg, 1000 replicates", partial(mr_quantreg, formula, data, **FOUR), 60, rounds=5
    )
    # Mixing costs little more than its 40,000 fits, so the target only guards against a slowdown.
    on_trial('method="mix", 1000 replicates', partial(fit, method="mix"), 113, rounds=5)


def table6():
    data = load_trial()
    on_trial = partial(against, unit="A", formula=f"r ~ {CANDIDATE}", data=data)
    fit = partial(mr_glm, f"cd496 ~ {MAIN}", data, **TABLE_6)
    on_trial("Table 6, 1000 replicates", partial(fit, cov_type="bootstrap", rng=1), 100)
    y = data["cd496"].to_numpy()
    main, candidate = (smf.ols(f"r ~ {terms}", data).exog for terms in (MAIN, CANDIDATE))
    np.testing.assert_allclose(rivals.han_by_statsmodels(y, main, candidate), fit().params, 1e-6)
    loop = partial(rivals.bootstrap_by_statsmodels, y, main, candidate, 100)
    on_trial("  a tenth of them by a statsmodels loop", loop, None, rounds=1)

    ours = partial(mr_mean, "cd496", data, **TABLE_6, method="aipw", cov_type="sandwich")
    theirs = partial(rivals.aipw_mean_by_delicatessen, y, candidate)
    np.testing.assert_allclose(theirs(), [ours().params.iloc[0], ours().bse.iloc[0]], 1e-3)
    on_trial("AIPW mean with sandwich errors, from formulas", ours, None)
    on_trial("  the same by delicatessen, from arrays", theirs, None)


def sites():
    for count, target in ((50, 20), (150, 60)):
        data = many_sites(count)
        job = partial(mr_glm, "y ~ x + site", data, **SITES)
        against(f"{count} sites, 20,000 rows", job, target, "F", "r ~ x + site + s", data, rounds=3)


def duplicates():
    """With no site effects, the two outcome candidates nearly coincide.

    The targets are for the first draw. The others are two of the hardest among the first eight.
    """
    for seed, most_fits, largest_gap in ((1, 20, 2), (3, None, None), (4, None, None)):
        data = many_sites(50, effect=0, seed=seed)
        job = partial(mr_glm, "y ~ x + site", data, **NEAR_DUPLICATES)
        work = f"50 sites, near-duplicate candidates, draw {seed}"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InferenceWarning)
            against(work, job, most_fits, "F", "r ~ x + site + s", data, 3)
            fit = job()
        full = Analysis.of(fit._record).fit()
        exact = np.sqrt(np.diag(jackknife(full, Runner(-1, False), exhaustive=True).matrix))
        gaps = 100 * np.abs(fit.bse / exact - 1)
        plain("  its errors against the exhaustive jackknife's: mean", gaps.mean(), "%")
        plain("  largest", gaps.max(), "%", largest_gap)


def with_indicator(data):
    return data.assign(r=data["y"].notna() * 1)


def large():
    times, largest = [], "x1 + x2 + x3 + x4 + s1"
    for n, target in ((100_000, None), (1_000_000, 2.5)):
        data = with_indicator(datasets.simulate_han(n, rng=1))
        job = partial(mr_glm, HAN_FORMULA, data, **HAN)
        ours = against(
            f"Han's design, {n:,} rows", job, target, "F", f"r ~ {largest}", data, rounds=5
        )
        models = {"propensity": largest, "outcome": largest, "n_imputations": 5, "progress": False}
        times.append([ours, *seconds(partial(mr_impute, "y", data, **models), rounds=5)])
    others = partial(job, method="ensemble"), partial(job, calibration="entropy")
    default, ensemble, entropy = seconds(job, *others, rounds=3)
    plain("  the ensemble over it", ensemble / default, "x", 1)
    plain("  entropy weights over it", entropy / default, "x", 1)
    for name, growth in zip(("mr_glm", "mr_impute"), np.divide(times[1], times[0]), strict=True):
        plain(f"{name}, 1,000,000 rows over 100,000", growth, "x", 12)


def other_tasks():
    data = datasets.simulate_wang(100_000, example=2, rng=1)
    against("mr_ate, 100,000 rows", on_wang(data), 6, "F", f"t ~ {WANG}", data)

    data = with_indicator(datasets.simulate_han_wang_song(800, rng=1))
    job = partial(cel_glm, "y ~ x1 + x2", data, propensity="~ . + s", outcome="~ . + s")
    against("cel_glm, N = 800, with the bandwidth search", job, 1000, "A", "r ~ x1 + x2 + s", data)


def survey():
    data, rng = datasets.simulate_han(100_000, rng=1), np.random.default_rng(1)
    weights = rng.uniform(1, 3, len(data))
    replicates = weights[:, None] * rng.choice([0.5, 1.5], (len(data), 80))
    fit = partial(mr_glm, HAN_FORMULA, data, **HAN, weights=weights)
    design = {"replicate_weights": replicates, "replicate_scale": 4 / 80}
    alone, with_errors = seconds(partial(fit, cov_type="none"), partial(fit, **design), rounds=3)
    plain("100,000 rows with 80 replicate weights, over no errors", with_errors / alone, "x", 25)


def processes():
    python("-m", "compileall", "-q", *mrformula.__path__)  # as installing does
    modules = ("mrformula", "statsmodels.formula.api")
    imports = [partial(python, "-c", f"import {name}") for name in modules]
    ours, theirs = seconds(*imports, rounds=21)  # a process's start varies by more than the margin
    plain("import mrformula over import statsmodels.formula.api", ours / theirs, "x", 1.1)
    heaps = [
        [float(python("-m", "benchmarks.heap", how)) for how in ("kept", "freed")] for _ in range(3)
    ]
    plain(
        "A bootstrap without refits.HEAP_TO_KEEP, over one with it",
        np.divide(*np.median(heaps, axis=0)[::-1]),
        "x",
    )
    for work, arguments, target in (
        ("Peak memory: Han's design, 1,000,000 rows", ["million_rows"], 1),
        ("Peak memory: 150 sites, 20,000 rows", ["sites"], 2),
        ("Peak memory: cel_glm, N = 10,000", ["kernel"], 1),
        ("Peak memory: 1000 replicates", ["replicates", "1000"], None),
        ("Peak memory: 20,000 replicates", ["replicates", "20000"], None),
        ("Peak memory: 100 columns, 10,000 rows, bootstrap", ["wide"], None),
    ):
        plain(work, float(python("-m", "benchmarks.memory", *arguments)), "GB", target)


HERE = trial, table6, sites, duplicates, dropout.many_visits, large, other_tasks, survey, processes
SECTIONS = {each.__name__: each for each in HERE}
SECTIONS |= {
    each.__name__.rpartition(".")[2]: each.main
    for each in (covariates, dropout, factors, subgroups, survival, sweep)
}

if __name__ == "__main__":
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
    sys.exit(exit_status())
