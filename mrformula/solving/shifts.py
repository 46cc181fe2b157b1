"""Departures from missing at random, as a task applies them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from mrformula.numerics import dual
from mrformula.numerics.arrays import Array
from mrformula.numerics.dual import Rowwise, value_of
from mrformula.numerics.families import Family
from mrformula.solving.solver import Output

MARGIN = 1e-6  # how far inside 0 to 1 a prediction is kept, for the link's sake
STEEPEST = 2  # beside a prediction that is nearly certain, the slope has no bound of its own
# A departure that moves with the estimates: from those and some rows, to the rows' departures.
OfFit: TypeAlias = Callable[[Sequence[Output], Array | slice], Rowwise]


@dataclass(frozen=True)
class MissingMeans:
    """The missing responses' means under missing at random, as the sum of two parts."""

    prediction: Rowwise  # by the outcome candidates
    correction: Rowwise  # what the weights add to it, which vanishes if a candidate is right

    @property
    def total(self) -> Rowwise:
        return self.prediction + self.correction

    def change(self, delta: Rowwise, family: Family) -> Rowwise:
        """How far they move when each prediction does so by `delta` on the scale of the link.

        The correction is scaled by the slope of that map. So as delta falls, the missing responses
        tend to zero exactly, whether or not a candidate is right.
        """
        if family.link_name == "log":
            return self.total * (dual.exp(delta) - 1)
        inside = dual.clipped(self.prediction, MARGIN, 1 - MARGIN)
        before = dual.predictor_at(family, inside)
        after = before + delta
        slope = dual.clipped(_slope_at(family, after) / _slope_at(family, before), 0, STEEPEST)
        moved = dual.mean_at(family, after) - dual.mean_at(family, before)
        return moved + (slope - 1) * (self.total - inside)


def _slope_at(family: Family, eta: Rowwise) -> Rowwise:
    """dmu/deta."""
    at = value_of(eta)
    slope = family.slope(at, family.mean(at))
    return dual.chain(eta, slope, lambda: family.link.inverse_deriv2(at.ravel()).reshape(at.shape))


@dataclass(frozen=True)
class Shift:
    """How far each missing response's mean is above that of like respondents."""

    delta: Array  # on the problem's rows
    of_fit: Sequence[OfFit] = ()
    on_link: LinkShift | None = None  # which is applied first

    def on(
        self, rows: Array | slice, outputs: Sequence[Output], means: Callable[[], MissingMeans]
    ) -> Rowwise:
        """The move of `rows`, on the response's scale. Only a link needs their `means`."""
        move = _departure(self.delta, self.of_fit, rows, outputs)
        if self.on_link is None:
            return move
        on_link = _departure(self.on_link.delta, self.on_link.of_fit, rows, outputs)
        return move + means().change(on_link, self.on_link.family)


def shifted_means(
    shift: Shift | None, rows: Array | slice, outputs: Sequence[Output], means: MissingMeans
) -> Array:
    """The means of the missing responses in `rows`, in the full fit."""
    move = 0.0 if shift is None else shift.on(rows, outputs, lambda: means)
    return np.ravel(value_of(means.total + move))


@dataclass(frozen=True)
class LinkShift:
    """The part of a shift that is in log odds or log rates."""

    family: Family
    delta: Array
    of_fit: Sequence[OfFit] = ()


def _departure(
    delta: Array, of_fit: Sequence[OfFit], rows: Array | slice, outputs: Sequence[Output]
) -> Rowwise:
    return dual.summed([delta[rows], *(each(outputs, rows) for each in of_fit)])
