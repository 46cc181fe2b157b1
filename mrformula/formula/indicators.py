"""Missing indicators: a number with gaps is filled and flagged, and a factor gets a level."""

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from mrformula.formula.algebra import distinct
from mrformula.formula.encoding import encode
from mrformula.formula.engines import Levels
from mrformula.formula.evaluation import Evaluator
from mrformula.formula.parsing import Formula
from mrformula.formula.syntax import Expression, Filled, Undefined
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array


def indicate(formula: Formula, table: Table, variables: Collection[str], user: str) -> Formula:
    """The formula, made defined where `variables` have gaps.

    A filled number's indicator enters every term that the number does, so x:g brings is.na(x):g.
    The value that fills it then makes no difference to a linear model.
    """
    evaluator = Evaluator(table, user)
    stand_ins = {each: _stand_ins(each, evaluator, variables) for each in formula.expressions}
    if all(replacements == [each] for each, replacements in stand_ins.items()):
        return formula
    terms = [*formula.rewritten(stand_ins.__getitem__).terms]
    terms += [(flag,) for each in formula.offsets for flag in stand_ins[each][1:]]
    # Indicators go last: of two columns that the rows cannot tell apart, the later is left out.
    terms.sort(key=lambda term: any(isinstance(each, Undefined) for each in term))
    offsets = tuple(stand_ins[each][0] for each in formula.offsets)
    return replace(formula, terms=tuple(distinct(terms)), offsets=offsets)


def _stand_ins(plain: Expression, evaluator: Evaluator, among: Collection[str]) -> list[Expression]:
    if isinstance(plain, Filled | Undefined) or not {plain.name, *plain.variables} & set(among):
        return [plain]
    gaps = {name: rows for name, rows in evaluator.gaps(plain).items() if name in among}
    if not gaps:
        return [plain]
    filled = Filled(plain.code, plain.name, plain.variables, tuple(gaps))
    others = (name for name in plain.variables if name not in among)
    seen = ~np.any([np.zeros(len(evaluator.table)), *map(evaluator.table.gaps, others)], axis=0)
    if isinstance(Evaluator(evaluator.table.take(seen), evaluator.user).learn(filled)[0], Levels):
        return [filled]
    (name, rows), *more = gaps.items()
    if not more and name in plain.variables and (rows == evaluator.table.gaps(name)).all():
        plain = Expression.of_column(name)  # so that x and log(x) share an indicator
    return [filled, Undefined(plain.code, f"is.na({plain.name})", plain.variables, tuple(gaps))]


def filled_rows(expressions: Iterable[Expression], table: Table, user: str) -> Array:
    """The rows in which any of `expressions` had to be filled."""
    evaluator = Evaluator(table, user)
    masks = [evaluator.filled_rows(each) for each in expressions if isinstance(each, Filled)]
    return np.any([np.zeros(len(table), dtype=bool), *masks], axis=0)


def columns_where_seen(formula: Formula, table: Table, engine: str, user: str) -> dict[str, Array]:
    """A formula's columns by name, each NaN where its term has a gap, then where the gaps are."""
    gappy = [name for name in formula.variables if table.gaps(name, user).any()]
    indicated = indicate(formula, table, [*gappy, *(x.name for x in formula.expressions)], user)
    terms = (term for term in indicated.terms if not any(isinstance(f, Undefined) for f in term))
    encoding, matrix = encode(replace(indicated, terms=tuple(terms)), table, engine, user)
    for term, span in zip(encoding.terms, encoding.spans.values(), strict=True):
        matrix.columns[span, filled_rows(term, table, user)] = np.nan
    columns = dict(zip(encoding.names, matrix.columns, strict=True))
    return columns | {f"is.na({name})": table.gaps(name).astype(float) for name in gappy}
