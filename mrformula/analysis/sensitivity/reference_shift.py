"""Reference-based imputation as a shift by the effect itself (White, Joseph and Best, 2020).

After dropout a response moves by kept * theta_L - theta, where theta is the main model's prediction
in the subject's own arm less that in the reference arm, and L is the last visit seen. Under
scale="link", the predictions and the move are all on the link's scale.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mrformula.analysis.margins.population import Design, Population
from mrformula.analysis.margins.variables import Variable
from mrformula.analysis.record import Predictor, ReferenceBased
from mrformula.analysis.sensitivity.among import rows_among
from mrformula.analysis.sensitivity.ranges import link_for_shifts
from mrformula.numerics import dual
from mrformula.numerics.arrays import ALL, Array, indicator
from mrformula.numerics.basis import Basis
from mrformula.numerics.dual import Rowwise
from mrformula.numerics.families import Family
from mrformula.problem.compiled import Compiled
from mrformula.problem.inputs import Inputs
from mrformula.problem.problem import Problem
from mrformula.solving.shifts import MARGIN
from mrformula.solving.solver import Output


@dataclass(frozen=True, eq=False)
class ReferenceShift:
    """One assumption's shift, from the estimates themselves, so that it moves in every refit."""

    problem: Problem
    in_own_arm: Design  # on the problem's rows
    in_reference: Design
    link: Family | None  # on whose scale the effect is taken, if not the response's
    applies: Array  # a mask of the rows
    last: Array  # the row whose effect each row keeps a share of
    kept: Array  # that share

    def __call__(self, outputs: Sequence[Output], rows: Array | slice) -> Rowwise:
        shift = -self._effect(outputs, rows)
        if self.kept.any():
            shift = shift + self._effect(outputs, self.last[rows]) * self.kept[rows]
        return shift * self.applies[rows]

    def _effect(self, outputs: Sequence[Output], rows: Array | slice) -> Rowwise:
        in_own_arm = self._predicted(self.in_own_arm, outputs, rows)
        return in_own_arm - self._predicted(self.in_reference, outputs, rows)

    def _predicted(self, design: Design, outputs: Sequence[Output], rows: Array | slice) -> Rowwise:
        """A regression has one output. A comparison of arms has one for each arm's column."""
        blocks = np.split(design.columns[:, rows], len(outputs))
        eta = dual.summed(
            output.stage.predictor(Basis(output.loading.T @ block))
            for output, block in zip(outputs, blocks, strict=True)
        )
        mean = dual.mean_at(self.problem.main.family, eta + design.offset[rows])
        if self.link is None:
            exposure = self.problem.exposure
            return mean if exposure is None else mean * exposure[rows]
        is_log = self.link.link_name == "log"
        inside = dual.clipped(mean, *((1e-300, np.inf) if is_log else (MARGIN, 1 - MARGIN)))
        return dual.predictor_at(self.link, inside)


def reference_shifts(
    compiled: Compiled, inputs: Inputs, predictor: Predictor, assumption: ReferenceBased
) -> list[ReferenceShift]:
    """One for each assumption of a chain. Where two cover a response, the later one holds."""
    problem, last = compiled.problem, _last_seen(compiled.problem)
    if problem.has_arms:
        design = partial(_design_of_arms, problem)
    else:
        design = partial(_main_design, compiled, Population.of(compiled, predictor))
    in_own_arm = design(None)
    shifts, is_taken = [], np.zeros(problem.length, dtype=bool)
    for each in reversed(assumption.chain):
        applies = rows_among(compiled, inputs, each.among) & ~is_taken
        is_taken |= applies
        shifts.append(
            ReferenceShift(
                problem=problem,
                in_own_arm=in_own_arm,
                in_reference=design(each),
                link=link_for_shifts(problem) if each.scale == "link" else None,
                applies=applies,
                last=last,
                kept=each.kept * (last >= 0),
            )
        )
    return shifts


def _main_design(compiled: Compiled, population: Population, to: ReferenceBased | None) -> Design:
    """On the problem's rows: with each in its own arm, or with all in an assumption's reference."""
    design = population.design(in_reference_arm(population, to) if to else None)
    return Design(design.columns[:, compiled.order], design.offset[compiled.order])


def _design_of_arms(problem: Problem, to: ReferenceBased | None) -> Design:
    """The same where the parameters are the arms' means."""
    columns = [
        np.full(problem.length, float(step.level == to.reference))
        if to
        else indicator(step.at_risk, problem.length)
        for step in problem.steps
    ]
    return Design(np.array(columns), np.zeros(problem.length))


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
