"""The benchmarks' calls here and at another commit, by turns: python -m benchmarks.beside COMMIT.

Each tree has a process of its own. Times are of the processor, so other work disturbs them less.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np

import mrformula as mr
from benchmarks import covariates, dropout, survival
from benchmarks.calls import FOUR, MAIN, NEAR_DUPLICATES, TABLE_6, load_trial, on_wang
from benchmarks.memory import HAN, HAN_FORMULA, SITES, many_sites
from benchmarks.timing import exit_status, plain

ROOT = Path(__file__).parents[1]
TARGET = 1.1
SECONDS_PER_CALL, LEAST_ROUNDS, MOST_ROUNDS = 5, 7, 51
# The package is imported from the tree that is given, and the calls from this one.
WORKER = (
    "import sys; sys.path[0] = sys.argv[1]; import mrformula; sys.path[0] = sys.argv[2]; "
    "from benchmarks.beside import serve; serve()"
)


def _on_trial(function=mr.mr_glm, **options):
    return partial(function, "cd496 ~ trt + cd40 + age", load_trial(), **FOUR, **options)


def _on_han(n):
    return partial(mr.mr_glm, HAN_FORMULA, mr.datasets.simulate_han(n, rng=1), **HAN)


def _with_replicates():
    replicates = np.random.default_rng(1).choice([0.5, 1.5], (100_000, 80))
    design = {"weights": np.ones(100_000), "replicate_weights": replicates, "replicate_scale": 0.05}
    return partial(_on_han(100_000), **design)


def _with_incomplete_covariates(name):
    return partial(covariates.call(name), covariates.study())


# Each makes its data, and gives the call to time.
CALLS = {
    "ACTG 175, the default call": _on_trial,
    "  by the ensemble": partial(_on_trial, method="ensemble"),
    "  with entropy weights": partial(_on_trial, calibration="entropy"),
    "  a sensitivity grid": lambda: partial(
        _on_trial()().sensitivity, np.linspace(-150, 150, 7), by="trt"
    ),
    "  mr_quantreg": partial(_on_trial, mr.mr_quantreg),
    "  mixing": partial(_on_trial, method="mix"),
    "Table 6, 1000 replicates": lambda: partial(
        mr.mr_glm, f"cd496 ~ {MAIN}", load_trial(), **TABLE_6, cov_type="bootstrap", rng=1
    ),
    "AIPW mean with sandwich errors": lambda: partial(
        mr.mr_mean, "cd496", load_trial(), **TABLE_6, method="aipw", cov_type="sandwich"
    ),
    "50 sites": lambda: partial(mr.mr_glm, "y ~ x + site", many_sites(50), **SITES),
    "150 sites": lambda: partial(mr.mr_glm, "y ~ x + site", many_sites(150), **SITES),
    "Near-duplicate candidates": lambda: partial(
        mr.mr_glm, "y ~ x + site", many_sites(50, effect=0), **NEAR_DUPLICATES
    ),
    "Han's design, 100,000 rows": partial(_on_han, 100_000),
    "  with 80 replicate weights": _with_replicates,
    "Han's design, 1,000,000 rows": partial(_on_han, 1_000_000),
    "mr_impute, 100,000 rows": lambda: partial(
        mr.mr_impute,
        "y",
        mr.datasets.simulate_han(100_000, rng=1),
        outcome="x1 + s1",
        rng=1,
        progress=False,
    ),
    "mr_ate, 100,000 rows": lambda: on_wang(mr.datasets.simulate_wang(100_000, example=2, rng=1)),
    "cel_glm, N = 800": lambda: partial(
        mr.cel_glm,
        "y ~ x1 + x2",
        mr.datasets.simulate_han_wang_song(800, rng=1),
        propensity="~ . + s",
        outcome="~ . + s",
    ),
    "Six incomplete covariates, linear": partial(_with_incomplete_covariates, "linear, mixed"),
    "  logistic": partial(_with_incomplete_covariates, "logistic, mixed"),
    "mr_gee, normal": lambda: partial(dropout.ours, dropout.trial(20_000, "gaussian"), "gaussian"),
    "  binary": lambda: partial(dropout.ours, dropout.trial(20_000, "binomial"), "binomial"),
    "mr_survival, four arms": lambda: partial(survival.ours, load_trial()),
    "  25,000 rows": lambda: partial(survival.ours, mr.datasets.simulate_trial(25_000, rng=1)),
}


def serve():
    """Print the seconds that each call takes, as its name is read."""
    warnings.simplefilter("ignore")
    made = cache(lambda name: CALLS[name]())
    for line in sys.stdin:
        call = made(line.rstrip("\n"))
        start = time.process_time()
        call()
        print(time.process_time() - start, flush=True)


def _worker(tree):
    command = [sys.executable, "-c", WORKER, str(tree), str(ROOT)]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def _seconds(worker, name):
    print(name, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def main(commit, *patterns):
    """`patterns` pick the calls whose names hold one of them."""
    with tempfile.TemporaryDirectory() as other:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", other], input=archive, check=True)
        with _worker(ROOT) as here, _worker(other) as there:
            for name in CALLS:
                if patterns and not any(pattern in name for pattern in patterns):
                    continue
                warm_up = _seconds(here, name) + _seconds(there, name)
                rounds = int(np.clip(SECONDS_PER_CALL / warm_up, LEAST_ROUNDS, MOST_ROUNDS))
                times = [[_seconds(here, name), _seconds(there, name)] for _ in range(rounds)]
                ours, theirs = np.median(times, axis=0)
                plain(f"{name:40}{ours:8.3f} s{theirs:8.3f} s", ours / theirs, "x", TARGET)
    return exit_status()


if __name__ == "__main__":
    if not sys.argv[1:]:
        sys.exit("Name the commit to compare with.")
    sys.exit(main(*sys.argv[1:]))
