"""The response's range: which means of the missing are possible, and the link that keeps to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from mrformula.errors import FormulaError, check_option
from mrformula.numerics.arrays import Array, rows_by_cell
from mrformula.numerics.families import BINOMIAL, POISSON, Family
from mrformula.problem.compiled import Compiled
from mrformula.problem.problem import Problem

ShiftScale: TypeAlias = Literal["response", "link"]

MOST_LEVELS = 8  # of a variable whose levels' means are checked one by one
FEWEST_ROWS = 5  # in such a level
ROUNDING = 1e-6
BOUNDED_LINKS = ("logit", "probit", "cloglog", "loglog", "cauchit")


def range_of(problem: Problem) -> tuple[float, float] | None:
    """That of the response's mean, if it is bounded."""
    if not problem.shifts_means:
        return None
    if problem.spec.family.name in ("poisson", "gamma", "inverse_gaussian"):
        return 0, np.inf
    return (0, 1) if problem.is_proportion else None


def link_for_shifts(problem: Problem) -> Family | None:
    """A link under which no shift leaves the response's range. None is the identity."""
    family = problem.spec.family
    if range_of(problem) == (0, 1):
        return family if family.link_name in BOUNDED_LINKS else BINOMIAL
    is_log = problem.shifts_means and family.link_name == "log"
    return POISSON if range_of(problem) or is_log else None


def check_scale(compiled: Compiled, scale: ShiftScale) -> None:
    check_option("scale", scale, get_args(ShiftScale))
    if scale == "response" or link_for_shifts(compiled.problem) is None:
        return
    if compiled.modelled:
        raise FormulaError(
            'scale="link" moves each missing response\'s prediction, which needs its covariates. '
            f"Leave it out, or fill the gaps in {compiled.modelled[0]!r}."
        )
    if lacking := _lacking_candidate(compiled.problem):
        raise FormulaError(
            'scale="link" moves the prediction of each missing response, and this fit has none. '
            f"Fit with {lacking}."
        )


def _lacking_candidate(problem: Problem) -> str | None:
    if any(step.outcome for step in problem.fitted_steps):
        return None
    argument = "missing_outcome=" if problem.has_arms else "outcome="
    return f"a candidate in {argument} and a method that uses it, as the default does"


def impossible_in_words(compiled: Compiled, cause: str, mean: float) -> str:
    """The warning, where `cause` would take some of the missing responses to `mean`."""
    lacking = _lacking_candidate(compiled.problem)
    remedy = (
        'Use scale="link", which keeps them in range' + (f", with {lacking}." if lacking else ".")
        if not compiled.modelled
        else 'Use a smaller departure; scale="link" needs complete covariates.'
    )
    kind = "proportion" if range_of(compiled.problem) == (0, 1) else "mean"
    return (
        f"{cause} would take a {kind} among the missing values of {compiled.response.name} to "
        f"{mean:.3g}, which is impossible. The estimates there describe no data that could exist. "
        f"{remedy}"
    )


@dataclass(frozen=True)
class MissingGroups:
    """The missing responses, in groups whose means must each lie in the response's range."""

    members: list[Array]  # positions among the problem's rows
    weights: Array
    bounds: tuple[float, float]

    @classmethod
    def of(cls, compiled: Compiled, moved: Sequence[Array]) -> MissingGroups | None:
        """Those that the masks in `moved` treat alike, within each arm or visit.

        Each is divided again by the levels of each of the main formula's factors. It is None if the
        response has no bounds, or none is moved.
        """
        problem = compiled.problem
        rows = np.flatnonzero(problem.may_depart & np.any(moved, axis=0))
        if (bounds := range_of(problem)) is None or not rows.size:
            return None
        step = np.searchsorted([each.at_risk.start for each in problem.steps], rows, "right")
        alike = [(step, len(problem.steps) + 1), *((1 * mask[rows], 2) for mask in moved)]
        cells = rows_by_cell(len(rows), alike)
        for name in {x for each in compiled.encoding.memories for x in each.variables}:
            codes, levels = pd.factorize(compiled.rows.table.column(name))
            if len(levels) <= MOST_LEVELS:
                factor = 1 + codes[compiled.order][rows], 1 + len(levels)
                finer = rows_by_cell(len(rows), [*alike, factor])
                cells += [cell for cell in finer if len(cell) >= FEWEST_ROWS]
        return cls([rows[cell] for cell in cells], problem.weights, bounds)

    def means(self, values: Array) -> Array:
        return np.array([np.average(values[x], weights=self.weights[x]) for x in self.members])

    def worst(self, means: Array) -> float | None:
        """The mean that lies furthest out of range, if any does."""
        excess = np.abs(means - np.clip(means, *self.bounds))
        return float(means[excess.argmax()]) if (excess > ROUNDING).any() else None
