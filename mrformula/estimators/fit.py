"""The way in: compile a call, fit it, and refit it under other case weights."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mrformula.design.regression import compile_regression
from mrformula.design.smoothing import with_kernel
from mrformula.design.treatment import compile_treatment
from mrformula.errors import ConvergenceError, FormulaError
from mrformula.estimators import chan, classical, covariates, han, mixing, quantiles
from mrformula.estimators.arms import arm_estimates
from mrformula.estimators.cel import conditional_likelihood
from mrformula.numerics.arrays import Array
from mrformula.numerics.dual import value_of
from mrformula.numerics.stack import Stack
from mrformula.problem.compiled import Compiled
from mrformula.problem.problem import Problem
from mrformula.problem.specification import Inputs, Specification
from mrformula.solving.equation import Equation, Estimate, solve
from mrformula.solving.solver import Log, Memo, Solver

REGRESSIONS: dict[str, Callable[[Problem, Solver], Equation]] = {
    "mr": han.multiply_robust,
    "mr-moments": han.with_moments,
    "ipw": classical.ipw,
    "aipw": classical.aipw,
    "aipw-b": classical.bounded_aipw,
    "or": classical.outcome_regression,
    "cc": classical.complete_cases,
    "mix": mixing.mixed_aipw,
    "mr-reg": chan.by_regression,
    "mr-cal": chan.by_calibration,
}


def compile_call(spec: Specification, inputs: Inputs) -> Compiled:
    if spec.task == "ate":
        return compile_treatment(spec, inputs)
    compiled = compile_regression(spec, inputs)
    if "patterns" in compiled.tables and spec.method not in ("mr", "ipw", "cc"):
        raise FormulaError(
            f'method={spec.method!r} cannot model missing covariates. Use "mr", "ipw" or "cc".'
        )
    if spec.task == "quantreg" and compiled.problem.main.offset is not None:
        raise FormulaError("mr_quantreg takes no offset. Subtract it, as in I(y - offset) ~ x.")
    return with_kernel(compiled, spec) if spec.task == "cel" else compiled


def _run(problem: Problem, solver: Solver) -> Estimate:
    spec = problem.spec
    if spec.task == "ate":
        return arm_estimates(problem, solver)
    if spec.task == "cel":
        return conditional_likelihood(problem, solver)
    method = spec.method if problem.sample.has_gaps else "cc"
    if spec.task == "glm" or spec.task == "mean":
        form = covariates.multiply_robust if problem.joint else REGRESSIONS[method]
        return solve(problem, solver, form(problem, solver))
    if problem.joint:
        weights = covariates.quantile_weights(problem, solver)
    elif method == "mr":
        weights = quantiles.multiply_robust_weights(problem, solver, problem.sample)
    else:
        weights = [REGRESSIONS[method](problem, solver).weights] * len(spec.q)
    return quantiles.quantile_regression(problem, solver, weights)


@dataclass(frozen=True)
class Estimator:
    """An estimator as a function of case weights, started from its full fit."""

    problem: Problem
    memos: list[Memo]

    def __call__(self, case_weights: Array) -> tuple[Array, Array]:
        """(B, n) -> the estimates (B, p), and which of the B fits succeeded."""
        solver = Solver(case_weights, memos=self.memos)
        with np.errstate(all="ignore"):  # a failed replicate is marked, not warned about
            params = _run(self.problem, solver).params
        return params, solver.ok & np.isfinite(params).all(axis=1)


@dataclass(frozen=True)
class Fit:
    """The estimator at the sampling weights."""

    estimator: Estimator
    estimate: Estimate
    log: Log
    stack: Stack

    @property
    def problem(self) -> Problem:
        return self.estimator.problem

    @property
    def params(self) -> Array:
        return self.estimate.params[0]

    def influence(self) -> Array:
        """Each row's case weight times the estimate's derivative in it: (p, n)."""
        with np.errstate(all="ignore"):
            if self.estimate.influence is not None:
                return self.estimate.influence()
            loadings, start = [], 0
            for output in self.estimate.outputs:
                loading = np.zeros((len(self.params), output.stage.size))
                loading[start : start + len(output.loading)] = output.loading
                loadings.append((output.stage, loading))
                start += len(output.loading)
            return self.stack.influence(loadings)

    def weights(self) -> Array:
        """The respondents' weights, summing to one in each arm: (quantiles or 1, n)."""
        problem = self.problem
        result = np.zeros((len(self.estimate.weights), problem.length))
        for row, weights in zip(result, self.estimate.weights, strict=True):
            for stratum in problem.strata:
                rows = stratum.complete
                own = 1.0 if weights is None else value_of(weights)[..., rows]
                row[rows] = problem.weights[rows] * own
                row[rows] /= row[rows].sum()
        return result


def fit(problem: Problem, *, linearise: bool = False) -> Fit:
    solver = Solver(problem.weights[None], linearise=linearise)
    with np.errstate(all="ignore"):  # each step checks what it produced
        estimate = _run(problem, solver)
    if not np.isfinite(estimate.params).all():
        raise ConvergenceError(
            "The estimate is not finite. Look for a propensity model that fits probabilities of "
            'zero, or use method="mr", which never inverts one.'
        )
    return Fit(Estimator(problem, solver.memos), estimate, solver.log, solver.stack)
