"""The rows that predictions are averaged over, and their design with some variables set."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrformula.analysis.diagnostics import central_weights
from mrformula.analysis.record import Predictor, Record
from mrformula.analysis.run import recompile
from mrformula.errors import DataError, FormulaError, listing
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array
from mrformula.problem.gaps import MAIN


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

    compiled = recompile(record)[1]
    rows, unknown = compiled.rows, set(compiled.modelled) & set(variables_of(predictor))
    if unknown - (set() if predictor.unportable else set(fixed)):
        weights = central_weights(record)[rows.kept]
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
