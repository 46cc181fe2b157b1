"""Rates: each arm's mean count over its mean exposure, both had everyone been in that arm.

Treatment may change the exposure, as it does follow-up. So the exposure is an outcome too, and is
carried to the population by the same method and baseline candidates as the count.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mrformula.errors import FormulaError
from mrformula.methods.base import Method
from mrformula.numerics.arrays import ALL, Array
from mrformula.numerics.dual import times
from mrformula.problem.candidates import Known
from mrformula.problem.compiled import Compiled
from mrformula.problem.inputs import Inputs
from mrformula.problem.problem import WorkingModel
from mrformula.problem.specification import ASYMPTOTIC_COV_TYPES, Specification
from mrformula.solving.fit import Fit
from mrformula.solving.solver import Output, Solver
from mrformula.tasks.base import Report
from mrformula.tasks.treatment.arms import TreatmentProblem
from mrformula.tasks.treatment.task import Chances, Treatment, fit_arms


@dataclass(frozen=True)
class TreatmentRates(Treatment):
    name = "ate rates"

    @property
    def units(self) -> str:
        return "rate"

    @property
    def limits(self) -> tuple[str, ...]:
        return (*super().limits, "Rates")

    def compile(self, spec: Specification, inputs: Inputs) -> Compiled[TreatmentProblem]:
        _check_options(spec, bool(self.q), self.scale)
        compiled = super().compile(spec, inputs)
        problem = compiled.problem
        assert problem.exposure is not None, "this task is chosen for its offset"
        offset = np.log(problem.exposure)
        steps = [
            replace(step, outcome=[_with_offset(model, offset) for model in step.outcome])
            for step in problem.steps
        ]
        return replace(compiled, problem=replace(problem, steps=steps))

    def reporting(
        self, problem: TreatmentProblem, chances: Chances, method: Method, solver: Solver
    ) -> Callable[[list[Output]], list[Output]]:
        with solver.unreported():
            by_arm = fit_arms(_of_exposure(problem), chances, method, solver, quantiles=())
            exposures = [solver.mean(fit.terms, fit.over) for (fit,) in by_arm]

        def rates(counts: list[Output]) -> list[Output]:
            return [
                solver.mean([(solver.scalar(count), ALL)], (solver.scalar(exposure), ALL))
                for count, exposure in zip(counts, exposures, strict=True)
            ]

        return rates

    def report(self, compiled: Compiled, fit: Fit[TreatmentProblem]) -> Report:
        report = super().report(compiled, fit)
        note = "Each arm's rate is its mean count over its mean exposure, which is exp(offset)."
        fitted = times(report.fitted, fit.problem.exposure)
        return replace(report, fitted=fitted, notes=[*report.notes, note])


def _check_options(spec: Specification, has_quantiles: bool, scale: str) -> None:
    if spec.family.link_name != "log" or spec.family.name == "binomial":
        raise FormulaError(
            "In mr_ate an offset is the logarithm of an exposure, and the effects are on rates. "
            'Pass family="poisson". For a change from baseline, write I(y - baseline).'
        )
    if has_quantiles or scale not in ("difference", "ratio"):
        raise FormulaError(
            'With an offset, mr_ate compares rates. Use scale="difference" or "ratio", and no q=.'
        )
    if spec.cov_type in ASYMPTOTIC_COV_TYPES:
        raise FormulaError(f'cov_type={spec.cov_type!r} does not cover rates. Use "jackknife".')
    if any(isinstance(model, Known) for model in spec.of("outcome")):
        raise FormulaError(
            "With an offset, each candidate in outcome= predicts the exposure as well as the "
            'count, which Known values cannot. Use them as a covariate, as in "~ log(predicted)".'
        )


def _with_offset(model: WorkingModel, offset: Array) -> WorkingModel:
    """A model of the missing counts, whose exposure is known. One with an offset keeps it."""
    if model.offset is not None or model.family.link_name != "log":
        return model
    if model.features is not None:
        return replace(model, features=model.features.assign(offset=offset))
    changes = {
        name: replace(regression, offset=offset)
        for name in ("linear", "across_arms")
        if (regression := getattr(model, name, None))
    }
    return replace(model, **changes)


def _of_exposure(problem: TreatmentProblem) -> TreatmentProblem:
    """The problem whose response is the exposure.

    A model of the missing counts uses their exposures, so then all of those count. Otherwise the
    respondents stand for the others in exposure as they do in events.
    """
    steps = problem.steps
    if any(step.outcome for step in steps):
        steps = [replace(x, observed=x.at_risk, propensity=[], outcome=[]) for x in steps]
    is_observed = np.sum([step.is_observed for step in steps], axis=0)
    return replace(problem, steps=steps, y=times(is_observed, problem.exposure))
