"""A simulated trial with the columns of ACTG 175 and known effects. No row is a real patient."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from mrformula.datasets.actg175 import COLUMNS, N_ROWS
from mrformula.datasets.papers import Seed, generator
from mrformula.numerics.arrays import Array

SHIPPED_FILE, SEED_OF_SHIPPED_FILE = "simulated_trial.csv", 175
EFFECT_AT_WEEK_20 = np.array([0, 75, 40, 50])
CARRIED_TO_WEEK_96 = 0.8
DIRECT_EFFECT = np.array([0, 10, 8, 0])


def load_simulated_trial() -> pd.DataFrame:
    """The simulated trial that ships with the package; see `simulate_trial` for its truth.

    Returns
    -------
    DataFrame
        With the columns of `load_actg175`, and no real patient.

    Examples
    --------
    >>> load_simulated_trial().shape
    (2139, 28)
    """
    package = Path(__file__).parents[1]
    installed, in_checkout = (each / "data" / SHIPPED_FILE for each in (package, package.parent))
    return pd.read_csv(installed if installed.exists() else in_checkout)


def simulate_trial(n: int = N_ROWS, *, rng: Seed = None) -> pd.DataFrame:
    """Simulate a four-arm trial with the columns of `load_actg175`.

    Against arm 0, arms 1, 2 and 3 raise `cd496` by 70, 40 and 40, so the effect of `trt` is 50.
    The mean of `cd496` is linear in ``C(arms) + cd40 + cd420 + offtrt + str2``, and the log odds
    of observing it are linear in ``cd420 + offtrt + symptom``. Against arm 0,
    the marginal hazard ratios of ``Surv(days, cens)`` up to day 900 are 0.80, 0.89 and 0.86.

    Parameters
    ----------
    n : int
        The number of rows.
    rng : int or numpy Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        With a row for each patient, and gaps in `cd496`.

    Examples
    --------
    >>> simulate_trial(500, rng=1).shape
    (500, 28)
    """
    rng = generator(n, rng)

    def chance(probability: float | Array) -> Array:
        return rng.binomial(1, probability, n)

    def count(mean: Array | float, spread: float) -> Array:
        """Gamma noise keeps a count positive while its mean stays exactly linear."""
        return np.round(rng.gamma((mean / spread) ** 2, spread**2 / mean, n)).astype("int64")

    trial = {"pidnum": np.arange(1, n + 1), "age": 17 + count(18, 8), "gender": chance(0.8)}
    trial["wtkg"] = np.round(rng.lognormal(4.2 + 0.12 * trial["gender"], 0.15), 1)
    trial |= {"hemo": chance(0.1 * trial["gender"]), "homo": chance(0.8 * trial["gender"])}
    trial |= {"drugs": chance(0.15), "race": chance(0.3), "symptom": chance(0.2)}
    trial["karnof"] = 100 - 10 * rng.binomial(3, 0.12 + 0.15 * trial["symptom"])
    experienced = chance(0.6)
    trial |= {"str2": experienced, "zprior": experienced, "z30": experienced * chance(0.9)}
    trial |= {"oprior": experienced * chance(0.05), "preanti": experienced * (1 + count(600, 400))}
    trial["strat"] = 1 + experienced + (trial["preanti"] > 364)
    trial["cd40"] = 100 + count(260 - 40 * trial["symptom"], 100)
    trial["cd80"] = 100 + count(650 + 0.7 * trial["cd40"], 400)

    arms = rng.integers(4, size=n)
    trial |= {"arms": arms, "treat": (arms > 0).astype("int64")}
    trial["cd420"] = count(
        90 + 0.75 * trial["cd40"] - 30 * experienced + EFFECT_AT_WEEK_20[arms], 110
    )
    trial["cd820"] = count(200 + 0.6 * trial["cd80"] + 0.4 * trial["cd420"], 250)
    trial["offtrt"] = chance(expit(-0.9 + 0.6 * trial["symptom"] + 0.5 * trial["drugs"]))
    expected = 70 + CARRIED_TO_WEEK_96 * trial["cd420"] + 0.1 * trial["cd40"] + DIRECT_EFFECT[arms]
    cd496 = count(expected - 40 * trial["offtrt"] - 20 * experienced, 70)
    staying = -2.1 + 0.009 * trial["cd420"] - 1.2 * trial["offtrt"] - 0.3 * trial["symptom"]
    trial["r"] = chance(expit(staying))
    trial["cd496"] = np.where(trial["r"] == 1, cd496, np.nan)

    event = rng.exponential(1200 * np.exp(0.003 * trial["cd420"]))
    follow_up = rng.uniform(800, 1200, n)
    trial["cens"] = (event < follow_up).astype("int64")
    trial["days"] = np.ceil(np.minimum(event, follow_up)).astype("int64")
    return pd.DataFrame(trial)[COLUMNS].assign(trt=trial["treat"])
