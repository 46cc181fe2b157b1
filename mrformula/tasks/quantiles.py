"""Quantile regression: the same weights, under another loss."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from mrformula.errors import FormulaError
from mrformula.inference.labels import term_in_cell
from mrformula.methods.base import Method, Use
from mrformula.numerics.dual import Rowwise
from mrformula.problem.compiled import Compiled
from mrformula.problem.inputs import Inputs
from mrformula.problem.problem import Problem
from mrformula.problem.specification import Specification
from mrformula.solving.constraints import Side
from mrformula.solving.equation import Estimate
from mrformula.solving.fit import Fit
from mrformula.solving.fitted_step import Expected
from mrformula.solving.quantiles import distributions, quantile_constraints, weighted_quantile
from mrformula.solving.solver import Solver
from mrformula.tasks.base import Report
from mrformula.tasks.covariates.estimating import with_expectations
from mrformula.tasks.covariates.joint import CovariateProblem
from mrformula.tasks.regression import Regression


@dataclass(frozen=True)
class QuantileRegression(Regression):
    name, title, has_link = "quantreg", "Quantile Regression with Missing Data", False

    q: tuple[float, ...]

    @property
    def needs(self) -> tuple[Use, ...]:
        return ("quantiles",)

    @property
    def quantiles(self) -> Sequence[float]:
        return self.q

    def compile(self, spec: Specification, inputs: Inputs) -> Compiled:
        compiled = super().compile(spec, inputs)
        if compiled.problem.main.offset is not None:
            raise FormulaError("mr_quantreg takes no offset. Subtract it, as in I(y - offset) ~ x.")
        return compiled

    def estimate(self, problem: Problem, method: Method, solver: Solver) -> Estimate:
        weights, rows = self._weights(problem, method, solver), problem.step.observed
        pairs = zip(weights, self.q, strict=True)
        return Estimate(
            [weighted_quantile(problem, solver, rows, *pair) for pair in pairs], weights
        )

    def report(self, compiled: Compiled, fit: Fit) -> Report:
        report = super().report(compiled, fit)
        names = [term_in_cell(name, cell) for cell in self.cells for name in report.names]
        return replace(report, names=names)

    def _weights(
        self, problem: Problem, method: Method, solver: Solver
    ) -> Sequence[Rowwise | None]:
        if not problem.step.has_gaps:
            return [None] * len(self.q)
        step = method.fit_step(problem, problem.step, solver)
        if isinstance(problem, CovariateProblem):
            steps = with_expectations(problem, step, solver, self.q)
        elif conditionals := distributions(solver, step):
            of = partial(quantile_constraints, step, conditionals, Side(step.at_risk))
            steps = [replace(step, expected=Expected(of(q, solver), [])) for q in self.q]
        else:
            return [method.equation(step, solver).weights] * len(self.q)
        return [method.equation(each, solver).weights for each in steps]


def quantiles_of(q: ArrayLike) -> tuple[float, ...]:
    try:
        values = np.array(q, dtype=float).ravel()
    except (TypeError, ValueError):
        values = np.array([])
    if not values.size or not ((values > 0) & (values < 1)).all() or len(set(values)) < values.size:
        raise FormulaError(
            f"q must be a number between 0 and 1, or distinct such numbers; not {q!r}."
        )
    return tuple(values.tolist())
