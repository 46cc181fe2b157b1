"""The derivative of a design in one variable, by differences that stay within its range."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from mrformula.errors import DataError, FormulaError
from mrformula.formula.engines import Levels
from mrformula.formula.evaluation import Evaluator
from mrformula.formula.syntax import Expression
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array
from mrformula.problem.gaps import MAIN
from mrformula.results.margins.population import Design, Population

STEP = 1e-5  # relative to the variable's size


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
        ends = [
            Evaluator(table.assign({name: x}), MAIN).apply(expression, memory) for x in (low, high)
        ]
        assert not isinstance(ends[0], Levels)
        assert not isinstance(ends[1], Levels)
        return (ends[1] - ends[0]).T / (high - low)

    fine = slopes(known, STEP)
    if not (typical := np.abs(fine).mean()):
        return False
    if settings.keys() & expression.variables:
        known = whole.assign(settings)
        fine = slopes(known, STEP)
    return bool(
        np.abs(fine - slopes(known, 4 * STEP)).mean() < 0.01 * (np.abs(fine).mean() + typical)
    )
