"""Evaluating one expression of a formula, and remembering what it learnt from the data."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mrformula.errors import DataError, FormulaError, MRFormulaError, listing
from mrformula.formula import engines
from mrformula.formula.engines import Levels
from mrformula.formula.operators import OPERATIONS, compiled
from mrformula.formula.syntax import Expression
from mrformula.formula.transforms import STATEFUL, STATELESS, Factor, recode, releveled
from mrformula.frames.columns import holds_dates, refuse_numbers_as_text, tidy
from mrformula.frames.table import Table, unknown_column
from mrformula.numerics.arrays import Array


@dataclass
class Memory:
    """What an expression learnt from the rows it was built on."""

    states: list[dict[str, Any]] = field(default_factory=list)
    levels: list[Any] | None = None


class Evaluator:
    """Evaluates the expressions of one formula, which messages call `user`."""

    def __init__(self, table: Table, user: str) -> None:
        self.table, self.user = table, user

    def learn(self, expression: Expression) -> tuple[Array | Levels, Memory]:
        """The expression's values, with splines, scalings and levels built on these rows."""
        if expression.code not in self.table.evaluated:
            memory = Memory()
            values = self._values(expression, memory, learning=True)
            if isinstance(values, Levels):
                memory.levels = values.levels
            self.table.evaluated[expression.code] = values, memory
        return self.table.evaluated[expression.code]

    def apply(self, expression: Expression, memory: Memory) -> Array | Levels:
        """The expression's values, with the splines, scalings and levels of an earlier table."""
        values = self._values(expression, memory, learning=False)
        if memory.levels is None:
            if not isinstance(values, Levels):
                return values
            raise DataError(
                f"{expression.name!r} was numeric in the fit but holds {listing(values.levels, 3)} "
                "here. Convert it to numbers."
            )
        assert isinstance(values, Levels)
        seen = set(memory.levels)
        if unseen := [level for level in values.levels if level not in seen]:
            rows = np.array([level not in seen for level in values.levels])[values.codes]
            raise DataError(
                f"{expression.name!r} has levels that the fit never saw ({listing(unseen)}) in "
                f"{self.table.where(rows)}. Recode them to one of {listing(memory.levels)}."
            )
        codes = recode(values.codes, values.levels, memory.levels)
        return Levels(codes, memory.levels, values.contrast)

    def _values(self, expression: Expression, memory: Memory, *, learning: bool) -> Array | Levels:
        for name in expression.variables:
            self._check_variable(name)
        try:
            with np.errstate(all="ignore"):
                result = self._run(expression, memory, learning)
            return self._classified(expression, result, memory.levels is not None, learning)
        except MRFormulaError:
            raise
        except NameError as error:
            # Python names only the head of a dotted name, and Solar.R needs all of it.
            dotted = re.search(rf"\b{re.escape(str(error.name))}[\w.]*", expression.code)
            name = dotted[0] if dotted else str(error.name)
            if f"{name} (" not in expression.code or name != error.name:
                raise unknown_column(name, self.user, self.table.names) from error
            raise FormulaError(
                f"{name}(), used by {self.user}, is not a function that formulas know. Define or "
                "import it where you call the fit, or compute the term as a column."
            ) from error
        except Exception as error:
            for name in expression.variables:
                refuse_numbers_as_text(self.table.column(name), name)
            raise FormulaError(
                f"{expression.name!r}, used by {self.user}, cannot be evaluated "
                f"({type(error).__name__}: {error}). Check its arguments and its columns' types."
            ) from error

    def _check_variable(self, name: str) -> None:
        column = self.table.column(name, self.user)
        if column.dtype == float and np.isfinite(column.to_numpy()).all():
            return
        faults = {"missing": column.isna()}
        if not holds_dates(column):
            faults["infinite"] = column.isin([np.inf, -np.inf])
        for fault, rows in faults.items():
            if rows.any():
                raise DataError(
                    f"{name!r} is {fault} in {self.table.where(rows.to_numpy())} and is used by "
                    f"{self.user}. Correct those values or remove those rows."
                )

    def _run(self, expression: Expression, memory: Memory, learning: bool) -> Any:
        if expression.is_column:
            return self.table.column(expression.variables[0])
        states = _new_states(memory) if learning else iter(memory.states)
        names = {**STATELESS, **engines.CONTRASTS, **OPERATIONS}
        names |= {name: partial(_with_state, call, states) for name, call in STATEFUL.items()}
        for name in compiled(expression.code).co_names:
            if name in self.table.namespace:
                names[name] = self.table.namespace[name]
            if hasattr(names.get(name), "__patsy_stateful_transform__"):
                names[name] = partial(_with_state, partial(_patsy_transform, names[name]), states)
        index = self.table.frame.index
        names["Q"] = lambda name: self.table.column(name, self.user).copy().set_axis(index)
        result = eval(compiled(expression.code), names)
        if isinstance(result, pd.Series | pd.DataFrame) and len(result) == len(index):
            is_by_position = result.index.equals(pd.RangeIndex(len(index)))
            if not is_by_position and not result.index.equals(index):
                raise FormulaError(
                    f"{expression.name!r}, used by {self.user}, has another index than the data, "
                    "so its rows cannot be matched. Make it a column of the data."
                )
        return result

    def _classified(
        self, expression: Expression, result: Any, was_categorical: bool, learning: bool
    ) -> Array | Levels:
        column = result.column if isinstance(result, Factor) else result
        if np.ndim(column) not in (1, 2) or len(column) != len(self.table):
            if not expression.variables and expression.name.isidentifier():
                raise unknown_column(expression.name, self.user, self.table.names)
            raise FormulaError(
                f"{expression.name!r}, used by {self.user}, has shape {np.shape(column)} but the "
                f"data have {len(self.table)} rows. Make it a column of the data."
            )
        if not isinstance(result, Factor):
            if np.ndim(column) == 2:
                return self._finite(expression, np.asarray(column, dtype=float))
            column = column if expression.is_column else tidy(pd.Series(column))
            if column.dtype == float and not was_categorical:
                return self._finite(expression, column.to_numpy())
            if holds_dates(column):
                raise DataError(
                    f"{expression.name!r} holds dates or durations. Convert it to a number, such "
                    "as days since entry, or wrap it in C()."
                )
            if learning:
                refuse_numbers_as_text(column, expression.name)
            result = Factor(column)
        codes, levels = result.coded()
        if learning and result.reference is not None:
            codes, levels = releveled(codes, levels, result.reference)
        self._refuse_undefined(expression, codes < 0)
        return Levels(codes, levels, result.contrast)

    def _finite(self, expression: Expression, values: Array) -> Array:
        finite = np.isfinite(values).reshape(len(values), -1)
        self._refuse_undefined(expression, np.asarray(~finite.all(axis=1)))
        return values

    def _refuse_undefined(self, expression: Expression, rows: Array) -> None:
        if rows.any():
            raise DataError(
                f"{expression.name!r}, used by {self.user}, is undefined or infinite in "
                f"{self.table.where(rows)} although its variables are observed there. Choose a "
                "transform that is defined for every value, or correct those rows."
            )


def _new_states(memory: Memory) -> Iterator[dict[str, Any]]:
    while True:
        memory.states.append({})
        yield memory.states[-1]


def _with_state(
    transform: Callable[..., Any], states: Iterator[dict[str, Any]], *args: Any, **kwargs: Any
) -> Any:
    return transform(*args, _state=next(states), **kwargs)


def _patsy_transform(function: Any, *args: Any, _state: dict[str, Any], **kwargs: Any) -> Any:
    """Run a transform written to patsy's protocol, such as patsy.te or the caller's own."""
    if not _state:
        _state["transform"] = function.__patsy_stateful_transform__()
        _state["transform"].memorize_chunk(*args, **kwargs)
        _state["transform"].memorize_finish()
    return _state["transform"].transform(*args, **kwargs)
