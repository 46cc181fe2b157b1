"""A step is one selection of rows, with the candidates that model it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import pandas as pd

from mrformula.numerics.arrays import Array, indicator
from mrformula.numerics.families import Family
from mrformula.numerics.glm import Linear
from mrformula.problem.candidates import Learner, Role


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

    @property
    def is_observed(self) -> Array:
        return indicator(self.observed, self.length)

    @property
    def is_missing(self) -> Array:
        return indicator(slice(self.observed.stop, self.at_risk.stop), self.length)

    @property
    def n_observed(self) -> int:
        return self.observed.stop - self.observed.start

    @property
    def has_gaps(self) -> bool:
        return bool(self.observed != self.at_risk)

    def without(self, role: Role, number: int) -> Step:
        def others(models: list[WorkingModel]) -> list[WorkingModel]:
            return [model for model in models if (model.role, model.number) != (role, number)]

        return replace(self, propensity=others(self.propensity), outcome=others(self.outcome))
