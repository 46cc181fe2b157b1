"""Groups of subjects, for a table with a row for each group and visit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mrformula.analysis.grouping import Grouping, crossed
from mrformula.errors import FormulaError
from mrformula.numerics.arrays import Array

MOST_GROUPS = 30


def groups_at_visits(
    groupings: Sequence[Grouping], n_subjects: int, visits: pd.Index
) -> tuple[Array, pd.Index]:
    """Each group's members (groups, subjects), and the index of a row for each group and visit."""
    cells, subjects = crossed(groupings, n_subjects)
    if len(cells) > MOST_GROUPS:
        by = " and ".join(repr(each.name) for each in groupings)
        raise FormulaError(
            f"by={by} has {len(cells)} values, and the limit is {MOST_GROUPS}. Name a column "
            "such as the arm, or cut this one into bands."
        )
    members = np.zeros((len(cells), n_subjects), dtype=int)
    for group, rows in enumerate(subjects):
        members[group, rows] = 1
    if not groupings:
        return members, visits
    keys = [(*cell.values(), visit) for cell in cells for visit in visits]
    return members, pd.MultiIndex.from_tuples(keys, names=[*cells[0], visits.name])
