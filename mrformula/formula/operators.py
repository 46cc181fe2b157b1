"""R's operators inside an expression, where Python's would silently mean something else."""

import ast
import operator
from collections.abc import Callable
from functools import lru_cache, partial, reduce
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from mrformula.formula.transforms import Factor
from mrformula.frames.columns import counted
from mrformula.numerics.arrays import Array

_KINDS = {"string": "text"} | dict.fromkeys(
    ("integer", "floating", "mixed-integer-float", "decimal", "boolean"), "numbers"
)


def _kind(value: Any) -> str | None:
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        value = value.dtype.categories
    return _KINDS.get(pd.api.types.infer_dtype(np.ravel(value)))


def _comparable(*sides: Any) -> list[Any]:
    """R finds 1 equal to "1". Python never does, and would give every row the same answer."""
    values = [side.column.to_numpy() if isinstance(side, Factor) else side for side in sides]
    kinds = [_kind(value) for value in values]
    if set(kinds) == {"numbers", "text"}:
        raise TypeError(
            f"it compares {kinds[0]} with {kinds[1]}, which are never equal; quote a value only "
            "if its column holds text"
        )
    return values


def _compare(comparison: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    return comparison(*_comparable(left, right))


def _is_among(values: Any, among: Any) -> Array:
    values, among = _comparable(values, list(among) if isinstance(among, set) else among)
    return pd.Series(values).isin(np.atleast_1d(among)).to_numpy()


OPERATIONS: dict[str, Any] = {
    "_And": lambda *values: reduce(np.logical_and, values),
    "_Or": lambda *values: reduce(np.logical_or, values),
    "_Not": np.logical_not,
    "_Eq": partial(_compare, operator.eq),
    "_NotEq": partial(_compare, operator.ne),
    "_In": _is_among,
    "_NotIn": lambda values, among: ~_is_among(values, among),
    "_counted": counted,
}


class _RowByRow(ast.NodeTransformer):
    """Replaces operators with calls to OPERATIONS."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        return self._call(f"_{type(node.op).__name__}", *node.values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not):
            return self._call("_Not", node.operand)
        if isinstance(node.op, ast.Invert):
            return self.generic_visit(node)
        return ast.UnaryOp(node.op, self._call("_counted", node.operand))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        name = f"_{type(node.ops[0]).__name__}"
        if len(node.ops) == 1 and name in OPERATIONS:
            return self._call(name, node.left, node.comparators[0])
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = self._call("_counted", node.left), self._call("_counted", node.right)
        return ast.BinOp(left, node.op, right)

    def _call(self, name: str, *arguments: ast.expr) -> ast.expr:
        return ast.Call(ast.Name(name, ast.Load()), [self.visit(each) for each in arguments], [])


@lru_cache(maxsize=1024)
def compiled(code: str) -> CodeType:
    """An expression's code, to be run with OPERATIONS among its names."""
    tree = _RowByRow().visit(ast.parse(code, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")
