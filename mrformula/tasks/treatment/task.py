"""Each arm's mean or quantiles, in the population of interest."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias, cast

import numpy as np

from mrformula.errors import FormulaError, WeightWarning
from mrformula.formula.logarithms import log_base_of_response
from mrformula.inference.labels import Cell
from mrformula.methods.base import Arm, ArmFit, Method, Use
from mrformula.methods.registry import METHODS
from mrformula.numerics.arrays import Array, indicator
from mrformula.numerics.dual import Rowwise, value_of
from mrformula.problem.candidates import Known
from mrformula.problem.compiled import Compiled
from mrformula.problem.inputs import Inputs
from mrformula.problem.problem import Problem, Step
from mrformula.problem.response import warn_of_ratio_of_logarithms
from mrformula.problem.specification import Specification
from mrformula.solving.equation import Estimate
from mrformula.solving.fit import Fit
from mrformula.solving.quantiles import each_of, weighted_quantile
from mrformula.solving.solver import Output, Solver
from mrformula.solving.working_models import Target
from mrformula.tasks.base import Caution, Report, Task
from mrformula.tasks.findings import Arms, Findings, Labelling
from mrformula.tasks.treatment.arms import (
    ArmOptions,
    ArmsProblem,
    TreatmentProblem,
    compile_treatment,
)
from mrformula.tasks.treatment.pooled import fit_pooled
from mrformula.tasks.treatment.shifts import ShiftedArms, with_baseline

POOR_PROBABILITY = 0.01
POOR_SHARE = 0.02

Chances: TypeAlias = list[list[Rowwise]]  # for each arm and each candidate for the treatment
_ESTIMANDS = {  # in words, for means and for quantiles
    "ate": ("Average treatment effect (ATE)", "Effect on quantiles"),
    "att": ("Average effect on the treated (ATT)", "Effect on quantiles among the treated"),
    "atc": ("Average effect on the controls (ATC)", "Effect on quantiles among the controls"),
}


@dataclass(frozen=True)
class Treatment(ArmOptions, Task[TreatmentProblem, Estimate]):
    name, title = "ate", "Treatment Effects"
    pools, poolable = True, ("outcome", "missing_propensity", "missing_outcome")

    @property
    def needs(self) -> tuple[Use, ...]:
        return ("arms", "quantiles") if self.q else ("arms",)

    @property
    def quantiles(self) -> Sequence[float]:
        return self.q

    @property
    def units(self) -> str:
        return "quantile" if self.q else "mean"

    @property
    def limits(self) -> tuple[str, ...]:
        return (*super().limits, "Treatment effects")

    @property
    def settings(self) -> Cell:
        return super().settings | {"estimand": self.estimand}

    def labelling(self, names: list[str], findings: Findings | None) -> Labelling:
        arms = cast(Arms, findings)
        labels = [label for cell in self.cells for label in arms.labels(self.units, cell)]
        return Labelling(labels, arms.scale, arms, settings=self.settings)

    def compile(self, spec: Specification, inputs: Inputs) -> Compiled[TreatmentProblem]:
        return compile_treatment(self, spec, inputs)

    def estimate(self, problem: TreatmentProblem, method: Method, solver: Solver) -> Estimate:
        """Parameters run over the arms, and then over the quantiles or a factor's levels."""
        chances = chances_by_arm(problem, method, solver)
        by_arm = []
        for step, fits in zip(
            problem.steps, fit_arms(problem, chances, method, solver, self.q), strict=True
        ):
            pairs = zip(fits, each_of(self.q), strict=True)
            by_level = [(level, q) for fit, q in pairs for level in fit.by_level()]
            by_arm.append([(_output(problem, step, fit, q, solver), fit) for fit, q in by_level])

        outputs: list[Output] = []
        weights: list[Array] = []
        arm_weights: list[Array] = []
        for of_quantile in zip(*by_arm, strict=True):
            outputs += [output for output, _ in of_quantile]
            if solver.reports_weights and (self.q or not weights):  # levels share their weights
                weights.append(np.zeros_like(solver.case_weights))
                arm_weights.append(np.zeros_like(solver.case_weights))
                for step, (_, fit) in zip(problem.steps, of_quantile, strict=True):
                    arm_weights[-1][:, step.at_risk] = value_of(fit.everyone)[..., step.at_risk]
                    weights[-1][:, step.observed] = value_of(fit.respondents)[..., step.observed]
        reported = self.reporting(problem, chances, method, solver)
        outputs = reported(outputs)
        arms = ShiftedArms(problem, [fit for (_, fit), *_ in by_arm], outputs, solver)
        return Estimate(
            outputs,
            weights,
            shifted=lambda shift: reported(arms.means(shift)),
            missing_means=arms.means_of_missing,
            arm_weights=arm_weights,
        )

    def reporting(
        self, problem: TreatmentProblem, chances: Chances, method: Method, solver: Solver
    ) -> Callable[[list[Output]], list[Output]]:
        """The function from the arms' means to the parameters, which here are those means."""
        return list

    def report(self, compiled: Compiled, fit: Fit[TreatmentProblem]) -> Report:
        problem = fit.problem
        notes = [self._in_words(problem)]
        if compiled.to_balance:
            notes.append(f"Taken as measured before treatment: {', '.join(compiled.to_balance)}.")
        notes += notes_on_known(problem)
        if self.scale != "difference":
            notes += warn_of_ratio_of_logarithms(
                compiled.response.name, log_base_of_response(problem.spec.formula)
            )
        members = np.array([indicator(step.at_risk, problem.length) for step in problem.steps])
        fitted = fit.params.reshape(-1, len(members)) @ members
        names = [label.name for label in self.labelling([], problem.arms).labels]
        return Report(names, fitted, notes, findings=problem.arms)

    def _in_words(self, problem: TreatmentProblem) -> str:
        levels, (of_means, of_quantiles) = problem.arms.levels, _ESTIMANDS[self.estimand]
        estimand = of_quantiles if self.q else of_means
        reference = f"the reference arm {levels[problem.arms.reference]!r}"
        if problem.target_arm == problem.arms.reference:
            return f"{estimand}, who are those in {reference}."
        within = "" if problem.target_arm is None else f" in arm {levels[problem.target_arm]!r}"
        return f"{estimand}{within}, against {reference}."

    def cautions(self, fit: Fit[TreatmentProblem]) -> Iterator[Caution]:
        return about_overlap(fit)

    def for_shifts(self, compiled: Compiled[TreatmentProblem]) -> TreatmentProblem:
        if not METHODS[name := compiled.problem.spec.method].has_weights:
            raise FormulaError(
                f'This needs weights, and method="{name}" has none. Fit with method="mr".'
            )
        return with_baseline(compiled, compiled.problem)


