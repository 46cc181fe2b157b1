"""Model mixing: Li, Gu and Liu (2020), Algorithms 1 and 2."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from mrformula.errors import DataError
from mrformula.methods.base import Method, Predict
from mrformula.numerics.arrays import Array
from mrformula.numerics.dual import Rowwise, value_of
from mrformula.numerics.main_model import MainModel
from mrformula.problem.problem import Problem, WorkingModel
from mrformula.problem.specification import Specification
from mrformula.solving.equation import Equation
from mrformula.solving.fitted_step import FittedStep
from mrformula.solving.mixing_shares import by_likelihood, by_squared_error
from mrformula.solving.solver import FittedGLM, Solver
from mrformula.solving.working_models import Target, predict

FEWEST_UNITS = 10

# A fit to a training half: its columns, or a linear model that is mixed by its coefficients.
Half: TypeAlias = list[Rowwise] | FittedGLM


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
    is_binary = all(model.family.gives_probabilities for model in models)
    warm_start = solver.warm_start()
    if not solver.is_refit:
        warm_start["splits"] = _splits(problem, target.fitted, len(solver.warm_starts))
        warm_start["is_discrete"] = is_binary and bool(np.isin(y[..., target.fitted], (0, 1)).all())

    is_final, count = problem.spec.shares == "final", len(warm_start["splits"])
    rule = by_likelihood if warm_start["is_discrete"] else by_squared_error
    mixture, total = (
        _Mixture([np.zeros(())] * len(target.columns)),
        np.zeros((len(models), len(solver.case_weights))),
    )
    for train, held_out in warm_start["splits"]:
        shares = np.ones_like(total) / count
        if is_final and len(models) == 1:
            total += shares
            continue
        fits = [
            fixed.get(model) or _fit_half(problem, solver, model, target, train) for model in models
        ]
        if len(models) > 1:
            fitted = [_on_rows(fit, held_out) for fit in fits]
            shares *= rule(y[..., held_out], fitted, solver.weights_on(held_out), is_final)
        total += shares
        if not is_final:
            mixture.add(fits, shares)
    solver.log.mixing.update(zip(models, total[:, 0].tolist(), strict=True))
    if is_final:
        mixture.add([fixed.get(model) or whole(model) for model in models], total)
    return mixture.columns()


def _fit_half(
    problem: Problem, solver: Solver, model: WorkingModel, target: Target, train: Array
) -> Half:
    """Most of a bootstrap's time would go on predicting every row from every half."""
    linear, (y, *others) = model.linear, target.columns
    is_batch = len(solver.case_weights) > 1 and not others and not target.has_few_zeros
    is_plain = linear and linear.family.is_canonical and not linear.family.can_run_away
    if not (is_batch and linear and is_plain and linear.offset is None):
        return predict(problem, solver, model, target, train, is_partial=True)
    fit = solver.glm(linear, y, within=np.flatnonzero(train))
    if linear.family.is_linear:
        return fit
    # Single precision is far finer than a bootstrap needs of a probability.
    return [linear.family.mean(np.matmul(fit.stage.coef, linear.basis.columns, dtype=np.float32))]


def _on_rows(fit: Half, rows: Array) -> list[Array]:
    if isinstance(fit, FittedGLM):
        return [fit.stage.coef @ fit.model.basis.columns[:, rows]]
    return [value_of(column).take(rows, axis=-1) for column in fit]


@dataclass
class _Mixture:
    totals: list[Rowwise]
    coefficients: dict[MainModel, Array] = field(default_factory=dict)

    def add(self, fits: list[Half], shares: Array) -> None:
        for fit, share in zip(fits, shares[..., None], strict=True):
            if isinstance(fit, FittedGLM):
                self.coefficients[fit.model] = (
                    self.coefficients.get(fit.model, 0.0) + share * fit.stage.coef
                )
                continue
            for column, each in enumerate(fit):
                self.totals[column] = (
                    each * share.astype(value_of(each).dtype) + self.totals[column]
                )

    def columns(self) -> list[Rowwise]:
        predictions = (model.predictor(coef) for model, coef in self.coefficients.items())
        linear = sum(predictions, np.zeros(1))  # which also restores double precision
        return [total + linear for total in self.totals]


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
