"""How each row's follow-up ended, where that is more than an event or none."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mrformula.errors import DataError, FormulaError, listing
from mrformula.formula.evaluation import Evaluator
from mrformula.formula.suspect_terms import misspelt_levels
from mrformula.formula.syntax import Expression, parse_expression
from mrformula.frames.columns import factorise
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array
from mrformula.problem.rows import Rows

USER = "competing="
COMPETING_FORM = 'a condition on the columns, such as competing="status == 1"'
MOST_CODES = 20  # a column with more values holds a measurement


def competing_condition(text: str, table: Table) -> Expression:
    condition = (
        Expression.of_column(text) if text in table.names else parse_expression(text, table.names)
    )
    if not condition.variables:
        Evaluator(table, USER).learn(condition)  # names a misspelt column
    return condition


def competing_events(condition: Expression, events: Array, rows: Rows, whole: Table) -> Array:
    """Which rows had the competing event. `whole` has the rows outside any subset too."""
    table = rows.table
    values = Evaluator(table, USER).with_gaps(condition)
    if not values.isin([False, True]).all() and not values.isin([0, 1]).all():
        raise FormulaError(
            f"competing={condition.name!r} has the values {listing(factorise(values)[1], 5)}, and "
            f"must be true or false in each row. Give {COMPETING_FORM}."
        )
    competes = values.to_numpy(dtype=bool)
    if (both := competes & events).any():
        raise DataError(
            f"The event and competing={condition.name!r} are both true in {table.where(both)}. "
            "A row's time is that of whichever came first, so only that one may be true."
        )
    for doubt in misspelt_levels(condition, table, USER):
        rows.caution(doubt)
    if not competes.any() and not Evaluator(whole, USER).with_gaps(condition).eq(1).any():
        rows.caution(f"competing={condition.name!r} is true in no row. Check the condition.")
    return competes


def notes_on_censored_codes(
    event: Expression | None, table: Table, is_censored: Array, *, has_competing: bool
) -> Iterator[str]:
    """Where the event picks from several codes, another of them may be a competing event."""
    if event is None or len(event.variables) != 1:
        return
    (name,) = event.variables
    codes, levels = factorise(table.column(name))
    censored = [levels[code] for code in np.unique(codes[is_censored]) if code >= 0]
    if len(censored) > 1 and 2 < len(levels) <= MOST_CODES:
        verb = "add it to" if has_competing else "name it in"
        yield (
            f"The codes {listing(censored, MOST_CODES)} of {name} are counted as censored. If one "
            f"is an event that rules this one out, the risk is overstated: {verb} competing=."
        )


def doubts_about_records(table: Table, variables: list[str], *, has_groups: bool) -> Iterator[str]:
    """An ADaM file has a row for each subject and endpoint. `variables` are the main formula's."""
    columns = {name.upper(): name for name in table.names}
    endpoints = [columns[name] for name in ("PARAMCD", "PARAM") if name in columns]
    if endpoints and not set(endpoints) & set(variables):
        name, levels = endpoints[0], factorise(table.column(endpoints[0]))[1]
        if len(levels) > 1:
            choice = f"{name} == {levels[0]!r}"
            yield (
                f"{name} has {len(levels)} values ({listing(levels, 4)}), so several endpoints are "
                f'pooled as one. Choose one, as with subset="{choice}".'
            )
            return
    if "USUBJID" in columns and not has_groups:
        subjects = table.column(columns["USUBJID"])
        if (repeated := (subjects.duplicated() & subjects.notna()).to_numpy()).any():
            yield (
                f"{columns['USUBJID']} repeats an earlier subject in {table.where(repeated)}, and "
                "each row counts as a subject. Recurrent events are not covered: keep each "
                "subject's first. If each row is at risk from its own baseline, as two eyes are, "
                f"pass groups={columns['USUBJID']!r}."
            )
