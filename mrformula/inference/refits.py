"""What the jackknife and the bootstrap share: batches of refits, and the answer they give."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from mrformula.estimators.fit import Estimator
from mrformula.inference.parallel import Runner
from mrformula.numerics.arrays import Array
from mrformula.problem.problem import Problem

ENTRIES_PER_BATCH = 2**18  # so that a batch's arrays stay in the processor's cache
LARGEST_BATCH = 250


@dataclass(frozen=True)
class Covariance:
    matrix: Array
    description: str
    n_refits: int = 0
    n_failed: int = 0
    replicates: Array | None = None
    cautions: list[str] = field(default_factory=list)


def batch_size(problem: Problem) -> int:
    """It depends on the problem alone, so that no result depends on the number of workers."""
    if problem.spec.has_learner or problem.spec.task == "cel":
        return 1  # these refit one replicate at a time, and slowly
    width = problem.length * (10 if problem.joint else 1) + problem.main.basis.size**2
    return int(np.clip(ENTRIES_PER_BATCH // width, 1, LARGEST_BATCH))


def refit(
    estimator: Estimator,
    multipliers: Callable[[Any], Array],
    batches: Sequence[Any],
    sizes: Sequence[int],
    runner: Runner,
    description: str,
) -> tuple[Array, Array]:
    """Estimates and successes, where `multipliers(batch)` weights each sampling unit."""
    # Freeing one large block makes glibc keep its heap between batches, sparing the page faults.
    np.empty(30 * 2**20, dtype=np.uint8)
    # NumPy releases the interpreter lock, so threads serve; many learners do not.
    prefer = "processes" if estimator.problem.spec.has_learner else "threads"
    task = partial(_refit_batch, estimator, multipliers)
    results = runner.map(task, batches, description=description, sizes=sizes, prefer=prefer)
    return np.vstack([params for params, _ in results]), np.concatenate([ok for _, ok in results])


def _refit_batch(
    estimator: Estimator, multipliers: Callable[[Any], Array], batch: Any
) -> tuple[Array, Array]:
    problem, by_unit = estimator.problem, multipliers(batch)
    by_row = by_unit if problem.clusters is None else by_unit[:, problem.clusters]
    return estimator(by_row * problem.weights)


def by_unit(influence: Array, problem: Problem) -> Array:
    """Influence values (p, n), summed within clusters."""
    if problem.clusters is None:
        return influence
    return np.array([np.bincount(problem.clusters, weights=row) for row in influence])


def unit_name(problem: Problem) -> str:
    return "rows" if problem.clusters is None else "clusters"
