"""What `variable`, `by` and `at` ask for: the levels to compare, and the cells to do it in."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from numbers import Real
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd

from mrformula.analysis.margins.averages import Group
from mrformula.analysis.margins.population import (
    Population,
    population_of,
    predictor_for,
    variables_of,
)
from mrformula.analysis.record import Predictor, Record
from mrformula.analysis.reported import arms_of
from mrformula.errors import DataError, FormulaError, InferenceWarning, listing, suggestion, warn
from mrformula.formula.engines import Levels
from mrformula.formula.evaluation import Evaluator
from mrformula.frames.columns import factorise, plain_level
from mrformula.frames.times import time_kind
from mrformula.numerics.arrays import Array, rows_by_cell
from mrformula.problem.gaps import MAIN

FEW_VALUES = 20  # of a number, that can stand for levels
MOST_CELLS = 1000
By: TypeAlias = str | Sequence[str] | None
At: TypeAlias = Mapping[str, Any] | None
Cell: TypeAlias = dict[str, Any]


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
        known = population.table.only([name]).take(codes >= 0)
        for expression, memory in population.predictor.encoding.memories.items():
            if set(expression.variables) != {name} or len(memory.levels or ()) != len(values):
                continue
            found = cast(Levels, Evaluator(known, MAIN).apply(expression, memory))
            if not isinstance(found.levels[0], bool):  # as it is for a condition
                places = np.empty(len(values), dtype=np.intp)
                places[codes[codes >= 0]] = found.codes
                ordered = [values[code] for code in np.argsort(places)]
                codes = np.where(codes < 0, -1, places[codes])
                return cls(name, column, codes, ordered, list(found.levels), True)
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
        found = list(dict.fromkeys(map(self._label, listed)))
        if not found:
            raise FormulaError(f"at= lists no value for {self.name!r}. Give at least one.")
        return found

    def _label(self, value: Any) -> Any:
        plain = plain_level(value)
        if not self.is_factor:
            if not isinstance(plain, Real) or not np.isfinite(float(plain)):
                raise FormulaError(f"at= sets {self.name!r} to {value!r}. Give a finite number.")
            return plain
        for known in (self.labels, self.values):
            if plain in known:
                return self.labels[known.index(plain)]
        raise FormulaError(
            f"{self.name!r} has no level {value!r}.{suggestion(str(value), self.labels)} Use one "
            f"of {listing(self.labels)}."
        )

    def filled(self, label: Any) -> Any:
        """A column in which every row has this value."""
        if not self.is_factor:
            return np.full(len(self.codes), float(label))
        row = np.argmax(self.codes == self.labels.index(label))
        return self.column.array.take(np.full(len(self.codes), row))


def model_variable(name: object, predictor: Predictor, argument: str) -> str:
    """The column that `name` stands for. A factor may also be named as its term, such as C(x)."""
    known = variables_of(predictor)
    if isinstance(name, str) and name in known:
        return name
    remedy = suggestion(str(name), known)
    for expression in predictor.encoding.memories:
        if expression.name == name and len(set(expression.variables)) == 1:
            if expression.code.startswith(("C (", "factor (")) and expression.code.count("(") == 2:
                return expression.variables[0]
            remedy = " Name the column itself, or make that term a column of the data."
    listed = f"Its variables are {listing(known)}." if known else "It has none; use mr_glm."
    raise FormulaError(f"{name!r}, in {argument}, is not a variable of {MAIN}.{remedy} {listed}")


@dataclass(frozen=True)
class Cells:
    population: Population
    variable: Variable
    levels: list[Any] | None  # None for a slope
    subgroups: list[Cell]
    groups: list[Group]  # their rows
    at: dict[str, tuple[Variable, list[Any]]]
    notes: list[str]

    @classmethod
    def of(cls, record: Record, name: str, by: By, at: At, *, slopes: bool) -> Cells:
        """With `slopes`, a continuous variable gets no levels."""
        predictor = predictor_for(record)
        name = model_variable(name, predictor, "variable=")
        if at is not None and not isinstance(at, Mapping):
            raise FormulaError(f'at= takes a dict, such as {{"age": [30, 50]}}, and not {at!r}.')
        at = {model_variable(key, predictor, "at="): value for key, value in (at or {}).items()}
        by = [by] if isinstance(by, str) else [] if by is None else list(by)
        if by and arms_of(record):
            raise FormulaError(
                "mr_ate has one mean for each arm, and none for subgroups. Fit it to each with "
                "subset=, or use mr_glm with an interaction."
            )
        if both := [each for each in by if each == name or each in at or by.count(each) > 1]:
            raise FormulaError(f"by= names {both[0]!r}, which is already in use. Name it once.")

        population = population_of(record, {name, *at})
        variable = Variable.read(name, population, "variable=")
        if slopes and not variable.has_levels and name not in at and (variable.codes < 0).any():
            population = population_of(record, at)  # a slope is taken at each row's own value
            variable = Variable.read(name, population, "variable=")
        others = {key: Variable.read(key, population, "at=") for key in at}
        settings = {key: (each, each.chosen(at[key])) for key, each in others.items()}
        notes = [*_about_settings(settings), *_about_subgroups(population, by)]
        levels = None
        if variable.has_levels or not slopes:
            levels = settings.pop(name)[1] if name in settings else _all_levels(variable)
        subgroups, groups = _subgroups(population, by)
        count = len(groups) * prod(len(values) for _, values in settings.values())
        if (count := count * len(levels or [None])) > MOST_CELLS:
            raise FormulaError(
                f"by= and at= make {count} estimates, and the limit is {MOST_CELLS}. Ask for fewer."
            )
        return cls(population, variable, levels, subgroups, groups, settings, notes)

    @property
    def fixed(self) -> Cell:
        return {name: values[0] for name, (_, values) in self.at.items() if len(values) == 1}

    def settings(self) -> Iterator[tuple[Cell, dict[str, Any]]]:
        """Each combination of `at`: the values that tell it from the others, and its columns."""
        for values in product(*(labels for _, labels in self.at.values())):
            chosen = dict(zip(self.at, values, strict=True))
            cell = {name: value for name, value in chosen.items() if len(self.at[name][1]) > 1}
            yield cell, {name: self.at[name][0].filled(value) for name, value in chosen.items()}

    def interacts_with(self, names: Sequence[str]) -> bool:
        """Whether a term of the model holds both the variable and one of `names`."""
        for term in self.population.predictor.encoding.terms:
            used = {name for factor in term for name in factor.variables}
            if self.variable.name in used and used.intersection(names):
                return True
        return False


def _all_levels(variable: Variable) -> list[Any]:
    if not variable.is_countable:
        raise FormulaError(
            f"{variable.name!r} is continuous, so it has no levels. Choose values with "
            f"at={{{variable.name!r}: [...]}}, or use marginal_effects for its average slope."
        )
    return variable.labels


def _subgroups(population: Population, by: Sequence[str]) -> tuple[list[Cell], list[Group]]:
    variables = [Variable.read(name, population, "by=") for name in by]
    for each in variables:
        if (gaps := each.codes < 0).any():
            where = population.table.where(gaps)
            raise DataError(f"by={each.name!r} is missing in {where}. Fill those values.")
        if not each.is_countable:
            raise FormulaError(
                f"by={each.name!r} has {len(each.values)} values, too many for subgroups. Choose "
                f"some with at={{{each.name!r}: [...]}}."
            )
    factors = [(each.codes, len(each.values)) for each in variables]
    members = rows_by_cell(len(population.table), factors)
    cells = [
        {each.name: each.labels[each.codes[rows[0]]] for each in variables} for rows in members
    ]
    weights = population.weights
    return cells, [(rows, weights[rows] / weights[rows].sum()) for rows in members]


def _about_subgroups(population: Population, by: Sequence[str]) -> Iterator[str]:
    for name in by:
        population.table.column(name, "by=")  # names a misspelt column
    if absent := [name for name in by if name not in variables_of(population.predictor)]:
        message = (
            f"{listing(absent)}, in by=, is not in the main formula, so the model cannot tell "
            "those subgroups apart except by their other covariates. Add it, with an interaction."
        )
        warn(message, InferenceWarning)
        yield message


def _about_settings(settings: Mapping[str, tuple[Variable, list[Any]]]) -> Iterator[str]:
    for name, (variable, values) in settings.items():
        if len(values) == 1:
            yield f"{name} is set to {values[0]} in every row."
        low, high = variable.values[0], variable.values[-1]
        if not variable.is_factor and (beyond := [x for x in values if not low <= x <= high]):
            yield (
                f"{name} = {listing(beyond)} is outside the data's range, {low:g} to {high:g}, so "
                "the model is extrapolated."
            )
