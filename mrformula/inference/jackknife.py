"""The delete-one jackknife, refitting only the units for which an approximation is not enough."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
from scipy.linalg import block_diag

from mrformula.inference import linearity
from mrformula.inference.interpolation import interpolate_errors
from mrformula.inference.parallel import Runner
from mrformula.inference.refits import Covariance, Reweightings, refit
from mrformula.inference.resampling import simpler
from mrformula.numerics.arrays import Array, blocks
from mrformula.numerics.basis import ROWS_PER_BLOCK
from mrformula.numerics.deletion import has_many_stages
from mrformula.problem.candidates import PROPENSITIES
from mrformula.problem.sampling import Sampling
from mrformula.solving.fit import Fit
from mrformula.solving.fit import fit as fit_estimator

FEW_CLUSTERS, FEW_ROWS = 50, 400  # so few are all refitted
LARGE_SHARE = 0.01  # of the variance in some direction; such a unit is always refitted
UNITS_PER_PARAMETER = 1000  # with more, only a unit with a large share could matter
NEGLIGIBLE = 0.01  # of a variance, so half of that in a standard error
MANY_REFITS = 200  # after which twice that is allowed
MANY_UNITS = 10_000  # with more, it repays interpolating beside a nearly redundant constraint
HIGH_LEVERAGE = 0.9
WILD = 3  # times any change that a refit has shown
UNSURE = 0.2  # of an influence value, as the departure of a step from it
MOST_SHARING = 12  # rows in one refit; with more, each blurs the others' changes
MANY_SHARES = 5  # levels of a factor
ROWS_IN_REFITS_OF_SHARES = 2**19  # in all; the more rows, the less any one of them matters
MOST_COMBINED = 20  # parameters whose combinations are watched, besides they themselves


@dataclass(frozen=True)
class _Approximation:
    changes: Array  # (p, units), corrected in place
    doubt: Array  # to which a unit's relative error is roughly proportional
    priority: Array
    first_round: int
    n_refits: int = 0  # that it took
    is_only_round: bool = False


def jackknife(fit: Fit, runner: Runner, *, exhaustive: bool = False) -> Covariance:
    """Approximate each unit's deletion, and replace those that matter by exact refits."""
    sampling = fit.problem.sampling
    # Where influence values are not the estimator's own derivative, no unit can be spared.
    is_rough = fit.estimate.theorem is not None or fit.problem.spec.has_learner
    is_refitted_sparingly = sampling.is_clustered or has_many_stages(fit.stack)
    is_few = sampling.n_units <= (FEW_CLUSTERS if is_refitted_sparingly else FEW_ROWS)
    refits_all = exhaustive or is_rough or is_few
    if _has_many_shares(fit) and not refits_all:
        fit = _without_redundancy(fit)
    reach = 0.0 if refits_all else _reach(fit)  # first, so that its memory serves what follows
    linear = sampling.changes(fit.influence(), overwrite=True)
    sandwich, shares = (
        np.einsum("ij,ij,j->i", linear, linear, sampling.deletion_scales),
        _largest_shares(fit, linear),
    )
    if refits_all:
        start = _Approximation(linear, shares, shares, sampling.n_units)
    else:
        start = _by_one_step(fit, linear, reach) or _by_influence(fit, linear, shares, reach)
        if _has_many_shares(fit) and not _is_vast(fit):
            # Each row is much of its own level's variance, so rounds would go on to refit most.
            n_refits = np.clip(ROWS_IN_REFITS_OF_SHARES // fit.problem.length, 8, MANY_REFITS)
            start = replace(start, first_round=int(n_refits), is_only_round=True)
        elif (
            sampling.n_units > MANY_UNITS
            and not _is_vast(fit)
            and linearity.is_nearly_redundant(fit)
        ):
            start = _interpolated(fit, runner, start)
    n_refits, failed = _refit_in_order(fit, runner, start, linear)
    n_refits += start.n_refits
    if failed:
        _replace_wild(fit, runner, start.changes, np.array(failed))
    matrix = sampling.jackknife_variance(start.changes)

    cautions = []
    if shares[failed].sum() > NEGLIGIBLE:
        cautions.append(
            f"{len(failed)} of {n_refits} jackknife refits failed: the fit depends on those "
            f"{sampling.noun}. An approximation replaced those fits, so the standard errors may "
            f"be too small. {simpler(fit)}"
        )
    is_refuted = not is_rough and linearity.is_overstated(fit, sandwich, np.diag(matrix))
    if is_refuted or (
        n_refits < FEW_ROWS < sampling.n_units and linearity.is_far_from_linear(fit, runner)
    ):
        cautions.append(linearity.CAUTION)
    reweightings = Reweightings(start.changes, sampling.jackknife_variance, sampling.changes)
    return Covariance(
        matrix=matrix,
        description=f"jackknife over {sampling}",
        n_refits=n_refits,
        n_failed=len(failed),
        cautions=cautions,
        reweightings=reweightings,
    )


def _is_vast(fit: Fit) -> bool:
    return fit.problem.sampling.n_units > UNITS_PER_PARAMETER * fit.stack.size


def _by_one_step(fit: Fit, linear: Array, reach: Array | float) -> _Approximation | None:
    sampling = fit.problem.sampling
    one_step = None if sampling.is_clustered or _is_vast(fit) else fit.one_step()
    if one_step is None or not np.isfinite(one_step[0]).all():
        return None
    changes, leverage = sampling.changes(-one_step[0]), sampling.totals(one_step[1][None])[0]
    coordinates = _coordinates(fit, changes)
    squares = (coordinates @ changes) ** 2
    # Beside a nearly redundant constraint, the step errs where it departs from the derivative.
    stakes = np.maximum(squares * leverage, np.abs(squares - (coordinates @ linear) ** 2))
    total = squares.sum(axis=1, keepdims=True) + 1e-300
    doubt = (stakes / total).sum(axis=0) / ((squares / total).sum(axis=0) + 1e-300)
    priority = (stakes / total).max(axis=0) + reach**2 / 20
    priority += leverage > HIGH_LEVERAGE  # its residual, and so its share, may be next to nothing
    first_round = max(int((priority > 2 * LARGE_SHARE).sum()), 2**14 // len(leverage), 8)
    return _Approximation(changes, doubt, priority, first_round)


def _by_influence(fit: Fit, linear: Array, shares: Array, reach: Array | float) -> _Approximation:
    priority = np.maximum(shares, reach**2)
    least = 0 if _is_vast(fit) else max(2**17 // len(fit.problem.sampling.weights), 1)
    first_round = max(int((priority > LARGE_SHARE).sum()), least)
    return _Approximation(linear, np.ones(len(shares)), priority, first_round)


def _interpolated(fit: Fit, runner: Runner, start: _Approximation) -> _Approximation:
    """With its errors put right where that can be done, which spares most rounds of refits."""

    def delete(units: Array) -> tuple[Array, Array]:
        return _delete_each(fit, list(units[:, None]), runner)

    if (interpolation := interpolate_errors(fit, start.changes, delete)) is None:
        return start
    priority, doubt = start.priority.copy(), start.doubt.copy()
    priority[interpolation.refitted], doubt[interpolation.refitted] = -1, 0
    return replace(
        start,
        changes=start.changes + interpolation.errors,
        doubt=doubt,
        priority=priority,
        n_refits=len(interpolation.refitted),
        is_only_round=interpolation.is_complete,
    )


def _has_many_shares(fit: Fit) -> bool:
    has_outcome_model = any(model.role not in PROPENSITIES for model in fit.problem.models)
    return fit.problem.n_shares > MANY_SHARES and has_outcome_model


def _without_redundancy(fit: Fit) -> Fit:
    """The fit less any constraints that are nearly redundant, whose derivatives are wild.

    A candidate's probabilities of many levels are smooth functions of a few covariates, and so
    nearly collinear. What is left out barely moves the estimate, yet each deletion turns it so far
    that the jackknife would overstate the errors severalfold.
    """
    if not linearity.is_nearly_redundant(fit) or fit.problem.trims_constraints:
        return fit
    problem = replace(fit.problem, trims_constraints=True)
    return fit_estimator(problem, fit.estimator.procedure, linearise=True)


def _reach(fit: Fit) -> Array | float:
    """A row far out in the constraints can hardly touch the estimate, and yet upset the weights."""
    reach: Array | float = 0.0
    sampling = fit.problem.sampling
    parts = list(blocks(len(sampling.weights), ROWS_PER_BLOCK))
    for scores in fit.stack.multiplier_scores():
        if sampling.clusters is None and len(parts) > 1:
            distances = _rough_mahalanobis(scores, parts)
        else:
            distances = mahalanobis(sampling.totals(np.hstack(list(map(scores, parts)))))
        reach = np.maximum(reach, distances)
    return reach


def _refit_in_order(
    fit: Fit, runner: Runner, start: _Approximation, linear: Array
) -> tuple[int, list[int]]:
    """Correct the changes in rounds until the rest cannot matter. Gives the count and failures."""
    if not start.first_round:
        return 0, []
    changes, order = start.changes, np.argsort(-start.priority)
    scale = np.sqrt(_squared_lengths(linear.T))[:, None] + 1e-300
    refits, n_refits, failed = np.arange(min(start.first_round, len(order))), 0, []
    while True:
        units, order = order[: len(refits)], order[len(refits) :]
        before, sharing = changes[:, units], units[np.bincount(refits)[refits] > 1]
        step, slope = changes[:, sharing] / scale, linear[:, sharing] / scale
        unsure = sharing[_squared_lengths(step - slope) > UNSURE**2 * _squared_lengths(slope)]
        changes[:, unsure] = linear[:, unsure]  # a wild step would spoil the others' shares
        failed += list(units[_correct(fit, runner, changes, units, refits)])
        n_refits += int(refits.max()) + 1
        if not len(order) or start.is_only_round or _is_vast(fit):
            return n_refits, failed
        allowed = NEGLIGIBLE * (1 if n_refits < MANY_REFITS else 2)
        if _remaining_error(fit, start, before, units, order) < allowed:
            return n_refits, failed
        refits = _assign(fit, linear, scale, order, max(n_refits // 2, 1))


def _assign(fit: Fit, linear: Array, scale: Array, order: Array, n_refits: int) -> Array:
    """The refit of each of the first units in `order`, for as many as `n_refits` can hold.

    A row that moves mostly one parameter, as a row of one site does, shares its refit with rows
    that move others.
    """
    order = order[: n_refits * MOST_SHARING]
    shares = (linear[:, order] / scale) ** 2
    is_alone = 2 * shares.max(axis=0) <= shares.sum(axis=0)
    is_alone |= fit.problem.sampling.clusters is not None
    moved = np.where(is_alone, -1, shares.argmax(axis=0))
    alike = np.where(is_alone, 0, _ranks(moved) - np.searchsorted(np.sort(moved), moved) + 1)
    least = np.ceil(np.cumsum(~is_alone) / MOST_SHARING).astype(int)
    n_shared, n_alone = np.maximum(np.maximum.accumulate(alike), least), np.cumsum(is_alone)
    count = int((n_shared + n_alone <= n_refits).sum())
    # Dealt out in order of the parameter moved, two rows that move the same one never meet.
    turns = _ranks(moved[:count]) - n_alone[count - 1]
    return n_alone[count - 1] + np.where(turns < 0, turns, turns % max(n_shared[count - 1], 1))


def _ranks(values: Array) -> Array:
    return np.argsort(np.argsort(values, kind="stable"))


def _correct(fit: Fit, runner: Runner, changes: Array, units: Array, refits: Array) -> Array:
    """Make the changes of each refit's units add up to its own. Gives which of them failed."""
    params, ok = _delete_each(fit, [units[refits == r] for r in range(refits.max() + 1)], runner)
    approximations, is_failed = changes[:, units].T, ~ok[refits]
    squares, gaps, totals = approximations**2 + 1e-300, params - fit.params, np.zeros_like(params)
    np.subtract.at(gaps, refits, approximations)
    np.add.at(totals, refits, squares)
    corrections = squares / totals[refits] * gaps[refits]
    changes[:, units[~is_failed]] += corrections[~is_failed].T
    if (again := is_failed & (np.bincount(refits)[refits] > 1)).any():
        is_failed[again] = _correct(fit, runner, changes, units[again], np.arange(again.sum()))
    return is_failed


def _remaining_error(
    fit: Fit, start: _Approximation, before: Array, latest: Array, rest: Array
) -> float:
    """A variance's relative change if the other units were as far out as the latest were.

    They are less so, having less influence, so this errs on the side of more refits.
    """
    coordinates = _coordinates(fit, start.changes)
    squares, earlier = (coordinates @ start.changes) ** 2, (coordinates @ before) ** 2
    total = squares.sum(axis=1) + 1e-300
    error = np.abs((squares[:, latest] - earlier).sum(axis=1)) / total
    at_stake, left = (
        earlier @ start.doubt[latest] / total,
        squares[:, rest] @ start.doubt[rest] / total,
    )
    # A parameter that the latest units hardly move says little, so it borrows from the others.
    rate = (error + error.mean()) / (at_stake + at_stake.mean() + 1e-300)
    return float(np.max(left * rate))


def _coordinates(fit: Fit, changes: Array) -> Array:
    """The parameters and, so that contrasts are accurate too, their principal components."""
    each_estimate, copies = np.eye(len(changes)), np.split(changes, fit.estimate.n_copies)
    if len(copies[0]) > MOST_COMBINED:
        return each_estimate
    return np.vstack(
        [each_estimate, block_diag(*(_whitening(each @ each.T, 1e-8) for each in copies))]
    )


def _largest_shares(fit: Fit, changes: Array) -> Array:
    """Nobody tests the tiny difference between two copies, so each is judged on its own."""
    return reduce(np.maximum, map(mahalanobis, np.split(changes, fit.estimate.n_copies)))


def _squared_lengths(columns: Array) -> Array:
    return np.einsum("ij,ij->j", columns, columns)


def _whitening(covariance: Array, least: float) -> Array:
    scale = np.sqrt(np.diag(covariance)) + 1e-300
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    kept = values > least * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]).T


def mahalanobis(changes: Array) -> Array:
    """Each unit's largest share of the variance of any combination of the parameters."""
    whitening, parts = (
        _whitening(changes @ changes.T, 1e-15),
        blocks(changes.shape[1], ROWS_PER_BLOCK),
    )
    return np.concatenate([_squared_lengths(whitening @ changes[:, part]) for part in parts])


def _rough_mahalanobis(scores: Callable[[slice], Array], parts: list[slice]) -> Array:
    """The same for values that come a part at a time, in single precision to spare memory."""
    held = np.empty((len(scores(slice(0, 1))), parts[-1].stop), dtype=np.float32)
    gram = np.zeros((len(held), len(held)))
    for part in parts:
        held[:, part] = scores(part)
        gram += held[:, part] @ held[:, part].T
    whitening = _whitening(gram, 1e-6).astype(np.float32)
    return np.concatenate([_squared_lengths(whitening @ held[:, part]) for part in parts])


def _replace_wild(fit: Fit, runner: Runner, changes: Array, failed: Array) -> None:
    """Check the approximations of failed refits against deleting half of each unit."""
    params, ok = _delete_each(fit, list(failed[:, None]), runner, share=0.5)
    by_halves, approximate = 2 * (params - fit.params).T, changes[:, failed]
    largest = np.abs(np.delete(changes, failed, axis=1)).max(axis=1, keepdims=True, initial=0)
    limit = WILD * np.maximum(largest, np.abs(np.where(ok, by_halves, 0)))
    is_wild = (np.abs(approximate) > limit).any(axis=0) & (ok | largest.any())
    tamed = np.where(ok, by_halves, np.clip(approximate, -limit, limit))
    changes[:, failed[is_wild]] = tamed[:, is_wild]


def _delete_each(
    fit: Fit, groups: list[Array], runner: Runner, share: float = 1
) -> tuple[Array, Array]:
    deletions = partial(_deletions, fit.problem.sampling, groups, share)
    return refit(fit.estimator, deletions, len(groups), runner, "jackknife")


def _deletions(sampling: Sampling, groups: list[Array], share: float, batch: slice) -> Array:
    weights = sampling.deletions(np.array([group[0] for group in groups[batch]]))
    for refit_weights, group in zip(weights, groups[batch], strict=True):
        refit_weights[group[1:]] = 0  # only rows share a refit
    return weights if share == 1 else share * weights + (1 - share) * sampling.weights
