"""A cohort in which x and z confound the treatment, the event and censoring."""

import numpy as np
import pandas as pd
from scipy.special import expit
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

from mrformula import mr_survival

FORMULA = "Surv(y, event) ~ t"
RIGHT, WRONG = "~ x + z", "~ age"
MODELS = {"outcome": [RIGHT, "~ s"], "censoring": RIGHT, "propensity": RIGHT}
COMPETING = {"formula": "Surv(y, status == 1) ~ t", "competing": "status == 2"}


def survival(data, formula=FORMULA, horizon=1.5, **options):
    return mr_survival(formula, data, horizon=horizon, **options)


def estimates(data, *arguments, **options):
    return survival(data, *arguments, **options, cov_type="none")


def assert_like_r(values, errors, expected, expected_errors):
    assert (np.abs(np.subtract(values, expected)) < 0.05 * np.array(expected_errors)).all()
    np.testing.assert_allclose(errors, expected_errors, rtol=0.03)


def kaplan_meier(data, times, weights=None):
    """By statsmodels: survival at `times`, and the area under the curve up to the last of them."""
    with np.errstate(all="ignore"):
        fit = SurvfuncRight(data["y"], data["event"], freq_weights=weights)
    steps, values = np.append(0, fit.surv_times), np.append(1, fit.surv_prob)
    area = np.diff(np.minimum(np.append(steps, np.inf), times[-1])) @ values
    return values[np.searchsorted(steps, times, "right") - 1], area


def event_rate(x, z, t):
    return 0.5 * np.exp(0.7 * x + 0.5 * z - 0.5 * t)


def make_cohort(n=450, seed=0, ticks=None):
    """Follow-up ends at 2. With `ticks`, times are rounded up to that many in each unit."""
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(-1.7, 1.7, n), rng.integers(2, size=n)
    t = rng.binomial(1, expit(0.6 * x - 0.4 * z))
    event = rng.exponential(1 / event_rate(x, z, t))
    lost = np.minimum(rng.exponential(1 / (0.35 * np.exp(0.7 * x + 0.3 * t))), 2)
    if ticks:
        event, lost = np.ceil(event * ticks) / ticks, np.ceil(lost * ticks) / ticks
    columns = {"y": np.minimum(event, lost), "event": 1 * (event <= lost), "t": t, "x": x, "z": z}
    others = {"s": 0.5 * x + rng.normal(size=n), "age": rng.integers(20, 70, n)}
    return pd.DataFrame(
        columns | others | {"w": rng.integers(1, 4, n), "arm": rng.integers(3, size=n)}
    )


def true_curve(times, t):
    x, z = (each.ravel() for each in np.meshgrid(np.linspace(-1.6983, 1.6983, 1000), [0, 1]))
    return np.exp(-np.outer(times, event_rate(x, z, t))).mean(axis=1)


def competing_rate(x, z, t):
    return 0.4 * np.exp(-0.6 * x + 0.4 * z + 0.3 * t)


def make_competing(n=450, seed=0, ticks=None):
    """The same cohort, where `status` is 1 for the event and 2 for a competing one."""
    data, rng = make_cohort(n, seed), np.random.default_rng([seed, 1])
    other = rng.exponential(1 / competing_rate(data["x"], data["z"], data["t"]))
    status, y = np.where(other < data["y"], 2, data["event"]), np.minimum(other, data["y"])
    if ticks:  # the censored were last seen at the tick before
        y = np.where(status > 0, np.ceil(y * ticks), np.floor(y * ticks)) / ticks
    return data.assign(y=y, status=status, event=1 * (status == 1))


def true_incidence(time, t):
    x, z = (each.ravel() for each in np.meshgrid(np.linspace(-1.6983, 1.6983, 1000), [0, 1]))
    either = event_rate(x, z, t) + competing_rate(x, z, t)
    return np.mean(event_rate(x, z, t) / either * -np.expm1(-either * time))


def cox(data, horizon=np.inf, strata=None):
    """By statsmodels: the log hazard ratio of `t`, and its standard error."""
    events = data["event"] * (data["y"] <= horizon)
    fit = PHReg(
        np.minimum(data["y"], horizon), data["t"], events, strata=strata, ties="efron"
    ).fit()
    return fit.params.item(), fit.bse.item()
