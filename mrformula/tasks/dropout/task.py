"""A regression on repeated measures, by the sequentially doubly robust recursion.

Luedtke and others (2017). For each visit's response, go back through the visits, and at each one
complete the response for those who left there.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from mrformula.errors import DataError
from mrformula.methods.base import InHalves, Method, Use
from mrformula.numerics.arrays import ALL, Array
from mrformula.numerics.dual import Rowwise, times, value_of
from mrformula.problem.compiled import Compiled
from mrformula.problem.inputs import Inputs
from mrformula.problem.problem import Problem, Step
from mrformula.problem.sampling import Sampling
from mrformula.problem.specification import Specification
from mrformula.solving.constraints import Infeasible
from mrformula.solving.equation import Equation, Estimate
from mrformula.solving.fit import Fit
from mrformula.solving.fitted_step import FittedStep
from mrformula.solving.solver import MAIN_MODEL, FittedGLM, Output, Solver
from mrformula.solving.working_models import Target, predict
from mrformula.tasks.base import Report, Task
from mrformula.tasks.dropout.across_visits import Part, glm_across, pooled_propensity
from mrformula.tasks.dropout.long_format import CompiledVisits, compile_visits
from mrformula.tasks.dropout.panel import supplier
from mrformula.tasks.dropout.problem import DropoutProblem, Visit
from mrformula.tasks.dropout.schedule import NONE
from mrformula.tasks.dropout.steps import POOLING, is_classifier
from mrformula.tasks.dropout.subjects import check_design


@dataclass(frozen=True)
class Weighted:
    """A step at which subjects were lost, with the weights that serve every later response."""

    step: FittedStep
    weights: Rowwise


@dataclass(frozen=True, kw_only=True)
class VisitsEstimate(Estimate):
    in_study: list[Array]  # the weights of those at risk at each visit, but for the case weights


@dataclass(frozen=True)
class Dropout(Task):
    name, title, has_link, pools = "gee", "Repeated Measures with Dropout", True, True

    @property
    def needs(self) -> tuple[Use, ...]:
        return ("visits",)

    def compile(self, spec: Specification, inputs: Inputs) -> Compiled:
        return compile_visits(spec, inputs)

    def check_rows(self, inputs: Inputs, chosen: Array) -> None:
        check_design(inputs, chosen)

    def sampled_rows(self, compiled: Compiled) -> Array:
        assert isinstance(compiled, CompiledVisits)
        subject_of = compiled.panel.schedule.subject_of
        return supplier(
            np.zeros_like(subject_of), subject_of, len(compiled.panel.schedule.subjects)
        )[0]

    def among_all_rows(self, compiled: Compiled, chosen: Array) -> Compiled:
        widened = super().among_all_rows(compiled, chosen)
        assert isinstance(widened, CompiledVisits)
        return replace(widened, callers_rows=np.append(np.flatnonzero(chosen), NONE))

    def estimate(self, problem: Problem, method: Method, solver: Solver) -> Estimate:
        assert isinstance(problem, DropoutProblem)
        assert isinstance(method, InHalves)
        if problem.sampling.clusters is None:  # as with replicate weights; folds go by subject
            weights = problem.sampling.weights
            problem = replace(problem, sampling=Sampling(weights, np.arange(len(weights))))
        visits = problem.visits
        lost = _weigh(problem, method, solver, [each.staying for each in visits])
        lost |= _weigh(problem, method, solver, [each.seen for each in visits if each.attending])

        parts = []
        for number, visit in enumerate(visits):
            steps = [*(each.staying for each in visits[:number]), visit.seen]
            path = [lost[step] for step in steps if step in lost]
            y = problem.y[visit.cells]
            if (completed := _complete(method, solver, y, path)) is not None:
                parts.append(Part(visit.main, completed, ALL))
            else:
                weights = _product([each.weights for each in path], visit.seen)
                parts.append(Part(visit.main, y, visit.seen.observed, weights))
        fits = glm_across(solver, parts, MAIN_MODEL)

        def shifted(delta: Array) -> list[Output]:
            moved = [_shifted(*each, delta) for each in zip(visits, parts, fits, strict=True)]
            return [Output(glm_across(solver, moved, MAIN_MODEL)[0].stage, problem.to_original)]

        cells, in_study = _cumulative_weights(problem, lost) if solver.reports_weights else ([], [])
        outputs = [Output(fits[0].stage, problem.to_original)]
        return VisitsEstimate(outputs, cells, shifted=shifted, in_study=in_study)

    def report(self, compiled: Compiled, fit: Fit) -> Report:
        problem = fit.problem
        assert isinstance(problem, DropoutProblem)
        with np.errstate(all="ignore"):
            eta = problem.main.predictor(fit.estimate.outputs[0].stage.coef)
            fitted = problem.main.family.mean(eta)
        return Report(compiled.encoding.names, fitted, findings=problem.attendance)

    def check_shift(self, compiled: Compiled) -> None:
        assert isinstance(compiled.problem, DropoutProblem)
        attendance = compiled.problem.attendance
        if attendance.in_study[-1] == attendance.n_subjects:
            raise DataError(
                "Nobody dropped out, and sensitivity() shifts the responses after dropout, so "
                "there is no assumption to vary."
            )


def _weigh(
    problem: DropoutProblem, method: InHalves, solver: Solver, steps: Sequence[Step]
) -> dict[Step, Weighted]:
    steps = [step for step in steps if step.has_gaps]
    by_model = [
        pooled_propensity(problem, solver, steps, position)
        if model.number in problem.pooled
        else [_propensity(problem, solver, step, position) for step in steps]
        for position, model in enumerate(steps[0].propensity if steps else ())
    ]
    fitted = {
        step: FittedStep(**vars(step), problem=problem, y=None, pi=pi, a=[])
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


def _complete(method: InHalves, solver: Solver, y: Array, path: Sequence[Weighted]) -> Rowwise:
    """A response for every subject, with the mean that y would have; None if nothing predicts."""
    completed = imputed = y
    for each in reversed(path):
        step = each.step
        # The completed response leaves the range of a classifier's, which the imputed one keeps.
        targets = [imputed if is_classifier(model.learner) else completed for model in step.outcome]
        a = [
            predict(
                step.problem, solver, model, Target([own], step.observed, step.at_risk), step.mask
            )[0]
            for model, own in zip(step.outcome, targets, strict=True)
        ]
        prediction = method.prediction(replace(step, y=completed, a=a), solver)
        if prediction is None:
            return None
        completed = Equation(each.weights, prediction).completed(completed)
        if any(is_classifier(model.learner) for model in step.outcome):
            imputed = np.where(step.is_observed, imputed, np.clip(value_of(prediction), 0, 1))
    return completed


def _product(weights: Sequence[Rowwise], last: Step) -> Rowwise:
    """Zero for the subjects whom the `last` step does not observe."""
    return reduce(times, weights, last.is_observed)


def _shifted(visit: Visit, part: Part, fit: FittedGLM, delta: Array) -> Part:
    """A response for every subject, moved by `delta` after dropout but not in a gap."""
    shift = delta[visit.cells] * (1 - visit.staying.is_observed)
    return Part(part.model, fit.mean + times(part.y - fit.mean, part.weights) + shift, ALL)


def _cumulative_weights(
    problem: DropoutProblem, lost: dict[Step, Weighted]
) -> tuple[list[Array], list[Array]]:
    """Those of the cells that were seen, and of the subjects at risk at each visit."""

    def own(step: Step) -> Array:
        weights = lost[step].weights if step in lost else None
        return step.is_observed if weights is None else np.ravel(value_of(weights))

    cells, in_study = np.zeros(problem.length), [np.ones(len(problem.sampling.weights))]
    for visit in problem.visits:
        cells[visit.cells] = in_study[-1] * own(visit.seen)
        in_study.append(in_study[-1] * own(visit.staying))
    return [cells], in_study[:-1]
