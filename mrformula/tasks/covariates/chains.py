"""missing="model": chains of imputation models for the main formula's incomplete variables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from mrformula.errors import DataError, FormulaError, listing
from mrformula.formula.encoding import Encoding, Matrix, encode
from mrformula.formula.parsing import Formula
from mrformula.formula.syntax import Expression
from mrformula.frames.columns import factorise, refuse_numbers_as_text
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array
from mrformula.numerics.basis import Rotation, find_rotation
from mrformula.numerics.families import BINOMIAL, GAUSSIAN, Family
from mrformula.numerics.glm import Linear
from mrformula.problem.builder import MAIN, Builder, Built
from mrformula.problem.candidates import Candidate, Model
from mrformula.problem.response import Response, check_range, response_of
from mrformula.problem.roles import Parsed, Reader
from mrformula.problem.specification import Specification
from mrformula.problem.step import WorkingModel


@dataclass(frozen=True)
class Design:
    """A formula that can be evaluated with values put in for the incomplete variables."""

    encoding: Encoding
    rotation: Rotation
    family: Family
    extra_offset: Array | None
    user: str

    def at(self, table: Table, order: Array) -> Linear:
        return self.of(self.encoding.apply(table, self.user).take(order))

    def of(self, matrix: Matrix) -> Linear:
        offsets = [each for each in (matrix.offset, self.extra_offset) if each is not None]
        offset = np.sum(offsets, axis=0) if offsets else None
        return Linear(self.rotation.apply(matrix.columns), self.family, offset)


@dataclass(frozen=True)
class Link:
    """The model of one incomplete variable, given the variables before it in the chain."""

    variable: str
    model: WorkingModel
    design: Design
    values: Array  # on sorted rows, zero where the row is incomplete
    levels: list[Any] | None  # what 0 and 1 stand for
    is_response: bool
    is_integrated: bool  # false for a response that no later model reads


@dataclass(frozen=True)
class JointModel:
    label: str
    links: list[Link]
    main: Design
    response: Array  # on sorted rows; read only where no link models it
    table: Table
    order: Array

    def table_at(self, values: Mapping[str, Array]) -> Table:
        """The data with `values`, given on sorted rows, in place of incomplete variables."""
        levels = {link.variable: link.levels for link in self.links}
        columns = {}
        for name, on_sorted in values.items():
            column = np.empty(len(on_sorted))
            column[self.order] = on_sorted
            pair = levels[name]
            columns[name] = column if pair is None else np.array(pair)[column.astype(int)]
        return self.table.assign(columns)


def read_joint(reader: Reader, spec: Specification, incomplete: list[str]) -> list[list[Parsed]]:
    """Each outcome candidate as a chain, in which a model follows those of its covariates."""
    return [
        _read_chain(reader, number, _by_variable(model, number, reader, incomplete), incomplete)
        for number, model in enumerate(spec.of("outcome"), start=1)
    ]


def _by_variable(
    model: Model, number: int, reader: Reader, incomplete: list[str]
) -> dict[str, Candidate]:
    response = response_of(reader.main)
    if isinstance(model, Candidate) and len(incomplete) == 1:
        model = {incomplete[0]: model}
    if isinstance(model, dict) and response.name in model:
        own = next((name for name in response.variables if name in incomplete), response.name)
        model = {own if name == response.name else name: each for name, each in model.items()}
    if not isinstance(model, dict) or set(model) != set(incomplete):
        example = ", ".join(f'"{name}": "~ ..."' for name in incomplete)
        raise FormulaError(
            f'With missing="model", outcome model {number} must be a dict with one formula for '
            f"each incomplete variable and no other: {{{example}}}."
        )
    if any(each.learner is not None for each in model.values()):
        raise FormulaError(
            f"outcome model {number} must give the distribution of incomplete variables, which a "
            "learner does not. Use formulas; learners remain open to propensity=."
        )
    return model


def _read_chain(
    reader: Reader, number: int, models: dict[str, Candidate], incomplete: list[str]
) -> list[Parsed]:
    response = response_of(reader.main)
    links = {}
    for name, candidate in models.items():
        own = replace(reader, response_variables=[name])
        if name not in response.variables:
            is_binary = _levels(reader.table, name) is not None
            main = replace(reader.main, response=Expression.of_column(name), offsets=())
            own = replace(
                own, main=main.without(incomplete), family=BINOMIAL if is_binary else GAUSSIAN
            )
        links[name] = replace(own.read("outcome", number, candidate), variable=name)
    parents = {name: [v for v in link.variables if v in links] for name, link in links.items()}
    try:
        return [links[name] for name in TopologicalSorter(parents).static_order()]
    except CycleError as error:
        raise FormulaError(
            f"In outcome model {number}, the models of {listing(error.args[1][1:])} use each "
            "other, which defines no joint distribution. Remove one of them from the other's "
            "formula."
        ) from error


def _levels(table: Table, name: str) -> list[Any] | None:
    """A binary variable's two values, or None for a continuous one."""
    column = table.column(name)
    refuse_numbers_as_text(column, name)
    levels = factorise(column)[1]
    if len(levels) == 2:
        return levels
    if column.dtype != float:
        raise DataError(
            f'{name!r} has gaps and {len(levels)} levels, but missing="model" covers continuous '
            'and binary covariates. Merge it into two levels, or pass missing="drop".'
        )
    return None


