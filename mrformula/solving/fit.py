"""An estimator's full fit, and its refits under other case weights."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Generic

import numpy as np

from mrformula.errors import ConvergenceError
from mrformula.numerics import deletion
from mrformula.numerics.arrays import Array
from mrformula.numerics.calibration import NEGLIGIBLE
from mrformula.numerics.dual import Rowwise, value_of
from mrformula.numerics.stack import Stack, Stage
from mrformula.problem.problem import P, P_co, Problem, WorkingModel
from mrformula.solving.equation import E_co, Estimate
from mrformula.solving.solver import Log, Solver, WarmStart

MOST_TRIMMED = 0.03  # of a constraint's spread


@dataclass(frozen=True)
class Estimator(Generic[P_co]):
    """An estimator as a function of case weights, started from its full fit."""

    problem: P_co
    procedure: Callable[[Solver], Estimate]
    warm_starts: list[WarmStart]

    def __call__(self, case_weights: Array) -> tuple[Array, Array]:
        """(B, n) -> the estimates (B, p), and which of the B fits succeeded."""
        return self._refits(case_weights, of_weights=False)

    def weights(self, case_weights: Array) -> tuple[Array, Array]:
        """The same for the respondents' weights (B, n), for the mean or the first quantile."""
        return self._refits(case_weights, of_weights=True)

    def _refits(
        self, case_weights: Array, of_weights: bool, cold: bool = False
    ) -> tuple[Array, Array]:
        solver = Solver(case_weights, warm_starts=self.warm_starts, cold=cold)
        solver.reports_weights = of_weights
        with np.errstate(all="ignore"):  # a failed replicate is marked, not warned about
            estimate = self.procedure(solver)
            values = estimate.params
            if of_weights:
                values = _normalised(self.problem, case_weights, estimate.weights[0])
        ok = solver.ok & np.isfinite(values).all(axis=1)
        # The full fit can be a poor start: a nearly flat candidate has a huge multiplier.
        if not cold and (failed := np.flatnonzero(~ok)).size:
            values[failed], ok[failed] = self._refits(case_weights[failed], of_weights, cold=True)
        return values, ok


def _normalised(problem: Problem, case_weights: Array, weights: Rowwise | None) -> Array:
    result = np.zeros((len(case_weights), problem.length))
    by_row = case_weights[:, problem.sampling_rows]
    for rows in (step.observed for step in problem.steps):
        result[:, rows] = by_row[:, rows] * (
            1.0 if weights is None else value_of(weights)[..., rows]
        )
        result[:, rows] /= result[:, rows].sum(axis=1, keepdims=True)
    return result


@dataclass(frozen=True)
class Fit(Generic[P_co, E_co]):
    """The estimator at the sampling weights."""

    estimator: Estimator[P_co]
    estimate: E_co
    log: Log
    stack: Stack

    @property
    def problem(self) -> P_co:
        return self.estimator.problem

    @cached_property
    def params(self) -> Array:
        return self.estimate.params[0]

    def influence(self) -> Array:
        """Each row's case weight times the estimate's derivative in it: (p, n)."""
        with np.errstate(all="ignore"):
            if self.estimate.theorem is not None:
                return self.estimate.theorem[1]()
            return self.stack.influence(self._loadings())

    def one_step(self) -> tuple[Array, Array] | None:
        """The change in the estimate without each row (p, n), and the rows' leverages."""
        weights, n_levels = self.problem.sampling.weights, len(self.problem.categories)
        with np.errstate(all="ignore"):
            return deletion.one_step(self.stack, weights, self._loadings(), n_levels)

    def _loadings(self) -> list[tuple[Stage, Array]]:
        loadings, start = [], 0
        for output in self.estimate.outputs:
            loading = np.zeros((len(self.params), output.stage.size))
            loading[start : start + len(output.loading)] = output.loading
            loadings.append((output.stage, loading))
            start += len(output.loading)
        return loadings

    def probabilities(self, model: WorkingModel) -> Array:
        """A propensity model's (classes, n), averaged over the splits where it was mixed."""
        fitted = np.mean([each.fitted for each in self.log.reports if each.model is model], axis=0)
        return np.vstack([1 - fitted, fitted]) if len(fitted) == 1 else fitted

    def weights(self) -> Array:
        """The respondents' weights, summing to one in each arm: (quantiles or 1, n)."""
        at = self.problem.sampling.weights[None]
        return np.vstack([_normalised(self.problem, at, each) for each in self.estimate.weights])


def fit(
    problem: P, procedure: Callable[[Solver], E_co], *, linearise: bool = False
) -> Fit[P, E_co]:
    negligible = (
        min(MOST_TRIMMED, problem.length**-0.5) if problem.trims_constraints else NEGLIGIBLE
    )
    solver = Solver(problem.sampling.weights[None], linearise=linearise, negligible=negligible)
    with np.errstate(all="ignore"):  # each step checks what it produced
        estimate = procedure(solver)
    if not np.isfinite(estimate.params).all():
        raise ConvergenceError(
            "The estimate is not finite. Look for extreme values in the data, and for a candidate "
            "that gives some rows no chance of being observed."
        )
    return Fit(
        Estimator(problem, procedure, solver.warm_starts), estimate, solver.log, solver.stack
    )
