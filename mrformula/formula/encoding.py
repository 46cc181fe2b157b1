"""A formula's columns, built once on the data and then reusable on other rows."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import accumulate, pairwise
from math import prod

import numpy as np

from mrformula.errors import DataError, FormulaError, MRFormulaError, on_clusters
from mrformula.formula import engines
from mrformula.formula.engines import Coded, Levels
from mrformula.formula.evaluation import Evaluator, TermState
from mrformula.formula.marginality import refuse_missing_margins
from mrformula.formula.parsing import Formula, Term
from mrformula.formula.syntax import Expression
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array

MOST_LEVELS = 200
MOST_COLUMNS = 1000
FEW_LEVELS = 20


@dataclass(frozen=True)
class Matrix:
    columns: Array  # (k, n)
    offset: Array | None

    def take(self, rows: Array) -> Matrix:
        offset = None if self.offset is None else self.offset[rows]
        return Matrix(np.take(self.columns, rows, axis=1), offset)

    def sorted_in_place(self, order: Array) -> Matrix:
        """`take`, for a matrix that nothing else holds. It spares a copy of a large one."""
        if not (self.columns.flags.owndata and self.columns.flags.c_contiguous):
            return self.take(order)
        for column in self.columns:
            column[:] = column.take(order)
        return Matrix(self.columns, None if self.offset is None else self.offset[order])


@dataclass(frozen=True)
class Encoding:
    """All that is needed to compute a formula's columns for new rows."""

    engine: str
    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...]
    memories: dict[Expression, TermState]
    names: list[str]
    widths: list[int]

    @property
    def spans(self) -> dict[str, slice]:
        """The columns of each term."""
        edges = pairwise([0, *accumulate(self.widths)])
        names = (":".join(factor.name for factor in term) or "Intercept" for term in self.terms)
        return {name: slice(*edge) for name, edge in zip(names, edges, strict=True)}

    def apply(self, table: Table, user: str) -> Matrix:
        evaluator = Evaluator(table, user)
        values = {each: evaluator.apply(each, state) for each, state in self.memories.items()}
        coded = _coded(self.terms, values, len(table), self.engine, user)
        return Matrix(coded.columns, _offset(self.offsets, values))

    def gaps(self, table: Table, user: str) -> Array:
        """The rows in which a gap leaves some column undefined."""
        evaluator = Evaluator(table, user)
        gaps = (evaluator.gaps(each, state) for each, state in self.memories.items())
        masks = [rows for by_variable in gaps for rows in by_variable.values()]
        return np.any([np.zeros(len(table), dtype=bool), *masks], axis=0)


def encode(formula: Formula, table: Table, engine: str, user: str) -> tuple[Encoding, Matrix]:
    """Build a formula's right-hand side on `table`. Messages call the formula `user`."""
    evaluator = Evaluator(table, user)
    learnt = {each: evaluator.learn(each) for each in formula.expressions}
    values = {each: pair[0] for each, pair in learnt.items()}
    if any(factor.name == "Intercept" for factor in formula.factors):
        raise FormulaError(
            f"{user} uses a column named 'Intercept', which is the constant's name. Rename it, or "
            "leave it out: the constant is added for you."
        )
    _check_size(formula, values, user)
    factors = {each for each, value in values.items() if isinstance(value, Levels)}
    refuse_missing_margins(formula, factors, user)
    terms = _in_coding_order(formula.terms, values)
    coded = _coded(terms, values, len(table), engine, user)
    if not coded.names:
        raise FormulaError(f"{user} has no columns. Give it an intercept.")
    memories = {each: pair[1] for each, pair in learnt.items()}
    encoding = Encoding(engine, terms, formula.offsets, memories, coded.names, coded.widths)
    return encoding, Matrix(coded.columns, _offset(formula.offsets, values))


def _check_size(formula: Formula, values: dict[Expression, Array | Levels], user: str) -> None:
    widths = {}
    for factor in formula.factors:
        each = values[factor]
        widths[factor] = len(each.levels) - 1 if isinstance(each, Levels) else each[0].size
        if not isinstance(each, Levels):
            continue
        limit = min(MOST_LEVELS, max(FEW_LEVELS, len(each.codes) // 2))
        if len(each.levels) > limit:
            raise DataError(
                f"{factor.name!r}, used as a factor by {user}, has {len(each.levels)} levels in "
                f"{len(each.codes)} rows and looks like an identifier. The limit is {MOST_LEVELS} "
                f"levels, or half the rows: {limit} here. Leave it out, or merge levels."
                + on_clusters()
            )
    total = sum(prod(widths[factor] for factor in term) for term in formula.terms)
    if total > MOST_COLUMNS:
        raise DataError(
            f"{user} would have at least {total} columns, and the limit is {MOST_COLUMNS}. Remove "
            "interactions or merge levels."
        )


def _in_coding_order(
    terms: tuple[Term, ...], values: dict[Expression, Array | Levels]
) -> tuple[Term, ...]:
    """patsy's order, which statsmodels users know, so that both engines give the same table."""
    by_numbers: dict[frozenset[Expression], list[Term]] = {frozenset(): []}
    for term in terms:
        numeric = frozenset(factor for factor in term if not isinstance(values[factor], Levels))
        by_numbers.setdefault(numeric, []).append(term)
    return tuple(term for group in by_numbers.values() for term in sorted(group, key=len))


def _coded(
    terms: tuple[Term, ...],
    values: dict[Expression, Array | Levels],
    length: int,
    engine: str,
    user: str,
) -> Coded:
    by_name = {factor.name: values[factor] for term in terms for factor in term}
    try:
        with np.errstate(all="ignore"):
            coded = engines.code([[f.name for f in t] for t in terms], by_name, length, engine)
    except Exception as error:
        raise FormulaError(
            f"{engine} cannot code the terms of {user} ({error}). Check its contrasts, such as "
            "C(x, contr.sum), and their reference levels."
        ) from error
    largest = np.maximum(coded.columns.max(axis=1), -coded.columns.min(axis=1))
    for name, size in zip(coded.names, largest, strict=True):
        if not size < 1e150:
            raise DataError(f"{name!r} in {user} is too large to square. Rescale its variables.")
    return coded


def _offset(
    offsets: tuple[Expression, ...], values: dict[Expression, Array | Levels]
) -> Array | None:
    total = None
    for expression in offsets:
        each = values[expression]
        if isinstance(each, Levels) or each.ndim != 1:
            raise FormulaError(f"{expression.name!r} must be one numeric column.")
        total = each if total is None else total + each
    return total


def depends_on_other_rows(encoding: Encoding, table: Table, user: str) -> list[str]:
    """Expressions such as I(x - x.mean()), whose value for a row changes with its company."""
    culprits = []
    for expression, state in encoding.memories.items():
        if expression.is_column:
            continue
        whole = Evaluator(table, user).learn(expression)[0]
        whole = whole.codes if isinstance(whole, Levels) else whole
        first = whole.reshape(len(whole), -1)[:, 0]
        for row in {int(first.argmin()), int(first.argmax()), len(first) // 2}:
            alone = Evaluator(Table(table.frame.iloc[[row]], table.namespace), user)
            try:
                value = alone.apply(expression, state)
            except MRFormulaError:
                value = np.array(np.nan)
            value = value.codes if isinstance(value, Levels) else value
            if not np.allclose(value, whole[row], rtol=1e-8, atol=1e-8 * np.abs(first).max()):
                culprits.append(expression.name)
                break
    return culprits
