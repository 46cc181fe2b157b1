"""Candidates that the arms share: one set of slopes, and an intercept for each arm."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mrformula.errors import DataError, FormulaError, listing
from mrformula.methods.base import Method
from mrformula.methods.ensemble import Ensemble
from mrformula.numerics import dual
from mrformula.numerics.arrays import ALL, Array, indicator
from mrformula.numerics.basis import find_rotation
from mrformula.numerics.dual import Rowwise, unstacked
from mrformula.numerics.main_model import MainModel
from mrformula.problem.builder import Builder, Setting
from mrformula.problem.candidates import PROPENSITIES
from mrformula.problem.problem import NamedColumns, Problem, Step, WorkingModel
from mrformula.problem.roles import Parsed
from mrformula.solving.ceilings import Curve
from mrformula.solving.solver import FittedGLM, Solver, Subject
from mrformula.solving.working_models import Target, reported


@dataclass(frozen=True, eq=False, kw_only=True)
class PooledModel(WorkingModel):
    """One arm's view of a pooled candidate: `linear` has every row in that arm."""

    across_arms: MainModel  # has every row in its own arm


def pooled_models(
    builder: Builder, parsed: Parsed, arms: Sequence[Setting], members: Sequence[slice]
) -> list[WorkingModel]:
    """The candidate for each arm. `members` are the arms' rows, with or without a response."""
    whole = builder.working_model(parsed, Setting(ALL, ALL))
    if whole.linear is None or parsed.formula is None:
        raise FormulaError(
            f"{parsed.label} has a learner, and only a GLM can be shared by the arms. Remove "
            "pooled= or learner=."
        )
    built, length = builder.build(parsed.formula, parsed.label), len(builder.order)
    designs = []
    for number, arm in enumerate(arms):
        has_arm = arm.treatment in parsed.formula.variables
        in_arm = builder.within_arm(built, arm, parsed.label) if has_arm else built
        intercepts = np.outer(np.arange(1, len(arms)) == number, np.ones(length))
        designs.append(np.vstack([in_arm.matrix.columns, intercepts]))
    design = np.hstack([each[:, rows] for each, rows in zip(designs, members, strict=True)])

    is_fitted = np.any([indicator(arm.fitted, length) for arm in arms], axis=0)
    rotation = find_rotation(design[:, is_fitted])
    if is_fitted.sum() <= len(rotation.kept):
        raise DataError(f"{parsed.label} has no more complete rows than coefficients. Simplify it.")
    if unknown := set(rotation.aliased) - set(find_rotation(np.hstack(designs)).aliased):
        names = [name for j, name in enumerate(built.encoding.names) if j in unknown]
        builder.rows.caution(
            f"{parsed.label} cannot estimate {listing(names) or 'the effects of the arms'} from "
            "the complete rows, although other rows need it. It is left out."
        )
    across_arms = replace(whole.linear, basis=rotation.apply(design))
    names = [*built.encoding.names, *(f"{arm.treatment}[T.{arm.arm}]" for arm in arms[1:])]
    shared = replace(whole, terms=NamedColumns.of(names, rotation))
    views = (
        replace(shared, linear=replace(whole.linear, basis=rotation.apply(in_arm)), level=arm.arm)
        for arm, in_arm in zip(arms, designs, strict=True)
    )
    return [PooledModel(**vars(view), across_arms=across_arms) for view in views]


def fit_pooled(problem: Problem, method: Method, solver: Solver) -> None:
    """Fit the pooled candidates, and leave each arm's predictions with the solver."""
    with_gaps = [step for step in problem.steps if step.has_gaps]
    if with_gaps:
        # An arm with no gaps would only separate the model of being observed.
        is_observed = np.sum([step.is_observed for step in with_gaps], axis=0)
        at_risk = is_observed + np.sum([step.is_missing for step in with_gaps], axis=0)
        targets = [Target.being_observed(step) for step in with_gaps]
        for models in _pooled([step.propensity for step in with_gaps]):
            _fit(problem, solver, models, targets, is_observed, at_risk)
        respondents = np.sum([step.is_observed for step in problem.steps], axis=0)
        targets = [Target(unstacked(problem.response), x.observed, x.at_risk) for x in with_gaps]
        for models in _pooled([step.outcome for step in with_gaps]):
            _fit(problem, solver, models, targets, problem.response, respondents)

    if baseline := _pooled([selection.outcome for selection in problem.first_steps]):
        completed = dual.summed(_completed(problem, step, method, solver) for step in problem.steps)
        targets = [Target(unstacked(problem.response), x.observed, ALL) for x in problem.steps]
        for models in baseline:
            _fit(problem, solver, models, targets, completed, None)


def _pooled(by_arm: Sequence[Sequence[WorkingModel]]) -> list[Sequence[PooledModel]]:
    """From each arm's candidates to each pooled candidate's arms."""
    pooled = ([model for model in models if isinstance(model, PooledModel)] for models in by_arm)
    return list(zip(*pooled, strict=True))


def _completed(problem: Problem, step: Step, method: Method, solver: Solver) -> Rowwise:
    """An arm's responses, on which a regression is right if any model of the gaps is."""
    members = indicator(step.at_risk, problem.length)
    if not step.has_gaps:
        return problem.response * members
    fitted = method.fit_step(problem, step, solver)
    for model, values in zip(
        [*step.propensity, *step.outcome], [*fitted.pi, *fitted.a], strict=True
    ):
        solver.fitted[model] = unstacked(values)
    completing = Ensemble() if method.calibrates else method
    return completing.scaled_equation(fitted, solver).completed(problem.response) * members


def _fit(
    problem: Problem,
    solver: Solver,
    models: Sequence[PooledModel],
    targets: Sequence[Target],
    y: Rowwise,
    mask: Array | None,
) -> None:
    first = models[0]
    subject = Subject(first.title, first.role)
    fit = solver.glm(first.across_arms, y, slice(0, problem.length), mask, subject=subject)
    for model, target in zip(models, targets, strict=True):
        assert model.linear is not None
        in_arm = FittedGLM(model.linear, fit.stage, fit.converged, fit.separated)
        eta = in_arm.eta
        if model.role not in PROPENSITIES:
            solver.warm_start()  # each arm has a ceiling of its own
            curve = Curve(
                problem, model.title, model.family, model.offset, y, target.fitted, target.predicted
            )
            eta = curve.bounded(solver, eta, None)
        columns = unstacked(model.linear.mean(eta))
        solver.fitted[model] = reported(solver, model, target, columns, in_arm)
