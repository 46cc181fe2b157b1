"""Subjects whom subset= removes altogether, by a condition on their visits.

A condition such as age > 50 chooses a population. One such as on_treatment == 'Y' chooses visits,
and a subject who is left with none is a dropout whom nothing adjusts for.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mrformula.formula.translation import TOKEN
from mrformula.frames.columns import factorise
from mrformula.numerics.arrays import Array
from mrformula.problem.condition import true_and_unknown
from mrformula.problem.inputs import Inputs
from mrformula.tasks.dropout.panel import supplier
from mrformula.tasks.dropout.schedule import NONE, read_subjects

MOST_ARMS = 8
EQUALITY = re.compile(r"""(\w+) *== *('[^']*'|"[^"]*"|\d+)""")


@dataclass(frozen=True)
class Clause:
    """One of the conditions that a subset joins with &."""

    text: str | None  # None for a mask
    holds: Array  # in each of the caller's rows


class Vanished:
    """`is_unlike` masks the rows that lack a value which all the subjects analysed share."""

    def __init__(self, inputs: Inputs, condition: str | None, is_unlike: Array) -> None:
        self.table, self.times = inputs.table(), inputs.per_row["time"]
        self.subject, labels = read_subjects(inputs.of_rows(np.ones_like(is_unlike)))
        self.n_subjects, self.clauses = len(labels), list(_clauses(inputs, condition))
        on_visits = [each for each in self.clauses if self._varies(each.holds)]
        in_population = np.ones_like(is_unlike)
        for clause in self.clauses:
            if not self._varies(clause.holds):
                in_population &= clause.holds
            elif clause.text is None:  # a mask may choose a population as well as visits
                in_population &= ~is_unlike
        is_kept = np.all([each.holds for each in self.clauses], axis=0)
        self.subjects = self._any(in_population) & ~self._any(is_kept)
        self.at_fault = [x for x in on_visits if (self.subjects & ~self._any(x.holds)).any()]

    @property
    def count(self) -> int:
        return int(self.subjects.sum())

    def warning(self, arms: Sequence[str], responses: Sequence[str], was_seen: Array) -> str:
        """`arms` are columns to count them by, and `was_seen` masks the responses that it hides."""
        by_arm = "; ".join(filter(None, map(self._counted_by, arms)))
        by_arm = f" ({by_arm})" if by_arm else ""
        if not (self.subjects & self._any(was_seen)).any():
            return (
                f"subset leaves out {self.count} subjects who were seen at none of the visits "
                f"analysed{by_arm}, so their dropout is not adjusted for. If they belong in the "
                "analysis, keep their baseline rows, with no response."
            )
        return (
            f"subset leaves out every row of {self.count} subjects{by_arm}, by a condition that "
            "varies within subjects. They are not counted as dropouts, and nothing adjusts for "
            f"their loss. {self._remedy(responses[0])}"
        )

    def _remedy(self, response: str) -> str:
        others = [each for each in self.clauses if not any(each is x for x in self.at_fault)]
        restored = np.all([self.subject != NONE, *(each.holds for each in others)], axis=0)
        cells = pd.DataFrame({"subject": self.subject, "time": self.times})[restored]
        if not self.at_fault or cells.dropna().duplicated().any():
            return "To keep them, let the subset keep one row of each, with no response."
        texts = [each.text for each in self.at_fault if each.text]
        kept = [each.text for each in others if each.text]
        rest = f'subset="{" & ".join(kept)}"' if kept else "no subset="
        equality = EQUALITY.fullmatch(" & ".join(texts))
        mask = f"data[{equality[1]!r}] == {equality[2]}" if equality else "keep"
        blanked = f"data[{response!r}].where({mask})"
        argument = (
            f"{response}={blanked}" if response.isidentifier() else f"**{{{response!r}: {blanked}}}"
        )
        meaning = "" if equality else f", where keep is {' & '.join(texts) or 'that condition'}"
        return (
            "To keep them, make those responses missing and leave the rows in: pass "
            f"data.assign({argument}) with {rest}{meaning}."
        )

    def _counted_by(self, name: str) -> str:
        """Their number at each level of a column, or nothing if it is not like an arm."""
        column = self.table.column(name)
        codes, levels = factorise(column.mask(column.isin([""])))
        rows, is_changing = supplier(codes, self.subject, self.n_subjects)
        if is_changing.any() or not 1 < len(levels) <= MOST_ARMS:
            return ""
        counts = np.bincount(codes[rows[self.subjects & (rows != NONE)]], minlength=len(levels))
        pairs = zip(counts, levels, strict=True)
        return ", ".join(f"{count} with {name} {level!r}" for count, level in pairs)

    def _any(self, rows: Array) -> Array:
        """Whether each subject has one of `rows`."""
        return np.bincount(self.subject[rows & (self.subject != NONE)], None, self.n_subjects) > 0

    def _varies(self, holds: Array) -> bool:
        return bool((self._any(holds) & self._any(~holds)).any())


def _clauses(inputs: Inputs, condition: str | None) -> Iterator[Clause]:
    table, per_row = inputs.table(), dict(inputs.per_row)
    if "subset" in per_row:
        yield Clause(None, true_and_unknown(table, None, per_row)[0])
        del per_row["subset"]
    for text in _split_at_and(condition) if condition else ():
        yield Clause(text, true_and_unknown(table, text, per_row)[0])


def _split_at_and(condition: str) -> list[str]:
    depth, start, parts, outermost = 0, 0, [], []
    for token in TOKEN.finditer(condition):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        if depth == 0:
            outermost.append(token[0])
            if token[0] in ("&", "&&", "and"):
                parts.append(condition[start : token.start()])
                start = token.end()
    if outermost == [")"]:  # it is all in brackets
        inner = _split_at_and(condition.strip()[1:-1])
        return inner if len(inner) > 1 or EQUALITY.fullmatch(inner[0]) else [condition.strip()]
    if not parts or {"|", "||", "or"} & set(outermost):
        return [condition.strip()]
    return [each for part in (*parts, condition[start:]) for each in _split_at_and(part)]
