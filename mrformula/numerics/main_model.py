"""What every regression model offers, so that no estimator asks which one it holds."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from typing_extensions import Self

from mrformula.numerics.arrays import ALL, Array
from mrformula.numerics.basis import Basis
from mrformula.numerics.dual import Rowwise, slopes_of, unstacked, value_of
from mrformula.numerics.families import Family
from mrformula.numerics.newton import Solution, Tolerance
from mrformula.numerics.stack import Stage

DRIFT = 0.01  # of the linear predictor, in a step too flat to improve the fit


@dataclass(frozen=True)
class ScoreBlock:
    """Each row's score for the coefficients in `span`: its row of `basis`, times `residual`."""

    basis: Basis
    residual: Rowwise
    span: slice


@dataclass(frozen=True)
class Coefficient:
    """The labels of a reported coefficient."""

    name: str
    column: str | None  # of the design; a threshold has none
    level: Any = None  # of the response, where each has coefficients of its own


@dataclass(frozen=True, eq=False)
class MainModel(ABC):
    """A model for the mean of a response: a GLM, proportional odds or a multinomial logit.

    A factor's response is its levels' indicators, and its mean their probabilities, both stacked on
    a leading axis. Every score is linear in the response. So it may be given a prediction or a
    completed response, which can lie outside the family's range.
    """

    basis: Basis
    family: Family
    offset: Array | None = None

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of coefficients."""

    @abstractmethod
    def predictor_in(self, stage: Stage) -> Rowwise:
        """Each row's mean on the link's scale, at a stage's coefficients."""

    @abstractmethod
    def mean(self, eta: Rowwise) -> Rowwise: ...

    @abstractmethod
    def scores(self, eta: Rowwise, y: Rowwise) -> list[ScoreBlock]:
        """The estimating function, in blocks that cover the coefficients in order."""

    @abstractmethod
    def start(self, y: Array, weights: Array) -> Array:
        """Starting values (1, size), for one set of weights."""

    @abstractmethod
    def solve(self, y: Array, weights: Array, start: Array, tolerance: Tolerance) -> Solution:
        """Set the weighted sum of the scores to zero, for a batch of weights."""

    @abstractmethod
    def is_drifting(self, last_step: Array, weights: Array) -> Array:
        """Whether each fit stopped on a plateau that rises for ever, the mark of separation."""

    @abstractmethod
    def typical_effects(self, coef: Array, y: Array, rows: Array) -> Array:
        """Changes in the coefficients (size, any) whose squares sum to the variance due to `rows`.

        That variance is the model's own, for rows whose residuals say nothing about it.
        """

    @abstractmethod
    def labels(self, terms: Sequence[str], levels: Sequence[Any]) -> list[Coefficient]:
        """Those of the reported coefficients, given the design's columns and a factor's levels."""

    @abstractmethod
    def to_reported(self, to_design: Array) -> Array:
        """The matrix from `coef` to the reported coefficients, given that for `basis` alone."""

    def dispersion(self, y: Array, weights: Array) -> float:
        """The null model's, which makes a tolerance free of the response's units."""
        return 1.0

    def multiplier_size(self, eta: Array, rows: slice) -> float:
        """The typical factor by which the score multiplies a residual."""
        return 1.0

    def on(self, rows: slice) -> Self:
        offset = None if self.offset is None else self.offset[rows]
        return replace(self, basis=self.basis.on(rows), offset=offset)

    def at(self, rows: Array) -> Self:
        """The model on a list of rows, which unlike a range of them takes a copy."""
        offset = None if self.offset is None else self.offset[rows]
        return replace(self, basis=Basis(self.basis.columns.take(rows, axis=1)), offset=offset)

    def predictor(self, coef: Array) -> Array:
        return value_of(self.predictor_in(Stage(coef, None)))

    def fitted(self, coef: Array) -> Array:
        return value_of(self.mean(self.predictor(coef)))

    def record(
        self, stage: Stage, eta: Rowwise, y: Rowwise, rows: slice, weights: Rowwise | None
    ) -> None:
        """Tell a linearised stage that the weighted scores sum to zero over `rows`."""
        for score in self.scores(eta, y):
            # As a factor of their own, the weights need no copy of each of their slopes.
            stage.solves_each([score.basis], [weights], score.residual, rows, score.span)

    def score_matrix(self, coef: Array, y: Array) -> Array:
        """Each row's score at one set of coefficients: (size, n)."""
        scores = self.scores(self.predictor(coef), y)
        return np.vstack([score.basis.columns * value_of(score.residual) for score in scores])

    def gradients(self, coef: Array) -> Iterator[Array]:
        """The slope (size, n) of each row's mean in the coefficients; for a factor, by level."""
        stage = Stage(coef, np.ones(self.basis.length))
        for mean in unstacked(self.mean(self.predictor_in(stage))):
            gradient = np.zeros((self.size, self.basis.length))
            for predictor, slope in slopes_of(mean).items():
                gradient[predictor.span] += predictor.basis.columns * slope
            yield gradient

    def information(self, coef: Array, weights: Array) -> Array:
        """Fisher's: minus the slope of the summed scores, where the response equals its mean."""
        stage = Stage(coef, weights)
        self.record(stage, self.predictor_in(stage), self.fitted(coef), ALL, None)
        return -stage.own_jacobian


def is_drifting(basis: Basis, last_step: Array, weights: Array) -> Array:
    """Whether a step too flat to improve the fit still moves some row's linear predictor."""
    return np.max(np.abs(basis.combine(last_step)) * (weights != 0), axis=1) > DRIFT
