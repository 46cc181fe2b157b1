"""What the caller asked for, and on what data: enough to run the analysis again."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mrformula.errors import DataError, calling_frames
from mrformula.formula.engines import CONTRASTS
from mrformula.formula.syntax import free_names
from mrformula.formula.transforms import STATEFUL, STATELESS
from mrformula.frames.table import Table, aligned, as_frame
from mrformula.numerics.families import Family
from mrformula.problem.candidates import Candidate, Model

ROLES = ("propensity", "outcome", "missing_propensity", "missing_outcome")


@dataclass(frozen=True)
class Specification:
    """The arguments of one call, checked and in a standard form."""

    task: str  # "glm", "mean", "ate", "quantreg", "cel" or "impute"
    formula: str
    family: Family
    method: str
    engine: str
    missing: str
    seed: int
    propensity: tuple[Model, ...] = ()
    outcome: tuple[Model, ...] = ()
    missing_propensity: tuple[Model, ...] = ()
    missing_outcome: tuple[Model, ...] = ()
    balance: str | None = None
    offset_column: str | None = None
    cov_type: str = "none"
    n_boot: int = 1000
    n_folds: int = 5
    n_splits: int = 10
    q: tuple[float, ...] = ()
    estimand: str = "ate"
    scale: str = "difference"
    reference: Any = None
    bandwidth: float | None = None
    discrete: tuple[str, ...] = ()
    continuous: tuple[str, ...] = ()
    by: tuple[str, ...] = ()

    def candidates(self) -> Iterator[Candidate]:
        for role in ROLES:
            for model in getattr(self, role):
                each = model.values() if isinstance(model, dict) else [model]
                yield from (candidate for candidate in each if isinstance(candidate, Candidate))

    @property
    def has_learner(self) -> bool:
        return any(candidate.learner is not None for candidate in self.candidates())

    @property
    def is_orthogonal(self) -> bool:
        """Whether each learner faces a model of the other kind, which absorbs its error."""
        pairs = (self.propensity, self.outcome), (self.missing_propensity, self.missing_outcome)
        return all(
            all(pair) or not any(getattr(m, "learner", None) is not None for ms in pair for m in ms)
            for pair in pairs
        )

    @property
    def formulas(self) -> list[str]:
        texts = [self.formula, self.balance, *(each.formula for each in self.candidates())]
        return [text for text in texts if isinstance(text, str)]


@dataclass(frozen=True)
class Inputs:
    """The caller's frame, the names that its formulas borrow, and per-row arguments."""

    frame: pd.DataFrame
    namespace: dict[str, Any] = field(default_factory=dict)
    per_row: dict[str, pd.Series] = field(default_factory=dict)  # weights, groups, offset

    @classmethod
    def capture(cls, data: Any, formulas: Iterable[str], **per_row: Any) -> Inputs:
        frame = as_frame(data)
        given = {name: aligned(v, frame, name) for name, v in per_row.items() if v is not None}
        return cls(frame, {}, given).seeing_caller(formulas)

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
        return Inputs(frame, namespace, self.per_row)

    def table(self) -> Table:
        return Table(self.frame, self.namespace)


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


def _would_hide_builtin(name: str, value: Any) -> bool:
    """A logger named log, math.sqrt or scikit-learn's scale is not what a formula means."""
    if name not in STATEFUL and name not in STATELESS and name not in CONTRASTS:
        return False
    origin = str(getattr(value, "__module__", "")).partition(".")[0]
    return origin in ("logging", "math", "numpy", "patsy", "formulaic", "sklearn")
