"""An arm's mean when its missing outcomes are not missing at random.

It moves by the mean of delta times being missing, had everyone been in the arm. That is a mean of
its own, and it is confounded too. So it gets the arm's weights and a regression on baseline
variables, and is right if either is.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats

from mrformula.errors import InferenceWarning, listing, warn
from mrformula.methods.base import ArmFit
from mrformula.numerics.arrays import ALL, Array, indicator
from mrformula.numerics.basis import Basis, find_rotation
from mrformula.numerics.dual import Rowwise, value_of
from mrformula.problem.compiled import Compiled
from mrformula.solving.constraints import Constraint, Side
from mrformula.solving.projection import least_squares
from mrformula.solving.shifts import MissingMeans, Shift, shifted_means
from mrformula.solving.solver import Output, Solver
from mrformula.solving.working_models import Target, predict
from mrformula.tasks.missing_means import missing_means, predicted
from mrformula.tasks.treatment.arms import TreatmentProblem

ROWS_PER_COLUMN = 10
RANDOMISED = 1e-3  # a p-value, below which the arms differ at baseline


def with_baseline(compiled: Compiled, problem: TreatmentProblem) -> TreatmentProblem:
    """Without an outcome candidate, the weights alone deal with confounding, as they did."""
    first = problem.selections[0]
    if not first.outcome:
        return problem
    columns = [np.ones((1, problem.length))]
    columns += [m.linear.basis.columns for m in (*first.outcome, *first.propensity) if m.linear]
    columns += [m.features.to_numpy().T for m in first.outcome if m.features is not None]
    bends = [bend for name in compiled.to_balance for bend in _bends(compiled, name)]
    plain = np.vstack(columns)
    is_roomy = ROWS_PER_COLUMN * (len(plain) + len(bends)) <= min(problem.arms.sizes)
    design = np.vstack([plain, *bends]) if is_roomy else plain
    baseline = find_rotation(design).apply(design)
    if not first.propensity and problem.unsure and _is_confounded(problem, baseline):
        warn(
            "The arms differ at baseline, and only outcome models adjust for that. Each arm's "
            "share of missing outcomes is adjusted for their variables, but not for "
            f"{listing(problem.unsure)}, which may follow treatment. If those come before it and "
            "affect it, the shifts are biased: add a model of the treatment in propensity=.",
            InferenceWarning,
        )
    return replace(problem, baseline=baseline)


def _bends(compiled: Compiled, name: str) -> list[Array]:
    """Hinges at a continuous variable's quartiles: missingness need not be linear in it."""
    column = compiled.rows.table.column(name)
    if column.dtype != float or column.nunique() <= 10:
        return []
    values = column.fillna(column.min()).to_numpy()[compiled.order]
    return [np.maximum(values - knot, 0) for knot in np.quantile(values, [0.25, 0.5, 0.75])]


def _is_confounded(problem: TreatmentProblem, baseline: Basis) -> bool:
    """By the score test that the arms have one mean of the orthonormal baseline columns."""
    means = np.array([baseline.columns[1:, step.at_risk].mean(axis=1) for step in problem.steps])
    statistic = problem.arms.sizes @ (means**2).sum(axis=1)
    return bool(stats.chi2.sf(statistic, means[1:].size) < RANDOMISED)


class ShiftedArms:
    """The arms' fits, and their `outputs` under missing at random, ready for any shift."""

    def __init__(
        self, problem: TreatmentProblem, fits: list[ArmFit], outputs: list[Output], solver: Solver
    ) -> None:
        self.problem, self.fits, self.outputs, self.solver = problem, fits, outputs, solver
        self._by_arm: dict[int, MissingMeans] = {}

    def means(self, shift: Shift) -> list[Output]:
        means = []
        for number, fit in enumerate(self.fits):
            terms = fit.terms
            if fit.gaps is not None:
                delta = shift.on(ALL, self.outputs, partial(self._at_random, number))
                terms = [
                    *terms,
                    *shift_terms(self.problem, number, fit.everyone, delta, self.solver),
                ]
            means.append(self.solver.mean(terms, fit.over))
        return means

    def means_of_missing(self, shift: Shift | None) -> Array:
        means = np.zeros(self.problem.length)
        for number, step in enumerate(self.problem.steps):
            if step.has_gaps:
                in_arm = shifted_means(shift, ALL, self.outputs, self._at_random(number))
                means[step.at_risk] = in_arm[step.at_risk]
        return means

    def _at_random(self, number: int) -> MissingMeans:
        if number in self._by_arm:
            return self._by_arm[number]
        problem, fit = self.problem, self.fits[number]
        assert fit.gaps is not None
        members = indicator(fit.gaps.at_risk, problem.length)
        self._by_arm[number] = missing_means(
            self.solver,
            prediction=predicted(fit.gaps, self.solver),
            implied=(fit.completed - fit.everyone * problem.y) * members,
            weights=fit.everyone * fit.gaps.is_missing,
            design=problem.main.basis,
        )
        return self._by_arm[number]


def shift_terms(
    problem: TreatmentProblem, number: int, weights: Rowwise, delta: Rowwise, solver: Solver
) -> list[tuple[Rowwise, slice]]:
    """What to add to the total of an arm, whose rows stand for the population under `weights`."""
    step, selection = problem.steps[number], problem.selections[number]
    shift = delta * step.is_missing
    if problem.baseline is None or not selection.has_gaps or not value_of(shift).any():
        return [(weights * shift, step.at_risk)]
    regressors = [Constraint("baseline", basis=problem.baseline)]
    # Where delta varies within the arm, it may do so with a factor of the outcome model.
    linear = selection.outcome[0].linear
    varies = np.ptp(value_of(delta)[..., step.at_risk], axis=-1).any()
    basis = linear.basis if linear and varies else None
    for model in step.propensity:
        if model.number in problem.on_baseline:  # so it holds for the other arms' rows too
            (pi,) = predict(problem, solver, model, Target.being_observed(step), is_partial=True)
            regressors.append(Constraint(model.label, 1 - pi, basis))
    expected = least_squares(solver, regressors, shift, Side(step.at_risk), step.at_risk)[0]
    return [(expected, selection.at_risk), (weights * (shift - expected), step.at_risk)]
