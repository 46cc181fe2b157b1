"""The covariates' distribution where some are missing, as weighted rows to average over.

The mean of any g is that of a + R w (g - a), where a is a chain's expectation of g. It is right if
the chain is, or the weights w are. It is also a weighted sum of g: over the complete rows, with
weight w, and over every row at each of the chain's nodes, with 1 - R w times the node's chance.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mrformula.methods.registry import METHODS
from mrformula.numerics.arrays import Array
from mrformula.numerics.basis import Ones
from mrformula.numerics.dual import Rowwise, summed, value_of
from mrformula.solving.solver import Solver
from mrformula.tasks.covariates.expectations import FittedChain
from mrformula.tasks.covariates.joint import CovariateProblem, JointModel
from mrformula.tasks.covariates.predictors import total
from mrformula.tasks.covariates.quadrature import choose_nodes


@dataclass(frozen=True)
class Completion:
    rows: Array  # the problem's row behind each of these; the complete rows come first
    weights: Array
    columns: dict[str, pd.Series]  # of the variables that a chain filled in
    # From a value in each of these rows, to the influence of the problem's rows on its weighted
    # sum by way of the fitted models.
    influence: Callable[[Array], Array]
    chain: str | None


class _Integrated:
    """A fitted chain, with its nodes."""

    def __init__(self, problem: CovariateProblem, solver: Solver, joint: JointModel) -> None:
        self.joint, self.nodes = joint, choose_nodes(problem, joint, ())
        chain = FittedChain(problem, solver, joint, ())
        self._weights = [chain.weights(block) for block in self.nodes.blocks]
        self._total = summed(map(total, self._weights))
        self.chances = np.hstack([value_of(w) for w in self._weights])[0] / value_of(self._total)

    def expected(self, values: Array) -> Rowwise:
        """Each row's expectation of `values` (nodes, rows)."""
        ends = np.cumsum([value_of(each).shape[1] for each in self._weights])
        parts = zip(self._weights, np.split(values, ends[:-1]), strict=True)
        return summed(total(weights * part) for weights, part in parts) / self._total

    @property
    def error(self) -> float:
        """In predicting the complete rows' design. No chain does better than a right one."""
        main = self.joint.main
        moving = np.hstack([block.main.moving for block in self.nodes.blocks])
        errors = (moving * self.chances).sum(axis=1) - main.observed.basis.columns[
            main.fixed.size :
        ]
        return float((errors[:, main.sample.complete] ** 2).sum())

    def columns(self) -> dict[str, pd.Series]:
        sample, completed = self.joint.main.sample, {}
        for position, link in enumerate(self.joint.links):
            name, values = link.variable.name, [x.values[position] for x in self.nodes.blocks]
            column = link.variable.column(np.hstack(values).ravel())
            column = sample.within_range(name, column) if self.nodes.is_clipped else column
            completed[name] = pd.concat(
                [sample.complete_rows.column(name), column], ignore_index=True
            )
        return completed


def completion_of(problem: CovariateProblem, joints: Sequence[JointModel]) -> Completion:
    """With the best of `joints`. Without any, the complete rows stand for all by their weights."""
    method, every, complete = METHODS[problem.spec.method], problem.weights, problem.step.observed
    solver, rows = Solver(every[None], linearise=True), np.arange(problem.length)
    with np.errstate(all="ignore"):
        w = method.scaled_equation(method.fit_step(problem, problem.step, solver), solver).weights
        chains = (_Integrated(problem, solver, joint) for joint in joints)
        best = min(chains, key=lambda chain: chain.error, default=None)
    assert w is not None, "a method for missing covariates weights its rows"

    def influence(values: Array) -> Array:
        at_complete_rows, at_nodes = np.split(values, [complete.stop])
        terms = w * np.pad(at_complete_rows, (0, problem.length - len(at_complete_rows)))
        if best is not None:
            terms = terms + (1 - w) * best.expected(at_nodes.reshape(-1, problem.length))
        return solver.stack.indirect_influence(Ones.of_length(problem.length), terms * every)[0]

    weights = every * np.ravel(value_of(w))
    if best is None:
        return Completion(rows[complete], weights[complete], {}, influence, None)
    return Completion(
        np.concatenate([rows[complete], np.tile(rows, len(best.chances))]),
        np.concatenate([weights[complete], ((every - weights) * best.chances).ravel()]),
        best.columns(),
        influence,
        best.joint.label,
    )
