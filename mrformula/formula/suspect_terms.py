"""Terms that can be fitted, but that are probably not what the writer meant."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import SequenceMatcher
from typing import Any

import numpy as np
import pandas as pd

from mrformula.errors import listing, suggestion
from mrformula.formula.engines import Levels
from mrformula.formula.evaluation import Evaluator, Values
from mrformula.formula.syntax import Expression, Undefined
from mrformula.formula.tracing import may_write_gaps
from mrformula.frames.columns import factorise, labels_among_numbers, plain_level
from mrformula.frames.table import Table

_are_vetted: ContextVar[bool] = ContextVar("are_vetted", default=False)


@contextmanager
def terms_taken_as_meant() -> Iterator[None]:
    """For a call that is repeated in a subgroup, where a sound term may well be constant."""
    token = _are_vetted.set(True)
    try:
        yield
    finally:
        _are_vetted.reset(token)


def doubts_about(
    expression: Expression, table: Table, user: str, *, is_main: bool = False
) -> Iterator[str]:
    """The main formula's terms show in its table, so there only a likely misspelling is doubted."""
    if _are_vetted.get():
        return
    learnt, where = Evaluator(table, user).learnt(expression), f"{expression.name!r} in {user}"
    # The rows that meet the test of ifelse(x == 99, NA, x) are no longer among those evaluated.
    unmet = [] if may_write_gaps(expression.code) else learnt.unmet
    if unmet := [pair for pair in unmet if not is_main or _is_misspelt(*pair)]:
        yield f"{where} has a comparison that no row meets.{_nearest(*unmet[0])}"
    elif not expression.is_offset and (value := _constant(learnt.values)) is not None:
        yield (
            f"{where} is {value!r} in every row, so it adjusts for nothing. Correct the term or "
            "remove it."
        )
    is_bare = expression.is_column and not isinstance(expression, Undefined)
    if is_bare and (labels := labels_among_numbers(table.column(expression.variables[0]))):
        yield (
            f"{where} holds numbers and the labels {listing(labels)}, and is taken for a factor. "
            "If it is a number, read it with read_stata's convert_categoricals=False; if not, "
            f"write C({expression.name})."
        )


def misspelt_levels(expression: Expression, table: Table, user: str) -> Iterator[str]:
    """For a response, which may well be constant: a level that is close to one in the data."""
    if not re.search(r"==|!=|\bin\b", expression.code):
        return
    for column, value in Evaluator(table, user).unmet(expression):
        if _is_misspelt(column, value):
            yield (
                f"{expression.name!r} in {user} has a comparison that no row meets."
                + _nearest(column, value)
            )


def _constant(values: Values) -> Any:
    if isinstance(values, Levels):
        return values.levels[0] if len(values.levels) == 1 else None
    return plain_level(values.flat[0]) if (values == values[0]).all() else None


def _is_misspelt(column: Any, value: Any) -> bool:
    return isinstance(value, str) and bool(suggestion(value, pd.Series(column).dropna().unique()))


def _nearest(column: Any, value: Any) -> str:
    if np.ndim(value) or np.ndim(column) != 1 or pd.isna(column).all():
        return " Correct it or remove it."
    column = pd.Series(column).dropna()
    if isinstance(value, str) or column.dtype in (object, "category"):
        wanted = str(value).strip().lower()
        nearest = max(
            factorise(column)[1],
            key=lambda level: SequenceMatcher(None, wanted, str(level).strip().lower()).ratio(),
        )
        return f" The nearest level to {plain_level(value)!r} is {nearest!r}."
    column = column.astype(float) if column.dtype.kind == "b" else column
    nearest = plain_level(column.iloc[(column - value).abs().argmin()])
    return f" The nearest value to {plain_level(value)!r} is {nearest!r}."
