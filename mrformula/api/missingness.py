"""A first look at the gaps, before any model."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mrformula.analysis.diagnostics.table_one import unweighted_cohort
from mrformula.analysis.gaps.associations import associations, read_column
from mrformula.analysis.gaps.patterns import count_patterns
from mrformula.analysis.gaps.who_left import dropout_associations, groups_of_subjects, read_panel
from mrformula.errors import DataError, FormulaError
from mrformula.frames.table import Table, as_frame
from mrformula.problem.condition import read_subset
from mrformula.problem.inputs import Data, Inputs, PerRow
from mrformula.results.missingness import Missingness
from mrformula.tasks.dropout.subset import beside_a_subset


def missingness(
    data: Data,
    response: str | None = None,
    *,
    groups: PerRow = None,
    time: PerRow = None,
    subset: PerRow = None,
) -> Missingness:
    """Find the patterns of gaps, and the variables that belong in candidate models.

    A variable that goes both with being missing and with the response biases a complete-case
    analysis, so it belongs in the candidates. One that goes with the response alone adds precision.
    Each variable is judged on its own, in the rows that have it, so use this with what you know of
    the study. No look at the data can show that they are missing at random.

    Parameters
    ----------
    data : DataFrame
        pandas or polars, with any kinds of column. Those that cannot be judged get a note.
    response : str, optional
        The column to be analysed. Without it, "missing" means a gap in any column.
    groups, time : str, Series or array, optional
        The subject and the planned visit of each row, as in `mr_gee`. An absent visit is then a
        gap, and variables are judged by how their last value seen goes with dropping out.
    subset : str or Series, optional
        The rows to look at.

    Returns
    -------
    Missingness
        With `patterns`, `summary_frame()`, `table_one()`, `plot()` and, for long data,
        `attendance()`.

    Examples
    --------
    >>> from mrformula import datasets
    >>> look = missingness(datasets.load_simulated_trial(), "cd496")
    >>> look.patterns
       cd496  rows
    0   True  1392
    1  False   747
    """
    frame = as_frame(data)
    if frame.columns.empty:
        raise DataError("data has no columns. Pass the table that you will analyse.")
    if (groups is None) != (time is None):
        raise FormulaError('Long data need both arguments, as in groups="patient", time="week".')
    condition, mask = (subset, None) if isinstance(subset, str) else (None, subset)
    formulas = [condition] if condition else []
    inputs = Inputs.capture(frame, formulas, groups=groups, time=time, subset=mask)
    if subset is not None:
        inputs = inputs.of_rows(read_subset(inputs.table(), condition, inputs.per_row))
    if time is None:
        return _of_rows(inputs, response)
    with beside_a_subset(subset is not None):
        panel = read_panel(inputs, response)
    table, schedule = dropout_associations(panel, response), panel.schedule
    return Missingness(
        table,
        schedule.patterns(),
        response,
        attendance=schedule.attendance(),
        groups=groups_of_subjects(panel),
        states=schedule.states,
        cohort=unweighted_cohort(
            inputs,
            schedule.subject_of,
            schedule.seen[-1],
            f"were seen at visit {schedule.visits[-1]}",
        ),
    )


def _of_rows(inputs: Inputs, response: str | None) -> Missingness:
    frame = inputs.frame
    columns, position = [read_column(column) for _, column in frame.items()], None
    if response is not None:
        Table(frame, {}).raw(response, "response=")
        position = list(frame.columns).index(response)
        if columns[position].values is None:
            raise DataError(
                f"The response {response!r} cannot be analysed ({columns[position].note}). Check "
                "the column."
            )
    names = pd.Index(list(frame.columns), name="variable", tupleize_cols=False)
    shown = [j for j, each in enumerate(columns) if j == position or not each.observed.all()]
    observed = pd.DataFrame({j: columns[j].observed for j in shown}, index=range(len(frame)))
    patterns = count_patterns(observed.set_axis(names[shown].rename(None), axis=1))
    is_observed = observed.all(axis=1) if position is None else observed[position]
    meaning = "have no gap in any column" if response is None else f"have a value of {response}"
    cohort = unweighted_cohort(inputs, np.arange(len(frame)), is_observed.to_numpy(), meaning)
    table = associations(columns, position).set_axis(names)
    return Missingness(table, patterns, response, cohort=cohort)
