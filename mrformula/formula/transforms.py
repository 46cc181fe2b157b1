"""The names that formulas can use without importing them."""

import inspect
import re
from collections.abc import Callable, Mapping
from difflib import SequenceMatcher
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mrformula.errors import suggestion
from mrformula.formula.functions import bases, dates, factors, logic, numeric, text, vectors
from mrformula.formula.tracing import NA_NAMES
from mrformula.frames.columns import counted


def _abbreviable(functions: Mapping[str, Callable[..., Any]]) -> dict[str, Callable[..., Any]]:
    return {name: partial(_call, function) for name, function in functions.items()}


def _call(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """As in R, an argument's name may be cut short: poly(x, deg=2)."""
    known = inspect.signature(function).parameters if kwargs.keys() - {"_state"} else {}

    def in_full(name: str) -> str:
        matches = [each for each in known if each.startswith(name)]
        return matches[0] if len(matches) == 1 else name

    return function(*args, **{in_full(name): value for name, value in kwargs.items()})


# Both kinds learn from the rows that they first see. Saved results hold the states of each kind in
# the order of the calls, so a function never moves from one to the other.
STATEFUL = _abbreviable(bases.FUNCTIONS)
REMEMBERING = _abbreviable(
    {
        "factor": factors.factor,
        "ordered": factors.ordered,
        "as_ordered": factors.ordered,
        "cut": factors.cut,
        "quantile": numeric.quantile,
        "as_numeric": factors.as_numeric,
        "as_double": factors.as_numeric,
        "as_integer": lambda x, *, _state: np.trunc(factors.as_numeric(x, _state=_state)),
    }
)

STATELESS: dict[str, Any] = {
    **_abbreviable(dates.FUNCTIONS | factors.FUNCTIONS | logic.FUNCTIONS),
    **_abbreviable(numeric.FUNCTIONS | text.FUNCTIONS | vectors.FUNCTIONS),
    "I": lambda x: x,
    "offset": counted,
    "np": np,
    "pd": pd,
    "pi": np.pi,
    "T": True,
    "F": False,
    **dict.fromkeys(NA_NAMES, np.nan),
    "Inf": np.inf,
    "NULL": None,
}

BUILT_IN = STATEFUL | REMEMBERING | STATELESS


def nearest_function(name: str) -> str:
    """A sentence that offers the function that `name` misspells, if it looks like a slip.

    R has thousands of functions, and many are a letter from one of ours: sub is not sum misspelt.
    """

    def is_slip(known: str) -> bool:
        typed, meant = name.lower(), known.lower()
        is_near = (
            sorted(typed) == sorted(meant) or SequenceMatcher(None, typed, meant).ratio() > 0.8
        )
        return is_near and typed[0] == meant[0]

    functions = (as_in_r(known) for known, value in BUILT_IN.items() if callable(value))
    return suggestion(name, [known for known in functions if is_slip(known)])


def as_in_r(name: str) -> str:
    return re.sub("^(as|is)_", r"\1.", name)
