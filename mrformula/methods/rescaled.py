"""AIPW-N, for conditional empirical likelihood: Han, Wang and Song (2016), Section 6."""

import numpy as np

from mrformula.methods.base import Method
from mrformula.numerics.arrays import Array
from mrformula.numerics.dual import value_of
from mrformula.numerics.kernel import Kernel
from mrformula.problem.problem import Problem
from mrformula.solving.equation import Equation
from mrformula.solving.fitted_step import FittedStep
from mrformula.solving.solver import Solver


class RescaledAIPW(Method):
    name, takes, uses = "aipw-n", ("one", "one"), ("kernels",)
    is_weighting = False

    def equation(self, step: FittedStep, solver: Solver) -> Equation:
        return Equation(step.inverse_weights, step.a[0])

    def local_correction(
        self, problem: Problem, equation: Equation, kernel: Kernel, mean: Array
    ) -> Array:
        """(kappa - 1) (h - mu), taken at the pilot fit's `mean`.

        That changes nothing asymptotically. If this term moved with beta, a noisy kappa could
        cancel the residual's dependence on beta, and the estimate would run away.
        """
        assert equation.weights is not None
        assert equation.prediction is not None
        y, weights, a = problem.y, value_of(equation.weights), value_of(equation.prediction)
        common = weights * (weights - 1) * (a - mean)
        above, below = kernel.smooth(np.column_stack([common * (y - a), common * (a - mean)])).T
        # One typical row's worth of evidence for kappa = 1 steadies it where neighbours are few.
        steadying = kernel.largest_weights() * np.nanmean(below)
        steadying += 1e-10 * np.mean((y - mean) ** 2 * weights)
        return np.nan_to_num(above / (below + steadying) * (a - mean))
