"""The arrays that estimators work on.

Rows are sorted by arm and, within an arm, complete rows first. Every subset that an estimator
needs is then a slice, and costs no copy.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mrformula.numerics.arrays import Array, indicator
from mrformula.numerics.families import Family
from mrformula.numerics.glm import Linear
from mrformula.problem.specification import Specification


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """A compiled candidate: a GLM, a learner with its features, or known values."""

    role: str
    number: int
    name: str
    text: str
    label: str
    family: Family
    arm: Any = None
    linear: Linear | None = None
    learner: Any = None
    features: Any = None  # a DataFrame, since pipelines pick columns by name
    known: Array | None = None  # (columns, n)


@dataclass(frozen=True, eq=False)
class Stratum:
    """Rows whose respondents are weighted to stand for them all: the sample, or one arm."""

    rows: slice
    complete: slice
    length: int
    propensity: list[WorkingModel]
    outcome: list[WorkingModel]
    description: str = "the sample"

    @property
    def observed(self) -> Array:
        return indicator(self.complete, self.length)

    @property
    def unobserved(self) -> Array:
        return indicator(slice(self.complete.stop, self.rows.stop), self.length)

    @property
    def has_gaps(self) -> bool:
        return bool(self.complete != self.rows)


@dataclass(frozen=True, eq=False)
class Arm:
    level: Any
    stratum: Stratum  # with the models for who is missing in this arm
    outcome: list[WorkingModel]  # on baseline variables


@dataclass(frozen=True, eq=False)
class Problem:
    spec: Specification
    y: Array  # zero where the row is incomplete
    weights: Array
    clusters: Array | None
    main: Linear
    to_original: Array  # from coefficients of `main` to those of the formula
    sample: Stratum  # with arms, its propensity models are those of the treatment
    balance: dict[str, Array]
    arms: list[Arm] = field(default_factory=list)
    reference: int = 0
    joint: list[Any] = field(default_factory=list)
    cells: list[Array] = field(default_factory=list)  # of the kernel, with its `points`
    points: Array = field(default_factory=lambda: np.empty((0, 0)))
    shift: Array | None = None  # of non-respondents' means, away from missing at random

    @property
    def length(self) -> int:
        return len(self.y)

    @property
    def units(self) -> Array:
        """The sampling unit of each row: its cluster, or itself."""
        return np.arange(self.length) if self.clusters is None else self.clusters

    @property
    def n_units(self) -> int:
        return self.length if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def strata(self) -> list[Stratum]:
        return [arm.stratum for arm in self.arms] or [self.sample]
