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
from mrformula.inference.refits import Reweightings
from mrformula.inference.rubin import Pooled
from mrformula.numerics.arrays import Array
from mrformula.numerics.families import Family
from mrformula.problem.inputs import Inputs
from mrformula.problem.specification import Specification
from mrformula.tasks.base import Task
from mrformula.tasks.findings import Findings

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
    levels: list[Any] = field(
        default_factory=list
    )  # of a factor response, which it predicts each of
    level_key: str = ""  # what a label's cell calls them
    is_ordered: bool = False


@dataclass(frozen=True)
class RowValues:
    """Per-row results in the caller's order. `weights` and `fitted` have a row per quantile.

    For a factor, `response` holds the levels' positions and `fitted` has a row per level.
    """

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
    has_visits: bool = False
    among: str | None = None  # the condition that picks those whom it is for
    scale: str = "response"
    earlier: ReferenceBased | None = None  # which holds for the others
    caution: str = field(default="", compare=False)  # if no data could depart so far

    limits = ("A reference-based analysis",)

    @property
    def chain(self) -> list[ReferenceBased]:
        """The assumptions in the order in which they were made."""
        return [*(self.earlier.chain if self.earlier else ()), self]

    @property
    def conditions(self) -> list[str]:
        return [each.among for each in self.chain if each.among]

    def in_words(self) -> str:
        clauses = "; otherwise, ".join(each._clause() for each in reversed(self.chain))
        others = " The others are missing at random." if self.chain[0].among else ""
        references = dict.fromkeys(f"{x.variable} = {x.reference}" for x in reversed(self.chain))
        return (
            f"In place of missing at random, this assumes that in each arm {clauses}.{others} The "
            f"reference arm is {', and then '.join(references)}. The standard errors are those "
            "of repeated sampling, which are smaller than by Rubin's rules, since the assumption "
            f"itself lends information. {self.caution}"
        ).rstrip()

    def _clause(self) -> str:
        who = "those who dropped out" if self.has_visits else "non-respondents"
        who += f" with {self.among}" if self.among else ""
        effect = "the effect that it had when they were last seen"
        effect = effect if self.has_visits else "its effect"
        kept = f"keep {100 * self.kept:g}% of {effect}" if self.kept else "lose its effect"
        scale = ", on the link's scale" if self.scale == "link" else ""
        return f"{who} {kept}{scale}"


@dataclass(frozen=True)
class Record:
    title: str
    method: str
    response: str
    names: list[str]
    params: Array  # all that was estimated; `labelling_of` says what each is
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
    ess_by_step: list[float] | None = None  # in each arm or at each visit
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
    source: Record | None = None  # the result that margins or contrasts were made from
    log_base: float | None = None  # where the formula takes the logarithm of the response
    # Held only while another estimate is being derived, since it has a column for each unit.
    reweightings: Reweightings | None = field(default=None, metadata={"is_stored": False})

    @property
    def quantiles(self) -> Sequence[float]:
        return self.task.quantiles if self.task else ()

    def findings_as(self, kind: type[F]) -> F:
        """The findings, for code that is reached only from a result of their kind."""
        assert isinstance(self.findings, kind)
        return self.findings

    def for_storage(self, also: Sequence[str] = ()) -> Record:
        """The record without the columns that its analysis does not name, but for `also`."""
        if self.source is not None:
            named = [*also, *(self.findings.columns() if self.findings else ())]
            return replace(self, source=self.source.for_storage(named))
        if self.inputs is None or self.spec is None:
            return self
        frame = self.inputs.frame
        also = [*also, *(self.assumption.conditions if self.assumption else ())]
        texts = [*self.spec.formulas, *(f"{x} ~ 1" for x in also if x not in frame.columns)]
        used = [each for text in texts for each in expressions_in(text, frame.columns)]
        named = [name for each in used for name in each.variables]
        named += [str(column.name) for key, column in self.inputs.per_row.items() if key == "time"]
        kept = frame.columns.isin([*named, *self.columns, *also])
        return replace(self, inputs=replace(self.inputs, frame=frame.loc[:, kept]))


def pooled_record(pooled: Pooled, response: str, names: list[str], nobs: int) -> Record:
    return Record(
        title="Multiple Imputation",
        method="pooled",
        response=response,
        names=names,
        params=pooled.params,
        cov=pooled.total,
        cov_type="rubin",
        cov_description="Rubin's rules, with Barnard-Rubin degrees of freedom",
        nobs=nobs,
        nobs_complete=None,
        pooled=pooled,
    )
