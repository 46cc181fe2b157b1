"""The estimators that Han (2014) compares with: equations 3 to 5, and Section 6."""

from mrformula.numerics.dual import Rowwise
from mrformula.problem.problem import Problem, Stratum
from mrformula.solving.equation import Equation
from mrformula.solving.solver import Solver
from mrformula.solving.working import predictions, propensities


def inverse_weights(observed: Rowwise, pi: Rowwise) -> Rowwise:
    """R / pi, which is zero for a non-respondent even where pi is."""
    return observed / (pi + (1 - observed))


def augmented(problem: Problem, weights: Rowwise, a: Rowwise) -> Rowwise:
    """The response that turns AIPW into an ordinary regression on every row."""
    return a + weights * (problem.y - a)


def _weights(problem: Problem, solver: Solver, stratum: Stratum) -> Rowwise:
    (pi,) = propensities(problem, solver, stratum)
    return inverse_weights(stratum.observed, pi)


def complete_cases(problem: Problem, solver: Solver) -> Equation:
    return Equation(problem.y, problem.sample.complete)


def ipw(problem: Problem, solver: Solver) -> Equation:
    return Equation(problem.y, problem.sample.complete, _weights(problem, solver, problem.sample))


def outcome_regression(problem: Problem, solver: Solver) -> Equation:
    (a,) = predictions(problem, solver, problem.sample)
    return Equation(a, problem.sample.rows)


def aipw(problem: Problem, solver: Solver, *, bounded: bool = False) -> Equation:
    sample = problem.sample
    weights = _weights(problem, solver, sample)
    if bounded:
        weights = weights / solver.scalar(
            solver.mean([(weights, sample.rows)], (None, sample.rows))
        )
    (a,) = predictions(problem, solver, sample)
    return Equation(augmented(problem, weights, a), sample.rows, respondent_weights=weights)


def bounded_aipw(problem: Problem, solver: Solver) -> Equation:
    """AIPW-B, whose weights are scaled to average one."""
    return aipw(problem, solver, bounded=True)
