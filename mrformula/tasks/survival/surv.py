"""The response Surv(time, event), read as R reads it."""

from __future__ import annotations

import ast
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrformula.errors import DataError, DataWarning, FormulaError, listing, warn
from mrformula.formula.engines import Levels
from mrformula.formula.evaluation import Evaluator
from mrformula.formula.parsing import Formula
from mrformula.formula.syntax import Expression
from mrformula.frames.columns import as_numbers, plain_level
from mrformula.frames.table import Table
from mrformula.frames.times import time_kind
from mrformula.numerics.arrays import Array

FORM = "mr_survival takes 'Surv(time, event) ~ arm'"
USER = "the response"
CENSORING_FLAG = re.compile(r"(?i)cnsr|(is_?)?censor(ed|ing)?")  # ACTG 175's cens marks the event


@dataclass(frozen=True)
class Surv:
    call: Expression
    time: Expression
    event: Expression | None  # without it, nobody is censored

    @classmethod
    def of(cls, main: Formula) -> Surv:
        left = main.response
        call = None if left is None else ast.parse(left.code, mode="eval").body
        if left is None or not isinstance(call, ast.Call) or ast.unparse(call.func) != "Surv":
            raise FormulaError(
                f"{FORM}, or '~ 1' on the right for one sample; not {main.text!r}. The event is 1 "
                "where it was observed, and 0 where the time is censored."
            )
        named = {each.arg: each.value for each in call.keywords}
        kind = ast.unparse(named.pop("type", ast.Constant("right")))
        unnamed = [name for name in ("time", "event") if name not in named]
        if len(call.args) > len(unnamed) or "time2" in named or kind != "'right'":
            raise FormulaError(
                f"{left.name} has start and stop times, or another type of censoring. mr_survival "
                "takes one row for each subject, followed from time zero, and no late entry or "
                "covariates that change. Write Surv(time, event), with the time since baseline."
            )
        named |= dict(zip(unnamed, call.args, strict=False))
        if set(named) - {"event"} != {"time"}:
            raise FormulaError(f"{left.name} takes a time and an event. Write Surv(time, event).")
        event = _argument(named["event"], left) if "event" in named else None
        return cls(left, _argument(named["time"], left), event)

    def is_duration(self, table: Table) -> bool:
        """If so, the times count days."""
        return any(time_kind(table.column(name)) for name in self.time.variables)

    def times(self, table: Table) -> Array:
        name, times = self.time.name, Evaluator(table, USER).learn(self.time)[0]
        is_date = self.time.is_column and time_kind(table.column(self.time.variables[0])) == "date"
        if is_date or isinstance(times, Levels) or times.ndim != 1:
            raise DataError(
                f"The time {name!r} must hold numbers or durations. From dates, write "
                "Surv(end - start, event)."
            )
        if (times < 0).any():
            raise DataError(
                f"The time {name!r} is negative in {table.where(times < 0)}. Correct those values, "
                "and check for a code that stands for a missing one."
            )
        return times

    def events(self, table: Table, whole: Table) -> tuple[Array, list[str]]:
        """Which rows had the event, and a note if that is not plain. `whole` has all the data."""
        if self.event is None:
            return np.ones(len(table), dtype=bool), []
        name, codes = self.event.name, _codes(self.event, table)
        distinct = set(np.unique(codes))
        if distinct == {1}:  # only the rows outside a subset can tell whether this means censored
            is_known = ~np.any([whole.gaps(each) for each in self.call.variables], axis=0)
            distinct |= {2} & set(_codes(self.event, whole.take(is_known)))
        if distinct <= {0, 1}:
            return codes == 1, _doubts_about_name(self.event)
        if distinct <= {1, 2}:
            return codes == 2, [f"As in R, {name} is read as 2 for an event and 1 for censored."]
        raise _unknown_codes(name, [plain_level(each) for each in sorted(distinct)])


def _doubts_about_name(event: Expression) -> list[str]:
    if not (event.is_column and CENSORING_FLAG.fullmatch(event.name)):
        return []
    doubt = (
        f"{event.name} = 1 is read as the event, but that name usually marks censoring, as in an "
        f"ADaM file. If it does, write Surv(time, {event.name} == 0); if not, write == 1."
    )
    warn(doubt, DataWarning)
    return [doubt]


def _argument(node: ast.expr, call: Expression) -> Expression:
    code = ast.unparse(node)
    variables = tuple(name for name in call.variables if f"Q({name!r})" in code)
    return Expression(code, re.sub(r"Q\('([^']*)'\)", r"\1", code), variables)


def _codes(event: Expression, table: Table) -> Array:
    values = Evaluator(table, USER).learn(event)[0]
    if not isinstance(values, Levels):
        if values.ndim != 1:
            raise FormulaError(f"The event {event.name!r} has several columns. Give one.")
        return values
    if any(isinstance(level, str) for level in values.levels):
        raise _unknown_codes(event.name, values.levels)
    return np.array(values.levels, dtype=float)[values.codes]


def _unknown_codes(name: str, codes: list[Any]) -> DataError:
    rivals = (
        " Any other kind of event then counts as censoring, which overstates the risk: competing "
        "risks are not covered."
    )
    return DataError(
        f"The event {name!r} has the codes {listing(codes, 5)}, and must be 0 and 1, 1 and 2, or "
        f"true and false. Say which is the event, as in Surv(time, {name} == {codes[-1]!r})."
        + rivals
        * (len(codes) > 2)
    )


def read_times(given: Any, argument: str, *, is_duration: bool) -> Array:
    """An argument's times, in the unit of the response's."""
    values = given if np.ndim(given) == 0 or hasattr(given, "dtype") else np.array(given)
    kind = time_kind(values)
    if kind == "duration" and not is_duration:
        raise FormulaError(
            f"{argument} is a duration, but the times are plain numbers. Give it in their unit."
        )
    is_valid = kind == "duration" or np.asarray(values).dtype.kind in "iuf"
    times = np.ravel(as_numbers(values)) if is_valid else np.array([])
    if not times.size or not (np.isfinite(times) & (times >= 0)).all():
        raise FormulaError(
            f"{argument} takes numbers or durations since baseline, of zero or more; not {given!r}."
        )
    return times


def exactly(time: float) -> str:
    """A time for a message, which works as a horizon when it is typed back."""
    return np.format_float_positional(time, trim="-")
