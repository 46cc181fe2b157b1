"""Interactions whose margins are left out, where R and the engines would fit different models.

A term spans some *pieces*: its numbers times the contrasts of a subset of its factors. The engines
give it every piece. R leaves out those without a factor whenever the rest of the term lies within
an earlier term. In x:z + x:g that loses the slope of x at g's first level, although x:z is no
substitute for it.
"""

from collections.abc import Collection, Iterator
from itertools import combinations

from mrformula.errors import FormulaError
from mrformula.formula.parsing import Formula
from mrformula.formula.syntax import Expression, Undefined

Piece = frozenset[Expression]


def refuse_missing_margins(formula: Formula, factors: Collection[Expression], user: str) -> None:
    """`factors` are the expressions that turned out categorical."""
    terms = [frozenset(term) for term in sorted(formula.terms, key=len)]
    terms = [term for term in terms if not any(isinstance(each, Undefined) for each in term)]
    place = {each: position for position, each in enumerate(formula.factors)}
    wanted: set[Piece] = set()
    in_r: set[Piece] = set()
    needs_constant = () not in formula.terms
    for position, term in enumerate(terms):
        categorical = sorted(term.intersection(factors), key=place.__getitem__)
        whole = [
            each
            for each in categorical
            if len(term) > 1 and not any(term - {each} <= earlier for earlier in terms[:position])
        ]
        if categorical and needs_constant:  # R gives the first factor all its levels
            whole, needs_constant = list({*whole, categorical[0]}), False
        wanted.update(_pieces(term, categorical))
        in_r.update(_pieces(term, whole))
    if lost := sorted(sorted(place[each] for each in piece) for piece in wanted - in_r):
        margins = (":".join(formula.factors[j].name for j in piece) or "1" for piece in lost)
        raise FormulaError(
            f"In {user}, an interaction lacks a margin, and R would fit a model that depends on "
            f"which level comes first. Add '+ {' + '.join(margins)}'."
        )


def _pieces(term: Piece, optional: list[Expression]) -> Iterator[Piece]:
    for size in range(len(optional) + 1):
        yield from (term.difference(gone) for gone in combinations(optional, size))
