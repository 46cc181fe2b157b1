"""What `variable`, `by` and `at` ask for: the levels to compare, and the cells to do it in."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import prod
from typing import Any, Literal, TypeAlias

import numpy as np

from mrformula.analysis.estimates.reported import labelling_of
from mrformula.analysis.estimator import Analysis
from mrformula.analysis.grouping import By, Grouping, crossed, names_in
from mrformula.analysis.margins.averages import Groups
from mrformula.analysis.margins.population import Population, predictor_for, variables_of
from mrformula.analysis.margins.variables import Variable, model_variable
from mrformula.analysis.record import Record
from mrformula.errors import DataError, FormulaError, InferenceWarning, check_option, listing, warn
from mrformula.frames.columns import factorise
from mrformula.inference.labels import Cell
from mrformula.numerics.arrays import Array

MOST_CELLS = 1000
At: TypeAlias = Mapping[str, Any] | None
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
        time = record.findings.time_column if record.findings else None
        name = model_variable(name, predictor, "variable=", time)
        if at is not None and not isinstance(at, Mapping):
            raise FormulaError(f'at= takes a dict, such as {{"age": [30, 50]}}, and not {at!r}.')
        at = {
            model_variable(key, predictor, "at=", time): value for key, value in (at or {}).items()
        }
        by = names_in(by)
        if by and labelling_of(record).arms:
            raise FormulaError(
                "mr_ate has one mean for each arm, and none for subgroups. For the effect "
                f"within each, adjusted as this one is, call subgroups({by!r}) on the fit."
            )
        if both := [each for each in by if each == name or each in at]:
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

    def against(self, reference: object) -> Cells:
        """With this level first, which the others are contrasted with."""
        if self.levels is None:
            raise FormulaError(
                f"{self.variable.name!r} has a slope and no levels, so it has no reference. Leave "
                "reference= out, or take contrasts() of its marginal_means at chosen values."
            )
        first, *more = self.variable.chosen(reference)
        if more:
            raise FormulaError(f"reference= takes one level, not {reference!r}.")
        return replace(self, levels=[first, *(level for level in self.levels if level != first)])

    @cached_property
    def counts(self) -> list[list[int | None]]:
        """In each subgroup, the subjects who have each level. A chosen number may be nobody's."""
        variable, by_level = self.variable, []
        for level in self.levels or []:
            if variable.is_countable and level in variable.labels:
                by_level.append(self.groups.counts(variable.codes == variable.labels.index(level)))
            else:
                by_level.append([None] * len(self.subgroups))
        return [[counts[group] for counts in by_level] for group in range(len(self.subgroups))]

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
        ours, theirs = (
            {each for name in some for each in (name, *_aliases(self.population, name))}
            for some in ([self.variable.name], names)
        )
        terms = self.population.predictor.encoding.terms
        used = ({name for factor in term for name in factor.variables} for term in terms)
        return any(each & ours and each & theirs for each in used)


def _aliases(population: Population, name: str) -> list[str]:
    """The model's variables that go with this one, or divide the rows just as it does."""
    if name not in population.table.names:
        return []
    codes, levels = factorise(population.table.column(name))
    aliases = population.timing.going_with(name) if population.timing else []
    for other in variables_of(population.predictor, population.table):
        theirs, values = factorise(population.table.column(other))
        pairs = np.unique(codes * (len(values) + 1) + theirs)
        if other == name or len(values) == len(levels) == len(pairs) <= len(codes) / 2:
            aliases.append(other)
    return aliases


def _all_levels(variable: Variable) -> list[Any]:
    if not variable.is_countable:
        raise FormulaError(
            f"{variable.name!r} is continuous, so it has no levels. Choose values with "
            f"at={{{variable.name!r}: [...]}}, or use marginal_effects for its average slope."
        )
    return variable.labels


def _subgroups(population: Population, by: Sequence[str]) -> tuple[list[Cell], list[Array]]:
    variables = [Variable.read(name, population, "by=") for name in by]
    groupings = [Grouping(each.name, each.codes, each.labels) for each in variables]
    for each, grouping in zip(variables, groupings, strict=True):
        grouping.refuse_gaps(population.table)
        if not each.is_countable:
            raise FormulaError(
                f"by={each.name!r} has {len(each.values)} values, too many for subgroups. Take it "
                f"out of by=, and set it to some values with at={{{each.name!r}: [...]}}."
            )
    return crossed(groupings, len(population.table))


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
