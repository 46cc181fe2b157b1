"""What compiling a call yields: arrays for the estimator, and labels for the results."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mrformula.formula.encoding import Encoding
from mrformula.frames.columns import factorise
from mrformula.numerics.arrays import Array, rows_by_cell
from mrformula.problem.problem import Problem
from mrformula.problem.response import Response
from mrformula.problem.rows import Rows


@dataclass(frozen=True)
class Compiled:
    problem: Problem
    rows: Rows
    order: Array  # positions in `rows.table` of the problem's rows
    response: Response
    response_variables: list[str]
    variables: list[str]  # the other columns that the analysis reads
    to_balance: list[str]  # those that the weights should balance
    encoding: Encoding  # of the main formula; for treatment arms, one indicator each
    factors: set[str]  # variables that a model made categorical
    modelled: list[str] = field(default_factory=list)  # under missing="model", those with gaps
    notes: list[str] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def positions(self) -> Array:
        """Where each of the problem's rows stands in the caller's frame."""
        return np.flatnonzero(self.rows.kept)[self.order]

    def cells(self, variables: Iterable[str]) -> list[Array]:
        """The problem's rows, in ascending order, for each combination of `variables` present."""
        coded = (factorise(self.rows.table.column(name)) for name in variables)
        factors = ((codes[self.order], len(levels)) for codes, levels in coded)
        return rows_by_cell(len(self.order), factors)

    def in_callers_order(self, values: Array, fill: float) -> Array:
        """Per-row values (..., n) unsorted, with `fill` for rows that were left out."""
        result = np.full((*values.shape[:-1], len(self.rows.kept)), fill)
        result[..., self.positions] = values
        return result
