"""Checking the arguments that describe how the rows were sampled."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrformula.analysis.survey_design import replicate_name
from mrformula.errors import FormulaError
from mrformula.frames.table import as_frame
from mrformula.problem.inputs import Frame, PerRow

Replicates: TypeAlias = Sequence[str] | Frame | ArrayLike | None


def design_of(arguments: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, PerRow]]:
    """The design's fields of the specification, and its per-row arguments."""
    per_row = {
        name: arguments.get(name)
        for name in ("weights", "groups", "strata", "fpc", "offset", "time")
    }
    if isinstance(per_row["fpc"], int | float | np.number):
        per_row["fpc"] = np.full(len(as_frame(arguments["data"])), per_row["fpc"])
    subset = arguments.get("subset")
    if not isinstance(subset, str | None) and not hasattr(subset, "__len__"):
        raise FormulaError(
            'subset takes a condition as text, such as "age > 35", or a true or false value for '
            f"each row; not {type(subset).__name__}."
        )
    condition = subset.strip().removeprefix("~") if isinstance(subset, str) else None
    per_row["subset"] = None if isinstance(subset, str) else subset
    columns = _columns(arguments.get("replicate_weights"))
    if columns:
        _check_alone(per_row)
    scales = _scales(arguments.get("replicate_scale"), len(columns))
    per_row |= {replicate_name(number): column for number, column in enumerate(columns)}
    return {"subset": condition, "replicate_scale": scales}, per_row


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


def _check_alone(per_row: dict[str, PerRow]) -> None:
    # With visits, groups names the subject and is no part of the design.
    names = ("strata", "groups", "fpc") if per_row["time"] is None else ("strata", "fpc")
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
