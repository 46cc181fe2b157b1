"""What kind of variable has gaps: a factor, a count, or a number on some scale."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mrformula.errors import DataError
from mrformula.formula.encoding import FEW_LEVELS, MOST_LEVELS
from mrformula.formula.engines import Levels
from mrformula.formula.evaluation import Evaluator
from mrformula.formula.syntax import Expression, expressions_in
from mrformula.frames.columns import as_numbers, factorise, refuse_numbers_as_text
from mrformula.frames.table import Table
from mrformula.frames.times import as_times, in_days, time_kind
from mrformula.numerics.arrays import Array
from mrformula.numerics.families import BINOMIAL, GAUSSIAN, Family
from mrformula.tasks.covariates.scales import Scale, scale_of

POISSON = Family.named("poisson")
LEAST_DISPERSION = 0.8  # a count's variance over its mean; a score out of ten has less
EQUALITY = re.compile(r"==|!=|\bin\b")


@dataclass(frozen=True, eq=False)
class IncompleteVariable:
    """An incomplete variable. Its model sees numbers on its scale, or the codes of its levels."""

    name: str
    levels: pd.Series | None = None  # a value of each, in the column's own type
    scale: Scale = field(default_factory=Scale)
    looks_counted: bool = False
    anchor: pd.Timestamp | pd.Timedelta | None = None  # a value, if it holds dates or durations

    @property
    def n_levels(self) -> int:
        return 0 if self.levels is None else len(self.levels)

    @property
    def family(self) -> Family:
        """Of its model, where none is named."""
        return BINOMIAL if self.n_levels else GAUSSIAN

    @property
    def term(self) -> Expression:
        """How it enters the models that follow it in a chain."""
        text = self.name if self.name.isidentifier() else f"`{self.name}`"
        is_coded = self.levels is not None and self.n_levels > 2 and self.levels.dtype.kind in "fmM"
        (term,) = expressions_in(f"C({text})" if is_coded else self.scale.spell(text), [self.name])
        return term

    def numbers(self, column: pd.Series) -> Array:
        """The complete rows' values, as its model sees them."""
        if self.levels is None:
            return self.scale.forward(as_numbers(column))
        return factorise(column)[0].astype(float)

    def column(self, numbers: Array) -> pd.Series:
        if self.anchor is not None:
            return pd.Series(self.anchor + pd.to_timedelta(numbers - in_days(self.anchor), "D"))
        if self.levels is None:
            return pd.Series(self.scale.back(numbers))
        return self.levels.take(numbers.astype(int)).reset_index(drop=True)


def describe(name: str, uses: Sequence[Expression], table: Table) -> IncompleteVariable:
    """A variable's kind, from its type and from the expressions that read it, on complete rows."""
    column = table.column(name)
    uses = [use for use in uses if name in use.variables]
    codes, levels = factorise(column)
    is_number = column.dtype == float or time_kind(column)
    if is_number and len(levels) != 2 and not _has_levels(uses, len(levels), table):
        if time_kind(column):
            return IncompleteVariable(name, anchor=as_times(column).min())
        scale = scale_of(name, uses, table)
        return IncompleteVariable(
            name, None, scale, scale == Scale() and _looks_counted(column.to_numpy())
        )
    if any(use.is_column for use in uses):
        refuse_numbers_as_text(column, name)
    if len(levels) > MOST_LEVELS:
        raise DataError(
            f"{name!r} has gaps and is not a number, so it would be modelled as a factor with "
            f"{len(levels)} levels. Convert it to a number, or merge levels."
        )
    return IncompleteVariable(name, column.take(np.unique(codes, return_index=True)[1]))


def _has_levels(uses: Sequence[Expression], n_values: int, table: Table) -> bool:
    """Whether a formula tells a number's values apart, as C(x) and I(x == 2) do."""
    for use in uses:
        if len(use.variables) > 1:
            continue
        values = Evaluator(table, "the formula").learn(use)[0]
        if isinstance(values, Levels) and len(values.levels) == n_values:
            return True
        if n_values <= FEW_LEVELS and EQUALITY.search(use.code):
            return True
    return False


def _looks_counted(values: Array) -> bool:
    is_whole = (values % 1 == 0).all() and values.min() == 0 and (values == 1).any()
    return bool(is_whole and values.var() >= LEAST_DISPERSION * values.mean())
