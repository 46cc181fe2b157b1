"""Completing one visit's response, by going back through the steps that lost subjects."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mrformula.methods.base import SharedWeightsMethod
from mrformula.numerics.dual import Rowwise, value_of
from mrformula.problem.problem import Problem, Step
from mrformula.solving.equation import Equation
from mrformula.solving.fitted_step import FittedStep
from mrformula.solving.solver import Solver
from mrformula.solving.working_models import Target, predict
from mrformula.tasks.dropout.retrieved import predicting
from mrformula.tasks.dropout.steps import is_classifier


@dataclass(frozen=True)
class Weighted:
    """A step at which subjects were lost, with the weights that serve every later response."""

    step: FittedStep
    weights: Rowwise | None


@dataclass(frozen=True)
class Completed:
    """One step of the recursion. A method that only weights has no prediction."""

    step: Step
    prediction: Rowwise | None
    response: Rowwise  # for all who were at risk in the step


def going_back(
    method: SharedWeightsMethod,
    solver: Solver,
    visit: Problem,
    number: int,
    path: Sequence[Weighted],
) -> Iterator[Completed]:
    """Back through the steps of `path`, completing the response of the visit of that `number`."""
    completed: Rowwise = visit.y
    imputed = visit.y
    for each in reversed(path):
        step, a = each.step, []
        for model in step.outcome:
            # The completed response leaves a classifier's range, and the imputed one does not.
            y = imputed if is_classifier(model.learner) else completed
            target = Target([y], step.observed, step.at_risk)
            a += predict(visit, solver, predicting(model, number), target, step.mask)
        prediction = method.prediction(replace(step, problem=visit, y=completed, a=a), solver)
        if prediction is None:
            yield Completed(step, None, completed)
            return
        completed = Equation(each.weights, prediction).completed(completed)
        yield Completed(step, prediction, completed)
        if any(is_classifier(model.learner) for model in step.outcome):
            imputed = np.where(step.is_observed, imputed, np.clip(value_of(prediction), 0, 1))


def completed_by(y: Rowwise, steps: Iterable[Completed]) -> Rowwise | None:
    """A response for every subject, with the mean that the visit's would have, if any predicts."""
    for step in steps:
        if step.prediction is None:
            return None
        y = step.response
    return y
