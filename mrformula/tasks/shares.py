"""The share of each level of a factor that may be missing.

Each is the mean of the level's indicator, and an outcome candidate models all the levels. Every
method treats the levels alike and is linear in the response, so the shares sum to one.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from mrformula.errors import DataError, InferenceWarning, listing
from mrformula.inference.covariance import NEED_DERIVATIVES
from mrformula.inference.labels import Label
from mrformula.inference.scales import EDGE
from mrformula.methods.base import Method, Use
from mrformula.numerics.basis import Ones
from mrformula.numerics.dual import unstacked
from mrformula.numerics.families import GAUSSIAN, MULTINOMIAL
from mrformula.numerics.glm import Linear
from mrformula.problem.compiled import Compiled
from mrformula.problem.inputs import Inputs
from mrformula.problem.levels import MOST_MODELLED
from mrformula.problem.problem import Problem
from mrformula.problem.specification import Specification
from mrformula.solving.equation import Equation, Estimate
from mrformula.solving.fit import Fit
from mrformula.solving.fitted_step import Expected
from mrformula.solving.solver import Solver
from mrformula.tasks.base import Caution, Report, Task
from mrformula.tasks.findings import Findings, Labelling
from mrformula.tasks.regression import compile_regression, report_regression

MOST_LEVELS = 100
# The levels squared, times the rows and the outcome candidates. Each takes up to 200 bytes.
MOST_SLOPES = 8_000_000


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
class LevelShares(Task[Problem, Estimate]):
    name, title = "shares", "Shares with Missing Data"
    takes_factor = True

    checks_size: bool = False  # a result saved by an earlier release was never refused

    @property
    def needs(self) -> tuple[Use, ...]:
        return ("means",)

    @property
    def units(self) -> str:
        return "mean"

    @property
    def limits(self) -> tuple[str, ...]:
        return ("A factor's shares",)

    def compile(self, spec: Specification, inputs: Inputs) -> Compiled:
        family = spec.family if spec.family.is_categorical else MULTINOMIAL
        compiled = compile_regression(replace(spec, family=family), inputs, GAUSSIAN)
        compiled.categories.check_count(MOST_LEVELS)
        main = Linear(Ones.of_length(compiled.problem.length), GAUSSIAN)
        problem = replace(compiled.problem, spec=spec, main=main, to_original=np.eye(1))
        if self.checks_size:
            _check_size(problem, compiled.response.name)
        return replace(compiled, problem=problem)

    def estimate(self, problem: Problem, method: Method, solver: Solver) -> Estimate:
        step, equation = problem.step, Equation()
        if step.has_gaps:
            fitted = method.fit_step(problem, step, solver)
            fitted = replace(fitted, expected=Expected(fitted.on_predictions(), []))
            equation = method.equation(fitted, solver)
        rows, weights = step.observed, equation.weights
        if equation.prediction is not None:
            rows, weights = step.at_risk, None
        completed = unstacked(equation.completed(problem.response))
        outputs = [solver.mean([(level, rows)], over=(weights, rows)) for level in completed]
        to_report = equation.implied_weights if equation.weights is None else equation.weights
        return Estimate(outputs, [to_report])

    def report(self, compiled: Compiled, fit: Fit) -> Report:
        report, categories = report_regression(compiled, fit), compiled.categories
        return replace(
            report,
            names=[f"{categories.name}[{level}]" for level in categories.levels],
            notes=[*report.notes, *filter(None, [categories.note_on_unused])],
            findings=ResponseLevels(categories.name, categories.levels),
        )

    def cautions(self, fit: Fit) -> Iterator[Caution]:
        return about_negative_shares(fit)


def about_negative_shares(fit: Fit) -> Iterator[Caution]:
    """Its parameters run over any arms, and then over the levels."""
    levels = fit.problem.categories
    lowest = fit.params.reshape(len(levels), -1).min(axis=1)
    if negative := list(compress(levels, lowest < -EDGE)):
        yield (
            f"The share of {listing(negative)} is below zero, as this method allows for a rare "
            'level. Use method="mr", whose shares lie between 0 and 1.',
            InferenceWarning,
        )


def _check_size(problem: Problem, response: str) -> None:
    n_levels, step = len(problem.categories), problem.step
    slopes_per_pair = problem.length * len(step.outcome)
    is_large = n_levels > MOST_MODELLED and n_levels**2 * slopes_per_pair > MOST_SLOPES
    if is_large and step.has_gaps and problem.spec.cov_type in NEED_DERIVATIVES:
        most = max(int((MOST_SLOPES / slopes_per_pair) ** 0.5), MOST_MODELLED)
        raise DataError(
            f"{response!r} has {n_levels} levels, and with {problem.length} rows the standard "
            f"errors for outcome candidates of more than {most} would fill the memory. Leave out "
            "outcome=, since propensity models alone cost little; or merge levels."
        )
