"""What compiling a call yields: arrays for the estimator, and labels for the results."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Generic

import numpy as np
import pandas as pd
from typing_extensions import Self

from mrformula.formula.encoding import Encoding
from mrformula.formula.indicators import columns_where_seen
from mrformula.formula.parsing import Formula, parse
from mrformula.formula.syntax import Expression
from mrformula.frames.columns import factorise
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array, rows_by_cell
from mrformula.problem.inputs import Inputs
from mrformula.problem.levels import Categories
from mrformula.problem.problem import P_co
from mrformula.problem.response import Response
from mrformula.problem.rows import Rows


@dataclass(frozen=True)
class Compiled(Generic[P_co]):
    problem: P_co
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
    def categories(self) -> Categories:
        """For code that is reached only where the response is a factor."""
        assert self.response.categories is not None
        return self.response.categories

    @property
    def level_key(self) -> str:
        """What a label's cell calls the level of a factor response. "q" would mean a quantile."""
        name = self.response_variables[0]
        return "response" if name == "q" else name

    @property
    def positions(self) -> Array:
        """Where each of the problem's rows stands in the caller's frame."""
        return self.order if self.rows.kept.all() else np.flatnonzero(self.rows.kept)[self.order]

    @property
    def sampled_rows(self) -> Array:
        """The same for the rows of its sampling."""
        return self.positions

    def labels(self, index: pd.Index) -> pd.Index:
        """What to call the rows of the sampling, given the caller's index."""
        return index[self.positions]

    def among_all_rows(self, chosen: Array) -> Self:
        """This compilation of the caller's `chosen` rows, as one of all of them."""
        kept = chosen.copy()
        kept[chosen] = self.rows.kept
        return replace(self, rows=replace(self.rows, kept=kept))

    def formula_for(self, text: str) -> Formula:
        """A one-sided formula, read as a candidate is."""
        return parse(text, self.rows.table.names, dot=self.encoding.terms)

    def term_for(self, name: str) -> Expression:
        """A column as a candidate would read it."""
        return Expression.of_column(name)

    def columns_before(self, step: int, formula: Formula, user: str) -> dict[str, Array]:
        """What is known of a formula before a step, on the sampling's rows, with NaN for a gap."""
        columns = columns_where_seen(formula, self.rows.table, self.problem.spec.engine, user)
        return {name: column[self.order] for name, column in columns.items()}

    def reasons(self, names: Iterable[str], user: str, inputs: Inputs) -> Table:
        """A table like `rows.table`, in which `names` say why each response is missing."""
        return self.rows.table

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
