"""An arm's curve, by the augmented estimator of Robins and Rotnitzky.

With h and S the event's hazard and survival, G the chance of being uncensored and w the arm's
weights, survival to the end of interval k is the mean over all rows of

    S_k * (1 - w * sum over j <= k of at_risk_j * (event_j - h_j) / (S_j * G_j))
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mrformula.numerics.arrays import ALL, Array
from mrformula.numerics.basis import Basis
from mrformula.numerics.dual import Dual, Rowwise, value_of
from mrformula.numerics.hazards import CERTAIN
from mrformula.numerics.stack import Stage
from mrformula.solving.solver import Solver
from mrformula.tasks.survival.follow_up import RiskSets
from mrformula.tasks.survival.hazards import Hazard

LARGEST_HAZARD = 200  # cumulative; beyond it survival is nil, and yet has a finite inverse
MANY_ROWS = 20_000  # with more, no row has any leverage on the curve


@dataclass(frozen=True)
class _Pieces:
    """The pieces of the formula under one set of case weights, each (intervals, rows)."""

    survival: Array  # of all rows; the others are of the arm's
    inverse: Array  # for those who survived interval j, 1 / (S_j * G_j)
    summands: Array
    sums: Array

    @classmethod
    def of(cls, risk: RiskSets, event: tuple[Array, Array], lost: tuple[Array, Array]) -> _Pieces:
        """`event` and `lost` are the rates and relative hazards of the event and of censoring."""
        survival = _staying(*event)
        of_arm = survival[:, risk.rows]
        uncensored = _staying(lost[0][:-1], lost[1][risk.rows])
        inverse = risk.spells.survived / (of_arm * uncensored)
        summands = (risk.spells.survived + risk.spells.ended) / uncensored
        summands[1:] /= of_arm[:-1]
        summands -= inverse
        return cls(survival, inverse, summands, _cumulated(summands))


def _staying(rates: Array, relative: Array) -> Array:
    exponent = np.outer(-np.cumsum(rates), relative)
    return np.exp(np.maximum(exponent, -LARGEST_HAZARD, out=exponent), out=exponent)


def _cumulated(values: Array) -> Array:
    """Down the intervals. A product with a triangle is several times faster than np.cumsum."""
    return np.tri(len(values)) @ values


def _drops(curve: Array, start: float = 0.0) -> Array:
    return -np.diff(curve, axis=0, prepend=start)


def drops_in_survival(
    solver: Solver, risk: RiskSets, event: Hazard, censoring: Hazard, weights: Rowwise
) -> Stage:
    """How far the arm's curve falls in each interval."""
    rows, shape = risk.rows, solver.case_weights.shape
    relative, lost, w = (
        np.broadcast_to(value_of(each), shape)
        for each in (event.relative, censoring.relative, weights)
    )
    curves = []
    for b, counts in enumerate(solver.case_weights):  # one at a time, to stay in the cache
        terms = _Pieces.of(risk, (event.rates[b], relative[b]), (censoring.rates[b], lost[b]))
        correction = (terms.survival[:, rows] * terms.sums) @ (counts[rows] * w[b, rows])
        curves.append((terms.survival @ counts - correction) / counts.sum())
    # Without an event the drop is zero, and rounding must not say otherwise.
    stage = solver.stack.add(_drops(np.transpose(curves), 1.0).T * (event.rates != 0))
    if stage.is_recorded:
        _record(stage, solver.case_weights[0], rows, terms, event, censoring, weights)
    return stage


def _record(
    stage: Stage,
    case_weights: Array,
    rows: slice,
    terms: _Pieces,
    event: Hazard,
    censoring: Hazard,
    weights: Rowwise,
) -> None:
    """A row's term depends on every earlier rate, which duals would carry at a far greater cost."""
    survival, w = terms.survival, value_of(weights)[0, rows]
    share = np.ones_like(survival)
    share[:, rows] -= w * terms.sums
    stage.solves(Basis(_drops(survival * share, 1.0) - stage.coef.T), np.ones(()))
    stage.own_jacobian -= case_weights.sum() * np.eye(stage.size)

    def moves_with(values: Rowwise, slopes: Array, on: slice) -> None:
        if isinstance(values, Dual):
            columns = np.zeros(survival.shape)
            columns[:, on] = _drops(slopes)
            stage.solves(Basis(columns), values - values.value, on)
            if len(case_weights) > MANY_ROWS:
                stage.equations.pop()  # its terms are zero, and only their leverage would be read

    moves_with(weights, -survival[:, rows] * terms.sums, rows)
    # A row's term k moves by S_k times the sum over j <= k of slopes_j * d(hazard_j), where that
    # is the event's hazard in interval j, or the cumulative hazard of censoring before it.
    share[:, rows] -= w * terms.inverse
    each, earlier = np.eye(stage.size), np.tri(stage.size, stage.size + 1)
    for hazard, slopes, which, on in (
        (event, -share, each, ALL),
        (censoring, -w * terms.summands, earlier, rows),
    ):
        rates = which @ np.where(hazard.rates[0] < CERTAIN, hazard.rates[0], 0)
        moves_with(hazard.relative, survival[:, on] * _cumulated(slopes * rates[:, None]), on)
        pull = survival[:, on] * (case_weights * value_of(hazard.relative)[0])[on]
        block = _drops(np.tril(pull @ slopes.T)) @ which @ hazard.loading
        stage.jacobian[hazard.stage] = stage.jacobian.get(hazard.stage, 0) + block
