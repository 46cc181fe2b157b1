"""An estimate is a labelled array. All that follows a fit selects, contrasts or transforms one."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from mrformula.errors import FormulaError
from mrformula.inference.labels import Cell, Label, in_cell, level_title, units_of
from mrformula.inference.refits import Reweightings
from mrformula.inference.rubin import Pooled
from mrformula.inference.scales import (
    DIFFERENCE,
    PROPORTIONS,
    SCALES_OF_UNITS,
    ContrastScale,
    units_of_contrast,
)
from mrformula.numerics.arrays import Array

# From rows of values (draws, p), the first of which is the estimate, to the function at each row
# (draws, q) and its Jacobian at the first (q, p).
Differentiable: TypeAlias = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Contrast:
    """A weight for each of some levels."""

    weights: Mapping[Any, float]
    name: str = ""  # the default names the pair
    level: Any = None
    reference: Any = None

    @classmethod
    def of_pair(cls, level: Any, reference: Any) -> Contrast:
        return cls({level: 1, reference: -1}, level=level, reference=reference)

    def pair(self, scale: ContrastScale) -> tuple[Any, Any]:
        """The levels with the weights 1 and -1, for a scale that can compare nothing else."""
        weights = {level: weight for level, weight in self.weights.items() if weight}
        if sorted(weights.values()) != [-1, 1]:
            raise FormulaError(
                f"scale={scale.name!r} compares two arms, so {self.name!r} must give one the "
                "weight 1 and another -1. For other weights, use another scale."
            )
        return max(weights, key=weights.__getitem__), min(weights, key=weights.__getitem__)


@dataclass(frozen=True)
class LevelsInCell:
    """The levels of one variable in one cell, which can be contrasted with each other."""

    variable: str
    cell: Cell
    units: str
    # Each level's place among the estimates. A reference that they are contrasted with has none.
    places: dict[Any, int | None]
    compares: str  # the units of the levels' own estimates, even if these are contrasts already


@dataclass(frozen=True)
class Estimates:
    """Values on the scale of their tests, so that ratios are held as their logarithms."""

    labels: list[Label]
    values: Array
    covariance: Array
    scale: ContrastScale = DIFFERENCE
    draws: Array | None = None  # (replicates, p), after a bootstrap
    reweightings: Reweightings | None = None
    pooled: Pooled | None = None

    @property
    def names(self) -> list[str]:
        return [label.name for label in self.labels]

    @property
    def units(self) -> str:
        """Those of them all, but for any nuisance parameter."""
        return units_of(self.labels)

    @property
    def are_proportions(self) -> bool:
        return self.units in PROPORTIONS

    @property
    def are_effects(self) -> bool:
        """Whether they compare something, and are not the means or risks of levels."""
        return self.units not in SCALES_OF_UNITS

    @property
    def errors(self) -> Array:
        return np.sqrt(np.abs(np.diag(self.covariance)))

    @property
    def cells(self) -> list[Cell]:
        """The distinct ones, in order."""
        return list({tuple(label.cell.items()): label.cell for label in self.labels}.values())

    @property
    def with_draws(self) -> Array:
        """The estimates, and below them any bootstrap replicates."""
        return self.values[None] if self.draws is None else np.vstack([self.values, self.draws])

    def transform(self, function: Differentiable, labels: list[Label]) -> Estimates:
        """A smooth function of the estimates, by the delta method. There is no other copy of it."""
        with np.errstate(all="ignore"):  # a replicate may leave the function's domain
            values, jacobian = function(self.with_draws)
        return replace(
            self,
            labels=labels,
            values=values[0],
            covariance=jacobian @ self.covariance @ jacobian.T,
            draws=None if self.draws is None else values[1:],
            reweightings=self.reweightings and self.reweightings.combined(jacobian),
            pooled=self.pooled and replace(self.pooled.combined(jacobian), params=values[0]),
        )

    def combine(self, matrix: Array, labels: list[Label]) -> Estimates:
        """The linear combinations in the rows of `matrix`."""
        return self.transform(lambda rows: (rows @ matrix.T, matrix), labels)

    def take(self, places: Sequence[int]) -> Estimates:
        """Some of the estimates. Unlike a combination, it is not spoilt by NaN in the others."""
        chosen = np.array(places, dtype=int)
        picks = np.eye(len(self.values))[chosen]
        return replace(
            self,
            labels=[self.labels[place] for place in places],
            values=self.values[chosen],
            covariance=self.covariance[np.ix_(chosen, chosen)],
            draws=None if self.draws is None else self.draws[:, chosen],
            reweightings=self.reweightings and self.reweightings.combined(picks),
            pooled=self.pooled and self.pooled.combined(picks),
        )

    def finite(self) -> Estimates:
        """Without those that are NaN, as a subgroup's is if it could not be fitted."""
        is_finite = np.isfinite(self.values)
        return self if is_finite.all() else self.take(np.flatnonzero(is_finite).tolist())

    def places(self, **cell: Any) -> list[int]:
        """Where the estimates in a cell stand."""
        return [p for p, label in enumerate(self.labels) if cell.items() <= label.cell.items()]

    def select(self, **cell: Any) -> Estimates:
        """The estimates in a cell, such as measure="risk", which their labels then leave unsaid."""
        if not cell:
            return self
        chosen = self.take(self.places(**cell))
        labels = [
            replace(label, cell={key: label.cell[key] for key in label.cell if key not in cell})
            for label in chosen.labels
        ]
        return replace(chosen, labels=labels)

    def levels_by_cell(self) -> list[LevelsInCell]:
        """Empty unless the estimates are of arms or levels."""
        cells: dict[tuple[Any, ...], LevelsInCell] = {}
        for place, label in enumerate(self.labels):
            if label.level is None:
                continue
            places = dict.fromkeys([] if label.reference is None else [label.reference])
            first = LevelsInCell(
                variable=label.variable,
                cell=label.cell,
                units=label.units,
                places=places,
                compares=label.compares or label.units,
            )
            key = (label.variable, *label.cell.items())
            cells.setdefault(key, first).places[label.level] = place
        return list(cells.values())

    def contrast(
        self, wanted: Callable[[LevelsInCell], Sequence[Contrast]], scale: ContrastScale
    ) -> Estimates:
        """The `wanted` contrasts of the levels in each cell. A ratio's weights apply to logs."""
        if self.scale.compares_ranks:  # as between subgroups
            return self.as_shown().contrast(wanted, scale)
        if scale.compares_ranks:
            return self._wins(wanted, scale)
        rows, labels = [], []
        for levels in self.levels_by_cell():
            for contrast in wanted(levels):
                row = np.zeros(len(self.values))
                for level, weight in contrast.weights.items():
                    if (place := levels.places[level]) is not None:
                        row[place] = weight
                rows.append(row)
                labels.append(_label_of(contrast, levels, scale))
        if not scale.is_ratio:
            labels = [replace(label, share_of=self.labels[0].share_of) for label in labels]
        # An estimate that no contrast uses may have no logarithm.
        used = np.flatnonzero(np.any(rows, axis=0))
        return self.take(used.tolist())._linked(scale).combine(np.array(rows)[:, used], labels)

    def _wins(
        self, wanted: Callable[[LevelsInCell], Sequence[Contrast]], scale: ContrastScale
    ) -> Estimates:
        """For each pair, the chance that one arm ranks above the other, with half of any tie."""
        key = self.labels[0].share_of
        by_cell: dict[tuple[Any, ...], list[LevelsInCell]] = defaultdict(list)
        for levels in self.levels_by_cell():
            cell = {name: value for name, value in levels.cell.items() if name != key}
            by_cell[tuple(cell.items())].append(replace(levels, cell=cell))
        pairs, labels = [], []
        for ranks in by_cell.values():
            for contrast in wanted(ranks[0]):
                pairs.append([[each.places[arm] for each in ranks] for arm in contrast.pair(scale)])
                labels.append(_label_of(contrast, ranks[0], scale))
        return self.transform(partial(win_probabilities, pairs), labels)._linked(scale)

    def _linked(self, scale: ContrastScale) -> Estimates:
        if scale == self.scale:
            return self
        scale.check(self.values, self.names)
        linked = self.transform(
            lambda rows: (scale.link(rows), np.diag(scale.slope(rows[0]))), self.labels
        )
        return replace(linked, scale=scale)

    def as_shown(self) -> Estimates:
        """With ratios in place of their logarithms."""
        if not self.scale.is_ratio:
            return self
        slopes = np.diag(self.scale.slope_of_shown(self.scale.shown(self.values)))
        ratios = self.transform(lambda logs: (self.scale.shown(logs), slopes), self.labels)
        return replace(ratios, scale=DIFFERENCE)


