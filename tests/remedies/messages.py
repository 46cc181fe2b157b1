"""The messages in the source that spell out a call or an argument."""

import ast
import re
from pathlib import Path

PACKAGE = Path(__file__).parents[2] / "mrformula"
SPELLS_OUT = re.compile(r"[a-z_\0]=(?!=)|[A-Za-z_]\(")
BLANK = "\0"
LEAST_WORDS = 4  # shorter text is a label, or a piece of code


def _text(node):
    parts = node.values if isinstance(node, ast.JoinedStr) else [node]
    text = "".join(part.value if isinstance(part, ast.Constant) else BLANK for part in parts)
    return text.replace("{}", BLANK)


def _literals(node):
    """Docstrings, patterns and assertions are not messages."""
    match node:
        case ast.Expr(ast.Constant()) | ast.Assert() | ast.Call(ast.Attribute(ast.Name("re"))):
            return
        case ast.Constant(str()) | ast.JoinedStr():
            yield node
        case _:
            for child in ast.iter_child_nodes(node):
                yield from _literals(child)


def spelt_out():
    """For each place in the source, a pattern that its message matches."""
    patterns = {}
    for path in sorted(set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("report/*.py"))):
        for node in _literals(ast.parse(path.read_text("utf-8"))):
            text = _text(node)
            if SPELLS_OUT.search(text) and len(re.findall(r" [a-z]+\b", text)) >= LEAST_WORDS - 1:
                pattern = ".*".join(map(re.escape, text.split(BLANK)))
                patterns[f"{path.relative_to(PACKAGE)}:{node.lineno}"] = re.compile(pattern, re.S)
    return patterns
