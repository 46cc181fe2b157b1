"""Multiply robust arm means: Wang (2019), equations 3 to 5, with a second stage for gaps."""

from __future__ import annotations

from dataclasses import dataclass

from mrformula.estimators.han import Candidates
from mrformula.estimators.quantiles import distribution, distributions, quantile_constraint
from mrformula.numerics.dual import Rowwise
from mrformula.problem.problem import Arm, Problem, WorkingModel
from mrformula.solving.constraints import Constraint, Side, balance_constraints, calibrate
from mrformula.solving.solver import Solver
from mrformula.solving.working import Target, predict


@dataclass(frozen=True)
class ArmFit:
    """An arm's weights: those of all its rows, and those of its respondents."""

    everyone: Rowwise
    respondents: Rowwise


def population(problem: Problem) -> slice:
    """The rows whose mean under each arm is wanted."""
    if problem.spec.estimand == "att":
        return problem.arms[1 - problem.reference].stratum.rows
    return problem.sample.rows


def selection(problem: Problem, fitted: list[Rowwise], code: int) -> Rowwise:
    """The reciprocal of the weight that takes an arm to the population.

    For controls weighted to the treated this is (1 - pi) / pi. The calibrated weights are
    reciprocals of a linear form, so it is this function, and not pi, that must be in the form.
    """
    by_arm = fitted if len(fitted) > 1 else [1 - fitted[0], fitted[0]]
    if problem.spec.estimand == "att":
        return by_arm[code] / (by_arm[1 - problem.reference] + 1e-300)
    return by_arm[code]


def baseline_regression(
    problem: Problem, solver: Solver, model: WorkingModel, arm: Arm, gaps: Candidates | None
) -> tuple[Rowwise, Side]:
    """An arm's outcome candidate, by multiply robust regression if the arm has gaps."""
    weights = None
    if gaps is not None:
        if model.linear is None:
            constraints = gaps.on_predictions()
        else:
            constraints = gaps.on_estimating_functions(
                problem, solver, model.linear, with_spread=bool(problem.spec.q)
            )
        weights = gaps.weights(solver, constraints)
    target = Target([problem.y], arm.stratum.complete, problem.sample.rows)
    return predict(problem, solver, model, target, weights)[0], Side(target.fitted, weights)


def arm_weights(
    problem: Problem, solver: Solver, code: int, propensities: list[list[Rowwise]]
) -> list[ArmFit]:
    """The arm's weights for its mean, or for each of its quantiles."""
    arm, target = problem.arms[code], Side(population(problem))
    stratum = arm.stratum
    gaps = Candidates.fit(problem, solver, stratum) if stratum.has_gaps else None
    is_population = stratum.rows == target.rows
    shared, regressions = [], []
    if not is_population:
        for model, fitted in zip(problem.sample.propensity, propensities, strict=True):
            shared.append(Constraint.on_fit(model, selection(problem, fitted, code)))
        shared += balance_constraints(problem)
        regressions = [baseline_regression(problem, solver, m, arm, gaps) for m in arm.outcome]

    fits = []
    for q in problem.spec.q or [None]:
        first = list(shared)
        for model, (mean, fitted_to) in zip(arm.outcome, regressions, strict=False):
            if q is None:
                first.append(Constraint.on_fit(model, mean))
            else:
                law = distribution(solver, model, problem.y, mean, fitted_to)
                first.append(quantile_constraint(problem, solver, model, law, target, q))
        everyone = calibrate(solver, first, Side(stratum.rows), target, stratum.description)
        respondents = everyone
        if gaps is not None:
            whole = Side(stratum.rows, everyone)
            # The first stage's functions are repeated, so the second cannot undo their balance.
            second = [
                *gaps.on_propensities(),
                *_on_outcomes(problem, solver, gaps, whole, q),
                *first,
            ]
            source = Side(stratum.complete, everyone)
            respondents = calibrate(solver, second, source, whole, stratum.description)
        fits.append(ArmFit(everyone, respondents))
    return fits


def _on_outcomes(
    problem: Problem, solver: Solver, gaps: Candidates, whole: Side, q: float | None
) -> list[Constraint]:
    if q is None:
        return gaps.on_predictions()
    laws = zip(gaps.stratum.outcome, distributions(problem, solver, gaps), strict=True)
    return [quantile_constraint(problem, solver, model, law, whole, q) for model, law in laws]
