"""Variables that follow from the visit and subject-level variables, such as arm by week."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations, islice

import numpy as np
import pandas as pd

from mrformula.numerics.arrays import Array
from mrformula.tasks.dropout.schedule import NONE

MOST_SOURCES, MOST_TRIES = 3, 500
MANY_VALUES = 10


def derive(
    column: pd.Series, rows: Array, traits: Mapping[str, pd.Series]
) -> tuple[tuple[str, ...], pd.Series, Array] | None:
    """The fewest `traits` that, with the visit, give each of the column's values on the grid.

    With them come a column, and the row of it for every cell (visits, subjects).
    """
    codes = np.append(pd.factorize(column)[0], NONE)
    is_continuous = column.dtype == float and codes.max() >= MANY_VALUES
    levels = {name: pd.factorize(each)[0] for name, each in traits.items()}
    numbers = {name: each for name, each in traits.items() if each.dtype == float}
    numbers |= {name: each for name, each in levels.items() if each.max() == 1}
    sets = (names for size in range(MOST_SOURCES) for names in combinations(traits, size + 1))
    for names in islice(sets, MOST_TRIES):
        if (donors := _donors(codes, rows, [levels[name] for name in names])) is not None:
            return names, column, donors
        if is_continuous and numbers.keys() >= set(names):
            recorded = np.append(column, np.nan)[rows]
            if (values := _on_lines(recorded, [numbers[name] for name in names])) is not None:
                added = len(column) + np.arange(rows.size).reshape(rows.shape)
                extended = pd.Series(np.append(column, values))
                return names, extended, np.where(rows == NONE, added, rows)
    return None


def _donors(codes: Array, rows: Array, traits: list[Array]) -> Array | None:
    """For each cell, the row of a like subject at that visit, if like subjects always agree."""
    group = pd.factorize(np.ravel_multi_index(traits, [each.max() + 1 for each in traits]))[0]
    donors, is_confirmed = np.empty_like(rows), False
    for at_visit, filled in zip(rows, donors, strict=True):
        has_value, of_group = at_visit != NONE, np.full(group.max() + 1, NONE)
        of_group[group[has_value]] = at_visit[has_value]
        filled[:] = of_group[group]
        if (of_group == NONE).any() or (codes[filled] != codes[at_visit])[has_value].any():
            return None
        # A subject with no like agrees with itself, which shows nothing.
        is_shared = np.bincount(group[has_value]) > 1
        is_confirmed |= len(np.unique(codes[of_group[is_shared]])) > 1
    return donors if is_confirmed and 2 * group.max() < len(group) else None


def _on_lines(recorded: Array, traits: list[Array]) -> Array | None:
    """The values in every cell, if at each visit they are linear in each trait, as age is."""
    design = np.ones((recorded.shape[1], 1))
    for trait in map(np.asarray, traits):
        design = np.hstack([design, design * ((trait - trait.mean()) / trait.std())[:, None]])
    values = np.empty_like(recorded)
    for at_visit, fitted in zip(recorded, values, strict=True):
        known = np.isfinite(at_visit)
        if known.sum() < 2 * design.shape[1] or not np.isfinite(design).all():
            return None
        coef, _, rank, _ = np.linalg.lstsq(design[known], at_visit[known], rcond=None)
        fitted[:] = design @ coef
        tolerance = 1e-9 * np.abs(at_visit[known]).max()
        if rank < len(coef) or np.abs(fitted - at_visit)[known].max() > tolerance:
            return None
    return values
