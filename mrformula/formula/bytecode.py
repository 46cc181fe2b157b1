"""An expression's code, compiled so that its operators call those of `operators`."""

import ast
from functools import lru_cache
from itertools import count
from types import CodeType

from mrformula.formula.operators import ARITHMETIC, COMPARISONS, operations
from mrformula.formula.transforms import BUILT_IN

# NumPy's and pandas' ways to ask about gaps or fill them, and those that pass them on.
_MIND_GAPS = {
    "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "fillna", "nan_to_num", "where",
    "mask", "combine_first", "mean", "median", "std", "min", "max", "nanmean", "nanmedian",
    "log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "clip", "replace", "fmin", "fmax",
    "ffill", "bfill", "interpolate",
}  # fmt: skip
_REFUSE_GAPS = {"quantile", "rank"}  # of our own functions


@lru_cache(maxsize=1024)
def compiled(code: str, callers: frozenset[str] = frozenset()) -> CodeType:
    """`callers` are the names that the caller defines."""
    return _as_code(_row_by_row(code, callers))


@lru_cache(maxsize=1024)
def compiled_for_gaps(code: str, callers: frozenset[str]) -> tuple[CodeType, ast.AST]:
    """Code that keeps gaps from foreign functions and records each call's value, and its tree."""
    ours = frozenset({*BUILT_IN, *operations([]), "Q"} - callers - _REFUSE_GAPS)
    tree = _Tracer().visit(_Guard(ours).visit(_row_by_row(code, callers)))
    return _as_code(tree), tree


def _row_by_row(code: str, callers: frozenset[str]) -> ast.Expression:
    return _RowByRow(frozenset(BUILT_IN.keys() - callers)).visit(ast.parse(code, mode="eval"))


def _as_code(tree: ast.Expression) -> CodeType:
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
        return _called(name, *map(self.visit, arguments))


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
    """Sends each call that is not known to keep gaps through those of `foreign`."""

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        owner, path = _owner_and_path(node)
        if node.attr in _MIND_GAPS or isinstance(owner, ast.Name):
            return self.generic_visit(node)
        return _called("_apart", _called("_attribute", ast.Constant(path)), self.visit(owner))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        owner, path = _owner_and_path(node.func)
        is_method, name = bool(path) and not isinstance(owner, ast.Name), path.rpartition(".")[2]
        if name == "where" and not is_method and len(node.args) == 3:
            return self._call("_where", *node.args)
        if name == "select" and ast.unparse(owner) in ("np", "numpy"):
            node.func = ast.Name("_select", ast.Load())
            return self.generic_visit(node)
        if name in _MIND_GAPS or _callee(node) in self.ours:
            self.generic_visit(node)
            if name in ("where", "mask") and is_method and node.args:
                node.args[0] = _called("_is_true", node.args[0])
            return node
        guarded = _called("_apart", node.func)
        if is_method:
            guarded.args = [_called("_method", ast.Constant(path)), self.visit(owner)]
        guarded.args += map(self.visit, node.args)
        guarded.keywords = list(map(self.visit, node.keywords))
        return guarded


def _owner_and_path(node: ast.expr) -> tuple[ast.expr, str]:
    """Of x.str.lower: x, and "str.lower"."""
    if not isinstance(node, ast.Attribute):
        return node, ""
    owner, path = _owner_and_path(node.value)
    return owner, f"{path}.{node.attr}" if path else node.attr


def _called(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


class _Tracer(ast.NodeTransformer):
    """Numbers the calls, for a `Trace`."""

    def __init__(self) -> None:
        self.numbers = count()

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        return _called("_traced", ast.Constant(next(self.numbers)), node)
