"""Which terms separate a main model, and which levels of a factor they separate."""

from itertools import compress

import numpy as np

from mrformula.errors import listing
from mrformula.inference.labels import INTERCEPT
from mrformula.numerics.arrays import Array
from mrformula.numerics.main_model import DRIFT
from mrformula.problem.compiled import Compiled
from mrformula.solving.fit import Fit

CERTAIN = 1e-7  # a probability this near 0 or 1


def infinite_coefficients(compiled: Compiled, fit: Fit) -> Array:
    """For each coefficient, whether its last step still moved some row's linear predictor."""
    problem, names = fit.problem, compiled.encoding.names
    if fit.log.drift is None:
        return np.zeros(len(fit.params), dtype=bool)
    design = np.linalg.solve(
        problem.to_original.T, problem.main.basis.on(problem.main_rows).columns
    )
    reach = dict(zip(names, np.ptp(design, axis=1), strict=True))
    labels = problem.main.labels(names, problem.categories)
    sizes = [1.0 if each.column in (None, INTERCEPT) else reach[each.column] for each in labels]
    return np.abs(problem.main.to_reported(problem.to_original) @ fit.log.drift) * sizes > DRIFT


def separated_levels(compiled: Compiled, fit: Fit) -> str:
    """Such as "for some values of 'trt', no respondent has the level 'severe'"; or nothing."""
    problem = fit.problem
    if fit.log.drift is None or not problem.main.family.is_categorical:
        return ""
    labels = problem.main.labels(compiled.encoding.names, problem.categories)
    infinite = compress(labels, infinite_coefficients(compiled, fit))
    terms = dict.fromkeys(each.column for each in infinite if each.column not in (None, INTERCEPT))
    fitted = problem.main.on(problem.main_rows).fitted(fit.estimate.outputs[0].stage.coef)[:, 0]
    where = f"for some values of {listing(terms)}"
    if certain := list(compress(problem.categories, fitted.max(axis=1) > 1 - CERTAIN)):
        return f"{where}, every respondent has the same level ({listing(certain)})"
    absent = compress(problem.categories, fitted.min(axis=1) < CERTAIN)
    return f"{where}, no respondent has the level {listing(list(absent))}"
