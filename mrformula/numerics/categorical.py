"""What the models of a factor share."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from itertools import compress

import numpy as np

from mrformula.numerics.arrays import Array, blocks, with_ridge
from mrformula.numerics.dual import Rowwise, stacked, unstacked
from mrformula.numerics.main_model import MainModel, ScoreBlock, is_drifting
from mrformula.numerics.newton import Solution, Tolerance


@dataclass(frozen=True, eq=False, kw_only=True)
class CategoricalModel(MainModel):
    """A model of the levels that are present. Any other has a probability of zero.

    An arm of a trial may lack a level, whose coefficients would be infinite. Subclasses see only
    the levels that are present.
    """

    is_present: tuple[bool, ...]

    @property
    def n_cuts(self) -> int:
        """The number of linear predictors, which is one less than that of the levels."""
        return sum(self.is_present) - 1

    @abstractmethod
    def _probabilities(self, eta: Rowwise) -> Rowwise: ...

    @abstractmethod
    def _scores(self, eta: Rowwise, y: list[Rowwise]) -> list[ScoreBlock]: ...

    @abstractmethod
    def _start(self, shares: Array) -> Array: ...

    @abstractmethod
    def _solve(self, y: Array, weights: Array, start: Array, tolerance: Tolerance) -> Solution: ...

    def mean(self, eta: Rowwise) -> Rowwise:
        probabilities = self._probabilities(eta)
        if all(self.is_present):
            return probabilities
        present = iter(unstacked(probabilities))
        return stacked([next(present) if each else np.zeros(1) for each in self.is_present])

    def scores(self, eta: Rowwise, y: Rowwise) -> list[ScoreBlock]:
        return self._scores(eta, list(compress(unstacked(y), self.is_present)))

    def start(self, y: Array, weights: Array) -> Array:
        totals = np.maximum(self._present(y)[:, 0] @ weights, 1e-6 * weights.sum())
        return self._start(totals / totals.sum())

    def solve(self, y: Array, weights: Array, start: Array, tolerance: Tolerance) -> Solution:
        return self._solve(self._present(y), weights, start, tolerance)

    def typical_effects(self, coef: Array, y: Array, rows: Array) -> Array:
        """The effect of each level in each row, weighted by the root of its probability."""
        at_rows = self.at(rows)
        indicators = np.eye(len(self.is_present))[:, :, None, None]
        scores = [
            at_rows.score_matrix(coef, level) * np.sqrt(probability)
            for level, probability in zip(indicators, at_rows.fitted(coef), strict=True)
        ]
        information = self.information(coef, np.ones(self.basis.length))
        return np.linalg.solve(with_ridge(information), np.hstack(scores))

    def _present(self, y: Array) -> Array:
        return y if all(self.is_present) else y[list(self.is_present)]


@dataclass(frozen=True, eq=False, kw_only=True)
class SlopesByLevel(CategoricalModel):
    """Each linear predictor has coefficients of its own, which lie end to end."""

    @property
    def size(self) -> int:
        return self.n_cuts * self.basis.size

    @property
    def _spans(self) -> list[slice]:
        return list(blocks(self.size, self.basis.size))

    def _start(self, shares: Array) -> Array:
        return np.zeros((1, self.size))

    def is_drifting(self, last_step: Array, weights: Array) -> Array:
        by_level = [is_drifting(self.basis, last_step[:, span], weights) for span in self._spans]
        return np.any(by_level, axis=0)

    def to_reported(self, to_design: Array) -> Array:
        return np.kron(np.eye(self.n_cuts), to_design)


def members_by_level(y: Array, active: Array, size: int) -> Array:
    """The active members of a batch of responses (levels, B, n), unless they all share one."""
    return y if y.shape[1] == 1 or len(active) == size else y[:, active]
