"""What can make a survival fit's estimates mislead."""

from __future__ import annotations

from collections.abc import Iterator
from decimal import ROUND_FLOOR, Context

import numpy as np
import pandas as pd

from mrformula.errors import DataError, InferenceWarning, WeightWarning
from mrformula.numerics.arrays import Array
from mrformula.solving.fit import Fit
from mrformula.tasks.base import Caution
from mrformula.tasks.survival.problem import SurvivalProblem
from mrformula.tasks.survival.times import exactly
from mrformula.tasks.treatment.task import POOR_PROBABILITY, POOR_SHARE

FEW_AT_RISK = 10
MANY_STRATA = 20  # enough to serve as clusters
RUNAWAY = 1e6  # a hazard ratio this large is on its way to infinity


def check_hazard_ratios(problem: SurvivalProblem, hazards: Array) -> None:
    """`hazards` are (horizons, arms)."""
    follow_up, steps = problem.follow_up, problem.steps
    remedy = 'Use measure="risk" and a horizon.' if follow_up.is_whole else 'Use measure="risk".'
    for horizon, by_arm in zip(follow_up.horizons, hazards, strict=True):
        low, high = steps[by_arm.argmin()].description, steps[by_arm.argmax()].description
        if by_arm.min() <= 0:
            raise DataError(
                f"There is no event in {low} by time {horizon:g}, so a hazard ratio is zero or "
                f"infinite. {remedy}"
            )
        if by_arm.max() > RUNAWAY * by_arm.min():
            within = " of the same stratum" if problem.strata else ""
            raise DataError(
                f"No event in {low} comes while anyone{within} in {high} is at risk, so their "
                f"hazard ratio is zero or infinite. {remedy}"
            )


def about_small_strata(problem: SurvivalProblem) -> Iterator[Caution]:
    """An event among m at risk has its variance misjudged by about 1 / m, if rows are the units."""
    strata, follow_up = problem.strata, problem.follow_up
    if not strata or strata.count < MANY_STRATA or problem.sampling.is_clustered:
        return
    times = pd.Series(follow_up.times).groupby(strata.codes)
    at_risk = times.rank(method="max", ascending=False)[follow_up.has_event]
    if (1 / at_risk[at_risk > 1]).mean() > 1 / FEW_AT_RISK and problem.spec.cov_type != "none":
        yield (
            f"The {strata.count} strata are small, as matched sets are, so the hazard ratio's "
            "standard error is too large by the jackknife and too small by the sandwich. Pass a "
            "column that names the strata as groups=.",
            InferenceWarning,
        )


def about_censoring(fit: Fit[SurvivalProblem]) -> Iterator[Caution]:
    """As when the study's end censors everyone who entered late."""
    for step in fit.problem.steps:
        for model in step.propensity:
            chance = fit.probabilities(model)[-1, step.at_risk]
            floor = POOR_PROBABILITY * min(1, 5 * chance.mean())
            if (poor := chance < floor).mean() > 2 * POOR_SHARE:
                yield (
                    f"{model.label} gives {poor.sum()} of {len(poor)} rows a chance below "
                    f"{floor:.2g} of staying uncensored to the horizon, so no weights can stand "
                    "for them, and only an outcome candidate can. Choose an earlier horizon.",
                    WeightWarning,
                )
                return


def about_few_at_risk(problem: SurvivalProblem) -> Iterator[Caution]:
    """An arm that has run out through events alone is known well enough."""
    follow_up, at_risk, limits = problem.follow_up, {}, []
    for step in problem.steps:
        times, is_censored = follow_up.times[step.at_risk], follow_up.is_censored[step.at_risk]
        last = np.argsort(times)[-FEW_AT_RISK:]
        if is_censored[last].any() or not follow_up.runs_out(step.at_risk):
            at_risk[step.description] = int((times >= follow_up.horizon).sum())
            limits.append(times[last[0]])
    if min(at_risk.values(), default=FEW_AT_RISK) >= FEW_AT_RISK:
        return
    fewest = min(at_risk, key=at_risk.__getitem__)
    message = (
        f"Few remain at risk at the horizon: {at_risk[fewest]} in {fewest}. The end of the curve "
        "rests on them, so intervals may cover too little."
    )
    if min(rows.stop - rows.start for rows in follow_up.arms) > 2 * FEW_AT_RISK:
        message += f" At least {FEW_AT_RISK} remain up to {_rounded_down(min(limits))}."
    yield message, InferenceWarning


def _rounded_down(time: float) -> str:
    return f"{Context(4, ROUND_FLOOR).create_decimal(exactly(time)):f}"
