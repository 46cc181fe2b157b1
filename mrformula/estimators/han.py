"""Multiply robust regression: Han (2014), Sections 2 and 8."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mrformula.numerics.basis import Basis, pairwise_products
from mrformula.numerics.dual import Rowwise, times_multiplier, value_of
from mrformula.numerics.glm import Linear
from mrformula.problem.problem import Problem, Stratum
from mrformula.solving.constraints import (
    Constraint,
    Side,
    balance_constraints,
    calibrate,
    size_of,
)
from mrformula.solving.equation import Equation
from mrformula.solving.solver import Regression, Solver
from mrformula.solving.working import predictions, propensities


@dataclass(frozen=True)
class Candidates:
    """A stratum's fitted candidates: pi^j and a^k."""

    stratum: Stratum
    pi: list[Rowwise]
    a: list[Rowwise]

    @classmethod
    def fit(cls, problem: Problem, solver: Solver, stratum: Stratum) -> Candidates:
        return cls(
            stratum, propensities(problem, solver, stratum), predictions(problem, solver, stratum)
        )

    def on_propensities(self) -> list[Constraint]:
        """Equation 7."""
        return list(map(Constraint.on_fit, self.stratum.propensity, self.pi))

    def on_predictions(self) -> list[Constraint]:
        return list(map(Constraint.on_fit, self.stratum.outcome, self.a))

    def on_estimating_functions(
        self, problem: Problem, solver: Solver, main: Linear, *, with_spread: bool = False
    ) -> list[Constraint]:
        """Equation 8: U^k = D (a^k - mu) at beta^k, the fit to data completed by a^k."""
        constraints, stratum = [], self.stratum
        for model, a in zip(stratum.outcome, self.a, strict=True):
            completed = problem.y + stratum.unobserved * a
            label = f"the regression on data completed by {model.label}"
            fit = solver.glm(main, completed, stratum.rows, label=label)
            expected = times_multiplier(main.family, fit.eta, a - fit.mean)
            size = 0.0 if solver.is_refit else _size_before_cancelling(fit, a, stratum.rows)
            constraints.append(Constraint(model.label, expected, main.basis, size, [model]))
            if with_spread:  # so that the weighted residual variance is robust too
                squares = (a - fit.mean) ** 2
                size = 0.0 if solver.is_refit else size_of(a, stratum.rows) ** 2
                constraints.append(Constraint(model.label, squares, None, size, [model]))
        return constraints

    def weights(self, solver: Solver, constraints: list[Constraint]) -> Rowwise:
        """Equations 9 to 11, with the propensities' constraints added to those given."""
        stratum = self.stratum
        return calibrate(
            solver,
            [*self.on_propensities(), *constraints],
            Side(stratum.complete),
            Side(stratum.rows),
            stratum.description,
        )


def _size_before_cancelling(fit: Regression, a: Rowwise, rows: slice) -> float:
    unit = times_multiplier(fit.model.family, value_of(fit.eta), np.ones(()))
    return size_of(a, rows) * float(np.abs(unit[..., rows] if unit.ndim else unit).mean())


def multiply_robust(problem: Problem, solver: Solver) -> Equation:
    """Equation 12."""
    return _weighted(problem, solver, [])


def with_moments(problem: Problem, solver: Solver) -> Equation:
    """Section 8, which also calibrates on X X'.

    In a linear model, X (a^k - X'beta^k) and X X' span the paper's X a^k and X X'. Keeping the
    first form keeps the estimator multiply robust under every other link.
    """
    memo = solver.memo()
    if not solver.is_refit:
        memo["products"] = Basis(pairwise_products(problem.main.basis.columns))
    moments = Constraint("the second moments of the main formula", basis=memo["products"])
    return _weighted(problem, solver, [moments])


def _weighted(problem: Problem, solver: Solver, extra: list[Constraint]) -> Equation:
    candidates = Candidates.fit(problem, solver, problem.sample)
    constraints = candidates.on_estimating_functions(problem, solver, problem.main)
    weights = candidates.weights(solver, [*constraints, *balance_constraints(problem), *extra])
    return Equation(problem.y, problem.sample.complete, weights)
