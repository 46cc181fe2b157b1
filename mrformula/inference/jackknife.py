"""The delete-one jackknife, refitting only the units whose influence values are not enough."""

import numpy as np

from mrformula.inference import linearity
from mrformula.inference.parallel import Runner
from mrformula.inference.refits import Covariance, refit
from mrformula.numerics.arrays import Array, blocks, dot_each
from mrformula.numerics.basis import ROWS_PER_BLOCK
from mrformula.solving.fit import Fit

ENTRIES_IN_FIRST_ROUND = 2**17
LARGE_SHARE = 0.01  # of the variance in some direction; such a unit is always refitted
UNITS_PER_PARAMETER = 1000  # with more, only a unit with a large share could matter
FEW_CLUSTERS = 50  # so few are all refitted
NEGLIGIBLE = 0.01  # of a variance, so half of that in a standard error


def jackknife(fit: Fit, runner: Runner, *, exhaustive: bool = False) -> Covariance:
    """Start from each unit's influence value, and replace those that matter by exact refits."""
    sampling = fit.problem.sampling
    # Where influence values are not the estimator's own derivative, no unit can be spared.
    is_rough = fit.estimate.theorem is not None or fit.problem.spec.has_learner
    exhaustive |= is_rough or (sampling.clusters is not None and sampling.n_units <= FEW_CLUSTERS)
    changes = sampling.changes(fit.influence())
    sandwich, shares = dot_each(changes * sampling.deletion_scales, changes), mahalanobis(changes)
    n_refits, failed = _refit_in_order(fit, runner, changes, _priority(fit, shares), exhaustive)
    matrix, units = sampling.jackknife_variance(changes), sampling.noun

    cautions = []
    if shares[failed].sum() > NEGLIGIBLE:
        cautions.append(
            f"{len(failed)} of {n_refits} jackknife refits failed: the fit depends on those "
            f"{units}. Their influence values stand in, so the standard errors may be too small. "
            "Use fewer or simpler candidates."
        )
    is_refuted = (sandwich > linearity.FAR_FROM_LINEAR * np.diag(matrix)).any()
    if (is_refuted and not is_rough) or (
        _is_vast(fit) and linearity.is_far_from_linear(fit, runner)
    ):
        cautions.append(linearity.CAUTION)
    description = f"jackknife over {sampling}"
    return Covariance(matrix, description, n_refits, len(failed), cautions=cautions)


def _is_vast(fit: Fit) -> bool:
    return fit.problem.sampling.n_units > UNITS_PER_PARAMETER * fit.stack.size


def _priority(fit: Fit, shares: Array) -> Array:
    """A row far out in the constraints can hardly touch the estimate, and yet upset the weights."""
    for scores in fit.stack.multiplier_scores():
        shares = np.maximum(shares, mahalanobis(fit.problem.sampling.totals(scores)) ** 2)
    return shares


def _refit_in_order(
    fit: Fit, runner: Runner, changes: Array, priority: Array, exhaustive: bool
) -> tuple[int, list[int]]:
    """Correct `changes` in rounds until the rest cannot matter. Gives the count and failures."""
    n_units, n_large = len(priority), int((priority > LARGE_SHARE).sum())
    is_vast = _is_vast(fit) and not exhaustive
    if is_vast and not n_large:
        return 0, []
    size = max(n_large, 1 if is_vast else ENTRIES_IN_FIRST_ROUND // fit.problem.length, 1)
    size, order = n_units if exhaustive else size, np.argsort(-priority)
    done, failed = 0, []
    while done < n_units:
        units = order[done : done + size]
        linear = changes[:, units]
        params, ok = _delete_each(fit, units, runner)
        changes[:, units[ok]] = (params[ok] - fit.params).T
        failed += list(units[~ok])
        done += len(units)
        if is_vast or _remaining_correction(changes, linear, units, order[:done]) < NEGLIGIBLE:
            break
        size = max(done // 2, 1)
    return done, failed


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
    sampling = fit.problem.sampling
    return refit(
        fit.estimator,
        lambda batch: sampling.deletions(units[batch]),
        len(units),
        runner,
        "jackknife",
    )
