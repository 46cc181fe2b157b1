"""The steps that estimators are written in, carried out for a batch of case weights."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mrformula.errors import ConvergenceError
from mrformula.numerics import dual
from mrformula.numerics.arrays import ALL, Array
from mrformula.numerics.basis import Ones
from mrformula.numerics.calibration import NEGLIGIBLE, Whitening
from mrformula.numerics.dual import Rowwise, value_of
from mrformula.numerics.functions import Functions
from mrformula.numerics.main_model import MainModel
from mrformula.numerics.newton import Solution, Tolerance
from mrformula.numerics.stack import Stack, Stage
from mrformula.problem.candidates import Role
from mrformula.problem.problem import WorkingModel

# The error allowed in a refit, as a share of how far it moves from the full fit.
REFIT_ERROR = 1e-3
REFIT_ERROR_TO_SEE_SEPARATION = 1e-6

WarmStart = dict[str, Any]  # what one step of the full fit leaves for its refits


@dataclass(frozen=True)
class Subject:
    """What a fit is of, for messages, where that is not a candidate."""

    label: str
    role: Role | None = None
    title: str = ""  # the label without the arm or visit


MAIN_MODEL = Subject("the main model")
# What a warning about a fit names. None is for one of many partial fits, which raise no warning.
FitSubject = Subject | WorkingModel | None


@dataclass(frozen=True)
class Output:
    """Parameters to report, `loading` times the coefficients of a stage."""

    stage: Stage
    loading: Array

    @property
    def params(self) -> Array:
        return self.stage.coef @ self.loading.T


@dataclass(frozen=True)
class FittedGLM:
    model: MainModel
    stage: Stage
    converged: bool
    separated: bool

    def predictor(self, model: MainModel) -> Rowwise:
        return model.predictor_in(self.stage)

    @cached_property
    def eta(self) -> Rowwise:
        return self.predictor(self.model)

    @cached_property
    def mean(self) -> Rowwise:
        return self.model.mean(self.eta)


@dataclass(frozen=True)
class ModelReport:
    """How one fit of a working model went."""

    model: WorkingModel
    fitted: Array  # (columns, n)
    rows: slice  # that it predicts
    error: float  # root mean square, on the rows it was fitted to
    converged: bool = True
    separated: bool = False
    stage: Stage | None = None
    regression: MainModel | None = None  # whose coefficients the stage holds
    is_harmless: bool = False  # its separation


@dataclass(frozen=True)
class Calibrated:
    """One calibration: the candidates behind each group of functions but the constant."""

    models: list[Sequence[WorkingModel]]
    functions: Functions
    whitening: Whitening


@dataclass
class Log:
    """What the full fit found, for warnings and diagnostics."""

    reports: list[ModelReport] = field(default_factory=list)
    calibrations: list[Calibrated] = field(default_factory=list)
    mixing: dict[WorkingModel, float] = field(default_factory=dict)
    set_aside: dict[WorkingModel, str] = field(default_factory=dict)  # with the reason
    by_chance: set[WorkingModel] = field(default_factory=set)  # of those
    bounded: set[str] = field(default_factory=set)  # the titles of models that ran away
    notes: list[str] = field(default_factory=list)
    unconverged: list[Subject | WorkingModel] = field(default_factory=list)
    separated: list[Subject | WorkingModel] = field(default_factory=list)
    drift: Array | None = None  # the direction in which a separated main model's coefficients run

    def set_model_aside(self, model: WorkingModel, reason: str, n_gaps: int) -> None:
        """With no more gaps than coefficients, that is to be expected and needs no warning."""
        self.set_aside[model] = reason
        if model.linear and n_gaps <= model.linear.basis.size:
            self.by_chance.add(model)
            self.note(
                f"With no more gaps than coefficients, {model.title} can predict the gaps "
                "perfectly by chance. Where it did, it is set aside; see the table of candidates."
            )

    def note(self, text: str) -> None:
        """Add a line to the summary, once however many arms, visits or splits give it."""
        if text not in self.notes:
            self.notes.append(text)


class Solver:
    """One pass through an estimator.

    Without `warm_starts` this is the full fit: it starts cold, raises or logs what goes wrong and
    leaves a warm start at each step. With them it is a batch of refits, which replays the same
    steps, starts each where the full fit ended and marks failures in `ok`. Refits that are `cold`
    start each step as the full fit did.
    """

    def __init__(
        self,
        case_weights: Array,
        *,
        warm_starts: list[WarmStart] | None = None,
        linearise: bool = False,
        cold: bool = False,
        negligible: float = NEGLIGIBLE,
    ) -> None:
        self.case_weights = case_weights
        self.negligible = (
            negligible  # what a constraint must add to the others, relative to its size
        )
        self.is_refit = warm_starts is not None
        self.reports_weights = not self.is_refit  # most refits are only for their estimates
        self.warm_starts: list[WarmStart] = [] if warm_starts is None else warm_starts
        if cold:
            self.warm_starts = [
                m | {"start": m["cold"]} if "cold" in m else m for m in self.warm_starts
            ]
        self.is_warm = self.is_refit and not cold
        self.ok = np.ones(len(case_weights), dtype=bool)
        self.stack = Stack(case_weights[0] if linearise else None)
        self.log = Log()
        # The predictions of candidates that were fitted ahead of their steps, as pooled ones are.
        self.fitted: dict[WorkingModel, list[Rowwise]] = {}
        self._step = 0

    @contextmanager
    def unreported(self) -> Iterator[None]:
        """For the candidates' fits to a second response, of which only a failure is told."""
        log, fitted = self.log, self.fitted
        self.log, self.fitted = Log(), {}
        try:
            yield
        finally:
            log.unconverged += self.log.unconverged
            self.log, self.fitted = log, fitted

    def warm_start(self) -> WarmStart:
        """The next step's notes: blank in the full fit, and as it left them in a refit."""
        if not self.is_refit:
            self.warm_starts.append({})
        self._step += 1
        return self.warm_starts[self._step - 1]

    @property
    def latest_warm_start(self) -> WarmStart:
        return self.warm_starts[self._step - 1]

    def skips(self, flag: str) -> bool:
        """In a refit, pass over the next step if the full fit marked it with `flag`."""
        is_marked = self.is_refit and self.warm_starts[self._step].get(flag, False)
        self._step += is_marked
        return is_marked

    def weights_on(self, rows: slice | Array, weights: Rowwise | None = None) -> Array:
        """The case weights on `rows`, times `weights`."""
        case_weights = (
            self.case_weights[:, rows]
            if isinstance(rows, slice)
            else self.case_weights.take(rows, axis=1)
        )
        return case_weights if weights is None else case_weights * value_of(weights)[..., rows]

    def tolerance(self, weights: Array, dispersion: float = 1.0) -> Tolerance:
        return Tolerance(dispersion * weights.sum(axis=1), REFIT_ERROR if self.is_warm else 0.0)

    def settle(self, warm_start: WarmStart, solution: Solution, subject: FitSubject) -> bool:
        """Note whether a solution converged. A refit fails only where the full fit did not."""
        if self.is_refit:
            self.ok &= solution.converged | (not warm_start["converged"])
            return True
        warm_start["converged"] = bool(solution.converged[0])
        warm_start.update(cold=warm_start.get("start"), start=solution.coef)
        if subject and not warm_start["converged"]:
            self.log.unconverged.append(subject)
        return warm_start["converged"]

    def glm(
        self,
        model: MainModel,
        y: Rowwise,
        rows: slice = ALL,
        weights: Rowwise | None = None,
        *,
        subject: FitSubject = None,
        within: Array | None = None,
    ) -> FittedGLM:
        """Solve sum_i c_i weights_i U(y_i, x_i) = 0 over `rows`, where U is the model's score.

        `within` lists the only rows with any weight, so that refits can pass over the rest.
        """
        chosen = rows if within is None else within
        if within is None:
            used = model.on(rows)
        else:
            used = self.warm_starts[self._step]["model"] if self.is_refit else model.at(within)
        fit_weights = self.weights_on(chosen, weights)
        coef, converged, separated = self.glm_coefficients(
            used, value_of(y)[..., chosen], fit_weights, subject
        )
        if within is not None and not self.is_refit:
            self.latest_warm_start["model"] = used
        fit = FittedGLM(model, self.stack.add(coef), converged, separated)
        if fit.stage.is_recorded:
            model.record(fit.stage, fit.eta, y, rows, weights)
        return fit

    def glm_coefficients(
        self, model: MainModel, y: Array, weights: Array, subject: FitSubject
    ) -> tuple[Array, bool, bool]:
        """The coefficients, and whether the full fit converged and was separated."""
        warm_start, is_reported = self.warm_start(), subject == MAIN_MODEL
        if not self.is_refit:
            warm_start["dispersion"] = model.dispersion(y, weights[0])
            warm_start["start"] = model.start(y, weights[0])
        tolerance = self.tolerance(weights, warm_start["dispersion"])
        can_separate = model.family.can_separate
        if self.is_warm and model.family.is_linear:
            tolerance = replace(tolerance, share=np.inf)  # one step is exact
        elif self.is_warm and is_reported and can_separate:
            tolerance = replace(tolerance, share=REFIT_ERROR_TO_SEE_SEPARATION)
        solution = model.solve(y, weights, warm_start["start"], tolerance)
        converged = self.settle(warm_start, solution, subject)

        if not self.is_refit:
            warm_start["separated"] = bool(
                converged and can_separate and model.is_drifting(solution.last_step, weights)[0]
            )
            if subject and warm_start["separated"]:
                self.log.separated.append(subject)
            if is_reported and warm_start["separated"]:
                self.log.drift = solution.last_step[0]
            if not converged and not solution.last_step.any():
                label = subject.label if subject else "a candidate"
                link = "logit" if model.family.gives_probabilities else "log"
                remedy = f"Use the {link} link, which always does"
                if model.family.link_name == link:
                    remedy = "Look for extreme values, or use fewer terms"
                raise ConvergenceError(
                    f"No coefficients keep the means of {label} inside the range "
                    f"of its family ({model.family}). {remedy}."
                )
        elif is_reported and can_separate and not warm_start["separated"]:
            # Such a replicate has an infinite coefficient, however finite it looks.
            self.ok &= ~model.is_drifting(solution.last_step, weights)
        return solution.coef, converged, warm_start["separated"]

    def mean(
        self, terms: Sequence[tuple[Rowwise, slice]], over: tuple[Rowwise | None, slice]
    ) -> Output:
        """The sum of `terms` over the sum of `over`; each is values and the rows to sum them on."""
        total = sum(self.weights_on(rows, values).sum(axis=1) for values, rows in terms)
        weights, rows = over
        stage = self.stack.add((total / self.weights_on(rows, weights).sum(axis=1))[:, None])
        if stage.is_recorded:
            ones = Ones.of_length(self.case_weights.shape[1])
            for values, term_rows in terms:
                stage.solves(ones, values, term_rows)
            stage.solves(ones, dual.times(-stage.predictor(ones), weights), rows)
        return Output(stage, np.eye(1))

    def scalar(self, output: Output) -> Rowwise:
        """A one-parameter output as a quantity that every row shares."""
        return output.stage.predictor(Ones.of_length(self.case_weights.shape[1]))
