"""A step is one selection of rows, with the candidates that model it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import pandas as pd

from mrformula.numerics.arrays import Array, indicator
from mrformula.numerics.dual import times
from mrformula.numerics.families import Family
from mrformula.numerics.glm import Linear
from mrformula.problem.candidates import Learner, Role

HANDFUL = 10


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """A compiled candidate: a GLM, a learner with its features, or known values."""

    role: Role
    number: int
    name: str
    text: str
    label: str
    family: Family
    arm: object = None
    linear: Linear | None = None
    learner: Learner | None = None
    features: pd.DataFrame | None = None  # pipelines pick columns by name
    known: Array | None = None  # (columns, n)


@dataclass(frozen=True, eq=False)
class Step:
    """The `observed` rows are weighted to stand for those `at_risk`."""

    at_risk: slice
    observed: slice
    length: int
    propensity: list[WorkingModel]
    outcome: list[WorkingModel]
    description: str = "the sample"
    arm: object = None
    mask: Array | None = None  # zero for rows that lie within `observed` and yet are not

    @property
    def is_observed(self) -> Array:
        return times(indicator(self.observed, self.length), self.mask)

    @property
    def is_missing(self) -> Array:
        return indicator(self.at_risk, self.length) - self.is_observed

    @property
    def n_observed(self) -> int:
        return (
            self.observed.stop - self.observed.start
            if self.mask is None
            else int(self.is_observed.sum())
        )

    @property
    def n_missing(self) -> int:
        return self.at_risk.stop - self.at_risk.start - self.n_observed

    @property
    def has_gaps(self) -> bool:
        return self.observed != self.at_risk or self.n_missing > 0

    @property
    def has_few_gaps(self) -> bool:
        """Whether a model may separate the gaps from the other rows by chance alone."""
        is_within = self.at_risk.start <= self.observed.start < self.at_risk.stop
        return is_within and 0 < self.n_missing <= min(HANDFUL, self.n_observed / 4)

    def without(self, role: Role, number: int) -> Step:
        def others(models: list[WorkingModel]) -> list[WorkingModel]:
            return [model for model in models if (model.role, model.number) != (role, number)]

        return replace(self, propensity=others(self.propensity), outcome=others(self.outcome))
