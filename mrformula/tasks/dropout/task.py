"""A regression on repeated measures, by the sequentially doubly robust recursion.

Luedtke and others (2017). For each visit's response, go back through the visits, and at each one
complete the response for those who left there.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mrformula.errors import DataError
from mrformula.methods.base import Method, SharedWeightsMethod, Use
from mrformula.numerics.arrays import ALL, Array
from mrformula.numerics.dual import Rowwise, times, value_of
from mrformula.problem.compiled import Compiled
from mrformula.problem.inputs import Inputs
from mrformula.problem.problem import Problem, Step
from mrformula.problem.sampling import Sampling
from mrformula.problem.specification import Specification
from mrformula.solving.constraints import Infeasible
from mrformula.solving.equation import Estimate
from mrformula.solving.fit import Fit
from mrformula.solving.fitted_step import FittedStep
from mrformula.solving.shifts import Shift
from mrformula.solving.solver import MAIN_MODEL, Output, Solver
from mrformula.solving.working_models import Target, predict
from mrformula.tasks.base import Report, Selection, Task
from mrformula.tasks.dropout.across_visits import Part, glm_across, pooled_propensity
from mrformula.tasks.dropout.long_format import CompiledVisits, compile_chosen, compile_visits
from mrformula.tasks.dropout.problem import DropoutProblem
from mrformula.tasks.dropout.recursion import Weighted, completed_by, going_back
from mrformula.tasks.dropout.shifts import ShiftedVisits
from mrformula.tasks.dropout.steps import POOLING
from mrformula.tasks.regression import report_regression


@dataclass(frozen=True, kw_only=True)
class VisitsEstimate(Estimate):
    in_study: list[Array]  # the weights of those at risk at each visit, but for the case weights
    responses: Callable[[Shift | None], list[Part]]  # what the main model is fitted to, by visit


@dataclass(frozen=True)
class Dropout(Task[DropoutProblem, VisitsEstimate]):
    name, title, has_link, pools = "gee", "Repeated Measures with Dropout", True, True

    @property
    def needs(self) -> tuple[Use, ...]:
        return ("visits",)

    @property
    def limits(self) -> tuple[str, ...]:
        return ("Repeated measures",)

    def compile(self, spec: Specification, inputs: Inputs) -> CompiledVisits:
        return compile_visits(spec, inputs)

    def compile_rows(self, spec: Specification, inputs: Inputs, chosen: Array) -> CompiledVisits:
        return compile_chosen(spec, inputs, chosen)

    def estimate(self, problem: DropoutProblem, method: Method, solver: Solver) -> VisitsEstimate:
        assert isinstance(method, SharedWeightsMethod), (
            "only such a method declares that it covers visits"
        )
        if problem.sampling.clusters is None:  # as with replicate weights; folds go by subject
            subject_weights = problem.sampling.weights
            problem = replace(
                problem, sampling=Sampling(subject_weights, np.arange(len(subject_weights)))
            )
        visits = problem.visits
        lost = _weigh(problem, method, solver, [each.staying for each in visits])
        lost |= _weigh(problem, method, solver, [each.seen for each in visits if each.attending])

        parts, recursions = [], []
        for number, visit in enumerate(visits):
            steps = [*(each.staying for each in visits[:number]), visit.seen]
            path = [lost[step] for step in steps if step in lost]
            y = problem.y[visit.cells]
            of_visit = replace(problem, y=y, main=visit.main)
            recursions.append(partial(going_back, method, solver, of_visit, number, path))
            if (completed := completed_by(y, recursions[-1]())) is not None:
                parts.append(Part(visit.main, completed, ALL))
            else:
                weights = _product([each.weights for each in path], visit.seen)
                parts.append(Part(visit.main, y, visit.seen.observed, weights))
        fits = glm_across(solver, parts, MAIN_MODEL)
        outputs = [Output(fits[0].stage, problem.to_original)]
        shifted = ShiftedVisits(problem, parts, fits, recursions, outputs, solver)
        cells, in_study = _cumulative_weights(problem, lost) if solver.reports_weights else ([], [])
        return VisitsEstimate(
            outputs,
            cells,
            shifted=shifted.coefficients,
            missing_means=shifted.means_of_missing,
            in_study=in_study,
            responses=shifted.responses,
        )

    def report(self, compiled: Compiled, fit: Fit[DropoutProblem]) -> Report:
        return replace(report_regression(compiled, fit), notes=[], findings=fit.problem.attendance)

    def selections(
        self,
        problem: DropoutProblem,
        weights: Array,
        fit: Callable[[], Fit[DropoutProblem, VisitsEstimate]],
    ) -> list[Selection]:
        def at_risk(number: int) -> Array:
            return problem.sampling.weights * fit().estimate.in_study[number]

        selections = []
        for number, visit in enumerate(problem.visits):
            is_seen = visit.seen.is_observed > 0
            seen_weights = weights[visit.cells] * is_seen
            selections.append(
                Selection(visit.seen.level, is_seen, seen_weights, partial(at_risk, number))
            )
        return selections

    def for_shifts(self, compiled: Compiled[DropoutProblem]) -> DropoutProblem:
        attendance = compiled.problem.attendance
        if attendance.in_study[-1] == attendance.n_subjects:
            raise DataError(
                "Nobody dropped out, and this analysis shifts the responses after dropout, so "
                "there is no assumption to vary."
            )
        return compiled.problem


def _weigh(
    problem: DropoutProblem, method: SharedWeightsMethod, solver: Solver, steps: Sequence[Step]
) -> dict[Step, Weighted]:
    steps = [step for step in steps if step.has_gaps]
    by_model = [
        pooled_propensity(problem, solver, steps, position)
        if model.number in problem.pooled
        else [_propensity(problem, solver, step, position) for step in steps]
        for position, model in enumerate(steps[0].propensity if steps else ())
    ]
    fitted = {
        step: FittedStep(**vars(step), problem=problem, y=problem.y, pi=pi, a=[])
        for step, *pi in zip(steps, *by_model, strict=True)
    }
    try:
        return {step: Weighted(each, method.weights(each, solver)) for step, each in fitted.items()}
    except Infeasible as error:
        can_pool = any(
            model.linear and model.number not in problem.pooled for model in error.models
        )
        raise Infeasible(f"{error}{POOLING * can_pool}", error.models) from None


def _propensity(problem: Problem, solver: Solver, step: Step, position: int) -> Rowwise:
    return predict(problem, solver, step.propensity[position], Target.being_observed(step))[0]


def _product(weights: Sequence[Rowwise | None], last: Step) -> Rowwise:
    """Zero for the subjects whom the `last` step does not observe."""
    product: Rowwise = last.is_observed
    for each in weights:
        product = times(product, each)
    return product


def _cumulative_weights(
    problem: DropoutProblem, lost: dict[Step, Weighted]
) -> tuple[list[Array], list[Array]]:
    """Those of the cells that were seen, and of the subjects at risk at each visit."""

    def weights_of(step: Step) -> Array:
        weights = lost[step].weights if step in lost else None
        return step.is_observed if weights is None else np.ravel(value_of(weights))

    cells, in_study = np.zeros(problem.length), [np.ones(len(problem.sampling.weights))]
    for visit in problem.visits:
        cells[visit.cells] = in_study[-1] * weights_of(visit.seen)
        in_study.append(in_study[-1] * weights_of(visit.staying))
    return [cells], in_study[:-1]
