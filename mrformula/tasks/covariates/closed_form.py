"""Expected scores in closed form, where the incomplete variables are jointly normal.

That is so when each has a linear normal model and every formula is linear in them, on their
scales. The residual r = y - x'beta is then normal too, and Stein's lemma gives
E(t f(r)) = E(t) E(f(r)) + Cov(t, r) E(f'(r)) for each of them, t. A quantile's step is thus
integrated exactly.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import ndtr

from mrformula.numerics.arrays import Array, members
from mrformula.numerics.basis import Basis
from mrformula.numerics.dual import Rowwise, chain, exp, summed, value_of
from mrformula.numerics.newton import maximise
from mrformula.numerics.stack import Stage
from mrformula.solving.solver import Subject
from mrformula.tasks.covariates.distributions import Normal
from mrformula.tasks.covariates.expectations import Expectation, FittedChain, QuantileScore, Score
from mrformula.tasks.covariates.joint import JointModel, Link
from mrformula.tasks.covariates.substitution import ChainDesign, OutOfDomain

ZERO, ONE = np.zeros(()), np.ones(())
ROUNDING = 1e-7  # of a column that has unit spread
# Of a kernel's variance. It matters only if the incomplete variables' slopes are nearly zero.
SMOOTHING = 1 / 16


@dataclass(frozen=True, eq=False)
class Affine:
    """A design that is linear in the variables: its value at their centres, then its slopes."""

    bases: list[Basis]  # the slopes are those of the moving columns
    offsets: list[Array | float]

    def predictors(self, stage: Stage) -> list[Rowwise]:
        spans = [slice(stage.size - basis.size, stage.size) for basis in self.bases]
        parts = zip(self.bases, spans, self.offsets, strict=True)
        return [stage.predictor(basis, span) + offset for basis, span, offset in parts]


@dataclass(frozen=True, eq=False)
class Affines:
    centres: list[float]
    links: list[Affine]
    last: Affine | None
    main: Affine


def find_affines(joint: JointModel) -> Affines | None:
    """A joint model's designs as linear functions, if all of them are."""
    if any(link.variable.n_levels for link in joint.links):
        return None
    if not all(design.observed.family.is_linear for design in joint.designs):
        return None
    centres = [float(link.values[joint.main.sample.complete].mean()) for link in joint.links]
    affines = []
    for position, design in enumerate(joint.designs):
        affine = _affine(design, joint.links[:position], centres[:position])
        if affine is None:
            return None
        affines.append(affine)
    count = len(joint.links)
    return Affines(centres, affines[:count], affines[count] if joint.last else None, affines[-1])


def _affine(design: ChainDesign, links: list[Link], centres: list[float]) -> Affine | None:
    """Take the slopes from one step in each variable, and see if they give the complete rows."""
    length, complete = len(design.sample), design.sample.complete
    steps = np.array([link.values[complete].std() for link in links])
    points = np.vstack([np.zeros(len(links)), np.diag(steps)]) + centres
    given = {
        link.variable.name: link.variable.column(np.repeat(column, length))
        for link, column in zip(links, points.T, strict=True)
    }
    try:
        placed = design.at(given)
    except OutOfDomain:
        return None
    values = np.zeros((len(placed.moving) + 1, len(points), length))  # the offset comes last
    values[:-1], values[-1] = placed.moving, 0.0 if placed.offset is None else placed.offset
    values[:, 1:] = (values[:, 1:] - values[:, :1]) / steps[:, None]

    actual = [np.ones(length), *(link.values - c for link, c in zip(links, centres, strict=True))]
    implied = np.einsum("kvn,vn->kn", values, actual)[:, complete]
    observed = design.observed.on(complete)
    errors = implied[:-1] - observed.basis.columns[design.fixed.size :]
    if np.abs(errors).max(initial=0) > ROUNDING:
        return None
    if observed.offset is not None and not np.allclose(implied[-1], observed.offset, ROUNDING, 0):
        return None
    at_centre = Basis(np.vstack([design.fixed.columns, values[:-1, 0]]))
    slopes = [Basis(values[:-1, v]) for v in range(1, len(points))]
    return Affine([at_centre, *slopes], list(values[-1]))


