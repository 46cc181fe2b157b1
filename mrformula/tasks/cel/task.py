"""The estimate, its bandwidth and its influence values."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mrformula.errors import ConvergenceError, DataWarning
from mrformula.methods.base import Method, Use
from mrformula.numerics.arrays import Array, with_ridge
from mrformula.numerics.basis import Basis
from mrformula.numerics.dual import value_of
from mrformula.numerics.local.kernel import Kernel
from mrformula.numerics.local.profile import Profile, Residual
from mrformula.problem.compiled import Compiled
from mrformula.problem.inputs import Inputs
from mrformula.problem.problem import Problem
from mrformula.problem.sampling import Sampling
from mrformula.problem.specification import CovType, Specification
from mrformula.solving.equation import Equation, Estimate
from mrformula.solving.fit import Fit
from mrformula.solving.solver import MAIN_MODEL, Output, Solver, Subject
from mrformula.tasks.base import Caution, Findings, Report, Task
from mrformula.tasks.cel.smoothing import LocalProblem, with_kernel
from mrformula.tasks.regression import Regression

# In standard deviations, for one continuous covariate. Equation 2.6 leans toward wide kernels,
# under which the slopes lose identification and their standard errors fall short.
BANDWIDTHS = np.geomspace(0.25, 0.65, 6)
FEW_ROWS = 400  # with fewer, the paper's variance is too small for a slope


@dataclass(frozen=True)
class Bandwidths(Findings):
    tag = "bandwidths"

    chosen: float
    curve: dict[float, float]  # the criterion, or NaN where the fit did not converge

    def facts(self) -> list[tuple[str, str]]:
        return [("Bandwidth:", f"{self.chosen:.3g}")]


@dataclass(frozen=True, kw_only=True)
class LocalEstimate(Estimate):
    bandwidths: Bandwidths | None  # None without a continuous covariate
    n_unusable: int


@dataclass(frozen=True)
class LocalRegression(Regression):
    name, title, missing = "cel", "Conditional Empirical Likelihood Regression", Task.missing

    bandwidth: float | None = None
    discrete: tuple[str, ...] = ()
    continuous: tuple[str, ...] = ()

    check_shift = Task.check_shift

    @property
    def needs(self) -> tuple[Use, ...]:
        return ("kernels",)

    @property
    def cov_types(self) -> tuple[tuple[CovType, ...], str]:
        return ("sandwich", "jackknife", "bootstrap", "none"), "conditional empirical likelihood"

    def is_too_small_for_sandwich(self, sampling: Sampling) -> bool:
        return super().is_too_small_for_sandwich(sampling) or len(sampling.weights) < FEW_ROWS

    def compile(self, spec: Specification, inputs: Inputs) -> Compiled:
        return with_kernel(super().compile(spec, inputs), self.discrete, self.continuous)

    def estimate(self, problem: Problem, method: Method, solver: Solver) -> Estimate:
        assert isinstance(problem, LocalProblem)
        return _search(problem, method, _grid(problem, self.bandwidth), solver)

    def report(self, compiled: Compiled, fit: Fit) -> Report:
        assert isinstance(fit.estimate, LocalEstimate)
        return replace(super().report(compiled, fit), findings=fit.estimate.bandwidths)

    def cautions(self, fit: Fit) -> Iterator[Caution]:
        assert isinstance(fit.estimate, LocalEstimate)
        if count := fit.estimate.n_unusable:
            yield (
                f"{count} rows are in cells whose residuals all have one sign, so they have no "
                "local likelihood and do not enter the estimate. Merge levels, or use mr_glm.",
                DataWarning,
            )


def _search(problem: LocalProblem, method: Method, grid: list[float], solver: Solver) -> Estimate:
    equation = Equation(problem.step.is_observed, None if method.takes[1] == "none" else problem.y)
    if problem.step.has_gaps:
        equation = method.equation(method.fit_step(problem, problem.step, solver), solver)
    pilot, memo = _pilot(problem, equation, solver), solver.memo()

    def residual(member: int, kernel: Kernel, *, with_slopes: bool = False) -> Residual:
        """(R / pi) (y - mu), less (R / pi - 1) (h - mu) if it is augmented."""
        own = _of_member(equation, member, solver)
        used = equation if with_slopes else own
        if own.prediction is None:
            return Residual(used.completed(problem.y), used.weights)
        mean = problem.main.family.mean(problem.main.predictor(pilot[[member]])[0])
        correction = method.local_correction(problem, own, kernel, mean)
        return Residual(used.completed(problem.y) - (used.weights - 1) * correction, 1.0)

    def profile(member: int, bandwidth: float) -> Profile:
        case_weights = solver.case_weights[member]
        kernel = Kernel(problem.points, problem.cells, case_weights, bandwidth)
        return Profile(problem.main, residual(member, kernel), kernel, case_weights)

    if solver.is_refit:
        starts = pilot + memo["from_pilot"]
        coef = np.array([profile(m, memo["bandwidth"]).maximise(b) for m, b in enumerate(starts)])
        return Estimate([Output(solver.stack.add(coef), problem.to_original)], [])

    curve, best, start = {}, None, pilot[0]
    for bandwidth in grid:
        current = profile(0, bandwidth)
        found = current.maximise(start)
        curve[bandwidth] = np.nan
        if np.isfinite(found).all():
            curve[bandwidth], start = current.criterion(found), found
            if best is None or curve[bandwidth] < curve[best[0]]:
                best = bandwidth, current, found
    if best is None:
        raise ConvergenceError(
            "Conditional empirical likelihood did not converge at any bandwidth tried "
            f"({', '.join(f'{b:.2g}' for b in curve)}). Merge small cells, use fewer continuous "
            "covariates, try another bandwidth=, or use mr_glm."
        )
    memo["bandwidth"], chosen, coef = best
    memo["from_pilot"] = coef - pilot[0]
    final, is_augmented = (
        residual(0, chosen.kernel, with_slopes=True),
        equation.prediction is not None,
    )
    influence = partial(_influence, problem, solver, chosen, final, coef, is_augmented)
    return LocalEstimate(
        [Output(solver.stack.add(coef[None]), problem.to_original)],
        [equation.weights],
        ("Theorem 3" if is_augmented else "Corollary 3", influence),
        bandwidths=Bandwidths(best[0], curve) if problem.points.shape[1] else None,
        n_unusable=chosen.n_unusable,
    )


def _of_member(equation: Equation, member: int | slice, solver: Solver) -> Equation:
    parts, shape = (equation.weights, equation.prediction), solver.case_weights.shape
    return Equation(
        *(x if x is None else np.broadcast_to(value_of(x), shape)[member] for x in parts)
    )


def _pilot(problem: Problem, equation: Equation, solver: Solver) -> Array:
    """The ordinary IPW or AIPW coefficients, from which the search starts."""
    plain, about = (
        _of_member(equation, slice(None), solver),
        Subject(f"the starting fit of {MAIN_MODEL.label}"),
    )
    if plain.prediction is None:
        return solver.glm(
            problem.main, problem.y, problem.step.observed, plain.weights, about=about
        ).stage.coef
    return solver.glm(problem.main, plain.completed(problem.y), about=about).stage.coef


def _grid(problem: LocalProblem, given: float | None) -> list[float]:
    """From wide to narrow, so that each search starts from a smoother one's answer."""
    if given is not None or not problem.points.shape[1]:
        return [given or 1.0]
    return (BANDWIDTHS[::-1] * np.sqrt(problem.points.shape[1])).tolist()


