"""Per-row values that carry their derivatives.

Every per-row quantity in an estimator is a function of a few linear predictors of the same row.
A `Dual` holds its slope in each, so an estimator written as plain arithmetic gives estimates when
fed arrays, and the Jacobian of its estimating equations when fed duals.

A factor has such a quantity for each level. They are `stacked` on a leading axis, so that the same
arithmetic serves a number and a factor.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import reduce
from itertools import zip_longest
from operator import add
from typing import Any, TypeAlias, overload

import numpy as np

from mrformula.numerics.arrays import Array
from mrformula.numerics.families import Family


class Dual:
    """Values of shape (1, n), and their slopes in the linear predictors they depend on.

    The chain rule multiplies every slope by the same values. Those are kept apart as `scale` until
    the slopes are needed one by one, which spares a copy of each slope at each step.
    """

    __array_ufunc__ = None  # makes `array * dual` defer to __rmul__

    def __init__(
        self, value: Array, slopes: dict[Hashable, Any], scale: Array | float = 1.0
    ) -> None:
        self.value, self.unscaled, self.scale = value, slopes, scale

    @property
    def slopes(self) -> dict[Hashable, Any]:
        if not is_one(self.scale):
            scaled = {key: _product(slope, self.scale) for key, slope in self.unscaled.items()}
            self.unscaled, self.scale = scaled, 1.0
        return self.unscaled

    def __add__(self, other: Rowwise | float) -> Dual:
        if not isinstance(other, Dual):
            return self.mapped(self.value + other, 1.0)
        return self._of_both(other, self.value + other.value, 1.0, 1.0)

    def __mul__(self, other: Rowwise | float) -> Dual:
        if not isinstance(other, Dual):
            return self.mapped(self.value * other, other)
        return self._of_both(other, self.value * other.value, other.value, self.value)

    def __pow__(self, power: float) -> Dual:
        return self.mapped(self.value**power, power * self.value ** (power - 1))

    def __neg__(self) -> Dual:
        return self * -1.0

    def __sub__(self, other: Rowwise | float) -> Dual:
        if not isinstance(other, Dual):
            return self.mapped(self.value - other, 1.0)
        return self._of_both(other, self.value - other.value, 1.0, -1.0)

    def __rsub__(self, other: Array | float) -> Dual:
        return self.mapped(other - self.value, -1.0)

    def __truediv__(self, other: Rowwise | float) -> Dual:
        return self * (1 / other)

    def __rtruediv__(self, other: Array | float) -> Dual:
        quotient = other / self.value
        return self.mapped(quotient, -quotient / self.value)

    __radd__ = __add__
    __rmul__ = __mul__

    def mapped(self, value: Array, slope: Array | float) -> Dual:
        """The chain rule, for a function of this dual with the given value and slope."""
        return Dual(value, self.unscaled, _product(self.scale, slope))

    def _of_both(
        self, other: Dual, value: Array, in_self: Array | float, in_other: Array | float
    ) -> Dual:
        """The same for a function of two duals, given its slope in each."""
        slopes = dict(self.mapped(value, in_self).slopes)
        for key, slope in other.mapped(value, in_other).slopes.items():
            slopes[key] = slopes[key] + slope if key in slopes else slope
        return Dual(value, slopes)


def is_one(factor: Array | float) -> bool:
    """Whether it is the plain number, by which nothing needs multiplying."""
    return isinstance(factor, float) and factor == 1


def _product(left: Any, right: Any) -> Any:
    if is_one(left):
        return right
    return left if is_one(right) else left * right


Rowwise: TypeAlias = Array | Dual  # a dual only when the estimator is linearised


@overload
def value_of(rowwise: Rowwise) -> Array: ...
@overload
def value_of(rowwise: None) -> None: ...
def value_of(rowwise: Rowwise | None) -> Array | None:
    return rowwise.value if isinstance(rowwise, Dual) else rowwise


def slopes_of(rowwise: Rowwise | None) -> dict[Any, Any]:
    return rowwise.slopes if isinstance(rowwise, Dual) else {}


def chain(argument: Rowwise, value: Array, slope: Callable[[], Array | float]) -> Rowwise:
    """`value`, as a function of `argument`. The slope is computed only if it is needed."""
    return argument.mapped(value, slope()) if isinstance(argument, Dual) else value


@overload
def times(values: Array, factor: Array | None) -> Array: ...
@overload
def times(values: Rowwise, factor: Rowwise | None) -> Rowwise: ...
def times(values: Rowwise, factor: Rowwise | None) -> Rowwise:
    """The product, where a factor of None is one."""
    return values if factor is None else values * factor


def summed(terms: Iterable[Rowwise]) -> Rowwise:
    return reduce(add, terms)


def stacked(levels: Sequence[Rowwise]) -> Rowwise:
    """The levels' values as one quantity of shape (levels, B, n).

    Each of its slopes is in a tuple of predictors, one for each level. So it has as many slopes as
    one level has, and not as many as all of them have.
    """
    value = np.stack(np.broadcast_arrays(*(np.atleast_2d(value_of(each)) for each in levels)))
    slopes: dict[Hashable, Any] = {}
    for pairs in zip_longest(*(slopes_of(each).items() for each in levels), fillvalue=(None, 0.0)):
        keys, by_level = zip(*pairs, strict=True)
        slopes[keys] = np.stack(np.broadcast_arrays(*map(np.atleast_2d, by_level)))
    return Dual(value, slopes) if slopes else value


def is_stacked(rowwise: Rowwise) -> bool:
    return value_of(rowwise).ndim == 3


def unstacked(rowwise: Rowwise) -> list[Rowwise]:
    """Each level's values. A quantity that is not stacked is the only entry."""
    if not is_stacked(rowwise):
        return [rowwise]
    if not isinstance(rowwise, Dual):
        return list(rowwise)
    levels: list[Rowwise] = []
    for level, value in enumerate(rowwise.value):
        slopes: dict[Hashable, Any] = {}
        for keys, slope in rowwise.slopes.items():
            key = keys[level] if isinstance(keys, tuple) else keys
            of_level = slope[level] if np.ndim(slope) == 3 else slope
            if key is not None:
                slopes[key] = slopes[key] + of_level if key in slopes else of_level
        levels.append(Dual(value, slopes))
    return levels


