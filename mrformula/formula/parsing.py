"""A parsed formula."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from mrformula.errors import FormulaError
from mrformula.formula import engines
from mrformula.formula.syntax import Expression, split

Term = tuple[Expression, ...]  # the intercept is ()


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
    def variables(self) -> list[str]:
        """The columns that the right-hand side reads."""
        expressions = [*self.factors, *self.offsets]
        return list(dict.fromkeys(name for each in expressions for name in each.variables))

    def without(self, variables: Collection[str]) -> Formula:
        """The formula less the terms that read any of `variables`."""
        terms = tuple(
            term
            for term in self.terms
            if not any(name in variables for factor in term for name in factor.variables)
        )
        return replace(self, terms=terms)


def parse(
    text: str, columns: Collection[str], engine: str, dot: Sequence[Term] | None = None
) -> Formula:
    """Parse `text`, in which `.` stands for the terms `dot`, or else for every other column."""
    if not isinstance(text, str):
        raise FormulaError(f"A formula is a string such as 'y ~ x', not {text!r}.")
    pieces = split(text, columns)
    if pieces.count("~") > 1:
        raise FormulaError(f"{text!r} has more than one '~'. Give one formula at a time.")
    tilde = pieces.index("~") if "~" in pieces else -1
    response, right = _response(pieces[: max(tilde, 0)], text), pieces[tilde + 1 :]
    _check_right_side(right, text)
    if dot is None:
        taken = response.variables if response else ()
        dot = [(Expression.of_column(name),) for name in columns if name not in taken]

    terms = _expanded(right, [term for term in dot if term], engine, text)
    offsets = [term for term in terms if any(factor.is_offset for factor in term)]
    if any(len(term) > 1 for term in offsets):
        raise FormulaError(f"offset() is part of an interaction in {text!r}. Add it on its own.")
    terms = [term for term in terms if term not in offsets]
    if not terms:
        raise FormulaError(f"{text!r} has no terms. Write '~ 1' for an intercept alone.")
    return Formula(text, response, tuple(terms), tuple(t[0] for t in offsets), "." in right)


def _response(left: list[str | Expression], text: str) -> Expression | None:
    if not left or left == ["."]:
        return None
    if len(left) > 1 or not isinstance(left[0], Expression):
        raise FormulaError(
            f"The left side of {text!r} must be one response. Put arithmetic inside I(...), and "
            "a name with spaces inside backticks."
        )
    return left[0]


def _check_right_side(right: list[str | Expression], text: str) -> None:
    """Refuse what an engine would read as something that the writer did not mean."""
    if not right:
        raise FormulaError(f"{text!r} has no right-hand side. Write '~ 1' for an intercept alone.")
    for before, piece in pairwise(["~", *right]):
        if isinstance(before, Expression) and piece == "**":
            raise FormulaError(
                f"In {text!r}, a power of {before.name!r} outside I() is just {before.name!r}. "
                f"Write I({before.name}^2) or poly({before.name}, 2)."
            )
        if isinstance(before, Expression) and isinstance(piece, Expression):
            raise FormulaError(
                f"{text!r} has no operator between {before.name!r} and {piece.name!r}. Add one, "
                "or put a name with spaces inside backticks."
            )
        is_number = isinstance(piece, str) and piece[-1].isdigit()
        if is_number and before != "**" and (piece not in ("0", "1") or before in ("*", "/", ":")):
            raise FormulaError(f"{text!r} has the number {piece} as a term. Put it inside I(...).")


def _expanded(right: list[str | Expression], dot: list[Term], engine: str, text: str) -> list[Term]:
    labels: dict[Expression, str] = {}

    def label(expression: Expression) -> str:
        return labels.setdefault(expression, f"f{len(labels)}")

    def spelt(piece: str | Expression) -> str:
        if piece == ".":
            return "(" + (" + ".join(":".join(map(label, term)) for term in dot) or "1") + ")"
        return label(piece) if isinstance(piece, Expression) else piece

    try:
        terms = engines.expand(" ".join(map(spelt, right)), engine)
    except Exception as error:
        raise FormulaError(
            f"{text!r} is not a valid formula. Check that its brackets match and that every "
            "operator has a term on each side."
        ) from error
    by_label = {name: expression for expression, name in labels.items()}
    return list(dict.fromkeys(tuple(by_label[name] for name in term) for term in terms))
