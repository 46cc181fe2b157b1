"""In repeated measures, the variables that go with the visit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mrformula.errors import FormulaError, listing
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array

VISIT, SUBJECT = "<visit>", "<subject>"
FEW_GROUPS = 20  # a variable with more values could tell subjects apart by chance


class Timing:
    """Which of a model's variables follow from which, as the grid of subjects and visits shows."""

    def __init__(self, table: Table, variables: list[str], visits: Array, subjects: Array) -> None:
        self._table, self._frame = table, pd.DataFrame({VISIT: visits, SUBJECT: subjects})
        self._varying = [name for name in variables if not self.is_constant(name)]

    def _columns(self, names: Sequence[str]) -> pd.DataFrame:
        for name in set(names) - set(self._frame):
            self._frame[name] = self._table.column(name).array
        return self._frame[list(dict.fromkeys(names))]

    def _follows(self, name: str, keys: Sequence[str]) -> bool:
        with_it, without = (
            self._columns(each).duplicated().sum() for each in ([*keys, name], keys)
        )
        return bool(keys) and with_it == without

    def is_constant(self, name: str) -> bool:
        return self._follows(name, [SUBJECT])

    def marks_visits(self, name: str) -> bool:
        return self._follows(name, [VISIT]) and not self.is_constant(name)

    def implied(self, settings: Mapping[str, Any]) -> tuple[dict[str, Any], Array | None]:
        """The columns that `settings` determine and, if they name a visit, each row's row there."""
        keys = [name for name in settings if self.marks_visits(name)]
        if not keys:
            return {}, None
        distinct = self._columns(keys).drop_duplicates()
        wanted = pd.MultiIndex.from_arrays([settings[name][:1] for name in keys])
        (place,) = pd.MultiIndex.from_frame(distinct).get_indexer(wanted)
        names_a_visit = self._follows(VISIT, keys)
        others = [name for name in self._varying if name not in settings]
        others = [name for name in others if names_a_visit or self._follows(name, keys)]
        if place < 0:
            if others:
                raise FormulaError(
                    f"No visit has those values of {listing(keys)}, so {listing(others)}, which "
                    "changes with the visit, is not known there. Choose a visit's values, or set "
                    "it too in at=."
                )
            return {}, None
        rows = np.full(len(self._frame), distinct.index[place])
        if names_a_visit:
            subjects, visits = self._frame[SUBJECT].to_numpy(), self._frame[VISIT].to_numpy()
            there = np.flatnonzero(visits == visits[rows[0]])
            rows = there[pd.Index(subjects[there]).get_indexer(subjects)]
        columns = {name: self._table.column(name).array.take(rows) for name in others}
        return columns, rows if names_a_visit else None

    def going_with(self, name: str) -> list[str]:
        """The model's other variables that change along with this one."""
        others = [each for each in self._varying if each != name]
        if self.marks_visits(name):
            return others
        if not self.is_constant(name) or self._frame[name].nunique() > FEW_GROUPS:
            return []
        tied = {each for level in self._frame[name].unique() for each in self.in_arm(name, level)}
        return [each for each in others if each in tied]

    def in_arm(self, name: str, level: Any) -> dict[str, Any]:
        """The columns that this level fixes at each visit, as a placebo does the dose."""
        others = [each for each in self._varying if not self.marks_visits(each)]
        in_arm = self._columns([VISIT, *others])[self._columns([name])[name] == level]
        first = in_arm.drop_duplicates(VISIT)
        rows = first.index[pd.Index(first[VISIT]).get_indexer(self._frame[VISIT])]
        return {
            each: self._frame[each].array.take(rows)
            for each in others
            if len(in_arm) > len(first) == len(in_arm.drop_duplicates([VISIT, each]))
        }
