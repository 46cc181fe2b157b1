"""Exponential weights that reproduce given totals.

Minimising sum_i c_i w_i log w_i subject to sum_i c_i w_i h_i = total gives w_i = exp(lambda'h_i).
Unlike 1 / (lambda'h), that has no pole for one row to sit beside.
"""

import numpy as np

from mrformula.numerics.arrays import Array, dot_each, solve_each
from mrformula.numerics.calibration import (
    LARGEST_LAST_CHANGE,
    MOST_ITERATIONS,
    CalibratedWeights,
    thinned_start,
)
from mrformula.numerics.functions import Functions
from mrformula.numerics.newton import Tolerance

# No step raises a log weight by more than this. Then exp(x) <= 1 + x + x**2 for every row, so the
# step is sure to descend and the objective never has to be evaluated.
LARGEST_RISE = 1.5
# A row this light counts for nothing, and may rise freely to that level.
LEAST_LOG_WEIGHT = -40.0
EDGE = 1e-10  # a relative decrement, small but still above the ridge


def calibrate(
    functions: Functions,
    weights: Array,
    total: Array,
    whitening: Array,
    start: Array | None,
    tolerance: Tolerance,
) -> CalibratedWeights:
    """Maximise lambda'total - sum_i weights_i exp(lambda'h_i) by Newton's method."""
    size = len(weights)
    if start is None:
        start = thinned_start(calibrate, functions, weights, total, whitening, tolerance)
    present = (weights != 0).astype(float)  # a survey's replicate weights can be negative
    multiplier = np.zeros((size, functions.size)) + (0.0 if start is None else start)
    logs = functions.combine(multiplier) * present  # rows without weight stay at zero
    scaled = np.exp(logs)
    level = total[:, :1] / dot_each(weights, scaled)[:, None]
    multiplier[:, :1] += np.log(level)
    logs += np.log(level) * present
    scaled *= level

    result = CalibratedWeights(multiplier.copy(), np.ones_like(logs), np.zeros(size, dtype=bool))
    active = np.arange(size)
    for iteration in range(MOST_ITERATIONS):
        calibrated = weights * scaled
        gradient = (total - functions.project(calibrated)) @ whitening
        direction = solve_each(whitening.T @ functions.gram(calibrated) @ whitening, gradient)
        step = direction @ whitening.T
        change = functions.combine(step)
        change *= present
        if change.max() > LARGEST_RISE:
            room = np.maximum(LEAST_LOG_WEIGHT - logs, 0) + LARGEST_RISE
            length = 1 / np.maximum((change / room).max(axis=1, keepdims=True), 1)
            step, change = length * step, length * change
        multiplier = multiplier + step
        logs += change
        scaled = np.exp(logs)

        decrement = dot_each(gradient, direction)
        if iteration == 0:
            first = decrement
        # On the hull's edge some weights fall for ever, however little that adds to the objective.
        is_falling = change.min(axis=1) < -LARGEST_LAST_CHANGE
        converged = tolerance.is_met(decrement, first[active], active) & ~is_falling
        is_on_edge = is_falling & (decrement < EDGE * tolerance.scale[active])
        finished = (
            converged | is_on_edge | _is_out_of_reach(multiplier, logs, present, total, iteration)
        )
        if finished.any():
            result.multiplier[active[finished]] = multiplier[finished]
            result.weights[active[finished]] = scaled[finished]
            result.converged[active[converged]] = True
            if finished.all():
                break
            going = np.flatnonzero(~finished)
            functions = functions.of_members(going, len(active))
            active, multiplier, total = active[going], multiplier[going], total[going]
            weights, present, logs, scaled = (
                weights[going],
                present[going],
                logs[going],
                scaled[going],
            )
    return result


def _is_out_of_reach(
    multiplier: Array, logs: Array, present: Array, total: Array, iteration: int
) -> Array | bool:
    """A target mean of lambda'h above every row's value proves that no weights exist."""
    if iteration < 3:  # most refits have finished by then
        return False
    highest = np.where(present > 0, logs, -np.inf).max(axis=1)
    return ~(dot_each(multiplier, total) / total[:, 0] <= highest + 1e-6)
