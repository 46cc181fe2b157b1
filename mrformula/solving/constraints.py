"""Calibration constraints: the weights that meet them, or the reason that none do."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mrformula.errors import CalibrationError
from mrformula.numerics import calibration, dual, entropy
from mrformula.numerics.arrays import Array, solve_each
from mrformula.numerics.basis import Basis, Ones
from mrformula.numerics.dual import Rowwise, chain, times, value_of
from mrformula.numerics.functions import Functions
from mrformula.numerics.newton import Tolerance
from mrformula.numerics.stack import Stage
from mrformula.problem.problem import Problem, WorkingModel
from mrformula.problem.specification import Calibration
from mrformula.solving.solver import Calibrated, Solver

PRECISION = 1e-4  # with `calibration.NEGLIGIBLE`, a function is trusted to ten digits
NEARLY_COLLINEAR = 1e-3  # the least singular value of the functions, each of unit spread

_SOLVERS = {"el": calibration.calibrate, "entropy": entropy.calibrate}


@dataclass(frozen=True)
class Constraint:
    """Functions to calibrate on: `factor` alone, or times each column of `basis`.

    Where the factor is a difference, `size` is that of its terms, so that rounding noise is known
    for what it is.
    """

    label: str
    factor: Rowwise | None = None
    basis: Basis | None = None
    size: float = 0.0
    models: Sequence[WorkingModel] = ()

    @classmethod
    def on_fit(cls, model: WorkingModel, fitted: Rowwise) -> Constraint:
        return cls(model.label, fitted, models=[model])

    @classmethod
    def on_prediction(cls, model: WorkingModel, predicted: Rowwise) -> list[Constraint]:
        """A predicted mean, or a factor's probabilities less one that the others determine."""
        columns = dual.unstacked(predicted)[1:] if dual.is_stacked(predicted) else [predicted]
        return [cls.on_fit(model, column) for column in columns]


@dataclass(frozen=True)
class Side:
    """Rows on one side of the constraints, and the weights that they already carry."""

    rows: slice
    weights: Rowwise | None = None

    @property
    def n_rows(self) -> int:
        if self.weights is None:
            return int(self.rows.stop - self.rows.start)
        return int(np.count_nonzero(value_of(self.weights)[..., self.rows]))


def on_propensities(
    models: Sequence[WorkingModel], pi: Sequence[Rowwise], kind: Calibration
) -> list[Constraint]:
    """Han's equation 7. To have 1 / pi among exponential weights, it is log pi that is needed."""
    functions = map(dual.log, pi) if kind == "entropy" else pi
    return list(map(Constraint.on_fit, models, functions))


def balance_constraints(problem: Problem) -> list[Constraint]:
    return [Constraint(f"balance on {name!r}", column) for name, column in problem.balance.items()]


class Infeasible(CalibrationError):
    """No weights exist. The analysis, which knows the data and the options, adds the remedy."""

    def __init__(self, message: str, models: Sequence[WorkingModel] = ()) -> None:
        super().__init__(message)
        self.models = models


class System:
    """Constraints with the constant put first, centred and whitened as in the full fit."""

    def __init__(
        self, solver: Solver, constraints: Sequence[Constraint], rows: Sequence[slice]
    ) -> None:
        self.warm_start = warm_start = solver.warm_start()
        if not solver.is_refit:
            warm_start["ones"] = Ones.of_length(solver.case_weights.shape[1])
            warm_start["centres"] = [_centre(each, rows[-1]) for each in constraints]
        self.bases = [
            warm_start["ones"],
            *(each.basis or warm_start["ones"] for each in constraints),
        ]
        self.factors = [None] + [
            each.factor if each.factor is None or centre is None else each.factor - centre
            for each, centre in zip(constraints, warm_start["centres"], strict=True)
        ]
        self.functions = Functions(self.bases, [value_of(factor) for factor in self.factors])
        if not solver.is_refit:
            warm_start["sizes"] = [1.0, *(_size(each, rows[-1]) for each in constraints)]
            warm_start["whitening"] = calibration.whiten(
                self.functions, warm_start["sizes"], rows, solver.negligible
            )
            models = [each.models for each in constraints]
            solver.log.calibrations.append(
                Calibrated(models, self.functions, warm_start["whitening"])
            )
        self.whitening: Array = warm_start["whitening"].matrix

    def combination(self, stage: Stage) -> Rowwise:
        groups = zip(self.bases, self.factors, self.functions.spans, strict=True)
        return dual.summed(times(stage.predictor(basis, span), by) for basis, by, span in groups)

    def record(
        self, stage: Stage, residual: Rowwise, rows: slice, varies_on: slice | None = None
    ) -> None:
        stage.solves_each(self.bases, self.factors, residual, rows, varies_on=varies_on)


