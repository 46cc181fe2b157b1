"""What formulas may say about visits: the main one only what is planned, candidates the past."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import pandas as pd

from mrformula.errors import DataError, FormulaError
from mrformula.formula.algebra import distinct
from mrformula.formula.lags import Dated, Lag, dated
from mrformula.formula.parsing import Formula
from mrformula.formula.syntax import Expression
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array
from mrformula.problem.builder import MAIN
from mrformula.problem.candidates import PROPENSITIES, STAGES
from mrformula.problem.roles import Parsed, Reader
from mrformula.problem.specification import Specification
from mrformula.tasks.dropout.panel import Panel
from mrformula.tasks.dropout.schedule import NONE


def refuse_lags(main: Formula) -> None:
    for expression in [*filter(None, [main.response]), *main.expressions]:
        if dated(expression, 1)[0].lags:
            raise FormulaError(
                f"{expression.name!r} is in {MAIN}, but an earlier value cannot be known after "
                "dropout. lag() and history() belong in propensity= and outcome=. For a change "
                "from baseline, make the baseline value a column."
            )


def refuse_foreign_rows(table: Table) -> None:
    """The caller's own matrices and frames would not follow the rows into the grid."""
    for name, value in table.namespace.items():
        has_rows = isinstance(value, pd.DataFrame | list) or getattr(value, "ndim", 0) > 0
        if has_rows and len(value) == len(table):
            raise FormulaError(
                f"A formula reads {name!r}, which is outside the data and so cannot be carried to "
                "missed visits. Make it a column of the data."
            )


def planned_variables(main: Formula, panel: Panel) -> list[str]:
    """The main formula's variables that vary both ways, which must be given in every cell."""
    planned = [name for name in main.variables if panel.variable(name, MAIN).kind == "both"]
    for name in planned:
        check_planned(
            panel.variable(name).rows, f"{name!r} in {MAIN}", panel.variable(name).how_it_varies()
        )
    return planned


def check_planned(rows: Array, about: str, how_it_varies: str) -> None:
    if lacking := int((rows == NONE).sum()):
        raise DataError(
            f"{about} {how_it_varies}, so it cannot be known after dropout: it is missing at "
            f"{lacking} of the {rows.size} planned visits. The main model may use what is constant "
            "within a subject, what depends on the visit alone, and their interactions. Move "
            "anything else to the candidates, inside lag(). If it was planned in advance, give it "
            "in a row for every visit, missed or not."
        )


def of_subjects(main: Formula, panel: Panel) -> Formula:
    """What `.` stands for: each term without its factors that depend on the visit."""
    terms = [
        tuple(factor for factor in term if not panel.are_all("visit", factor.variables))
        for term in main.terms
    ]
    terms = [term for term in terms if all(panel.are_all("subject", f.variables) for f in term)]
    offsets = [each for each in main.offsets if panel.are_all("subject", each.variables)]
    return replace(main, terms=tuple(distinct(terms)), offsets=tuple(offsets))


@dataclass(frozen=True)
class Past:
    """A candidate, and the earlier values that each of its expressions stands for."""

    parsed: Parsed
    copies: dict[Expression, list[Dated]]

    @property
    def is_pooled(self) -> bool:
        return getattr(self.parsed.source, "pooled", False)

    @property
    def dated(self) -> Iterator[Dated]:
        return (each for copies in self.copies.values() for each in copies)

    @property
    def lags(self) -> list[Lag]:
        return list(dict.fromkeys(lag for each in self.dated for lag in each.lags))

    @property
    def present(self) -> list[str]:
        """The variables that it reads outside any lag."""
        if self.parsed.formula is None:
            return self.parsed.variables
        return list(dict.fromkeys(name for each in self.dated for name in each.present))

    def given(self, lags: Collection[Lag], constant: Collection[str]) -> Parsed:
        """The candidate where only `lags` exist yet, and the `constant` variables do not vary."""
        formula = self.parsed.formula
        if formula is None:
            return self.parsed

        def stand_ins(expression: Expression) -> list[Expression]:
            return [
                each.expression for each in self.copies[expression] if set(each.lags) <= set(lags)
            ]

        def varies(factor: Expression) -> bool:
            return not factor.variables or not set(factor.variables) <= set(constant)

        terms = [tuple(filter(varies, term)) for term in formula.rewritten(stand_ins).terms]
        if not all(map(stand_ins, formula.factors)):  # a lost factor may have spanned the constant
            terms.insert(0, ())
        offsets = tuple(each for offset in formula.offsets for each in stand_ins(offset))
        formula = replace(formula, terms=tuple(distinct(terms)), offsets=offsets)
        return replace(self.parsed, formula=formula)


def read_candidates(spec: Specification, main: Formula, panel: Panel) -> list[Past]:
    reader = Reader(panel.table, of_subjects(main, panel), spec.family, ())
    parsed = [each for role in STAGES[0] for each in reader.read_all(spec, role)]
    for each in parsed:
        if each.formula is None and each.role not in PROPENSITIES:
            raise FormulaError(
                f"{each.label} is one column, but an outcome model must predict every later visit "
                f'from each earlier one. Use it as a covariate, as in "~ lag({each.text})".'
            )
    return [looking_back(each, panel, each.label) for each in parsed]


def looking_back(parsed: Parsed, panel: Panel, user: str) -> Past:
    """A formula that may use only what is known before each visit."""
    n_earlier = len(panel.schedule.visits) - 1
    expressions = parsed.formula.expressions if parsed.formula else []
    candidate = Past(parsed, {each: dated(each, n_earlier) for each in expressions})
    for lag in candidate.lags:
        panel.variable(lag.variable, user)
    for name in candidate.present:
        variable = panel.variable(name, user)
        if variable.kind == "both" and parsed.formula is not None:
            what = "is the response" if name in panel.responses else variable.how_it_varies()
            raise FormulaError(
                f"{user} uses {name!r}, which {what}. It may use only the past, since the present "
                f"is unknown for those who left. Write lag({name}) for the last value seen, or "
                f"history({name}) for all earlier values."
            )
    return candidate
