"""From rows in long format to who was seen at which visit."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from mrformula.errors import DataError, DataWarning, listing, warn
from mrformula.frames.columns import factorise, recode, tidy, unmixed
from mrformula.frames.table import Table
from mrformula.frames.times import time_kind
from mrformula.frames.visit_labels import numbers_in
from mrformula.numerics.arrays import Array
from mrformula.problem.inputs import Inputs
from mrformula.problem.specification import Missing
from mrformula.tasks.dropout import records

PLANNED = re.compile(r"(?i)\s*(hour|day|week|month|year|visit|cycle)s?\W*\d.*")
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
    baseline: Array  # the same as `row`, for the times before any response
    notes: list[str]

    @cached_property
    def in_study(self) -> Array:
        """Seen at this visit or a later one."""
        return np.logical_or.accumulate(self.seen[::-1])[::-1]

    @cached_property
    def at_risk(self) -> Array:
        """Still in the study before this visit."""
        return np.vstack([np.ones_like(self.seen[0]), self.in_study[:-1]])

    @property
    def states(self) -> dict[str, Array]:
        """Those at risk at each visit were seen, missed it but were seen later, or dropped out."""
        return {
            "at_risk": self.at_risk,
            "seen": self.seen,
            "missed": self.in_study & ~self.seen,
            "dropped_out": self.at_risk & ~self.in_study,
        }

    def attendance(self) -> pd.DataFrame:
        visits = pd.Index(self.visits, name=self.time)
        return pd.DataFrame({name: each.sum(axis=1) for name, each in self.states.items()}, visits)

    def patterns(self) -> pd.DataFrame:
        """The number of subjects who were seen at each set of visits."""
        seen = pd.DataFrame(self.seen.T, columns=[str(visit) for visit in self.visits])
        return seen.value_counts().sort_index(ascending=False).reset_index(name="subjects")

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
            baseline=self.baseline[:, chosen],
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
    is_seen: Array | None = None,
) -> Schedule:
    """By default a row `is_seen` if it has all the `responses`."""
    (subject, labels), given = subjects, inputs.per_row["time"]
    name = given.name if isinstance(given.name, str) else "time"
    response = np.zeros(len(table), dtype=np.intp)  # a code for each value, to see it repeated
    for each in responses:
        codes, levels = pd.factorize(table.column(each, "the response"))
        response = np.where(
            (codes == NONE) | (response == NONE), NONE, response * len(levels) + codes
        )
    is_seen = response != NONE if is_seen is None else is_seen
    (visit, visits), doubts = _in_order(given, name), []

    # A row with neither a time nor a response still tells of a subject who was never seen.
    for argument, lost in (("groups", subject == NONE), ("time", (visit == NONE) & is_seen)):
        if not lost.any():
            continue
        if missing != "drop":
            column, how = str(inputs.per_row[argument].name), 'missing="drop"'
            if column in table.names:
                how = records.subset_without(column, [None])
            raise DataError(
                f"{argument}= is missing in {table.where(lost)}. Fill it, or leave those rows out "
                f"with {how}."
            )
        doubts.append(f"Dropped {lost.sum()} of {len(table)} rows for gaps in {argument}=.")
    placed = np.flatnonzero((subject != NONE) & (visit != NONE))
    cell = visit[placed] * len(labels) + subject[placed]
    _refuse_repeats(table, placed, cell, labels, visits, name)

    row = np.full((len(visits), len(labels)), NONE)
    row.flat[cell] = placed
    seen = (row != NONE) & is_seen[row]
    is_held = seen.any(axis=1)
    if not is_held.any():
        raise DataError(
            f"{' or '.join(map(repr, responses))} is missing in all {len(table)} rows, so nothing "
            "can be estimated. Check the response, and any filter or merge that made it."
        )
    is_common = (row != NONE).mean(axis=1) >= LEAST_ATTENDANCE_AT_A_VISIT
    is_baseline = (is_held.cumsum() == 0) & is_common
    held, opening = list(compress(visits, is_held)), list(compress(visits, is_baseline))
    if empty := list(compress(visits, ~is_held & ~is_baseline)):
        doubts.append(
            f"Nobody has a response at {name} {listing(empty)}, which is left out, also from "
            "lag() and history()."
        )
    doubts += records.doubts_about_closing(np.where(seen, response[row], NONE)[is_held], name, held)
    doubts += records.doubts_about_imputed(table, row[seen])
    baseline = f"The rows at {name} {listing(opening)} have no response, and supply only the past."
    notes = [baseline, *doubts] if opening else doubts
    schedule = Schedule(
        name, held, labels, subject, row[is_held], seen[is_held], row[is_baseline], notes
    )
    _refuse_differing_schedules(schedule)
    for doubt in doubts:
        warn(doubt, DataWarning)
    return schedule


def ranked_times(given: pd.Series) -> tuple[Array, list[Any], Array]:
    """Each row's code, the distinct times, and their ranks: NaN for words of unknown order."""
    times = tidy(given)
    if isinstance(times.dtype, pd.CategoricalDtype) and not times.dtype.ordered:
        times = tidy(times.astype(object))
    codes, labels = factorise(times)
    if times.dtype == object and not time_kind(times) and len(labels) > 1:
        return codes, labels, numbers_in(list(map(str, labels)))
    return codes, labels, np.arange(len(labels), dtype=float)