def win_probabilities(pairs: Sequence[Sequence[Any]], shares: Array) -> tuple[Array, Array]:
    """P(a > b) + P(a = b) / 2, where a pair has the places of a's shares and of b's, in order."""
    values, jacobian = np.empty((len(shares), len(pairs))), np.zeros((len(pairs), shares.shape[1]))
    for number, (first, second) in enumerate(pairs):
        wins = np.tri(len(first)) - np.eye(len(first)) / 2
        values[:, number] = np.einsum("di,ij,dj->d", shares[:, first], wins, shares[:, second])
        jacobian[number, first] = wins @ shares[0, second]
        jacobian[number, second] = shares[0, first] @ wins
    return values, jacobian


def against(reference: Any) -> Callable[[LevelsInCell], list[Contrast]]:
    """Each other level against `reference`, for `Estimates.contrast`."""
    return lambda levels: [
        Contrast.of_pair(level, reference) for level in levels.places if level != reference
    ]


def _label_of(contrast: Contrast, levels: LevelsInCell, scale: ContrastScale) -> Label:
    title = contrast.name or level_title(levels.variable, contrast.level, contrast.reference)
    return Label(
        name=in_cell(title, levels.cell),
        units=units_of_contrast(levels.units, scale),
        variable=levels.variable,
        level=contrast.level,
        reference=contrast.reference,
        cell=levels.cell,
        compares=levels.compares,
    )
