"""From rows in long format to who was seen at which visit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mrformula.errors import DataError, DataWarning, listing, warn
from mrformula.frames.columns import factorise, tidy, unmixed
from mrformula.frames.table import Table
from mrformula.frames.times import time_kind
from mrformula.numerics.arrays import Array
from mrformula.problem.inputs import Inputs
from mrformula.problem.specification import Missing

NONE = -1  # in place of a code or a position

# Of the visits that subjects could have attended before they left. Below these, the empty places
# come from differing schedules rather than from missed visits.
LEAST_ATTENDANCE_AT_A_VISIT = 0.2
LEAST_ATTENDANCE_WHERE_NOBODY_HAS_ALL = 2 / 3


@dataclass(frozen=True, eq=False)
class Schedule:
    """Arrays of shape (visits, subjects) hold one entry for each cell of the grid."""

    time: str  # what the caller calls it
    visits: list[Any]
    subjects: pd.Index
    subject_of: Array  # for each of the caller's rows
    row: Array  # the caller's row in each cell
    seen: Array
    notes: list[str]

    @cached_property
    def in_study(self) -> Array:
        """Seen at this visit or a later one."""
        return np.logical_or.accumulate(self.seen[::-1])[::-1]

    @cached_property
    def at_risk(self) -> Array:
        """Still in the study before this visit."""
        return np.vstack([np.ones_like(self.seen[0]), self.in_study[:-1]])

    def of_subjects(self, chosen: Array) -> Schedule:
        """Some subjects, in the order given."""
        codes = np.full(len(self.subjects) + 1, NONE)
        codes[chosen] = np.arange(len(chosen))
        return replace(
            self,
            subjects=self.subjects[chosen],
            subject_of=codes[self.subject_of],
            row=self.row[:, chosen],
            seen=self.seen[:, chosen],
        )


def read_subjects(inputs: Inputs) -> tuple[Array, pd.Index]:
    """Each row's subject, and the subjects' labels."""
    groups = unmixed(inputs.per_row["groups"])
    codes, labels = factorise(groups)
    return codes, pd.Index(labels, name=groups.name)


def read_schedule(
    table: Table,
    inputs: Inputs,
    subjects: tuple[Array, pd.Index],
    responses: Sequence[str],
    missing: Missing,
) -> Schedule:
    (subject, labels), given = subjects, inputs.per_row["time"]
    times, name = tidy(given), given.name if isinstance(given.name, str) else "time"
    is_seen = ~np.any([table.gaps(each, "the response") for each in responses], axis=0)
    (visit, visits), notes = _in_order(times, name), []

    # A row with neither a time nor a response still tells of a subject who was never seen.
    for argument, lost in (("groups", subject == NONE), ("time", (visit == NONE) & is_seen)):
        if not lost.any():
            continue
        if missing != "drop":
            raise DataError(
                f'{argument}= is missing in {table.where(lost)}. Fill it, or pass missing="drop".'
            )
        notes.append(f"Dropped {lost.sum()} of {len(table)} rows for gaps in {argument}=.")
        warn(notes[-1], DataWarning)
    placed = np.flatnonzero((subject != NONE) & (visit != NONE))
    cell = visit[placed] * len(labels) + subject[placed]
    _refuse_repeats(table, placed, cell, labels, visits, name)

    row = np.full((len(visits), len(labels)), NONE)
    row.flat[cell] = placed
    seen = (row != NONE) & is_seen[row]
    is_held = seen.any(axis=1)
    if not is_held.any():
        raise DataError(
            f"{responses[0]!r} is missing in all {len(table)} rows, so nothing can be estimated. "
            "Check the column, and any filter or merge that made it."
        )
    if empty := [each for each, held in zip(visits, is_held, strict=True) if not held]:
        notes.append(f"Nobody has a response at {name} {listing(empty)}, which is left out.")
        warn(notes[-1], DataWarning)
    visits = [each for each in visits if each not in empty]
    schedule = Schedule(name, visits, labels, subject, row[is_held], seen[is_held], notes)
    _refuse_differing_schedules(schedule)
    return schedule


def _in_order(times: pd.Series, name: str) -> tuple[Array, list[Any]]:
    """Each row's visit, and the visits from first to last."""
    if isinstance(times.dtype, pd.CategoricalDtype) and not times.dtype.ordered:
        times = tidy(times.astype(object))
    codes, visits = factorise(times)
    if times.dtype == object and not time_kind(times) and len(visits) > 1:
        raise DataError(
            f"time= holds text ({listing(visits, 4)}), so the order of the visits would be a "
            f"guess. Give numbers, or an ordered categorical: pd.Categorical(data[{name!r}], "
            "categories=[...], ordered=True)."
        )
    # A bound on the grid's size, before it is made. It implies a visit that too few attended.
    if len(visits) > 1 and len(visits) ** 2 > 25 * len(times):
        raise _not_a_schedule(name, visits, f"{len(times)} rows are too few for so many visits")
    return codes, visits


def _refuse_repeats(
    table: Table, placed: Array, cell: Array, subjects: pd.Index, visits: list[Any], name: str
) -> None:
    is_repeated = pd.Index(cell).duplicated(keep=False)
    if is_repeated.any():
        visit, subject = divmod(cell[is_repeated.argmax()], len(subjects))
        rows = np.isin(np.arange(len(table)), placed[is_repeated])
        raise DataError(
            f"Subject {subjects.tolist()[subject]!r} has more than one row at {name} "
            f"{visits[visit]!r}; a subject and visit are repeated in {table.where(rows)}. Keep one "
            "row for each subject and visit, and check that groups= names the subject."
        )


def _refuse_differing_schedules(schedule: Schedule) -> None:
    seen, in_study = schedule.seen.sum(axis=1), schedule.in_study.sum(axis=1)
    worst, most = np.argmin(seen / in_study), schedule.seen.sum(axis=0).max()
    if most < len(seen) and seen.sum() < LEAST_ATTENDANCE_WHERE_NOBODY_HAS_ALL * in_study.sum():
        reason = f"no subject has more than {most} of them"
    elif seen[worst] < LEAST_ATTENDANCE_AT_A_VISIT * in_study[worst]:
        reason = (
            f"only {seen[worst]} of the {in_study[worst]} subjects then in the study were seen at "
            f"{schedule.visits[worst]!r}"
        )
    else:
        return
    raise _not_a_schedule(schedule.time, schedule.visits, reason)


def _not_a_schedule(name: str, visits: list[Any], reason: str) -> DataError:
    return DataError(
        f"time= is not a common schedule: {name!r} takes {len(visits)} values "
        f"({listing(visits, 5)}), and {reason}. Give the planned visit, such as its number or "
        "its nominal week, and leave out unscheduled visits."
    )
