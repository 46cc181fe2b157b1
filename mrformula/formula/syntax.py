"""Splitting a formula into its operators and the expressions between them."""

from __future__ import annotations

import ast
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import accumulate, pairwise
from keyword import iskeyword

import patsy

from mrformula.errors import FormulaError, on_clusters
from mrformula.formula.translation import TOKEN, Token, column_named_by, translate

MOST_CHARACTERS = 1_000_000
MOST_TERMS = 5000  # as written, or once expanded
MOST_BRACKETS = 100  # open at once
MOST_OPERATIONS = 200  # each applied to the last one's result, as in a + b + c

_OPERATORS = {op: op for op in ("~", "+", "-", "*", "/", ":", "%in%", "(", ")", "**", ".")}
_OPERATORS["^"] = "**"
_COMPARISONS = ("<", ">", "<=", ">=", "==", "!=")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Expression:
    """What stands between a formula's operators, such as `log(cd40)`."""

    code: str
    name: str = field(compare=False)
    variables: tuple[str, ...] = field(compare=False)

    @classmethod
    def of_column(cls, name: str) -> Expression:
        return cls(f"Q({name!r})", name, (name,))

    @property
    def is_column(self) -> bool:
        return len(self.variables) == 1 and self.code == f"Q({self.variables[0]!r})"

    @property
    def as_operand(self) -> str:
        """Its text, for a message that puts it beside an operator."""
        return in_formula(self.variables[0]) if self.is_column else f"({self.name})"

    @property
    def as_term(self) -> str:
        """Its text, for a message that puts it on the right of a formula."""
        if self.is_column:
            return self.as_operand
        is_call = isinstance(ast.parse(self.code, mode="eval").body, ast.Call)
        return self.name if is_call else f"I({self.name})"

    @property
    def is_offset(self) -> bool:
        return self.code.startswith("offset (")


@dataclass(frozen=True)
class Filled(Expression):
    """The expression, with its mean or a level of their own where gaps leave it undefined."""

    gappy: tuple[str, ...]  # the variables whose gaps count


@dataclass(frozen=True)
class Undefined(Expression):
    """1 in the rows that are filled, and 0 in the others."""

    gappy: tuple[str, ...]


def split(text: str, columns: Collection[str]) -> list[str | Expression]:
    """A formula's operators, numbers and expressions, in order."""
    tokens = _tokens(text)
    position = _end_of_response(tokens)
    pieces: list[str | Expression] = [_expression(tokens[:position], columns)] if position else []
    while position < len(tokens):
        if len(pieces) > 2 * MOST_TERMS:
            raise too_many_terms(text)
        token, end = tokens[position], position + 1
        if token["name"] or token["quoted"] or token[0] in ("{", "!"):
            end = _end_of_expression(tokens, position + (token[0] == "!"), text)
            pieces.append(_expression(tokens[position:end], columns))
            if token[0] == "!" and end < len(tokens) and tokens[end][0] not in ("~", ")"):
                raise FormulaError(
                    f"In {text!r}, R reads '!' as applying to all that follows it. Write "
                    f"I({text[token.start() : tokens[end - 1].end()]})."
                )
        elif token[0] == "(" and (after := _end_of_comparison(tokens, position)):
            end = after
            pieces.append(_expression(tokens[position:end], columns))
        elif token["number"] or token[0] in _OPERATORS:
            pieces.append(token["number"] or _OPERATORS[token[0]])
        else:
            raise FormulaError(
                f"{token[0]!r} has no meaning between the terms of {text!r}. Put arithmetic "
                "inside I(...) and odd column names inside backticks."
                + (on_clusters() if token[0] == "|" else "")
            )
        position = end
    return pieces


def parse_expression(text: str, columns: Collection[str]) -> Expression:
    """Text in which all operators are arithmetic, as on the left of a formula."""
    tokens = _tokens(text)
    if not tokens:
        raise FormulaError(f"{text!r} is empty. Write an expression, such as 'age > 50'.")
    return _expression(tokens, columns)


def _tokens(text: str) -> list[Token]:
    if len(text) > MOST_CHARACTERS:
        raise FormulaError(
            f"The formula {text[:40]!r}... has {len(text)} characters, and the limit is "
            f"{MOST_CHARACTERS}. Compute its longer terms as columns."
        )
    tokens = list(TOKEN.finditer(text))
    if (depth := max((depth for _, depth in _depths(tokens, 0)), default=0)) > MOST_BRACKETS:
        raise FormulaError(
            f"The formula {text[:40]!r}... nests brackets {depth} deep, and the limit is "
            f"{MOST_BRACKETS}. Compute the inner part as a column."
        )
    return tokens


def in_formula(name: str) -> str:
    """A column's name as a formula must spell it."""
    return name if name.isidentifier() and not iskeyword(name) else f"`{name}`"


