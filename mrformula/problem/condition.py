"""The rows that subset= picks."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mrformula.errors import DataError, DataWarning, FormulaError, warn
from mrformula.formula.evaluation import Evaluator
from mrformula.formula.syntax import Expression, parse_expression
from mrformula.frames.columns import refuse_numbers_as_text, tidy
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array
from mrformula.problem.gaps import notes_on_filled


def read_subset(table: Table, text: str | None, per_row: dict[str, pd.Series]) -> Array:
    """A mask of the rows, from a condition as text or else from the per-row argument."""
    return subset_and_notes(table, text, per_row)[0]


def subset_and_notes(
    table: Table, text: str | None, per_row: dict[str, pd.Series], *, may_drop: bool = False
) -> tuple[Array, list[str]]:
    """A row whose condition is a gap is refused. If it `may_drop`, it is left out, as in R."""
    (chosen, is_unknown), notes = true_and_unknown(table, text, per_row), []
    if text is not None and "time" not in per_row:  # where a gap may be a blank, and fill nothing
        notes += notes_on_filled(parse_expression(text, table.names), table, ~is_unknown)
    if is_unknown.any():
        if not may_drop:
            raise _unknown_rows(table, is_unknown, text)
        notes.append(f"Dropped {is_unknown.sum()} of {len(table)} rows for gaps in subset=.")
        warn(notes[-1], DataWarning)
    if not chosen.any():
        raise DataError(f"subset is true in none of the {len(table)} rows. Check the condition.")
    return chosen, notes


def true_and_unknown(
    table: Table, text: str | None, per_row: dict[str, pd.Series]
) -> tuple[Array, Array]:
    """Masks of the rows where a subset's condition holds, and where it is a gap."""
    if (given := per_row.get("subset")) is None:
        condition = parse_expression(str(text), table.names)
        for name in condition.variables if "time" in per_row else ():
            condition, table = _with_blanks(condition, table, name, per_row)
        given = Evaluator(table, "subset=").with_gaps(condition)
    is_unknown = given.isna().to_numpy()
    if not is_unknown.all() and tidy(given[~is_unknown]).dtype != bool:
        raise FormulaError(
            "subset must be true or false in each row. Give a condition such as "
            'subset="age >= 18", or a boolean Series.'
        )
    is_true = np.zeros(len(table), dtype=bool)
    is_true[~is_unknown] = given[~is_unknown]
    return is_true, is_unknown


def _unknown_rows(table: Table, rows: Array, text: str | None) -> DataError:
    fact = f"subset is missing in {table.where(rows)}"
    if text is None:
        return DataError(
            f"{fact}, so those rows are neither in it nor out of it. Leave them out with "
            ".fillna(False), or keep them with .fillna(True)."
        )
    variables = parse_expression(text, table.names).variables
    if lacking := [name for name in variables if table.gaps(name)[rows].all()]:
        fact = f"{lacking[0]!r} is missing in {table.where(rows)} and is used by subset="
    without, with_them = f"!is.na({text}) & ({text})", f"is.na({text}) | ({text})"
    return DataError(
        f"{fact}, so those rows are neither in it nor out of it. To leave them out, as R does, "
        f"write {as_argument(without)}. To keep them, write {as_argument(with_them)}."
    )


def as_argument(condition: str) -> str:
    """A condition as a call would spell it."""
    return f"subset={json.dumps(condition, ensure_ascii=False)}"


def _with_blanks(
    condition: Expression, table: Table, name: str, per_row: dict[str, pd.Series]
) -> tuple[Expression, Table]:
    """In a trial's file, a gap in a flag or a visit is a blank. As in SAS, it is the least value.

    A gap in a measurement, or in a variable such as sex, is a value that is not known.
    """
    column, pattern = table.column(name, "subset="), re.escape(Expression.of_column(name).code)
    if re.search(rf"{pattern} [=!<>]=? -?[\d.]", condition.code):
        # Or the evaluator would blame the gaps.
        refuse_numbers_as_text(column, name, may_be_factor=False)
    if not column.hasnans:
        return condition, table
    is_number, is_flag = column.dtype == float, column.nunique() < 2 or name == "DTYPE"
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
