"""A parsed formula."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from itertools import product

from mrformula.errors import FormulaError
from mrformula.formula.algebra import Expansion, Term, distinct
from mrformula.formula.syntax import Expression, split
from mrformula.frames.table import unknown_column

__all__ = ["Formula", "Term", "parse"]

_PRODUCTS = ("*", "/", ":", "%in%")


@dataclass(frozen=True)
class Formula:
    text: str
    response: Expression | None
    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...]
    has_dot: bool = False

    @property
    def factors(self) -> list[Expression]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def expressions(self) -> list[Expression]:
        return [*self.factors, *self.offsets]

    @property
    def variables(self) -> list[str]:
        """The columns that the right-hand side reads."""
        return list(dict.fromkeys(name for each in self.expressions for name in each.variables))

    def rewritten(self, stand_ins: Callable[[Expression], Sequence[Expression]]) -> Formula:
        """The formula with the sum of its `stand_ins` in place of each factor.

        Where a becomes a1 and a2, a:b becomes a1:b + a2:b. Where it becomes nothing, a:b goes.
        """
        terms = (each for term in self.terms for each in product(*map(stand_ins, term)))
        return replace(self, terms=tuple(distinct(terms)))

    def without(self, variables: Collection[str]) -> Formula:
        """The formula less the terms that read any of `variables`."""
        terms = tuple(
            term
            for term in self.terms
            if not any(name in variables for factor in term for name in factor.variables)
        )
        return replace(self, terms=terms)


def parse(text: str, columns: Collection[str], dot: Sequence[Term] | None = None) -> Formula:
    """Parse `text`, in which `.` stands for the terms `dot`, or else for every other column."""
    if not isinstance(text, str):
        raise FormulaError(f"A formula is a string such as 'y ~ x', not {text!r}.")
    pieces = split(text, columns)
    if pieces.count("~") > 1:
        raise FormulaError(f"{text!r} has more than one '~'. Give one formula at a time.")
    tilde = pieces.index("~") if "~" in pieces else -1
    if "(" in pieces[: tilde + 1]:
        raise FormulaError(f"The '~' of {text!r} is inside brackets. Close them before it.")
    response = pieces[0] if tilde == 1 and isinstance(pieces[0], Expression) else None
    right = pieces[tilde + 1 :]
    _check_right_side(right, text)
    if dot is None:
        taken = response.variables if response else ()
        dot = [(Expression.of_column(name),) for name in columns if name not in taken]

    expansion = Expansion(right, [term for term in dot if term], text)
    _check_removals(expansion.removed, columns, text)
    terms = expansion.terms
    offsets = [term for term in terms if any(factor.is_offset for factor in term)]
    if any(len(term) > 1 for term in offsets):
        raise FormulaError(f"offset() is part of an interaction in {text!r}. Add it on its own.")
    terms = [term for term in terms if term not in offsets]
    if not terms:
        raise FormulaError(f"{text!r} has no terms. Write '~ 1' for an intercept alone.")
    return Formula(text, response, tuple(terms), tuple(t[0] for t in offsets), "." in right)


def _check_right_side(right: list[str | Expression], text: str) -> None:
    """Refuse what R would read as something that the writer did not mean."""
    if not right:
        raise FormulaError(f"{text!r} has no right-hand side. Write '~ 1' for an intercept alone.")
    for before, piece, after in zip(["~", *right], right, [*right[1:], ""], strict=False):
        if isinstance(before, Expression) and piece == "**":
            base = before.as_operand
            power = after if isinstance(after, str) and after[:1].isdigit() else "..."
            curve = f", or poly({base}, {power}) for all powers up to it" if power.isdigit() else ""
            raise FormulaError(
                f"In {text!r}, a power of {before.name!r} outside I() is just {before.name!r}. "
                f"Write I({base}^{power}){curve}."
            )
        if isinstance(before, Expression) and isinstance(piece, Expression):
            raise FormulaError(
                f"{text!r} has no operator between {before.name!r} and {piece.name!r}. Add one, "
                "or put a name with spaces inside backticks."
            )
        is_number = isinstance(piece, str) and piece[-1].isdigit()
        if is_number and before != "**" and (piece not in ("0", "1") or before in _PRODUCTS):
            raise FormulaError(f"{text!r} has the number {piece} as a term. Put it inside I(...).")


def _check_removals(removed: list[Expression], columns: Collection[str], text: str) -> None:
    """A term that is removed is never evaluated, so nothing else would notice these."""
    for each in removed:
        if each.is_offset:
            raise FormulaError(
                f"In {text!r}, R would add {each.name} in spite of its minus sign. Leave it out, "
                "or put the sign inside it: + offset(-x)."
            )
        absent = [name for name in each.variables if name not in columns]
        if absent or (each.code.isidentifier() and not each.variables):
            raise unknown_column(absent[0] if absent else each.name, repr(text), list(columns))
