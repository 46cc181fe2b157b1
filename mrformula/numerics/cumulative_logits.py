"""A logistic regression of y > k for each level k: proportional odds, with its slopes set free."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from mrformula.numerics import dual
from mrformula.numerics.arrays import Array
from mrformula.numerics.categorical import SlopesByLevel
from mrformula.numerics.dual import Rowwise, stacked, unstacked
from mrformula.numerics.families import BINOMIAL
from mrformula.numerics.glm import Linear
from mrformula.numerics.main_model import Coefficient, ScoreBlock
from mrformula.numerics.newton import Solution, Tolerance
from mrformula.numerics.stack import Stage


@dataclass(frozen=True, eq=False, kw_only=True)
class CumulativeLogits(SlopesByLevel):
    """Each regression is fitted on its own, so the fitted curves may cross."""

    def predictor_in(self, stage: Stage) -> Rowwise:
        """The log odds of being above each level but the last."""
        log_odds = stacked([stage.predictor(self.basis, span) for span in self._spans])
        return log_odds if self.offset is None else log_odds + self.offset

    def _probabilities(self, eta: Rowwise) -> Rowwise:
        above = [np.ones(1), *unstacked(dual.mean_at(BINOMIAL, eta)), np.zeros(1)]
        return stacked([lower - upper for lower, upper in pairwise(above)])

    def _scores(self, eta: Rowwise, y: list[Rowwise]) -> list[ScoreBlock]:
        fitted = unstacked(dual.mean_at(BINOMIAL, eta))
        cuts = zip(accumulate(y[:-1]), fitted, self._spans, strict=True)
        return [
            ScoreBlock(self.basis, 1 - at_or_below - above, span)
            for at_or_below, above, span in cuts
        ]

    def _solve(self, y: Array, weights: Array, start: Array, tolerance: Tolerance) -> Solution:
        logistic = Linear(self.basis, BINOMIAL, self.offset)
        solutions = [
            logistic.solve(1 - at_or_below, weights, start[:, span], tolerance)
            for at_or_below, span in zip(np.cumsum(y[:-1], axis=0), self._spans, strict=True)
        ]
        return Solution(
            coef=np.hstack([each.coef for each in solutions]),
            converged=np.all([each.converged for each in solutions], axis=0),
            last_step=np.hstack([each.last_step for each in solutions]),
        )

    def labels(self, terms: Sequence[str], levels: Sequence[Any]) -> list[Coefficient]:
        cuts = [f"{lower}|{upper}" for lower, upper in pairwise(levels)]
        return [Coefficient(f"{cut}:{term}", term, cut) for cut in cuts for term in terms]
