"""An expression's code, compiled so that its operators call those of `operators`."""

import ast
from functools import lru_cache
from types import CodeType

from mrformula.formula.operators import ARITHMETIC, COMPARISONS
from mrformula.formula.transforms import BUILT_IN

# NumPy's and pandas' ways to ask about gaps or fill them, and those that pass them on.
_MIND_GAPS = {
    "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "fillna", "nan_to_num", "where",
    "mask", "combine_first", "mean", "median", "std", "min", "max", "nanmean", "nanmedian",
    "log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "clip",
}  # fmt: skip


@lru_cache(maxsize=1024)
def compiled(code: str, callers: frozenset[str] = frozenset(), guarded: bool = False) -> CodeType:
    """`callers` are the names that the caller defines. Guarded code keeps gaps from them."""
    tree = ast.parse(code, mode="eval")
    ours = frozenset(BUILT_IN.keys() - callers)
    tree = _RowByRow(ours).visit(_Guard(ours).visit(tree) if guarded else tree)
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def uncalled_names(code: str) -> list[str]:
    """The names that `code` reads as values, other than by a keyword."""
    nodes = list(ast.walk(ast.parse(code, mode="eval")))
    skipped = [node.func for node in nodes if isinstance(node, ast.Call)]
    skipped += [node.value for node in nodes if isinstance(node, ast.keyword)]
    return [node.id for node in nodes if isinstance(node, ast.Name) and node not in skipped]


def _callee(node: ast.AST) -> str | None:
    is_named = isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
    return node.func.id if is_named else None  # type: ignore[attr-defined]


class _Rewriter(ast.NodeTransformer):
    def __init__(self, ours: frozenset[str]) -> None:
        self.ours = ours

    def _call(self, name: str, *arguments: ast.expr) -> ast.expr:
        return ast.Call(ast.Name(name, ast.Load()), [self.visit(each) for each in arguments], [])


class _RowByRow(_Rewriter):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        return self._call(f"_{type(node.op).__name__}", *node.values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not):
            return self._call("_Not", node.operand)
        if isinstance(node.op, ast.Invert):
            return self.generic_visit(node)
        return ast.UnaryOp(node.op, self._call("_counted", node.operand))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        name = type(node.ops[0]).__name__
        if len(node.ops) == 1 and name in (*COMPARISONS, "In", "NotIn"):
            return self._call(f"_{name}", node.left, node.comparators[0])
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if (name := type(node.op).__name__) in ARITHMETIC:
            return self._call(f"_{name}", node.left, node.right)
        return self.generic_visit(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        """Columns and R's vectors are R's to subscript; the caller's own objects are Python's."""
        callee = _callee(node.value)
        if callee != "Q" and callee != "_colon" and callee not in self.ours:
            return self.generic_visit(node)
        index = ast.Subscript(ast.Name("_index", ast.Load()), node.slice, ast.Load())
        return self._call("_label" if callee == "Q" else "_position", node.value, index)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node.func:
            case ast.Attribute(ast.Attribute(column, "str"), "decode") if _callee(column) == "Q":
                return column  # bytes were decoded on reading
        return self.generic_visit(node)


class _Guard(_Rewriter):
    """Checks all that is handed to code which is not known to keep gaps."""

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if node.attr in _MIND_GAPS:
            return self.generic_visit(node)
        return ast.Attribute(self._call("_whole", node.value), node.attr, node.ctx)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        is_ours = _callee(node) in (*self.ours, "Q", "_colon")
        if is_ours or getattr(node.func, "attr", None) in _MIND_GAPS:
            return self.generic_visit(node)
        return ast.Call(
            self.visit(node.func),
            [self._call("_whole", each) for each in node.args],
            [ast.keyword(each.arg, self._call("_whole", each.value)) for each in node.keywords],
        )
