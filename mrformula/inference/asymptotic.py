"""The papers' own variances, which take the first candidates to be right.

Han (2014) and Wang (2019) give the same two influence functions, as their Theorems 2 and 3.
"""

import numpy as np

from mrformula.numerics.arrays import ALL, Array
from mrformula.numerics.dual import times_multiplier, value_of
from mrformula.problem.problem import Step
from mrformula.solving.fit import Fit
from mrformula.solving.solver import Output


def theorem_influence(fit: Fit, *, efficient: bool) -> Array:
    """(p, n), from Theorem 3 if `efficient` and from Theorem 2 if not."""
    problem = fit.problem
    pieces = zip(problem.first_steps, fit.estimate.outputs, strict=True)
    influence = np.vstack(
        [_for_step(fit, code, *piece, efficient) for code, piece in enumerate(pieces)]
    )
    stage = fit.log.reports[0].stage
    if not efficient and stage is not None:  # a known propensity has no score to project on
        influence = stage.residual_of(influence, problem.weights)
    return influence * problem.weights


def _for_step(fit: Fit, code: int, step: Step, output: Output, efficient: bool) -> Array:
    problem, reports = fit.problem, fit.log.reports
    family, columns, weights = problem.main.family, problem.main.basis.columns, problem.weights
    observed = step.is_observed
    inverse = observed / (problem.chance(list(reports[0].fitted), code) + (1 - observed))

    eta = problem.main.predictor(output.stage.coef)
    mean = family.mean(eta)
    instrument = value_of(times_multiplier(family, eta, columns))
    information = (instrument * family.slope(eta, mean) * weights) @ columns.T
    u = instrument * (problem.y - mean)
    if efficient:
        first = step.outcome[0]
        expected = instrument * (next(r.fitted for r in reports if r.model is first) - mean)
    else:
        calibrated = fit.log.calibrations[code]
        g = calibrated.whitening.matrix.T @ calibrated.functions.matrix(ALL)
        # L G^-1 g, with both expectations taken over the respondents.
        root = np.sqrt(inverse * weights)
        if problem.spec.calibration == "el":
            g -= np.average(g, axis=1, weights=weights)[:, None]
            root *= np.sqrt(inverse)
        expected = np.linalg.lstsq((g * root).T, (u * root).T, rcond=1e-8)[0].T @ g
    return output.loading @ np.linalg.solve(information, inverse * u - (inverse - 1) * expected)
