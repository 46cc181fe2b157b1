"""The response Surv(time, event), read as R reads it."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import chi2_contingency

from mrformula.errors import DataError, DataWarning, FormulaError, listing, warn
from mrformula.formula.engines import Levels
from mrformula.formula.evaluation import Evaluator
from mrformula.formula.parsing import Formula
from mrformula.formula.suspect_terms import misspelt_levels
from mrformula.formula.syntax import Expression, arguments_of
from mrformula.frames.columns import plain_level
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array
from mrformula.tasks.survival.times import USER, are_dates, tied

FORM = "mr_survival takes 'Surv(time, event) ~ arm'"
# ACTG 175's `cens` marks the event, and so does `uncensored`.
CENSORING_FLAG = re.compile(r"(?i)(?<!un)(?<!no[nt])(?<!no[nt][_. ])(cnsr|censor)")
MOST_CHOICES = 4
BY_CHANCE = 0.01  # the p-value below which times are missing more on one side of the event


@dataclass(frozen=True)
class Surv:
    call: Expression
    time: Expression
    event: Expression | None  # without it, nobody is censored

    @classmethod
    def of(cls, main: Formula) -> Surv:
        left = main.response
        call = None if left is None else ast.parse(left.code, mode="eval").body
        is_surv = isinstance(call, ast.Call) and ast.unparse(call.func) == "Surv"
        if left is None or not is_surv or not left.name.startswith("Surv"):
            raise FormulaError(
                f"{FORM}, or '~ 1' on the right for one sample; not {main.text!r}. The event is 1 "
                "where it was observed, and 0 where the time is censored."
            )
        arguments = arguments_of(left)
        named = {keyword: each for keyword, each in arguments if keyword}
        positional = [each for keyword, each in arguments if not keyword]
        kind = named.pop("type").code.strip("'\"") if "type" in named else "right"
        unnamed = [name for name in ("time", "event") if name not in named]
        if len(positional) > len(unnamed) or "time2" in named or kind != "right":
            raise FormulaError(
                f"{left.name} has start and stop times, or another type of censoring. mr_survival "
                "takes one row for each subject, followed from time zero, and no late entry, "
                "recurrent events or covariates that change. If each subject has one row, which "
                "starts at their baseline, write Surv(stop - start, event)."
            )
        named |= dict(zip(unnamed, positional, strict=False))
        if set(named) - {"event"} != {"time"}:
            raise FormulaError(f"{left.name} takes a time and an event. Write Surv(time, event).")
        return cls(left, named["time"], named.get("event"))

    @property
    def parts(self) -> list[Expression]:
        return [self.time] if self.event is None else [self.time, self.event]

    @property
    def origins(self) -> set[str]:
        """The columns that only say when the clock started, as `start` does in end - start."""
        uses = list(_columns_by_sign(ast.parse(self.time.code, mode="eval")))
        added = {name for name, is_subtracted in uses if not is_subtracted}
        return set(self.time.variables) - added - set(self.event.variables if self.event else ())

    def check_columns(self, table: Table) -> None:
        for part in self.parts:
            if not part.variables:
                Evaluator(table, USER).learn(part)  # names a misspelt column

    def doubt_about_gaps(self, table: Table) -> str:
        """Why rows that lack a time or an event must not be dropped, or an empty string."""
        if self.event is None:
            return ""
        lacks_time, lacks_event = (Evaluator(table, USER).gap_rows(each) for each in self.parts)
        if not (lacks_time | lacks_event).any() or lacks_event.all():
            return ""
        codes = _codes(self.event, table.take(~lacks_event))
        if lacks_event.any() and len(set(codes)) == 1:
            return (
                f"The event {self.event.name!r} is missing in {table.where(lacks_event)} and is "
                f"{plain_level(codes[0])!r} in all the others, so dropping rows would leave "
                "only events or only censored times. If a gap means that there was no event, write "
                f"Surv({self.time.name}, !is.na({self.event.as_operand}))."
            )
        by_code = pd.crosstab(codes, lacks_time[~lacks_event])
        if min(by_code.shape) < 2 or chi2_contingency(by_code).pvalue > BY_CHANCE:
            return ""
        shares = by_code[True] / by_code.sum(axis=1)
        most, least = plain_level(shares.idxmax()), plain_level(shares.idxmin())
        return (
            f"The time {self.time.name!r} is missing in {table.where(lacks_time)}, among them "
            f"{shares.max():.0%} of those whose event is coded {most!r} but "
            f"{shares.min():.0%} of those coded {least!r}. Dropping them would bias the "
            "risk. Give every subject a time: that of the event or, if censored, of the last "
            f"contact, as in ifelse(is.na({self.time.as_operand}), last_contact, "
            f"{self.time.as_operand})."
        )

    def times(self, table: Table) -> Array:
        name, times = self.time.name, Evaluator(table, USER).learn(self.time)[0]
        if isinstance(times, Levels) or times.ndim != 1 or are_dates(self.time, table):
            raise DataError(
                f"The time {name!r} must hold numbers or durations. From dates, write "
                "Surv(end - start, event)."
            )
        times = np.where(tied(times, np.zeros(1)) == 0, 0, times)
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
        codes = _codes(self.event, table)
        distinct = set(np.unique(codes))
        if distinct == {1}:  # only the rows outside a subset can tell whether this means censored
            is_known = ~Evaluator(whole, USER).gap_rows(self.event)
            distinct |= {2} & set(_codes(self.event, whole.take(is_known)))
        if not (distinct <= {0, 1} or distinct <= {1, 2}):
            raise self._unknown_codes([plain_level(each) for each in sorted(distinct)])
        code = 2 if 2 in distinct else 1
        doubts = [*self._doubts_about_name(code)]
        doubts += [doubt for each in self.parts for doubt in misspelt_levels(each, table, USER)]
        for doubt in doubts:
            warn(doubt, DataWarning)
        as_in_r = f"As in R, {self.event.name} is read as 2 for an event and 1 for censored."
        return codes == code, [as_in_r, *doubts] if code == 2 else doubts

    def _with_event(self, code: object) -> str:
        assert self.event is not None
        return f"Surv({self.time.name}, {self.event.as_operand} == {code!r})"

    @property
    def _is_named_as_censoring(self) -> bool:
        return bool(self.event and self.event.is_column and CENSORING_FLAG.search(self.event.name))

    def _doubts_about_name(self, code: int) -> Iterator[str]:
        if self.event and self._is_named_as_censoring:
            yield (
                f"{self.event.name} = {code} is read as the event, but that name usually marks "
                "censoring. If it does, as in an ADaM file, where 0 is the event, write "
                f"{self._with_event(0)}. If {code} is the event, write {self._with_event(code)}."
            )

    def _unknown_codes(self, codes: list[Any]) -> DataError:
        assert self.event is not None
        if self._is_named_as_censoring and 0 in codes:
            remedy = (
                "In an ADaM file 0 is the event, and the other codes are reasons for censoring: "
                f"write {self._with_event(0)}. In any other file, say in that way which code is "
                "the event."
            )
        else:
            choices = " or ".join(map(self._with_event, codes[:MOST_CHOICES]))
            more = ", and so on" if len(codes) > MOST_CHOICES else ""
            remedy = f"Say which is the event: {choices}{more}."
            if len(codes) > 2:
                remedy += (
                    " Any other kind of event then counts as censoring, which overstates the "
                    "risk, unless you name it in competing=."
                )
        return DataError(
            f"The event {self.event.name!r} has the codes {listing(codes, 5)}, and must be 0 and "
            f"1, 1 and 2, or true and false. {remedy}"
        )


def _columns_by_sign(node: ast.AST, is_subtracted: bool = False) -> Iterator[tuple[str, bool]]:
    """Each use of a column in a time, and whether it is subtracted there from another column."""
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
            yield name, is_subtracted
        case ast.BinOp(end, ast.Sub(), start) | ast.Call(ast.Name("difftime"), [end, start, *_]):
            in_end = list(_columns_by_sign(end, is_subtracted))
            yield from in_end
            yield from _columns_by_sign(start, bool(in_end) and not is_subtracted)
        case _:
            for child in ast.iter_child_nodes(node):
                yield from _columns_by_sign(child, is_subtracted)


def _codes(event: Expression, table: Table) -> Array:
    """Numbers, or else text as objects."""
    values = Evaluator(table, USER).learn(event)[0]
    if not isinstance(values, Levels):
        if values.ndim != 1:
            raise FormulaError(f"The event {event.name!r} has several columns. Give one.")
        return values
    if any(isinstance(level, str) for level in values.levels):
        return np.array(list(map(str, values.levels)), dtype=object)[values.codes]
    return np.array(values.levels, dtype=float)[values.codes]
