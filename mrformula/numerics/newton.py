"""Newton's method for a batch of maximisation problems at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mrformula.numerics.arrays import Array, dot_each, solve_each

MOST_ITERATIONS = 150

# (coefficients of the active members, their positions) -> (gradients, negative Hessians)
Derivatives = Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Solution:
    coef: Array
    converged: Array
    last_step: Array


def maximise(derivatives: Derivatives, start: Array, tolerance: Array) -> Solution:
    """Iterate until each member's Newton decrement is below its tolerance.

    The last step is still taken, so the error left is of the order of that step's square. A step
    is halved while the slope at its end says that it overshot, which needs no objective values.
    """
    size = len(start)
    coef, step = start.copy(), np.zeros_like(start)
    promised = np.zeros(size)  # the slope along `step`, at its start
    converged = np.zeros(size, dtype=bool)
    active = np.arange(size)
    for iteration in range(MOST_ITERATIONS):
        gradient, hessian = derivatives(coef[active] + step[active], active)
        finite = np.isfinite(gradient.sum(axis=1) + hessian.sum(axis=(1, 2)))
        accept = finite & (dot_each(gradient, step[active]) >= -0.5 * promised[active])

        retry, moved = active[~accept], active[accept]
        step[retry] /= 2
        promised[retry] /= 2
        coef[moved] += step[moved]
        step[moved] = solve_each(hessian[accept], gradient[accept])
        promised[moved] = dot_each(gradient[accept], step[moved])
        converged[moved] = np.abs(promised[moved]) <= tolerance[moved]

        hopeless = ~finite if iteration == 0 else np.zeros_like(finite)
        active = active[~(converged[active] | hopeless)]
        if not active.size:
            break
    coef[converged] += step[converged]
    return Solution(coef, converged, step)
