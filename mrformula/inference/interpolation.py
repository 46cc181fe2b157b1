"""The jackknife's corrections beside a nearly redundant constraint, from a few refits.

Deleting a unit then turns that constraint a long way, which no linear approximation follows. But
the approximation's error may be a smooth function of how the unit moves the constraints'
multipliers. So units that are spread over those moves are refitted, and if half of them predict
the other half, the remaining units' errors are interpolated.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.interpolate import RBFInterpolator

from mrformula.numerics.arrays import Array
from mrformula.solving.fit import Fit

N_DIRECTIONS = 8  # of the multipliers' moves, the largest first
N_PROBES = 8  # the first refits, which show whether there is such an error
NEGLIGIBLE = 0.05  # of a variance, as the sum of the probes' squared errors
HALF = 48  # of the refits. The first half's interpolation is checked on the second
UNFORESEEN = 0.2  # the most of the second half's errors that it may fail to predict
SETTLED = 0.02  # the most that the second half may change a variance


@dataclass(frozen=True)
class Interpolation:
    errors: Array  # (p, units), to be added to the approximate changes
    refitted: Array  # the units whose changes are then exact
    is_complete: bool  # if not, only their errors are known


def interpolate_errors(
    fit: Fit, approximate: Array, delete: Callable[[Array], tuple[Array, Array]]
) -> Interpolation | None:
    """None if the errors in the `approximate` changes are small, or a refit fails.

    `delete` gives the estimates without each of some units, and which of those fits succeeded.
    """
    moves = _multiplier_moves(fit)
    units, scale = _spread_out(moves), np.linalg.norm(approximate, axis=1) + 1e-300

    def errors_of(chosen: list[int]) -> Array:
        params, ok = delete(np.array(chosen))
        return np.where(ok[:, None], params - fit.params - approximate[:, chosen].T, np.nan)

    probes = list(islice(units, N_PROBES))
    known = errors_of(probes)
    if not ((known / scale) ** 2).sum(axis=0).max() > NEGLIGIBLE:
        return None
    refitted = probes + list(islice(units, 2 * HALF - N_PROBES))
    if len(refitted) < 2 * HALF:
        return None
    known = np.vstack([known, errors_of(refitted[N_PROBES:])])
    if np.isnan(known).any():
        return None

    by_half, by_all = (_through(moves, refitted[:n], known[:n]) for n in (HALF, 2 * HALF))
    unforeseen = known[HALF:] - by_half[refitted[HALF:]]
    earlier, variances = (((approximate + each.T) ** 2).sum(axis=1) for each in (by_half, by_all))
    is_smooth = np.linalg.norm(unforeseen / scale) < UNFORESEEN * np.linalg.norm(
        known[HALF:] / scale
    )
    if is_smooth and (np.abs(variances - earlier) <= SETTLED * variances).all():
        return Interpolation(by_all.T, np.array(refitted), is_complete=True)
    errors = np.zeros_like(approximate)
    errors[:, refitted] = known.T
    return Interpolation(errors, np.array(refitted), is_complete=False)


def _through(moves: Array, refitted: list[int], errors: Array) -> Array:
    """Every unit's errors (units, p). One that does not move the multipliers has none."""
    points, values = (np.vstack([x, np.zeros(x.shape[1])]) for x in (moves[refitted], errors))
    return RBFInterpolator(points, values, kernel="linear", degree=0)(moves)


def _multiplier_moves(fit: Fit) -> Array:
    """Each unit's influence on the multipliers, in its principal directions: (units, few)."""
    moves = np.vstack(
        [
            fit.stack.influence([(stage, np.linalg.pinv(stage.reduction))])
            for stage in fit.stack.stages
            if stage.reduction is not None
        ]
    )
    moves = fit.problem.sampling.changes(moves)
    directions = np.linalg.eigh(moves @ moves.T)[1][:, -N_DIRECTIONS:]
    return moves.T @ directions


def _spread_out(points: Array) -> Iterator[int]:
    """Distinct points in turn, each the furthest from the origin and from those before it.

    Lengths are first replaced by their square roots, since most points lie near the origin.
    """
    points = points / np.sqrt(np.linalg.norm(points, axis=1, keepdims=True) + 1e-300)
    distances = np.linalg.norm(points, axis=1)
    least = 1e-4 * distances.max()
    while distances.max() > least:
        furthest = int(distances.argmax())
        yield furthest
        distances = np.minimum(distances, np.linalg.norm(points - points[furthest], axis=1))
