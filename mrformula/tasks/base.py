"""What a kind of question declares. A task is a dataclass, and its fields are its own options."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import pandas as pd

from mrformula.errors import FormulaError, MRFormulaWarning
from mrformula.methods.base import Method, Use
from mrformula.methods.registry import METHODS
from mrformula.numerics.arrays import Array
from mrformula.problem.compiled import Compiled
from mrformula.problem.inputs import Inputs
from mrformula.problem.problem import Problem
from mrformula.problem.sampling import Sampling
from mrformula.problem.specification import CovType, Missing, Specification
from mrformula.solving.equation import Estimate
from mrformula.solving.fit import Fit, fit
from mrformula.solving.solver import Solver

FEW_CLUSTERS = 50

Caution = tuple[str, type[MRFormulaWarning]]


class Findings:
    """What only one task finds. A subclass is a dataclass, stored field by field under its tag."""

    tag: ClassVar[str]

    def facts(self) -> list[tuple[str, str]]:
        """Lines for the head of the summary."""
        return []


@dataclass(frozen=True)
class Report:
    names: list[str]  # of the parameters, for one quantile
    fitted: Array  # (quantiles or 1, n)
    notes: list[str] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    findings: Findings | None = None


@dataclass(frozen=True)
class Task(ABC):
    name: ClassVar[str]  # stored with results, so it never changes
    title: ClassVar[str]
    missing: ClassVar[tuple[Missing, ...]] = ("raise", "drop", "indicate")
    pools: ClassVar[bool] = False  # whether a candidate may be pooled across steps
    has_link: ClassVar[bool] = False  # whether the family describes the parameters too

    @property
    @abstractmethod
    def needs(self) -> tuple[Use, ...]:
        """What a method must be able to do."""

    @property
    def quantiles(self) -> Sequence[float]:
        return ()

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
    def compile(self, spec: Specification, inputs: Inputs) -> Compiled: ...

    @abstractmethod
    def estimate(self, problem: Problem, method: Method, solver: Solver) -> Estimate: ...

    @abstractmethod
    def report(self, compiled: Compiled, fit: Fit) -> Report: ...

    def check_rows(self, inputs: Inputs, chosen: Array) -> None:
        """Refuse a subset or a design that would cut through what must stay whole."""
        return

    def sampled_rows(self, compiled: Compiled) -> Array:
        """For each row of the problem's sampling, a row of the frame that was compiled."""
        return compiled.positions

    def among_all_rows(self, compiled: Compiled, chosen: Array) -> Compiled:
        """A compilation of the caller's `chosen` rows, as one of all of them."""
        kept = chosen.copy()
        kept[chosen] = compiled.rows.kept
        return replace(compiled, rows=replace(compiled.rows, kept=kept))

    def contrasts(self, problem: Problem) -> Array | None:
        """The combinations of the parameters that are of interest, if not they themselves."""
        return None

    def cautions(self, fit: Fit) -> Iterator[Caution]:
        return iter(())

    def check_shift(self, compiled: Compiled) -> None:
        """Refuse a sensitivity analysis, unless the estimate can be `shifted`."""
        raise FormulaError(
            "sensitivity() shifts the mean of a missing response, so it does not cover quantiles "
            "or cel_glm. Use it on a fit from mr_glm, mr_mean, mr_ate or mr_gee."
        )

    def for_shifts(self, compiled: Compiled) -> Problem:
        """The problem, with anything more that only a sensitivity analysis needs."""
        return compiled.problem

    def is_linear_in_shift(self, problem: Problem) -> bool:
        """If so, one shift for each level gives the estimates and errors of a whole grid."""
        return problem.main.family.is_linear

    def fit(self, problem: Problem, *, linearise: bool = False) -> Fit:
        procedure = partial(self.estimate, problem, METHODS[problem.spec.method])
        return fit(problem, procedure, linearise=linearise)
