"""Missing covariates: Han (2016), integrating over the imputation models by quadrature.

The Gauss-Hermite nodes are placed by the full fit and never move, so the design at each node is
built once. A refit reweights them by its own density.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from mrformula.errors import DataError, FormulaError, collected_warnings
from mrformula.numerics import dual
from mrformula.numerics.arrays import Array
from mrformula.numerics.basis import Basis
from mrformula.numerics.dual import Rowwise, value_of
from mrformula.numerics.families import GAUSSIAN
from mrformula.numerics.glm import Linear
from mrformula.problem.candidates import Role
from mrformula.problem.problem import Problem
from mrformula.problem.step import WorkingModel
from mrformula.solving.constraints import Constraint, Side
from mrformula.solving.quantiles import Distribution, distribution, each_of, expected_coefficients
from mrformula.solving.solver import Regression, Solver, Subject
from mrformula.solving.working import Target, reported
from mrformula.tasks.covariates.chains import Design, JointModel, Link

NODES = {1: 9, 2: 5}  # for each continuous variable, by how many there are; else 3
MOST_NODES = 250


@dataclass(frozen=True, eq=False, kw_only=True)
class CovariateProblem(Problem):
    joint: list[JointModel]  # the outcome candidates

    @property
    def models(self) -> list[WorkingModel]:
        return [*super().models, *(link.model for joint in self.joint for link in joint.links)]

    @property
    def refit_entries(self) -> int | None:
        entries = super().refit_entries
        return entries and entries + 9 * self.length

    def without(self, role: Role, number: int) -> Problem:
        kept = [j for j in self.joint if (role, number) != ("outcome", j.links[0].model.number)]
        return replace(self, steps=super().without(role, number).steps, joint=kept)


@dataclass(frozen=True)
class Draw:
    """One variable's value at a node, with its model's design given the variables before it."""

    model: Linear
    value: Array
    weight: Array | None  # the quadrature weight over the full fit's density; None if binary


@dataclass(frozen=True)
class Node:
    steps: list[Draw]
    main: Linear
    response: Array | Linear  # its value, or its model's design where it is not integrated over


@dataclass(frozen=True)
class Expansion:
    """A joint model's nodes, with each one's probability and mean response in every row."""

    joint: JointModel
    nodes: list[Node]
    probabilities: list[Rowwise]
    means: list[Rowwise]
    stacked: Linear  # the main design at every node, end to end
    response_fit: Rowwise  # on complete rows, where the response has a model that is not integrated


def expectations(
    problem: CovariateProblem, solver: Solver, quantiles: Sequence[float]
) -> list[Callable[[Solver], list[Constraint]]]:
    """The joint models' constraints: for each quantile, or for the mean."""
    expansions = [_expand(problem, solver, joint) for joint in problem.joint]

    def expected(q: float | None, solver: Solver) -> list[Constraint]:
        of = _mean_constraints if q is None else partial(_quantile_constraints, q=q)
        return [constraint for each in expansions for constraint in of(problem, solver, each)]

    return [partial(expected, q) for q in each_of(quantiles)]


def _expand(problem: Problem, solver: Solver, joint: JointModel) -> Expansion:
    fits = [_fit_link(problem, solver, link) for link in joint.links]
    integrated = [fit for fit, link in zip(fits, joint.links, strict=True) if link.is_integrated]
    response = next(
        (f for f, k in zip(fits, joint.links, strict=True) if not k.is_integrated), None
    )
    memo = solver.memo()
    if not solver.is_refit:
        memo["nodes"] = _place_nodes(joint, integrated)
        memo["stacked"] = _stack([node.main for node in memo["nodes"]])

    probabilities, means = [], []
    for node in memo["nodes"]:
        probability: Rowwise = 1.0
        for step, fit in zip(node.steps, integrated, strict=True):
            probability = probability * fit.probability(step)
        probabilities.append(probability)
        if response and isinstance(node.response, Linear):
            means.append(response.mean_at(node.response))
        else:
            means.append(node.response)
    fitted = response.regression.mean if response else None
    return Expansion(joint, memo["nodes"], probabilities, means, memo["stacked"], fitted)


@dataclass(frozen=True)
class _LinkFit:
    link: Link
    regression: Regression
    variance: Rowwise  # of a continuous variable that is integrated over

    def mean_at(self, model: Linear) -> Rowwise:
        return dual.mean_at(model.family, self.regression.predictor(model))

    def probability(self, step: Draw) -> Rowwise:
        mean = self.mean_at(step.model)
        if step.weight is None:
            return mean * (2 * step.value - 1) + (1 - step.value)
        standardised = (step.value - mean) ** 2 / self.variance
        return dual.exp(standardised * -0.5) * self.variance**-0.5 * step.weight


def _fit_link(problem: Problem, solver: Solver, link: Link) -> _LinkFit:
    rows, model = problem.step.observed, link.model
    assert model.linear is not None
    fit = solver.glm(model.linear, link.values, rows, about=model)
    reported(solver, model, Target([link.values], rows, rows), [fit.mean], fit)
    if not link.is_integrated or link.levels is not None:
        return _LinkFit(link, fit, None)
    variance = solver.mean([((link.values - fit.mean) ** 2, rows)], (None, rows))
    if not solver.is_refit and variance.params[0, 0] <= 1e-12 * link.values[rows].var():
        raise DataError(f"{model.label} fits exactly. Compute {link.variable!r} from it instead.")
    return _LinkFit(link, fit, solver.scalar(variance))


