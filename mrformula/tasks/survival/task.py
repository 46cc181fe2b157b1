"""Each arm's restricted mean survival time, risk, time lost or hazard, up to each horizon."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import cast

import numpy as np
import pandas as pd

from mrformula.errors import DataError, InferenceWarning, listing, warn
from mrformula.inference.labels import Cell, Label, term_in_cell
from mrformula.methods.base import Method, Use
from mrformula.numerics.arrays import Array
from mrformula.numerics.dual import summed, value_of
from mrformula.problem.compiled import Compiled
from mrformula.problem.inputs import Inputs
from mrformula.problem.specification import Specification
from mrformula.solving.equation import Estimate
from mrformula.solving.fit import Fit
from mrformula.solving.solver import Output, Solver
from mrformula.tasks.base import Caution, Report, Task
from mrformula.tasks.departures import ShiftOfHazards
from mrformula.tasks.findings import Arms, Findings, Labelling
from mrformula.tasks.survival import cautions
from mrformula.tasks.survival.arms import fit_arms, reported_weights
from mrformula.tasks.survival.measures import Curves, Measure
from mrformula.tasks.survival.problem import SurvivalOptions, SurvivalProblem, compile_survival
from mrformula.tasks.survival.quantiles import quantile, steps_of
from mrformula.tasks.survival.times import read_times
from mrformula.tasks.treatment.task import about_overlap, notes_on_known

ONE_SAMPLE = "all"  # what tables call its arm
_UNITS = {"rmst": "restricted mean", "risk": "risk", "time-lost": "time lost", "hazard": "hazard"}
_IN_WORDS = {
    "rmst": "Restricted mean survival time up to",
    "risk": "Risk of the event by",
    "time-lost": "Mean time lost to the event up to",
    "hazard": "Hazard, averaged over the covariates and over time, up to",
}


@dataclass(frozen=True, kw_only=True)
class CurvesEstimate(Estimate):
    curves: Curves


@dataclass(frozen=True)
class Survival(SurvivalOptions, Task[SurvivalProblem, CurvesEstimate]):
    name, title, is_censored = "survival", "Time to Event", True
    pools, poolable = True, ("outcome", "censoring")
    departure = ShiftOfHazards()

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
    def formulas(self) -> list[str]:
        return [f"I({self.competing})"] if self.competing else []

    @property
    def settings(self) -> Cell:
        horizon = list(self.horizon) if isinstance(self.horizon, tuple) else self.horizon
        settings = {"horizon": "all follow-up" if horizon is None else horizon}
        return settings | ({"competing": self.competing} if self.competing else {})

    @property
    def cells(self) -> list[Cell]:
        if not isinstance(self.horizon, tuple):
            return [{}]
        return [{"horizon": x} for x in read_times(self.horizon, "horizon", in_days=True).tolist()]

    @property
    def measures(self) -> tuple[Measure, ...]:
        """The summary shows them all, but several horizons have the costly hazard only if asked."""
        if self.horizon is None:
            return ("hazard",)
        of_curves: tuple[Measure, ...] = (
            ("risk", "time-lost") if self.competing else ("rmst", "risk")
        )
        has_hazard = self.measure == "hazard" or not isinstance(self.horizon, tuple)
        return (*of_curves, "hazard") if has_hazard else of_curves

    @property
    def _describing_measure(self) -> Measure:
        """An arm's own hazard says little, so beside a hazard ratio an arm shows any risk."""
        return "risk" if self.measure == "hazard" and self.horizon is not None else self.measure

    def labelling(self, names: list[str], findings: Findings | None) -> Labelling:
        arms, labels = cast(Arms | None, findings), []
        for cell, measure in product(self.cells, self.measures):
            units, unnamed = _UNITS[measure], {"measure": measure}
            if arms:
                labels += arms.labels(units, cell, unnamed)
            else:
                labels.append(Label(term_in_cell(measure, cell), units, cell=cell | unnamed))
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
        """Parameters run over the arms, then over the measures, and then over the horizons."""
        arms = fit_arms(problem, method, solver, range(len(problem.steps)))
        curves = Curves.of(solver, arms, problem.strata)

        def measured(curves: Curves) -> list[Output]:
            return curves.measures(solver, self.measures, asked=self.measure)

        outputs = measured(curves)
        return CurvesEstimate(
            outputs=outputs,
            weights=[reported_weights(arms, solver)],
            shifted=lambda shift: measured(curves.shifted(solver, shift.delta)),
            n_copies=len(outputs),
            arm_weights=[value_of(summed(arm.weights for arm in arms))]
            if solver.reports_weights
            else [],
            curves=curves,
        )

    def for_shifts(self, compiled: Compiled[SurvivalProblem]) -> SurvivalProblem:
        """The censored rows are those that move, even over all follow-up."""
        problem, steps = compiled.problem, []
        if not problem.follow_up.is_censored.any():
            raise DataError(
                "Nobody is censored before the horizon, so there is no assumption to vary."
            )
        if problem.strata and problem.strata.unmodelled and self.measure == "hazard":
            warn(
                "delta multiplies the hazard that the outcome candidates fit, and none of them "
                f"uses {listing(problem.strata.unmodelled)}, so the censored are not given their "
                "own stratum's hazard. Add the strata to a candidate in outcome=.",
                InferenceWarning,
            )
        for step in problem.steps:
            n_censored = int(problem.follow_up.is_censored[step.at_risk].sum())
            steps.append(
                replace(step, observed=slice(step.at_risk.start, step.at_risk.stop - n_censored))
            )
        return replace(problem, steps=steps)

    def _values(self, fit: Fit[SurvivalProblem], measure: Measure) -> Array:
        """(horizons, arms)."""
        by_measure = fit.params.reshape(len(self.cells), len(self.measures), -1)
        return by_measure[:, self.measures.index(measure)]

    def report(
        self, compiled: Compiled[SurvivalProblem], fit: Fit[SurvivalProblem, CurvesEstimate]
    ) -> Report:
        problem, counts = fit.problem, _counts(fit.problem)
        steps = (steps_of(problem, fit.estimate.curves, arm) for arm in range(len(counts)))
        medians = pd.DataFrame({"median": [quantile(each, 0.5) for each in steps]}, counts.index)
        notes = [*self._definitions(problem), *_notes_on_candidates(compiled, counts)]
        return Report(
            names=[label.name for label in self.labelling([], problem.arms).labels],
            fitted=np.repeat(self._values(fit, self._describing_measure)[-1], counts["rows"])[None],
            notes=[*notes, *notes_on_known(problem)],
            tables={"arms": counts, "medians": medians},
            findings=problem.arms,
        )

    def _definitions(self, problem: SurvivalProblem) -> Iterator[str]:
        arms, follow_up = problem.arms, problem.follow_up
        horizons = ", ".join(f"{each:g}" for each in follow_up.horizons)
        horizons += " days" if problem.in_days else ""
        if follow_up.is_whole:
            horizons = f"the end of follow-up at {horizons}"
        against = f", against the reference arm {arms.levels[arms.reference]!r}" if arms else ""
        yield f"{_IN_WORDS[self.measure]} {horizons}{against}."
        if len(follow_up.horizons) > 1:
            yield "The counts and medians are up to the last horizon."
        if self.competing:
            yield (
                f"The competing event is {self.competing}. A risk is the cumulative incidence, "
                "and a hazard is cause-specific: it is among those who have had neither event."
            )
        if problem.strata and "hazard" in self.measures:
            yield (
                f"The hazard ratio is stratified by {', '.join(problem.strata.names)}. The curves "
                "and the other measures are those of whole arms."
            )
        if arms and "hazard" in self.measures:
            yield (
                "Unless the hazards are proportional, a hazard ratio is an average over time that "
                "depends on the censoring, whatever the candidates."
            )

    def cautions(self, fit: Fit[SurvivalProblem]) -> Iterator[Caution]:
        problem = fit.problem
        if problem.arms and self.measure == "hazard":
            cautions.check_hazard_ratios(problem, self._values(fit, "hazard"))
            yield from cautions.about_small_strata(problem)
        yield from about_overlap(fit)
        if not problem.follow_up.is_whole:  # a hazard ratio gives the tail next to no weight
            yield from cautions.about_censoring(fit)
            yield from cautions.about_few_at_risk(problem)