class _Moments:
    """The means and covariances of t: a constant, and then each variable less its centre."""

    def __init__(self, means: list[Rowwise], covariances: list[list[Rowwise]]) -> None:
        self.means, self.covariances = means, covariances

    def of(self, slopes: list[Rowwise]) -> tuple[Rowwise, list[Rowwise], Rowwise]:
        """The mean of a linear function of t, its covariances with t, and its variance."""
        with_each = [ZERO, *(_dot(slopes[1:], row[1:]) for row in self.covariances[1:])]
        return _dot(slopes, self.means), with_each, _dot(slopes[1:], with_each[1:])

    def add(self, slopes: list[Rowwise], centre: float, noise: Rowwise) -> None:
        mean, with_each, variance = self.of(slopes)
        self.means.append(mean - centre)
        for row, covariance in zip(self.covariances, with_each, strict=True):
            row.append(covariance)
        self.covariances.append([*with_each, variance + noise])

    def of_members(self, active: Array, size: int) -> _Moments:
        rows = (_members(row, active, size) for row in self.covariances)
        return _Moments(_members(self.means, active, size), list(rows))


def _dot(left: list[Rowwise], right: list[Rowwise]) -> Rowwise:
    return summed([ZERO, *(a * b for a, b in zip(left, right, strict=True))])


def _members(values: list[Rowwise], active: Array, size: int) -> list[Rowwise]:
    return [members(np.atleast_1d(value_of(each)), active, size) for each in values]


@dataclass(frozen=True, eq=False)
class _Residual:
    """r as a linear function of t, plus noise, with the score f(r) to be integrated."""

    moments: _Moments
    slopes: list[Rowwise]
    q: float | None
    noise: Rowwise

    def first(self) -> list[Rowwise]:
        """E(t f(r))."""
        mean, with_each, variance = self.moments.of(self.slopes)
        level, slope = (mean, 1.0) if self.q is None else self._step(mean, variance + self.noise)
        return [m * level + c * slope for m, c in zip(self.moments.means, with_each, strict=True)]

    def second(self) -> dict[tuple[int, int], Rowwise]:
        """E(t t' f'(r)). For a step it is r's density at zero times E(t t' | r = 0)."""
        means, covariances = self.moments.means, self.moments.covariances
        pairs = list(combinations_with_replacement(range(len(means)), 2))
        if self.q is None:
            return {(u, v): means[u] * means[v] + covariances[u][v] for u, v in pairs}
        mean, c, variance = self.moments.of(self.slopes)
        variance = variance + self.noise
        density, given = self._step(mean, variance)[1], [each / variance for each in c]
        m = [each - slope * mean for each, slope in zip(means, given, strict=True)]
        return {
            (u, v): density * (m[u] * m[v] + covariances[u][v] - c[u] * given[v]) for u, v in pairs
        }

    def _step(self, mean: Rowwise, variance: Rowwise) -> tuple[Rowwise, Rowwise]:
        assert self.q is not None
        z = mean * variance**-0.5
        density = exp(z * z * -0.5) / np.sqrt(2 * np.pi)
        level = chain(z, self.q - ndtr(-value_of(z)), lambda: value_of(density))
        return level, density * variance**-0.5


