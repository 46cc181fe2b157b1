"""Newton's method for a batch of maximisation problems at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mrformula.numerics.arrays import Array, dot_each, solve_each

MOST_ITERATIONS = 150
ROUNDING = 1e-12

# (coefficients of the active members, their positions) -> (gradients, negative Hessians)
Derivatives = Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Tolerance:
    """When to take one last step, which leaves an error of about that step's square.

    Steps are measured in standard deviations of the response: `scale` is the Newton decrement of
    a step of one. The error must be at rounding level, or at most `share` of the first step.
    """

    scale: Array
    share: float = 0.0

    def is_met(self, decrement: Array, first_decrement: Array, active: Array) -> Array:
        scale = self.scale[active]
        allowed = self.share * np.sqrt(np.abs(first_decrement) / scale)
        return np.abs(decrement) / scale <= np.fmax(allowed, ROUNDING)


@dataclass(frozen=True)
class Solution:
    coef: Array
    converged: Array
    last_step: Array


def maximise(derivatives: Derivatives, start: Array, tolerance: Tolerance) -> Solution:
    """Iterate from `start`, of shape (1, k), until each member has met the tolerance.

    A step is halved while the slope at its end says that it overshot, so the objective itself is
    never evaluated.
    """
    size = len(tolerance.scale)
    coef, step = np.repeat(start, size, axis=0), np.zeros((size, start.size))
    promised = np.zeros(size)  # the slope along `step`, at its start
    converged = np.zeros(size, dtype=bool)
    active = np.arange(size)
    for iteration in range(MOST_ITERATIONS):
        # All members share the start, and so its fitted values.
        trial = coef[active] + step[active] if iteration else start
        gradient, hessian = derivatives(trial, active)
        finite = np.isfinite(gradient.sum(axis=1) + hessian.sum(axis=(1, 2)))
        accept = finite & (dot_each(gradient, step[active]) >= -0.5 * promised[active])

        retry, moved = active[~accept], active[accept]
        step[retry] /= 2
        promised[retry] /= 2
        coef[moved] += step[moved]
        step[moved] = solve_each(hessian[accept], gradient[accept])
        promised[moved] = dot_each(gradient[accept], step[moved])
        if iteration == 0:
            first = promised.copy()
        converged[moved] = tolerance.is_met(promised[moved], first[moved], moved)

        hopeless = ~finite if iteration == 0 else np.zeros_like(finite)
        active = active[~(converged[active] | hopeless)]
        if not active.size:
            break
    coef[converged] += step[converged]
    return Solution(coef, converged, step)
