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
    order = np.lexsort(donors.T)
    ordered = donors[order]
    first = np.flatnonzero(np.r_[True, (ordered[1:] != ordered[:-1]).any(axis=1)])
    copies = np.diff(first, append=len(donors))

    # Queries in sorted order stay in the processor's cache.
    visit = np.argsort(recipients[:, 0], kind="stable")
    ranks = list(range(1, min(max(sizes), len(first)) + 1))
    nearest = np.empty((len(recipients), len(ranks)), dtype=np.intp)
    nearest[visit] = KDTree(ordered[first], balanced_tree=False).query(recipients[visit], ranks)[1]
    reached = np.cumsum(copies[nearest], axis=1)

    which_neighbor, which_copy = rng.random((2, len(recipients)))
    chosen = np.empty((len(sizes), len(recipients)), dtype=np.intp)
    for row, size in zip(chosen, sizes, strict=True):
        rank = (which_neighbor * min(size, len(donors))).astype(np.intp)
        point = nearest[np.arange(len(recipients)), (reached <= rank[:, None]).sum(axis=1)]
        row[:] = order[first[point] + (which_copy * copies[point]).astype(np.intp)]
    return chosen
