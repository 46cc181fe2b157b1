"""What the jackknife and the bootstrap share: batches of refits, and the answer they give."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from mrformula.inference.parallel import Runner
from mrformula.numerics.arrays import Array, blocks
from mrformula.problem.problem import Problem
from mrformula.solving.fit import Estimator

ENTRIES_PER_BATCH = 2**18  # so that a batch's arrays stay in the processor's cache
LARGEST_BATCH = 250
# Freeing a block this large makes glibc keep its heap between batches, sparing the page faults.
# The benchmarks time a bootstrap with and without it.
HEAP_TO_KEEP = 30 * 2**20


@dataclass(frozen=True)
class Reweightings:
    """How the estimates moved under each reweighting behind a covariance.

    Any other statistic can be put through the same reweightings, for its joint variance with them.
    """

    changes: Array  # (p, reweightings)
    variance: Callable[[Array], Array]  # of any such changes
    # From the rows' terms in some totals (q, n) to those totals' changes. None for a sandwich,
    # whose reweightings are infinitesimal.
    of_totals: Callable[[Array], Array] | None = None

    @property
    def is_infinitesimal(self) -> bool:
        """If so, `changes` are the rows' influence values."""
        return self.of_totals is None

    def combined(self, matrix: Array) -> Reweightings:
        """The same for the linear combinations in the rows of `matrix`."""
        return replace(self, changes=matrix @ self.changes)

    def of_means(self, influence: Array, shares: Array) -> Array:
        """The changes in means, from each row's influence on them and its share of their weight."""
        if self.of_totals is None:
            return influence
        left = 1 + self.of_totals(shares)
        return self.of_totals(influence) / np.where(left > 1e-9, left, np.inf)


@dataclass(frozen=True)
class Covariance:
    matrix: Array
    description: str
    n_refits: int = 0
    n_failed: int = 0
    replicates: Array | None = None
    cautions: list[str] = field(default_factory=list)
    reweightings: Reweightings | None = None


def batch_size(problem: Problem) -> int:
    """It depends on the problem alone, so that no result depends on the number of workers."""
    entries = problem.refit_entries
    return int(np.clip(ENTRIES_PER_BATCH // entries, 1, LARGEST_BATCH)) if entries else 1


def refit(
    estimator: Estimator,
    case_weights: Callable[[slice], Array],
    count: int,
    runner: Runner,
    description: str,
    *,
    of_weights: bool = False,
) -> tuple[Array, Array]:
    """`count` estimates and successes, where `case_weights` gives those of a range of them."""
    batches = list(blocks(count, batch_size(estimator.problem)))
    sizes = [batch.stop - batch.start for batch in batches]
    np.empty(HEAP_TO_KEEP, dtype=np.uint8)
    # NumPy releases the interpreter lock, so threads serve; many learners do not.
    prefer = "processes" if estimator.problem.spec.has_learner else "threads"
    function = estimator.weights if of_weights else estimator
    # A batch has one random stream. A factor's has an array for each level, so it goes in parts.
    part_size = max(batch_size(estimator.problem) // max(len(estimator.problem.categories), 1), 1)
    task = partial(_refit_batch, function, case_weights, part_size)
    results = runner.map(task, batches, description=description, sizes=sizes, prefer=prefer)
    return _joined(results)


def _refit_batch(
    estimator: Callable[[Array], tuple[Array, Array]],
    case_weights: Callable[[slice], Array],
    part_size: int,
    batch: slice,
) -> tuple[Array, Array]:
    weights = case_weights(batch)
    return _joined([estimator(weights[part]) for part in blocks(len(weights), part_size)])


def _joined(results: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    return np.vstack([params for params, _ in results]), np.concatenate([ok for _, ok in results])