def _place_nodes(joint: JointModel, fits: list[_LinkFit]) -> list[Node]:
    n_continuous = sum(fit.variance is not None for fit in fits)
    points, masses = hermegauss(NODES.get(n_continuous, 3))
    if (count := len(points) ** n_continuous * 2 ** (len(fits) - n_continuous)) > MOST_NODES:
        raise FormulaError(
            f"{joint.label} integrates over {len(fits)} variables, which takes {count} nodes; the "
            f"limit is {MOST_NODES}. Use propensity models alone."
        )
    paths: list[list[Draw]] = [[]]
    for fit in fits:
        longer = []
        for path in paths:
            model = _design_at(joint, fit.link.design, fits, path)
            if fit.variance is None:
                steps = [Draw(model, np.full(model.basis.length, v), None) for v in (0.0, 1.0)]
            else:
                mean, spread = value_of(fit.mean_at(model))[0], value_of(fit.variance)[0, 0] ** 0.5
                weights = masses / masses.sum() * spread * np.exp(points**2 / 2)
                steps = [
                    Draw(model, mean + spread * z, w) for z, w in zip(points, weights, strict=True)
                ]
            longer += [[*path, step] for step in steps]
        paths = longer
    return [_node(joint, fits, path) for path in paths]


def _node(joint: JointModel, fits: list[_LinkFit], path: list[Draw]) -> Node:
    response: Array | Linear = joint.response
    for fit, step in zip(fits, path, strict=True):
        if fit.link.is_response:
            response = step.value
    for link in joint.links:
        if not link.is_integrated:
            response = _design_at(joint, link.design, fits, path)
    return Node(path, _design_at(joint, joint.main, fits, path), response)


def _design_at(joint: JointModel, design: Design, fits: list[_LinkFit], path: list[Draw]) -> Linear:
    values = {fit.link.variable: step.value for fit, step in zip(fits, path, strict=False)}
    try:
        with collected_warnings():  # the outer nodes lie beyond any spline, and weigh little
            return design.at(joint.table_at(values), joint.order)
    except DataError as error:
        if not values:
            raise
        raise DataError(
            f"{joint.label} gives {', '.join(values)} values that {design.user} cannot take: a "
            "continuous variable is modelled as normal. Add the transformed variable as a column, "
            f"and use and model that column. The fault: {error}"
        ) from error


def _stack(models: list[Linear]) -> Linear:
    offsets = [model.offset for model in models if model.offset is not None]
    columns = np.hstack([model.basis.columns for model in models])
    return Linear(Basis(columns), models[0].family, np.concatenate(offsets) if offsets else None)


def _end_to_end(solver: Solver, by_node: list[Rowwise]) -> Array:
    return np.hstack([np.broadcast_to(value_of(v), solver.case_weights.shape) for v in by_node])


def _node_weights(solver: Solver, expansion: Expansion) -> Array:
    probabilities = _end_to_end(solver, expansion.probabilities)
    return np.tile(solver.case_weights, len(expansion.nodes)) * probabilities


def _mean_constraints(problem: Problem, solver: Solver, each: Expansion) -> list[Constraint]:
    """E(x D (y - mu) | observed variables), at the beta^k that makes it average zero."""
    about, family = Subject(f"the regression under {each.joint.label}"), problem.main.family
    means = _end_to_end(solver, each.means)
    coef = solver.glm_coefficients(each.stacked, means, _node_weights(solver, each), about)[0]
    fit = Regression(problem.main, solver.stack.add(coef), converged=True, separated=False)
    scores, size = [], 0.0
    for node, probability, mean in zip(each.nodes, each.probabilities, each.means, strict=True):
        eta = fit.predictor(node.main)
        scores.append(dual.score_at(family, eta, mean) * probability)
        if fit.stage.is_recorded:
            fit.stage.solves(node.main.basis, scores[-1])
    if not solver.is_refit:
        complete = problem.step.observed
        typical = dual.score_at(
            family, problem.main.on(complete).predictor(coef), problem.y[complete]
        )
        size = float(np.nanstd(typical))
    return _by_column(each, scores, size)


def _quantile_constraints(
    problem: Problem, solver: Solver, each: Expansion, q: float
) -> list[Constraint]:
    """E(x (q - 1{y < x'beta^k}) | observed variables)."""
    complete, means = problem.step.observed, _end_to_end(solver, each.means)
    if each.response_fit is None:
        # A response that is given makes a step, smoothed by a kernel that shrinks with n.
        basis, y = problem.main.basis.on(complete), problem.y[complete]
        residual = y - basis.combine(basis.project(y[None]) / len(y))
        law = Distribution(GAUSSIAN, means, np.full((1, 1), residual.var() * len(y) ** (-2 / 3)))
    else:
        model = next(link.model for link in each.joint.links if not link.is_integrated)
        fitted = distribution(solver, model, problem.y, each.response_fit, Side(complete))
        law = Distribution(fitted.family, means, fitted.dispersion)
    basis, weights = each.stacked.basis, _node_weights(solver, each)
    coef = expected_coefficients(solver, basis, law, weights, q, each.joint.label)
    cdf = law.family.cdf_and_pdf(basis.combine(coef), law.mean, law.dispersion)[0]
    pairs = zip(np.hsplit(cdf, len(each.nodes)), each.probabilities, strict=True)
    return _by_column(each, [(q - at_node) * probability for at_node, probability in pairs], 1.0)


def _by_column(each: Expansion, scores: list[Rowwise], size: float) -> list[Constraint]:
    models = [link.model for link in each.joint.links]
    columns = np.array([node.main.basis.columns for node in each.nodes]).transpose(1, 0, 2)
    return [
        Constraint(
            each.joint.label,
            sum(score * at_node for score, at_node in zip(scores, column, strict=True)),
            size=size,
            models=models,
        )
        for column in columns
    ]
