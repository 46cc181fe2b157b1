"""Every row's deletion at once, by one Newton step on the stacked equations without that row.

With terms psi_i and Jacobians J_i, deleting row i moves the solution by (J - J_i)^-1 psi_i. An
influence value leaves out the - J_i, which is the row's leverage. J - J_i is block triangular,
and J_i has rank one within a stage's block, so this costs a few matrix products.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from mrformula.numerics.arrays import Array, blocks
from mrformula.numerics.stack import LinearPredictor, Stack, Stage, Terms

ENTRIES_PER_BLOCK = 2**21
MOST_RANK = 4
MANY_STAGES = 500  # as with many visits; a refit then costs more than a step of any rank
LEAST_ROWS_PER_BLOCK, LEAST_ROWS_WITH_MANY_STAGES = 128, 1024
LEAST_REMAINDER = 1e-6  # one minus the leverage, below which a row alone determines a coefficient


def one_step(
    stack: Stack, weights: Array, loadings: Sequence[tuple[Stage, Array]], n_levels: int = 0
) -> tuple[Array, Array] | None:
    """The changes (p, n) in sum(loading @ stage.coef), and each row's leverage over all stages.

    None where the stack has not kept its slopes, or a stage is not of low rank. A model of a
    factor has a rank for each of its `n_levels`, which still costs far less than refits.
    """
    stages = _needed(stack, [stage for stage, _ in loadings])
    if any(terms.slopes is None for stage in stages for terms in stage.equations):
        return None
    ranks = {
        stage: sum(bool(_slopes_in_stage(stage, terms)) for terms in stage.equations)
        for stage in stages
    }
    if max(ranks.values()) > max(MOST_RANK, n_levels) and not has_many_stages(stack):
        return None
    entries_per_row = sum(stage.size * max(rank, 1) for stage, rank in ranks.items())
    inverses = {stage: stage.inverse() for stage in stages}
    changes, leverage = np.zeros((len(loadings[0][1]), len(weights))), np.zeros(len(weights))
    # Over many stages the leverages would add up to more than one in every row.
    combine = np.maximum if has_many_stages(stack) else np.add
    least = LEAST_ROWS_WITH_MANY_STAGES if has_many_stages(stack) else LEAST_ROWS_PER_BLOCK
    for rows in blocks(len(weights), max(ENTRIES_PER_BLOCK // entries_per_row, least)):
        block = _Block(rows, weights[rows])
        for stage in stages:
            leverage[rows] = combine(leverage[rows], block.solve(stage, inverses[stage]))
        for stage, loading in loadings:
            changes[:, rows] += loading @ block.moves[stage]
    return changes, leverage


def has_many_stages(stack: Stack) -> bool:
    return len(stack.stages) >= MANY_STAGES


def _needed(stack: Stack, final: list[Stage]) -> list[Stage]:
    needed = set(final)
    for stage in reversed(stack.stages):
        if stage in needed:
            needed |= stage.jacobian.keys()
    return [stage for stage in stack.stages if stage in needed]


def _slopes_in_stage(stage: Stage, terms: Terms) -> dict[LinearPredictor, Any]:
    assert terms.slopes is not None
    return {key: slope for key, slope in terms.slopes[0].items() if key.stage is stage}


def _products_by_row(left: Array, right: Array) -> Array:
    """(a, k, n) and (b, k, n) -> (n, a, b). BLAS repays the copies only for larger matrices."""
    if len(left) <= MOST_RANK:
        return np.einsum("akn,bkn->nab", left, right)
    return left.transpose(2, 0, 1).copy() @ right.transpose(2, 1, 0).copy()


class _Block:
    """Some rows, with how each stage's coefficients move when each of them is deleted."""

    def __init__(self, rows: slice, weights: Array) -> None:
        self.rows, self.weights = rows, weights
        self.moves: dict[Stage, Array] = {}
        self._shifts: dict[Hashable, Array] = {}

    def solve(self, stage: Stage, inverse: Array) -> Array:
        """Find the stage's moves, and give the rows' leverage in it."""
        shape = stage.size, len(self.weights)
        right, pulled, tangents = np.zeros(shape), [], []
        for earlier, jacobian in stage.jacobian.items():
            right += jacobian @ self.moves[earlier]
        for terms in stage.equations:
            here, in_terms = terms.overlap(self.rows)
            if here.start == here.stop:
                continue
            functions = terms.functions.matrix(in_terms) * self.weights[here]
            self._remove(right[terms.span, here], stage, terms, functions, here, in_terms)
            if slopes := _slopes_in_stage(stage, terms):
                pulled.append(np.zeros(shape))
                pulled[-1][:, here] = inverse[:, terms.span] @ functions
                tangents.append(np.zeros(shape))
                for key, slope in slopes.items():
                    tangents[-1][key.span] += key.basis.columns[:, self.rows] * self._on_rows(slope)
        self.moves[stage] = moves = inverse @ right
        if not pulled:
            return np.zeros(shape[1])

        # Woodbury's identity, with a small system for each row.
        pulls, slants, rank = np.array(pulled), np.array(tangents), len(pulled)
        system = np.eye(rank) + _products_by_row(slants, pulls)
        leverage = np.abs(rank - np.einsum("naa->n", system))
        along = np.einsum("akn,kn->na", slants, moves)
        remainder = system[:, 0, 0] if rank == 1 else np.linalg.det(system)
        system[~(remainder > LEAST_REMAINDER)] = np.eye(rank)
        along[~(remainder > LEAST_REMAINDER)] = 0  # such a row keeps its influence value
        shares = (
            along / system[:, 0] if rank == 1 else np.linalg.solve(system, along[..., None])[..., 0]
        )
        moves -= np.einsum("akn,na->kn", pulls, shares)
        return leverage

    def _remove(
        self,
        right: Array,
        stage: Stage,
        terms: Terms,
        functions: Array,
        here: slice,
        in_terms: slice,
    ) -> None:
        """Take away each row's own terms, as they are once the earlier stages have moved."""
        assert terms.slopes is not None
        residual = terms.residual[in_terms]
        right -= functions * (residual + self._moved(terms.slopes[0], stage)[here])
        groups = zip(terms.functions.bases, terms.functions.spans, terms.slopes[1:], strict=True)
        for basis, span, slopes in groups:
            if slopes:
                change = self.weights[here] * residual * self._moved(slopes, stage)[here]
                right[span] -= basis.columns[:, in_terms] * change

    def _moved(self, slopes: dict[LinearPredictor, Any], stage: Stage) -> Array:
        """How far a per-row quantity moves at each row, under that row's deletion."""
        total = np.zeros(len(self.weights))
        for key, slope in slopes.items():
            if key.stage is not stage:
                if key not in self._shifts:
                    columns = key.basis.columns[:, self.rows]
                    self._shifts[key] = np.einsum(
                        "kn,kn->n", columns, self.moves[key.stage][key.span]
                    )
                total += self._on_rows(slope) * self._shifts[key]
        return total

    def _on_rows(self, slope: Array | float) -> Array:
        values = np.ravel(slope)
        return values[self.rows] if len(values) > 1 else values
