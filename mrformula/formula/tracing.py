"""Telling a gap from a value that a transform left undefined, though both are NaN.

A gap starts in the data, or where the formula writes NA, and reaches the result only through calls
that pass it on. The log of a negative number has no such path.
"""

import ast
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from mrformula.formula.foreign import gaps_in
from mrformula.frames.columns import as_numbers
from mrformula.numerics.arrays import Array

NA_NAMES = ("NA", "NaN", "NA_real_", "NA_integer_", "NA_character_")
_NA_ATTRIBUTES = ("nan", "NA", "NaT")
_WRITES_GAPS = re.compile(rf"\b({'|'.join(NA_NAMES)})\b|\.(nan|NaT|where|mask)\b")
_ASKS_ABOUT_GAPS = re.compile(r"\b(is_na|isna|isnull|notna|notnull|isnan|fillna|na_rm)\b")
_CHOOSES = re.compile(r"\b(ifelse|where|select|mask|and|or)\b")
_NA = ast.Name("NA")


def may_write_gaps(code: str) -> bool:
    return bool(_WRITES_GAPS.search(code))


def may_fill_gaps(code: str, n_columns: int) -> bool:
    """Whether the code asks about gaps, or lets one column decide where another is missing."""
    return bool(_ASKS_ABOUT_GAPS.search(code) or (n_columns > 1 and _CHOOSES.search(code)))


@dataclass
class Trace:
    """The value of each call in one evaluation. Traced code reads _traced(number, call)."""

    length: int
    values: dict[int, Any] = field(default_factory=dict)

    def record(self, number: int, value: Any) -> Any:
        self.values[number] = value
        return value

    def gaps(self, node: ast.AST) -> Array:
        """The rows in which a gap reaches the value of `node`."""
        match node:
            case ast.Call(ast.Name("_traced"), [_, ast.Call(ast.Name("Q"))]):
                return self._is_nan(node)
            case ast.Call(ast.Name("_traced"), [_, call]):
                return self.gaps(call) & self._is_nan(node)
            case ast.Call(ast.Attribute(owner, "fillna" | "combine_first"), [filling]):
                return self.gaps(filling) & self._is_nan(owner)
            case ast.Call(ast.Attribute(owner, "replace"), arguments):
                written = self._in_any(arguments)
                return self.gaps(owner) | (written & ~self._is_nan(owner))
            case ast.Name(name) | ast.Attribute(ast.Name("np" | "pd"), name):
                is_na = name in (NA_NAMES if isinstance(node, ast.Name) else _NA_ATTRIBUTES)
                return np.full(self.length, is_na)
        if (choice := _as_choice(node)) and np.ndim(test := self._value(choice[0])) == 1:
            truth, (of_test, of_yes, of_no) = as_numbers(test), map(self.gaps, choice)
            return np.where(np.isnan(truth), of_test, np.where(truth != 0, of_yes, of_no))
        return self._in_any(ast.iter_child_nodes(node))

    def _in_any(self, nodes: Iterable[ast.AST]) -> Array:
        return reduce(np.logical_or, map(self.gaps, nodes), np.zeros(self.length, dtype=bool))

    def _value(self, node: ast.AST) -> Any:
        match node:
            case ast.Call(ast.Name("_traced"), [ast.Constant(int(number)), _]):
                return self.values.get(number)
        return None

    def _is_nan(self, node: ast.AST) -> Array:
        """A summary, such as a mean, counts as NaN in every row, so that it passes its gaps on."""
        rows = gaps_in(self._value(node), self.length)
        return np.ones(self.length, dtype=bool) if rows is None else rows


def _as_choice(node: ast.AST) -> tuple[ast.AST, ast.AST, ast.AST] | None:
    """The test of a call that chooses row by row, and what it gives if true and if false."""
    if not isinstance(node, ast.Call):
        return None
    given = [*node.args, *(each.value for each in node.keywords)]
    given = [_NA if isinstance(x, ast.Constant) and x.value is None else x for x in given]
    match node.func, given:
        case ast.Name("ifelse" | "_where"), [test, yes, no]:
            by_name = {each.arg: each.value for each in node.keywords}
            return by_name.get("test", test), by_name.get("yes", yes), by_name.get("no", no)
        case ast.Attribute(owner, "where"), [test, *other]:
            return test, owner, other[0] if other else _NA
        case ast.Attribute(owner, "mask"), [test, *other]:
            return test, other[0] if other else _NA, owner
    return None


def columns_outside_tests(code: str) -> list[str]:
    """The columns that give an expression its values: y, in ifelse(rescued == 1, NA, y)."""

    def walk(node: ast.AST) -> Iterator[str]:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                yield name
                return
            case ast.Call(ast.Attribute(ast.Name(), "where"), [_, *branches]):
                children: list[ast.AST] = [*branches]
            case _:
                choice = _as_choice(node)
                children = [*choice[1:]] if choice else [*ast.iter_child_nodes(node)]
        for child in children:
            yield from walk(child)

    return list(dict.fromkeys(walk(ast.parse(code, mode="eval"))))