def _influence(
    problem: Problem,
    solver: Solver,
    profile: Profile,
    residual: Residual,
    coef: Array,
    is_augmented: bool,
) -> Array:
    """Theorem 3's m_i, or Corollary 3's t_i for IPW, times the inverse of I."""
    g, slope = profile.residuals(coef)
    derivative, weights = problem.main.basis.columns * slope, profile.weights
    instrument, carried = np.zeros_like(derivative), np.zeros_like(derivative)
    typical = np.nanmedian(profile.kernel.smooth(g**2))
    for block, fit in profile.local_fits(g):
        variance = fit.probabilities @ g[block.cell] ** 2
        variance += fit.extreme_mass * g[block.cell[fit.extreme]] ** 2
        # An isolated row fits itself, and would pass for one with no variance at all.
        variance = np.maximum(variance, block.weights.max(axis=1) * typical)
        instrument[:, block.centres] = derivative[:, block.centres] / variance
        carried[:, block.cell] += profile.centre_weights(block, instrument) @ fit.probabilities
    scores = instrument * g
    information = (scores * weights) @ scores.T
    stage = solver.log.reports[0].stage if solver.log.reports else None
    if is_augmented:
        mean = problem.main.family.mean(problem.main.predictor(coef[None]))
        total = scores * weights + solver.stack.indirect_influence(
            Basis(carried), residual.at(mean)
        )
    elif stage is not None:
        total = stage.residual_of(scores, weights) * weights
    else:
        total = scores * weights
    return problem.to_original @ np.linalg.solve(with_ridge(information), total)
