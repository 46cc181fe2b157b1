"""The delete-one jackknife, refitting only the units whose influence values are not enough."""

from functools import partial

import numpy as np

from mrformula.estimators.fit import Fit
from mrformula.inference.parallel import Runner
from mrformula.inference.refits import Covariance, batch_size, by_unit, refit, unit_name
from mrformula.numerics.arrays import Array, blocks, dot_each
from mrformula.numerics.basis import ROWS_PER_BLOCK

ENTRIES_IN_FIRST_ROUND = 2**17
LARGE_SHARE = 0.01  # of the variance in some direction; such a unit is always refitted
MULTIPLIER_DISCOUNT = 0.2  # a share in the multiplier counts for less than one in the estimate
UNITS_PER_PARAMETER = 1000  # with more, and no large share, no refit could matter
FAR_FROM_LINEAR = 4  # the sandwich variance over the jackknife's, which is normally below one
NEGLIGIBLE = 0.01  # of a variance, so half of that in a standard error


def jackknife(fit: Fit, runner: Runner, *, exhaustive: bool = False) -> Covariance:
    """Refit in order of influence, until the units left could add no more than `NEGLIGIBLE`."""
    problem, n_units = fit.problem, fit.problem.n_units
    changes = -by_unit(fit.influence(), problem)
    sandwich = dot_each(changes, changes)
    shares = mahalanobis(changes)
    # A row far out in the constraints can hardly touch the estimate, and yet upset the weights.
    priority = shares.copy()
    for scores in fit.stack.multiplier_scores():
        priority = np.maximum(priority, MULTIPLIER_DISCOUNT * mahalanobis(by_unit(scores, problem)))
    order = np.argsort(-priority)
    size = n_units if exhaustive else max(ENTRIES_IN_FIRST_ROUND // problem.length, 1)
    size = max(size, int((priority > LARGE_SHARE).sum()))
    done, failed = 0, []
    is_vast = n_units > UNITS_PER_PARAMETER * fit.stack.size and priority.max() < LARGE_SHARE / 2
    while done < n_units and (exhaustive or not is_vast):
        units = order[done : done + size]
        linear = changes[:, units]
        params, ok = _delete_each(fit, units, runner)
        changes[:, units[ok]] = (params[ok] - fit.params).T
        failed += list(units[~ok])
        done += len(units)
        if _remaining_correction(changes, linear, units, order[:done]) < NEGLIGIBLE:
            break
        size = max(done // 2, size // 2, 1)

    changes -= changes.mean(axis=1, keepdims=True)
    cautions = []
    if failed and shares[failed].sum() > NEGLIGIBLE:
        cautions.append(
            f"{len(failed)} of {done} jackknife refits failed: the fit depends on those "
            f"{unit_name(problem)}. Their influence values stand in, so the standard errors may be "
            "too small. Use fewer or simpler candidates."
        )
    if (sandwich > FAR_FROM_LINEAR * dot_each(changes, changes)).any():
        cautions.append(
            "The estimate is far from linear in the data, as when two candidates' fitted values are "
            "nearly collinear, and the jackknife then tends to overstate the standard errors. Use "
            'cov_type="bootstrap", or drop a candidate that adds little.'
        )
    return Covariance(
        (n_units - 1) / n_units * (changes @ changes.T),
        f"jackknife over {n_units} {unit_name(problem)}",
        done,
        len(failed),
        cautions=cautions,
    )


def mahalanobis(changes: Array) -> Array:
    """Each unit's largest share of the variance of any combination of the parameters."""
    covariance = changes @ changes.T
    scale = np.sqrt(np.diag(covariance)) + 1e-300
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    kept = values > 1e-15 * values[-1]
    whitening = (vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]).T
    parts = blocks(changes.shape[1], ROWS_PER_BLOCK)
    return np.concatenate([((whitening @ changes[:, part]) ** 2).sum(axis=0) for part in parts])


def _remaining_correction(changes: Array, linear: Array, latest: Array, done: Array) -> float:
    """A variance's relative change if the other units grew on refitting as the latest did.

    They grow less, having less influence, so this errs on the side of more refits.
    """
    total = np.einsum("ij,ij->i", changes, changes) + 1e-300
    left = 1 - (changes[:, done] ** 2).sum(axis=1) / total
    before = (linear**2).sum(axis=1) / total
    growth = np.abs((changes[:, latest] ** 2).sum(axis=1) / total - before)
    # A parameter that the latest units hardly move says little, so it borrows from the others.
    return float(np.max(left * growth / (np.maximum(before, before.mean()) + 1e-300)))


def _delete_each(fit: Fit, units: Array, runner: Runner) -> tuple[Array, Array]:
    batches = [units[part] for part in blocks(len(units), batch_size(fit.problem))]
    deletions = partial(_deletions, fit.problem.n_units)
    return refit(fit.estimator, deletions, batches, list(map(len, batches)), runner, "jackknife")


def _deletions(n_units: int, units: Array) -> Array:
    multipliers = np.ones((len(units), n_units))
    multipliers[np.arange(len(units)), units] = 0
    return multipliers
