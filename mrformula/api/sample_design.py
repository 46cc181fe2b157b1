"""Checking the arguments that describe how the rows were sampled."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrformula.analysis.fitting.randomisation import not_an_allocation
from mrformula.analysis.fitting.survey_design import replicate_name
from mrformula.errors import FormulaError, check_option
from mrformula.frames.table import as_frame
from mrformula.problem.inputs import Data, Frame, PerRow
from mrformula.problem.specification import LonelyPSU, Specification

Replicates: TypeAlias = Sequence[str] | Frame | ArrayLike | None
Scales: TypeAlias = Literal["brr", "jk1", "jk2", "sdr"] | ArrayLike | None


@dataclass(frozen=True, kw_only=True)  # most have one type, so a swap would pass unseen
class SampleDesign:
    """The arguments that say how the rows were sampled."""

    weights: PerRow = None
    groups: PerRow = None
    strata: PerRow = None
    fpc: PerRow = None
    replicate_weights: Replicates = None
    replicate_scale: Scales = None
    lonely_psu: LonelyPSU = "raise"
    df: float | None = None
    subset: PerRow = None
    clusters: PerRow = None  # where `groups` names subjects, the sampling units above them
    allocation: str | None = None

    def read(
        self, spec: Specification, data: Data, *, has_subjects: bool
    ) -> tuple[Specification, dict[str, PerRow]]:
        """The specification with this design's fields, and the arguments that go row by row."""
        fpc, subset = self.fpc, self.subset
        check_option("lonely_psu", self.lonely_psu, get_args(LonelyPSU))
        if isinstance(fpc, int | float | np.number):
            fpc = np.full(len(as_frame(data)), fpc)
        if not isinstance(subset, str | None) and not hasattr(subset, "__len__"):
            raise FormulaError(
                'subset takes a condition as text, such as "age > 35", or a true or false value '
                f"for each row; not {type(subset).__name__}."
            )
        condition = subset.strip().removeprefix("~") if isinstance(subset, str) else None
        per_row = {"weights": self.weights, "groups": self.groups, "strata": self.strata}
        per_row |= {"clusters": self.clusters, "fpc": fpc}
        per_row["subset"] = subset if condition is None else None
        if self.allocation is not None:
            self._check_allocation()
        if columns := _columns(self.replicate_weights):
            _check_alone(per_row, has_subjects)
        if isinstance(self.replicate_scale, str):
            _refuse_full_weights(columns, self.weights)
        per_row |= {replicate_name(number): column for number, column in enumerate(columns)}
        return replace(
            spec,
            subset=condition,
            allocation=self.allocation,
            replicate_scale=_scales(self.replicate_scale, len(columns)),
            lonely_psu=self.lonely_psu,
            df=_degrees_of_freedom(self.df),
            derives_weights=fpc is not None and self.weights is None,
            vets_replicates=True,
        ), per_row

    def _check_allocation(self) -> None:
        if not isinstance(self.allocation, str):
            raise not_an_allocation(self.allocation)
        for name in ("strata", "fpc", "replicate_weights"):
            if getattr(self, name) is not None:
                raise FormulaError(
                    f"allocation= describes a trial's randomisation and {name}= a survey's "
                    f"sampling, and they cannot be combined. For a trial, remove {name}=."
                )


def _degrees_of_freedom(given: object) -> float | None:
    if given is None:
        return None
    if isinstance(given, bool) or not isinstance(given, Real) or not 0 < float(given) < np.inf:
        raise FormulaError(
            f"df must be a positive number, not {given!r}. Leave it out to have the design's "
            "degrees of freedom counted."
        )
    return float(given)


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
            'for each replicate, such as data.filter(regex="^REPWTP?[0-9]").'
        )
    return columns


def _check_alone(per_row: dict[str, PerRow], has_subjects: bool) -> None:
    # With visits, groups names the subject and is no part of the design.
    names = ("strata", "clusters" if has_subjects else "groups", "fpc")
    if others := [f"{name}=" for name in names if per_row[name] is not None]:
        raise FormulaError(
            f"replicate_weights= already carries the whole design, so {' and '.join(others)} would "
            "count it twice. Give one or the other."
        )
    if per_row["weights"] is None:
        raise FormulaError("replicate_weights= needs the full sample's weights too. Pass weights=.")


def _refuse_full_weights(columns: list[PerRow], weights: PerRow) -> None:
    """As a replicate they add nothing, but a named scale would count them."""
    *names, full = (
        x if isinstance(x, str) else getattr(x, "name", None) for x in (*columns, weights)
    )
    if isinstance(full, str) and names.count(full) == 1:
        raise FormulaError(
            f"{full!r} is the full sample's weight, not a replicate. Take it out of "
            "replicate_weights=."
        )


def _scales(given: Scales, count: int) -> tuple[float, ...]:
    if not count:
        if given is not None:
            raise FormulaError(
                "replicate_scale= is for replicate_weights=. Pass those, or neither."
            )
        return ()
    named = {"brr": 1 / count, "jk1": (count - 1) / count, "jk2": 1.0, "sdr": 4 / count}
    if isinstance(given, str) and given.lower() in named:
        return (named[given.lower()],) * count
    try:
        scales = np.broadcast_to(np.asarray(given, dtype=float), count)
    except (TypeError, ValueError):
        scales = np.full(1, np.nan)
    if not (np.isfinite(scales) & (scales >= 0)).all() or not scales.any():
        raise FormulaError(
            f"replicate_scale must be a name, a positive number, or one for each of the {count} "
            f'replicates; got {given!r}. The survey\'s documentation gives it: "brr" is 1/{count}, '
            f'"jk1" is {count - 1}/{count} for an unstratified jackknife, "jk2" is 1 for a paired '
            f'one, and "sdr" is 4/{count} for successive differences. For Fay\'s method, pass the '
            f"value of 1/({count} (1 - rho)^2)."
        )
    return tuple(scales.tolist())
