"""Columns that say why a subject left, carried to the visits that the subject then missed."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mrformula.numerics.arrays import Array
from mrformula.problem.inputs import Inputs
from mrformula.tasks.dropout.panel import Panel, supplier
from mrformula.tasks.dropout.schedule import NONE, read_subjects


def carried_to_missed_visits(
    name: str, user: str, panel: Panel, inputs: Inputs, a_row_of_each: Array
) -> pd.Series:
    """The column in each cell of the grid. `a_row_of_each` subject is given as one of `inputs`.

    A subject's only value holds at every visit, wherever it was recorded: also in a row that a
    subset leaves out, such as a closing record. A value that changes holds until the next.
    """
    variable = panel.variable(name, user)
    if variable.kind in ("visit", "derived"):
        return variable.at(variable.rows)
    is_recorded = (variable.rows != NONE) & ~variable.column.isin([""]).to_numpy()[variable.rows]
    visit = np.arange(len(is_recorded))[:, None]
    latest = np.maximum.accumulate(np.where(is_recorded, visit, 0))
    by_visit = variable.at(np.take_along_axis(variable.rows, latest, axis=0))

    column = inputs.table().column(name, user)
    subject, labels = read_subjects(inputs.of_rows(np.ones(len(column), dtype=bool)))
    rows, is_changing = supplier(_informative(column, subject), subject, len(labels))
    subjects = np.tile(subject[a_row_of_each], len(is_recorded))
    only_value = column.reindex(rows[subjects]).reset_index(drop=True)
    return only_value.where(only_value.notna() & ~is_changing[subjects], by_visit)


def _informative(column: pd.Series, subject: Array) -> Array:
    """Its codes, without blanks or a filler such as "none" around each subject's one record."""
    codes = pd.factorize(column.mask(column.isin([""])))[0]
    is_given = (codes != NONE) & (subject != NONE)
    if not is_given.any():
        return codes
    is_filler = codes == np.bincount(codes[is_given]).argmax()
    has_one_record = np.bincount(subject[is_given & ~is_filler], minlength=1).max() == 1
    return np.where(is_filler, NONE, codes) if has_one_record else codes
