"""What `variable`, `by` and `at` ask for: the levels to compare, and the cells to do it in."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import Any, Literal, TypeAlias

import numpy as np

from mrformula.analysis.estimates.reported import arms_of
from mrformula.analysis.estimator import Analysis
from mrformula.analysis.margins.averages import Groups
from mrformula.analysis.margins.population import Population, predictor_for, variables_of
from mrformula.analysis.margins.variables import Variable, model_variable
from mrformula.analysis.record import Record
from mrformula.errors import DataError, FormulaError, InferenceWarning, check_option, listing, warn
from mrformula.frames.columns import factorise
from mrformula.numerics.arrays import Array, rows_by_cell
from mrformula.tasks.dropout.problem import Attendance

MOST_CELLS = 1000
By: TypeAlias = str | Sequence[str] | None
At: TypeAlias = Mapping[str, Any] | None
Cell: TypeAlias = dict[str, Any]
Covariates: TypeAlias = Literal["fixed", "sampled"]


def population_of(
    record: Record, fixed: Collection[str] = (), by: Collection[str] | None = ()
) -> Population:
    predictor = predictor_for(record)
    if record.inputs is None:
        raise DataError("This needs the rows of data, and this result holds none. Fit it again.")
    if record.pooled is None:
        return Population.of(Analysis.of(record).compiled, predictor, fixed, by)
    table = record.inputs.table()
    per_row = {name: column.to_numpy() for name, column in record.inputs.per_row.items()}
    weights = per_row.get("weights", np.ones(len(table)))
    description = "the rows of the completed data sets"
    return Population(predictor, table, weights, per_row.get("offset"), description)


def is_sampled(record: Record, covariates: Covariates | None) -> bool:
    """By default they are in a survey, whose target is its population."""
    if covariates is not None:
        check_option("covariates", covariates, ("fixed", "sampled"))
    if record.pooled or record.spec is None or record.inputs is None:
        if covariates == "sampled" and record.pooled:
            raise FormulaError(
                'covariates="sampled" needs to know how the rows were sampled, which a pooled '
                "result does not. Fit mr_glm to each data set, take the margins, and pool those."
            )
        return False
    given = record.inputs.per_row.keys()
    is_survey = given & {"strata", "fpc"} or given >= {"weights", "groups"}
    return covariates == "sampled" if covariates else bool(is_survey or record.spec.replicate_scale)


@dataclass(frozen=True)
class Cells:
    population: Population
    variable: Variable
    levels: list[Any] | None  # None for a slope
    subgroups: list[Cell]
    groups: Groups
    at: dict[str, tuple[Variable, list[Any]]]
    notes: list[str]

    @classmethod
    def of(cls, record: Record, name: str, by: By, at: At, *, slopes: bool, sampled: bool) -> Cells:
        """With `slopes`, a continuous variable gets no levels."""
        predictor = predictor_for(record)
        time = record.findings.time if isinstance(record.findings, Attendance) else None
        name = model_variable(name, predictor, "variable=", time)
        if at is not None and not isinstance(at, Mapping):
            raise FormulaError(f'at= takes a dict, such as {{"age": [30, 50]}}, and not {at!r}.')
        at = {
            model_variable(key, predictor, "at=", time): value for key, value in (at or {}).items()
        }
        by = [by] if isinstance(by, str) else [] if by is None else list(by)
        if by and arms_of(record):
            raise FormulaError(
                "mr_ate has one mean for each arm, and none for subgroups. Fit it to each with "
                "subset=, or use mr_glm with an interaction."
            )
        if both := [each for each in by if each == name or each in at or by.count(each) > 1]:
            raise FormulaError(f"by= names {both[0]!r}, which is already in use. Name it once.")

        population = population_of(record, {name, *at}, by)
        variable = Variable.read(name, population, "variable=")
        if name not in variables_of(predictor):  # the model knows the visits by other columns
            variable = replace(variable, is_factor=True)
        if slopes and not variable.has_levels and name not in at and (variable.codes < 0).any():
            population = population_of(record, at, by)  # a slope is taken at each row's own value
            variable = Variable.read(name, population, "variable=")
        others = {key: Variable.read(key, population, "at=") for key in at}
        settings = {key: (each, each.chosen(at[key])) for key, each in others.items()}
        notes = [*_about_settings(settings), *_about_subgroups(population, by)]
        levels = None
        if variable.has_levels or not slopes:
            levels = settings.pop(name)[1] if name in settings else _all_levels(variable)
        notes += population.cautions(name, settings, is_slope=levels is None)
        subgroups, members = _subgroups(population, by)
        count = len(members) * prod(len(values) for _, values in settings.values())
        if (count := count * len(levels or [None])) > MOST_CELLS:
            raise FormulaError(
                f"by= and at= make {count} estimates, and the limit is {MOST_CELLS}. Ask for fewer."
            )
        groups = Groups(population, members, sampled)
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
        own, theirs = (
            {each for name in some for each in (name, *_aliases(self.population, name))}
            for some in ([self.variable.name], names)
        )
        terms = self.population.predictor.encoding.terms
        used = ({name for factor in term for name in factor.variables} for term in terms)
        return any(each & own and each & theirs for each in used)


def _aliases(population: Population, name: str) -> list[str]:
    """The model's variables that go with this one, or divide the rows just as it does."""
    if name not in population.table.names:
        return []
    codes, levels = factorise(population.table.column(name))
    found = population.timing.going_with(name) if population.timing else []
    for other in variables_of(population.predictor, population.table):
        theirs, values = factorise(population.table.column(other))
        pairs = np.unique(codes * (len(values) + 1) + theirs)
        if other == name or len(values) == len(levels) == len(pairs) <= len(codes) / 2:
            found.append(other)
    return found


def _all_levels(variable: Variable) -> list[Any]:
    if not variable.is_countable:
        raise FormulaError(
            f"{variable.name!r} is continuous, so it has no levels. Choose values with "
            f"at={{{variable.name!r}: [...]}}, or use marginal_effects for its average slope."
        )
    return variable.labels


def _subgroups(population: Population, by: Sequence[str]) -> tuple[list[Cell], list[Array]]:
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
    return cells, members


def _about_subgroups(population: Population, by: Sequence[str]) -> Iterator[str]:
    for name in by:
        population.table.column(name, "by=")  # names a misspelt column
    if absent := [name for name in by if not _aliases(population, name)]:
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
