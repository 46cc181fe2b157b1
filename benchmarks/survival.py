"""mr_survival against statsmodels' Cox model: python -m benchmarks.survival."""

import sys
from functools import partial

import statsmodels.formula.api as smf

from benchmarks.memory import peak_gigabytes
from benchmarks.timing import plain, python, seconds
from mrformula import DataError, datasets, mr_survival

CANDIDATES = {
    "outcome": ["~ cd40 + cd80 + age", "~ log(cd40 + 1) + symptom + karnof"],
    "censoring": ["~ age + drugs", "~ race + karnof + str2"],
}
COX = "days ~ C(arms) + cd40 + cd80 + age"
N_ROWS = 100_000


def ours(data):
    return mr_survival("Surv(days, cens) ~ arms", data, horizon=1000, **CANDIDATES, progress=False)


def theirs(data):
    return smf.phreg(COX, data, status=data["cens"].to_numpy()).fit()


def main():
    try:
        name, trial = "ACTG 175", datasets.load_actg175(download=False)
    except DataError:
        name, trial = "the simulated trial", datasets.load_simulated_trial()
    own, rival = seconds(partial(ours, trial), partial(theirs, trial), rounds=7)
    plain(f"mr_survival, {name}, four arms", own, "s")
    plain("  over one fit of statsmodels' PHReg", own / rival, "x", 5)
    jobs = (partial(ours, datasets.simulate_trial(n, rng=1)) for n in (N_ROWS // 4, N_ROWS))
    smaller, larger = seconds(*jobs, rounds=1)
    plain(f"mr_survival, {N_ROWS:,} rows", larger, "s")
    plain(f"  over {N_ROWS // 4:,} rows", larger / smaller, "x", 5)
    plain("  peak memory", float(python("-m", "benchmarks.survival", "memory")), "GB", 1.5)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:  # one fit in a process of its own, for its peak memory
        ours(datasets.simulate_trial(N_ROWS, rng=1))
        print(peak_gigabytes())
