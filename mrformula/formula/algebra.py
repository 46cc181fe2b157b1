"""The operators between terms, grouped and expanded as R does it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import chain

from mrformula.errors import FormulaError
from mrformula.formula.syntax import MOST_BRACKETS, MOST_TERMS, Expression, too_many_terms

Term = tuple[Expression, ...]  # the intercept is ()

# A sign binds more tightly than any of these, and a power more tightly still.
_PRODUCTS = (("*", "/"), ("%in%",), (":",))


def distinct(terms: Iterable[Term]) -> list[Term]:
    """Each term once, as first spelt: a:b is b:a, and a:a is a."""
    first_spellings: dict[frozenset[Expression], Term] = {}
    for term in terms:
        first_spellings.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return list(first_spellings.values())


class _TooManyTerms(Exception):
    """An expansion has passed the limit, and must stop before it fills the memory."""


def _crossed(left: list[Term], right: list[Term]) -> list[Term]:
    if len(left) * len(right) > 20 * MOST_TERMS:  # a power makes each term several times
        raise _TooManyTerms
    terms = distinct(first + second for first in left for second in right)
    if len(terms) > MOST_TERMS:
        raise _TooManyTerms
    return terms


class Expansion:
    """Reads a right-hand side, in which `.` stands for the terms `dot`.

    The intercept is not a term but a switch. The last 0 or 1 sets it, in brackets or not, and a
    minus sign reverses the meaning of all that it applies to.
    """

    def __init__(self, pieces: Sequence[str | Expression], dot: list[Term], text: str) -> None:
        self._ahead, self._dot, self._text = list(reversed(pieces)), dot, text
        self._has_intercept, self._is_removing = True, False
        self.removed: list[Expression] = []
        try:
            terms = self._sum()
        except _TooManyTerms:
            raise too_many_terms(text) from None
        except RecursionError:
            raise FormulaError(
                f"The formula {text[:40]!r}... nests signs and brackets too deeply. The limit is "
                f"{MOST_BRACKETS}."
            ) from None
        if self._ahead:
            raise self._invalid()
        self.terms = [()] * self._has_intercept + [term for term in terms if term]

    def _take(self, *operators: str) -> str | None:
        return str(self._ahead.pop()) if self._ahead and self._ahead[-1] in operators else None

    def _sum(self) -> list[Term]:
        terms = self._product(0)
        while operator := self._take("+", "-"):
            if operator == "+":
                terms = [*terms, *self._product(0)]
            else:
                gone = set(map(frozenset, self._removal(0)))
                terms = [term for term in terms if frozenset(term) not in gone]
        return distinct(terms)

    def _removal(self, level: int) -> list[Term]:
        self._is_removing = not self._is_removing
        terms = self._product(level)
        self._is_removing = not self._is_removing
        self.removed += chain.from_iterable(terms)
        return terms

    def _product(self, level: int) -> list[Term]:
        if level == len(_PRODUCTS):
            return self._signed()
        left = self._product(level + 1)
        while operator := self._take(*_PRODUCTS[level]):
            right = self._product(level + 1)
            if not left or not right:
                raise FormulaError(
                    f"In {self._text!r}, one side of {operator!r} has no terms, and R would drop "
                    "the other side or the operator. Put arithmetic inside I(...), and remove a "
                    "term at the end, as in 'a * b - a:b'."
                )
            left = _combined(operator, left, right)
        return left

    def _signed(self) -> list[Term]:
        sign = self._take("+", "-")
        if sign == "-":
            self._removal(len(_PRODUCTS))
            return []
        return self._signed() if sign else self._power()

    def _power(self) -> list[Term]:
        terms = base = self._atom()
        if self._take("**"):
            power = self._ahead.pop() if self._ahead else None
            if not isinstance(power, str) or not power.isdigit() or not int(power):
                raise FormulaError(
                    f"In {self._text!r}, a power of terms must be a whole number, as in "
                    "(a + b + c)^2. Put arithmetic inside I(...)."
                )
            highest = base
            for _ in range(min(int(power), len(base)) - 1):
                highest = _crossed(base, highest)
                terms = distinct([*terms, *highest])
        return terms

    def _atom(self) -> list[Term]:
        piece = self._ahead.pop() if self._ahead else None
        if isinstance(piece, Expression):
            return [(piece,)]
        if piece == ".":
            return self._dot or [()]
        if piece in ("0", "1"):
            self._has_intercept = (piece == "1") != self._is_removing
            return []
        if piece == "(":
            terms = self._sum()
            if self._take(")"):
                return terms
        raise self._invalid()

    def _invalid(self) -> FormulaError:
        return FormulaError(
            f"{self._text!r} is not a valid formula. Check that its brackets match and that every "
            "operator has a term on each side."
        )


def _combined(operator: str, left: list[Term], right: list[Term]) -> list[Term]:
    if operator == ":":
        return _crossed(left, right)
    if operator == "*":
        return distinct([*left, *right, *_crossed(left, right)])
    if operator == "/":
        return distinct([*left, *_crossed([tuple(chain(*left))], right)])
    return _crossed(left, [tuple(chain(*right))])
