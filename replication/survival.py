"""Time to an event: a confounded cohort, a small trial, and hazards that cross."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

from mrformula import mr_survival
from mrformula.results.results import Results

HORIZON, END_OF_STUDY = 1.0, 1.5
RIGHT, WRONG = "~ x + z", "~ u"
TERMS = {"rmst": "restricted mean", "risk": "risk", "hazard": "hazard ratio"}


@dataclass(frozen=True)
class Design:
    """The event's cumulative hazard is rate * time ** shape, and that of censoring is linear."""

    treated: Callable  # the chance, given x and z
    rate: Callable  # given x, z and the arm
    censoring: Callable  # the same
    shapes: tuple = (1.0, 1.0)  # by arm

    def sample(self, n, rng):
        x, z, u = rng.normal(size=n), rng.integers(2, size=n), rng.normal(size=n)
        arm = rng.binomial(1, self.treated(x, z), n)
        event = rng.exponential(1 / self.rate(x, z, arm)) ** (1 / np.take(self.shapes, arm))
        lost = np.minimum(rng.exponential(1 / self.censoring(x, z, arm), n), END_OF_STUDY)
        columns = {"time": np.minimum(event, lost), "event": event <= lost}
        return pd.DataFrame({**columns, "arm": arm, "x": x, "z": z, "u": u})

    def truth(self):
        """By quadrature. The hazard ratio is Cox's for the true curves, under this censoring."""
        nodes, mass = np.polynomial.hermite_e.hermegauss(40)
        x, z, mass = np.tile(nodes, 2), np.repeat([0, 1], 40), np.tile(mass / mass.sum() / 2, 2)
        times = np.linspace(0, HORIZON, 4001)[:, None]
        curves, uncensored = [], []
        for arm in (0, 1):
            alive = np.exp(-self.rate(x, z, arm) * times ** self.shapes[arm])
            members = mass * (self.treated(x, z) if arm else 1 - self.treated(x, z))
            followed = (members * np.exp(-self.censoring(x, z, arm) * times))[:-1]
            at_risk, survivors = ((followed * each).sum(axis=1) for each in (alive[:-1], alive[1:]))
            curves.append(alive @ mass)
            uncensored.append(at_risk / np.cumprod(np.append(1, survivors / at_risk))[:-1])
        curves = np.array(curves)
        events, at_risk = -np.diff(curves) * uncensored, curves[:, :-1] * uncensored

        def score(ratio):
            share = ratio * at_risk[1] / (at_risk[0] + ratio * at_risk[1])
            return (events[1] - share * events.sum(axis=0)).sum()

        gap = curves[1] - curves[0]
        values = HORIZON * (gap[1:] + gap[:-1]).mean() / 2, -gap[-1], brentq(score, 0.1, 10)
        return dict(zip(TERMS.values(), values, strict=True))


class AllMeasures:
    """The three contrasts of one fit, which holds them all for its summary."""

    def __init__(self, data, **options):
        fit = mr_survival(
            "Surv(time, event) ~ arm", data, horizon=HORIZON, progress=False, **options
        )
        record = fit._record
        self.each = [
            Results(replace(record, task=replace(record.task, measure=measure)))
            for measure in TERMS
        ]
        self.params = pd.Series([each.params.item() for each in self.each], list(TERMS.values()))
        self.bse = [each.bse.item() for each in self.each]

    def conf_int(self, alpha):
        return np.vstack([each.conf_int(alpha) for each in self.each])


CONFOUNDED = Design(
    treated=lambda x, z: expit(0.2 + 0.5 * x - 0.4 * z),
    rate=lambda x, z, arm: 0.6 * np.exp(0.7 * x + 0.5 * z - 0.5 * arm),
    censoring=lambda x, z, arm: 0.35 * np.exp(0.5 * x + 0.3 * arm),
)
SMALL_TRIAL = Design(  # 25 events are expected by the horizon
    treated=lambda x, z: 0.5,
    rate=lambda x, z, arm: 0.27 * np.exp(0.7 * x + 0.5 * z - 0.5 * arm),
    censoring=lambda x, z, arm: 0.2,
)
CROSSING = Design(  # the treated are at higher risk at first, and at lower risk later
    treated=lambda x, z: 0.5,
    rate=lambda x, z, arm: 0.5 * np.exp(0.7 * x + 0.5 * z - 0.3 * arm),
    censoring=lambda x, z, arm: 0.3,
    shapes=(1.5, 0.6),
)


def studies():
    """By title: the generator, the estimators, the truth and the number of replications."""
    fit = partial(partial, AllMeasures)
    adjusted = {"adjusted": fit(outcome=RIGHT), "Kaplan and Meier": fit(cov_type="sandwich")}
    return {
        "Survival with confounding and informative censoring: n = 400": (
            partial(CONFOUNDED.sample, 400),
            {
                "event right": fit(outcome=[WRONG, RIGHT], censoring=WRONG, propensity=WRONG),
                "censoring and propensity right": fit(
                    outcome=WRONG, censoring=[WRONG, RIGHT], propensity=[WRONG, RIGHT]
                ),
                "control: Kaplan and Meier": fit(cov_type="sandwich"),
            },
            CONFOUNDED.truth(),
            260,
        ),
        "Survival in a trial of 100 with 25 events": (
            partial(SMALL_TRIAL.sample, 100),
            adjusted,
            SMALL_TRIAL.truth(),
            300,
        ),
        "Survival with hazards that cross: n = 400": (
            partial(CROSSING.sample, 400),
            adjusted,
            CROSSING.truth(),
            200,
        ),
    }
