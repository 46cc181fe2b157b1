"""Linear predictors at nodes, and sums over the nodes that keep their derivatives.

A quantity at the nodes has the shape (batch, nodes, rows). As a `Dual` it has one slope for each
predictor, which `total` turns into slopes in the predictors that the stack knows.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from mrformula.numerics.arrays import Array
from mrformula.numerics.basis import Ones
from mrformula.numerics.dual import Dual, Rowwise, chain, slopes_of, value_of
from mrformula.numerics.stack import Stage
from mrformula.tasks.covariates.substitution import ChainDesign, Placed


class Coefficients:
    """A stage's coefficients of a design, which begin at `start`."""

    def __init__(self, stage: Stage, design: ChainDesign, start: int = 0) -> None:
        split, ones = start + design.fixed.size, Ones.of_length(design.fixed.length)
        self.stage, self.moving = stage, slice(split, start + design.size)
        self.fixed = stage.predictor(design.fixed, slice(start, split))
        self.keys: list[Hashable] = []
        if stage.is_recorded:
            each = [stage.predictor(ones, slice(k, k + 1)) for k in range(split, self.moving.stop)]
            self.keys = [key for predictor in (self.fixed, *each) for key in slopes_of(predictor)]

    def at(self, placed: Placed) -> Rowwise:
        moving = np.tensordot(self.stage.coef[:, self.moving], placed.moving, 1)
        eta = moving + value_of(self.fixed)[:, None, placed.rows]
        if placed.offset is not None:
            eta = eta + placed.offset
        return Dual(eta, {_AtNodes(self, placed): 1.0}) if self.stage.is_recorded else eta


@dataclass(frozen=True, eq=False)
class _AtNodes:
    coefficients: Coefficients
    placed: Placed


def at_every_node(scalar: Rowwise) -> Rowwise:
    """A quantity that every row shares, in the shape of those at the nodes."""
    return chain(scalar, value_of(scalar)[:, None, :1], lambda: np.ones(()))


def with_slopes(value: Array, *slopes: tuple[Rowwise, Callable[[], Array]]) -> Rowwise:
    """`value` as a function of several arguments, whose slopes are computed only if needed."""
    parts = [chain(each, np.zeros(()), slope) for each, slope in slopes if isinstance(each, Dual)]
    return sum(parts, start=value)


def total(values: Rowwise) -> Rowwise:
    """The sum over the nodes."""
    summed = value_of(values).sum(axis=1)
    if not isinstance(values, Dual):
        return summed
    slopes: dict[Hashable, Array] = {}
    for key, slope in values.slopes.items():
        slope = np.broadcast_to(slope, values.value.shape)[0]
        keys, parts = [key], [slope.sum(axis=0)]
        if isinstance(key, _AtNodes):
            keys = key.coefficients.keys
            parts += list(np.einsum("kmn,mn->kn", key.placed.moving, slope))
        for target, part in zip(keys, parts, strict=True):
            slopes[target] = slopes[target] + part if target in slopes else part
    return Dual(summed, slopes)
