"""Evaluating one expression of a formula on a table, and remembering what it learnt there."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, repeat
from typing import Any

import numpy as np
import pandas as pd

from mrformula.errors import (
    DataError,
    FormulaError,
    MRFormulaError,
    listing,
    on_clusters,
    on_other_rows,
)
from mrformula.formula import engines
from mrformula.formula.bytecode import compiled, compiled_for_gaps, uncalled_names
from mrformula.formula.engines import Levels
from mrformula.formula.foreign import guards
from mrformula.formula.functions.factors import GAP_LEVEL, Factor, with_first
from mrformula.formula.operators import Unmet, operations
from mrformula.formula.syntax import Expression, Filled, Undefined
from mrformula.formula.tracing import Trace, may_fill_gaps, may_write_gaps
from mrformula.formula.transforms import (
    BUILT_IN,
    REMEMBERING,
    STATEFUL,
    STATELESS,
    as_in_r,
    nearest_function,
)
from mrformula.frames.columns import as_numbers, recode, refuse_numbers_as_text, spelt_as, tidy
from mrformula.frames.reading import Reading, read_as, reading_of
from mrformula.frames.table import Table, unknown_column
from mrformula.frames.times import time_kind
from mrformula.numerics.arrays import Array

Values = Array | Levels
_INSTEAD = {
    **dict.fromkeys(("s", "rcs", "pspline", "lo"), " For a smooth curve, write ns(x, df=4)."),
    "tt": " Covariates that change with time are not covered.",
    "frailty": " Frailties and recurrent events are not covered.",
    "strata": " To adjust for a factor, write C(site).",
    **dict.fromkeys(("lag", "history"), " It is for the candidates of mr_gee."),
}
_SUMMARY = re.compile(r"\b(mean|median|sd|var|min|max|sum|range|IQR|mad) \(")
__all__ = ["Evaluator", "Learnt", "TermState", "Values"]


@dataclass
class TermState:
    """What an expression learnt from the rows it was built on."""

    states: list[dict[str, Any]] = field(default_factory=list)  # of the STATEFUL functions
    levels: list[Any] | None = None
    remembered: list[dict[str, Any]] = field(default_factory=list)  # by the REMEMBERING ones
    readings: dict[str, Reading] = field(default_factory=dict)  # of its variables
    fill: Array | None = None  # for a number that is Filled


class Run:
    """One evaluation. It learns, unless it is given the state of an earlier one."""

    def __init__(
        self, table: Table, user: str, expression: Expression, term_state: TermState | None
    ) -> None:
        self.table, self.user, self.expression = table, user, expression
        self.is_learning, self.term_state = term_state is None, term_state or TermState()
        self.unmet: Unmet = []
        self.gaps = {
            name: rows for name in expression.variables if (rows := table.gaps(name, user)).any()
        }
        self.may_have_gaps = bool(self.gaps) or may_write_gaps(expression.code)
        self._reached = np.zeros(len(table), dtype=bool)  # the rows where a gap reaches the value

    def harmful_gaps(self, *, may_guess: bool = True) -> dict[str, Array]:
        """If the expression cannot be evaluated beside its gaps, the guess is that all count."""
        if not self.may_have_gaps or self.expression.is_column:
            return self.gaps
        try:
            return self._gaps_among(_undefined(self._values()))
        except MRFormulaError as error:
            if not may_guess or isinstance(error.__cause__, NameError):
                raise  # no argument for gaps would mend it
            return self.gaps

    def defined_values(self) -> Values:
        self._refuse_infinities()
        try:
            values = self._values()
        except MRFormulaError:
            self._refuse_faults("missing", self.gaps)
            raise
        if (undefined := _undefined(values)).any():
            self._refuse_faults("missing", self._gaps_among(undefined))
            summarises = self.gaps and _SUMMARY.search(self.expression.code)
            raise DataError(
                f"{self.expression.name!r}, used by {self.user}, is undefined or infinite in "
                f"{self.table.where(undefined)}, and not because of a gap there. Choose a "
                "transform that is defined for every value, or correct those rows."
                + (" A summary of a column with gaps needs na.rm=TRUE." if summarises else "")
            )
        return values

    def is_date(self) -> bool:
        with np.errstate(all="ignore"):
            return time_kind(self._result()) == "date"

    def values_in(self, rows: Array) -> Values | None:
        """The values in some rows, computed among all of them. None if any is undefined."""
        with suppress(MRFormulaError):
            values = self._values()
            if not _undefined(values)[rows].any():
                if isinstance(values, Levels):
                    return replace(values, codes=values.codes[rows])
                return values[rows]
        return None

    def _gaps_among(self, undefined: Array) -> dict[str, Array]:
        """By the variable that lacks a value or, where none does, by the expression's own name."""
        is_gap = undefined if self.expression.is_column else undefined & self._reached
        harmful = {name: rows & is_gap for name, rows in self.gaps.items()}
        if may_write_gaps(self.expression.code) and not self.expression.is_column:
            harmful[self.expression.name] = is_gap & ~_any(self.gaps.values(), len(is_gap))
        return {name: rows for name, rows in harmful.items() if rows.any()}

    def _refuse_infinities(self) -> None:
        if re.search(r"is_?(in)?finite", self.expression.code):
            return  # the expression sees to them
        for name in self.expression.variables:
            column = self.table.column(name)
            if column.dtype == float:
                self._refuse_faults("infinite", {name: np.isinf(column.to_numpy())})

    def _refuse_faults(self, fault: str, faulty: dict[str, Array]) -> None:
        for name, rows in faulty.items():
            if rows.any():
                raise DataError(
                    f"{name!r} is {fault} in {self.table.where(rows)} and is used by "
                    f"{self.user}. Correct those values, or {on_other_rows()}."
                )

    def _values(self) -> Values:
        """With NaN, or the code -1, where the expression is undefined."""
        try:
            with np.errstate(all="ignore"):
                return self._classified(self._result())
        except MRFormulaError:
            raise
        except NameError as error:
            raise self._unknown(str(error.name)) from error
        except Exception as error:
            for name in uncalled_names(self.expression.code):
                if callable(BUILT_IN.get(name)) and name not in self.table.namespace:
                    raise self._unknown(name) from error
            for name in self.expression.variables:
                refuse_numbers_as_text(self.table.column(name), name)
            raise FormulaError(
                f"{self.expression.name!r}, used by {self.user}, cannot be evaluated "
                f"({type(error).__name__}: {error}). Check its arguments and its columns' types, "
                "or compute the term as a column."
            ) from error

    def _unknown(self, head: str) -> FormulaError:
        # Python names only the head of a dotted name, and Solar.R needs all of it.
        dotted = re.search(rf"\b{re.escape(head)}\b[\w.]*", self.expression.code)
        name = dotted[0] if dotted else head
        if f"{name} (" not in self.expression.code:
            return unknown_column(name, self.user, self.table.names)
        instead = _INSTEAD.get(name, "")
        instead += on_clusters() if name in ("cluster", "Error", "frailty") else ""
        remedy = instead or (
            f"{nearest_function(as_in_r(name))} Define or import it where you call the fit, or "
            "compute the term as a column."
        )
        return FormulaError(
            f"{as_in_r(name)}(), used by {self.user}, is not a function that formulas know.{remedy}"
        )

    def _column(self, name: str) -> pd.Series:
        column, readings = self.table.column(name, self.user), self.term_state.readings
        if self.is_learning:
            readings[name] = reading_of(column)
        elif name in readings:
            return read_as(column, readings[name], name)
        return column

    def _result(self) -> Any:
        if self.expression.is_column:
            return self._column(self.expression.variables[0])
        index = self.table.frame.index
        callers = self.table.namespace.keys() & compiled(self.expression.code).co_names
        names = self._names({name: self.table.namespace[name] for name in callers})
        names["Q"] = lambda name: self._column(name).copy().set_axis(index)
        if self.may_have_gaps:
            code, tree = compiled_for_gaps(self.expression.code, frozenset(callers))
            trace, names = Trace(len(index)), names | guards(index, is_legacy=self.table.is_legacy)
            result = eval(code, names | {"_traced": trace.record})
            self._reached = trace.gaps(tree)
        else:
            result = eval(compiled(self.expression.code, frozenset(callers)), names)
        if isinstance(result, pd.Series | pd.DataFrame) and len(result) == len(index):
            is_by_position = result.index.equals(pd.RangeIndex(len(index)))
            if not is_by_position and not result.index.equals(index):
                raise FormulaError(
                    f"{self.expression.name!r}, used by {self.user}, has another index than the "
                    "data, so its rows cannot be matched. Make it a column of the data."
                )
        return result

    def _names(self, callers: dict[str, Any]) -> dict[str, Any]:
        states = self._in_turn(self.term_state.states)
        remembered = self._in_turn(self.term_state.remembered)
        names = {**STATELESS, **engines.CONTRASTS, **operations(self.unmet)}
        for functions, kept in ((STATEFUL, states), (REMEMBERING, remembered)):
            names |= {name: partial(_with_state, call, kept) for name, call in functions.items()}
        for name, value in callers.items():
            if hasattr(value, "__patsy_stateful_transform__"):
                value = partial(_with_state, partial(_patsy_transform, value), states)
            names[name] = value
        return names

    def _in_turn(self, states: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
        """A state for each call. One that an older result lacks must not look ready to learn."""
        if not self.is_learning:
            yield from chain(states, repeat({"levels": None}))
        while True:
            states.append({})
            yield states[-1]

    def _classified(self, result: Any) -> Values:
        expression = self.expression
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
                return np.asarray(column, dtype=float)
            column = column if expression.is_column else tidy(pd.Series(column))
            if (column.dtype == float or time_kind(column)) and self.term_state.levels is None:
                return as_numbers(column)
            if self.is_learning:
                _refuse_as_levels(column, expression.name)
            result = Factor(column)
        codes, levels = result.coded()
        if self.is_learning and result.reference is not None:
            moved = with_first(levels, result.reference)
            codes, levels = recode(codes, levels, moved), moved
        return Levels(codes, levels, result.contrast, result)


def _any(masks: Iterable[Array], length: int) -> Array:
    return np.any([np.zeros(length, dtype=bool), *masks], axis=0)


def _undefined(values: Values) -> Array:
    if isinstance(values, Levels):
        return values.codes < 0
    return np.asarray(~np.isfinite(values).reshape(len(values), -1).all(axis=1))


def _refuse_as_levels(column: pd.Series, name: str) -> None:
    if column.dtype == object and pd.api.types.infer_dtype(column) == "time":
        raise DataError(f"{name!r} holds times of day. Convert it to hours, or wrap it in C().")
    refuse_numbers_as_text(column, name)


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


@dataclass(frozen=True)
class Learnt:
    values: Values
    term_state: TermState
    unmet: Unmet


class Evaluator:
    """Evaluates the expressions of one formula, which messages call `user`."""

    def __init__(self, table: Table, user: str) -> None:
        self.table, self.user = table, user

    def learn(self, expression: Expression) -> tuple[Values, TermState]:
        """The expression's values, with splines, scalings and levels built on these rows."""
        learnt = self.learnt(expression)
        return learnt.values, learnt.term_state

    def learnt(self, expression: Expression) -> Learnt:
        if expression not in self.table.evaluated:
            self.table.evaluated[expression] = self._learnt_afresh(expression)
        return self.table.evaluated[expression]

    def _learnt_afresh(self, expression: Expression) -> Learnt:
        if isinstance(expression, Undefined):
            return Learnt(self.apply(expression, TermState()), TermState(), [])
        if isinstance(expression, Filled):
            rows = self.filled_rows(expression)
            seen = self._where_seen(expression, rows).learnt(_plain(expression))
            fill = None if isinstance(seen.values, Levels) else np.asarray(seen.values.mean(axis=0))
            term_state = replace(seen.term_state, fill=fill)
            return Learnt(_spread(seen.values, rows, term_state), term_state, seen.unmet)
        if (kept := self.table.bases.get(expression)) is not None:
            return Learnt(self.apply(expression, kept), kept, [])
        run = Run(self.table, self.user, expression, None)
        values = run.defined_values()
        if isinstance(values, Levels):
            run.term_state.levels = values.levels
        return Learnt(values, run.term_state, run.unmet)

    def apply(self, expression: Expression, term_state: TermState) -> Values:
        """The expression's values, with the splines, scalings and levels of an earlier table."""
        if isinstance(expression, Undefined):
            return self.filled_rows(expression).astype(float)
        if isinstance(expression, Filled):
            rows = self.filled_rows(expression)
            seen = self._where_seen(expression, rows).apply(_plain(expression), term_state)
            return _spread(seen, rows, term_state)
        values = Run(self.table, self.user, expression, term_state).defined_values()
        if not isinstance(values, Levels):  # a run makes a factor of whatever was one in the fit
            return values
        if term_state.levels is None:
            raise DataError(
                f"{expression.name!r} was numeric in the fit but holds {listing(values.levels, 3)} "
                "here. Convert it to numbers."
            )
        spelt, known = spelt_as(values.levels, term_state.levels), set(term_state.levels)
        if unseen := [level for level in spelt if level not in known]:
            rows = np.array([level not in known for level in spelt])[values.codes]
            raise DataError(
                f"{expression.name!r} has levels that the fit never saw ({listing(unseen)}) in "
                f"{self.table.where(rows)}. Recode them to one of {listing(term_state.levels)}."
            )
        return Levels(
            recode(values.codes, spelt, term_state.levels), term_state.levels, values.contrast
        )

    def gaps(self, expression: Expression, term_state: TermState | None = None) -> dict[str, Array]:
        """For each variable whose gaps leave the expression undefined, the rows where they do.

        is.na(x) and ifelse(is.na(x), 0, x) have none. The gaps that an expression writes, as
        ifelse(x == 99, NA, x) does, go under its own name.
        """
        if term_state is not None:
            return Run(self.table, self.user, expression, term_state).harmful_gaps()
        if (key := ("gaps", expression)) not in self.table.evaluated:
            self.table.evaluated[key] = Run(self.table, self.user, expression, None).harmful_gaps()
        return self.table.evaluated[key]

    def response_gaps(self, expression: Expression) -> dict[str, Array]:
        """The same for a response, whose gaps raise no error that would reveal a wrong guess."""
        run = Run(self.table, self.user, expression, None)
        if self.table.is_legacy:
            return run.gaps
        if (key := ("response gaps", expression)) not in self.table.evaluated:
            may_guess = not may_fill_gaps(expression.code, len(expression.variables))
            self.table.evaluated[key] = run.harmful_gaps(may_guess=may_guess)
        return self.table.evaluated[key]

    def gap_rows(self, expression: Expression) -> Array:
        """The rows in which a response, or a condition, is a gap."""
        return _any(self.response_gaps(expression).values(), len(self.table))

    def values_in(self, expression: Expression, rows: Array) -> Values:
        """The expression's values in the `rows` where it is no gap.

        As in R, a summary such as median(x) is of all rows. If a gap spoils it, it is of `rows`.
        """
        if not (rows.all() or expression.is_column or self.table.is_legacy):
            values = Run(self.table, self.user, expression, None).values_in(rows)
            if values is not None:
                return values
        with suppress(FormulaError):  # with every column, its message can offer the one meant
            if not rows.all():
                used = self.table.only(expression.variables)
                return Evaluator(used.take(rows), self.user).learn(expression)[0]
        return Evaluator(self.table.take(rows), self.user).learn(expression)[0]

    def is_date(self, expression: Expression) -> bool:
        """Whether values that `learn` counts in days were dates, and not durations or numbers."""
        return Run(self.table, self.user, expression, None).is_date()

    def unmet(self, expression: Expression) -> Unmet:
        """The expression's comparisons that no row meets, whatever its gaps."""
        run = Run(self.table, self.user, expression, None)
        if not expression.is_column:
            run.values_in(np.ones(len(self.table), dtype=bool))
        return run.unmet

    def with_gaps(self, expression: Expression) -> pd.Series:
        """The expression as a column, with its gaps."""
        rows = ~self.gap_rows(expression)
        values = self.values_in(expression, rows) if rows.any() else np.empty(0)
        if isinstance(values, Levels):
            values = pd.Series(values.levels).to_numpy()[values.codes]
        if values.size != len(values):
            raise FormulaError(f"{expression.name!r}, used by {self.user}, has several columns.")
        return pd.Series(values.ravel(), np.flatnonzero(rows)).reindex(range(len(rows)))

    def filled_rows(self, expression: Filled | Undefined) -> Array:
        gaps = self.gaps(_plain(expression))
        return _any((gaps[name] for name in expression.gappy if name in gaps), len(self.table))

    def _where_seen(self, expression: Expression, rows: Array) -> Evaluator:
        if rows.all():
            raise DataError(
                f"{expression.name!r}, used by {self.user}, has a gap in each of the {len(rows)} "
                "rows that need it. Leave it out."
            )
        return Evaluator(self.table.only(expression.variables).take(~rows), self.user)


def _plain(expression: Expression) -> Expression:
    return Expression(expression.code, expression.name, expression.variables)


def _spread(seen: Values, filled: Array, term_state: TermState) -> Values:
    """Values for all rows, from those of the rows that are not `filled`."""
    if isinstance(seen, Levels):
        levels = list(dict.fromkeys([*seen.levels, GAP_LEVEL]))
        codes = np.full(len(filled), levels.index(GAP_LEVEL))
        codes[~filled] = seen.codes
        return Levels(codes, levels, seen.contrast)
    values = np.empty((len(filled), *seen.shape[1:]))
    values[filled], values[~filled] = term_state.fill, seen
    return values
