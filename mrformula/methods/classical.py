"""The estimators that Han (2014) compares with: equations 3 to 5, and Section 6."""

from mrformula.methods.base import Arm, ArmFit, Method, SharedWeightsMethod
from mrformula.numerics.dual import Rowwise
from mrformula.problem.problem import Problem
from mrformula.solving.equation import Equation
from mrformula.solving.fitted_step import FittedStep
from mrformula.solving.solver import Solver


class CompleteCases(SharedWeightsMethod):
    name, takes = "cc", ("none", "none")
    adjusts = False
    uses = ("means", "regressions", "arms", "quantiles", "missing covariates", "visits")


class IPW(SharedWeightsMethod):
    name, takes = "ipw", ("one", "none")
    uses = (*CompleteCases.uses, "kernels")

    def weights(self, step: FittedStep, solver: Solver) -> Rowwise:
        return step.inverse_weights

    def fit_arm(self, problem: Problem, arm: Arm, solver: Solver) -> list[ArmFit]:
        # No scaling of the weights changes a quantile, and shares are scaled.
        if not (arm.quantiles or problem.categories):
            solver.log.note(
                "These inverse probability weights are not scaled to sum to one in each arm (the "
                "Horvitz-Thompson form), so the estimates change if a constant is added to the "
                "response. The attribute weights and the diagnostics show them scaled, and so do "
                "not give these estimates. The default method's weights do sum to one."
            )
        return super().fit_arm(problem, arm, solver)


class OutcomeRegression(SharedWeightsMethod):
    name, takes, is_weighting = "or", ("none", "one"), False
    has_weights = False
    uses = ("means", "regressions", "arms", "visits")

    def prediction(self, step: FittedStep, solver: Solver) -> Rowwise:
        return step.a[0]


class AIPW(SharedWeightsMethod):
    name, takes, is_weighting = "aipw", ("one", "one"), False
    uses = ("means", "regressions", "arms", "kernels")
    cov_types = (*Method.cov_types, "efficient")

    def weights(self, step: FittedStep, solver: Solver) -> Rowwise:
        return step.inverse_weights

    def prediction(self, step: FittedStep, solver: Solver) -> Rowwise:
        return step.a[0]


class BoundedAIPW(Method):
    """AIPW-B, whose weights are scaled to average one."""

    name, takes, cov_types = "aipw-b", AIPW.takes, AIPW.cov_types
    uses, is_weighting = ("means", "regressions"), False

    def equation(self, step: FittedStep, solver: Solver) -> Equation:
        weights = step.inverse_weights
        average = solver.mean([(weights, step.at_risk)], (None, step.at_risk))
        return Equation(weights / solver.scalar(average), step.a[0])
