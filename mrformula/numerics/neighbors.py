"""Drawing a donor at random from a row's nearest neighbours."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from mrformula.numerics.arrays import Array


def draw_neighbors(
    donors: Array, recipients: Array, sizes: Sequence[int], rng: np.random.Generator
) -> Array:
    """For each neighbourhood size, the position of one donor for each recipient.

    Donors at one point form one leaf of the tree, and each recipient draws among them afresh.
    That breaks ties at random, and keeps the search fast when the scores are discrete.
    """
    donors = np.round(donors, 10)  # equal scores may differ in their last bits
    order, first, copies = _distinct_points(donors)

    # Queries in the donors' order stay in the processor's cache.
    visit = np.argsort(recipients[:, _leading(donors)])
    ranks = list(range(1, min(max(sizes), len(first)) + 1))
    nearest = np.empty((len(recipients), len(ranks)), dtype=np.intp)
    tree = KDTree(donors.take(order[first], axis=0), balanced_tree=False)
    nearest[visit] = tree.query(recipients.take(visit, axis=0), ranks)[1]
    reached = np.cumsum(copies[nearest], axis=1)

    which_neighbor, which_copy = rng.random((2, len(recipients)))
    chosen = np.empty((len(sizes), len(recipients)), dtype=np.intp)
    for row, size in zip(chosen, sizes, strict=True):
        rank = (which_neighbor * min(size, len(donors))).astype(np.intp)
        point = nearest[np.arange(len(recipients)), (reached <= rank[:, None]).sum(axis=1)]
        row[:] = order[first[point] + (which_copy * copies[point]).astype(np.intp)]
    return chosen


def _leading(points: Array) -> int:
    """The column that decides their order: the last one that varies."""
    varying = [j for j, column in enumerate(points.T) if column.min() < column.max()]
    return max(varying, default=0)


def _distinct_points(points: Array) -> tuple[Array, Array, Array]:
    """The points' lexical order, and in it the start and size of each run of equal ones."""
    starts = _run_starts(points)
    keys = points[starts, _leading(points)]
    by_key = np.argsort(keys)
    # Only the runs that tie on that key need the slow sort on every column.
    is_repeat = np.diff(keys[by_key]) == 0
    is_tied = np.r_[False, is_repeat] | np.r_[is_repeat, False]
    tied = np.sort(by_key[is_tied])
    by_key[is_tied] = tied[np.lexsort(points[starts[tied]].T)]
    sizes = np.diff(starts, append=len(points))[by_key]
    order = np.repeat(starts[by_key] - np.cumsum(sizes) + sizes, sizes) + np.arange(len(points))
    starts = _run_starts(points.take(order, axis=0))
    return order, starts, np.diff(starts, append=len(points))


def _run_starts(points: Array) -> Array:
    changes = np.logical_or.reduce([column[1:] != column[:-1] for column in points.T])
    return np.flatnonzero(np.r_[True, changes])
