"""The arrays of repeated measures.

The sampling's rows are subjects, sorted from the last to leave to the first, so that every risk
set is a slice and inference is over subjects. The response and the main model have a row for each
cell of the grid, sorted by visit and with the seen cells first.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from typing_extensions import Self

from mrformula.numerics.arrays import Array
from mrformula.numerics.main_model import MainModel
from mrformula.problem.candidates import Role
from mrformula.problem.problem import Problem, Step, WorkingModel
from mrformula.tasks.findings import Findings


@dataclass(frozen=True)
class Attendance(Findings):
    """The lists count subjects at each visit."""

    tag = "attendance"

    time: str
    visits: list[Any]
    n_subjects: int
    seen: list[int]
    in_study: list[int]  # seen then or later
    n_with_gaps: int  # missed a visit and returned
    n_left_out: int = 0  # by a subset that chooses visits, and kept none of theirs

    @property
    def time_column(self) -> str:
        return self.time

    def facts(self) -> list[tuple[str, str]]:
        never = self.n_subjects - self.in_study[0]
        counts = {
            "Subjects:": self.n_subjects,
            "Visits:": len(self.visits),
            "Visits nobody missed:": self.seen.count(self.n_subjects),
            "Never seen:": never,
            "Dropped out later:": self.in_study[0] - self.in_study[-1],
            "Missed and returned:": self.n_with_gaps,
        }
        if self.n_left_out:
            counts["Lost to the subset:"] = self.n_left_out
        return [(name, str(count)) for name, count in counts.items()]


@dataclass(frozen=True, eq=False)
class Visit:
    """Both steps start from the subjects who were in the study before the visit."""

    staying: Step  # to those seen then or later
    attending: Step | None  # to those seen then, if some missed it and returned
    main: MainModel  # on subjects
    cells: Array  # each subject's row of the problem

    @property
    def seen(self) -> Step:
        return self.attending or self.staying


@dataclass(frozen=True, eq=False, kw_only=True)
class DropoutProblem(Problem):
    """Its `steps` only sort the cells into visits. The candidates are in `visits`."""

    level_noun, event = "visit", ("staying", "Stayed", "Did not")

    visits: list[Visit]
    subjects: Array  # of the cells
    pooled: tuple[int, ...]  # the numbers of the pooled propensity candidates
    attendance: Attendance

    @property
    def sampling_rows(self) -> Array:
        return self.subjects

    @property
    def main_rows(self) -> slice:
        return slice(0, self.length)

    @property
    def may_depart(self) -> Array:
        """Those after dropout, and not those in a gap before a return."""
        mask = np.zeros(self.length, dtype=bool)
        for visit in self.visits:
            mask[visit.cells] = visit.staying.is_observed == 0
        return mask

    @property
    def fitted_steps(self) -> list[Step]:
        return [each.staying if each.staying.has_gaps else each.seen for each in self.visits]

    @property
    def models(self) -> list[WorkingModel]:
        return [model for step in self.fitted_steps for model in (*step.propensity, *step.outcome)]

    @property
    def models_by_event(self) -> dict[str, list[WorkingModel]]:
        """Where some missed a visit and returned, being seen is not the same as staying."""
        if not any(visit.attending for visit in self.visits):
            return super().models_by_event
        return {
            "seen": [model for visit in self.visits for model in visit.seen.propensity],
            "staying": [model for visit in self.visits for model in visit.staying.propensity],
            "": [model for visit in self.visits for model in visit.seen.outcome],
        }

    def rows_at(self, level: object) -> Array:
        return self.visits[self.attendance.visits.index(level)].cells

    @property
    def refit_entries(self) -> int | None:
        return None if self.spec.has_learner else self.length // 2 + self.main.basis.size**2

    def without(self, role: Role, number: int) -> Self:
        visits = [
            replace(
                each,
                staying=each.staying.without(role, number),
                attending=each.attending and each.attending.without(role, number),
            )
            for each in self.visits
        ]
        return replace(self, visits=visits)
