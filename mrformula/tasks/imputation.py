"""Multiply robust multiple imputation from donors: Chen and Haziza (2019), Section 3."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mrformula.errors import ConvergenceError, DataError, FormulaError
from mrformula.formula.parsing import parse
from mrformula.frames.columns import plain_level
from mrformula.methods.registry import METHODS
from mrformula.numerics.arrays import Array
from mrformula.numerics.dual import Rowwise, value_of
from mrformula.numerics.families import GAUSSIAN
from mrformula.numerics.neighbors import draw_neighbors
from mrformula.problem.compiled import Compiled
from mrformula.problem.inputs import Inputs
from mrformula.problem.problem import Problem
from mrformula.problem.response import response_of
from mrformula.problem.specification import Specification
from mrformula.solving.solver import Log, Solver, WarmStart
from mrformula.tasks.findings import Findings
from mrformula.tasks.regression import Mean, compile_regression

MOST_REDRAWS = 20


@dataclass(frozen=True)
class Donors(Findings):
    tag = "donors"

    neighbors: int


@dataclass(frozen=True)
class Imputation(Mean):
    """The problem of a mean, whose gaps are filled from donors rather than weighted for."""

    name, title, has_link = "impute", "Multiple Imputation", True

    by: tuple[str, ...] = ()

    def compile(self, spec: Specification, inputs: Inputs) -> Compiled:
        return compile_regression(spec, inputs, GAUSSIAN, {"by=": self.by})


def imputed_column(compiled: Compiled, by: tuple[str, ...]) -> str:
    """The column that donors fill. A transform of it, such as log(y), only guides the matching."""
    spec = compiled.problem.spec
    response = response_of(parse(spec.formula, compiled.rows.table.names))
    if len(response.variables) > 1:
        raise FormulaError(f"{response.name!r} reads several columns. Compute it as one first.")
    if response.variables[0] in by:
        raise FormulaError(f"by= names the response {response.name!r}. Remove it there.")
    return response.variables[0]


def donor_groups(compiled: Compiled, by: tuple[str, ...]) -> list[Array]:
    """The problem's rows in groups that agree on `by`, each with a donor if it needs one."""
    table, groups = compiled.rows.table, compiled.cells(by)
    n_complete = compiled.problem.step.observed.stop
    if empty := [group for group in groups if group[0] >= n_complete]:
        first = compiled.order[empty[0][0]]
        values = ", ".join(f"{name} = {plain_level(table.column(name)[first])!r}" for name in by)
        raise DataError(
            f"{len(empty)} of the {len(groups)} groups of by= have no donor, such as {values}, "
            f"where the response is missing in all {len(empty[0])} rows. Merge levels, or match on "
            "less."
        )
    return groups


@dataclass(frozen=True)
class Imputer:
    problem: Problem
    warm_starts: list[WarmStart]
    scores: Array  # Step 1: (n, 2), scaled so that equation 15 is Euclidean distance
    outcome_weight: float
    groups: list[Array]  # the rows within which donors are matched

    @classmethod
    def prepare(
        cls, problem: Problem, outcome_weight: float, groups: list[Array]
    ) -> tuple[Imputer, Log]:
        solver = Solver(problem.weights[None])
        scores = _scores(problem, solver, outcome_weight)
        return cls(problem, solver.warm_starts, scores, outcome_weight, groups), solver.log

    def draw(self, sizes: Sequence[int], seed: np.random.SeedSequence) -> tuple[Array, int]:
        """Steps 2 to 5: for each neighbourhood size, every recipient's donor; and the redraws."""
        rng = np.random.default_rng(seed)
        counts, scores, redraws = self._resample(rng)
        n_complete = self.problem.step.observed.stop
        donors = np.empty((len(sizes), self.problem.length - n_complete), dtype=np.intp)
        for group in self.groups:
            respondents, recipients = group[group < n_complete], group[group >= n_complete]
            if not recipients.size:
                continue
            pool = np.repeat(respondents, counts[respondents])
            pool = pool if pool.size else respondents  # a small group that the resample missed
            chosen = draw_neighbors(
                scores.take(pool, axis=0), self.scores.take(recipients, axis=0), sizes, rng
            )
            donors[:, recipients - n_complete] = pool[chosen]
        return donors, redraws

    def _resample(self, rng: np.random.Generator) -> tuple[Array, Array, int]:
        length = self.problem.length
        for redraws in range(MOST_REDRAWS):
            counts = np.bincount(rng.integers(length, size=length), minlength=length)
            solver = Solver(counts[None].astype(float), warm_starts=self.warm_starts)
            scores = _scores(self.problem, solver, self.outcome_weight)
            if solver.ok[0] and np.isfinite(scores).all():
                return counts, scores, redraws
        raise ConvergenceError(
            f"The candidates could not be fitted to {MOST_REDRAWS} resamples in a row. Simplify "
            "them."
        )


def _scores(problem: Problem, solver: Solver, outcome_weight: float) -> Array:
    sample, weights = problem.step, solver.case_weights[0]
    scores = np.zeros((problem.length, 2))
    if not sample.has_gaps:
        return scores
    with np.errstate(all="ignore"):
        fits = METHODS[problem.spec.method].fit_step(problem, sample, solver)
        # With candidates of one kind alone, there is nothing to trade off.
        share = outcome_weight if fits.a and fits.pi else float(bool(fits.a))
        if fits.a:
            scores[:, 0] = _compress(fits.a, problem.y, weights, sample.observed) * share**0.5
        if fits.pi:
            scores[:, 1] = (
                _compress(fits.pi, sample.is_observed, weights, sample.at_risk) * (1 - share) ** 0.5
            )
    return scores


def _compress(fitted: list[Rowwise], target: Array, weights: Array, rows: slice) -> Array:
    """Equations 11 to 14, then standardised within the sample that `weights` describe."""
    columns, root = np.vstack([value_of(each) for each in fitted]), np.sqrt(weights[rows])
    if not np.isfinite(columns).all():
        return np.full(len(weights), np.nan)
    eta = np.linalg.lstsq((columns[:, rows] * root).T, target[rows] * root, rcond=1e-9)[0]
    score = eta**2 @ columns / (eta @ eta or 1.0)
    centre = np.average(score, weights=weights)
    spread = np.sqrt(np.average((score - centre) ** 2, weights=weights))
    return (score - centre) / spread if spread > 1e-10 * abs(centre) else np.zeros_like(score)