def exp(argument: Rowwise) -> Rowwise:
    value = np.exp(value_of(argument))
    return chain(argument, value, lambda: value)


def log(argument: Rowwise) -> Rowwise:
    value = value_of(argument) + 1e-300
    return chain(argument, np.log(value), lambda: 1 / value)


def clipped(argument: Rowwise, low: Array | float, high: Array | float) -> Rowwise:
    value = np.clip(value_of(argument), low, high)
    return chain(argument, value, lambda: 1.0 * (value == value_of(argument)))


def predictor_at(family: Family, mean: Rowwise) -> Rowwise:
    """eta(mu)."""
    if family.is_linear:
        return mean
    return chain(mean, family.link(value_of(mean)), lambda: family.link.deriv(value_of(mean)))


def mean_at(family: Family, eta: Rowwise) -> Rowwise:
    """mu(eta)."""
    if family.is_linear:
        return eta
    mean = family.mean(value_of(eta))
    return chain(eta, mean, lambda: family.slope(value_of(eta), mean))


def times_multiplier(family: Family, eta: Rowwise, values: Rowwise) -> Rowwise:
    """D(eta) * values."""
    if family.is_canonical:
        return values
    multiplier, slope = family.multiplier(value_of(eta), family.mean(value_of(eta)))
    return chain(eta, multiplier, lambda: slope) * values


def score_at(family: Family, eta: Rowwise, y: Rowwise) -> Rowwise:
    """D(eta) (y - mu(eta)): a row's score, but for its row of the design."""
    return times_multiplier(family, eta, y - mean_at(family, eta))
