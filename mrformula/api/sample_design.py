"""Checking the arguments that describe how the rows were sampled."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrformula.analysis.survey_design import replicate_name
from mrformula.errors import FormulaError
from mrformula.frames.table import as_frame
from mrformula.problem.inputs import Data, Frame, PerRow
from mrformula.problem.specification import LonelyPSU, Specification

Replicates: TypeAlias = Sequence[str] | Frame | ArrayLike | None
Scales: TypeAlias = Literal["brr", "jk1", "jk2", "sdr"] | ArrayLike | None


@dataclass(frozen=True)
class SampleDesign:
    """The arguments that say how the rows were sampled, in the order of every signature."""

    weights: PerRow = None
    groups: PerRow = None
    strata: PerRow = None
    fpc: PerRow = None
    replicate_weights: Replicates = None
    replicate_scale: Scales = None
    lonely_psu: LonelyPSU = "raise"
    df: float | None = None
    subset: PerRow = None

    def read(
        self, spec: Specification, data: Data, *, has_subjects: bool
    ) -> tuple[Specification, dict[str, PerRow]]:
        """The specification with this design's fields, and the arguments that go row by row."""
        fpc, subset = self.fpc, self.subset
        if isinstance(fpc, int | float | np.number):
            fpc = np.full(len(as_frame(data)), fpc)
        if not isinstance(subset, str | None) and not hasattr(subset, "__len__"):
            raise FormulaError(
                'subset takes a condition as text, such as "age > 35", or a true or false value '
                f"for each row; not {type(subset).__name__}."
            )
        condition = subset.strip().removeprefix("~") if isinstance(subset, str) else None
        per_row = {"weights": self.weights, "groups": self.groups, "strata": self.strata}
        per_row |= {"fpc": fpc, "subset": subset if condition is None else None}
        if columns := _columns(self.replicate_weights):
            _check_alone(per_row, has_subjects)
        scales = _scales(self.replicate_scale, len(columns))
        per_row |= {replicate_name(number): column for number, column in enumerate(columns)}
        spec = replace(spec, lonely_psu=self.lonely_psu, df=self.df)
        return replace(spec, subset=condition, replicate_scale=scales), per_row


def _columns(given: Any) -> list[PerRow]:
    if given is None:
        return []
    columns: list[PerRow] = []
    if isinstance(given, pd.DataFrame):
        columns = [column for _, column in given.items()]
    elif not isinstance(given, str):
        values = np.asarray(given)
        are_names = values.ndim == 1 and all(isinstance(each, str) for each in values)
        columns = values.tolist() if are_names else list(values.T) if values.ndim == 2 else []
    if len(columns) < 2:
        raise FormulaError(
            "replicate_weights takes the names of two or more columns, or a table with a column "
            'for each replicate, such as data.filter(regex="^REPWT").'
        )
    return columns


def _check_alone(per_row: dict[str, PerRow], has_subjects: bool) -> None:
    # With visits, groups names the subject and is no part of the design.
    names = ("strata", "fpc") if has_subjects else ("strata", "groups", "fpc")
    if others := [f"{name}=" for name in names if per_row[name] is not None]:
        raise FormulaError(
            f"replicate_weights= already carries the whole design, so {' and '.join(others)} would "
            "count it twice. Give one or the other."
        )
    if per_row["weights"] is None:
        raise FormulaError("replicate_weights= needs the full sample's weights too. Pass weights=.")


def _scales(given: ArrayLike | None, count: int) -> tuple[float, ...]:
    if not count:
        if given is not None:
            raise FormulaError(
                "replicate_scale= is for replicate_weights=. Pass those, or neither."
            )
        return ()
    try:
        scales = np.broadcast_to(np.asarray(given, dtype=float), count)
    except (TypeError, ValueError):
        scales = np.full(1, np.nan)
    if not (np.isfinite(scales) & (scales >= 0)).all() or not scales.any():
        raise FormulaError(
            f"replicate_scale must be a positive number, or one for each of the {count} "
            f"replicates; got {given!r}. The survey's documentation gives it: 1/{count} for BRR, "
            f"1/({count} (1 - rho)^2) for Fay's method, {count - 1}/{count} for an unstratified "
            f"jackknife, and 4/{count} for successive differences."
        )
    return tuple(scales.tolist())
