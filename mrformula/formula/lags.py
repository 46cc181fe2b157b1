"""lag() and history(), rewritten as plain columns that hold a subject's earlier values."""

from __future__ import annotations

import ast
from dataclasses import dataclass

from mrformula.errors import FormulaError
from mrformula.formula.syntax import Expression


@dataclass(frozen=True)
class Lag:
    """A variable's last value seen, as things stood `depth` visits ago."""

    variable: str
    depth: int

    @property
    def name(self) -> str:
        return f"lag({self.variable}{f', {self.depth}' * (self.depth > 1)})"


@dataclass(frozen=True)
class Dated:
    """An expression whose variables are the names of its `lags`, and those it reads as of now."""

    expression: Expression
    lags: tuple[Lag, ...]
    present: tuple[str, ...]


def dated(expression: Expression, n_earlier: int) -> list[Dated]:
    """The expression or, if it calls history(), a copy for each of `n_earlier` visits."""
    copies = []
    for depth in range(1, max(n_earlier, 1) + 1):
        dating = _Dating(expression.name, depth)
        tree = dating.visit(ast.parse(expression.code, mode="eval"))
        if not dating.lags:
            return [Dated(expression, (), expression.variables)]
        code, variables = ast.unparse(tree), (*(lag.name for lag in dating.lags), *dating.present)
        name = f"{expression.name}[lag {depth}]" if dating.has_history else expression.name
        rewritten = Expression(code, name, variables)
        if rewritten.is_column:
            rewritten = Expression.of_column(variables[0])
        copies.append(Dated(rewritten, tuple(dating.lags), tuple(dating.present)))
        if not dating.has_history:
            break
    return copies


class _Dating(ast.NodeTransformer):
    """Moves each lag onto the columns inside it, so that lag(log(x)) is log(lag(x))."""

    def __init__(self, name: str, depth_of_history: int) -> None:
        self.name, self.depth_of_history = name, depth_of_history
        self.depth, self.has_history = 0, False
        self.lags: dict[Lag, None] = {}
        self.present: dict[str, None] = {}

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(variable))]):
                if not self.depth:
                    self.present[variable] = None
                    return node
                self.lags[lag := Lag(variable, self.depth)] = None
                return ast.Call(node.func, [ast.Constant(lag.name)], [])
            case ast.Call(ast.Name("history"), [inner], []):
                self.has_history = True
                return self._earlier(inner, self.depth_of_history)
            case ast.Call(ast.Name("lag"), [inner], []):
                return self._earlier(inner, 1)
            case ast.Call(ast.Name("lag"), [inner, ast.Constant(int(depth))], []) if depth > 0:
                return self._earlier(inner, depth)
            case ast.Call(ast.Name("lag" | "history")):
                raise FormulaError(
                    f"{self.name!r} cannot be read. Write lag(x) for the last value seen, "
                    "lag(x, 2) for the last seen two or more visits ago, or history(x) for all "
                    "earlier values. A candidate cannot use the present or the future."
                )
            case ast.Call(ast.Name("lead")):
                raise FormulaError(
                    f"{self.name!r} looks ahead, but only the past is known for those who left. "
                    "Use lag() or history()."
                )
        return self.generic_visit(node)

    def _earlier(self, inner: ast.expr, depth: int) -> ast.AST:
        self.depth += depth
        rewritten = self.visit(inner)
        self.depth -= depth
        if not self.lags:
            raise FormulaError(
                f"{self.name!r} looks back at {ast.unparse(inner)!r}, which is not a column of the "
                "data. Check its spelling."
            )
        return rewritten
