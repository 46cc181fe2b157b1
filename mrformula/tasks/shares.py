"""The share of each level of a factor that may be missing.

Each is the mean of the level's indicator, and an outcome candidate is a multinomial logit. Every
method treats the levels alike and is linear in the response, so the shares sum to one.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from mrformula.errors import FormulaError, InferenceWarning, listing
from mrformula.inference.labels import Label
from mrformula.methods.base import Method, Use
from mrformula.numerics.arrays import Array
from mrformula.numerics.dual import summed
from mrformula.numerics.families import BINOMIAL, GAUSSIAN
from mrformula.problem.candidates import Candidate
from mrformula.problem.compiled import Compiled
from mrformula.problem.inputs import Inputs
from mrformula.problem.problem import Problem
from mrformula.problem.response import MULTINOMIAL
from mrformula.problem.specification import ASYMPTOTIC_COV_TYPES, Specification
from mrformula.solving.equation import Equation, Estimate
from mrformula.solving.fit import Fit
from mrformula.solving.fitted_step import Expected
from mrformula.solving.solver import Solver
from mrformula.solving.working_models import Target
from mrformula.tasks.base import Caution, Report, Task
from mrformula.tasks.findings import Findings, Labelling
from mrformula.tasks.regression import compile_regression, report_regression, solve


@dataclass(frozen=True, eq=False, kw_only=True)
class SharesProblem(Problem):
    """Its response holds the levels' positions."""

    names: list[str]

    @property
    def is_proportion(self) -> bool:
        return True


@dataclass(frozen=True)
class ResponseLevels(Findings):
    tag = "response levels"

    response: str
    levels: list[Any]

    def labelling(self, names: list[str]) -> Labelling:
        labels = [
            Label(name, "proportion", variable=self.response, level=level)
            for name, level in zip(names, self.levels, strict=True)
        ]
        return Labelling(labels, sum_to_one=True)


@dataclass(frozen=True)
class LevelShares(Task[SharesProblem, Estimate]):
    name, title = "shares", "Shares with Missing Data"

    @property
    def needs(self) -> tuple[Use, ...]:
        return ("means",)

    @property
    def units(self) -> str:
        return "mean"

    @property
    def limits(self) -> tuple[str, ...]:
        return ("A factor's shares",)

    def compile(self, spec: Specification, inputs: Inputs) -> Compiled[SharesProblem]:
        if spec.cov_type in ASYMPTOTIC_COV_TYPES:
            raise FormulaError(
                f'cov_type={spec.cov_type!r} does not cover shares. Use "jackknife".'
            )
        models = spec.of("outcome")
        if not all(isinstance(x, Candidate) and not (x.family or x.link) for x in models):
            raise FormulaError(
                "An outcome candidate for shares is a multinomial logit or a learner. Give it a "
                "formula, without family= or link=."
            )
        compiled = compile_regression(replace(spec, family=MULTINOMIAL), inputs, GAUSSIAN)
        step, response = compiled.problem.step, compiled.response
        if any(model.linear and model.linear.offset is not None for model in step.outcome):
            raise FormulaError("A multinomial outcome candidate takes no offset. Remove it.")
        step = replace(step, outcome=[replace(model, family=BINOMIAL) for model in step.outcome])
        fields = vars(replace(compiled.problem, spec=spec, steps=[step]))
        names = [f"{response.name}[{level}]" for level in response.categories]
        problem = SharesProblem(**fields, names=names)
        return cast(Compiled[SharesProblem], replace(compiled, problem=problem))

    def estimate(self, problem: SharesProblem, method: Method, solver: Solver) -> Estimate:
        indicators = [
            problem.step.is_observed * (problem.y == k) for k in range(len(problem.names))
        ]
        equations = _equations(problem, method, solver, indicators)
        each = [
            solve(replace(problem, y=y), equation, solver)
            for y, equation in zip(indicators, equations, strict=True)
        ]
        return Estimate([estimate.outputs[0] for estimate in each], each[0].weights)

    def report(self, compiled: Compiled, fit: Fit[SharesProblem]) -> Report:
        levels = ResponseLevels(compiled.response.name, compiled.response.categories)
        return replace(report_regression(compiled, fit), names=fit.problem.names, findings=levels)

    def cautions(self, fit: Fit[SharesProblem]) -> Iterator[Caution]:
        if negative := [fit.problem.names[k] for k in np.flatnonzero(fit.params < 0)]:
            yield (
                f"The share of {listing(negative)} is below zero, as this method allows for a rare "
                'level. Use method="mr", whose shares lie between 0 and 1.',
                InferenceWarning,
            )


def _equations(
    problem: Problem, method: Method, solver: Solver, indicators: list[Array]
) -> list[Equation]:
    """One for each level. Weights that need no prediction beside them serve every level."""
    step = problem.step
    if not step.has_gaps:
        return [Equation()] * len(indicators)
    fitted = method.fit_step(problem, replace(step, outcome=[]), solver)
    target = Target(indicators, step.observed, step.at_risk)
    models = method.fit_models(problem, solver, step.outcome, target)
    if problem.spec.has_learner:  # a regressor's probabilities need not sum to one
        models = [[column / summed(columns) for column in columns] for columns in models]
    if method.takes[1] != "any":
        predictions = [[columns[k] for columns in models] for k in range(len(indicators))]
        steps = [replace(fitted, y=y, a=a) for y, a in zip(indicators, predictions, strict=True)]
    else:  # every level draws on all the probabilities, less one that the others determine
        labels = [model for model in step.outcome for _ in indicators[1:]]
        fitted = replace(fitted, outcome=labels, a=[a for columns in models for a in columns[1:]])
        fitted = replace(fitted, expected=Expected(fitted.on_predictions(), []))
        steps = [replace(fitted, y=y) for y in indicators]
    first = method.equation(steps[0], solver)
    is_shared = first.prediction is None
    return [first, *(first if is_shared else method.equation(each, solver) for each in steps[1:])]
