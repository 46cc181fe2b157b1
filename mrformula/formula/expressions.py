"""Evaluating one expression of a formula, and remembering what it learnt from the data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mrformula.errors import DataError, listing
from mrformula.formula.engines import Levels
from mrformula.formula.functions.factors import GAP_LEVEL
from mrformula.formula.operators import Unmet
from mrformula.formula.running import Memory, Run, Values
from mrformula.formula.syntax import Expression, Filled, Undefined
from mrformula.frames.columns import recode, spelt_as
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array

__all__ = ["Evaluator", "Learnt", "Memory", "Values"]


@dataclass(frozen=True)
class Learnt:
    values: Values
    memory: Memory
    unmet: Unmet


class Evaluator:
    """Evaluates the expressions of one formula, which messages call `user`."""

    def __init__(self, table: Table, user: str) -> None:
        self.table, self.user = table, user

    def learn(self, expression: Expression) -> tuple[Values, Memory]:
        """The expression's values, with splines, scalings and levels built on these rows."""
        learnt = self.learnt(expression)
        return learnt.values, learnt.memory

    def learnt(self, expression: Expression) -> Learnt:
        if expression not in self.table.evaluated:
            self.table.evaluated[expression] = self._learnt_afresh(expression)
        return self.table.evaluated[expression]

    def _learnt_afresh(self, expression: Expression) -> Learnt:
        if isinstance(expression, Undefined):
            return Learnt(self.apply(expression, Memory()), Memory(), [])
        if isinstance(expression, Filled):
            rows = self.filled_rows(expression)
            seen = self._where_seen(expression, rows).learnt(_plain(expression))
            fill = None if isinstance(seen.values, Levels) else np.asarray(seen.values.mean(axis=0))
            memory = replace(seen.memory, fill=fill)
            return Learnt(_spread(seen.values, rows, memory), memory, seen.unmet)
        if (kept := self.table.bases.get(expression)) is not None:
            return Learnt(self.apply(expression, kept), kept, [])
        run = Run(self.table, self.user, expression, None)
        values = run.defined_values()
        if isinstance(values, Levels):
            run.memory.levels = values.levels
        return Learnt(values, run.memory, run.unmet)

    def apply(self, expression: Expression, memory: Memory) -> Values:
        """The expression's values, with the splines, scalings and levels of an earlier table."""
        if isinstance(expression, Undefined):
            return self.filled_rows(expression).astype(float)
        if isinstance(expression, Filled):
            rows = self.filled_rows(expression)
            seen = self._where_seen(expression, rows).apply(_plain(expression), memory)
            return _spread(seen, rows, memory)
        values = Run(self.table, self.user, expression, memory).defined_values()
        if memory.levels is None:
            if not isinstance(values, Levels):
                return values
            raise DataError(
                f"{expression.name!r} was numeric in the fit but holds {listing(values.levels, 3)} "
                "here. Convert it to numbers."
            )
        assert isinstance(values, Levels)
        found, known = spelt_as(values.levels, memory.levels), set(memory.levels)
        if unseen := [level for level in found if level not in known]:
            rows = np.array([level not in known for level in found])[values.codes]
            raise DataError(
                f"{expression.name!r} has levels that the fit never saw ({listing(unseen)}) in "
                f"{self.table.where(rows)}. Recode them to one of {listing(memory.levels)}."
            )
        return Levels(recode(values.codes, found, memory.levels), memory.levels, values.contrast)

    def gaps(self, expression: Expression, memory: Memory | None = None) -> dict[str, Array]:
        """For each variable whose gaps leave the expression undefined, the rows where they do.

        is.na(x) and ifelse(is.na(x), 0, x) have none.
        """
        return Run(self.table, self.user, expression, memory).harmful_gaps()

    def filled_rows(self, expression: Filled | Undefined) -> Array:
        gaps = self.gaps(_plain(expression))
        masks = [gaps[name] for name in expression.gappy if name in gaps]
        return np.any([np.zeros(len(self.table), dtype=bool), *masks], axis=0)

    def _where_seen(self, expression: Expression, rows: Array) -> Evaluator:
        if rows.all():
            raise DataError(
                f"{expression.name!r}, used by {self.user}, has a gap in each of the {len(rows)} "
                "rows that need it. Leave it out."
            )
        return Evaluator(self.table.only(expression.variables).take(~rows), self.user)


def _plain(expression: Expression) -> Expression:
    return Expression(expression.code, expression.name, expression.variables)


def _spread(seen: Values, filled: Array, memory: Memory) -> Values:
    """Values for all rows, from those of the rows that are not `filled`."""
    if isinstance(seen, Levels):
        levels = list(dict.fromkeys([*seen.levels, GAP_LEVEL]))
        codes = np.full(len(filled), levels.index(GAP_LEVEL))
        codes[~filled] = seen.codes
        return Levels(codes, levels, seen.contrast)
    values = np.empty((len(filled), *seen.shape[1:]))
    values[filled], values[~filled] = memory.fill, seen
    return values
