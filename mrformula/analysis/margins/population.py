"""The rows that predictions are averaged over, and their design with some variables set."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrformula.analysis.estimator import Analysis
from mrformula.analysis.record import Predictor, Record
from mrformula.errors import DataError, FormulaError, listing
from mrformula.formula.evaluation import Evaluator
from mrformula.formula.syntax import Expression
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array
from mrformula.problem.gaps import MAIN

STEP = 1e-5  # relative to the variable's size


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
        matrix = predictor.encoding.apply(table, MAIN)
        given = settings.get(predictor.offset_column or "", self.offset)
        offsets = (np.asarray(each) for each in (matrix.offset, given) if each is not None)
        return Design(matrix.columns, sum(offsets, np.zeros(len(table))))


def variables_of(predictor: Predictor) -> list[str]:
    """The columns that predictions read."""
    names = [name for each in predictor.encoding.memories for name in each.variables]
    return list(dict.fromkeys([*names, *filter(None, [predictor.offset_column])]))


def predictor_for(record: Record) -> Predictor:
    if record.predictor is None:
        raise FormulaError(
            "This needs a regression's formula and rows, and this result has none. pool() keeps "
            "them from unweighted linear and generalised linear fits that were made from one "
            "formula, with the same knots and scalings in each data set. Use Imputations.fit."
        )
    return record.predictor


def population_of(record: Record, fixed: Collection[str] = ()) -> Population:
    """Every row analysed. Gaps in the variables that will be `fixed` do not matter."""
    predictor = predictor_for(record)
    if record.inputs is None:
        raise DataError("This needs the rows of data, and this result holds none. Fit it again.")
    everyone = f"all {record.nobs} rows analysed, with or without an observed response"
    if record.pooled is not None:
        table = record.inputs.table()
        per_row = {name: column.to_numpy() for name, column in record.inputs.per_row.items()}
        weights = per_row.get("weights", np.ones(len(table)))
        description = "the rows of the completed data sets"
        return Population(predictor, table, weights, per_row.get("offset"), description)

    analysis = Analysis.of(record)
    compiled = analysis.compiled
    rows, unknown = compiled.rows, set(compiled.modelled) & set(variables_of(predictor))
    if unknown - (set() if predictor.unportable else set(fixed)):
        weights = analysis.selections[0].weights[np.argsort(compiled.order)]
        description = (
            f"the {record.nobs_complete} complete rows, weighted to stand for all {record.nobs}; "
            "that needs a right propensity model"
        )
    else:
        weights = rows.sampling.weights
        description = everyone + (", with their weights" if np.ptp(weights) else "")
    keep = weights > 0
    offset = None if rows.offset is None else rows.offset[keep]
    return Population(predictor, rows.table.take(keep), weights[keep], offset, description)


def design_slope(population: Population, name: str, settings: Mapping[str, Any]) -> Design:
    table = population.table
    if name not in settings and (gaps := table.gaps(name)).any():
        raise DataError(
            f"{name!r} is missing in {table.where(gaps)}, which have no slope. Choose values with "
            f"at={{{name!r}: [...]}}."
        )
    own = table.column(name).dropna().to_numpy()
    for expression in population.predictor.encoding.memories:
        if name in expression.variables and not _is_smooth(population, expression, name, settings):
            raise FormulaError(
                f"{expression.name!r} jumps, or is infinitely steep, so {name!r} has no slope. "
                f"Compare chosen values with marginal_means({name!r}, at={{{name!r}: [...]}}), or "
                "make the term a column of the data."
            )
    low, high = _ends(settings.get(name, own), own, STEP)
    below, above = (population.design({**settings, name: end}) for end in (low, high))
    width = high - low
    return Design((above.columns - below.columns) / width, (above.offset - below.offset) / width)


def _ends(values: Array, own: Array, step: float) -> tuple[Array, Array]:
    """A step either side of `values`. It shrinks near zero, where log(x) is steep."""
    size = step * np.clip(np.abs(values), 1e-4 * own.std(), own.std())
    low, high = min(own.min(), values.min()), max(own.max(), values.max())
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
    own = known.column(name).to_numpy()

    def slopes(table: Table, step: float) -> Array:
        low, high = _ends(table.column(name).to_numpy(), own, step)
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
