"""A first look at long data: who left at each visit, and what was known of them before it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mrformula.analysis.gaps.associations import Column, associations, read_column
from mrformula.analysis.grouping import By, Grouping, names_in
from mrformula.analysis.over_time.groups import MOST_GROUPS, groups_at_visits
from mrformula.errors import DataError, listing
from mrformula.formula.lags import Lag
from mrformula.numerics.arrays import Array
from mrformula.problem.inputs import Inputs
from mrformula.tasks.dropout.panel import Panel, supplier
from mrformula.tasks.dropout.schedule import NONE, read_schedule, read_subjects


def read_panel(inputs: Inputs, response: str | None) -> Panel:
    """Without a response, a visit is missed if any measurement has a gap there."""
    table, (subject_of, subjects) = inputs.table(), read_subjects(inputs)
    measured = (
        name
        for name, codes, _ in table.coded()
        if name != inputs.per_row["time"].name
        and supplier(codes, subject_of, len(subjects))[1].any()
    )
    responses = list(measured) if response is None else [response]
    schedule = read_schedule(table, inputs, (subject_of, subjects), responses, "drop")
    return Panel(table, schedule, responses)


def dropout_associations(panel: Panel, response: str | None) -> pd.DataFrame:
    """A row for each column, judged over the subjects at risk at each visit where some left."""
    schedule = panel.schedule
    leaves = schedule.at_risk & ~schedule.in_study
    visits = np.flatnonzero(leaves.any(axis=1) | ~leaves.any()).tolist()
    at_risk, columns, gaps = schedule.at_risk[visits], {}, []
    visit = np.nonzero(at_risk)[0]
    for name, _, _ in panel.table.coded():
        variable, lag = panel.recorded(name), Lag(name, 1)
        present = variable.at(variable.rows[visits][at_risk])
        if name == response:
            columns[name] = _within_visits(present, visit)
            gaps.append(~schedule.seen)
        if variable.kind == "both":
            past = panel.before(visits, [], [lag]).column(lag.name)
            columns[lag.name] = _within_visits(past, visit)
            gaps.append(variable.rows[schedule.seen] == NONE)
        elif name != schedule.subjects.name:
            columns[name] = read_column(present)
            gaps.append(variable.rows[0] == NONE)
    position = None if response is None else list(columns).index(response)
    table = associations([*columns.values()], position, leaves[visits][at_risk])
    table = table.assign(n_missing=[*map(np.sum, gaps)], share_missing=[*map(np.mean, gaps)])
    return table.set_axis(pd.Index(list(columns), name="variable"))


def groups_of_subjects(panel: Panel) -> pd.DataFrame:
    """The columns, such as the arm, that put every subject in one of a few groups."""
    names = (name for name, _, levels in panel.table.coded() if len(levels) <= MOST_GROUPS)
    columns = {x: panel.recorded(x).of_subjects() for x in names if panel.are_all("subject", [x])}
    subjects = pd.RangeIndex(len(panel.schedule.subjects))
    return pd.DataFrame(columns, subjects).dropna(axis="columns")


def attendance_by(
    by: By, groups: pd.DataFrame, states: dict[str, Array], visits: pd.Index
) -> pd.DataFrame:
    """From `groups_of_subjects`, and a schedule's `states`."""
    if unknown := [name for name in names_in(by) if name not in groups]:
        raise DataError(
            f"by={unknown[0]!r} must be a column that puts every subject in one of at most "
            f"{MOST_GROUPS} groups. The columns that do are: {listing(groups.columns) or 'none'}."
        )
    groupings = [Grouping.of_column(name, groups[name]) for name in names_in(by)]
    members, index = groups_at_visits(groupings, len(groups), visits)
    return pd.DataFrame({name: (members @ each.T).ravel() for name, each in states.items()}, index)


def _within_visits(values: pd.Series, visit: Array) -> Column:
    """So that a trend over time is not taken for a difference between subjects."""
    column = read_column(values)
    if column.kind != "number" or column.has_levels or column.values is None:
        return column
    return read_column(values - values.groupby(visit).transform("median"))
