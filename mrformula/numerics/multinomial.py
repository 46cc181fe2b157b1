"""The multinomial logit: log(P(y = k) / P(y = first)) = x'b_k."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from mrformula.numerics import dual
from mrformula.numerics.arrays import Array, members
from mrformula.numerics.basis import Basis
from mrformula.numerics.categorical import SlopesByLevel, members_by_level
from mrformula.numerics.dual import Rowwise, stacked, unstacked, value_of
from mrformula.numerics.main_model import Coefficient, ScoreBlock
from mrformula.numerics.newton import Solution, Tolerance, maximise
from mrformula.numerics.stack import Stage


@dataclass(frozen=True, eq=False, kw_only=True)
class MultinomialLogit(SlopesByLevel):
    """Every level but the first has a linear predictor."""

    def predictor_in(self, stage: Stage) -> Rowwise:
        """The log of each level's probability."""
        against_first = [stage.predictor(self.basis, span) for span in self._spans]
        log_odds = stacked([np.zeros(1), *against_first])
        largest = value_of(log_odds).max(axis=0)
        odds = np.exp(value_of(log_odds) - largest)
        total = odds.sum(axis=0)
        log_total: Rowwise = largest + np.log(total)
        if stage.is_recorded:
            # With one slope for the total, a level has two slopes and not one for every level.
            gradient = (odds[1:] / total * self.basis.columns).reshape(self.size, -1)
            log_total = dual.chain(
                stage.predictor(Basis(gradient)), value_of(log_total), lambda: 1.0
            )
        return log_odds - log_total

    def _probabilities(self, eta: Rowwise) -> Rowwise:
        return dual.exp(eta)

    def _scores(self, eta: Rowwise, y: list[Rowwise]) -> list[ScoreBlock]:
        """x (y_k - p_k), for each level but the first."""
        levels = zip(y[1:], unstacked(dual.exp(eta))[1:], self._spans, strict=True)
        return [
            ScoreBlock(self.basis, observed - fitted, span) for observed, fitted, span in levels
        ]

    def _solve(self, y: Array, weights: Array, start: Array, tolerance: Tolerance) -> Solution:
        basis, n_cuts, size = self.basis, self.n_cuts, len(weights)

        def derivatives(coef: Array, active: Array) -> tuple[Array, Array]:
            weight = members(weights, active, size)
            log_odds = np.zeros((n_cuts + 1, len(coef), basis.length))
            for level, span in enumerate(self._spans, start=1):
                log_odds[level] = basis.combine(coef[:, span])
            probability = softmax(log_odds, axis=0)[1:]
            residual = weight * (members_by_level(y, active, size)[1:] - probability)
            hessian = np.empty((len(weight), n_cuts, basis.size, n_cuts, basis.size))
            for level in range(n_cuts):
                # The covariance of this level's indicator with those up to it.
                weighted = weight * probability[level]
                covariance = -weighted * probability[: level + 1]
                covariance[level] += weighted
                grams = basis.gram(covariance.reshape(-1, basis.length))
                grams = grams.reshape(level + 1, len(weight), basis.size, basis.size)
                hessian[:, level, :, : level + 1] = grams.transpose(1, 2, 0, 3)
                hessian[:, : level + 1, :, level] = grams.transpose(1, 0, 2, 3)
            gradient = np.hstack([basis.project(each) for each in residual])
            return gradient, hessian.reshape(len(weight), self.size, self.size)

        return maximise(derivatives, start, tolerance)

    def labels(self, terms: Sequence[str], levels: Sequence[Any]) -> list[Coefficient]:
        """A name says what its level is set against, which differs if a subgroup lacks a level."""
        first, *others = levels
        return [
            Coefficient(f"{level} vs {first}:{term}", term, level)
            for level in others
            for term in terms
        ]
