"""Chan's two multiply robust means, as given by Li, Gu and Liu (2020), Section 3.2."""

from mrformula.errors import DataError
from mrformula.methods.base import Method
from mrformula.numerics.dual import value_of
from mrformula.solving.constraints import Constraint, Side, balance_constraints, calibrate, project
from mrformula.solving.equation import Equation
from mrformula.solving.solver import Solver
from mrformula.solving.steps import FittedStep

LEAST_PROPENSITY = 1e-6


class ByRegression(Method):
    """Chan (2013): the mean of the least-squares fit on 1, each a^k and each 1 / pi^j."""

    name, takes, uses = "mr-reg", ("any", "any"), ("means",)

    def equation(self, step: FittedStep, solver: Solver) -> Equation:
        regressors = step.on_predictions()
        for model, pi in zip(step.propensity, step.pi, strict=True):
            if not solver.is_refit and value_of(pi).min() < LEAST_PROPENSITY:
                raise DataError(
                    f"{model.label} fits a probability of {value_of(pi).min():.1g}, and "
                    'method="mr-reg" would extrapolate along its inverse. Simplify the model, or '
                    'use method="mr".'
                )
            regressors.append(Constraint.on_fit(model, 1 / pi))
        fitted, weights = project(solver, regressors, step.y, step.observed, step.at_risk)
        return Equation(prediction=fitted, implied_weights=weights)


class ByCalibration(Method):
    """Chan and Yam (2014): one model's inverse propensities, calibrated on each a^k."""

    name, takes, uses, calibrates = "mr-cal", ("one", "any"), ("means",), True

    def equation(self, step: FittedStep, solver: Solver) -> Equation:
        constraints = [*step.on_predictions(), *balance_constraints(step.problem)]
        source, target = Side(step.observed, step.inverse_weights), Side(step.at_risk)
        return Equation(calibrate(solver, constraints, source, target, step.description))
