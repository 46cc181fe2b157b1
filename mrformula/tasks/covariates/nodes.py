"""Where to evaluate a joint model: on a grid, or at quasi-random points.

The full fit places the nodes and they never move, so each design is built once. A refit reweights
them by its own density.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod
from typing import Protocol

import numpy as np
import pandas as pd
from scipy.stats import qmc

from mrformula.numerics.arrays import ALL, Array, blocks
from mrformula.numerics.dual import value_of
from mrformula.tasks.covariates.distributions import CovariateDistribution
from mrformula.tasks.covariates.joint import JointModel
from mrformula.tasks.covariates.substitution import Placed

ENTRIES_PER_BLOCK = 2**16  # nodes times rows
BITS = 30


@dataclass(frozen=True, eq=False)
class Block:
    """Some of the nodes, for every row."""

    values: list[Array]  # of each link's variable: (1, nodes, rows)
    designs: list[Placed]  # of each link's model
    log_base: Array  # the log of a node's weight, less that of the density that placed it
    main: Placed
    response: Array | Placed  # its values, or its model's design


class Rule(Protocol):
    @property
    def size(self) -> int: ...

    def place(
        self,
        nodes: slice,
        position: int,
        distribution: CovariateDistribution,
        parameters: list[Array],
    ) -> tuple[Array, Array | float]:
        """The values of the variable at `position` in the chain, and their log weights."""


@dataclass(frozen=True)
class ProductRule:
    """Every combination of levels, counts and Gauss-Hermite nodes."""

    shape: tuple[int, ...]

    @classmethod
    def of(cls, distributions: Sequence[CovariateDistribution], fineness: int) -> ProductRule:
        return cls(tuple(distribution.grid_size(fineness) for distribution in distributions))

    @property
    def size(self) -> int:
        return prod(self.shape)

    def place(
        self,
        nodes: slice,
        position: int,
        distribution: CovariateDistribution,
        parameters: list[Array],
    ) -> tuple[Array, Array | float]:
        points = np.unravel_index(np.arange(self.size)[nodes], self.shape)[position]
        return distribution.on_grid(points, self.shape[position], parameters)


class QuasiRandom:
    """Sobol's points, with a digital shift for each row.

    Were the points the same in every row, so would their error be, and it would bias the estimate
    however large the sample. These errors have mean zero and average out. A row's shift goes by its
    rank and by no seed of the caller's, so the estimate is a function of the data alone.
    """

    def __init__(self, size: int, n_variables: int, ranks: Array) -> None:
        self.size = size
        points = qmc.Sobol(n_variables, scramble=False, bits=BITS).random(size)
        self._points = (points.T * 2**BITS).astype(np.uint64)
        stream = np.random.PCG64(0).random_raw((len(ranks), n_variables))
        self._shifts = stream[ranks].T >> np.uint64(64 - BITS)

    def place(
        self,
        nodes: slice,
        position: int,
        distribution: CovariateDistribution,
        parameters: list[Array],
    ) -> tuple[Array, Array | float]:
        digits = self._points[position, None, nodes, None] ^ self._shifts[position]
        values = distribution.quantiles((digits + 0.5) / 2**BITS, parameters)
        return values, 0.0


def place(
    joint: JointModel,
    distributions: Sequence[CovariateDistribution],
    rule: Rule,
    is_clipped: bool,
    rows: slice | Array = ALL,
) -> Iterator[Block]:
    sample = joint.main.sample
    n_rows = len(np.arange(len(sample))[rows])
    for nodes in blocks(rule.size, max(ENTRIES_PER_BLOCK // n_rows, 1)):
        values: dict[str, Array] = {}
        columns: dict[str, pd.Series] = {}
        designs, log_base = [], np.zeros(())
        for position, distribution in enumerate(distributions):
            designs.append(distribution.link.design.at(columns, rows))
            parameters = list(map(value_of, distribution.parameters(designs[-1])))
            variable = distribution.link.variable
            at_nodes, log_weight = rule.place(nodes, position, distribution, parameters)
            log_base = (
                log_base + log_weight - value_of(distribution.log_density(at_nodes, parameters))
            )
            values[variable.name], columns[variable.name] = (
                at_nodes,
                variable.column(at_nodes.ravel()),
            )
            if is_clipped:
                columns[variable.name] = sample.within_range(variable.name, columns[variable.name])
        response: Array | Placed
        if joint.last:
            response = joint.last.design.at(columns, rows)
        elif isinstance(joint.response, str):
            response = values[joint.response]
        else:
            response = joint.response[rows]
        yield Block([*values.values()], designs, log_base, joint.main.at(columns, rows), response)
