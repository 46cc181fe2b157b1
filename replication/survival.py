"""Time to an event: confounded cohorts, competing risks, medians, strata and small trials."""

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
COMPETING_TERMS = {"time-lost": "time lost", "risk": "incidence", "hazard": "cause-specific ratio"}
MEDIANS = ["median of arm 0", "median of arm 1"]


def population():
    """Values of x and z with their probabilities, for quadrature."""
    nodes, mass = np.polynomial.hermite_e.hermegauss(40)
    return np.tile(nodes, 2), np.repeat([0, 1], 40), np.tile(mass / mass.sum() / 2, 2)


@dataclass(frozen=True)
class Design:
    """The event's cumulative hazard is rate * time ** shape, and the others are linear."""

    treated: Callable  # the chance, given x and z
    rate: Callable  # given x, z and the arm
    censoring: Callable  # the same
    shapes: tuple = (1.0, 1.0)  # by arm
    competing: Callable | None = None  # a rate like the others

    def sample(self, n, rng):
        x, z, u = rng.normal(size=n), rng.integers(2, size=n), rng.normal(size=n)
        arm = rng.binomial(1, self.treated(x, z), n)
        event = rng.exponential(1 / self.rate(x, z, arm)) ** (1 / np.take(self.shapes, arm))
        lost = np.minimum(rng.exponential(1 / self.censoring(x, z, arm), n), END_OF_STUDY)
        other = rng.exponential(1 / self.competing(x, z, arm)) if self.competing else np.inf
        time = np.minimum(np.minimum(event, lost), other)
        columns = {"time": time, "event": time == event, "other": time == other}
        return pd.DataFrame({**columns, "arm": arm, "x": x, "z": z, "u": u})

    def _life_table(self, arm, mass):
        """In small steps: the arm's risks, its curve, and its chance of being uncensored."""
        x, z, _ = population()
        times = np.linspace(0, HORIZON, 4001)[:, None]
        cumulative = self.rate(x, z, arm) * times ** self.shapes[arm]
        either = cumulative + (self.competing(x, z, arm) * times if self.competing else 0)
        free = np.exp(-either)
        risks = -np.diff(free, axis=0) * np.diff(cumulative, axis=0) / np.diff(either, axis=0)
        members = mass * (self.treated(x, z) if arm else 1 - self.treated(x, z))
        followed = (members * np.exp(-self.censoring(x, z, arm) * times))[:-1]
        at_risk, survivors = ((followed * each).sum(axis=1) for each in (free[:-1], free[1:]))
        uncensored = at_risk / np.cumprod(np.append(1, survivors / at_risk))[:-1]
        return risks @ mass, free[:-1] @ mass, uncensored

    def _hazard_ratio(self, masses):
        """Cox's for the true curves under this censoring, within the strata that have `masses`."""
        tables = np.array([[self._life_table(arm, mass) for mass in masses] for arm in (0, 1)])
        risks, free, uncensored = np.moveaxis(tables, 2, 0)
        scale = uncensored / free[..., :1]
        events, at_risk = risks * scale, free * scale

        def score(ratio):
            share = ratio * at_risk[1] / (at_risk[0] + ratio * at_risk[1])
            return (events[1] - share * events.sum(axis=0)).sum()

        return brentq(score, 0.1, 10)

    def truth(self):
        mass = population()[2]
        risks = self._life_table(1, mass)[0] - self._life_table(0, mass)[0]
        lost = HORIZON * (risks.cumsum() - risks / 2).mean()
        values = lost if self.competing else -lost, risks.sum(), self._hazard_ratio([mass])
        return dict(
            zip((COMPETING_TERMS if self.competing else TERMS).values(), values, strict=True)
        )

    def true_stratified_ratio(self):
        _, z, mass = population()
        return {"arm": self._hazard_ratio([mass * (z == level) for level in (0, 1)])}

    def true_medians(self):
        x, z, mass = population()

        def excess(time, arm):
            return np.exp(-self.rate(x, z, arm) * time ** self.shapes[arm]) @ mass - 0.5

        return {name: brentq(excess, 0, 10, args=(arm,)) for arm, name in enumerate(MEDIANS)}