def integrate_exactly(fitted: FittedChain, affines: Affines) -> list[Expectation]:
    """An expectation for each of the chain's scores."""
    joint, moments = fitted.joint, _Moments([ONE], [[ZERO]])
    for distribution, affine, centre in zip(
        fitted.distributions, affines.links, affines.centres, strict=True
    ):
        assert isinstance(distribution, Normal), "find_affines accepts no other"
        moments.add(
            affine.predictors(distribution.coefficients[0].stage), centre, distribution.variance
        )
    response: list[Rowwise] = [ZERO] * (1 + len(joint.links))
    if affines.last and fitted.response:
        response = affines.last.predictors(fitted.response.stage)
    elif isinstance(joint.response, str):
        position = [link.variable.name for link in joint.links].index(joint.response)
        response[0], response[position + 1] = ONE * affines.centres[position], ONE
    else:
        response[0] = joint.response
    return [_expect(fitted, affines.main, moments, response, score) for score in fitted.scores]


def _expect(
    fitted: FittedChain, main: Affine, moments: _Moments, response: list[Rowwise], score: Score
) -> Expectation:
    q = None
    noise: Rowwise = np.zeros(1)
    if isinstance(score, QuantileScore):
        q, noise = score.q, score.dispersion * (1.0 if fitted.response else SMOOTHING)
    shift = fitted.shift
    shifted = response if shift is None else [response[0] + shift, *response[1:]]
    coef = _solve(fitted, main, _Residual(moments, shifted, q, noise), score)
    beta = fitted.solver.stack.add(coef)
    slopes = [y - eta for y, eta in zip(response, main.predictors(beta), strict=True)]

    def by_column(with_t: list[Rowwise]) -> list[Rowwise]:
        moving = [basis.columns[basis.size - main.bases[1].size :] for basis in main.bases]
        return [with_t[0], *(_dot(with_t, list(columns)) for columns in zip(*moving, strict=True))]

    scores = by_column(_Residual(moments, slopes, q, noise).first())
    gradients = [] if shift is None else by_column([np.ones_like(shift)[None], *moments.means[1:]])
    return fitted.settle(beta, score, scores, gradients)


def _solve(fitted: FittedChain, main: Affine, response: _Residual, score: Score) -> Array:
    """beta^k, by Newton's method from the complete rows' fit."""
    solver, complete = fitted.solver, fitted.problem.step.observed
    warm_start, size, width = solver.warm_start(), len(solver.case_weights), main.bases[0].size
    spans = [slice(width - basis.size, width) for basis in main.bases]

    def derivatives(coef: Array, active: Array) -> tuple[Array, Array]:
        weights, etas = (
            members(solver.case_weights, active, size),
            main.predictors(Stage(coef, None)),
        )
        slopes = [
            y - eta for y, eta in zip(_members(response.slopes, active, size), etas, strict=True)
        ]
        (noise,) = _members([response.noise], active, size)
        residual = _Residual(response.moments.of_members(active, size), slopes, response.q, noise)
        gradient, hessian = np.zeros((len(weights), width)), np.zeros((len(weights), width, width))
        for basis, span, values in zip(main.bases, spans, residual.first(), strict=True):
            gradient[:, span] += basis.project(weights * value_of(values))
        for (u, v), values in residual.second().items():
            if not main.bases[v].size:  # the variables enter by an offset alone
                continue
            block = main.bases[u].gram(weights * value_of(values), main.bases[v])
            hessian[:, spans[u], spans[v]] += block
            hessian[:, spans[v], spans[u]] += (u != v) * block.transpose(0, 2, 1)
        return gradient, hessian

    if not solver.is_refit:
        model, y = fitted.joint.main.observed.on(complete), fitted.problem.y[complete]
        y = y if model.offset is None else y - model.offset
        residuals = y - model.basis.combine(model.basis.project(y[None]) / len(y))[0]
        warm_start["start"] = model.basis.project(y[None] + score.intercept(residuals)) / len(y)
        warm_start["scale"] = y.std() ** (2 if response.q is None else 1)
    tolerance = solver.tolerance(solver.case_weights, warm_start["scale"])
    solution = maximise(derivatives, warm_start["start"], tolerance)
    solver.settle(warm_start, solution, Subject(f"the regression under {fitted.joint.label}"))
    return solution.coef