def fit_arms(
    problem: ArmsProblem,
    chances: Chances,
    method: Method,
    solver: Solver,
    quantiles: Sequence[float],
) -> Iterator[list[ArmFit]]:
    """Each arm's fits in turn, one for each quantile."""
    fit_pooled(problem, method, solver)
    for selection, pi, step in zip(problem.selections, chances, problem.steps, strict=True):
        yield method.fit_arm(problem, Arm(selection, pi, step, quantiles), solver)


def chances_by_arm(problem: ArmsProblem, method: Method, solver: Solver) -> Chances:
    """For each arm, what each candidate for the treatment gives it to be weighted by."""
    members = [step.is_observed for step in problem.selections]
    modelled = members[1:] if len(members) == 2 else members
    target = Target(modelled, problem.main_rows, problem.main_rows)
    fitted = method.fit_models(problem, solver, problem.selections[0].propensity, target)
    return [[problem.chance(columns, arm) for columns in fitted] for arm in range(len(members))]


def notes_on_known(problem: ArmsProblem) -> list[str]:
    pairs = zip(problem.selections[0].propensity, problem.spec.of("propensity"), strict=True)
    return [
        f"{model.label} is read as the probability of {problem.selections[1].description}."
        for model, given in pairs
        if isinstance(given, Known) and len(given.columns) == 1
    ]


def about_overlap(fit: Fit[ArmsProblem]) -> Iterator[Caution]:
    problem = fit.problem
    for model in problem.selections[0].propensity:
        for number, fitted in enumerate(fit.probabilities(model)):
            if number == problem.target_arm:
                continue  # rows that could never be in the target population do no harm
            arm = problem.selections[number]
            floor = POOR_PROBABILITY * min(1, 5 * arm.n_observed / problem.length)
            if (poor := fitted < floor).mean() > POOR_SHARE:
                yield (
                    f"Overlap is poor for {arm.description}: {model.label} gives {poor.sum()} of "
                    f"{problem.length} rows a probability below {floor:.2g} of being in it. "
                    "Restrict the analysis to rows that could be in any arm, choosing them by "
                    "their covariates. The effect is then that in those rows.",
                    WeightWarning,
                )


def _output(problem: Problem, step: Step, fit: ArmFit, q: float | None, solver: Solver) -> Output:
    if q is not None:
        return weighted_quantile(problem, solver, step.observed, fit.respondents, q)
    return solver.mean(fit.terms, fit.over)
