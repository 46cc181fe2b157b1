"""What formulas may say about visits: the main one what is planned, candidates what is known."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from mrformula.errors import DataError, FormulaError, listing
from mrformula.formula.algebra import distinct
from mrformula.formula.lags import Dated, Lag, dated
from mrformula.formula.parsing import Formula
from mrformula.formula.syntax import Expression, in_formula
from mrformula.frames.table import Table
from mrformula.problem.builder import MAIN
from mrformula.problem.candidates import PROPENSITIES, STAGES
from mrformula.problem.roles import Parsed, Reader
from mrformula.problem.specification import Specification
from mrformula.tasks.dropout.panel import Panel, PanelVariable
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


def check_main(main: Formula, panel: Panel) -> None:
    """A variable that varies both ways, and is not derived, must be given in every cell."""
    for name in main.variables:
        check_planned(panel.variable(name, MAIN), f"{name!r} in {MAIN}")


def check_planned(variable: PanelVariable, described: str) -> None:
    if variable.kind == "both" and (lacking := int((variable.rows == NONE).sum())):
        raise DataError(
            f"{described} {variable.how_it_varies()}, so it cannot be known after dropout: it is "
            f"missing at {lacking} of the {variable.rows.size} planned visits. The main model may "
            "use what is constant within a subject, the visit, and functions of the two, which can "
            "be written out, as in I(age + week / 52). Move anything else to the candidates, "
            "inside lag(). If it was planned in advance, give it in a row for every visit, missed "
            "or not."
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

    def ages(self, panel: Panel) -> list[Lag]:
        """Its lags of the visit itself, which tell how old a subject's other lags are."""
        return [lag for lag in self.lags if panel.are_all("visit", [lag.variable])]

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


def doubts_about_plans(main: Formula, panel: Panel, candidates: Sequence[Past]) -> Iterator[str]:
    """Of the main formula's variables that vary both ways, and that outcome candidates may miss."""
    used = [set(each.present) for each in candidates if each.parsed.role == "outcome"]
    for name in main.variables if used else ():
        variable = panel.variable(name)
        if any(name in model_variables for model_variables in used):
            continue
        if variable.kind == "both":
            yield (
                f"{name!r} in {MAIN} varies by both subject and visit, and is taken as planned in "
                "advance. Unless an outcome candidate has it too, or terms that determine it, the "
                "estimate needs a right propensity candidate."
            )
        elif not any(model_variables >= set(variable.sources) for model_variables in used):
            yield (
                f"{name!r} in {MAIN} follows from {listing(variable.sources)} and the visit, and "
                "is taken as planned in advance. Unless an outcome candidate has "
                f"{listing(variable.sources)} too, the estimate needs a right propensity candidate."
            )


def doubts_about_baseline(panel: Panel, candidates: Sequence[Past]) -> Iterator[str]:
    for name in dict.fromkeys(lag.variable for each in candidates for lag in each.lags):
        variable = panel.recorded(name)
        lacking = (variable.baseline == NONE).all(axis=0)
        if variable.kind == "both" and lacking.any() and not lacking.all():
            yield (
                f"{lacking.sum()} of {len(lacking)} subjects have no baseline value of {name!r}, "
                f"so lag({name}) starts from the others' median, or commonest level."
            )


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
    """A formula that may use only the past, and what is known at every visit, missed or not."""
    n_earlier = len(panel.schedule.baseline) + len(panel.schedule.visits) - 1
    expressions = parsed.formula.expressions if parsed.formula else []
    candidate = Past(parsed, {each: dated(each, n_earlier) for each in expressions})
    for lag in candidate.lags:
        panel.recorded(lag.variable, user)
    for name in candidate.present:
        variable = panel.recorded(name, user)
        if parsed.formula is None or panel.variable(name).kind != "both":
            continue
        use_the_past = (
            "It may use only the past, since the present is unknown for those who left. Write "
            f"lag({in_formula(name)}) for the last value seen, or history({in_formula(name)}) for "
            "all earlier values."
        )
        if name in panel.responses:
            raise FormulaError(f"{user} uses {name!r}, which is the response. {use_the_past}")
        if lacking := int((variable.rows == NONE).sum()):
            raise FormulaError(
                f"{user} uses {name!r}, which {variable.how_it_varies()}. {use_the_past} If it is "
                "known even at a missed visit, as treatment status is, give it in a row for every "
                f"visit: {lacking} of the {variable.rows.size} lack it."
            )
    return candidate
