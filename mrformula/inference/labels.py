"""What one estimate is of, and how that is written."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

# Such as {"q": 0.5}, {"measure": "risk"} or {"week": 8, "race": 1}.
Cell: TypeAlias = dict[str, Any]

INTERCEPT = "Intercept"
NUISANCE = "nuisance"  # the units of a parameter such as a dispersion, beside the coefficients


@dataclass(frozen=True)
class ArmEstimate:
    """One side of a contrast, as a trial's table shows it."""

    estimate: float
    count: int | None
    # Of a proportion: the simple random sample that would be as precise, and its standard error
    # unless it is one.
    effective_size: float | None = None
    std_error: float | None = None


@dataclass(frozen=True)
class Label:
    """A coefficient, a level of a variable, or a contrast of two levels, within a cell."""

    name: str  # in `params`
    units: str = ""  # a task leaves them empty for a coefficient, whose link gives them
    term: str = ""  # of the formula
    variable: str = ""  # the column whose arms or levels these are
    level: Any = None
    reference: Any = None  # the level that it is contrasted with
    cell: Cell = field(default_factory=dict)  # what tells it from others of its level or term
    count: int | None = None  # the subjects at that level
    arms: tuple[ArmEstimate, ...] = ()  # of a contrast: its level's own, and its reference's
    compares: str = ""  # of a contrast: the units of its levels' own estimates
    overall: Label | None = None  # in a subgroup: that of the same estimate in the whole sample
    # For a share of a factor, or a difference of shares: the key in `cell` of the factor's level.
    # Over those levels the estimates have a fixed sum.
    share_of: str = ""
    is_ranked: bool = False  # whether it is a share itself, and the factor is ordered

    @property
    def is_intercept(self) -> bool:
        return INTERCEPT in (self.term, self.name)


def units_of(labels: Sequence[Label]) -> str:
    return next((label.units for label in labels if label.units != NUISANCE), NUISANCE)


def written(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def in_cell(title: str, cell: Mapping[str, Any]) -> str:
    """Such as "trt=1 vs 0, race=1"."""
    settings = (f"{name}={written(value)}" for name, value in cell.items())
    return ", ".join(filter(None, [title, *settings]))


def term_in_cell(term: str, cell: Mapping[str, Any]) -> str:
    """The same for a term as statsmodels names it, where a quantile is written "trt[q0.25]"."""
    quantile = f"[q{cell['q']:g}]" if "q" in cell else ""
    return in_cell(term + quantile, {name: cell[name] for name in cell if name != "q"})


def level_title(variable: str, level: Any, reference: Any = None) -> str:
    """Such as "trt=1", or "trt=1 vs 0"."""
    title = f"{variable}={written(level)}"
    return title if reference is None else f"{title} vs {written(reference)}"


def subgroup_name(variable: str) -> str:
    """A condition stands in brackets, as in "(cd40 > 350)=True"."""
    return f"({variable})" if any(sign in variable for sign in "<>=") else variable


def p_in_words(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"
