"""Each arm's restricted mean survival time, risk or hazard, up to a horizon."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from decimal import ROUND_FLOOR, Context
from typing import cast, get_args

import numpy as np
import pandas as pd

from mrformula.errors import DataError, InferenceWarning, WeightWarning
from mrformula.inference.labels import Cell, Label
from mrformula.methods.base import Method, Use
from mrformula.numerics.arrays import Array
from mrformula.numerics.dual import Rowwise, value_of
from mrformula.problem.compiled import Compiled
from mrformula.problem.inputs import Inputs
from mrformula.problem.problem import Step
from mrformula.problem.specification import Specification
from mrformula.solving.constraints import balance_constraints
from mrformula.solving.equation import Estimate
from mrformula.solving.fit import Fit
from mrformula.solving.fitted_step import FittedStep
from mrformula.solving.solver import Solver
from mrformula.tasks.base import Caution, Report, Task
from mrformula.tasks.findings import Arms, Findings, Labelling
from mrformula.tasks.survival.curves import drops_in_survival
from mrformula.tasks.survival.hazards import hazards_by_arm
from mrformula.tasks.survival.measures import Curves
from mrformula.tasks.survival.problem import (
    Measure,
    SurvivalOptions,
    SurvivalProblem,
    compile_survival,
)
from mrformula.tasks.survival.surv import exactly
from mrformula.tasks.treatment.task import (
    POOR_PROBABILITY,
    POOR_SHARE,
    about_overlap,
    chances_by_arm,
    notes_on_known,
)

MEASURES: tuple[Measure, ...] = get_args(Measure)
FEW_AT_RISK = 10
ONE_SAMPLE = "all"  # what tables call its arm
_UNITS = {"rmst": "restricted mean", "risk": "risk", "hazard": "hazard"}
_IN_WORDS = {
    "rmst": "Restricted mean survival time up to",
    "risk": "Risk of the event by",
    "hazard": "Hazard, averaged over the covariates and over time, up to",
}


@dataclass(frozen=True, kw_only=True)
class CurvesEstimate(Estimate):
    curves: Curves


@dataclass(frozen=True)
class Survival(SurvivalOptions, Task[SurvivalProblem, CurvesEstimate]):
    name, title, is_censored = "survival", "Time to Event", True
    pools, poolable = True, ("outcome", "censoring")

    @property
    def needs(self) -> tuple[Use, ...]:
        return ("arms", "visits")  # censoring is dropout in discrete time

    @property
    def units(self) -> str:
        return _UNITS[self.measure]

    @property
    def limits(self) -> tuple[str, ...]:
        return ("Time to event",)

    @property
    def settings(self) -> Cell:
        return {"horizon": self.horizon}

    @property
    def _describing_measure(self) -> Measure:
        """An arm's own hazard says little, so beside a hazard ratio an arm shows its risk."""
        return "risk" if self.measure == "hazard" else self.measure

    def labelling(self, names: list[str], findings: Findings | None) -> Labelling:
        """Every measure is estimated, since the summary shows them all."""
        arms, labels = cast(Arms | None, findings), []
        for measure, units in _UNITS.items():
            cell = {"measure": measure}
            labels += arms.labels(units, {}, cell) if arms else [Label(measure, units, cell=cell)]
        scale = "hazard-ratio" if self.measure == "hazard" else self.scale
        return Labelling(
            labels,
            scale=scale if arms else "difference",
            arms=arms,
            asked={"measure": self.measure},
            described={"measure": self._describing_measure},
            settings=self.settings,
        )

    def compile(self, spec: Specification, inputs: Inputs) -> Compiled[SurvivalProblem]:
        return compile_survival(self, spec, inputs, inputs.table())

    def compile_rows(
        self, spec: Specification, inputs: Inputs, chosen: Array
    ) -> Compiled[SurvivalProblem]:
        compiled = compile_survival(self, spec, inputs.of_rows(chosen), inputs.table())
        return compiled.among_all_rows(chosen)

    def estimate(self, problem: SurvivalProblem, method: Method, solver: Solver) -> CurvesEstimate:
        """Parameters run over the arms, and then over the measures."""
        follow_up, selections = problem.follow_up, problem.selections
        events = hazards_by_arm(problem, solver, follow_up.event, [x.outcome for x in selections])
        models = [step.propensity for step in problem.steps]
        censorings = hazards_by_arm(problem, solver, follow_up.censoring, models)
        drops, reported = [], np.zeros_like(solver.case_weights)
        for arm, pi in enumerate(chances_by_arm(problem, method, solver)):
            risk, lost = follow_up.event.by_arm[arm], censorings[arm]
            weights = _arm_weights(problem, selections[arm], pi, solver)
            drops.append(drops_in_survival(solver, risk, events[arm], lost, weights))
            if solver.reports_weights:  # over the chance of being uncensored for as long
                rows, survived = problem.steps[arm].observed, follow_up.censoring.spells.survived
                exposure = lost.rates @ survived[:, rows] * value_of(lost.relative)[:, rows]
                reported[:, rows] = value_of(weights)[:, rows] * np.exp(exposure)
        curves = Curves(follow_up, drops)
        outputs = curves.measures(solver, MEASURES)
        return CurvesEstimate(outputs, [reported], n_copies=len(outputs), curves=curves)

    def report(self, compiled: Compiled, fit: Fit[SurvivalProblem]) -> Report:
        problem, counts = fit.problem, _counts(fit.problem)
        arms, horizon = problem.arms, problem.follow_up.horizon
        notes = [f"{_IN_WORDS[self.measure]} {horizon:g}{' days' * problem.is_duration}"]
        notes[0] += f", against the reference arm {arms.levels[arms.reference]!r}." if arms else "."
        if compiled.to_balance:
            notes.append(f"Taken as measured at baseline: {', '.join(compiled.to_balance)}.")
        if not problem.models and not problem.balance:
            times = problem.follow_up.times[problem.follow_up.has_event]
            is_grouped = not np.isin(times, problem.follow_up.cuts).all()
            grouping = ", but for a slight grouping of the times" * is_grouped
            notes.append(f"No candidate is fitted, so the curves are Kaplan and Meier's{grouping}.")
        for step, (_, count) in zip(problem.steps, counts.iterrows(), strict=True):
            if problem.spec.of("censoring") and not count["censored"]:
                notes.append(f"Nobody in {step.description} is censored before the horizon.")
            if not count["events"]:
                notes.append(
                    f"There is no event in {step.description}, so its estimates have no standard "
                    "error. Their real uncertainty is in no interval here."
                )
        notes += notes_on_known(problem)
        fitted = fit.params.reshape(-1, len(counts))[MEASURES.index(self._describing_measure)]
        names = [label.name for label in self.labelling([], arms).labels]
        return Report(names, np.repeat(fitted, counts["rows"])[None], notes, {"arms": counts}, arms)

    def cautions(self, fit: Fit[SurvivalProblem]) -> Iterator[Caution]:
        problem, counts = fit.problem, _counts(fit.problem)
        if problem.arms and self.measure == "hazard" and not counts["events"].all():
            raise DataError(
                f"There is no event in {problem.steps[counts['events'].argmin()].description} by "
                'the horizon, so a hazard ratio is zero or infinite. Use measure="risk" or "rmst".'
            )
        yield from about_overlap(fit)
        yield from _about_censoring(fit)
        if (at_risk := counts["at horizon"]).min() < FEW_AT_RISK:
            times = [np.sort(problem.follow_up.times[step.at_risk]) for step in problem.steps]
            safe = min(each[-FEW_AT_RISK:][0] for each in times)
            is_large = counts["rows"].min() > 2 * FEW_AT_RISK
            yield (
                f"Few remain at risk at the horizon: {at_risk.min()} in "
                f"{problem.steps[at_risk.argmin()].description}. The end of the curve rests on "
                "them, so intervals may cover too little."
                + f" At least {FEW_AT_RISK} remain up to {_rounded_down(safe)}."
                * int(is_large),
                InferenceWarning,
            )


