"""Reading formulas as R writes them.

A formula is split into operators and expressions. An expression is rewritten as Python in which
every column reads Q('name'), so that neither engine has to understand R.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import lru_cache

import patsy

from mrformula.errors import FormulaError

_TOKEN = re.compile(
    r"""(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
      | (?P<quoted>`[^`]+`)
      | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?
      | (?P<name>[^\W\d]\w*(?:\.\w+)*\.*)
      | (?P<attribute>\.[^\W\d]\w*)
      | (?P<symbol>%in%|%/%|%%|\*\*|//|&&|\|\||[=!<>]=|\S)""",
    re.VERBOSE,
)
# R's &, | and ! bind as Python's and, or and not do, and unlike Python's own & and |.
_PYTHON = {
    "^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "TRUE": "True",
    "FALSE": "False", "as.factor": "factor", "as.numeric": "as_numeric",
    "as.integer": "as_integer", "is.na": "is_na", "{": "I(", "}": ")",
}  # fmt: skip
_SPECIALS = {"%%": "%", "%/%": "//", "%in%": "in"}
_LOOSER = {
    "+", "-", "*", "/", "//", "%", "@", "<", ">", "<=", ">=", "==", "!=", ",", "=", ":",
    "and", "or", "not", "in", "if", "else", "for",
}  # fmt: skip
_OPERATORS = {op: op for op in ("~", "+", "-", "*", "/", ":", "(", ")", "**", ".")}
_OPERATORS |= {"^": "**", "%in%": ":"}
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
    def is_offset(self) -> bool:
        return self.code.startswith("offset (")


def split(text: str, columns: Collection[str]) -> list[str | Expression]:
    """A formula's operators, numbers and expressions, in order."""
    tokens = list(_TOKEN.finditer(text))
    pieces: list[str | Expression] = []
    position = 0
    while position < len(tokens):
        token, end = tokens[position], position + 1
        if token["name"] or token["quoted"] or token[0] in ("{", "!"):
            end = _end_of_expression(tokens, position + (token[0] == "!"), text)
            pieces.append(_expression(tokens[position:end], columns))
        elif token["number"] or token[0] in _OPERATORS:
            pieces.append(token["number"] or _OPERATORS[token[0]])
        else:
            raise FormulaError(
                f"{token[0]!r} has no meaning between the terms of {text!r}. Put arithmetic "
                "inside I(...) and odd column names inside backticks; for clusters, pass groups=."
            )
        position = end
    return pieces


def _end_of_expression(tokens: list[re.Match[str]], start: int, text: str) -> int:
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


def _expression(tokens: list[re.Match[str]], columns: Collection[str]) -> Expression:
    typed = tokens[0].string[tokens[0].start() : tokens[-1].end()]
    words = []
    variables: dict[str, None] = {}
    for word, column in _translated(tokens, columns):
        words.append(word if column is None else f"Q({column!r}){word}")
        if column is not None:
            variables[column] = None
    code = " ".join(_bind_specials(iter(words)))
    try:
        ast.parse(code, mode="eval")
    except SyntaxError as error:
        raise FormulaError(
            f"{typed!r} is not a valid expression ({error.msg}). Check its brackets and commas, "
            "and put odd column names inside backticks."
        ) from error
    name = typed.strip("`") if len(tokens) == 1 else _display_name(typed)
    return Expression(code, name, tuple(variables))


def _bind_specials(words: Iterator[str]) -> list[str]:
    """Bracket %%, %/% and %in% with their operands: R reads 2 * x %% 3 as 2 * (x %% 3).

    Reads up to and including the bracket that closes the current one.
    """
    done: list[str] = []
    run: list[str] = []

    def end_run() -> None:
        python = [_SPECIALS.get(word, word) for word in run]
        done.extend(run if python == run else ["(", *python, ")"])
        run.clear()

    for word in words:
        is_sign = word in ("+", "-") and (not run or run[-1] in (*_SPECIALS, "**", "+", "-"))
        if word in (")", "]") or (word in _LOOSER and not is_sign):
            end_run()
            done.append(word)
            if word in (")", "]"):
                break
        else:
            run += [word, *_bind_specials(words)] if word in ("(", "[", "I(") else [word]
    end_run()
    return done


def _translated(
    tokens: list[re.Match[str]], columns: Collection[str]
) -> Iterator[tuple[str, str | None]]:
    """Python words, each with the column that it follows, if any."""
    position = 0
    while position < len(tokens):
        token, ahead = tokens[position], tokens[position + 1 : position + 4]
        following = ahead[0][0] if ahead else ""
        position += 1
        if token["quoted"]:
            yield "", token[0][1:-1]
        elif token[0] == "Q" and len(ahead) == 3 and following == "(" and ahead[1]["string"]:
            position += 3
            yield "", ast.literal_eval(ahead[1][0])
        elif token["name"] and following != "=":
            column = _column_named_by(token[0], following == "(", columns)
            if column is None:
                yield _PYTHON.get(token[0], token[0]), None
            else:
                yield token[0][len(column) :], column
        else:
            yield token["number"] or _PYTHON.get(token[0], token[0]), None


def _column_named_by(name: str, is_called: bool, columns: Collection[str]) -> str | None:
    """The longest dotted prefix that is a column: Solar.R, or the x of x.mean()."""
    parts = name.split(".")
    for count in range(len(parts) - is_called, 0, -1):
        if (prefix := ".".join(parts[:count])) in columns:
            # Solar.r is a misspelling, not an attribute of a column named Solar.
            is_attribute = count == len(parts) or is_called or parts[count] in _ATTRIBUTES
            return prefix if is_attribute else None
    return None


_ATTRIBUTES = ("values", "str", "dt", "cat")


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
    tokens = list(_TOKEN.finditer(text))
    following = [token[0] for token in tokens[1:]] + [""]
    return {
        (token[0].partition(".")[0], after == "(" and "." not in token[0])
        for token, after in zip(tokens, following, strict=False)
        if token["name"] and after != "=" and not _column_named_by(token[0], after == "(", columns)
    }
