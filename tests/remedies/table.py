"""The form of a row in the table of remedies. The rows are the ROWS of each rows_*.py here.

    Remedy(
        call(mr_glm, "y ~ x", HOLES, method="cc"),      # an input
        says="'x' is missing in 20 of",                 # a pattern in its error, warning or summary
        follow=passing('missing="drop"'),               # the advice, quoted from that message
        right=lambda: least_squares("y ~ x", HOLES),    # what the call must then give
        still="Dropped 20",                             # any warning that may remain
    )

A message that lists choices has a row for each that suits some input.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

import mrformula


@dataclass(frozen=True)
class Call:
    function: Callable[..., Any]
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = field(default_factory=dict)

    def __call__(self):
        return self.function(*self.args, **self.kwargs)

    @cached_property
    def _result(self):
        return self()

    def but(self, **kwargs):
        return replace(self, kwargs=self.kwargs | kwargs)

    def then(self, method, /, *args, **kwargs):
        """A method of this call's result, as the call that a remedy changes."""

        def follow_up(*args, **kwargs):
            return getattr(self._result, method)(*args, **kwargs)

        return Call(follow_up, args, kwargs)


def call(function, /, *args, **kwargs):
    return Call(function, args, kwargs)


@dataclass(frozen=True)
class Advice:
    quoted: str  # which the message must hold
    apply: Callable[[Call], Callable[[], Any]]


def passing(arguments):
    """Add arguments, exactly as the message spells them. They may read `data`."""

    def apply(given):
        frames = (each for each in given.args if isinstance(each, pd.DataFrame))
        names = {**vars(mrformula), "np": np, "pd": pd, "data": next(frames, None)}
        return given.but(**eval(f"dict({arguments})", names))

    return Advice(arguments, apply)


def removing(argument, quoted=None):
    """Leave out an argument that the message names."""

    def apply(given):
        assert argument in given.kwargs
        return replace(given, kwargs={k: v for k, v in given.kwargs.items() if k != argument})

    return Advice(quoted or argument, apply)


def writing(new, *, instead_of):
    """Put the message's text in place of other text, in the formula or any other argument."""

    def rewritten(value):
        return value.replace(instead_of, new) if isinstance(value, str) else value

    def apply(given):
        assert any(instead_of in x for x in (*given.args, *given.kwargs.values()) if type(x) is str)
        kwargs = {name: rewritten(value) for name, value in given.kwargs.items()}
        return Call(given.function, tuple(map(rewritten, given.args)), kwargs)

    return Advice(new, apply)


def doing(quoted, other=None, /, **kwargs):
    """For advice in words, or with blanks to fill in: another call, or changed arguments."""
    return Advice(quoted, lambda given: other or given.but(**kwargs))


@dataclass(frozen=True)
class Remedy:
    given: Call
    says: str
    follow: Advice
    right: Any  # numbers or a result, or a function that gives them
    within: float = 1e-6  # absolute; more where `right` is the truth behind simulated data
    read: Callable[[Any], Any] = lambda result: getattr(result, "params", result)
    still: str | None = None
