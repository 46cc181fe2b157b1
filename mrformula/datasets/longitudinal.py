"""A simulated trial with repeated measures and dropout. No row is a real patient."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

from mrformula.datasets.papers import Seed, generator

WEEKS = (2, 4, 6, 8)
ON_PLACEBO = (22.0, 20.0, 19.0, 18.5)
EFFECTS = (-1.0, -2.0, -2.5, -3.0)
ARMS = ("placebo", "drug")


def simulate_longitudinal_trial(n: int = 400, *, rng: Seed = None) -> pd.DataFrame:
    """Simulate a two-arm trial of a symptom score at weeks 2, 4, 6 and 8, in long format.

    The drug changes the score by -1, -2, -2.5 and -3 at those weeks. It also has side effects,
    which make patients leave and foretell a worse score. A mixed model of the scores alone
    therefore overstates the benefit. ``~ lag(score) + lag(side_effects)`` is a right propensity
    model, and with ``arm + baseline`` added it is a right outcome model.

    Parameters
    ----------
    n : int
        The number of patients. All are seen at week 2, and about two thirds at week 8.
    rng : int or numpy Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        A row for each `patient` and `week`, with `arm`, `baseline`, `score` and `side_effects`.
        The last two are missing after dropout, and `score_full` is what would have been seen.

    Examples
    --------
    >>> trial = simulate_longitudinal_trial(200, rng=1)
    >>> trial.shape, list(trial["arm"].cat.categories)
    ((800, 7), ['placebo', 'drug'])
    """
    rng = generator(n, rng)
    on_drug, baseline = rng.permutation(n) % 2, np.round(rng.normal(24, 4, n))
    patients = {"arm": pd.Categorical.from_codes(on_drug, ARMS), "baseline": baseline}
    # Each patient's departures from the means of like patients, which carry over between visits.
    worse, intolerance = rng.normal(0, 3, n), rng.normal(size=n)
    stays, visits = np.ones(n, dtype=bool), []
    for week, level, effect in zip(WEEKS, ON_PLACEBO, EFFECTS, strict=True):
        score = level + 0.6 * (baseline - 24) + effect * on_drug + worse
        side_effects = 3.5 + 1.2 * on_drug + intolerance
        measured = {"score": score, "side_effects": side_effects}
        seen = {name: np.where(stays, values, np.nan) for name, values in measured.items()}
        visit = {"patient": np.arange(1, n + 1), "week": week, **patients, **seen}
        visits.append(pd.DataFrame({**visit, "score_full": score}))

        stays &= rng.random(n) < expit(2.3 - 0.06 * (score - 20) - 0.9 * (side_effects - 4))
        worse = 0.6 * worse + 2.5 * intolerance + rng.normal(0, 2.5, n)
        intolerance = 0.4 * intolerance + rng.normal(0, 0.9, n)
    return pd.concat(visits).sort_values(["patient", "week"], ignore_index=True)
