"""Jobs whose peak memory is measured, each in a process of its own: prints gigabytes."""

import resource
import sys

import numpy as np
import pandas as pd
from scipy.special import expit

from mrformula import cel_glm, datasets, mr_glm

HAN = {
    "propensity": ["~ s2", "~ . + s1"],
    "outcome": ["~ . + s1", "~ s1 + s2 + s3"],
    "progress": False,
}
SITES = {"propensity": ["~ . + s", "~ s + z"], "outcome": ["~ . + s", "~ s + z"], "progress": False}
HAN_FORMULA = "y ~ x1 + x2 + x3 + x4"


def many_sites(count, n=20_000, effect=1, seed=1):
    rng = np.random.default_rng(seed)
    (x, s, z, noise), site = rng.normal(size=(4, n)), rng.integers(count, size=n)
    effect, s = effect * rng.normal(size=count)[site], s + 0.5 * x
    observed = rng.random(n) < expit(0.8 + 0.7 * s + 0.2 * effect)
    y = np.where(observed, 1 + x + s + 0.5 * effect + noise, np.nan)
    return pd.DataFrame(
        {"y": y, "r": 1 * observed, "x": x, "s": s, "z": z, "site": [f"s{j}" for j in site]}
    )


def sites():
    mr_glm("y ~ x + site", many_sites(150), **SITES)


def million_rows():
    mr_glm(HAN_FORMULA, datasets.simulate_han(1_000_000, rng=1), **HAN)


def kernel():
    study = datasets.simulate_han_wang_song(10_000, rng=1)
    cel_glm("y ~ x1 + x2", study, propensity="~ . + s", outcome="~ . + s")


def replicates(n_boot):
    study = datasets.simulate_han(2000, rng=1)
    mr_glm(HAN_FORMULA, study, **HAN, cov_type="bootstrap", n_boot=int(n_boot))


def wide():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(10_000, 100))).add_prefix("x")
    formula = "y ~ " + " + ".join(data.columns[1:])
    data["y"] = (data.sum(axis=1) + rng.normal(size=len(data))).where(rng.random(len(data)) < 0.7)
    options = {"cov_type": "bootstrap", "n_boot": 100, "progress": False}
    mr_glm(formula, data, propensity="~ . + x0", outcome="~ . + x0", **options)


def peak_gigabytes():
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    # On Linux, getrusage would include the parent's peak.
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if "VmHWM" in line) * 1024 / 1e9


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (million_rows, sites, kernel, replicates, wide)}
    jobs[sys.argv[1]](*sys.argv[2:])
    print(peak_gigabytes())
