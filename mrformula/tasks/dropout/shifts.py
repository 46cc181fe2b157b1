"""The responses after dropout, when they are not missing at random."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from mrformula.numerics.arrays import ALL, Array
from mrformula.numerics.dual import Rowwise, times
from mrformula.solving.shifts import MissingMeans, Shift, shifted_means
from mrformula.solving.solver import MAIN_MODEL, FittedGLM, Output, Solver
from mrformula.tasks.dropout.across_visits import Part, glm_across
from mrformula.tasks.dropout.problem import DropoutProblem
from mrformula.tasks.dropout.recursion import Completed
from mrformula.tasks.missing_means import missing_means


@dataclass(frozen=True)
class ShiftedVisits:
    """A fit under missing at random, ready for any shift. Its lists run over the visits."""

    problem: DropoutProblem
    parts: list[Part]
    fits: list[FittedGLM]
    # Only some shifts need the predictions, so they are made again and no other fit holds them.
    recursions: Sequence[Callable[[], Iterator[Completed]]]
    outputs: list[Output]
    solver: Solver
    _by_visit: dict[int, MissingMeans] = field(default_factory=dict)

    def coefficients(self, shift: Shift) -> list[Output]:
        refits = glm_across(self.solver, self.responses(shift), MAIN_MODEL)
        return [Output(refits[0].stage, self.problem.to_original)]

    def responses(self, shift: Shift | None) -> list[Part]:
        """What the main model is fitted to. A shift moves them after dropout, but not in a gap."""
        if shift is None:
            return self.parts
        parts = []
        for number, visit in enumerate(self.problem.visits):
            response = self._for_everyone(number)
            if (has_left := 1 - visit.staying.is_observed).any():
                move = shift.on(visit.cells, self.outputs, partial(self._at_random, number))
                response = response + move * has_left
            parts.append(Part(visit.main, response, ALL))
        return parts

    def means_of_missing(self, shift: Shift | None) -> Array:
        means = np.zeros(self.problem.length)
        for number, visit in enumerate(self.problem.visits):
            if not visit.staying.is_observed.all():
                at_random = self._at_random(number)
                means[visit.cells] = shifted_means(shift, visit.cells, self.outputs, at_random)
        return means

    def _for_everyone(self, number: int) -> Rowwise:
        part, mean = self.parts[number], self.fits[number].mean
        return mean + times(part.y - mean, part.weights)

    def _at_random(self, number: int) -> MissingMeans:
        if number not in self._by_visit:
            visit = self.problem.visits[number]
            # A subject's prediction is that of the step at which they were lost.
            prediction: Rowwise = np.zeros_like(self.solver.case_weights)
            for each in self.recursions[number]():
                if each.prediction is not None:
                    prediction = prediction + each.prediction * each.step.is_missing
            self._by_visit[number] = missing_means(
                self.solver,
                prediction=prediction,
                implied=self._for_everyone(number) - self.problem.y[visit.cells],
                weights=1 - visit.seen.is_observed,
                design=visit.main.basis,
            )
        return self._by_visit[number]
