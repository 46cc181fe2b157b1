"""Proportional odds: P(y <= k) = expit(threshold_k - x'b), signed as R's polr.

With F_k for that probability and gap_k for threshold_k - threshold_(k-1), the probability of level
k is F_k (1 - F_(k-1)) (1 - exp(-gap_k)). So the likelihood is that of a logistic regression of each
level against the next, with a term for each gap. Nothing is divided by a small probability.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logit

from mrformula.numerics import dual
from mrformula.numerics.arrays import Array, members
from mrformula.numerics.basis import Ones
from mrformula.numerics.categorical import CategoricalModel, members_by_level
from mrformula.numerics.dual import Rowwise, stacked, summed, unstacked, value_of
from mrformula.numerics.families import BINOMIAL
from mrformula.numerics.main_model import DRIFT, Coefficient, ScoreBlock
from mrformula.numerics.newton import Solution, Tolerance, maximise
from mrformula.numerics.stack import Stage

LEAST_GAP = 1e-10  # where a resample has lost a level, its two thresholds meet


@dataclass(frozen=True, eq=False, kw_only=True)
class ProportionalOdds(CategoricalModel):
    """Its coefficients are those of `basis`, and then each threshold but the first.

    The basis keeps its intercept, which stands for the first threshold. The others are measured
    from that one.
    """

    @property
    def size(self) -> int:
        return self.basis.size + self.n_cuts - 1

    @property
    def _of_basis(self) -> slice:
        return slice(0, self.basis.size)

    @property
    def _of_thresholds(self) -> list[slice]:
        return [slice(place, place + 1) for place in range(self.basis.size, self.size)]

    def predictor_in(self, stage: Stage) -> Rowwise:
        """The log odds of being at or below each level but the last."""
        first = -stage.predictor(self.basis, self._of_basis)
        if self.offset is not None:
            first = first - self.offset
        ones = Ones.of_length(self.basis.length)
        later = [first + stage.predictor(ones, span) for span in self._of_thresholds]
        return stacked([first, *later])

    def _probabilities(self, eta: Rowwise) -> Rowwise:
        at_or_below = [np.zeros(1), *unstacked(dual.mean_at(BINOMIAL, eta)), np.ones(1)]
        return stacked([upper - lower for lower, upper in pairwise(at_or_below)])

    def _scores(self, eta: Rowwise, y: list[Rowwise]) -> list[ScoreBlock]:
        """For threshold k, y_k - (y_k + y_(k+1)) F_k and the pulls of the gaps on either side."""
        at_or_below = unstacked(dual.mean_at(BINOMIAL, eta))
        logistic = [
            lower - (lower + upper) * fitted
            for (lower, upper), fitted in zip(pairwise(y), at_or_below, strict=True)
        ]
        gaps = [upper - lower for lower, upper in pairwise(unstacked(eta))]
        pulls = [level * _pull(gap) for level, gap in zip(y[1:-1], gaps, strict=True)]
        ones = Ones.of_length(self.basis.length)
        scores = [ScoreBlock(self.basis, -summed(logistic), self._of_basis)]
        for cut, span in enumerate(self._of_thresholds, start=1):
            above = pulls[cut] if cut < len(pulls) else 0.0
            scores.append(ScoreBlock(ones, logistic[cut] + pulls[cut - 1] - above, span))
        return scores

    def _start(self, shares: Array) -> Array:
        """The fit without covariates."""
        thresholds = logit(np.cumsum(shares)[:-1])
        constant = np.full(self.basis.length, -thresholds[0])
        if self.offset is not None:
            constant -= self.offset
        of_basis = np.linalg.lstsq(self.basis.columns.T, constant, rcond=None)[0]
        return np.concatenate([of_basis, thresholds[1:] - thresholds[0]])[None]

    def _solve(self, y: Array, weights: Array, start: Array, tolerance: Tolerance) -> Solution:
        """Newton's method in the logs of the gaps, which keeps the thresholds in order."""
        size, n_slopes = len(weights), self.basis.size

        def derivatives(coef: Array, active: Array) -> tuple[Array, Array]:
            return self._derivatives(
                coef[:, :n_slopes],
                np.exp(coef[:, n_slopes:]),
                members_by_level(y, active, size),
                members(weights, active, size),
            )

        def with_thresholds(coef: Array) -> Array:
            gaps = np.maximum(np.exp(coef[:, n_slopes:]), LEAST_GAP)
            return np.hstack([coef[:, :n_slopes], np.cumsum(gaps, axis=1)])

        log_gaps = np.log(np.diff(start[:, n_slopes:], prepend=0))
        solution = maximise(derivatives, np.hstack([start[:, :n_slopes], log_gaps]), tolerance)
        coef = with_thresholds(solution.coef)
        last_step = coef - with_thresholds(solution.coef - solution.last_step)
        return Solution(coef, solution.converged, last_step)

    def _derivatives(
        self, slopes: Array, gaps: Array, y: Array, weights: Array
    ) -> tuple[Array, Array]:
        """The log likelihood's gradient and negative Hessian, in the slopes and the log gaps."""
        basis, n_slopes = self.basis, self.basis.size
        linear = (
            basis.combine(slopes) if self.offset is None else basis.combine(slopes) + self.offset
        )
        thresholds = np.cumsum(np.hstack([np.zeros((len(gaps), 1)), gaps]), axis=1)
        at_or_below = BINOMIAL.mean(thresholds.T[:, :, None] - linear)
        weighted = weights * y
        expected = (weighted[:-1] + weighted[1:]) * at_or_below
        residual, information = weighted[:-1] - expected, expected * (1 - at_or_below)

        def from_each_gap_up(by_threshold: Array) -> Array:
            """A gap moves every threshold above it."""
            return np.cumsum(by_threshold[:0:-1], axis=0)[::-1].swapaxes(0, 1)

        counts, pull = weighted[1:-1].sum(axis=2).T, 1 / np.expm1(gaps)
        gap_gradient = gaps * (from_each_gap_up(residual.sum(axis=2)) + counts * pull)
        gradient = np.hstack([-basis.project(residual.sum(axis=0)), gap_gradient])

        hessian = np.empty((len(weights), self.size, self.size))
        hessian[:, :n_slopes, :n_slopes] = basis.gram(information.sum(axis=0))
        across = -from_each_gap_up(np.array([basis.project(each) for each in information]))
        hessian[:, n_slopes:, :n_slopes] = across * gaps[:, :, None]
        hessian[:, :n_slopes, n_slopes:] = hessian[:, n_slopes:, :n_slopes].swapaxes(1, 2)
        place = np.arange(gaps.shape[1])
        among = from_each_gap_up(information.sum(axis=2))[:, np.maximum.outer(place, place)]
        among *= gaps[:, :, None] * gaps[:, None]
        # The logarithm's own curvature is left out where it would flatten the Hessian. It is zero
        # at the solution.
        among[:, place, place] += counts * pull * (1 + pull) * gaps**2 - np.minimum(gap_gradient, 0)
        hessian[:, n_slopes:, n_slopes:] = among
        return gradient, _made_positive(hessian)

    def is_drifting(self, last_step: Array, weights: Array) -> Array:
        change = self.predictor(last_step) + (0.0 if self.offset is None else self.offset)
        return np.max(np.abs(change) * (weights != 0), axis=(0, 2)) > DRIFT

    def labels(self, terms: Sequence[str], levels: Sequence[Any]) -> list[Coefficient]:
        slopes = [Coefficient(term, term) for term in terms[1:]]
        return slopes + [Coefficient(f"{lower}|{upper}", None) for lower, upper in pairwise(levels)]

    def to_reported(self, to_design: Array) -> Array:
        """The slopes, and then the thresholds, which take the intercept's place."""
        in_design = block_diag(to_design, np.eye(self.n_cuts - 1))
        intercept, slopes, later = np.split(in_design, [1, len(to_design)])
        return np.vstack([slopes, -intercept, later - intercept])


def _pull(gap: Rowwise) -> Rowwise:
    """The slope of log(1 - exp(-gap)), for a gap that is the same in every row."""
    value = 1 / np.expm1(np.maximum(value_of(gap)[:, :1], LEAST_GAP))
    return dual.chain(gap, value, lambda: -value * (1 + value))


def _made_positive(hessian: Array) -> Array:
    """A completed response can bend the likelihood upwards, where Newton's step would descend."""
    is_indefinite = np.linalg.eigvalsh(np.nan_to_num(hessian, posinf=0, neginf=0))[:, 0] < 0
    is_indefinite &= np.isfinite(hessian).all(axis=(1, 2))
    if is_indefinite.any():
        values, vectors = np.linalg.eigh(hessian[is_indefinite])
        hessian[is_indefinite] = vectors * np.abs(values)[:, None] @ vectors.swapaxes(1, 2)
    return hessian
