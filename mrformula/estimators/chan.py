"""Chan's two multiply robust means, as given by Li, Gu and Liu (2020), Section 3.2."""

from mrformula.errors import DataError
from mrformula.estimators.classical import inverse_weights
from mrformula.estimators.han import Candidates
from mrformula.numerics.dual import value_of
from mrformula.problem.problem import Problem
from mrformula.solving.constraints import (
    Constraint,
    Side,
    balance_constraints,
    calibrate,
    project,
)
from mrformula.solving.equation import Equation
from mrformula.solving.solver import Solver

LEAST_PROPENSITY = 1e-6


def by_regression(problem: Problem, solver: Solver) -> Equation:
    """Chan (2013): the mean of the least-squares fit on 1, each a^k and each 1 / pi^j."""
    sample = problem.sample
    candidates = Candidates.fit(problem, solver, sample)
    regressors = candidates.on_predictions()
    for model, pi in zip(sample.propensity, candidates.pi, strict=True):
        if not solver.is_refit and value_of(pi).min() < LEAST_PROPENSITY:
            raise DataError(
                f"{model.label} fits a probability of {value_of(pi).min():.1g}, and "
                'method="mr-reg" would extrapolate along its inverse. Simplify the model, or use '
                'method="mr".'
            )
        regressors.append(Constraint.on_fit(model, 1 / pi))
    fitted, weights = project(solver, regressors, problem.y, sample.complete, sample.rows)
    return Equation(fitted, sample.rows, respondent_weights=weights)


def by_calibration(problem: Problem, solver: Solver) -> Equation:
    """Chan and Yam (2014): one model's inverse propensities, calibrated on each a^k."""
    sample = problem.sample
    candidates = Candidates.fit(problem, solver, sample)
    weights = calibrate(
        solver,
        [*candidates.on_predictions(), *balance_constraints(problem)],
        Side(sample.complete, inverse_weights(sample.observed, candidates.pi[0])),
        Side(sample.rows),
        sample.description,
    )
    return Equation(problem.y, sample.complete, weights)
