"""A column that a margin sets or divides the rows by, and the names of its levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, cast

import numpy as np
import pandas as pd

from mrformula.analysis.margins.population import Population, variables_of
from mrformula.analysis.record import Predictor
from mrformula.errors import FormulaError, listing, misspelling, suggestion
from mrformula.formula.engines import Levels
from mrformula.formula.evaluation import Evaluator
from mrformula.formula.functions.factors import GAP_LEVEL
from mrformula.frames.columns import factorise, plain_level
from mrformula.frames.times import time_kind
from mrformula.numerics.arrays import Array
from mrformula.problem.gaps import MAIN

FEW_VALUES = 20  # of a number, that can stand for levels


@dataclass(frozen=True)
class Variable:
    name: str
    column: pd.Series
    codes: Array  # -1 for a gap
    values: list[Any]  # those that occur, in the model's order
    labels: list[Any]  # the same, as the model names them
    is_factor: bool

    @classmethod
    def read(cls, name: str, population: Population, argument: str) -> Variable:
        column = population.table.column(name, argument)
        codes, values = factorise(column)
        if _has_level_for_gaps(name, len(values), population):
            codes, values = np.where(codes < 0, len(values), codes), [*values, GAP_LEVEL]
        known = population.table.only([name]).take(codes >= 0)
        for expression, memory in population.predictor.encoding.memories.items():
            if set(expression.variables) != {name} or len(memory.levels or ()) != len(values):
                continue
            factor = cast(Levels, Evaluator(known, MAIN).apply(expression, memory))
            if isinstance(factor.levels[0], bool):  # as it is for a condition
                continue
            places = np.empty(len(values), dtype=np.intp)
            places[codes[codes >= 0]] = factor.codes
            ordered = [values[code] for code in np.argsort(places)]
            if not _are_names(factor.levels, ordered):
                return cls(name, column, codes, values, values, True)
            codes = np.where(codes < 0, -1, places[codes])
            return cls(name, column, codes, ordered, list(factor.levels), True)
        if time_kind(column) and len(values) > FEW_VALUES:
            raise FormulaError(
                f"{name!r}, in {argument}, holds dates or durations. Convert it to a number, such "
                "as days since entry, and fit again."
            )
        return cls(name, column, codes, values, values, column.dtype != float)

    @property
    def has_levels(self) -> bool:
        return self.is_factor or len(self.values) == 2

    @property
    def is_countable(self) -> bool:
        return self.is_factor or len(self.values) <= FEW_VALUES

    def chosen(self, wanted: Any) -> list[Any]:
        """The labels, or the numbers, that `at=` asks for."""
        listed = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
        labels = list(dict.fromkeys(map(self._label, listed)))
        if not labels:
            raise FormulaError(f"at= lists no value for {self.name!r}. Give at least one.")
        return labels

    def _label(self, value: Any) -> Any:
        plain = plain_level(value)
        if not self.is_factor:
            if not isinstance(plain, Real) or not np.isfinite(float(plain)):
                raise FormulaError(f"at= sets {self.name!r} to {value!r}. Give a finite number.")
            return plain
        for known in (self.labels, self.values):
            if plain in known:
                return self.labels[known.index(plain)]
        nearest = misspelling(str(value), list(map(str, self.labels)))
        raise FormulaError(
            f"{self.name!r} has no level {value!r}.{nearest} Use one of {listing(self.labels)}."
        )

    def filled(self, label: Any) -> Any:
        """A column in which every row has this value."""
        if not self.is_factor:
            return np.full(len(self.codes), float(label))
        row = np.argmax(self.codes == self.labels.index(label))
        return self.column.array.take(np.full(len(self.codes), row))


def _has_level_for_gaps(name: str, n_values: int, population: Population) -> bool:
    """Whether the model gives the column's gaps a level of their own, as addNA() does."""
    evaluator = Evaluator(population.table, MAIN)
    return bool(population.table.gaps(name).any()) and any(
        set(expression.variables) == {name}
        and len(state.levels or ()) == n_values + 1
        and not evaluator.gaps(expression, state)
        for expression, state in population.predictor.encoding.memories.items()
    )


def _are_names(levels: Sequence[Any], values: Sequence[Any]) -> bool:
    """Whether a term's levels only name the column's values, and none reads as another value."""
    labels, spelt = (pd.Series(list(map(str, each))) for each in (levels, values))
    numbers, own_numbers = (pd.to_numeric(each, errors="coerce") for each in (labels, spelt))
    could_mislead = labels.isin(spelt) | (numbers.notna() & own_numbers.notna())
    return bool(((labels == spelt) | (numbers == own_numbers) | ~could_mislead).all())


def model_variable(
    name: object, predictor: Predictor, argument: str, time: str | None = None
) -> str:
    """The column that `name` stands for. A factor may also be named as its term, such as C(x)."""
    known = variables_of(predictor)
    if isinstance(name, str) and name in (*known, time):
        return name
    remedy = suggestion(str(name), known)
    for expression in predictor.encoding.memories:
        if expression.name == name and len(set(expression.variables)) == 1:
            if expression.code.startswith(("C (", "factor (")) and expression.code.count("(") == 2:
                return expression.variables[0]
            remedy = " Name the column itself, or make that term a column of the data."
    listed = f"Its variables are {listing(known)}." if known else "It has none; use mr_glm."
    raise FormulaError(f"{name!r}, in {argument}, is not a variable of {MAIN}.{remedy} {listed}")
