"""Stacked estimating equations, and the derivative of their solution in the case weights.

An estimator solves one stage after another, each of the form sum_i c_i z_i r_i = 0 with r
depending on that stage and earlier ones. The Jacobian is therefore block triangular.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrformula.numerics.arrays import ALL, Array, with_ridge
from mrformula.numerics.basis import Basis
from mrformula.numerics.dual import Dual, Rowwise, value_of


@dataclass(frozen=True, eq=False)
class _Predictor:
    stage: Stage
    span: slice
    basis: Basis


@dataclass(frozen=True)
class _Equation:
    span: slice
    basis: Basis
    rows: slice
    residual: Array


class Stage:
    """Coefficients that are solved for together, with their equations.

    Without case weights to linearise at, a stage hands out plain arrays and records nothing.
    `reduction` spans the coefficients' free directions where some equations are redundant.
    """

    def __init__(self, coef: Array, at: Array | None, reduction: Array | None = None) -> None:
        self.coef, self._at = coef, at
        self.size = coef.shape[1]
        self.reduction = reduction
        self.equations: list[_Equation] = []
        self.jacobian: dict[Stage, Array] = {}

    @property
    def is_recorded(self) -> bool:
        return self._at is not None

    def predictor(self, basis: Basis, span: slice = ALL) -> Rowwise:
        """The linear predictor of `basis` with the coefficients in `span`."""
        value = basis.combine(self.coef[:, span])
        return Dual(value, {_Predictor(self, span, basis): 1.0}) if self.is_recorded else value

    def solves(self, basis: Basis, residual: Rowwise, rows: slice = ALL, span: slice = ALL) -> None:
        """Record that sum_i c_i basis_i residual_i is zero over `rows`."""
        assert self._at is not None, "check is_recorded first, and spare a refit the residual"
        values = np.broadcast_to(value_of(residual), (1, basis.length))[0, rows]
        self.equations.append(_Equation(span, basis.on(rows), rows, values))
        for stage, inner, block in _derivatives(basis, residual, self._at, rows):
            self.jacobian.setdefault(stage, np.zeros((self.size, stage.size)))[span, inner] += block

    def inverse(self) -> Array:
        """The inverse of minus the stage's own Jacobian."""
        reduction = np.eye(self.size) if self.reduction is None else self.reduction
        reduced = with_ridge(-reduction.T @ self.jacobian[self] @ reduction)
        return reduction @ np.linalg.solve(reduced, reduction.T)

    def residual_of(self, values: Array, weights: Array) -> Array:
        """What is left of `values` (p, n) once regressed on the rows' terms in these equations."""
        scores = np.zeros((self.size, len(weights)))
        for equation in self.equations:
            scores[equation.span, equation.rows] += equation.basis.columns * equation.residual
        weighted = scores * weights
        loading = np.linalg.solve(with_ridge(weighted @ scores.T), weighted @ values.T)
        return values - loading.T @ scores


def _derivatives(
    basis: Basis, residual: Rowwise, weights: Array, rows: slice
) -> Iterable[tuple[Stage, slice, Array]]:
    """The derivative of sum_i weights_i basis_i residual_i in each predictor's coefficients."""
    slopes: dict[Any, Any] = residual.slopes if isinstance(residual, Dual) else {}
    for predictor, slope in slopes.items():
        weighted = np.broadcast_to(slope, (1, len(weights)))[:, rows] * weights[rows]
        block = basis.on(rows).gram(weighted, predictor.basis.on(rows))[0]
        yield predictor.stage, predictor.span, block


class Stack:
    """The stages of one fit, in the order in which they were solved."""

    def __init__(self, case_weights: Array | None) -> None:
        self._at = case_weights
        self._stages: list[Stage] = []

    def add(self, coef: Array, reduction: Array | None = None) -> Stage:
        stage = Stage(coef, self._at, reduction)
        if stage.is_recorded:
            self._stages.append(stage)
        return stage

    def influence(self, loadings: Iterable[tuple[Stage, Array]]) -> Array:
        """c_i times the derivative in c_i of sum(loading @ stage.coef): (p, n)."""
        assert self._at is not None, "the fit was not linearised"
        pending: dict[Stage, Any] = defaultdict(float)
        for stage, loading in loadings:
            pending[stage] += loading
        result = np.zeros((len(next(iter(pending.values()))), len(self._at)))
        for stage in reversed(self._stages):
            if stage not in pending:
                continue
            adjoint = pending.pop(stage) @ stage.inverse()
            for equation in stage.equations:
                change = equation.basis.combine(adjoint[:, equation.span])
                result[:, equation.rows] += change * equation.residual
            for earlier, block in stage.jacobian.items():
                if earlier is not stage:
                    pending[earlier] += adjoint @ block
        result *= self._at
        return result

    def indirect_influence(self, basis: Basis, residual: Rowwise) -> Array:
        """The rows' influence on sum_i basis_i residual_i through the fitted stages alone."""
        loadings = []
        for stage, span, block in _derivatives(basis, residual, np.ones(basis.length), ALL):
            loading = np.zeros((basis.size, stage.size))
            loading[:, span] = block
            loadings.append((stage, loading))
        return self.influence(loadings) if loadings else np.zeros_like(basis.columns)
