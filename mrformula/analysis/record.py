"""Everything that a result knows, apart from how it is shown.

These classes are stored field by field, so a field is never renamed and a new one has a default.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import pandas as pd

from mrformula.formula.encoding import Encoding
from mrformula.formula.syntax import expressions_in
from mrformula.inference.rubin import Pooled
from mrformula.numerics.arrays import Array
from mrformula.numerics.families import Family
from mrformula.problem.inputs import Inputs
from mrformula.problem.specification import Specification
from mrformula.tasks.base import Findings, Task

F = TypeVar("F", bound=Findings)


@dataclass(frozen=True)
class Predictor:
    """What it takes to compute the main model's mean for new rows."""

    encoding: Encoding
    family: Family
    namespace: dict[str, Any]
    has_offset_argument: bool = False
    offset_column: str | None = None
    unportable: list[str] = field(default_factory=list)  # terms that need the other rows


@dataclass(frozen=True)
class RowValues:
    """Per-row results in the caller's order. `weights` and `fitted` have a row per quantile."""

    index: pd.Index
    response: Array
    fitted: Array
    weights: Array


@dataclass(frozen=True)
class ReferenceBased:
    """Those who left kept this share of their effect over the reference level of a variable."""

    variable: str
    reference: Any
    kept: float


@dataclass(frozen=True)
class Record:
    title: str
    method: str
    response: str
    names: list[str]
    params: Array  # with arms, their means; with several quantiles, one block after another
    cov: Array
    cov_type: str
    cov_description: str
    nobs: int
    nobs_complete: int | None
    task: Task | None = None
    spec: Specification | None = None
    df: float | None = None  # of the t distribution; None for the normal
    n_refits: int = 0
    n_failed: int = 0
    replicates: Array | None = None
    ess: float | None = None
    largest_weight: float | None = None
    converged: bool = True
    notes: list[str] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    columns: list[str] = field(default_factory=list)  # of the data, that the analysis read
    findings: Findings | None = None
    pooled: Pooled | None = None
    progress: bool | None = None  # as the call gave it, for the work that the result does later
    proportions: bool = False  # if so, the parameters' intervals are formed on the logit scale
    predictor: Predictor | None = None
    rows: RowValues | None = None
    inputs: Inputs | None = None
    assumption: ReferenceBased | None = None  # where it is not that of missing at random
    source: Record | None = None  # the fit that a margin is of

    @property
    def quantiles(self) -> Sequence[float]:
        return self.task.quantiles if self.task else ()

    def found(self, kind: type[F]) -> F:
        """The findings, for code that is reached only from a result of their kind."""
        assert isinstance(self.findings, kind)
        return self.findings

    def for_storage(self, also: Sequence[str] = ()) -> Record:
        """The record without the columns that its analysis does not name, but for `also`."""
        if self.source is not None:
            request = self.found(Averages).request
            named = [*also, request["variable"], *request["by"], *request["at"]]
            return replace(self, source=self.source.for_storage(named))
        if self.inputs is None or self.spec is None:
            return self
        frame = self.inputs.frame
        used = [each for text in self.spec.formulas for each in expressions_in(text, frame.columns)]
        named = [name for each in used for name in each.variables]
        named += [str(column.name) for key, column in self.inputs.per_row.items() if key == "time"]
        kept = frame.columns.isin([*named, *self.columns, *also])
        return replace(self, inputs=replace(self.inputs, frame=frame.loc[:, kept]))


def with_quantiles(names: list[str], quantiles: Sequence[float]) -> list[str]:
    """The names, once for each quantile where there are several."""
    if len(quantiles) < 2:
        return list(names)
    return [f"{name}[q{q:g}]" for q in quantiles for name in names]


def pooled_record(pooled: Pooled, response: str, names: list[str], nobs: int) -> Record:
    description = "Rubin's rules, with Barnard-Rubin degrees of freedom"
    estimates = names, pooled.params, pooled.total, "rubin", description
    return Record("Multiple Imputation", "pooled", response, *estimates, nobs, None, pooled=pooled)


@dataclass(frozen=True)
class Borrowed(Findings):
    """What `pool` read from the fits that it combined."""

    tag = "borrowed"

    terms: dict[str, tuple[int, int]]  # where each term's coefficients start and stop
    units: str | None  # of the coefficients, as `scales` names them


@dataclass(frozen=True)
class Averages(Findings):
    """The layout of marginal means or effects: each of `items` within each of `cells`.

    On a ratio scale the record's parameters are logarithms.
    """

    tag = "averages"

    variable: str
    quantity: str  # what each parameter is, in a word or two
    items: list[Any]  # the variable's levels, their contrasts, or its slope
    cells: list[dict[str, Any]]  # the subgroup, and the values that other variables are set to
    scale: str = "difference"
    reference: Any = None  # the level that the others are contrasted with
    varies: bool = True  # whether the model has a term that lets an effect differ between cells
    fixed: dict[str, Any] = field(default_factory=dict)  # what `at` gives one value in every cell
    request: dict[str, Any] = field(default_factory=dict)  # the arguments that make it again
