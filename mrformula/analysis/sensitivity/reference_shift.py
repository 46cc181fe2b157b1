"""Reference-based imputation as a shift by the effect itself (White, Joseph and Best, 2020).

After dropout a response moves by kept * theta_L - theta, where theta is the main model's prediction
in the subject's own arm less that in the reference arm, and L is the last visit seen.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mrformula.analysis.margins.population import Population
from mrformula.analysis.margins.variables import Variable
from mrformula.analysis.record import Predictor, ReferenceBased
from mrformula.numerics.arrays import ALL, Array
from mrformula.numerics.basis import Basis
from mrformula.numerics.dual import Rowwise, mean_at
from mrformula.numerics.glm import Linear
from mrformula.numerics.stack import Stage
from mrformula.problem.compiled import Compiled
from mrformula.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class ReferenceShift:
    """The shift, from the main model's coefficients, so that it moves in every refit."""

    own: Linear
    in_reference: Linear
    last: Array  # the row whose effect each row keeps a share of
    kept: Array  # that share

    @classmethod
    def of(
        cls, compiled: Compiled, predictor: Predictor, assumption: ReferenceBased
    ) -> ReferenceShift:
        problem, population = compiled.problem, Population.of(compiled, predictor)
        design = population.design(in_reference_arm(population, assumption))
        basis = Basis(problem.to_original.T @ design.columns[:, compiled.order])
        last = _last_seen(problem)
        in_reference = Linear(basis, problem.main.family, design.offset[compiled.order])
        return cls(problem.main, in_reference, last, assumption.kept * (last >= 0))

    def __call__(self, main: Stage, rows: Array | slice) -> Rowwise:
        lost = self._effect(main, rows)
        return (
            self._effect(main, self.last[rows]) * self.kept[rows] - lost
            if self.kept.any()
            else -lost
        )

    def _effect(self, main: Stage, rows: Array | slice) -> Rowwise:
        def mean(model: Linear) -> Rowwise:
            eta = main.predictor(Basis(np.ascontiguousarray(model.basis.columns[:, rows])))
            return mean_at(model.family, eta if model.offset is None else eta + model.offset[rows])

        return mean(self.own) - mean(self.in_reference)


def in_reference_arm(population: Population, assumption: ReferenceBased) -> dict[str, Any]:
    """The columns had everyone been in it: the arm, and whatever that fixes at each visit."""
    name, timing = assumption.variable, population.timing
    arms = Variable.read(name, population, "variable=").filled(assumption.reference)
    return {name: arms} | (timing.in_arm(name, arms[0]) if timing else {})


def _last_seen(problem: Problem) -> Array:
    """For each row, its subject's last row seen, or -1. Without visits, it is the row itself."""
    rows = np.arange(problem.length)
    if problem.sampling_rows is ALL:
        return rows
    last = np.full(len(problem.sampling.weights), -1)
    for step in problem.steps:
        last[np.asarray(problem.sampling_rows)[step.observed]] = rows[step.observed]
    return last[problem.sampling_rows]
