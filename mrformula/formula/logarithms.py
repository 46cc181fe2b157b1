"""Whether a formula's response is a logarithm. That is read from its calls, never from a name."""

import ast
import math

from mrformula.errors import FormulaError
from mrformula.formula.syntax import Expression, split

_BASES = {"log": math.e, "log1p": math.e, "log2": 2.0, "log10": 10.0}


def log_base_of_response(formula: str) -> float | None:
    """Such as e for "log(y) ~ x". None if the response is no logarithm, or cannot be read."""
    try:
        (response, *_) = split(f"{formula.partition('~')[0]} ~ 1", ())
    except FormulaError:  # another package's response may have any name
        return None
    if not isinstance(response, Expression):
        return None
    return _base(ast.parse(response.code, mode="eval").body)


def _base(node: ast.expr) -> float | None:
    # A change from baseline, such as log(y) - log(y0), is a logarithm too.
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        return _base(node.left) or _base(node.right)
    if not isinstance(node, ast.Call) or not node.args:
        return None
    function = ast.unparse(node.func).rpartition(".")[2]
    if function == "I":
        return _base(node.args[0])
    bases = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
    if function == "log" and bases:
        value = getattr(bases[0], "value", None)
        return float(value) if isinstance(value, int | float) else math.nan
    return _BASES.get(function)
