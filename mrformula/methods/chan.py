"""Chan's two multiply robust means, as given by Li, Gu and Liu (2020), Section 3.2."""

import numpy as np

from mrformula.methods.base import Method
from mrformula.numerics.dual import Rowwise, value_of
from mrformula.solving.constraints import Constraint, Side, balance_constraints, calibrate
from mrformula.solving.equation import Equation
from mrformula.solving.fitted_step import FittedStep
from mrformula.solving.projection import implied_weights, least_squares
from mrformula.solving.solver import Solver


class ByRegression(Method):
    """Chan (2013): the mean of the least-squares fit on 1, each a^k and each 1 / pi^j."""

    name, takes, uses = "mr-reg", ("any", "any"), ("means",)

    def equation(self, step: FittedStep, solver: Solver) -> Equation:
        regressors = step.on_predictions()
        for model, pi in zip(step.propensity, step.pi, strict=True):
            bounded, n_clipped = _within_respondents_range(pi, step.observed, solver)
            regressors.append(Constraint.on_fit(model, 1 / bounded))
            if n_clipped and not solver.is_refit:
                solver.log.note(
                    f"The inverse of {model.label} was clipped to its range among respondents in "
                    f"{n_clipped} rows, so that the regression does not extrapolate along it."
                )
        fitted, system, gram = least_squares(
            solver, regressors, step.y, Side(step.observed), step.at_risk
        )
        return Equation(None, fitted, implied_weights(solver, system, gram, step.at_risk))


def _within_respondents_range(pi: Rowwise, observed: slice, solver: Solver) -> tuple[Rowwise, int]:
    values = np.broadcast_to(value_of(pi), solver.case_weights.shape)
    seen = np.where(solver.case_weights[:, observed] != 0, values[:, observed], np.nan)
    ends = np.fmin.reduce(seen, axis=1, keepdims=True), np.fmax.reduce(seen, axis=1, keepdims=True)
    beyond = values < ends[0], values > ends[1]
    bounded = pi * ~(beyond[0] | beyond[1])
    for end, rows in zip(ends, beyond, strict=True):
        bound: Rowwise = end
        if not solver.is_refit:  # as one row's mean, a bound carries its own derivative
            row = observed.start + int(np.argmax(seen[0] == end[0]))
            only = slice(row, row + 1)
            bound = solver.scalar(solver.mean([(pi, only)], (None, only)))
        bounded = bounded + bound * rows
    return bounded, int(np.sum(beyond))


class ByCalibration(Method):
    """Chan and Yam (2014): one model's inverse propensities, calibrated on each a^k."""

    name, takes, uses, calibrates = "mr-cal", ("one", "any"), ("means",), True

    def equation(self, step: FittedStep, solver: Solver) -> Equation:
        constraints = [*step.on_predictions(), *balance_constraints(step.problem)]
        source, target = Side(step.observed, step.inverse_weights), Side(step.at_risk)
        kind = step.problem.spec.calibration
        return Equation(calibrate(solver, constraints, source, target, step.description, kind))
