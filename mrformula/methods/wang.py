"""Multiply robust arm means: Wang (2019), equations 3 to 5, with a second stage for gaps."""

from mrformula.methods.base import Arm, ArmFit, Method
from mrformula.numerics.dual import Rowwise, unstacked
from mrformula.problem.problem import Problem, WorkingModel
from mrformula.solving.constraints import (
    Constraint,
    Side,
    balance_constraints,
    calibrate,
    on_propensities,
)
from mrformula.solving.fitted_step import FittedStep
from mrformula.solving.quantiles import (
    distribution,
    distributions,
    each_of,
    quantile_constraint,
    quantile_constraints,
)
from mrformula.solving.solver import Solver
from mrformula.solving.working_models import Target, as_prediction, predict


def two_stages(method: Method, /, problem: Problem, arm: Arm, solver: Solver) -> list[ArmFit]:
    """Calibrate the arm to the population, and then its respondents to that weighted arm."""
    selection, response, quantiles = arm.selection, arm.response, arm.quantiles
    who, kind = response.description, problem.spec.calibration
    gaps = method.fit_step(problem, response, solver) if response.has_gaps else None
    target, shared, regressions = Side(selection.at_risk), [], []
    if selection.has_gaps:
        shared = [
            *on_propensities(selection.propensity, arm.pi, kind),
            *balance_constraints(problem),
        ]
        for model in selection.outcome:
            weights = None
            if gaps and (quantiles or model not in solver.fitted):
                weights = _weights_for(model, gaps, solver, bool(quantiles))
            fitted_to = Target(
                unstacked(problem.response), response.observed, slice(0, problem.length)
            )
            mean = as_prediction(problem, predict(problem, solver, model, fitted_to, weights))
            regressions.append((model, mean, Side(response.observed, weights)))

    fits = []
    for q in each_of(quantiles):
        first = list(shared)
        for model, mean, respondents in regressions:
            if q is None:
                first += Constraint.on_prediction(model, mean)
            else:
                conditional = distribution(solver, model, problem.y, mean, respondents)
                first.append(quantile_constraint(problem, solver, model, conditional, target, q))
        everyone = calibrate(solver, first, Side(selection.observed), target, who, kind)
        final = everyone
        if gaps is not None:
            whole = Side(response.at_risk, everyone)
            outcomes = gaps.on_predictions()
            if q is not None:
                outcomes = quantile_constraints(gaps, distributions(solver, gaps), whole, q, solver)
            # The first stage's functions are repeated, so the second cannot undo their balance.
            second = [*gaps.on_propensities(), *outcomes, *first]
            source = Side(response.observed, everyone)
            final = calibrate(solver, second, source, whole, who, kind, gaps.dispensable)
        completed = final * problem.response
        terms = [(completed, response.observed)]
        fits.append(ArmFit(everyone, final, terms, (final, response.observed), completed, gaps))
    return fits


def _weights_for(
    model: WorkingModel, gaps: FittedStep, solver: Solver, with_spread: bool
) -> Rowwise:
    """The weights that make a baseline candidate's fit a multiply robust regression."""
    warm_start = solver.warm_start()
    if not solver.is_refit:  # a fit to bounded predictions would run away from them again
        warm_start["is_bounded"] = any(each.title in solver.log.bounded for each in gaps.outcome)
    if model.linear is None or model in solver.fitted or warm_start["is_bounded"]:
        return gaps.calibrated(solver, gaps.on_predictions())
    return gaps.calibrated(solver, gaps.on_scores(solver, model.linear, with_spread=with_spread))
