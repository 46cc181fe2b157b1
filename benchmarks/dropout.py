"""mr_gee against statsmodels' GEE on the observed rows: python -m benchmarks.dropout."""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.genmod import families

from benchmarks.memory import peak_gigabytes
from benchmarks.timing import plain, python, seconds
from mrformula import MRFormulaWarning, mr_gee

FORMULA = "y ~ C(visit) * arm + baseline"
CANDIDATES = {
    "propensity": ["~ arm + lag(y) + lag(s)", "~ . + history(y)"],
    "outcome": ["~ . + history(y)", "~ . + lag(y) + lag(s)"],
}
LAST_VALUE = {"propensity": "~ arm + lag(y)", "outcome": "~ arm + baseline + lag(y)"}
N_SUBJECTS, N_VISITS = 20_000, 6


def trial(n, family, n_visits=N_VISITS, staying=2.2):
    """The observed rows. By default, one subject in eight leaves before each later visit."""
    rng = np.random.default_rng(1)
    arm, baseline = rng.integers(2, size=n), rng.normal(size=n)
    level, stays, visits = baseline, np.ones(n, dtype=bool), []
    for visit in range(n_visits):
        s = rng.normal(size=n)
        level = 0.6 * level + 0.2 * arm + rng.normal(size=n)
        y = level if family == "gaussian" else (level > 0) * 1
        rows = {"id": np.arange(n), "visit": visit, "arm": arm, "baseline": baseline}
        visits.append(pd.DataFrame({**rows, "y": y, "s": s})[stays])
        stays &= rng.random(n) < expit(staying - 0.4 * y - 0.4 * s)
        level = level + 0.5 * s
    return pd.concat(visits).sort_values(["id", "visit"], ignore_index=True)


def ours(data, family):
    return mr_gee(
        FORMULA, data, groups="id", time="visit", family=family, **CANDIDATES, progress=False
    )


def theirs(data, family):
    """Working independence, which is statsmodels' default and its fastest."""
    return smf.gee(FORMULA, "id", data, family=getattr(families, family.capitalize())()).fit()


def many_visits():
    for n, family in ((1000, "gaussian"), (300, "binomial")):
        data = trial(n, family, n_visits=60, staying=4.2)
        call = {"groups": "id", "time": "visit", "family": family, "progress": False}
        fit = partial(mr_gee, "y ~ arm * visit", data, **LAST_VALUE, **call)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MRFormulaWarning)  # few leave at any one visit
            default, sandwich = seconds(fit, partial(fit, cov_type="sandwich"), rounds=1)
        plain(f"mr_gee, {family}, {n} subjects at 60 visits", default, "s")
        plain("  over the same with sandwich errors", default / sandwich, "x", 3)


def main():
    for family in ("gaussian", "binomial"):
        data, larger = trial(N_SUBJECTS, family), trial(4 * N_SUBJECTS, family)
        jobs = partial(ours, data), partial(theirs, data), partial(ours, larger)
        single, rival, scaled = seconds(*(partial(job, family) for job in jobs), rounds=3)
        work = f"mr_gee, {family}, {N_SUBJECTS:,} subjects"
        plain(work, single, "s")
        plain("  over statsmodels' GEE on the observed rows", single / rival, "x", 1)
        plain(f"  {4 * N_SUBJECTS:,} subjects over {N_SUBJECTS:,}", scaled / single, "x", 5)
        plain("  peak memory", float(python("-m", "benchmarks.dropout", family)), "GB", 1)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:  # one fit in a process of its own, for its peak memory
        ours(trial(N_SUBJECTS, sys.argv[1]), sys.argv[1])
        print(peak_gigabytes())
