"""One expression of R as Python, in which every column reads Q('name')."""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Collection, Iterator
from functools import reduce

_LETTERS = r"\w.\u0300-\u036f\u0900-\u0eff"  # \w lacks the accents and vowel signs that combine
TOKEN = re.compile(
    rf"""(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
      | (?P<quoted>`[^`]+`)
      | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?
      | (?P<attribute>(?<=[)\]`'"}}])(?:\.[^\W\d]\w*)+)
      | (?:(?:base|stats|splines)::)?(?P<name>\.*[^\W\d][{_LETTERS}]*)
      | (?P<symbol>%in%|%/%|%%|\*\*|//|&&|\|\||[=!<>]=|\S)""",
    re.VERBOSE,
)
Token = re.Match[str]

# R's &, | and ! bind as Python's and, or and not do, and unlike Python's own & and |.
_PYTHON = {
    "^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "TRUE": "True",
    "FALSE": "False", "{": "I(", "}": ")",
}  # fmt: skip
_SPECIALS = {"%%": "%", "%/%": "//", "%in%": "in"}
_ARITHMETIC = {"+", "-", "*", "/", "//", "%", "@", "<", ">", "<=", ">=", "==", "!="}
_LOOSEST = {",", "=", ":", "and", "or", "if", "else", "for"}
_LOOSER = {*_ARITHMETIC, *_LOOSEST, "not", "in"}
_ATTRIBUTES = ("values", "str", "dt", "cat", "iloc", "loc")


def translate(tokens: list[Token], columns: Collection[str]) -> tuple[str, tuple[str, ...]]:
    """The code, and the columns that it reads."""
    words = []
    variables: dict[str, None] = {}
    for word, column in _words(tokens, columns):
        words.append(word if column is None else f"Q({column!r}){word}")
        if column is not None:
            variables[column] = None
    return " ".join(_bound(iter(words), "(")), tuple(variables)


def _bound(words: Iterator[str], opener: str) -> list[str]:
    """Bracket what R binds otherwise than Python: it reads 2 * x %% 3 as 2 * (x %% 3).

    Reads up to and including the bracket that closes `opener`.
    """
    done: list[str] = []
    run: list[str] = []  # operands, joined by operators tighter than *
    open_negations = 0

    def end_run(word: str) -> None:
        nonlocal open_negations
        done.extend(_specials(run))
        run.clear()
        if word in (*_LOOSEST, ")", "]", ""):
            done.extend(")" * open_negations)
            open_negations = 0

    in_lambda = False
    for word in words:
        is_sign = word in ("+", "-") and (not run or run[-1] in (*_SPECIALS, ":", "**", "+", "-"))
        is_range = word == ":" and opener != "[" and not in_lambda
        in_lambda = word == "lambda" or (in_lambda and word != ":")
        if word in (")", "]"):
            end_run(word)
            return [*done, word]
        if word in _LOOSER and not is_sign and not is_range:
            end_run(word)
            if word == "not" and done and done[-1] in _ARITHMETIC:  # x * !z
                done.append("(")
                open_negations += 1
            done.append(word)
        elif word in ("(", "[", "I("):
            run.append(" ".join([word, *_bound(words, word)]))
        else:
            run.append(word)
    end_run("")
    return done


def _specials(run: list[str]) -> list[str]:
    """a:b binds more tightly than %%, %/% and %in%, and each binds from the left."""
    for place in reversed(range(len(run))):
        if run[place] in _SPECIALS:
            left, right = _specials(run[:place]), _specials(run[place + 1 :])
            return ["(", *left, _SPECIALS[run[place]], *right, ")"]
    if ":" not in run:
        return list(run)
    ends = " ".join("\0" if word == ":" else word for word in run).split("\0")
    return [reduce(lambda first, last: f"_colon ( {first}, {last})", ends)]


def _words(tokens: list[Token], columns: Collection[str]) -> Iterator[tuple[str, str | None]]:
    """Python words, each with the column that it follows, if any."""
    position = 0
    while position < len(tokens):
        token, ahead = tokens[position], tokens[position + 1 : position + 4]
        name, following = token["name"], ahead[0][0] if ahead else ""
        position += 1
        if token["quoted"]:
            yield "", token[0][1:-1]
        elif name == "Q" and len(ahead) == 3 and following == "(" and ahead[1]["string"]:
            position += 3
            yield "", ast.literal_eval(ahead[1][0])
        elif not name:
            yield token["number"] or _PYTHON.get(token[0], token[0]), None
        elif following == "=":
            yield name.replace(".", "_") + "_" * keyword.iskeyword(name), None
        elif _is_rs_function(name, following == "("):
            yield name.replace(".", "_"), None
        elif column := column_named_by(name, following == "(", columns):
            yield name[len(column) :], column
        elif _is_pythons(name):
            yield _PYTHON.get(name, name), None
        else:
            yield "", name  # only a column can have such a name, so it is reported as a missing one


def _is_rs_function(name: str, is_called: bool) -> bool:
    return is_called and name.startswith(("as.", "is."))


def _is_pythons(name: str) -> bool:
    return all(part.isidentifier() for part in name.split("."))


def column_named_by(name: str, is_called: bool, columns: Collection[str]) -> str | None:
    """The longest dotted prefix that is a column: Solar.R, or the x of x.mean()."""
    parts = name.split(".")
    for count in range(len(parts) - is_called, 0, -1):
        if (prefix := ".".join(parts[:count])) in columns:
            # Solar.r is a misspelling, not an attribute of a column named Solar.
            is_attribute = count == len(parts) or is_called or parts[count] in _ATTRIBUTES
            return prefix if is_attribute else None
    return None
