"""The papers' own variances, which take the first candidates to be right.

Han (2014) and Wang (2019) give the same two influence functions, as their Theorems 2 and 3.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from mrformula.numerics.arrays import ALL, Array
from mrformula.solving.fit import Fit
from mrformula.solving.solver import Output


def theorem_influence(fit: Fit, *, efficient: bool) -> Array:
    """(p, n), from Theorem 3 if `efficient` and from Theorem 2 if not."""
    problem = fit.problem
    levels: Sequence[int | slice] = range(problem.n_shares) or [ALL]
    pieces = zip(
        product(levels, range(len(problem.first_steps))), fit.estimate.outputs, strict=True
    )
    influence = np.vstack(
        [_for_step(fit, code, level, output, efficient) for (level, code), output in pieces]
    )
    stage = fit.log.reports[0].stage
    if not efficient and stage is not None:  # a known propensity has no score to project on
        influence = stage.residual_of(influence, problem.weights)
    return influence * problem.weights


def _for_step(fit: Fit, code: int, level: int | slice, output: Output, efficient: bool) -> Array:
    problem, reports, step = fit.problem, fit.log.reports, fit.problem.first_steps[code]
    main, coef, weights = problem.main, output.stage.coef, problem.weights
    observed = step.is_observed
    inverse = observed / (problem.chance(list(reports[0].fitted), code) + (1 - observed))

    u = main.score_matrix(coef, problem.response[level])
    if efficient:
        fitted = next(report.fitted for report in reports if report.model is step.outcome[0])
        expected = main.score_matrix(coef, fitted.reshape(problem.response.shape)[level])
    else:
        calibrated = fit.log.calibrations[code]
        g = calibrated.whitening.matrix.T @ calibrated.functions.matrix(ALL)
        # L G^-1 g, with both expectations taken over the respondents.
        root = np.sqrt(inverse * weights)
        if problem.spec.calibration == "el":
            g -= np.average(g, axis=1, weights=weights)[:, None]
            root *= np.sqrt(inverse)
        expected = np.linalg.lstsq((g * root).T, (u * root).T, rcond=1e-8)[0].T @ g
    information = main.information(coef, weights)
    return output.loading @ np.linalg.solve(information, inverse * u - (inverse - 1) * expected)
