"""What a fit predicts in each row, as a function of its parameters: a mean or a probability."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import cycle, islice

import numpy as np
from scipy.special import logit

from mrformula.analysis.estimates.reported import estimated
from mrformula.analysis.margins.population import Design, predictor_for
from mrformula.analysis.record import Predictor, Record
from mrformula.inference.labels import Cell
from mrformula.numerics.arrays import Array, blocks
from mrformula.numerics.basis import Basis
from mrformula.numerics.families import BINOMIAL, Family
from mrformula.numerics.main_model import MainModel
from mrformula.problem.levels import model_of_levels

STEP = 1e-4  # in the log odds, for a numerical derivative


@dataclass(frozen=True)
class MeanFunction(ABC):
    """`coef` holds the parameters at `places`, with a row for each draw unless it is a vector.

    `change` is the derivative of a design in some variable, which a slope is taken along.
    """

    cell: Cell  # its quantile or level, where the fit predicts several things
    places: list[int]
    family: Family  # whose link gives the scale of its intervals

    @abstractmethod
    def mean(self, design: Design, coef: Array) -> Array: ...

    @abstractmethod
    def gradient(self, design: Design, coef: Array) -> Array:
        """Of the mean in the parameters: (parameters, n)."""

    @abstractmethod
    def slope(self, design: Design, change: Design, coef: Array) -> Array: ...

    @abstractmethod
    def slope_gradient(self, design: Design, change: Design, coef: Array) -> Array: ...

    @abstractmethod
    def linked(self, design: Design, coef: Array) -> tuple[Array, Array]:
        """The link of the mean, and its gradient."""


@dataclass(frozen=True)
class LinkedMean(MeanFunction):
    """The inverse link of one linear predictor."""

    def mean(self, design: Design, coef: Array) -> Array:
        return self.family.mean(design.predictor(coef))

    def gradient(self, design: Design, coef: Array) -> Array:
        eta = design.predictor(coef)
        return design.columns * self.family.slope(eta, self.family.mean(eta))

    def slope(self, design: Design, change: Design, coef: Array) -> Array:
        eta = design.predictor(coef)
        return self.family.slope(eta, self.family.mean(eta)) * change.predictor(coef)

    def slope_gradient(self, design: Design, change: Design, coef: Array) -> Array:
        _, first, second = derivatives(self.family, design.predictor(coef))
        return change.columns * first + design.columns * (second * change.predictor(coef))

    def linked(self, design: Design, coef: Array) -> tuple[Array, Array]:
        return design.predictor(coef), design.columns


@dataclass(frozen=True)
class LevelProbability(MeanFunction):
    """That of one level, under proportional odds or a multinomial logit."""

    predictor: Predictor
    position: int  # of the level

    def mean(self, design: Design, coef: Array) -> Array:
        model, to_model = _main_model(self.predictor, design)
        fitted = model.fitted(np.atleast_2d(coef) @ to_model.T)[self.position]
        return fitted.reshape(*coef.shape[:-1], -1)

    def gradient(self, design: Design, coef: Array) -> Array:
        model, to_model = _main_model(self.predictor, design)
        by_level = model.gradients(coef[None] @ to_model.T)
        return to_model.T @ next(islice(by_level, self.position, None))

    def slope(self, design: Design, change: Design, coef: Array) -> Array:
        below, above, width = self._either_side(design, change, np.atleast_2d(coef)[0])
        return (self.mean(above, coef) - self.mean(below, coef)) / width

    def slope_gradient(self, design: Design, change: Design, coef: Array) -> Array:
        below, above, width = self._either_side(design, change, coef)
        return (self.gradient(above, coef) - self.gradient(below, coef)) / width

    def linked(self, design: Design, coef: Array) -> tuple[Array, Array]:
        probability = np.clip(self.mean(design, coef), 1e-300, 1 - 1e-16)
        return logit(probability), self.gradient(design, coef) / (probability * (1 - probability))

    def _either_side(
        self, design: Design, change: Design, coef: Array
    ) -> tuple[Design, Design, Array]:
        """A step each way along `change`, which moves each row's log odds by at most STEP."""
        slopes = linear_predictors(self.predictor, change, coef)
        step = STEP / (np.abs(slopes).max(axis=0) + 1e-8 * np.abs(change.columns).max() + 1e-100)
        below, above = (
            Design(design.columns + move * change.columns, design.offset + move * change.offset)
            for move in (-step, step)
        )
        return below, above, 2 * step


def _main_model(predictor: Predictor, design: Design) -> tuple[MainModel, Array]:
    """The model of a factor on these rows, and the matrix from the parameters to its own."""
    is_present = np.ones(len(predictor.levels), dtype=bool)
    model = model_of_levels(Basis(design.columns), predictor.family, design.offset, is_present)
    return model, np.linalg.inv(model.to_reported(np.eye(len(design.columns))))


def mean_functions(record: Record) -> list[MeanFunction]:
    """One for each quantile or level, or else a single one."""
    predictor = predictor_for(record)
    cells = [{predictor.level_key: level} for level in predictor.levels] or estimated(record).cells
    places = list(range(len(record.params)))
    if predictor.family.is_categorical:
        return [
            LevelProbability(cell, places, BINOMIAL, predictor, position)
            for position, cell in enumerate(cells)
        ]
    spans = blocks(len(places), len(predictor.encoding.names))
    # The shares of an earlier release have no levels here, and so no cells of their own.
    pairs = zip(cycle(cells), spans)
    return [LinkedMean(cell, places[span], predictor.family) for cell, span in pairs]


def linear_predictors(predictor: Predictor, design: Design, params: Array) -> Array:
    """x'b, with a row for each set of slopes. Proportional odds has one, without its thresholds."""
    names = predictor.encoding.names
    if predictor.family.name == "ordinal":
        params = np.concatenate([[0.0], params[: len(names) - 1]])
    return design.predictor(params.reshape(-1, len(names)))


def derivatives(family: Family, eta: Array) -> tuple[Array, Array, Array]:
    """The mean, and its first two derivatives in the linear predictor."""
    mean = family.mean(eta)
    first = np.broadcast_to(family.slope(eta, mean), eta.shape)
    return mean, first, family.link.inverse_deriv2(eta)
