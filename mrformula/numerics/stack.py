"""Stacked estimating equations, and the derivative of their solution in the case weights.

An estimator solves one stage after another, each of the form sum_i c_i z_i r_i = 0 with r
depending on that stage and earlier ones. The Jacobian is therefore block triangular.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mrformula.numerics.arrays import ALL, Array, blocks, with_ridge
from mrformula.numerics.basis import ROWS_PER_BLOCK, Basis
from mrformula.numerics.dual import Dual, Rowwise, is_one, slopes_of, value_of
from mrformula.numerics.functions import Functions

MOST_ROWS_WITH_SLOPES = 200_000  # with more they fill the memory, and few rows have any leverage


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    stage: Stage
    span: slice
    basis: Basis


@dataclass(frozen=True)
class Terms:
    """The rows' terms in some of a stage's equations: `functions` times `residual`."""

    span: slice
    functions: Functions
    rows: slice
    residual: Array
    slopes: list[dict[Any, Any]] | None  # of the residual and then of each factor, on all rows

    def overlap(self, rows: slice) -> tuple[slice, slice]:
        """Where the rows common to these terms and to `rows` stand: in `rows`, and in the terms."""
        start = self.rows.start or 0
        first = max(start, rows.start)
        last = max(min(start + len(self.residual), rows.stop), first)
        return slice(first - rows.start, last - rows.start), slice(first - start, last - start)

    def scores(self, rows: slice) -> Iterator[tuple[slice, Array]]:
        """The terms of those of `rows` that have any, and where they stand in `rows`."""
        here, in_terms = self.overlap(rows)
        if here.start < here.stop:
            yield here, self.functions.matrix(in_terms, self.residual)


class Stage:
    """Coefficients that are solved for together, with their equations.

    Without case weights to linearise at, a stage hands out plain arrays and records nothing.
    `reduction` spans the coefficients' free directions where some equations are redundant.
    """

    def __init__(self, coef: Array, at: Array | None, reduction: Array | None = None) -> None:
        self.coef, self._at = coef, at
        self.size = coef.shape[1]
        self.reduction = reduction
        self.equations: list[Terms] = []
        self.own_jacobian = np.zeros((self.size, self.size))
        self.jacobian: dict[Stage, Array] = {}  # in earlier stages' coefficients

    @property
    def is_recorded(self) -> bool:
        return self._at is not None

    def predictor(self, basis: Basis, span: slice = ALL) -> Rowwise:
        """The linear predictor of `basis` with the coefficients in `span`."""
        value = basis.combine(self.coef[:, span])
        return Dual(value, {LinearPredictor(self, span, basis): 1.0}) if self.is_recorded else value

    def solves(self, basis: Basis, residual: Rowwise, rows: slice = ALL, span: slice = ALL) -> None:
        """Record that sum_i c_i basis_i residual_i is zero over `rows`."""
        self.solves_each([basis], [None], residual, rows, span)

    def solves_each(
        self,
        bases: Sequence[Basis],
        factors: Sequence[Rowwise | None],
        residual: Rowwise,
        rows: slice,
        span: slice = ALL,
        *,
        varies_on: slice | None = None,
    ) -> None:
        """The same for several bases, each times its own factor, that share a residual.

        `varies_on` is the only part of `rows` where the residual has any slope, if that is known.
        """
        assert self._at is not None, "check is_recorded first, and spare a refit the residual"
        on_all_rows = Functions(bases, [value_of(factor) for factor in factors])
        functions, varying = on_all_rows.on(rows), varies_on or rows
        values = np.broadcast_to(value_of(residual), (1, len(self._at)))[0, rows]
        in_residual = _derivatives(on_all_rows.on(varying), residual, self._at[varying], varying)
        self._add(span, ALL, in_residual)
        for group, factor in enumerate(factors):  # the other half of the product rule
            alone = Functions([functions.bases[group]], [values])
            self._add(
                span, functions.spans[group], _derivatives(alone, factor, self._at[rows], rows)
            )
        is_kept = len(self._at) <= MOST_ROWS_WITH_SLOPES
        slopes = [slopes_of(each) for each in (residual, *factors)] if is_kept else None
        self.equations.append(Terms(span, functions, rows, values, slopes))

    def _add(self, span: slice, within: slice, parts: Iterable[tuple[Stage, slice, Array]]) -> None:
        for stage, inner, block in parts:
            jacobian = self.own_jacobian
            if stage is not self:
                jacobian = self.jacobian.setdefault(stage, np.zeros((self.size, stage.size)))
            jacobian[span][within, inner] += block

    def inverse(self) -> Array:
        """The inverse of minus the stage's own Jacobian."""
        reduction = np.eye(self.size) if self.reduction is None else self.reduction
        reduced = with_ridge(-reduction.T @ self.own_jacobian @ reduction)
        return reduction @ np.linalg.solve(reduced, reduction.T)

    def scores(self, rows: slice) -> Array:
        """The terms of a range of rows in the equations: (size, rows)."""
        scores = np.zeros((self.size, rows.stop - rows.start))
        for equation in self.equations:
            for here, terms in equation.scores(rows):
                scores[equation.span, here] += terms
        return scores

    def residual_of(self, values: Array, weights: Array) -> Array:
        """What is left of `values` (p, n) once regressed on the scores."""
        scores = self.scores(slice(0, len(weights)))
        weighted = scores * weights
        loading = np.linalg.solve(with_ridge(weighted @ scores.T), weighted @ values.T)
        return values - loading.T @ scores


