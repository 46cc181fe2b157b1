"""Model mixing: Li, Gu and Liu (2020), Algorithms 1 and 2."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mrformula.errors import DataError
from mrformula.methods.base import Method, Predict
from mrformula.numerics.arrays import Array, dot_each
from mrformula.numerics.dual import Rowwise, value_of
from mrformula.problem.problem import Problem
from mrformula.problem.specification import Specification
from mrformula.problem.step import WorkingModel
from mrformula.solving.equation import Equation
from mrformula.solving.solver import Solver
from mrformula.solving.steps import FittedStep
from mrformula.solving.working import Target, predict

# Algorithm 2's lambda, times the least residual variance. At 0.5 the loss is a normal likelihood.
RATES = (0.02, 0.1, 0.5, 2.5)
LEAST_PROBABILITY = 1e-12
FEWEST_UNITS = 10
LEAST_LEAD = -60.0  # a share below its exponential is nothing, and subnormal numbers are slow


class Mixing(Method):
    """AIPW, with one mixture of the propensity candidates and one of the outcome candidates."""

    name, takes, uses = "mix", ("some", "some"), ("means", "regressions", "arms")
    mixes, is_weighting = True, False
    cov_types = ("bootstrap", "jackknife", "sandwich", "none")

    def equation(self, step: FittedStep, solver: Solver) -> Equation:
        return Equation(step.inverse_weights, step.a[0])

    def second_opinion(self, spec: Specification) -> tuple[Specification, str] | None:
        if spec.shares == "final" or max(map(len, spec.models.values())) < 2:
            return None
        return replace(spec, shares="final"), (
            'with shares="final". The default shares are running averages, which leave a wrong '
            'candidate some weight and can bias the estimate. Use shares="final".'
        )

    def fit_models(
        self,
        problem: Problem,
        solver: Solver,
        models: Sequence[WorkingModel],
        target: Target,
        fit_one: Predict | None = None,
    ) -> list[list[Rowwise]]:
        return [_mix(problem, solver, models, target, fit_one)] if models else []


def _mix(
    problem: Problem,
    solver: Solver,
    models: Sequence[WorkingModel],
    target: Target,
    fit_one: Predict | None,
) -> list[Rowwise]:
    """The mixed prediction of each column of `target`, averaged over random splits.

    GLMs are fitted to each training half. A learner's cross-fitted predictions are already out of
    sample for every row, so they, like known values, serve all splits. Final shares are those after
    the last held-out row, and they mix the candidates' fits to all rows.
    """
    whole = fit_one or partial(predict, problem, solver, target=target)
    fixed = {model: whole(model) for model in models if model.linear is None}
    y = np.array([np.atleast_2d(value_of(column)) for column in target.columns])
    is_binary = all(model.family.name == "binomial" for model in models)
    memo = solver.memo()
    if not solver.is_refit:
        memo["splits"] = _splits(problem, target.fitted, len(solver.memos))
        memo["is_discrete"] = is_binary and bool(np.isin(y[..., target.fitted], (0, 1)).all())

    is_final, count = problem.spec.shares == "final", len(memo["splits"])
    rule = _by_likelihood if memo["is_discrete"] else _by_squared_error
    mixed: list[Rowwise] = [0.0] * len(target.columns)
    total = np.zeros((len(models), len(solver.case_weights)))
    for train, held_out in memo["splits"]:
        shares = np.ones_like(total) / count
        if is_final and len(models) == 1:
            total += shares
            continue
        fits = [
            fixed.get(model) or predict(problem, solver, model, target, train, is_partial=True)
            for model in models
        ]
        if len(models) > 1:
            weights = solver.weights_on(held_out)
            fitted = [[value_of(each).take(held_out, axis=-1) for each in fit] for fit in fits]
            shares *= rule(y[..., held_out], fitted, weights, is_final)
        total += shares
        if not is_final:
            mixed = _plus(mixed, fits, shares)
    solver.log.mixing.update(zip(models, total[:, 0].tolist(), strict=True))
    if not is_final:
        return mixed
    return _plus(mixed, [fixed.get(m) or whole(m) for m in models], total)


def _plus(mixed: list[Rowwise], fits: list[list[Rowwise]], shares: Array) -> list[Rowwise]:
    for fit, share in zip(fits, shares, strict=True):
        for column, each in enumerate(fit):
            term = each * share[:, None]
            term += mixed[column]
            mixed[column] = term
    return mixed


def _splits(problem: Problem, rows: slice, stream: int) -> list[tuple[Array, Array]]:
    """For each split, the training half's indicator and the other half's rows in random order."""
    rng = np.random.default_rng([problem.spec.seed, 2, stream])
    members = np.arange(problem.length)[rows]
    units = np.unique(problem.sampling.units[rows], return_inverse=True)[1]
    if units.max() + 1 < FEWEST_UNITS:
        raise DataError(
            f'method="mix" fits each candidate to half of {units.max() + 1} '
            f"{problem.sampling.noun}, and needs at least "
            f'{FEWEST_UNITS}. Use method="mr".'
        )
    splits = []
    for _ in range(problem.spec.n_splits):
        rank = rng.permutation(units.max() + 1)[units]
        n_training = int((rank < (units.max() + 1) // 2).sum())
        ordered = members[np.argsort(rank, kind="stable")]
        train = np.zeros(problem.length)
        train[ordered[:n_training]] = 1
        splits.append((train, ordered[n_training:]))
    return splits


def _leads(gains: list[Array]) -> tuple[Array, Array]:
    """Equations 9 and 10: each model's log weight less the best, before each row and at the end.

    A batch's are single precision, which halves the time and is far finer than a bootstrap needs.
    """
    size, length = gains[0].shape
    totals = np.zeros((len(gains), size, length + 1), np.float32 if size > 1 else float)
    for total, gain in zip(totals[1:], gains[1:], strict=True):
        total[:, 1:] = np.cumsum(gain - gains[0], axis=-1)
    totals -= totals.max(axis=0)
    return totals[..., :-1], totals[..., -1].astype(float)


def _shares(leads: Array, rate: float = 1.0) -> Array:
    shares = np.maximum(leads * rate, LEAST_LEAD)
    np.exp(shares, out=shares)
    shares /= shares.sum(axis=0)
    return shares


def _averaged(shares: Array, weights: Array) -> Array:
    totals = dot_each(shares, weights).astype(float)
    return totals / totals.sum(axis=0)


def _by_likelihood(
    y: Array, fitted: Sequence[Sequence[Array]], weights: Array, is_final: bool = False
) -> Array:
    """Algorithm 1: (models, B), from each model's fit (B, rows) of each column."""
    gains = []
    for columns in fitted:
        if len(y) == 1:
            of_observed = np.abs(columns[0] - (1 - y[0]))
        else:
            of_observed = np.sum([own * each for own, each in zip(y, columns, strict=True)], axis=0)
        gains.append(weights * np.log(np.maximum(of_observed, LEAST_PROBABILITY)))
    leads, final = _leads(gains)
    return _shares(final) if is_final else _averaged(_shares(leads), weights.astype(leads.dtype))


def _by_squared_error(
    y: Array, fitted: Sequence[Sequence[Array]], weights: Array, is_final: bool = False
) -> Array:
    """Algorithm 2, with lambda cross-validated by predicting each row from those before it."""
    residuals = [y[0] - only for (only,) in fitted]
    losses = [weights * residual**2 for residual in residuals]
    totals = np.array([loss.sum(axis=-1) for loss in losses])
    variance = np.maximum(totals.min(axis=0), 1e-12 * totals.max(axis=0) + 1e-300)
    variance = (variance / weights.sum(axis=-1))[:, None]
    leads, final = _leads([loss / -variance for loss in losses])
    scaled = np.array([residual * variance**-0.5 for residual in residuals], leads.dtype)
    weights = weights.astype(leads.dtype)
    averages, errors = [], []
    for rate in RATES:
        shares = _shares(leads, rate)
        averages.append(_shares(final, rate) if is_final else _averaged(shares, weights))
        errors.append(dot_each(np.einsum("k...,k...->...", shares, scaled) ** 2, weights))
    best = np.argmin(errors, axis=0)
    return np.take_along_axis(np.array(averages), best[None, None], axis=0)[0]