def _spread(matrix: Matrix, rows: Array) -> Matrix:
    """A matrix of some rows as one of all rows, with NaN for the others."""
    columns, offset = np.full((len(matrix.columns), len(rows)), np.nan), np.zeros(len(rows))
    columns[:, rows] = matrix.columns
    offset[rows] = 0.0 if matrix.offset is None else matrix.offset
    return Matrix(columns, None if matrix.offset is None else offset)


def main_on_complete_rows(
    builder: Builder, main: Formula, incomplete: list[str], is_complete: Array
) -> Built:
    if not is_complete.any():
        raise DataError(f"No row has all of {listing(incomplete)}. Leave one of them out.")
    builder.refuse_levels_without_respondents(main.without(incomplete), MAIN, is_complete)
    encoding = encode(main, builder.table.take(is_complete), builder.engine, MAIN)[0]
    has_covariates = ~np.any([builder.table.gaps(name) for name in main.variables], axis=0)
    matrix = encoding.apply(builder.table.take(has_covariates), MAIN)
    return Built(encoding, _spread(matrix, has_covariates).take(builder.order))


def build_joint(
    builder: Builder,
    chain: list[Parsed],
    main: Design,
    response: Expression,
    is_complete: Array,
) -> JointModel:
    read = {name for parsed in chain for name in parsed.variables}
    incomplete = [str(parsed.variable) for parsed in chain]
    for parsed in chain:
        assert parsed.formula is not None
        observed = parsed.formula.without(incomplete)
        builder.refuse_levels_without_respondents(observed, parsed.label, is_complete)
    links = [_link(builder, parsed, response, read, is_complete) for parsed in chain]
    values = np.nan_to_num(builder.response.values)[builder.order]
    label = f"outcome model {chain[0].number}"
    return JointModel(label, links, main, values, builder.table, builder.order)


def _link(
    builder: Builder, parsed: Parsed, response: Expression, read: set[str], is_complete: Array
) -> Link:
    name, table = parsed.variable, builder.table
    assert name is not None
    assert parsed.formula is not None
    is_response = name in response.variables
    is_integrated = not is_response or name in read
    levels = _levels(table, name) if is_integrated else None
    target = builder.response
    if not is_response:
        values = (
            table.column(name).to_numpy() if levels is None else factorise(table.column(name))[0]
        )
        target = Response(name, np.where(is_complete, values, np.nan), levels)
    if is_integrated and (
        parsed.family.name != ("gaussian" if levels is None else "binomial")
        or (is_response and not response.is_column)
    ):
        raise FormulaError(
            f"{parsed.label} is integrated over, so it must be a gaussian model of a plain "
            "continuous column or a binomial model of a binary one. Change its family, or "
            "transform the column beforehand."
        )
    check_range(target, parsed.family, table, parsed.label)

    encoding, matrix = encode(parsed.formula, table.take(is_complete), builder.engine, parsed.label)
    built = Built(encoding, _spread(matrix, is_complete).take(builder.order))
    rotation = find_rotation(built.matrix.columns, slice(0, int(is_complete.sum())))
    offset = builder.offset if parsed.inherits_offset and is_response else None
    design = Design(built.encoding, rotation, parsed.family, offset, parsed.label)
    about = parsed.role, parsed.number, parsed.name, parsed.text, parsed.label, parsed.family
    model = WorkingModel(*about, linear=design.of(built.matrix))
    values = np.where(is_complete, target.values, 0.0)[builder.order]
    return Link(name, model, design, values, levels, is_response, is_integrated)
