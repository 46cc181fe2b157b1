"""One model fitted across several visits, whose rows are the same subjects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mrformula.numerics.arrays import ALL, Array
from mrformula.numerics.basis import Basis
from mrformula.numerics.dual import Rowwise, value_of
from mrformula.numerics.glm import Linear
from mrformula.numerics.main_model import MainModel
from mrformula.problem.problem import Problem, Step, WorkingModel
from mrformula.solving.solver import FitSubject, FittedGLM, Solver
from mrformula.solving.working_models import Target, predict, reported


@dataclass(frozen=True)
class Part:
    """One visit's share of a fit."""

    model: MainModel
    y: Rowwise
    rows: slice
    weights: Rowwise | None = None


def glm_across(solver: Solver, parts: Sequence[Part], fitted_model: FitSubject) -> list[FittedGLM]:
    """Solve the sum of the parts' score equations. Their fits share one set of coefficients."""
    warm_start = solver.warm_start()
    if not solver.is_refit:
        warm_start["model"] = _end_to_end([part.model.on(part.rows) for part in parts])
    responses = [np.atleast_2d(value_of(part.y))[:, part.rows] for part in parts]
    size = max(map(len, responses))
    y = np.hstack([np.broadcast_to(each, (size, each.shape[1])) for each in responses])
    weights = np.hstack([solver.weights_on(part.rows, part.weights) for part in parts])
    coef, converged, separated = solver.glm_coefficients(
        warm_start["model"], y, weights, fitted_model
    )
    stage = solver.stack.add(coef)
    fits = [FittedGLM(part.model, stage, converged, separated) for part in parts]
    if stage.is_recorded:
        for part, fit in zip(parts, fits, strict=True):
            part.model.record(stage, fit.eta, part.y, part.rows, part.weights)
    return fits


def _end_to_end(models: list[MainModel]) -> Linear:
    offsets = [model.offset for model in models if model.offset is not None]
    basis = Basis(np.hstack([model.basis.columns for model in models]))
    return Linear(basis, models[0].family, np.concatenate(offsets) if offsets else None)


def pooled_propensity(
    problem: Problem, solver: Solver, steps: Sequence[Step], position: int
) -> list[Rowwise]:
    """Each step's fitted values, by the candidate at `position` among its propensities."""
    models = [step.propensity[position] for step in steps]
    targets = list(map(Target.being_observed, steps))
    fits: Sequence[FittedGLM | None] = [None] * len(steps)
    if linear := [model.linear for model in models if model.linear is not None]:
        pairs = zip(linear, steps, strict=True)
        parts = [Part(each, step.is_observed, step.at_risk) for each, step in pairs]
        fits = glm_across(solver, parts, models[0])
        fitted: Sequence[Rowwise] = [fit.mean for fit in fits]
    else:
        fitted = _learn_across(problem, solver, models, steps)
    return [
        reported(solver, model, target, [column], fit)[0]
        for model, target, column, fit in zip(models, targets, fitted, fits, strict=True)
    ]


def _learn_across(
    problem: Problem, solver: Solver, models: list[WorkingModel], steps: Sequence[Step]
) -> list[Array]:
    """A subject is one cluster, so all of a subject's visits fall in one fold."""
    sizes = [step.at_risk.stop for step in steps]
    subjects = np.concatenate([np.arange(size) for size in sizes])
    frames = [model.features for model in models if model.features is not None]
    features = pd.concat([frame[:size] for frame, size in zip(frames, sizes, strict=True)])
    stayed = np.concatenate([step.is_observed[step.at_risk] for step in steps])
    inner = Solver(solver.case_weights[:, subjects], warm_starts=[] if solver.is_refit else None)
    (fitted,) = predict(
        replace(problem, sampling=problem.sampling.take(subjects)),
        inner,
        replace(models[0], features=features),
        Target([stayed], ALL, ALL),
    )
    solver.ok &= inner.ok
    pieces = np.split(value_of(fitted), np.cumsum(sizes)[:-1], axis=1)
    length = solver.case_weights.shape[1]
    return [np.pad(each, ((0, 0), (0, length - each.shape[1])), "edge") for each in pieces]
