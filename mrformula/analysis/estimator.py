"""A record's estimator as a function of case weights again, for all that is found after a fit.

A quantity is computed from the task's estimate in the same solver, under any shifts. So it has
every kind of standard error, under every design, and it composes with the shifts.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import starmap, zip_longest
from typing import Any, TypeAlias

import numpy as np

from mrformula.analysis.fitting.survey_design import compile_in_design
from mrformula.analysis.record import Record
from mrformula.analysis.sensitivity.ranges import link_for_shifts
from mrformula.analysis.sensitivity.reference_shift import ReferenceShift, reference_shifts
from mrformula.errors import DataError, collected_warnings
from mrformula.inference.covariance import NEED_DERIVATIVES
from mrformula.methods.registry import METHODS
from mrformula.numerics.arrays import Array
from mrformula.problem.compiled import Compiled
from mrformula.problem.inputs import Inputs
from mrformula.problem.problem import Problem
from mrformula.problem.specification import ASYMPTOTIC_COV_TYPES
from mrformula.solving.equation import Estimate
from mrformula.solving.fit import Fit, fit
from mrformula.solving.shifts import LinkShift, Shift
from mrformula.solving.solver import Output, Solver
from mrformula.tasks.base import Selection, Task

# From the task's own kind of estimate to what is wanted of it.
Quantity: TypeAlias = Callable[[Any, Shift | None, Solver], list[Output]]


def parameters(estimate: Estimate, shift: Shift | None, solver: Solver) -> list[Output]:
    if shift is None:
        return estimate.outputs
    assert estimate.shifted is not None, "a task that cannot be shifted refuses these analyses"
    return estimate.shifted(shift)


@dataclass(frozen=True)
class Analysis:
    record: Record
    task: Task
    compiled: Compiled

    @classmethod
    def of(cls, record: Record, *formulas: str) -> Analysis:
        """`formulas` are any more that will be read, which may use the caller's names."""
        if record.task is None or record.spec is None or record.inputs is None:
            raise DataError(
                "This needs a weighting fit with its data, and this result is pooled or had its "
                "data removed. Fit it again."
            )
        encoding = record.predictor.encoding if record.predictor else None
        inputs = record.inputs.seeing_caller(formulas)
        inputs = inputs.with_bases(encoding.memories if encoding else {})
        with collected_warnings():  # they were given the first time
            compiled = compile_in_design(record.task, record.spec, inputs)
        if encoding and compiled.encoding.names != encoding.names:
            raise DataError(
                f"This result was saved by an earlier release, which gave {record.spec.formula!r} "
                "different terms. You can still read its estimates. For more, fit it again."
            )
        return cls(record, record.task, compiled)

    @property
    def problem(self) -> Problem:
        return self.compiled.problem

    @property
    def inputs(self) -> Inputs:
        assert self.record.inputs is not None, "`of` refuses a record without its data"
        return self.record.inputs

    def on(self, problem: Problem) -> Analysis:
        return replace(self, compiled=replace(self.compiled, problem=problem))

    def for_shifts(self) -> Analysis:
        """With all that a departure from missing at random needs."""
        problem = self.task.for_shifts(self.compiled)
        if not any(step.has_gaps for step in problem.steps):
            raise DataError(
                "No response is missing in this fit, so there is no assumption to vary."
            )
        if problem.spec.cov_type in ASYMPTOTIC_COV_TYPES:  # they are for data missing at random
            problem = replace(problem, spec=replace(problem.spec, cov_type="sandwich"))
        return self.on(problem)

    def fit(
        self,
        quantity: Quantity = parameters,
        deltas: Sequence[Array | None] = (None,),
        *,
        link_deltas: Sequence[Array] = (),
        linearise: bool | None = None,
    ) -> Fit:
        """`quantity` under each of `deltas`. It is linearised if its standard errors need that."""
        problem = self.problem
        shifts = list(starmap(self.shift, zip_longest(deltas, link_deltas)))
        if linearise is None:
            linearise = problem.spec.cov_type in NEED_DERIVATIVES
        return fit(
            problem, partial(_derived, self.task, problem, quantity, shifts), linearise=linearise
        )

    def shift(self, delta: Array | None = None, link_delta: Array | None = None) -> Shift | None:
        """The record's own assumption, and these deltas of the problem's rows on top of it."""
        zeros = np.zeros(self.problem.length)
        delta, link_delta = (zeros if each is None else each for each in (delta, link_delta))
        on_response = [each for each in self.reference_shifts if each.link is None]
        on_link = [each for each in self.reference_shifts if each.link is not None]
        if (on_link or link_delta.any()) and (link := link_for_shifts(self.problem)):
            return Shift(delta, on_response, LinkShift(link, link_delta, on_link))
        return Shift(delta, on_response) if on_response or delta.any() else None

    def missing_means(self, shift: Shift | None) -> Array:
        """What the estimate takes each missing response's mean to be, on the problem's rows."""
        means = self.full.estimate.missing_means
        assert means is not None, "a task that shifts means says what they are"
        with np.errstate(all="ignore"):
            return means(shift)

    @cached_property
    def reference_shifts(self) -> list[ReferenceShift]:
        predictor, assumption = self.record.predictor, self.record.assumption
        if predictor is None or assumption is None:
            return []
        return reference_shifts(self.compiled, self.inputs, predictor, assumption)

    @cached_property
    def full(self) -> Fit:
        return self.fit(linearise=False)

    @cached_property
    def selections(self) -> list[Selection]:
        """With several quantiles, they have the weights of the one nearest the median."""
        assert self.record.rows is not None
        central = np.abs(np.array(self.record.quantiles or [0.5]) - 0.5).argmin()
        weights = self.record.rows.weights[central, self.compiled.positions]
        return self.task.selections(self.problem, weights, lambda: self.full)

    def title_of(self, level: object) -> str:
        """Such as "Arm 1" or "Visit 4"."""
        noun = self.problem.level_noun
        return f"{noun.capitalize()} {level}" if noun else ""


def _derived(
    task: Task, problem: Problem, quantity: Quantity, shifts: list[Shift | None], solver: Solver
) -> Estimate:
    estimate = task.estimate(problem, METHODS[problem.spec.method], solver)
    outputs = [output for shift in shifts for output in quantity(estimate, shift, solver)]
    n_copies = len(shifts) * (estimate.n_copies if quantity is parameters else 1)
    return replace(estimate, outputs=outputs, n_copies=n_copies)
