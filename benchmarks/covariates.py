"""Six incomplete variables at n = 5,000 with the default errors: time and peak memory.

Each job runs in a process of its own. The targets are a minute and a gigabyte.
"""

import subprocess
import sys
import time

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.memory import peak_gigabytes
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


def run(name):
    function, formula, options = JOBS[name]
    data, response = study(), formula.split()[0]
    models = {"propensity": f"~ . + s + {response}", "outcome": f"~ . + s + {response}"}
    start = time.perf_counter()
    function(formula, data, missing="model", **models, **options, progress=False)
    print(time.perf_counter() - start, peak_gigabytes())


def main(names=JOBS):
    print("| Six incomplete variables, n = 5,000 | Seconds | Peak memory, GB |\n|---|---|---|")
    for name in names:
        command = [sys.executable, "-m", "benchmarks.covariates", name]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        seconds, gigabytes = map(float, output.split())
        print(f"| {name} | {seconds:.1f} | {gigabytes:.2f} |", flush=True)


if __name__ == "__main__":
    run(sys.argv[1]) if sys.argv[1:] else main()
