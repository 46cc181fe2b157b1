"""Which of the missing responses depart from missing at random, and in which groups."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mrformula.analysis.grouping import GAP, By, Grouping, crossed, expression_of, names_in
from mrformula.analysis.record import Record
from mrformula.errors import DataError, FormulaError, listing
from mrformula.formula.evaluation import Evaluator
from mrformula.formula.syntax import parse_expression
from mrformula.frames.columns import factorise, tidy
from mrformula.numerics.arrays import Array
from mrformula.problem.compiled import Compiled
from mrformula.problem.inputs import Inputs


def seeing(record: Record, among: object) -> Record:
    """The record, whose fit also holds any of the caller's names that `among` uses."""
    if among is None:
        return record
    if not isinstance(among, str):
        raise FormulaError(
            "among takes a condition on the data's columns as text, such as \"reason == 'AE'\"; "
            f"not {type(among).__name__}."
        )
    if record.source is not None:
        return replace(record, source=seeing(record.source, among))
    return replace(record, inputs=record.inputs and record.inputs.seeing_caller([f"I({among})"]))


def rows_among(compiled: Compiled, inputs: Inputs, among: str | None) -> Array:
    """A mask of the problem's rows. It is false only for missing responses that do not depart."""
    if among is None:
        return np.ones(compiled.problem.length, dtype=bool)
    condition = parse_expression(among, compiled.rows.table.names)
    table = compiled.reasons(condition.variables, "among=", inputs)
    holds = Evaluator(table, "among=").with_gaps(condition)
    if holds.hasnans and not {"<", ">"} & set(among):
        # A reason that was not recorded equals no other, though it cannot be put in order.
        blanks = {name: _with_blanks(table.column(name)) for name in condition.variables}
        if_blank = Evaluator(table.assign(blanks), "among=").with_gaps(condition)
        holds = holds.astype(object).where(holds.notna(), if_blank)
    is_missing, is_unknown = _in_table_order(compiled), holds.isna().to_numpy()
    if not is_unknown.all() and tidy(holds[~is_unknown]).dtype != bool:
        raise FormulaError(
            f"among={among!r} must be true or false for each missing response. Write a comparison, "
            "such as \"reason == 'AE'\"."
        )
    if (is_unknown & is_missing).any():
        raise DataError(
            f"among={among!r} is unknown for the missing responses in "
            f"{table.where(is_unknown & is_missing)}. To leave those missing at random, write "
            f'among="!is.na({among}) & ({among})".'
        )
    return (holds.isin([True]).to_numpy() | ~is_missing)[compiled.order]


def _with_blanks(column: pd.Series) -> Array:
    if column.dtype == float:
        return column.fillna(np.finfo(float).min).to_numpy()
    is_flag = tidy(column.dropna()).dtype == bool
    return column.astype(object).where(column.notna(), False if is_flag else "").to_numpy()


def refuse_nobody(compiled: Compiled, inputs: Inputs, among: str | None) -> None:
    is_missing = compiled.problem.may_depart
    if among is None or (rows_among(compiled, inputs, among) & is_missing).any():
        return
    names = parse_expression(among, compiled.rows.table.names).variables
    table = compiled.reasons(names, "among=", inputs).take(_in_table_order(compiled))
    values = [f" Among them, {x!r} is {listing(factorise(table.column(x))[1])}." for x in names[:1]]
    raise DataError(
        f"among={among!r} is true for none of the {is_missing.sum()} missing responses, so it "
        f"would change nothing.{''.join(values)}"
    )


def levels_of(compiled: Compiled, inputs: Inputs, by: By) -> tuple[Array, list[Any]]:
    """The level of each of the problem's rows. With several columns, a level is a tuple.

    Only a missing response needs one. Any other row without a level has the code GAP.
    """
    groupings = [_grouping(name, compiled, inputs) for name in names_in(by)]
    is_known = np.all([np.ones(len(compiled.order)), *(x.codes != GAP for x in groupings)], axis=0)
    known = [replace(each, codes=each.codes[is_known]) for each in groupings]
    codes, levels = np.full(len(is_known), GAP), []
    for code, (cell, rows) in enumerate(zip(*crossed(known, is_known.sum()), strict=True)):
        level = tuple(cell.values())
        codes[np.flatnonzero(is_known)[rows]] = code
        levels.append(level[0] if len(level) == 1 else level)
    return codes[compiled.order], levels


def _grouping(name: str, compiled: Compiled, inputs: Inputs) -> Grouping:
    table = compiled.rows.table
    grouping = Grouping.read(name, table)
    if GAP in grouping.codes or "" in grouping.levels:  # as a reason for leaving has
        table = compiled.reasons(expression_of(name, table.names).variables, "by=", inputs)
        grouping = Grouping.read(name, table)
    needed = np.where(_in_table_order(compiled), grouping.codes, 0)
    replace(grouping, codes=needed).refuse_gaps(table)
    return grouping


def _in_table_order(compiled: Compiled) -> Array:
    """A mask of the responses that may depart, on the rows of the compiled table."""
    return compiled.problem.may_depart[np.argsort(compiled.order)]
