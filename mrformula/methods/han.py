"""Multiply robust regression: Han (2014), Sections 2 and 8."""

from mrformula.methods.base import Method
from mrformula.methods.wang import two_stages
from mrformula.numerics.basis import Basis, pairwise_products
from mrformula.solving.constraints import Constraint, balance_constraints
from mrformula.solving.equation import Equation
from mrformula.solving.fitted_step import FittedStep
from mrformula.solving.solver import Solver


class MultiplyRobust(Method):
    name, takes, calibrates = "mr", ("any", "any"), True
    uses = ("means", "regressions", "arms", "quantiles", "missing covariates")
    cov_types = (*Method.cov_types, "propensity", "efficient")
    fit_arm = two_stages

    def equation(self, step: FittedStep, solver: Solver) -> Equation:
        """Equation 12."""
        expected = step.on_estimating_functions(solver)
        return Equation(step.calibrated(solver, [*expected, *balance_constraints(step.problem)]))


class WithMoments(Method):
    """Section 8, which also calibrates on X X'.

    In a linear model, X (a^k - X'beta^k) and X X' span the paper's X a^k and X X'. Keeping the
    first form keeps the estimator multiply robust under every other link.
    """

    name, takes, calibrates = "mr-moments", ("any", "any"), True
    uses, cov_types = ("means", "regressions"), MultiplyRobust.cov_types

    def equation(self, step: FittedStep, solver: Solver) -> Equation:
        warm_start = solver.warm_start()
        if not solver.is_refit:
            warm_start["products"] = Basis(pairwise_products(step.problem.main.basis.columns))
        moments = Constraint("the second moments of the main formula", basis=warm_start["products"])
        constraints = [*step.on_estimating_functions(solver), *balance_constraints(step.problem)]
        return Equation(step.calibrated(solver, [*constraints, moments]))
