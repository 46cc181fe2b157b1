"""The arrays that estimators work on.

Rows are sorted by arm and, within an arm, complete rows first. Every subset that an estimator
needs is then a slice, and costs no copy.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mrformula.numerics.arrays import ALL, Array
from mrformula.numerics.glm import Linear
from mrformula.problem.candidates import Role
from mrformula.problem.sampling import Sampling
from mrformula.problem.specification import Specification
from mrformula.problem.step import Step, WorkingModel


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """A regression with one step. A task that needs more adds it in a subclass."""

    spec: Specification
    y: Array  # zero where the row is incomplete
    sampling: Sampling
    main: Linear
    to_original: Array  # from coefficients of `main` to those of the formula
    steps: list[Step]  # of being observed: in the sample, or in each part of it
    balance: dict[str, Array]

    @property
    def length(self) -> int:
        return len(self.y)

    @property
    def owners(self) -> Array | slice:
        """The row of `sampling` that each row belongs to, where a subject has several."""
        return ALL

    @property
    def weights(self) -> Array:
        return self.sampling.weights[self.owners]

    @property
    def is_proportion(self) -> bool:
        """Whether the response's mean is one."""
        return self.spec.family.name == "binomial" or bool(np.isin(self.y, (0, 1)).all())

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
    def fitted_steps(self) -> list[Step]:
        """The steps of being observed that the candidates are fitted to, on `sampling`'s rows."""
        return self.steps

    def chance(self, fitted: list[Array], number: int) -> Array:
        """The reciprocal of the weight in a first step, from a propensity model's columns."""
        return fitted[0]

    @property
    def models(self) -> list[WorkingModel]:
        steps = [*self.first_steps, *self.steps]
        return list(dict.fromkeys(m for step in steps for m in (*step.propensity, *step.outcome)))

    @property
    def refit_entries(self) -> int | None:
        """The size of a refit's arrays, or None if refits gain nothing from being batched."""
        return None if self.spec.has_learner else self.length + self.main.basis.size**2

    def without(self, role: Role, number: int) -> Problem:
        return replace(self, steps=[step.without(role, number) for step in self.steps])
