"""A fit again, under a reference-based assumption in place of missing at random."""

from __future__ import annotations

import re
from dataclasses import replace
from numbers import Real

import numpy as np

from mrformula.analysis.estimator import Analysis
from mrformula.analysis.fitting.run import estimates_of
from mrformula.analysis.margins.population import Population, predictor_for
from mrformula.analysis.margins.variables import Variable, model_variable
from mrformula.analysis.record import Record, ReferenceBased
from mrformula.analysis.sensitivity.reference_shift import in_reference_arm
from mrformula.errors import (
    ConvergenceError,
    DataWarning,
    FormulaError,
    InferenceWarning,
    listing,
    warn,
)
from mrformula.inference.parallel import Runner
from mrformula.solving.solver import MAIN_MODEL

NAMES: dict[float, str] = {0: "Jump to Reference", 1: "Copy Increments in Reference"}
CONTROL = re.compile(r"(?i)placebo|\bpbo\b|control|sham|vehicle|usual care|standard|reference")


def reference_based(
    record: Record, variable: str, reference: object, kept: float, runner: Runner
) -> Record:
    analysis = _shiftable(record)
    if not isinstance(kept, Real) or not 0 <= kept <= 1:
        raise FormulaError(
            f"kept={kept!r} must be a number from 0, for jump to reference, to 1, for copy "
            "increments in reference."
        )
    predictor = predictor_for(record)
    population = Population.of(analysis.compiled, predictor)
    arm = _arms(model_variable(variable, predictor, "variable="), population)
    level, *more = arm.chosen(arm.labels[0] if reference is None else reference)
    if more:
        raise FormulaError(f"reference= takes one level of {arm.name!r}, not {reference!r}.")
    assumption = ReferenceBased(arm.name, level, float(kept), population.timing is not None)
    settings = in_reference_arm(population, assumption)
    cautions = list(population.cautions(arm.name, settings, is_slope=False))
    cautions += _doubts_about_first(arm) if reference is None else []

    shifted = under_assumption(analysis, assumption, runner)
    notes = list(dict.fromkeys([*cautions, *shifted.notes]))
    return replace(shifted, notes=notes, reweightings=None)


def under_assumption(analysis: Analysis, assumption: ReferenceBased, runner: Runner) -> Record:
    """The record of an analysis that is ready for shifts, made again under `assumption`."""
    record = analysis.record
    analysis = replace(analysis, record=replace(record, assumption=assumption))
    task, compiled, full = analysis.task, analysis.compiled, analysis.fit()
    if MAIN_MODEL in full.log.unconverged:
        raise ConvergenceError(
            "The main model has no estimate under this assumption, which takes its means out of "
            "the response's range. Use a larger kept=, or a simpler main formula."
        )
    report = task.report(compiled, full)
    shifted = estimates_of(task, compiled, full, report, runner)
    for message in shifted.notes:
        warn(message, InferenceWarning)
    is_named = assumption.has_visits or not assumption.kept
    assert record.rows is not None
    return replace(
        record,
        title=NAMES.get(assumption.kept, "Reference-Based Analysis") if is_named else task.title,
        params=shifted.params,
        cov=shifted.cov,
        cov_type=shifted.cov_type,
        cov_description=shifted.cov_description,
        spec=shifted.spec,
        n_refits=shifted.n_refits,
        n_failed=shifted.n_failed,
        replicates=shifted.replicates,
        notes=list(dict.fromkeys([*shifted.notes, *record.notes])),
        reweightings=shifted.reweightings,
        rows=replace(record.rows, fitted=compiled.in_callers_order(report.fitted, np.nan)),
        assumption=assumption,
    )


def _shiftable(record: Record) -> Analysis:
    analysis = Analysis.of(record)
    compiled = analysis.compiled
    if gaps := [name for name in compiled.modelled if name not in compiled.response_variables]:
        raise FormulaError(
            f"reference_based() needs each row's own effect, and the main formula has gaps in "
            f"{listing(gaps)}. Leave that out of the formula, or fill the gaps; in a randomised "
            "trial, a baseline covariate's mean will do."
        )
    return analysis.for_shifts()


def _arms(name: str, population: Population) -> Variable:
    arm = Variable.read(name, population, "variable=")
    if not arm.is_countable:
        raise FormulaError(f"{name!r} is continuous, so it has no reference arm. Name the arm.")
    if population.timing and not population.timing.is_constant(name):
        raise FormulaError(
            f"{name!r} changes within subjects, so they have no arm of their own. Name the column "
            "of the randomised arm."
        )
    return replace(arm, is_factor=True)


def _doubts_about_first(arm: Variable) -> list[str]:
    """Text is sorted, and "Active" and "Drug" come before "Placebo"."""
    controls = [level for level in arm.labels if CONTROL.search(str(level))]
    if not controls or arm.labels[0] in controls:
        return []
    doubt = (
        f"The reference arm is {arm.labels[0]!r}, the first level of {arm.name!r}, but "
        f"{controls[0]!r} looks like the control. Say which with reference=."
    )
    warn(doubt, DataWarning)
    return [doubt]
