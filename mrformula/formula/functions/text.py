"""Functions of text."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mrformula.formula.functions.factors import as_factor, as_text
from mrformula.formula.functions.logic import with_gaps
from mrformula.frames.columns import factorise
from mrformula.numerics.arrays import Array


def _each(x: Any, function: Callable[[str], Any] = str, gap: Any = np.nan) -> Array:
    """`function` of each value's text, computed once for each distinct one."""
    codes, levels = factorise(as_factor(x).column)
    return np.array([*(function(as_text(level)) for level in levels), gap], dtype=object)[codes]


def _holds(x: Any, test: Callable[[str], Any]) -> Any:
    answers = _each(x, lambda text: bool(test(text)))
    return with_gaps(answers.astype(bool), pd.isna(answers))


def _grepl(pattern: str, x: Any, ignore_case: bool = False, *, fixed: bool = False) -> Any:
    if "[:" in pattern and not fixed:
        raise ValueError("classes such as [:digit:] are not available; write [0-9]")
    flags = re.IGNORECASE if ignore_case and not fixed else 0
    search = re.compile(re.escape(pattern) if fixed else pattern, flags).search
    return _each(x, search, gap=None).astype(bool)  # as in R, nothing is found in a gap


def _paste(*parts: Any, sep: str = " ") -> Array:
    columns = np.broadcast_arrays(*(_each(part, gap="NA") for part in parts))
    return np.array([sep.join(row) for row in zip(*columns, strict=True)], dtype=object)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "as_character": lambda x: _each(x),
    "tolower": lambda x: _each(x, str.lower),
    "toupper": lambda x: _each(x, str.upper),
    "trimws": lambda x: _each(x, str.strip),
    "nchar": lambda x: _each(x, len).astype(float),
    "substr": lambda x, start, stop: _each(x, lambda text: text[max(start - 1, 0) : stop]),
    "startsWith": lambda x, prefix: _holds(x, lambda text: text.startswith(prefix)),
    "endsWith": lambda x, suffix: _holds(x, lambda text: text.endswith(suffix)),
    "grepl": _grepl,
    "paste": _paste,
    "paste0": lambda *parts: _paste(*parts, sep=""),
}
