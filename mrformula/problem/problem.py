"""The arrays that estimators work on: steps of selection, and the problem that they make up.

Rows are sorted by arm and, within an arm, complete rows first. Every subset that an estimator
needs is then a slice, and costs no copy.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from typing_extensions import Self, TypeVar

from mrformula.numerics.arrays import ALL, Array, indicator
from mrformula.numerics.basis import Rotation
from mrformula.numerics.dual import Rowwise, times
from mrformula.numerics.families import Family
from mrformula.numerics.main_model import MainModel
from mrformula.problem.candidates import Learner, Role
from mrformula.problem.sampling import Sampling
from mrformula.problem.specification import Specification

HANDFUL = 10


@dataclass(frozen=True)
class NamedColumns:
    """The named columns of a formula, which a model replaces by an orthonormal basis."""

    names: list[str]
    to_design: Array  # from the basis's coefficients to theirs; NaN for an aliased column

    @classmethod
    def of(cls, names: list[str], rotation: Rotation) -> NamedColumns:
        to_design = rotation.to_original
        to_design[rotation.aliased] = np.nan
        return cls(names, to_design)


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """A compiled candidate: a GLM, a learner with its features, or known values."""

    role: Role
    number: int
    name: str
    text: str
    label: str
    family: Family
    level: object = None  # the arm or visit that it is fitted in
    linear: MainModel | None = None
    learner: Learner | None = None
    features: pd.DataFrame | None = None  # pipelines pick columns by name
    known: Array | None = None  # (columns, n)
    title: str = ""  # the label without the arm or visit
    terms: NamedColumns | None = None  # of `linear`
    classes: Sequence[Any] = ()  # the arms or levels that it predicts, if not the response's

    @property
    def offset(self) -> Array | None:
        if self.features is not None and "offset" in self.features:
            return self.features["offset"].to_numpy()
        return self.linear.offset if self.linear else None


@dataclass(frozen=True, eq=False)
class Step:
    """The `observed` rows are weighted to stand for those `at_risk`."""

    at_risk: slice
    observed: slice
    length: int
    propensity: list[WorkingModel]
    outcome: list[WorkingModel]
    description: str = "the sample"
    level: object = None  # its arm or visit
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


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """A regression with one step. A task that needs more adds it in a subclass."""

    level_noun: ClassVar[str | None] = None  # what tells its steps apart
    # What its steps model, and who did and did not, in the words of a plot.
    event: ClassVar[tuple[str, str, str]] = "being observed", "Observed", "Missing"
    # Whether a sensitivity analysis moves the mean of a missing response, and not a hazard.
    shifts_means: ClassVar[bool] = True

    spec: Specification
    y: Array  # zero where the row is incomplete; for a factor, its levels' positions
    sampling: Sampling
    main: MainModel
    to_original: Array  # from coefficients of the basis of `main` to those of the formula's columns
    steps: list[Step]  # of being observed: in the sample, or in each part of it
    balance: dict[str, Array]
    categories: Sequence[Any] = ()  # the response's levels, if it is a factor
    exposure: Array | None = None  # where the estimates are rates, and `main` has no offset
    # Whether to leave out what a constraint adds to the others, where sampling error hides it.
    trims_constraints: bool = False

    @property
    def length(self) -> int:
        return len(self.y)

    @property
    def response(self) -> Array:
        """What the models predict: `y`, or the indicators of a factor's levels, stacked.

        Either is zero where the row is incomplete.
        """
        if not self.categories:
            return self.y
        is_observed = np.sum([step.is_observed for step in self.steps], axis=0)
        return is_observed * (self.y == np.arange(len(self.categories))[:, None, None])

    @property
    def n_shares(self) -> int:
        """The number of a factor's levels, where each has a mean of its own. Otherwise zero."""
        return 0 if self.main.family.is_categorical else len(self.categories)

    @property
    def sampling_rows(self) -> Array | slice:
        """The row of `sampling` that each row belongs to, where a subject has several."""
        return ALL

    @property
    def weights(self) -> Array:
        return self.sampling.weights[self.sampling_rows]

    @property
    def is_proportion(self) -> bool:
        """Whether the response's mean is one."""
        is_share = bool(self.categories) or self.spec.family.name == "binomial"
        return is_share or bool(np.isin(self.y, (0, 1)).all())

    @property
    def may_depart(self) -> Array:
        """A mask of the responses that a sensitivity analysis shifts."""
        return np.any([step.is_missing for step in self.steps], axis=0)

    @property
    def step(self) -> Step:
        (only,) = self.steps
        return only

    @property
    def main_rows(self) -> slice:
        """The rows that identify the main model."""
        return self.step.observed

    @property
    def first_steps(self) -> list[Step]:
        """The steps that start from the population of interest."""
        return self.steps

    @property
    def has_arms(self) -> bool:
        return self.first_steps is not self.steps

    @property
    def fitted_steps(self) -> list[Step]:
        """The steps of being observed that the candidates are fitted to, on `sampling`'s rows."""
        return self.steps

    def chance(self, fitted: Sequence[Rowwise], number: int) -> Rowwise:
        """The reciprocal of the weight in a first step, from a propensity model's columns."""
        return fitted[0]

    @property
    def models(self) -> list[WorkingModel]:
        steps = [*self.first_steps, *self.steps]
        return list(dict.fromkeys(m for step in steps for m in (*step.propensity, *step.outcome)))

    @property
    def models_by_event(self) -> dict[str, list[WorkingModel]]:
        """The models to show, under what they predict where a candidate predicts two things."""
        return {"": self.models}

    def rows_at(self, level: object) -> Array:
        """The problem's row for each row that the models of an arm or a visit are fitted on."""
        return np.arange(self.length)

    @property
    def refit_entries(self) -> int | None:
        """The size of a refit's arrays, or None if refits gain nothing from being batched."""
        return None if self.spec.has_learner else self.length + self.main.size**2

    def without(self, role: Role, number: int) -> Self:
        return replace(self, steps=[step.without(role, number) for step in self.steps])


P = TypeVar("P", bound=Problem, default=Any)
P_co = TypeVar("P_co", bound=Problem, default=Problem, covariant=True)
