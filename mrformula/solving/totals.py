"""Stages for many totals at once, and for functions of them that involve no row."""

from collections.abc import Callable, Sequence

import numpy as np

from mrformula.numerics.arrays import Array, blocks
from mrformula.numerics.basis import Basis
from mrformula.numerics.stack import Stage
from mrformula.solving.solver import Solver

STEP = 1e-7  # of a stage's largest coefficient
PROBES_PER_BATCH = 128


def totals(solver: Solver, basis: Basis, rows: slice, values: Array | None = None) -> Stage:
    """The weighted sum over `rows` of each column, times any `values`."""
    stage = solver.stack.add(basis.on(rows).project(solver.weights_on(rows, values)))
    if stage.is_recorded:
        stage.solves(basis, np.ones(()) if values is None else values, rows)
        stage.own_jacobian -= np.eye(stage.size)
    return stage


def function_of(
    solver: Solver, groups: Sequence[Sequence[Stage]], function: Callable[..., Array]
) -> Stage:
    """`function` is given each group's coefficients (B, stages, k), and returns (B, p).

    Its derivative is numerical: a batch in which each member moves one coefficient. A coefficient
    of exactly zero is taken to be a total with no terms, which no weights would move.
    """
    inputs = [np.stack([each.coef for each in group], axis=1) for group in groups]
    stage = solver.stack.add(function(*inputs))
    if not stage.is_recorded:
        return stage
    stage.own_jacobian -= np.eye(stage.size)
    for number, group in enumerate(groups):
        step, moving = STEP * np.abs(inputs[number]).max(), np.flatnonzero(inputs[number])
        slopes = np.zeros((inputs[number].size, stage.size))
        for part in blocks(len(moving), PROBES_PER_BATCH):
            count = len(moving[part]) + 1  # the first stays where it is
            probes = [np.repeat(each, count, axis=0) for each in inputs]
            probes[number].reshape(count, -1)[np.arange(1, count), moving[part]] += step
            values = function(*probes)
            slopes[moving[part]] = (values[1:] - values[0]) / step
        stage.jacobian |= dict(zip(group, np.split(slopes.T, len(group), axis=1), strict=True))
    return stage
