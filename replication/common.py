"""What the studies share: running them, and statistics with Monte Carlo errors."""

import warnings
import zlib
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from mrformula import InferenceWarning, MRFormulaError, MRFormulaWarning, simulate

Z = 1.959964


@dataclass(frozen=True)
class Options:
    fraction: float = 1.0
    n_jobs: int = -1
    only: str = ""

    def count(self, n_replications):
        return max(round(self.fraction * n_replications), 10)

    def study(self, name, generate, estimators, truth, n_replications):
        """A study seeded by its name. Failed fits are counted in the report instead."""
        print(name, flush=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InferenceWarning)
            return simulate(
                generate,
                estimators,
                truth=truth,
                n_replications=self.count(n_replications),
                rng=zlib.crc32(name.encode()),
                n_jobs=self.n_jobs,
            )

    def size(self, name, p_value, n_replications):
        """The title, the number of tests, and the percentage that reject at 5%."""
        seeds = np.random.SeedSequence(zlib.crc32(name.encode())).spawn(self.count(n_replications))
        p_values = Parallel(self.n_jobs)(delayed(_quietly)(p_value, seed) for seed in seeds)
        tested = pd.Series(p_values, dtype=float).dropna()
        return name, len(tested), 100 * (tested < 0.05).mean()


def _quietly(p_value, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MRFormulaWarning)
        try:
            return float(p_value(np.random.default_rng(seed)))
        except MRFormulaError:
            return np.nan


def published(name):
    return pd.read_csv(Path(__file__).parent / "published" / f"{name}.csv", dtype={"values": str})


def chosen(digits, propensity, outcome):
    """The candidates that a code such as 1011 picks, as keyword arguments."""
    picked = [
        model for digit, model in zip(digits, [*propensity, *outcome], strict=True) if digit == "1"
    ]
    split = digits[: len(propensity)].count("1")
    return {"propensity": picked[:split], "outcome": picked[split:]}


def quiet(function, formula, **options):
    return partial(function, formula, progress=False, **options)


def statistics(fits):
    """Each statistic's value and Monte Carlo standard error. Intervals are normal."""
    error, se, root_n = fits["estimate"] - fits["truth"], fits["std_error"], np.sqrt(len(fits))

    def mean(values):
        return values.mean(), values.std() / root_n

    def root_mean(squares):
        value, mcse = mean(squares)
        return np.sqrt(value), mcse / (2 * np.sqrt(value))

    low, middle, high = error.abs().quantile(0.5 + np.array([-1, 0, 1]) / root_n)
    return {
        "bias": mean(error),
        "relative_bias": mean(error / fits["truth"]),
        "rmse": root_mean(error**2),
        "sd": root_mean((error - error.mean()) ** 2),
        "mae": (middle, (high - low) / 4),
        "mean_se": mean(se),
        "length": mean(2 * Z * se),
        "coverage": mean((error.abs() <= Z * se).astype(float)),
    }


def figures(study, table, setting, *, unit=1.0, term=None):
    """A study's statistics in long form, in multiples of `unit`; coverage is in percent."""
    rows = []
    fits = study.replications
    for (estimator, fitted_term), part in fits.dropna(subset="truth").groupby(
        ["estimator", "term"], sort=False
    ):
        for name, (value, mcse) in statistics(part).items():
            scale = 100 if name == "coverage" else 1 / unit
            labels = table, setting, estimator, term or fitted_term, name
            rows.append(
                (*labels, scale * value, scale * mcse, len(part), fits["replication"].nunique())
            )
    return pd.DataFrame(rows, columns=COLUMNS)


COLUMNS = ["table", "setting", "estimator", "term", "statistic", "ours", "mcse", "n_fits", "n_run"]
