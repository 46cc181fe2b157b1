"""What a method hands to a task, and what a task hands back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from typing_extensions import TypeVar

from mrformula.numerics.arrays import Array
from mrformula.numerics.dual import Rowwise, times
from mrformula.solving.shifts import Shift
from mrformula.solving.solver import Output


@dataclass(frozen=True)
class Equation:
    """The sum of `prediction` over a step's rows at risk, and of `weights` times its residuals.

    Either may be None. With neither, the observed rows are taken as they are.
    """

    weights: Rowwise | None = None  # zero where the row is not observed
    prediction: Rowwise | None = None
    implied_weights: Rowwise | None = None  # to report, where they sit inside the prediction

    def completed(self, y: Rowwise) -> Rowwise:
        """A response for every row at risk, whose mean is the estimate."""
        if self.prediction is None:
            return times(y, self.weights)
        if self.weights is None:
            return self.prediction
        return self.prediction + self.weights * (y - self.prediction)


class Aside(Output):
    """Parameters that are only shown beside those asked for, and are not tested."""


@dataclass(frozen=True)
class Estimate:
    outputs: list[Output]
    # The respondents' weights, up to scale within each step; one entry for each quantile.
    weights: Sequence[Rowwise | None]
    # Where a paper's formula replaces the stack's: its name, and its influence values.
    theorem: tuple[str, Callable[[], Array]] | None = None
    # The outputs under a shift. It goes on in the same solver, so a grid shares every earlier step.
    shifted: Callable[[Shift], list[Output]] | None = None
    # The mean that it gives each missing response under a shift or none, on the problem's rows.
    missing_means: Callable[[Shift | None], Array] | None = None
    n_copies: int = 1  # of the same parameters, one for each of several departures
    # Where there are arms, the weights that carry each to the population before any row is lost.
    arm_weights: Sequence[Array] = ()

    @property
    def params(self) -> Array:
        return np.hstack([output.params for output in self.outputs])


E_co = TypeVar("E_co", bound=Estimate, default=Estimate, covariant=True)
