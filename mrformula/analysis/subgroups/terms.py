"""The main formula within a subgroup, and which of its coefficients still mean the same there."""

from __future__ import annotations

from collections.abc import Collection

from mrformula.analysis.record import Predictor
from mrformula.errors import MRFormulaError
from mrformula.formula.algebra import Term, distinct
from mrformula.formula.evaluation import Evaluator
from mrformula.formula.parsing import Formula
from mrformula.formula.syntax import Expression, in_formula
from mrformula.frames.table import Table


def constant_factors(formula: Formula, table: Table) -> set[str]:
    """The names of those that have one value in the subgroup's `table`."""

    def is_constant(factor: Expression) -> bool:
        try:
            return bool(Evaluator(table, "by=").with_gaps(factor).nunique() == 1)
        except MRFormulaError:  # such as a spline, which has several columns
            return all(table.column(name).nunique() == 1 for name in factor.variables)

    return {factor.name for factor in formula.factors if is_constant(factor)}


def without_factors(formula: Formula, names: Collection[str]) -> str:
    """The formula's text with those factors taken out of every term, so that a:b becomes a."""

    def spelt(expression: Expression) -> str:
        return in_formula(expression.variables[0]) if expression.is_column else expression.name

    terms = distinct(tuple(x for x in term if x.name not in names) for term in formula.terms)
    right = [":".join(map(spelt, term)) for term in terms if term]
    right += map(spelt, formula.offsets)
    assert formula.response is not None
    return f"{spelt(formula.response)} ~ {' + '.join(['1' if () in terms else '0', *right])}"


def terms_holding(predictor: Predictor, factors: Collection[str]) -> set[str]:
    """The names of the terms that hold any of these factors."""
    return {name for name, term in _terms(predictor).items() if _names(term) & set(factors)}


def terms_conditional_on(predictor: Predictor, factors: Collection[str]) -> set[str]:
    """Those too that interact with them, and so are effects at one of their values."""
    terms = _terms(predictor)
    holders = [_names(terms[name]) for name in terms_holding(predictor, factors)]
    return {name for name, term in terms.items() if any(_names(term) <= x for x in holders)}


def recoded_factors(whole: Predictor, part: Predictor) -> set[str]:
    """The factors whose coefficients compare other levels in the subgroup, which lacks some."""
    before = {each.name: state.levels for each, state in whole.encoding.memories.items()}
    recoded = set()
    for factor, state in part.encoding.memories.items():
        levels = before.get(factor.name)
        if levels is None or state.levels is None or state.levels == levels:
            continue
        # Against a reference level that is still there, each other level keeps its coefficient.
        lost = [f"{factor.name}[T.{level}]" for level in levels if level not in state.levels]
        in_cells = [name.replace("[T.", "[") for name in lost]
        names = ":".join(whole.encoding.names)
        if not all(a in names or b in names for a, b in zip(lost, in_cells, strict=True)):
            recoded.add(factor.name)
    return recoded


def learnt_factors(predictor: Predictor) -> set[str]:
    """Those whose columns depend on the rows that they are built on, as a spline's knots do."""
    learnt = {each.name for each, state in predictor.encoding.memories.items() if state.states}
    return learnt | set(predictor.unportable)


def _terms(predictor: Predictor) -> dict[str, Term]:
    return dict(zip(predictor.encoding.spans, predictor.encoding.terms, strict=True))


def _names(term: Term) -> set[str]:
    return {factor.name for factor in term}