class AllMeasures:
    """The three contrasts of one fit, which holds them all for its summary."""

    def __init__(self, data, **options):
        fit = mr_survival(
            "Surv(time, event) ~ arm", data, horizon=HORIZON, progress=False, **options
        )
        record, terms = fit._record, COMPETING_TERMS if "competing" in options else TERMS
        self.each = [
            Results(replace(record, task=replace(record.task, measure=measure)))
            for measure in terms
        ]
        self.params = pd.Series([each.params.item() for each in self.each], list(terms.values()))
        self.bse = [each.bse.item() for each in self.each]

    def conf_int(self, alpha):
        return np.vstack([each.conf_int(alpha) for each in self.each])


class Medians:
    """The arms' medians. An upper limit that is not reached is infinite."""

    def __init__(self, data, **options):
        fit = mr_survival("Surv(time, event) ~ arm", data, horizon=1.3, progress=False, **options)
        table = fit.quantiles().set_axis(MEDIANS)
        self.params, self.limits = (
            table["estimate"],
            table[["conf_low", "conf_high"]].fillna(np.inf),
        )
        self.bse = (table["conf_high"].fillna(1.3) - table["conf_low"]) / (2 * 1.96)

    def conf_int(self, alpha):
        return self.limits


def stratified(data, **options):
    formula = "Surv(time, event) ~ arm + strata(z)"
    return mr_survival(formula, data, horizon=HORIZON, measure="hazard", progress=False, **options)


CONFOUNDED = Design(
    treated=lambda x, z: expit(0.2 + 0.5 * x - 0.4 * z),
    rate=lambda x, z, arm: 0.6 * np.exp(0.7 * x + 0.5 * z - 0.5 * arm),
    censoring=lambda x, z, arm: 0.35 * np.exp(0.5 * x + 0.3 * arm),
)
COMPETING = replace(
    CONFOUNDED, competing=lambda x, z, arm: 0.3 * np.exp(-0.5 * x + 0.4 * z + 0.3 * arm)
)
SHORT_LIVED = replace(CONFOUNDED, rate=lambda x, z, arm: 2 * CONFOUNDED.rate(x, z, arm))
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


EACH_RIGHT = {
    "event right": {"outcome": [WRONG, RIGHT], "censoring": WRONG, "propensity": WRONG},
    "censoring and propensity right": {
        "outcome": WRONG,
        "censoring": [WRONG, RIGHT],
        "propensity": [WRONG, RIGHT],
    },
}


def by_sandwich(estimator):
    """With each kind of model right, and with none. The jackknife would be far slower."""
    return {
        name: partial(estimator, **models, cov_type="sandwich")
        for name, models in (EACH_RIGHT | {"control: no candidates": {}}).items()
    }


def studies():
    """By title: the generator, the estimators, the truth and the number of replications."""
    fit = partial(partial, AllMeasures)
    adjusted = {"adjusted": fit(outcome=RIGHT), "Kaplan and Meier": fit(cov_type="sandwich")}
    return {
        "Survival with confounding and informative censoring: n = 400": (
            partial(CONFOUNDED.sample, 400),
            {
                **{name: fit(**models) for name, models in EACH_RIGHT.items()},
                "control: Kaplan and Meier": fit(cov_type="sandwich"),
            },
            CONFOUNDED.truth(),
            260,
        ),
        "Competing risks: n = 400": (
            partial(COMPETING.sample, 400),
            {
                **{name: fit(**x, competing="other") for name, x in EACH_RIGHT.items()},
                "control: Aalen and Johansen": fit(competing="other", cov_type="sandwich"),
            },
            COMPETING.truth(),
            500,
        ),
        "Median survival, by the sandwich: n = 400": (
            partial(SHORT_LIVED.sample, 400),
            by_sandwich(Medians),
            SHORT_LIVED.true_medians(),
            600,
        ),
        "A stratified hazard ratio, by the sandwich: n = 400": (
            partial(CONFOUNDED.sample, 400),
            by_sandwich(stratified),
            CONFOUNDED.true_stratified_ratio(),
            600,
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
