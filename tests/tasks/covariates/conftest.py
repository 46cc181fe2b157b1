import numpy as np
import pytest
from scipy.special import expit

from replication.covariates import mixed_study


@pytest.fixture(scope="session")
def _messy():
    rng = np.random.default_rng(3)
    whole = mixed_study(400, rng, with_gaps=False)
    whole["x"] = 0.4 * whole["s"] + rng.normal(size=400)
    whole["flag"] = np.where(rng.random(400) < expit(whole["z"]), "yes", "no")
    whole["event"] = rng.binomial(1, expit(0.5 * whole["x"] + 0.5 * whole["s"]))
    is_missing = rng.random(400) > expit(1 + 0.6 * whole["s"])
    data = whole.copy()
    data.loc[is_missing, ["stage", "visits", "cost", "x", "flag"]] = np.nan
    lacks = is_missing & (rng.random(400) < 0.6)
    return data.assign(part=whole["y"].mask(lacks), w=rng.integers(1, 4, 400))


@pytest.fixture
def messy(_messy):
    """Covariates of every kind missing in the same rows. `part` is y with gaps in some of them."""
    return _messy.copy()