def _derivatives(
    functions: Functions, residual: Rowwise | None, weights: Array, rows: slice
) -> Iterator[tuple[Stage, slice, Array]]:
    """The derivative of sum_i weights_i functions_i residual_i in each predictor's coefficients."""
    if not isinstance(residual, Dual) or not residual.unscaled:
        return
    predictors: list[Any] = list(residual.unscaled)
    shape = 1, predictors[0].basis.length
    slopes = [None if is_one(s) else np.broadcast_to(s, shape) for s in residual.unscaled.values()]
    tangents = Functions([predictor.basis for predictor in predictors], slopes)
    if not is_one(residual.scale):
        weights = weights * np.broadcast_to(residual.scale, shape)[0, rows]
    block = functions.cross(weights, tangents.on(rows))
    for predictor, span in zip(predictors, tangents.spans, strict=True):
        yield predictor.stage, predictor.span, block[:, span]


class Stack:
    """The stages of one fit, in the order in which they were solved."""

    def __init__(self, case_weights: Array | None) -> None:
        self._at = case_weights
        self.stages: list[Stage] = []

    @property
    def size(self) -> int:
        return sum(stage.size for stage in self.stages)

    def add(self, coef: Array, reduction: Array | None = None) -> Stage:
        stage = Stage(coef, self._at, reduction)
        if stage.is_recorded:
            self.stages.append(stage)
        return stage

    def influence(self, loadings: Iterable[tuple[Stage, Array]]) -> Array:
        """c_i times the derivative in c_i of sum(loading @ stage.coef): (p, n)."""
        assert self._at is not None, "the fit was not linearised"
        pending: dict[Stage, Any] = defaultdict(float)
        for stage, loading in loadings:
            pending[stage] += loading
        n_sums = len(next(iter(pending.values())))
        effects: list[tuple[Terms, Array]] = []  # of each equation's terms on the sum
        for stage in reversed(self.stages):
            if stage not in pending:
                continue
            adjoint = pending.pop(stage) @ stage.inverse()
            effects += [(terms, adjoint[:, terms.span]) for terms in stage.equations]
            for earlier, block in stage.jacobian.items():
                pending[earlier] += adjoint @ block
        result = np.empty((n_sums, len(self._at)))
        for rows in blocks(len(self._at), ROWS_PER_BLOCK):  # each stays in the cache until done
            total = np.zeros((n_sums, rows.stop - rows.start))
            for terms, effect in effects:
                for here, scores in terms.scores(rows):
                    total[:, here] += effect @ scores
            np.multiply(total, self._at[rows], out=result[:, rows])
        return result

    def multiplier_scores(self) -> Iterator[Callable[[slice], Array]]:
        """For each calibration, a range of rows' weighted terms in its non-redundant equations."""
        for stage in self.stages:
            if stage.reduction is not None:
                yield partial(self._reduced_scores, stage, stage.reduction)

    def _reduced_scores(self, stage: Stage, reduction: Array, rows: slice) -> Array:
        assert self._at is not None, "the fit was not linearised"
        scores = reduction.T @ stage.scores(rows)
        scores *= self._at[rows]
        return scores

    def indirect_influence(self, basis: Basis, residual: Rowwise) -> Array:
        """The rows' influence on sum_i basis_i residual_i through the fitted stages alone."""
        loadings = []
        functions, ones = Functions([basis], [None]), np.ones(basis.length)
        for stage, span, block in _derivatives(functions, residual, ones, ALL):
            loading = np.zeros((basis.size, stage.size))
            loading[:, span] = block
            loadings.append((stage, loading))
        return self.influence(loadings) if loadings else np.zeros_like(basis.columns)
