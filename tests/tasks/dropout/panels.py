"""A small study of repeated measures, and the recursion written plainly with statsmodels."""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.optimize import root
from scipy.special import expit

from mrformula import mr_gee

FORMULA = "y ~ visit * arm + x"
MODELS = {"propensity": "~ arm + lag(y) + lag(s)", "outcome": "~ . + history(y) + lag(s)"}
RESPONSES = ["y", "event", "count", "cost"]

gee = partial(mr_gee, groups="id", time="visit")


def make_panel(n=240, seed=0, n_visits=3, gaps=0.0, lost_at_first=False):
    """Every visit has a row. `gaps` is the chance of missing one without leaving."""
    rng = np.random.default_rng(seed)
    arm, x = np.arange(n) % 2, rng.normal(size=n)
    subjects = {"id": 100 + np.arange(n), "arm": arm, "x": x, "w": rng.integers(1, 4, n)}
    subjects["site"] = rng.choice(["north", "south", "west"], n)
    stays = rng.random(n) < expit(2 + 0.5 * x) if lost_at_first else np.ones(n, dtype=bool)
    level, visits = x, []
    for visit in range(1, n_visits + 1):
        level, s = 0.6 * level + 0.3 * arm + 0.7 * rng.normal(size=n), rng.normal(size=n)
        measured = {
            "y": 5 + level,
            "event": rng.binomial(1, expit(level)),
            "count": rng.poisson(np.exp(1.2 + 0.3 * level)),
            "cost": rng.gamma(15, np.exp(0.1 * level) / 15),
            "s": s,
        }
        seen = stays & (rng.random(n) >= gaps)
        blanked = {name: np.where(seen, values, np.nan) for name, values in measured.items()}
        visits.append(pd.DataFrame({**subjects, "visit": visit, **blanked, "full": 5 + level}))
        stays = stays & (rng.random(n) < expit(1.7 - 0.5 * level - 0.5 * s))
        level = level + 0.4 * s
    return pd.concat(visits).sort_values(["id", "visit"], ignore_index=True)


def by_hand(data, formula, response, family, propensities, outcomes):
    """The ensemble's estimates. Candidates may use `last`, the last response seen, and `last_s`."""
    data = data.sort_values(["id", "visit"]).set_index("id")
    visits = sorted(data["visit"].unique())
    carried = data.groupby("id")[[response, "s"]].ffill().groupby("id").shift()
    data = data.assign(last=carried[response], last_s=carried["s"])
    last_visit = data["visit"].where(data[response].notna()).groupby("id").max().fillna(0)
    completed = []
    for target in visits:
        y = data.loc[data["visit"] == target, response]
        for visit in reversed(visits[:target]):
            rows = data[data["visit"] == visit][last_visit >= visit - 1].assign(own=y)
            rows["r"] = 1 * (rows["own"].notna() if visit == target else last_visit >= visit)
            if not rows["r"].all():
                y = _one_step(rows, family, propensities, outcomes)
        completed.append(data[data["visit"] == target].assign(**{response: y}))
    return _quasi(formula, pd.concat(completed), family).params


def _quasi(formula, data, family):
    """statsmodels takes a response outside the family's range, given a start inside it."""
    model = smf.glm(formula, data, family=family)
    start = np.linalg.lstsq(model.exog, family.link(np.full(len(data), model.endog.mean())))[0]
    with np.errstate(all="ignore"):
        return model.fit(start, tol_criterion="params", atol=1e-11)


def _one_step(rows, family, propensities, outcomes):
    seen = rows["r"] == 1
    pi = [smf.glm(f"r {each}", rows, family=sm.families.Binomial()).fit() for each in propensities]
    g = np.column_stack([each.fittedvalues - each.fittedvalues.mean() for each in pi])
    own = g[seen]
    rho = root(lambda rho: (own / (1 + own @ rho)[:, None]).sum(axis=0), np.zeros(len(pi))).x
    weights = seen / (1 + g @ rho) * len(rows) / seen.sum()
    fits = [_quasi(f"own {each}", rows[seen], family) for each in outcomes]
    linear = {f"a{j}": family.link(fit.predict(rows)) for j, fit in enumerate(fits)}
    rows = rows.assign(**linear)
    m = _quasi(f"own ~ {' + '.join(linear)}", rows[seen], family).predict(rows)
    return m + (weights * (rows["own"] - m)).where(seen, 0)