def _in_order(given: pd.Series, name: str) -> tuple[Array, list[Any]]:
    """Each row's visit, and the visits from first to last."""
    codes, labels, ranks = ranked_times(given)
    if unclear := list(compress(labels, np.isnan(ranks) | pd.Index(ranks).duplicated(keep=False))):
        # A label such as "Day 7" among weeks is a planned visit, which must not be left out.
        unplanned = [each for each in unclear if not PLANNED.fullmatch(str(each))][-1:]
        remedy = unplanned and records.subset_without(name, unplanned)
        leaving = f" Leave out what is not a planned visit, as with {remedy}." if remedy else ""
        raise DataError(
            f"time= holds text, and the order of {listing(unclear, 4)} among the visits would be a "
            f"guess. Give numbers, or an ordered categorical: pd.Categorical(data[{name!r}], "
            f"categories=[...], ordered=True).{leaving}"
        )
    visits = [labels[place] for place in np.argsort(ranks)]
    # A bound on the grid's size, before it is made. It implies a visit that too few attended.
    if len(visits) > 1 and len(visits) ** 2 > 25 * len(given):
        raise _not_a_schedule(name, visits, f"{len(given)} rows are too few for so many visits")
    return recode(codes, labels, visits), visits


def _refuse_repeats(
    table: Table, placed: Array, cell: Array, subjects: pd.Index, visits: list[Any], name: str
) -> None:
    is_repeated = pd.Index(cell).duplicated(keep=False)
    if is_repeated.any():
        visit, subject = divmod(cell[is_repeated.argmax()], len(subjects))
        rows = np.isin(np.arange(len(table)), placed[is_repeated])
        raise DataError(
            f"Subject {subjects.tolist()[subject]!r} has more than one row at {name} "
            f"{visits[visit]!r}; a subject and visit are repeated in {table.where(rows)}. "
            + records.remedy_for_repeats(table, rows, cell[is_repeated], subjects.name)
        )


def _refuse_differing_schedules(schedule: Schedule) -> None:
    seen, in_study = schedule.seen.sum(axis=1), schedule.in_study.sum(axis=1)
    is_rare, most = seen < LEAST_ATTENDANCE_AT_A_VISIT * in_study, schedule.seen.sum(axis=0).max()
    worst = np.argmin(seen / in_study)
    if is_rare.any():
        reason = (
            f"only {seen[worst]} of the {in_study[worst]} subjects then in the study were seen at "
            f"{schedule.visits[worst]!r}"
        )
    elif most < len(seen) and seen.sum() < LEAST_ATTENDANCE_WHERE_NOBODY_HAS_ALL * in_study.sum():
        reason = f"no subject has more than {most} of them"
    else:
        return
    is_rare |= seen < LEAST_ATTENDANCE_AT_A_VISIT**2 * seen.max()  # also after the last planned one
    are_few = seen[is_rare].sum() < LEAST_ATTENDANCE_AT_A_VISIT * seen.sum()
    rare = list(compress(schedule.visits, is_rare)) if are_few else []
    raise _not_a_schedule(schedule.time, schedule.visits, reason, rare)


def _not_a_schedule(
    name: str, visits: list[Any], reason: str, unscheduled: Sequence[Any] = ()
) -> DataError:
    how = f", as with {records.subset_without(name, unscheduled)}" if unscheduled else ""
    return DataError(
        f"time= is not a common schedule: {name!r} takes {len(visits)} values "
        f"({listing(visits, 5)}), and {reason}. Give the planned visit, such as its number or "
        f"its nominal week, and leave out unscheduled visits{how}."
    )