def _centre(constraint: Constraint, rows: slice) -> float | None:
    if constraint.factor is None or constraint.basis is not None:
        return None
    return float(value_of(constraint.factor)[..., rows].mean())


def size_of(values: Rowwise, rows: slice) -> float:
    """The spread of `values`, or more where their level leaves few digits for it."""
    values = value_of(values)[..., rows]
    level = values.mean()
    deviations = (values - level).ravel()
    return float(max(np.sqrt(deviations @ deviations / deviations.size), PRECISION * abs(level)))


def _size(constraint: Constraint, rows: slice) -> float:
    if constraint.factor is None:
        return 1.0
    return max(size_of(constraint.factor, rows), constraint.size) or 1.0


def calibrate(
    solver: Solver,
    constraints: Sequence[Constraint],
    source: Side,
    target: Side,
    who: str,
    kind: Calibration,
    dispensable: Sequence[WorkingModel] = (),
) -> Rowwise:
    """The most even weights that give `source` the totals of `target`.

    They include the source's own weights but not the case weights, and are zero off its rows.
    If there are none, a `dispensable` model that is at fault is set aside.
    """
    if not dispensable:
        return _calibrate(solver, constraints, source, target, who, kind)
    warm_start = solver.warm_start()
    aside: list[WorkingModel] = warm_start.setdefault("aside", [])
    while True:
        kept = [each for each in constraints if not set(each.models) & set(aside)]
        if solver.skips("is_infeasible"):
            continue
        try:
            return _calibrate(solver, kept, source, target, who, kind, dispensable)
        except Infeasible as error:
            culprits = [model for model in error.models if model in dispensable]
            if not culprits:
                raise
            solver.latest_warm_start["is_infeasible"] = True
            solver.log.calibrations.pop()
            aside.append(culprits[-1])
            reason = "no respondent resembles the few gaps under it"
            solver.log.set_model_aside(aside[-1], reason, target.n_rows - source.n_rows)


def _calibrate(
    solver: Solver,
    constraints: Sequence[Constraint],
    source: Side,
    target: Side,
    who: str,
    kind: Calibration,
    dispensable: Sequence[WorkingModel] = (),
) -> Rowwise:
    nested = target.rows.start <= source.rows.start and source.rows.stop <= target.rows.stop
    scope = [target.rows] if nested else [source.rows, target.rows]
    system = System(solver, constraints, scope)
    base_weights = solver.weights_on(source.rows, source.weights)
    total = system.functions.on(target.rows).project(solver.weights_on(target.rows, target.weights))
    totals = _Totals(
        functions=system.functions,
        sizes=system.warm_start["sizes"],
        scope=scope,
        rows=source.rows,
        base_weights=base_weights,
        total=total,
        kind=kind,
        negligible=system.warm_start["whitening"].negligible,
    )
    if solver.is_refit and not solver.is_warm:
        spare = [g for g, each in enumerate(constraints, 1) if set(each.models) & set(dispensable)]
        solution = totals.each_afresh(spare)
    else:
        start = system.warm_start.get("start")
        if (linear_form := system.warm_start.get("linear form")) is not None:
            start = totals.nearest_multiplier(
                system.warm_start["start"], system.whitening, linear_form
            )
        solution = totals.solve(system.whitening, start, solver.tolerance(base_weights))
    solver.ok &= solution.converged
    if not solver.is_refit:
        if not solution.converged[0]:
            at_fault = [constraints[group - 1] for group in totals.at_fault()]
            raise _infeasible(at_fault, system, base_weights.size, who)
        system.warm_start["start"] = solution.multiplier
        if system.warm_start["whitening"].least_value < NEARLY_COLLINEAR:
            on_source = system.functions.on(source.rows)
            system.warm_start["linear form"] = on_source.combine(solution.multiplier)

    values = np.zeros_like(solver.case_weights)
    values[:, source.rows] = solution.weights
    stage = solver.stack.add(solution.multiplier, system.whitening)
    if not stage.is_recorded:
        return times(values, source.weights)
    slope = values if kind == "entropy" else -(values**2)
    weights = times(chain(system.combination(stage), values, lambda: slope), source.weights)
    if nested and source.weights is None and target.weights is None:
        system.record(stage, weights - 1.0, target.rows, varies_on=source.rows)  # in one pass
    else:
        system.record(stage, weights, source.rows)
        system.record(stage, times(np.array(-1.0), target.weights), target.rows)
    return weights