def _notes_on_candidates(
    compiled: Compiled[SurvivalProblem], counts: pd.DataFrame
) -> Iterator[str]:
    problem, follow_up = compiled.problem, compiled.problem.follow_up
    if compiled.to_balance:
        yield f"Taken as measured at baseline: {', '.join(compiled.to_balance)}."
    if not problem.is_adjusted:
        authors = "Aalen and Johansen's" if "competing" in counts else "Kaplan and Meier's"
        is_grouped = not np.isin(follow_up.times[follow_up.has_ended], follow_up.cuts).all()
        grouping = ", but for a slight grouping of the times" if is_grouped else ""
        yield f"No candidate is fitted, so the curves are {authors}{grouping}."
    for step, (_, count) in zip(problem.steps, counts.iterrows(), strict=True):
        if problem.spec.of("censoring") and not count["censored"]:
            yield f"Nobody in {step.description} is censored before the horizon."
        if not count["events"]:
            yield (
                f"There is no event in {step.description}, so its estimates have no standard "
                "error. Their real uncertainty is in no interval here."
            )


def _counts(problem: SurvivalProblem) -> pd.DataFrame:
    follow_up, arms = problem.follow_up, problem.arms
    columns = {"rows": np.ones(problem.length, dtype=bool)}
    columns |= dict(zip(("events", "competing"), follow_up.endings, strict=False))
    if follow_up.is_whole:
        columns["censored"] = ~follow_up.has_ended
    else:
        columns["censored"] = follow_up.is_censored
        columns["at horizon"] = follow_up.times >= follow_up.horizon
    counts = {name: [x[rows].sum() for rows in follow_up.arms] for name, x in columns.items()}
    index = pd.Index(arms.levels, name=arms.treatment) if arms else pd.Index([ONE_SAMPLE])
    return pd.DataFrame(counts, index)
