"""The rows that predictions are averaged over, and their design with some variables set."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mrformula.analysis.margins.panel import Timing
from mrformula.analysis.record import Predictor, Record
from mrformula.errors import (
    DataError,
    FormulaError,
    InferenceWarning,
    collected_warnings,
    listing,
    warn,
)
from mrformula.formula.evaluation import Evaluator
from mrformula.formula.syntax import Expression
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array
from mrformula.problem.compiled import Compiled
from mrformula.problem.gaps import MAIN
from mrformula.tasks.covariates.completion import Completion, completion_of
from mrformula.tasks.covariates.joint import CovariateProblem

STEP = 1e-5  # relative to the variable's size
POOLED = (
    "pool() keeps them from unweighted linear and generalised linear fits that were made from one "
    "formula, with the same knots and scalings in each data set. Use Imputations.fit."
)


@dataclass(frozen=True)
class Design:
    columns: Array  # (k, n)
    offset: Array

    def predictor(self, coef: Array) -> Array:
        return coef @ self.columns + self.offset


@dataclass(frozen=True)
class Population:
    predictor: Predictor
    table: Table
    weights: Array
    offset: Array | None  # the argument's, apart from any in the formula
    description: str = ""
    units: Array = field(default_factory=lambda: np.empty(0, int))  # its row of the sampling
    n_units: int = 0
    timing: Timing | None = None
    completion: Completion | None = None  # where the rows stand for those with missing covariates

    @classmethod
    def of(
        cls,
        compiled: Compiled,
        predictor: Predictor,
        fixed: Collection[str] = (),
        by: Collection[str] | None = (),
    ) -> Population:
        """Every row analysed. Gaps in the variables that will be `fixed` do not matter.

        `by` are the columns that will make subgroups. With None, each row is one of the data's.
        """
        problem, rows, variables = (
            compiled.problem,
            compiled.rows,
            variables_of(predictor, compiled.rows.table),
        )
        unknown = set(compiled.modelled) & set(variables)
        if isinstance(problem, CovariateProblem) and unknown - (
            set() if predictor.unportable else set(fixed)
        ):
            return _completed(compiled, problem, predictor, fixed, by)
        places, weights = np.argsort(compiled.order), rows.sampling.weights
        count, timing = len(problem.sampling.weights), None
        if len(units := np.arange(count)[problem.sampling_rows][places]) > count:
            starts = [step.at_risk.start for step in problem.steps]
            timing = Timing(rows.table, variables, np.searchsorted(starts, places, "right"), units)
        description = f"all {problem.length} rows analysed, with or without an observed response"
        description += ", with their weights" if np.ptp(weights) else ""
        return cls(predictor, rows.table, weights, rows.offset, description, units, count, timing)

    def given(self, settings: Mapping[str, Any]) -> Population:
        """With whatever goes with a visit that `settings` name."""
        columns, rows = self.timing.implied(settings) if self.timing else ({}, None)
        offset = self.offset if rows is None or self.offset is None else self.offset[rows]
        return replace(self, table=self.table.assign(columns), offset=offset)

    def cautions(self, name: str, settings: Collection[str], is_slope: bool) -> Iterator[str]:
        """About variables that would go with `name`, which is changed alone."""
        if self.timing is None or (self.timing.marks_visits(name) and not is_slope):
            return
        if behind := [each for each in self.timing.going_with(name) if each not in settings]:
            message = (
                f"{listing(behind)} changes with {name!r} in the data, but keeps its own values "
                f"here, so this is not the whole effect of {name!r}. For that, compute it from "
                f"{name!r} in the formula."
            )
            warn(message, InferenceWarning)
            yield message

    def design(self, settings: Mapping[str, Any] | None = None) -> Design:
        """The design if each row had the values in `settings`, and its own for the rest."""
        settings, predictor = settings or {}, self.predictor
        for expression in predictor.encoding.memories:
            changed = settings.keys() & expression.variables
            if changed and expression.name in predictor.unportable:
                raise FormulaError(
                    f"{expression.name!r} depends on the other rows of the data, so it would mean "
                    f"something else once {listing(changed)} is set. Fit with center() or scale(), "
                    "or with a column."
                )
        table = self.table.assign(settings) if settings else self.table
        # A chain's outer nodes lie beyond any spline, and weigh little.
        with collected_warnings() if self.completion and self.completion.chain else nullcontext():
            matrix = predictor.encoding.apply(table, MAIN)
        given = settings.get(predictor.offset_column or "", self.offset)
        offsets = (np.asarray(each) for each in (matrix.offset, given) if each is not None)
        return Design(matrix.columns, sum(offsets, np.zeros(len(table))))


def variables_of(predictor: Predictor, table: Table | None = None) -> list[str]:
    """The columns that predictions read. A saved `table` may lack that of the offset argument."""
    names = [name for each in predictor.encoding.memories for name in each.variables]
    names += filter(None, [predictor.offset_column])
    return [name for name in dict.fromkeys(names) if table is None or name in table.names]


def predictor_for(record: Record) -> Predictor:
    if record.predictor is None:
        raise FormulaError(
            "This needs a regression's formula and rows, and this result has none. "
            + (POOLED if record.pooled else "Call it on the fit that this was made from.")
        )
    return record.predictor


def _completed(
    compiled: Compiled,
    problem: CovariateProblem,
    predictor: Predictor,
    fixed: Collection[str],
    by: Collection[str] | None,
) -> Population:
    links = [link for joint in problem.joint for link in joint.links]
    continuous = {link.variable.name for link in links if not link.variable.n_levels}
    can_integrate = by is not None and not predictor.unportable and not continuous & set(by)
    completion, table = (
        completion_of(problem, problem.joint if can_integrate else ()),
        compiled.rows.table,
    )
    description = (
        f"all {problem.length} rows, with their missing covariates predicted by "
        f"{completion.chain} and corrected by the weighted complete rows"
    )
    if completion.chain is None:
        description = (
            f"the {len(completion.rows)} complete rows, weighted to stand for all "
            f"{problem.length}; that needs a right propensity model"
        )
        if problem.joint:
            warn(
                f"The outcome models cannot serve this average. It is over {description}.",
                InferenceWarning,
            )
    rows = compiled.order[completion.rows]
    columns = {
        name: completion.columns[name].array
        if name in completion.columns and name not in fixed
        else table.column(name, "by=").array.take(rows)
        for name in [*variables_of(predictor, table), *(by or ())]
    }
    completed = Table(pd.DataFrame(columns, table.frame.index[rows]), table.namespace, table.bases)
    offset = None if compiled.rows.offset is None else compiled.rows.offset[rows]
    return Population(
        predictor,
        completed,
        weights=completion.weights,
        offset=offset,
        description=description,
        units=completion.rows,
        n_units=problem.length,
        completion=completion,
    )


def design_slope(population: Population, name: str, settings: Mapping[str, Any]) -> Design:
    table = population.table
    if name not in settings and (gaps := table.gaps(name)).any():
        raise DataError(
            f"{name!r} is missing in {table.where(gaps)}, which have no slope. Choose values with "
            f"at={{{name!r}: [...]}}."
        )
    observed = table.column(name).dropna().to_numpy()
    for expression in population.predictor.encoding.memories:
        if name in expression.variables and not _is_smooth(population, expression, name, settings):
            raise FormulaError(
                f"{expression.name!r} jumps, or is infinitely steep, so {name!r} has no slope. "
                f"Compare chosen values with marginal_means({name!r}, at={{{name!r}: [...]}}), or "
                "make the term a column of the data."
            )
    low, high = _ends(settings.get(name, observed), observed, STEP)
    below, above = (population.design({**settings, name: end}) for end in (low, high))
    width = high - low
    return Design((above.columns - below.columns) / width, (above.offset - below.offset) / width)


def _ends(values: Array, observed: Array, step: float) -> tuple[Array, Array]:
    """A step either side of `values`. It shrinks near zero, where log(x) is steep."""
    size = step * np.clip(np.abs(values), 1e-4 * observed.std(), observed.std())
    low, high = min(observed.min(), values.min()), max(observed.max(), values.max())
    return np.maximum(values - size, low), np.minimum(values + size, high)


def _is_smooth(
    population: Population, expression: Expression, name: str, settings: Mapping[str, Any]
) -> bool:
    """A step function is flat in every row, or its slope depends on the size of the step."""
    memory = population.predictor.encoding.memories[expression]
    if expression.is_column or memory.levels is not None:
        return memory.levels is None
    whole = population.table.only(set(expression.variables))
    known = whole.take(~np.any([whole.gaps(each) for each in expression.variables], axis=0))
    observed = known.column(name).to_numpy()

    def slopes(table: Table, step: float) -> Array:
        low, high = _ends(table.column(name).to_numpy(), observed, step)
        below, above = (
            np.asarray(Evaluator(table.assign({name: x}), MAIN).apply(expression, memory))
            for x in (low, high)
        )
        return (above - below).T / (high - low)

    fine = slopes(known, STEP)
    if not (typical := np.abs(fine).mean()):
        return False
    if settings.keys() & expression.variables:
        known = whole.assign(settings)
        fine = slopes(known, STEP)
    return bool(
        np.abs(fine - slopes(known, 4 * STEP)).mean() < 0.01 * (np.abs(fine).mean() + typical)
    )
