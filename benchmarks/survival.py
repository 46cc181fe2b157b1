"""mr_survival against statsmodels' Cox model: python -m benchmarks.survival."""

import sys
from functools import partial

import numpy as np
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


def ours(data, formula="Surv(days, cens) ~ arms", horizon=1000, **options):
    return mr_survival(formula, data, horizon=horizon, **CANDIDATES, **options, progress=False)


def with_competing_risks(data):
    """Every third event is taken to be of another kind."""
    data = data.assign(status=data["cens"] * (1 + (np.arange(len(data)) % 3 == 0)))
    return ours(data, "Surv(days, status == 1) ~ arms", competing="status == 2")


def at_five_horizons(data):
    return ours(data, horizon=[200, 400, 600, 800, 1000])


def theirs(data):
    return smf.phreg(COX, data, status=data["cens"].to_numpy()).fit()


def main():
    try:
        name, trial = "ACTG 175", datasets.load_actg175(download=False)
    except DataError:
        name, trial = "the simulated trial", datasets.load_simulated_trial()
    fits = (ours, theirs, with_competing_risks, at_five_horizons)
    single, rival, competing, five = seconds(*(partial(each, trial) for each in fits), rounds=7)
    plain(f"mr_survival, {name}, four arms", single, "s")
    plain("  over one fit of statsmodels' PHReg", single / rival, "x", 5)
    plain("  with competing risks, over that call", competing / single, "x", 2.5)
    plain("  at five horizons, over that call", five / single, "x", 1.5)
    jobs = (partial(ours, datasets.simulate_trial(n, rng=1)) for n in (N_ROWS // 4, N_ROWS))
    smaller, larger = seconds(*jobs, rounds=1)
    plain(f"mr_survival, {N_ROWS:,} rows", larger, "s")
    plain(f"  over {N_ROWS // 4:,} rows", larger / smaller, "x", 5)
    for label, fit in {"": ours, ", with competing risks": with_competing_risks}.items():
        peak = float(python("-m", "benchmarks.survival", fit.__name__))
        plain(f"  peak memory{label}", peak, "GB", 1.5)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:  # one fit in a process of its own, for its peak memory
        globals()[sys.argv[1]](datasets.simulate_trial(N_ROWS, rng=1))
        print(peak_gigabytes())
