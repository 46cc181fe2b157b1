"""Conditional empirical likelihood: Han, Wang and Song (2016)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from mrformula.errors import ConvergenceError, DataError, DataWarning, FormulaError, listing, warn
from mrformula.frames.columns import as_numbers
from mrformula.frames.times import time_kind
from mrformula.methods.base import Method, Use
from mrformula.numerics.arrays import Array, with_ridge
from mrformula.numerics.basis import Basis
from mrformula.numerics.dual import value_of
from mrformula.numerics.kernel import Kernel
from mrformula.numerics.local_likelihood import Profile, Residual
from mrformula.problem.compiled import Compiled
from mrformula.problem.inputs import Inputs
from mrformula.problem.problem import Problem
from mrformula.problem.sampling import Sampling
from mrformula.problem.specification import CovType, Specification
from mrformula.solving.equation import Equation, Estimate
from mrformula.solving.fit import Fit
from mrformula.solving.solver import MAIN_MODEL, Output, Solver, Subject
from mrformula.tasks.base import Caution, Report, Task
from mrformula.tasks.findings import Findings
from mrformula.tasks.regression import compile_regression, report_regression

MOST_DISCRETE_VALUES = 5
MOST_CONTINUOUS = 3
LEAST_CELL = 20
MOST_KERNEL_ENTRIES = 20_000**2
# In standard deviations, for one continuous covariate. Equation 2.6 leans toward wide kernels,
# under which the slopes lose identification and their standard errors fall short.
BANDWIDTHS = np.geomspace(0.25, 0.65, 6)
FEW_ROWS = 400  # with fewer, the paper's variance is too small for a slope


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalProblem(Problem):
    cells: list[Array]  # rows that match on the discrete variables
    points: Array  # (n, continuous variables), standardised

    @property
    def refit_entries(self) -> None:
        return None


def with_kernel(compiled: Compiled, *named: Sequence[str]) -> Compiled[LocalProblem]:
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
    return cast(
        Compiled[LocalProblem], replace(compiled, problem=problem, notes=[*compiled.notes, note])
    )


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


@dataclass(frozen=True)
class Bandwidths(Findings):
    tag = "bandwidths"

    chosen: float
    curve: dict[float, float]  # the criterion, or NaN where the fit did not converge

    def facts(self) -> list[tuple[str, str]]:
        return [("Bandwidth:", f"{self.chosen:.3g}")]


@dataclass(frozen=True, kw_only=True)
class LocalEstimate(Estimate):
    bandwidths: Bandwidths | None = None  # in a refit, or without a continuous covariate
    n_unusable: int = 0


@dataclass(frozen=True)
class LocalRegression(Task[LocalProblem, LocalEstimate]):
    name, title, has_link = "cel", "Conditional Empirical Likelihood Regression", True

    bandwidth: float | None = None
    discrete: tuple[str, ...] = ()
    continuous: tuple[str, ...] = ()

    @property
    def needs(self) -> tuple[Use, ...]:
        return ("kernels",)

    @property
    def limits(self) -> tuple[str, ...]:
        return ("`cel_glm`",)

    @property
    def cov_types(self) -> tuple[tuple[CovType, ...], str]:
        return ("sandwich", "jackknife", "bootstrap", "none"), "conditional empirical likelihood"

    def is_too_small_for_sandwich(self, sampling: Sampling) -> bool:
        return super().is_too_small_for_sandwich(sampling) or len(sampling.weights) < FEW_ROWS

    def compile(self, spec: Specification, inputs: Inputs) -> Compiled[LocalProblem]:
        return with_kernel(
            compile_regression(spec, inputs, spec.family), self.discrete, self.continuous
        )

    def estimate(self, problem: LocalProblem, method: Method, solver: Solver) -> LocalEstimate:
        return _search(problem, method, _grid(problem, self.bandwidth), solver)

    def report(self, compiled: Compiled, fit: Fit[LocalProblem, LocalEstimate]) -> Report:
        return replace(report_regression(compiled, fit), findings=fit.estimate.bandwidths)

    def cautions(self, fit: Fit[LocalProblem, LocalEstimate]) -> Iterator[Caution]:
        if count := fit.estimate.n_unusable:
            yield (
                f"{count} rows are in cells whose residuals all have one sign, so they have no "
                "local likelihood and do not enter the estimate. Merge levels, or use mr_glm.",
                DataWarning,
            )


def _search(
    problem: LocalProblem, method: Method, grid: list[float], solver: Solver
) -> LocalEstimate:
    equation = Equation(problem.step.is_observed, None if method.takes[1] == "none" else problem.y)
    if problem.step.has_gaps:
        equation = method.equation(method.fit_step(problem, problem.step, solver), solver)
    pilot, warm_start = _pilot(problem, equation, solver), solver.warm_start()

    def residual(member: int, kernel: Kernel, *, with_slopes: bool = False) -> Residual:
        """(R / pi) (y - mu), less (R / pi - 1) (h - mu) if it is augmented."""
        of_member = _of_member(equation, member, solver)
        used = equation if with_slopes else of_member
        assert used.weights is not None, "a method for kernels weights its rows"
        if of_member.prediction is None:
            return Residual(used.completed(problem.y), used.weights)
        mean = problem.main.family.mean(problem.main.predictor(pilot[[member]])[0])
        correction = method.local_correction(problem, of_member, kernel, mean)
        return Residual(used.completed(problem.y) - (used.weights - 1) * correction, 1.0)

    def profile(member: int, bandwidth: float) -> Profile:
        case_weights = solver.case_weights[member]
        kernel = Kernel(problem.points, problem.cells, case_weights, bandwidth)
        return Profile(problem.main, residual(member, kernel), kernel, case_weights)

    if solver.is_refit:
        starts = pilot + warm_start["from_pilot"]
        coef = np.array(
            [profile(m, warm_start["bandwidth"]).maximise(b) for m, b in enumerate(starts)]
        )
        return LocalEstimate([Output(solver.stack.add(coef), problem.to_original)], [])

    curve, best, start = {}, None, pilot[0]
    for bandwidth in grid:
        current = profile(0, bandwidth)
        maximiser = current.maximise(start)
        curve[bandwidth] = np.nan
        if np.isfinite(maximiser).all():
            curve[bandwidth], start = current.criterion(maximiser), maximiser
            if best is None or curve[bandwidth] < curve[best[0]]:
                best = bandwidth, current, maximiser
    if best is None:
        raise ConvergenceError(
            "Conditional empirical likelihood did not converge at any bandwidth tried "
            f"({', '.join(f'{b:.2g}' for b in curve)}). Merge small cells, use fewer continuous "
            "covariates, try another bandwidth=, or use mr_glm."
        )
    warm_start["bandwidth"], chosen, coef = best
    warm_start["from_pilot"] = coef - pilot[0]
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
    plain = _of_member(equation, slice(None), solver)
    starting_fit = Subject(f"the starting fit of {MAIN_MODEL.label}")
    if plain.prediction is None:
        return solver.glm(
            problem.main, problem.y, problem.step.observed, plain.weights, subject=starting_fit
        ).stage.coef
    return solver.glm(problem.main, plain.completed(problem.y), subject=starting_fit).stage.coef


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
