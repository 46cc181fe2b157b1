"""What a kind of question declares. A task is a dataclass, and its fields are its own options."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, Generic

import numpy as np
import pandas as pd
from typing_extensions import TypeVar

from mrformula.errors import MRFormulaWarning
from mrformula.inference.labels import Cell, Label
from mrformula.methods.base import Method, Use
from mrformula.methods.registry import METHODS
from mrformula.numerics.arrays import Array, indicator
from mrformula.problem.candidates import Role
from mrformula.problem.compiled import Compiled
from mrformula.problem.inputs import Inputs
from mrformula.problem.problem import P
from mrformula.problem.sampling import Sampling
from mrformula.problem.specification import CovType, Missing, Specification
from mrformula.solving.equation import Estimate
from mrformula.solving.fit import Fit, fit
from mrformula.solving.solver import Solver
from mrformula.tasks.departures import ShiftOfMeans
from mrformula.tasks.findings import Findings, Labelling
from mrformula.tasks.refusals import refusals

FEW_CLUSTERS = 50

Caution = tuple[str, type[MRFormulaWarning]]
E = TypeVar("E", bound=Estimate, default=Any)


@dataclass(frozen=True)
class Report:
    names: list[str]  # of the parameters
    fitted: Array  # (quantiles or 1, n)
    notes: list[str] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    findings: Findings | None = None


@dataclass(frozen=True)
class Selection:
    """Those observed in the sample, an arm or a visit. Its arrays are on the sampling's rows."""

    level: object
    is_observed: Array
    weights: Array  # after adjustment, summing to one
    source: Callable[[], Array]  # the weights of those whom they were selected from


@dataclass(frozen=True)
class Task(ABC, Generic[P, E]):
    """It is generic in the problem that it compiles, and in what it estimates from that."""

    name: ClassVar[str]  # stored with results, so it never changes
    title: ClassVar[str]
    missing: ClassVar[tuple[Missing, ...]] = ("raise", "drop", "indicate")
    pools: ClassVar[bool] = False  # whether a candidate may be pooled across steps
    poolable: ClassVar[tuple[Role, ...]] = ("propensity",)  # if so, of which roles
    # Whether the response is Surv(time, event). Censored rows count even without a candidate.
    is_censored: ClassVar[bool] = False
    takes_factor: ClassVar[bool] = False  # whether the family may be ordinal or multinomial
    has_link: ClassVar[bool] = False  # whether the family describes the parameters too
    departure: ClassVar[ShiftOfMeans] = ShiftOfMeans()  # what a sensitivity analysis varies

    @property
    @abstractmethod
    def needs(self) -> tuple[Use, ...]:
        """What a method must be able to do."""

    @property
    def quantiles(self) -> Sequence[float]:
        return ()

    @property
    def units(self) -> str:
        """Of its parameters, such as "mean". Empty for coefficients, whose link gives theirs."""
        return ""

    @property
    def formulas(self) -> list[str]:
        """Any among its options, which may use the caller's names as the others do."""
        return []

    @property
    def limits(self) -> tuple[str, ...]:
        """Its rows in the table of refusals."""
        return ("Quantiles", "Several quantiles")[: len(self.quantiles)]

    @property
    def refuses(self) -> dict[str, str]:
        """The methods that its results do not offer, with the reasons."""
        return refusals(self.limits)

    @property
    def cells(self) -> list[Cell]:
        """Its parameters are repeated in each of these, one after another."""
        return [{"q": q} for q in self.quantiles] if len(self.quantiles) > 1 else [{}]

    @property
    def settings(self) -> Cell:
        """The options that say what is estimated, beyond the formula."""
        return {"q": list(self.quantiles)} if self.quantiles else {}

    @property
    def cov_types(self) -> tuple[tuple[CovType, ...], str] | None:
        """Where only some are valid whatever the method: those, the default first, and why."""
        if not self.quantiles:
            return None
        return ("bootstrap", "none"), "a quantile, which is not smooth in the data"

    def is_too_small_for_sandwich(self, sampling: Sampling) -> bool:
        """If so, the jackknife replaces a default sandwich."""
        return sampling.clusters is not None and sampling.n_units < FEW_CLUSTERS

    @abstractmethod
    def compile(self, spec: Specification, inputs: Inputs) -> Compiled[P]: ...

    @abstractmethod
    def estimate(self, problem: P, method: Method, solver: Solver) -> E: ...

    @abstractmethod
    def report(self, compiled: Compiled[P], fit: Fit[P, E]) -> Report: ...

    def labelling(self, names: list[str], findings: Findings | None) -> Labelling:
        """What the parameters are, from the `names` and `findings` of its report."""
        width = len(names) // len(self.cells)
        cells = [cell for cell in self.cells for _ in range(width)]
        labels = [Label(name, self.units, cell=x) for name, x in zip(names, cells, strict=True)]
        return Labelling(labels, settings=self.settings)

    def compile_rows(self, spec: Specification, inputs: Inputs, chosen: Array) -> Compiled[P]:
        """The problem of the `chosen` rows, which are those of any subset."""
        return self.compile(spec, inputs.of_rows(chosen)).among_all_rows(chosen)

    def cautions(self, fit: Fit[P, E]) -> Iterator[Caution]:
        return iter(())

    def selections(
        self, problem: P, weights: Array, fit: Callable[[], Fit[P, E]]
    ) -> list[Selection]:
        """What the diagnostics show, one for each step. `weights` are on the problem's rows."""
        return [
            Selection(
                step.level,
                step.is_observed > 0,
                weights * step.is_observed,
                partial(np.multiply, problem.weights, indicator(step.at_risk, problem.length)),
            )
            for step in problem.steps
        ]

    def for_shifts(self, compiled: Compiled[P]) -> P:
        """The problem with all that a departure from missing at random needs."""
        return compiled.problem

    def fit(self, problem: P, *, linearise: bool = False) -> Fit[P, E]:
        procedure = partial(self.estimate, problem, METHODS[problem.spec.method])
        return fit(problem, procedure, linearise=linearise)
