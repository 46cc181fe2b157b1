"""The rows that subset= picks."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mrformula.errors import DataError, FormulaError
from mrformula.formula.engines import Levels
from mrformula.formula.evaluation import Evaluator
from mrformula.formula.parsing import parse
from mrformula.formula.syntax import Expression
from mrformula.frames.columns import refuse_numbers_as_text, tidy
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array


def read_subset(table: Table, text: str | None, per_row: dict[str, pd.Series]) -> Array:
    """A mask of the rows, from a condition as text or else from the per-row argument."""
    remedy = 'Give a condition such as subset="age >= 18", or a boolean Series.'
    if (given := per_row.get("subset")) is None:
        (condition,) = parse(f"~ I({text})", table.names).factors
        for name in condition.variables if "time" in per_row else ():
            condition, table = _with_blanks(condition, table, name, per_row)
        values = Evaluator(table, "subset=").learn(condition)[0]
        given = pd.Series(
            np.array(values.levels)[values.codes] if isinstance(values, Levels) else values
        )
    if given.hasnans:
        raise DataError(
            f"subset is missing in {table.where(given.isna().to_numpy())}, so those rows are "
            "neither in it nor out of it. Decide for them, as with .fillna(False)."
        )
    if (column := tidy(given)).dtype != bool:
        raise FormulaError(f"subset must be true or false in each row. {remedy}")
    if not column.any():
        raise DataError(f"subset is true in none of the {len(table)} rows. Check the condition.")
    return column.to_numpy()


def _with_blanks(
    condition: Expression, table: Table, name: str, per_row: dict[str, pd.Series]
) -> tuple[Expression, Table]:
    """In a trial's file, a gap in a flag or a visit is a blank. As in SAS, it is the least value.

    A gap in a measurement, or in a variable such as sex, is a value that is not known.
    """
    column, pattern = table.column(name, "subset="), re.escape(Expression.of_column(name).code)
    if re.search(rf"{pattern} [=!<>]=? -?[\d.]", condition.code):
        refuse_numbers_as_text(column, name)  # or the evaluator would blame the gaps
    if not column.hasnans:
        return condition, table
    is_number, is_flag = column.dtype == float, column.nunique() < 2
    if is_number and column.count() and (is_flag or name == per_row["time"].name):
        filled = column.fillna(np.finfo(float).min)
    elif is_flag or (not is_number and column.groupby(per_row["groups"]).nunique().max() > 1):
        filled = column.astype(object).where(column.notna(), "")
    else:
        return condition, table
    # Only comparisons read the blanks, so is.na() still finds the gaps.
    stand_in = f"{name} or a blank"
    compared = rf"{pattern}(?= [=!<>]=? )|(?<=[=<>] ){pattern}"
    code = re.sub(compared, lambda _: Expression.of_column(stand_in).code, condition.code)
    condition = replace(condition, code=code, variables=(*condition.variables, stand_in))
    return condition, table.assign({stand_in: filled.to_numpy()})
