"""Six incomplete variables at n = 5,000 with the default errors: time and peak memory.

Each job runs in a process of its own. The targets are a minute and a gigabyte.
"""

import sys
import time
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.memory import peak_gigabytes
from benchmarks.timing import plain, python
from mrformula import mr_glm, mr_quantreg

NUMBERS = "x1 + x2 + x3 + x4 + x5 + log(cost) + z"
MIXED = "x1 + x2 + flag + stage + visits + log(cost) + z"
JOBS = {
    "linear, six numbers": (mr_glm, f"y ~ {NUMBERS}", {}),
    "logistic, six numbers": (mr_glm, f"event ~ {NUMBERS}", {"family": "binomial"}),
    "linear, mixed": (mr_glm, f"y ~ {MIXED}", {}),
    "logistic, mixed": (mr_glm, f"event ~ {MIXED}", {"family": "binomial"}),
    "median, six numbers": (mr_quantreg, f"y ~ {NUMBERS}", {"rng": 1}),
    "median, mixed": (mr_quantreg, f"y ~ {MIXED}", {"rng": 1}),
}


def study(n=5000):
    """A third of the rows lack one or more covariates. The responses have no gaps."""
    rng = np.random.default_rng(1)
    z, s, shared = rng.normal(size=(3, n))
    latent = 0.4 * (z + s + shared) + rng.normal(size=(9, n))
    data = pd.DataFrame(latent[:5].T, columns=["x1", "x2", "x3", "x4", "x5"]).assign(
        cost=np.exp(latent[5]),
        flag=np.where(latent[6] > 0, "yes", "no"),
        stage=pd.cut(latent[7], [-np.inf, -0.8, 0, 0.8, np.inf], labels=["I", "II", "III", "IV"]),
        visits=rng.poisson(np.exp(0.4 * latent[8])),
    )
    eta = 0.25 * latent.sum(axis=0) + 0.3 * z + 0.3 * s
    y = eta + rng.normal(size=n)
    is_incomplete = rng.random(n) > expit(0.9 + 0.5 * s - 0.3 * z)
    data = data.mask(is_incomplete[:, None] & (rng.random(data.shape) < 0.5))
    return data.assign(y=y, event=rng.binomial(1, expit(eta)), z=z, s=s)


def call(name):
    function, formula, options = JOBS[name]
    candidate = f"~ . + s + {formula.split()[0]}"
    models = {"propensity": candidate, "outcome": candidate}
    return partial(function, formula, missing="model", **models, **options, progress=False)


def run(name):
    data, start = study(), time.perf_counter()
    call(name)(data)
    print(time.perf_counter() - start, peak_gigabytes())


def main():
    for name in JOBS:
        seconds, gigabytes = map(float, python("-m", "benchmarks.covariates", name).split())
        plain(f"Six incomplete variables, n = 5,000: {name}", seconds, "s", 60)
        plain("  peak memory", gigabytes, "GB", 1)


if __name__ == "__main__":
    run(sys.argv[1]) if sys.argv[1:] else main()
