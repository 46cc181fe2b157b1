"""The joint covariance of fits to parts of one sample, from the reweightings of the whole."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from mrformula.inference.parallel import Runner
from mrformula.inference.refits import Reweightings, refit
from mrformula.inference.resampling import reweightings_of_refits
from mrformula.numerics.arrays import Array
from mrformula.problem.problem import Problem
from mrformula.problem.sampling import Replicated, Sampling
from mrformula.solving.fit import Fit

SINGULAR = 1e-10  # an eigenvalue of a correlation matrix


@dataclass(frozen=True)
class WholeSample:
    """Its reweightings are its replicates, its bootstrap samples, or the deletions of its units.

    In the methods, `rows` gives each row of a part's sampling its place in the whole's.
    """

    problem: Problem

    @property
    def is_resampled(self) -> bool:
        """If so, each part must be refitted. If not, it has its deletions already."""
        return self.problem.spec.cov_type in ("bootstrap", "replicates")

    def refits_of(self, part: Fit, rows: Array, runner: Runner) -> Reweightings:
        sampling = self.problem.sampling
        count = (
            len(sampling.scales) if isinstance(sampling, Replicated) else self.problem.spec.n_boot
        )
        rescaled = part.problem.sampling.weights / sampling.weights[rows]
        case_weights = partial(self._case_weights, rows, rescaled)
        params, ok = refit(part.estimator, case_weights, count, runner, "subgroups")
        params[~ok] = part.params  # the part's own covariance has counted its failures
        return reweightings_of_refits(part, case_weights, params, ok | True, self._variance)

    def _case_weights(self, rows: Array, rescaled: Array, batch: slice) -> Array:
        sampling, seed = self.problem.sampling, self.problem.spec.seed
        if isinstance(sampling, Replicated):
            return sampling.replicates[batch].take(rows, axis=1) * rescaled
        # Parts are refitted in batches of different sizes, so each sample has its own stream.
        streams = (np.random.default_rng([seed, 4, b]) for b in range(batch.start, batch.stop))
        return np.array([sampling.resamples(rng, 1)[0, rows] for rng in streams]) * rescaled

    def deletions_of(self, part: Sampling, rows: Array, reweightings: Reweightings) -> Array:
        """The changes in a part's estimates without each unit of the whole: (p, units)."""
        whole, changes = self.problem.sampling, reweightings.changes
        if reweightings.is_infinitesimal:
            changes = part.changes(changes)
        if part.n_units == whole.n_units and np.array_equal(part.units, whole.units[rows]):
            return changes
        in_whole = np.zeros((len(changes), whole.n_units))
        in_whole[:, whole.units[rows]] = changes[:, part.units]
        return in_whole

    def covariance(self, covariances: Sequence[Array], changes: Sequence[Array]) -> Array:
        """Each part keeps its own. The parts' `changes` give the correlations between them."""
        joint = self._variance(np.vstack(changes))
        edges = np.cumsum([0, *map(len, covariances)])
        blocks = [slice(start, stop) for start, stop in pairwise(edges)]
        pairs = list(zip(blocks, covariances, strict=True))
        matching = block_diag(*(_matching(joint[block, block], kept) for block, kept in pairs))
        joint = matching @ joint @ matching.T
        for block, kept in pairs:
            joint[block, block] = kept
        return joint

    def _variance(self, changes: Array) -> Array:
        sampling = self.problem.sampling
        if isinstance(sampling, Replicated):
            return changes * sampling.scales @ changes.T
        if self.is_resampled:
            return np.atleast_2d(np.cov(changes))
        return sampling.jackknife_variance(changes)


def _matching(given: Array, wanted: Array) -> Array:
    """A matrix A for which A given A' is `wanted`, and which is the identity if they are equal."""
    return _root(wanted, 0.5) @ _root(given, -0.5).T


def _root(covariance: Array, power: float) -> Array:
    """A power of the correlation matrix, times twice that power of the standard errors."""
    errors = np.sqrt(np.abs(np.diag(covariance)))
    units = np.where(errors > 0, errors, 1)
    variances, axes = np.linalg.eigh(covariance / np.outer(units, units))
    kept = variances > SINGULAR
    return units[:, None] ** (2 * power) * (
        axes[:, kept] * variances[kept] ** power @ axes[:, kept].T
    )
