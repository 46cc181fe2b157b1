"""Each arm's hazard of the event, or of censoring: the candidates, and their ensemble."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.special import logit

from mrformula.numerics import dual
from mrformula.numerics.arrays import ALL, Array
from mrformula.numerics.basis import Basis, Ones
from mrformula.numerics.dual import Rowwise, times, value_of
from mrformula.numerics.hazards import event_score, fit_rates, quotient
from mrformula.numerics.main_model import DRIFT
from mrformula.numerics.stack import Stage
from mrformula.problem.problem import Problem, WorkingModel
from mrformula.solving.constraints import Constraint, System
from mrformula.solving.solver import FitSubject, ModelReport, Solver, Subject
from mrformula.solving.working_models import Target, predict
from mrformula.tasks.survival.follow_up import Process, RiskSets

LARGEST_PREDICTOR = 100  # keeps a relative hazard finite, however far a candidate extrapolates
MANY_ROWS = 20_000  # with more, the rows' leverages are not worth the memory that they take
LEARNER_PASSES = 2
LEAST_SHARE = 0.02  # a tree's leaf can say zero, which has no logit


@dataclass(frozen=True)
class Hazard:
    """Row i survives interval k with probability exp(-rates_k * exp(eta_i))."""

    eta: Rowwise  # of all rows
    rates: Array  # (B, intervals)
    stage: Stage
    loading: Array  # the rates' derivative in the stage's coefficients
    converged: bool = True
    separated: bool = False

    @cached_property
    def relative(self) -> Rowwise:
        return dual.exp(dual.clipped(self.eta, -LARGEST_PREDICTOR, LARGEST_PREDICTOR))

    def by_arm(self, n_arms: int) -> list[Hazard]:
        parts = zip(np.hsplit(self.rates, n_arms), np.vsplit(self.loading, n_arms), strict=True)
        return [replace(self, rates=rates, loading=loading) for rates, loading in parts]


def hazards_by_arm(
    problem: Problem,
    solver: Solver,
    process: Process,
    models: Sequence[Sequence[WorkingModel]],
    chosen: Sequence[int],
) -> dict[int, Hazard]:
    """`models` lists every arm's candidates. Where all are pooled, their ensemble is too."""

    @cache
    def fitted(model: WorkingModel, risk: RiskSets) -> Hazard:
        return _candidate(problem, solver, model, risk)

    def ensemble(candidates: Sequence[WorkingModel], risk: RiskSets) -> Hazard:
        fits = [
            fitted(model, process.pooled if model.level is None else risk) for model in candidates
        ]
        return fits[0] if len(fits) == 1 else _ensemble(solver, candidates, fits, risk)

    if all(
        candidates and all(model.level is None for model in candidates) for candidates in models
    ):
        return dict(enumerate(ensemble(models[0], process.pooled).by_arm(len(models))))
    hazards = {}
    for arm in chosen:
        combined = ensemble(models[arm], process.by_arm[arm])
        is_pooled = len(models[arm]) == 1 and models[arm][0].level is None
        hazards[arm] = combined.by_arm(len(models))[arm] if is_pooled else combined
    return hazards


def _candidate(problem: Problem, solver: Solver, model: WorkingModel, risk: RiskSets) -> Hazard:
    if model.linear is None:
        hazard = _learnt(problem, solver, model, risk)
    else:
        bases, offset = [model.linear.basis] if model.linear.basis.size else [], model.linear.offset
        centred = 0.0 if offset is None else offset - offset[risk.rows].mean()
        hazard = _regress(solver, risk, bases, [None] * len(bases), centred, model)
    if not solver.is_refit:
        solver.log.reports.append(_report(model, hazard, risk))
    return hazard


def _report(model: WorkingModel, hazard: Hazard, risk: RiskSets) -> ModelReport:
    """Its fitted values are the risk by the horizon, or the chance of staying uncensored to it."""
    relative, spells = value_of(hazard.relative), risk.spells
    staying = np.ones_like(relative)
    for rows, rates in zip(risk.arms, np.hsplit(hazard.rates, len(risk.arms)), strict=True):
        staying[:, rows] = np.exp(-rates.sum() * relative[:, rows])
    of_rows = relative[:, risk.rows]
    expected = hazard.rates @ spells.survived * of_rows - np.expm1(
        -hazard.rates @ spells.ended * of_rows
    )
    error = float(np.sqrt(np.mean((spells.ended.sum(axis=0) - expected) ** 2)))
    fitted = 1 - staying if model.role == "outcome" else staying
    return ModelReport(
        model=model,
        fitted=fitted,
        rows=risk.rows,
        error=error,
        converged=hazard.converged,
        separated=hazard.separated,
        stage=hazard.stage,
        regression=model.linear,
    )


def _learnt(problem: Problem, solver: Solver, model: WorkingModel, risk: RiskSets) -> Hazard:
    """The learner tells events from exposure to the baseline, so its odds are relative hazards.

    The baseline depends in turn on those, so the two are fitted by turns.
    """
    hazard, spells, rows = _regress(solver, risk, [], []), risk.spells, risk.rows
    ends, exposure = np.zeros((2, *solver.case_weights.shape))
    ends[:, rows], weights = spells.ended.sum(axis=0), solver.weights_on(rows)
    n_events = (weights * ends[:, rows]).sum(axis=1, keepdims=True)
    for _ in range(LEARNER_PASSES):
        baseline = (hazard.rates * risk.is_free) @ (spells.survived + spells.ended / 2)
        exposure[:, rows] = baseline * quotient(
            n_events, (weights * baseline).sum(axis=1, keepdims=True)
        )
        size = (ends + exposure) * quotient(weights.sum(axis=1, keepdims=True), 2 * n_events)
        target = Target([quotient(ends, ends + exposure)], rows, ALL)
        (share,) = predict(problem, solver, model, target, size)
        del solver.log.reports[-1:]  # the hazard is reported in its place
        score = logit(np.clip(value_of(share), LEAST_SHARE, 1 - LEAST_SHARE))
        hazard = _on_scores(solver, risk, [score], model)
    return hazard