def arguments_of(call: Expression) -> list[tuple[str | None, Expression]]:
    """A call's arguments in order, each with its keyword, if it has one."""
    tokens = list(TOKEN.finditer(call.name))
    commas = [j for j, depth in _depths(tokens, 0) if depth == 1 and tokens[j][0] == ","]
    arguments = []
    for before, after in pairwise([1, *commas, len(tokens) - 1]):
        words, keyword = tokens[before + 1 : after], None
        if len(words) > 2 and words[1][0] == "=":
            keyword, words = words[0][0], words[2:]
        if words:
            arguments.append((keyword, _expression(words, call.variables)))
    return arguments


def expressions_in(text: str, columns: Collection[str]) -> list[Expression]:
    return [each for each in split(text, columns) if isinstance(each, Expression)]


def is_condition(name: str) -> bool:
    """Whether an expression's name is that of a comparison, such as log(y) > 0 or I(y > 0)."""
    tokens = list(TOKEN.finditer(name))
    outermost = name.startswith(("I(", "(", "{"))
    return any(
        tokens[j][0] in _COMPARISONS and depth == outermost for j, depth in _depths(tokens, 0)
    )


def _end_of_response(tokens: list[Token]) -> int:
    """Left of the tilde operators are arithmetic, so all that stands there is one expression."""
    tildes = (place for place, depth in _depths(tokens, 0) if tokens[place][0] == "~" and depth < 1)
    end = next(tildes, 0)
    return 0 if end == 1 and tokens[0][0] == "." else end


def _depths(tokens: list[Token], start: int) -> Iterator[tuple[int, int]]:
    """Each position from `start`, with the number of brackets that are open after it."""
    steps = ((token[0] in _CLOSERS) - (token[0] in _CLOSERS.values()) for token in tokens[start:])
    return enumerate(accumulate(steps), start)


def _end_of_expression(tokens: list[Token], start: int, text: str) -> int:
    """Past the name at `start`, and the calls, subscripts and attributes that trail it."""
    expected = ["}"] if start < len(tokens) and tokens[start][0] == "{" else []
    for position in range(start + 1, len(tokens)):
        token = tokens[position]
        if not expected and token[0] not in ("(", "[") and not token["attribute"]:
            return position
        if token[0] in _CLOSERS:
            expected.append(_CLOSERS[token[0]])
        elif expected and token[0] == expected[-1]:
            expected.pop()
    if expected:
        raise FormulaError(f"{text!r} lacks a closing {expected[-1]!r}. Add it.")
    return len(tokens)


def _end_of_comparison(tokens: list[Token], start: int) -> int | None:
    """Past the bracket that opens at `start`, if it holds a condition such as (age > 50)."""
    compares = False
    for position, depth in _depths(tokens, start):
        compares |= depth == 1 and tokens[position][0] in _COMPARISONS
        if depth == 0:
            return position + 1 if compares else None
    return None


def _expression(tokens: list[Token], columns: Collection[str]) -> Expression:
    typed = tokens[0].string[tokens[0].start() : tokens[-1].end()]
    try:
        code, variables = translate(tokens, columns)
        tree = ast.parse(code, mode="eval").body
        is_too_deep = len(tokens) > MOST_OPERATIONS and _height(tree) > MOST_OPERATIONS + 2
    except (RecursionError, MemoryError):  # Python's parser has limits of its own
        is_too_deep = True
    except SyntaxError as error:
        raise FormulaError(
            f"{typed!r} is not a valid expression ({error.msg}). Check its brackets and commas, "
            "put unnamed arguments before named ones, and odd column names inside backticks."
        ) from error
    if is_too_deep:
        raise FormulaError(
            f"{typed[:40]!r}... chains more than {MOST_OPERATIONS} operations, which is the limit. "
            "Compute it as a column."
        )
    name = typed.strip("`") if len(tokens) == 1 else _display_name(typed)
    return Expression(code, name, variables)


def _height(tree: ast.AST) -> int:
    height, level = 0, [tree]
    while level := [child for node in level for child in ast.iter_child_nodes(node)]:
        height += 1
    return height


def too_many_terms(text: str) -> FormulaError:
    return FormulaError(
        f"The formula {text[:40]!r}... has more than {MOST_TERMS} terms, which is the limit. Use "
        "fewer variables or interactions."
    )


@lru_cache(maxsize=1024)
def _display_name(typed: str) -> str:
    """Python is spaced as statsmodels users know it; R stays as typed."""
    try:
        ast.parse(typed, mode="eval")
    except SyntaxError:
        return typed
    return typed if "^" in typed else patsy.EvalFactor(typed).name()


def free_names(text: str, columns: Collection[str]) -> set[tuple[str, bool]]:
    """The names that a formula may take from the caller, and whether it calls each."""
    tokens = _tokens(text)
    following = [token[0] for token in tokens[1:]] + [""]
    return {
        (name.partition(".")[0], after == "(" and "." not in name)
        for token, after in zip(tokens, following, strict=False)
        if (name := token["name"]) and after != "="
        if not column_named_by(name, after == "(", columns)
    }