def _rounded_down(time: float) -> str:
    return f"{Context(4, ROUND_FLOOR).create_decimal(exactly(time)):f}"


def _about_censoring(fit: Fit[SurvivalProblem]) -> Iterator[Caution]:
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


def _arm_weights(
    problem: SurvivalProblem, selection: Step, pi: list[Rowwise], solver: Solver
) -> Rowwise:
    """As the ensemble's. They average one over all rows, and are zero outside the arm."""
    if not selection.has_gaps:
        return np.ones((1, problem.length))
    step = FittedStep(**vars(selection), problem=problem, y=problem.y, pi=pi, a=[])
    return step.calibrated(solver, balance_constraints(problem))


def _counts(problem: SurvivalProblem) -> pd.DataFrame:
    follow_up, arms = problem.follow_up, problem.arms
    columns = {
        "rows": np.ones(problem.length, dtype=bool),
        "events": follow_up.has_event,
        "censored": follow_up.is_censored,
        "at horizon": follow_up.times >= follow_up.horizon,
    }
    counts = {name: [x[s.at_risk].sum() for s in problem.steps] for name, x in columns.items()}
    index = pd.Index(arms.levels, name=arms.treatment) if arms else pd.Index([ONE_SAMPLE])
    return pd.DataFrame(counts, index)