def _ensemble(
    solver: Solver, models: Sequence[WorkingModel], fits: Sequence[Hazard], risk: RiskSets
) -> Hazard:
    """The regression on the candidates' linear predictors, which is right if any of them is."""
    if not models:
        return _regress(solver, risk, [], [])
    scores = [each.eta for each in fits]
    system = System(solver, list(map(Constraint.on_fit, models, scores)), [risk.rows])
    pairs = zip(scores, system.warm_start["whitening"].redundant[1:], strict=True)
    subject = Subject(f"the ensemble of the {models[0].role} candidates")
    return _on_scores(solver, risk, [x for x, is_redundant in pairs if not is_redundant], subject)


def _on_scores(
    solver: Solver, risk: RiskSets, scores: Sequence[Rowwise], subject: FitSubject
) -> Hazard:
    """Each refit standardises the scores, which changes no fit and keeps the start a good one."""
    factors = []
    for score in scores:
        values = value_of(score)[:, risk.rows]
        spread = values.std(axis=1, keepdims=True) + 1e-10
        factors.append((score - values.mean(axis=1, keepdims=True)) / spread)
    ones = Ones.of_length(solver.case_weights.shape[1])
    return _regress(solver, risk, [ones] * len(scores), factors, subject=subject)


def _regress(
    solver: Solver,
    risk: RiskSets,
    bases: Sequence[Basis],
    factors: Sequence[Rowwise | None],
    offset: Array | float = 0.0,
    subject: FitSubject = None,
) -> Hazard:
    """Proportional hazards in the columns of `bases`, each basis times its factor."""
    rows, spells, warm_start = risk.rows, risk.spells, solver.warm_start()
    weights, offsets = solver.weights_on(rows), np.zeros_like(solver.case_weights[:1]) + offset
    parts = [
        basis.columns[None, :, rows] * (1.0 if by is None else value_of(by)[:, None, rows])
        for basis, by in zip(bases, factors, strict=True)
    ]
    design = np.hstack(np.broadcast_arrays(*parts) or [np.empty((1, 0, weights.shape[1]))])
    width, n_rates = design.shape[1], len(spells.ended)
    start = warm_start.setdefault("start", np.zeros((1, width + n_rates)))
    tolerance = solver.tolerance(weights)
    solution, rates = fit_rates(spells, design, offsets[:, rows], weights, start, tolerance)
    converged = solver.settle(warm_start, solution, subject)

    # Its coefficients are the rates over a typical one, which keeps the stage well scaled.
    unit = rates[0, risk.is_free].mean() if risk.is_free.any() else 1.0
    stage = solver.stack.add(np.hstack([solution.coef[:, :width], rates * risk.is_free / unit]))
    eta: Rowwise = offsets
    for number, (basis, by) in enumerate(zip(bases, factors, strict=True)):
        span = slice(number * basis.size, (number + 1) * basis.size)
        eta = eta + times(stage.predictor(basis, span), by)
    loading = unit * risk.is_free[:, None] * np.eye(n_rates, stage.size, width)
    if stage.is_recorded:
        _record(stage, risk, bases, factors, dual.exp(eta) * unit, weights[0])
    if solver.is_refit:
        return Hazard(eta, rates, stage, loading)

    # A level without events drifts to a hazard of zero, harmlessly. An event made certain does not.
    drift = solution.last_step[0, :width] @ design[0]
    of_events = drift * spells.ended.any(axis=0) + solution.last_step[0, width:] @ spells.ended
    if converged and subject and of_events.max() > DRIFT:
        solver.log.separated.append(subject)
    return Hazard(eta, rates, stage, loading, converged, converged and np.abs(drift).max() > DRIFT)


def _record(
    stage: Stage,
    risk: RiskSets,
    bases: Sequence[Basis],
    factors: Sequence[Rowwise | None],
    relative: Rowwise,
    weights: Array,
) -> None:
    """The scores of the coefficients, and those of the rates.

    A rate's equation is: its events' scores, less the rate times its survivors' relative hazards.
    That is nearly linear in the rate, so even a sole event has little leverage in it.
    """
    (survived, ended), rows = risk.bases, risk.rows
    of_rates = slice(stage.size - ended.size, stage.size)
    rate = stage.predictor(ended, of_rates)
    last, ends = rate * relative, ended.columns.sum(axis=0, dtype=float)
    value = event_score(value_of(last))
    slope = quotient(value * (1 - value_of(last) - value), value_of(last))
    gain = dual.chain(last, value, lambda: slope) * ends
    if bases:
        residual = gain - stage.predictor(survived, of_rates) * relative
        stage.solves_each(bases, factors, residual, rows, slice(0, of_rates.start))
    # Each equation is divided by its fitted rate, so that all the survivors share one basis.
    stage.solves(ended, gain * quotient(ends, value_of(rate)), rows, of_rates)
    stage.solves(survived, -relative, rows, of_rates)
    exposure = survived.on(rows).project(weights * value_of(relative)[:, rows])
    stage.own_jacobian[of_rates, of_rates] -= np.diagflat(
        quotient(exposure, stage.coef[:, of_rates])
    )
    if len(ends) > MANY_ROWS:
        stage.equations = [replace(terms, slopes=None) for terms in stage.equations]
