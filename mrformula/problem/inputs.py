"""The caller's frame, with the other values that a call reads."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrformula.errors import DataError, calling_frames
from mrformula.formula.engines import CONTRASTS
from mrformula.formula.evaluation import Evaluator, TermState
from mrformula.formula.syntax import Expression, free_names, parse_expression
from mrformula.formula.transforms import BUILT_IN
from mrformula.frames.columns import factorise, unmixed
from mrformula.frames.table import Table, aligned, as_frame
from mrformula.numerics.arrays import Array

OF_THE_TASK = ("weights", "groups", "offset", "time")


class Frame(Protocol):
    """A pandas or polars DataFrame."""

    @property
    def columns(self) -> Iterable[object]: ...


Data: TypeAlias = Frame | Mapping[str, ArrayLike]
PerRow: TypeAlias = str | pd.Series | ArrayLike | None  # a column's name, or a value for each row


@dataclass(frozen=True)
class Inputs:
    """The caller's frame, the names that its formulas borrow, and per-row arguments."""

    frame: pd.DataFrame
    namespace: dict[str, Any] = field(default_factory=dict)
    per_row: dict[str, pd.Series] = field(default_factory=dict)  # weights, groups, offset
    offset_column: str | None = None  # where the offset was given by name
    bases: dict[Expression, TermState] = field(default_factory=dict)  # not to be built afresh
    weights_formula: str | None = None  # where the weights were given as an expression
    is_legacy: bool = True  # see Table; only results saved before 0.4 lack the field

    @classmethod
    def capture(cls, data: Data, formulas: Iterable[str], **per_row: PerRow) -> Inputs:
        frame = as_frame(data)
        weights, offset = per_row.get("weights"), per_row.get("offset")
        computed = str(weights) if is_expression(weights, frame.columns) else None
        given = {
            name: aligned(value, frame, name)
            for name, value in per_row.items()
            if value is not None and not (computed and name == "weights")
        }
        inputs = cls(
            frame=frame,
            per_row=given,
            offset_column=offset if isinstance(offset, str) else None,
            weights_formula=computed,
            is_legacy=False,
        ).seeing_caller([*formulas, computed or ""])
        if computed:
            table = inputs.table()
            column = Evaluator(table, "weights=").with_gaps(parse_expression(computed, table.names))
            inputs = replace(inputs, per_row={"weights": column, **given})
        return inputs

    def seeing_caller(self, formulas: Iterable[str]) -> Inputs:
        """These inputs with the caller's names that `formulas` use. Vectors become columns."""
        frame, namespace = self.frame.copy(deep=False), dict(self.namespace)
        columns = set(frame.columns)
        uses = {use for text in formulas for use in free_names(text, columns)}
        for name, value in _callers_values({name for name, _ in uses}).items():
            if (name, False) not in uses and not callable(value):
                continue  # as in R, a variable named scale does not hide the function
            is_vector = isinstance(value, pd.Series | np.ndarray) and value.ndim == 1
            if is_vector and name not in columns and len(value) == len(frame):
                frame[name] = aligned(value, frame, name).array
            elif _is_misaligned(value, frame):
                raise DataError(
                    f"A formula reads the frame {name!r}, whose rows are not in the order of "
                    "data's index. Merge its columns into the data."
                )
            elif not _would_hide_builtin(name, value):
                namespace[name] = value.copy() if isinstance(value, list | np.ndarray) else value
        return replace(self, frame=frame, namespace=namespace)

    def with_bases(self, memories: Mapping[Expression, TermState]) -> Inputs:
        """For compiling a saved fit again: the first release's splines are not today's."""
        older = {
            each: state for each, state in memories.items() if state.states and not state.readings
        }
        return replace(self, bases=older)

    def of_rows(self, chosen: Array) -> Inputs:
        """Some rows, with the per-row arguments that a task reads itself."""
        per_row = {name: self.per_row[name] for name in OF_THE_TASK if name in self.per_row}
        if "groups" in per_row and "strata" in self.per_row:
            units = within(self.per_row["strata"], per_row["groups"])
            if per_row["groups"].nunique() <= units.max():  # its labels recur in other strata
                per_row["groups"] = pd.Series(units)
        per_row = {name: column[chosen].reset_index(drop=True) for name, column in per_row.items()}
        frame = self.frame if chosen.all() else self.frame.iloc[np.flatnonzero(chosen)]
        return replace(self, frame=frame, per_row=per_row)

    def table(self) -> Table:
        return Table(self.frame, self.namespace, self.bases, is_legacy=self.is_legacy)


def is_expression(value: object, columns: Collection[object]) -> bool:
    """Whether a per-row argument is text to compute, such as "wt / 2", and not a column's name."""
    return isinstance(value, str) and value not in columns and bool(re.search(r"[(*/+^]", value))


def within(outer: pd.Series, inner: pd.Series) -> Array:
    """Codes for the labels in `inner`, where those in different parts of `outer` differ."""
    (parts, _), (codes, labels) = factorise(unmixed(outer)), factorise(unmixed(inner))
    return np.unique(parts * len(labels) + codes, return_inverse=True)[1]


def _is_misaligned(value: Any, frame: pd.DataFrame) -> bool:
    is_like = isinstance(value, pd.DataFrame) and len(value) == len(frame)
    return is_like and not value.index.equals(frame.index)


def _callers_values(names: set[str]) -> dict[str, Any]:
    scopes = []
    frames = calling_frames() if names else []
    for frame in frames:
        scopes.append(frame.f_locals)
        # A comprehension or lambda sees only those outer names that its own code mentions.
        if frame.f_code.co_name not in _NESTED_SCOPES:
            break
    scopes += [frame.f_globals for frame in frames[:1]]
    return {name: scope[name] for scope in reversed(scopes) for name in names if name in scope}


_NESTED_SCOPES = ("<listcomp>", "<dictcomp>", "<setcomp>", "<genexpr>", "<lambda>")


# These differ from R's, so a caller who imported one from NumPy means NumPy's.
_NUMPYS_OWN = ("var", "round", "quantile", "unique", "sort", "diff", "min", "max", "sum")


def _would_hide_builtin(name: str, value: object) -> bool:
    """A logger named log, math.sqrt or scikit-learn's scale is not what a formula means."""
    if name not in BUILT_IN and name not in CONTRASTS:
        return False
    origin = str(getattr(value, "__module__", "")).partition(".")[0]
    if origin == "numpy" and name in _NUMPYS_OWN:
        return False
    return origin in ("logging", "math", "numpy", "patsy", "formulaic", "sklearn")
