"""Each arm's mean or quantiles, by every method of mr_ate."""

import numpy as np

from mrformula.estimators.classical import augmented, inverse_weights
from mrformula.estimators.han import Candidates
from mrformula.estimators.mixing import mix, mixed_candidates
from mrformula.estimators.quantiles import weighted_quantile
from mrformula.estimators.wang import ArmFit, arm_weights, population, selection
from mrformula.numerics.arrays import indicator
from mrformula.numerics.dual import Rowwise, value_of
from mrformula.problem.problem import Arm, Problem, WorkingModel
from mrformula.solving.equation import Estimate
from mrformula.solving.solver import Output, Solver
from mrformula.solving.working import Target, predict

Terms = list[tuple[Rowwise, slice]]


def arm_estimates(problem: Problem, solver: Solver) -> Estimate:
    """Parameters run over the arms, and then over the quantiles."""
    spec, models, treatment = problem.spec, problem.sample.propensity, Target.treatment(problem)
    if spec.method == "mix":
        propensities = [mix(problem, solver, models, treatment)]
    else:
        propensities = [predict(problem, solver, model, treatment) for model in models]

    by_arm = [_arm(problem, solver, code, propensities) for code in range(len(problem.arms))]
    outputs, weights = [], []
    for of_quantile in zip(*by_arm, strict=True):
        outputs += [output for output, _ in of_quantile]
        if not solver.is_refit:
            weights.append(np.zeros(problem.length))
            for arm, (_, own) in zip(problem.arms, of_quantile, strict=True):
                weights[-1][arm.stratum.complete] = value_of(own)[..., arm.stratum.complete]
    return Estimate(outputs, weights)


def _arm(
    problem: Problem, solver: Solver, code: int, propensities: list[list[Rowwise]]
) -> list[tuple[Output, Rowwise]]:
    spec, stratum = problem.spec, problem.arms[code].stratum
    if spec.method == "mr":
        fits = arm_weights(problem, solver, code, propensities)
    else:
        fit, terms = _with_single_models(problem, solver, code, propensities)
        if not spec.q and spec.method != "cc":
            terms += _shift(problem, fit, stratum.rows)
            return [(solver.mean(terms, (None, population(problem))), fit.respondents)]
        fits = [fit] * max(len(spec.q), 1)
    if spec.q:
        return [
            (
                weighted_quantile(problem, solver, stratum.complete, fit.respondents, q),
                fit.respondents,
            )
            for fit, q in zip(fits, spec.q, strict=True)
        ]
    (fit,) = fits
    terms = [(fit.respondents * problem.y, stratum.complete), *_shift(problem, fit, stratum.rows)]
    return [(solver.mean(terms, (fit.respondents, stratum.complete)), fit.respondents)]


def _shift(problem: Problem, fit: ArmFit, rows: slice) -> Terms:
    return [] if problem.shift is None else [(fit.everyone * problem.shift, rows)]


def _with_single_models(
    problem: Problem, solver: Solver, code: int, propensities: list[list[Rowwise]]
) -> tuple[ArmFit, Terms]:
    """Wang's Section 1: the weights, and the terms that sum to the arm's total."""
    method, arm = problem.spec.method, problem.arms[code]
    stratum, target = arm.stratum, population(problem)
    everyone = indicator(stratum.rows, problem.length)
    if propensities and stratum.rows != target:
        everyone = inverse_weights(everyone, selection(problem, propensities[0], code))
    within, y = _completed(problem, solver, arm)
    fit = ArmFit(everyone, everyone * within)
    if method in ("cc", "ipw") or stratum.rows == target:
        return fit, [(everyone * y, stratum.rows)]

    fitted_to = Target([y], stratum.rows, problem.sample.rows)

    def regression(model: WorkingModel) -> list[Rowwise]:
        if model.learner is None or method == "or":
            return predict(problem, solver, model, fitted_to)
        # A classifier cannot learn from a completed response, so a learner is given weights.
        respondents = Target([problem.y], stratum.complete, problem.sample.rows)
        return predict(problem, solver, model, respondents, within)

    if method == "mix":
        (m,) = mix(problem, solver, arm.outcome, fitted_to, regression)
    else:
        (m,) = regression(arm.outcome[0])
    correction = [] if method == "or" else [(everyone * (y - m), stratum.rows)]
    return fit, [(m, target), *correction]


def _completed(problem: Problem, solver: Solver, arm: Arm) -> tuple[Rowwise, Rowwise]:
    """Weights from an arm's respondents to the arm, and a response for each of its rows."""
    method, stratum = problem.spec.method, arm.stratum
    if not stratum.has_gaps:
        return stratum.observed, problem.y
    if method == "cc":
        share = solver.mean([(stratum.observed, stratum.rows)], (None, stratum.rows))
        return stratum.observed / solver.scalar(share), problem.y
    if method == "mix":
        weights, a = mixed_candidates(problem, solver, stratum)
        return weights, augmented(problem, weights, a)
    gaps = Candidates.fit(problem, solver, stratum)
    if method == "or":
        return stratum.observed, gaps.a[0]
    weights = inverse_weights(stratum.observed, gaps.pi[0])
    return weights, augmented(problem, weights, gaps.a[0] if gaps.a else 0.0)
