"""What a result holds beside its numbers, and how it labels them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from mrformula.inference.labels import Cell, Label, term_in_cell
from mrformula.inference.multiplicity import Hypotheses


@dataclass(frozen=True)
class Labelling:
    """What a result's parameters are, and which of them it reports.

    A fit's is derived from its task whenever it is needed, and so is not stored.
    """

    labels: list[Label]
    scale: str = "difference"  # of the contrasts that are reported
    # If given, the parameters are the arms' own, and their contrasts are what is reported.
    arms: Arms | None = None
    asked: Cell = field(default_factory=dict)  # the cell that is reported, such as one measure
    described: Cell = field(default_factory=dict)  # the cell that describes each arm on its own
    settings: Cell = field(default_factory=dict)  # what defines them all, such as a horizon
    fixed: Cell = field(default_factory=dict)  # the values that a margin's `at` gives every row
    heading: str = ""  # over the estimates in a summary
    sum_to_one: bool = False
    is_foreign: bool = False  # whether they are pooled from another package's fits
    hypotheses: Hypotheses = field(default_factory=Hypotheses)
    df: Sequence[float] | None = None  # of each parameter, where they have their own


class Findings:
    """What only one task or analysis finds. A subclass is a dataclass, stored under its tag."""

    tag: ClassVar[str]
    kinds: ClassVar[dict[str, type[Findings]]] = {}
    limits: ClassVar[tuple[str, ...]] = ()  # its rows in the table of refusals

    def __init_subclass__(cls) -> None:
        if "tag" in vars(cls):
            Findings.kinds[cls.tag] = cls

    @property
    def time_column(self) -> str | None:
        """That of the visits, where there are any."""
        return None

    def facts(self) -> list[tuple[str, str]]:
        """Lines for the head of the summary."""
        return []

    def labelling(self, names: list[str]) -> Labelling | None:
        """None leaves it to the task."""
        return None

    def columns(self) -> list[str]:
        """Those that it reads beyond the fit's own, which are to be saved with it."""
        return []


@dataclass(frozen=True)
class Labelled(Findings):
    """The labels of estimates that no task made, such as pooled ones."""

    tag = "labelled"

    stored: Labelling

    def labelling(self, names: list[str]) -> Labelling:
        return self.stored


@dataclass(frozen=True)
class Arms(Findings):
    tag = "arms"

    treatment: str
    levels: list[Any]
    reference: int
    sizes: list[int]
    n_complete: list[int]
    is_indicator: bool  # a numeric 0/1 column, which statsmodels would not treat as a factor
    scale: str = "difference"

    def labels(self, units: str, cell: Cell, unnamed: Cell | None = None) -> list[Label]:
        """One for each arm in `cell`. `unnamed` is more of the cell, which the names leave out."""
        return [
            Label(
                name=term_in_cell(f"{self.treatment}[{level}]", cell),
                units=units,
                term=self.treatment,
                variable=self.treatment,
                level=level,
                cell=cell | (unnamed or {}),
                count=size,
            )
            for level, size in zip(self.levels, self.sizes, strict=True)
        ]

    def name_of_contrast(self, label: Label) -> str:
        """As statsmodels would name the same coefficient in a regression."""
        is_plain = self.is_indicator and self.reference == 0
        term = self.treatment if is_plain else f"{self.treatment}[T.{label.level}]"
        return term_in_cell(term, label.cell)