@dataclass(frozen=True)
class _Totals:
    """What the weights on `rows`, times `base_weights`, must give as the totals of `functions`."""

    functions: Functions
    sizes: list[float]
    scope: Sequence[slice]  # the rows on which the functions' span is judged
    rows: slice
    base_weights: Array
    total: Array
    kind: Calibration
    negligible: float

    def solve(
        self, whitening: Array, start: Array | None, tolerance: Tolerance
    ) -> calibration.CalibratedWeights:
        functions = self.functions.on(self.rows)
        return _SOLVERS[self.kind](
            functions, self.base_weights, self.total, whitening, start, tolerance
        )

    def nearest_multiplier(self, start: Array, whitening: Array, linear_form: Array) -> Array:
        """The multipliers that come nearest to the full fit's lambda'h, and so to its weights.

        Nearly collinear functions have a huge multiplier. Once a refit has moved them a little,
        that same multiplier gives wild weights.
        """
        functions, weights = self.functions.on(self.rows), np.abs(self.base_weights)
        start = np.broadcast_to(start, (len(weights), functions.size))
        gram = whitening.T @ functions.gram(weights) @ whitening
        moments = functions.project(weights * (linear_form - functions.combine(start)))
        return start + solve_each(gram, moments @ whitening) @ whitening.T

    def afresh(self, groups: Sequence[int], member: int = 0) -> calibration.CalibratedWeights:
        """One member's weights under some groups, with nothing taken from an earlier solution."""
        one, spans = np.array([member]), self.functions.spans
        chosen = self.functions.of_members(one, len(self.base_weights)).groups(groups)
        reached = chosen.on(self.rows).project(self.base_weights[one])
        if not np.isfinite(self.total[one].sum() + reached.sum()):  # an earlier step has failed
            return calibration.CalibratedWeights(
                self.total[one], self.base_weights[one], np.array([False])
            )
        whitening = calibration.whiten(
            chosen, [self.sizes[g] for g in groups], self.scope, self.negligible
        )
        total = np.hstack([self.total[one, spans[g]] for g in groups])
        alone = replace(self, functions=chosen, base_weights=self.base_weights[one], total=total)
        return alone.solve(whitening.matrix, None, Tolerance(alone.base_weights.sum(axis=1)))

    def each_afresh(self, spare: list[int]) -> calibration.CalibratedWeights:
        """A member with no weights goes without the `spare` groups, as a full fit would."""
        groups, solutions = range(len(self.sizes)), []
        for member in range(len(self.base_weights)):
            solutions.append(first := self.afresh(groups, member))
            if spare and not first.converged[0]:
                second = self.afresh([g for g in groups if g not in spare], member)
                solutions[-1] = replace(second, multiplier=first.multiplier)  # refits never read it
        parts = zip(*(vars(each).values() for each in solutions), strict=True)
        return calibration.CalibratedWeights(*map(np.concatenate, parts))

    def at_fault(self) -> list[int]:
        """A set of groups that no weights satisfy, though they would if any one of them went."""
        groups = list(range(len(self.sizes)))
        for group in reversed(groups[1:]):
            others = [g for g in groups if g != group]
            if not self.afresh(others).converged[0]:
                groups = others
        return groups[1:]


def _infeasible(
    at_fault: Sequence[Constraint], system: System, n_rows: int, who: str
) -> Infeasible:
    n_constraints = system.whitening.shape[1]
    cause = (
        "there are fewer complete rows than constraints"
        if n_rows < n_constraints
        else "the totals lie outside what those rows can reach"
    )
    names = " together with ".join(dict.fromkeys(each.label for each in at_fault))
    return Infeasible(
        f"No positive weights on the {n_rows} complete rows of {who} satisfy the {n_constraints} "
        f"constraints: {cause}. At fault: {names}.",
        [model for each in at_fault for model in each.models],
    )
