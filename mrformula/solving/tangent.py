"""Per-row values as linear functions of the case weights, for when refitting them is too slow.

The full fit finds each row's influence on every coefficient, and the values' slopes in those. A
refit then costs a few products, however long the values took, and their inputs are not kept.
The sandwich is unchanged, and a refit's error is of second order.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from operator import mul

import numpy as np

from mrformula.numerics.basis import Basis, Ones
from mrformula.numerics.dual import Rowwise, slopes_of, value_of
from mrformula.numerics.stack import Stage
from mrformula.solving.solver import Solver


class Tangent:
    def __init__(self, linearised: Solver, values: Sequence[Rowwise]) -> None:
        slopes = list(map(slopes_of, values))
        keys = list(dict.fromkeys(key for each in slopes for key in each))
        stages: list[Stage] = list(dict.fromkeys(key.stage for key in keys))
        *edges, size = [0, *accumulate(stage.size for stage in stages)]
        starts = dict(zip(stages, edges, strict=True))
        loadings = [(each, np.eye(size, each.size, -start)) for each, start in starts.items()]
        self._weights = linearised.case_weights
        self._influence = Basis(linearised.stack.influence(loadings) / self._weights)
        # Keys of a lone coefficient go last, so that a refit can take them all in one product.
        keys.sort(key=lambda key: isinstance(key.basis, Ones))
        self._n_wide = sum(not isinstance(key.basis, Ones) for key in keys)
        self._predictors = []
        for key in keys:
            start = starts[key.stage] + key.span.indices(key.stage.size)[0]
            self._predictors.append((key.basis, slice(start, start + key.basis.size)))
        self._values = [value_of(each) for each in values]
        self._slopes = [np.zeros((len(keys), self._weights.size)) for _ in values]
        for table, by_predictor in zip(self._slopes, slopes, strict=True):
            for place, key in enumerate(keys):
                table[place] = by_predictor.get(key, 0.0)

    def at(self, solver: Solver) -> list[Rowwise]:
        """The values under the solver's case weights."""
        weights = solver.case_weights
        weights = weights * (self._weights.sum() / weights.sum(axis=1, keepdims=True))
        stage = solver.stack.add(self._influence.project(weights - self._weights))
        if stage.is_recorded:
            stage.solves(self._influence, np.ones(()))
            stage.own_jacobian -= np.eye(stage.size)
        split = len(self._predictors) if stage.is_recorded else self._n_wide
        changes = [stage.predictor(basis, span) for basis, span in self._predictors[:split]]
        lone = stage.coef[:, [span.start for _, span in self._predictors[split:]]]
        return [
            sum(map(mul, changes, slopes), start=value + lone @ slopes[split:])
            for value, slopes in zip(self._values, self._slopes, strict=True)
        ]
