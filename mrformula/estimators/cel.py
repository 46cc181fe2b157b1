"""Conditional empirical likelihood: Han, Wang and Song (2016)."""

from __future__ import annotations

from functools import partial

import numpy as np

from mrformula.errors import ConvergenceError
from mrformula.estimators.classical import augmented, inverse_weights
from mrformula.estimators.han import Candidates
from mrformula.numerics.arrays import Array, with_ridge
from mrformula.numerics.basis import Basis
from mrformula.numerics.dual import Rowwise, value_of
from mrformula.numerics.local.kernel import Kernel
from mrformula.numerics.local.profile import Profile, Residual
from mrformula.problem.problem import Problem
from mrformula.solving.equation import MAIN_MODEL, Estimate
from mrformula.solving.solver import Output, Solver

# In standard deviations, for one continuous covariate. Equation 2.6 leans toward wide kernels,
# under which the slopes lose identification and their standard errors fall short.
BANDWIDTHS = np.geomspace(0.25, 0.65, 6)


def conditional_likelihood(problem: Problem, solver: Solver) -> Estimate:
    weights, a = _working_models(problem, solver)
    pilot = _pilot(problem, solver, weights, a)
    memo = solver.memo()
    shape = solver.case_weights.shape
    by_member = [np.broadcast_to(value_of(each), shape) for each in (weights, a)]

    def profile(member: int, bandwidth: float) -> Profile:
        case_weights = solver.case_weights[member]
        kernel = Kernel(problem.points, problem.cells, case_weights, bandwidth)
        own_weights, own_a = (each[member] for each in by_member)
        excess = _excess(problem, kernel, own_weights, own_a, pilot[member])
        residual = _residual(problem, own_weights, own_a, excess)
        return Profile(problem.main, residual, kernel, case_weights)

    if solver.is_refit:
        coef = np.array([profile(m, memo["bandwidth"]).maximise(b) for m, b in enumerate(pilot)])
        return Estimate([Output(solver.stack.add(coef), problem.to_original)], [weights])

    curve, best, start = {}, None, pilot[0]
    for bandwidth in _grid(problem):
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
    details = {"bandwidth": best[0], "curve": curve, "n_unusable": chosen.n_unusable}
    excess = _excess(problem, chosen.kernel, by_member[0][0], by_member[1][0], pilot[0])
    residual = _residual(problem, weights, a, excess)
    influence = partial(_influence, problem, solver, chosen, residual, coef)
    output = Output(solver.stack.add(coef[None]), problem.to_original)
    return Estimate([output], [weights], influence, details)


def _working_models(problem: Problem, solver: Solver) -> tuple[Rowwise, Rowwise]:
    """R / pi and h."""
    sample = problem.sample
    if not sample.has_gaps:
        return sample.observed, problem.y
    fits = Candidates.fit(problem, solver, sample)
    return inverse_weights(sample.observed, fits.pi[0]), fits.a[0] if fits.a else problem.y


def _pilot(problem: Problem, solver: Solver, weights: Rowwise, a: Rowwise) -> Array:
    """The ordinary IPW or AIPW coefficients, from which the search starts."""
    weights, a, label = value_of(weights), value_of(a), f"the starting fit of {MAIN_MODEL}"
    if problem.spec.method == "ipw":
        fit = solver.glm(problem.main, problem.y, problem.sample.complete, weights, label=label)
    else:
        fit = solver.glm(problem.main, augmented(problem, weights, a), label=label)
    return fit.stage.coef


def _grid(problem: Problem) -> list[float]:
    """From wide to narrow, so that each search starts from a smoother one's answer."""
    if problem.spec.bandwidth is not None or not problem.points.shape[1]:
        return [problem.spec.bandwidth or 1.0]
    return (BANDWIDTHS[::-1] * np.sqrt(problem.points.shape[1])).tolist()


def _residual(problem: Problem, weights: Rowwise, a: Rowwise, excess: Array | float) -> Residual:
    """(R / pi) (y - mu), less (R / pi - 1) (h - mu) and AIPW-N's `excess` if it is augmented."""
    if problem.spec.method == "ipw":
        return Residual(weights * problem.y, weights)
    return Residual(augmented(problem, weights, a) - (weights - 1) * excess, 1.0)


def _excess(
    problem: Problem, kernel: Kernel, weights: Array, a: Array, pilot: Array
) -> Array | float:
    """Section 6's (kappa - 1) (h - mu), taken at the pilot fit.

    That changes nothing asymptotically. If this term moved with beta, a noisy kappa could cancel
    the residual's dependence on beta, and the estimate would run away.
    """
    if problem.spec.method != "aipw-n":
        return 0.0
    mean = problem.main.family.mean(problem.main.predictor(pilot[None])[0])
    common = weights * (weights - 1) * (a - mean)
    terms = np.column_stack([common * (problem.y - a), common * (a - mean)])
    above, below = kernel.smooth(terms).T
    # One typical row's worth of evidence for kappa = 1 steadies it where neighbours are few.
    steadying = kernel.largest_weights() * np.nanmean(below) + 1e-10 * np.mean(
        (problem.y - mean) ** 2 * weights
    )
    return np.nan_to_num(above / (below + steadying) * (a - mean))


def _influence(
    problem: Problem, solver: Solver, profile: Profile, residual: Residual, coef: Array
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
    if problem.spec.method != "ipw":
        mean = problem.main.family.mean(problem.main.predictor(coef[None]))
        total = scores * weights + solver.stack.indirect_influence(
            Basis(carried), residual.at(mean)
        )
    elif stage is not None:
        total = stage.residual_of(scores, weights) * weights
    else:
        total = scores * weights
    return problem.to_original @ np.linalg.solve(with_ridge(information), total)
