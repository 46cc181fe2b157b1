"""The estimators that Han (2014) compares with: equations 3 to 5, and Section 6."""

from mrformula.methods.base import Method
from mrformula.solving.equation import Equation
from mrformula.solving.solver import Solver
from mrformula.solving.steps import FittedStep


class CompleteCases(Method):
    name, takes = "cc", ("none", "none")
    uses = ("means", "regressions", "arms", "quantiles", "missing covariates", "visits")

    def equation(self, step: FittedStep, solver: Solver) -> Equation:
        return Equation()


class IPW(Method):
    name, takes = "ipw", ("one", "none")
    uses = (*CompleteCases.uses, "kernels")

    def equation(self, step: FittedStep, solver: Solver) -> Equation:
        return Equation(step.inverse_weights)


class OutcomeRegression(Method):
    name, takes = "or", ("none", "one")
    uses = ("means", "regressions", "arms", "visits")

    def equation(self, step: FittedStep, solver: Solver) -> Equation:
        return Equation(prediction=step.a[0])


class AIPW(Method):
    name, takes = "aipw", ("one", "one")
    uses = ("means", "regressions", "arms", "kernels")
    cov_types = (*Method.cov_types, "efficient")

    def equation(self, step: FittedStep, solver: Solver) -> Equation:
        return Equation(step.inverse_weights, step.a[0])


class BoundedAIPW(Method):
    """AIPW-B, whose weights are scaled to average one."""

    name, takes, cov_types = "aipw-b", AIPW.takes, AIPW.cov_types
    uses = ("means", "regressions")

    def equation(self, step: FittedStep, solver: Solver) -> Equation:
        weights = step.inverse_weights
        average = solver.mean([(weights, step.at_risk)], (None, step.at_risk))
        return Equation(weights / solver.scalar(average), step.a[0])
