"""What a call needs of each row, and what `missing=` does where a row lacks it."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

import numpy as np

from mrformula.errors import DataError, listing
from mrformula.formula.evaluation import Evaluator
from mrformula.formula.parsing import Formula
from mrformula.formula.syntax import Expression
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array
from mrformula.problem.roles import Parsed
from mrformula.problem.specification import Missing

MAIN = "the main formula"
MOST_USERS_SHOWN = 3
_INDICATOR = re.compile(r"(I \( )?(not )?is_na \( Q\([^()]*\) \)( \))?")
Remedy = Literal["indicate", "model", "drop"]  # each covers the gaps that those before it do


@dataclass(frozen=True)
class Gap:
    """A variable's gaps, where they leave something that uses it undefined."""

    rows: Array
    users: list[str]
    remedy: Remedy  # the least that would do

    def __or__(self, other: Gap) -> Gap:
        remedy = max(self.remedy, other.remedy, key=get_args(Remedy).index)
        return Gap(self.rows | other.rows, list(dict.fromkeys(self.users + other.users)), remedy)


@dataclass(frozen=True)
class Needs:
    """All that a call reads from the data. A task that states this gets every kind of `missing`."""

    main: Formula
    candidates: Sequence[Parsed] = ()
    balance: Formula | None = None
    exempt: Collection[str] = ()  # variables whose gaps the task itself deals with
    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)  # by the argument's name
    can_model: bool = False  # whether missing="model" would cover gaps in the main formula
    response_parts: Sequence[Expression] = ()  # of a response such as Surv(), to read in its place

    @property
    def _in_response(self) -> Sequence[Expression]:
        return self.response_parts or ([self.main.response] if self.main.response else [])

    def _uses(self) -> Iterator[tuple[str, Sequence[Expression], Remedy]]:
        def plain(names: Sequence[str]) -> list[Expression]:
            return [Expression.of_column(name) for name in names]

        yield MAIN, self._in_response, "drop"
        yield MAIN, self.main.expressions, "model" if self.can_model else "drop"
        for each in self.candidates:
            if each.formula is None:
                yield each.label, plain(each.variables), "drop"
            else:
                yield each.label, each.formula.expressions, "indicate"
        yield "balance", self.balance.expressions if self.balance else (), "indicate"
        for argument, names in self.columns.items():
            yield argument, plain(names), "drop"

    @property
    def variables(self) -> list[str]:
        """Every column that is read, the response's first."""
        expressions = (each for _, used, _ in self._uses() for each in used)
        return list(dict.fromkeys(name for each in expressions for name in each.variables))

    def _gaps_of(self, expression: Expression, table: Table, user: str) -> dict[str, Array]:
        if expression in self._in_response:
            return Evaluator(table, "the response").response_gaps(expression)
        return Evaluator(table, user).gaps(expression)

    def gaps(self, table: Table) -> dict[str, Gap]:
        # A task that deals with the response's gaps deals with those that it writes, too.
        exempt = {*self.exempt, *(each.name for each in self._in_response if self.exempt)}
        by_variable: dict[str, Gap] = {}
        for user, expressions, remedy in self._uses():
            for expression in expressions:
                if expression.is_column and expression.variables[0] in exempt:
                    continue
                for name, rows in self._gaps_of(expression, table, user).items():
                    is_written = name not in expression.variables  # so there is nothing to model
                    gap = Gap(rows, [user], "drop" if is_written and remedy == "model" else remedy)
                    if name not in exempt:
                        by_variable[name] = by_variable[name] | gap if name in by_variable else gap
        return by_variable

    def notes_on_filled(self, table: Table, kept: Array) -> list[str]:
        notes: dict[str, None] = {}
        for user, expressions, _ in self._uses():
            for expression in (each for each in expressions if not each.is_column):
                gaps = self._gaps_of(expression, table, user).values()
                has_value = ~np.any([~kept, *gaps], axis=0)
                notes |= dict.fromkeys(notes_on_filled(expression, table, has_value))
        return list(notes)


def notes_on_filled(expression: Expression, table: Table, has_value: Array) -> list[str]:
    """For the summary: the count of any rows where an expression has a value in spite of a gap."""
    filled = {name: table.gaps(name) & has_value for name in expression.variables}
    names = [name for name, rows in filled.items() if rows.any()]
    if not names or _INDICATOR.fullmatch(expression.code):
        return []
    count = np.any(list(filled.values()), axis=0).sum()
    return [f"{expression.name} fills {count} {table.noun} where {' or '.join(names)} is missing."]


def refuse_gaps(gaps: Mapping[str, Gap], table: Table, missing: Missing) -> None:
    """One error for all the gaps, unless `missing` covers them, with the argument that would."""
    for name, gap in gaps.items():
        if gap.rows.all() and missing != "drop":
            raise DataError(f"{_described(name, gap, table)} Leave it out: it has no values.")
    remedies = {gap.remedy for gap in gaps.values()}
    if missing == "drop" or not gaps or (remedies == {"indicate"} and missing != "raise"):
        return
    lines = [_described(name, gap, table) for name, gap in gaps.items()]
    remedy = _remedy(gaps, table.noun)
    if len(lines) == 1:
        raise DataError(f"{lines[0]} {remedy}")
    raise DataError("\n  ".join([f"{len(lines)} variables have gaps:", *lines]) + f"\n{remedy}")


def _described(name: str, gap: Gap, table: Table) -> str:
    users = gap.users[:MOST_USERS_SHOWN]
    if others := len(gap.users) - len(users):
        users = [*users, f"{others} more"]
    used = f" and is used by {', '.join(users)}" if users else ""
    return f"{name!r} is missing in {table.where(gap.rows)}{used}."


def _remedy(gaps: Mapping[str, Gap], noun: str) -> str:
    def needing(remedy: Remedy) -> list[str]:
        return [name for name, gap in gaps.items() if gap.remedy == remedy]

    if names := needing("drop"):
        lost = np.any([gap.rows for gap in gaps.values()], axis=0).sum()
        return (
            f"This call can neither model nor indicate gaps in {', '.join(map(repr, names))}. Fill "
            f'them, or pass missing="drop" to leave out the {lost} {noun} with a gap, which '
            "assumes that they are like the others."
        )
    if names := needing("model"):
        others = ", and indicates the other gaps" if len(names) < len(gaps) else ""
        return (
            f'Pass missing="model" to keep every {noun[:-1]}. It models {listing(names)}, '
            f"since an indicator would bias the main formula's coefficients{others}."
        )
    return (
        f'Pass missing="indicate" to keep every {noun[:-1]}. A number with gaps is then filled and '
        "gets an indicator, and a factor gets a level. This assumes that the value behind a gap "
        "does not itself affect who is missing or treated."
    )


def note_on_indicators(counts: Mapping[str, int]) -> str:
    listed = ", ".join(f"{name} ({count})" for name, count in counts.items())
    return (
        f"Gaps are indicated in the candidates for {listed}. This assumes that data are missing at "
        "random given what was seen, gaps included: the value behind a gap must not itself affect "
        "who is missing, or who is treated."
    )
