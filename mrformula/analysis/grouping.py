"""Reading `by=`, which divides the rows by columns or conditions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mrformula.errors import DataError, FormulaError
from mrformula.formula.engines import Levels
from mrformula.formula.evaluation import Evaluator
from mrformula.formula.syntax import Expression, parse_expression
from mrformula.frames.columns import factorise
from mrformula.frames.table import Table
from mrformula.inference.labels import Cell
from mrformula.numerics.arrays import Array, rows_by_cell

By: TypeAlias = str | Sequence[str] | None

GAP = -1


def names_in(by: By) -> list[str]:
    names = [by] if isinstance(by, str) else [] if by is None else by
    is_listed = pd.api.types.is_list_like(names)
    if not is_listed or not all(isinstance(name, str) for name in names):
        raise FormulaError(
            f"by= takes a column's name or a list of names, and not this {type(by).__name__}. Add "
            "the values to the data as a column, and name that."
        )
    names = list(names)
    if repeated := [name for name in names if names.count(name) > 1]:
        raise FormulaError(f"by= names {repeated[0]!r}, which is already in use. Name it once.")
    return names


@dataclass(frozen=True)
class Grouping:
    """The level of each row, for one entry of `by`."""

    name: str
    codes: Array  # GAP where it is not known
    levels: list[Any]
    is_factor: bool = True  # if not, its levels are the values of a number

    @classmethod
    def of_column(cls, name: str, column: pd.Series) -> Grouping:
        codes, levels = factorise(column)
        return cls(name, codes, levels, column.dtype != float)

    @classmethod
    def read(cls, name: str, table: Table, user: str = "by=") -> Grouping:
        """From a column, or from an expression such as "cd40 > 350"."""
        expression = expression_of(name, table.names)
        if expression.is_column:
            return cls.of_column(name, table.column(expression.variables[0], user))
        evaluator = Evaluator(table, user)
        is_known = ~evaluator.gap_rows(expression)
        values = evaluator.values_in(expression, is_known) if is_known.any() else None
        if not isinstance(values, Levels):
            return cls.of_column(name, evaluator.with_gaps(expression))
        codes = np.full(len(table), GAP)
        codes[is_known] = values.codes
        return cls(name, codes, list(values.levels))

    def refuse_gaps(self, table: Table) -> None:
        if (gaps := self.codes == GAP).any():
            raise DataError(
                f"by={self.name!r} is missing in {table.where(gaps)}. Give those rows a level of "
                'their own, such as "unknown".'
            )


def expression_of(name: str, columns: Sequence[str]) -> Expression:
    if name in columns or name.isidentifier():  # the table names a misspelt column
        return Expression.of_column(name)
    return parse_expression(name, columns)


def crossed(groupings: Sequence[Grouping], length: int) -> tuple[list[Cell], list[Array]]:
    """Each combination of levels that occurs, and its rows. With no groupings, one of all rows."""
    members = rows_by_cell(length, [(each.codes, len(each.levels)) for each in groupings])
    cells = [
        {each.name: each.levels[each.codes[rows[0]]] for each in groupings} for rows in members
    ]
    return cells, members
