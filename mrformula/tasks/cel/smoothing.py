"""The variables that conditional empirical likelihood conditions on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mrformula.errors import DataError, DataWarning, FormulaError, listing, warn
from mrformula.frames.columns import as_numbers
from mrformula.frames.times import time_kind
from mrformula.numerics.arrays import Array
from mrformula.problem.compiled import Compiled
from mrformula.problem.problem import Problem

MOST_DISCRETE_VALUES = 5
MOST_CONTINUOUS = 3
LEAST_CELL = 20
MOST_KERNEL_ENTRIES = 20_000**2


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalProblem(Problem):
    cells: list[Array]  # rows that match on the discrete variables
    points: Array  # (n, continuous variables), standardised

    @property
    def refit_entries(self) -> None:
        return None


def with_kernel(compiled: Compiled, *named: Sequence[str]) -> Compiled:
    """Add cells and standardised points, from the variables rather than the design's columns."""
    table, order = compiled.rows.table, compiled.order
    discrete, continuous = _classify(compiled, *named)
    cells = compiled.cells(discrete)
    sizes = np.array([len(cell) for cell in cells])
    points = np.empty((len(order), len(continuous)))
    for position, name in enumerate(continuous):
        values = as_numbers(table.column(name))[order]
        centred = values - np.average(values, weights=compiled.problem.weights)
        spread = np.sqrt(np.average(centred**2, weights=compiled.problem.weights))
        points[:, position] = centred / (spread or 1.0)

    if continuous and (entries := int((sizes**2).sum())) > MOST_KERNEL_ENTRIES:
        raise DataError(
            f"The kernel for {len(order):,} rows has {entries:,} entries, and cel_glm stops at "
            f"{MOST_KERNEL_ENTRIES:,} (20,000 rows in one cell). Use mr_glm, whose time is linear "
            "in the rows."
        )
    if len(continuous) > MOST_CONTINUOUS:
        warn(
            f"A kernel on {len(continuous)} continuous covariates ({listing(continuous)}) finds "
            f"few neighbours; it is tested up to {MOST_CONTINUOUS}. Use fewer, or use mr_glm.",
            DataWarning,
        )
    respondents = np.array([(c < compiled.problem.step.observed.stop).sum() for c in cells])
    if (small := respondents < LEAST_CELL).any():
        warn(
            f"{small.sum()} of the {len(sizes)} cells of {listing(discrete) or 'the data'} have "
            f"fewer than {LEAST_CELL} observed responses (the least has {respondents.min()}), too "
            "few for a kernel. Merge levels, name a variable in continuous=, or use mr_glm.",
            DataWarning,
        )
    note = (
        f"Kernel on {', '.join(continuous) or 'no variable'}; exact matching on "
        f"{', '.join(discrete) or 'no variable'}."
    )
    problem = LocalProblem(**vars(compiled.problem), cells=cells, points=points)
    return replace(compiled, problem=problem, notes=[*compiled.notes, note])


def _classify(
    compiled: Compiled, matched: Sequence[str], smoothed: Sequence[str]
) -> tuple[list[str], list[str]]:
    table, memories = compiled.rows.table, compiled.encoding.memories
    variables = list(dict.fromkeys(name for each in memories for name in each.variables))
    for name in (*matched, *smoothed):
        if name not in variables or (name in matched and name in smoothed):
            raise FormulaError(
                f"{name!r} must be a variable of the main formula ({listing(variables)}), named "
                "in only one of discrete= and continuous=."
            )
    discrete = []
    for name in variables:
        column = table.column(name)
        is_numeric = column.dtype in (float, bool) or time_kind(column)
        if name in smoothed:
            if not is_numeric:
                raise DataError(f"{name!r} is not numeric, so it cannot be in continuous=.")
            continue
        counts = [len(m.levels or ()) for each, m in memories.items() if name in each.variables]
        distinct = column.nunique()
        few = distinct <= MOST_DISCRETE_VALUES or distinct in counts
        if few or not is_numeric or name in matched:
            discrete.append(name)
    return discrete, [name for name in variables if name not in discrete]
