"""A fit again, under a reference-based assumption in place of missing at random."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

import numpy as np

from mrformula.analysis.estimates.reported import labelling_of
from mrformula.analysis.estimator import Analysis
from mrformula.analysis.fitting.run import estimates_of
from mrformula.analysis.margins.population import Population, predictor_for
from mrformula.analysis.margins.variables import Variable, model_variable
from mrformula.analysis.record import Record, ReferenceBased
from mrformula.analysis.sensitivity.among import refuse_nobody, seeing
from mrformula.analysis.sensitivity.ranges import (
    MissingGroups,
    ShiftScale,
    check_scale,
    impossible_in_words,
)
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
from mrformula.tasks.findings import Arms
from mrformula.tasks.treatment.assignment import code_of_arm

NAMES: dict[float, str] = {0: "Jump to Reference", 1: "Copy Increments in Reference"}
CONTROL = re.compile(r"(?i)placebo|\bpbo\b|control|sham|vehicle|usual care|standard|reference")


def reference_based(
    record: Record,
    variable: str | None,
    *,
    reference: object,
    kept: float,
    among: str | None,
    scale: ShiftScale,
    runner: Runner,
) -> Record:
    analysis = _shiftable(seeing(record, among))
    if not isinstance(kept, Real) or not 0 <= kept <= 1:
        raise FormulaError(
            f"kept={kept!r} must be a number from 0, for jump to reference, to 1, for copy "
            "increments in reference."
        )
    check_scale(analysis.compiled, scale)
    refuse_nobody(analysis.compiled, analysis.inputs, among)
    arms = labelling_of(record).arms
    assumption, cautions = (
        _in_regression(analysis, variable, reference)
        if arms is None
        else _of_arms(analysis, arms, variable, reference)
    )
    earlier = record.assumption if among else None
    assumption = replace(assumption, kept=float(kept), among=among, scale=scale, earlier=earlier)
    shifted = under_assumption(analysis, assumption, runner)
    notes = list(dict.fromkeys([*cautions, *shifted.notes]))
    return replace(shifted, notes=notes, reweightings=None)


def _in_regression(
    analysis: Analysis, variable: str | None, reference: object
) -> tuple[ReferenceBased, list[str]]:
    """Jump to the reference arm that is meant, and any cautions about that arm."""
    predictor = predictor_for(analysis.record)
    population = Population.of(analysis.compiled, predictor)
    arm = _arms(model_variable(variable, predictor, "variable="), population)
    level, *more = arm.chosen(arm.labels[0] if reference is None else reference)
    if more:
        raise FormulaError(f"reference= takes one level of {arm.name!r}, not {reference!r}.")
    jump = ReferenceBased(arm.name, level, kept=0, has_visits=population.timing is not None)
    settings = in_reference_arm(population, jump)
    cautions = list(population.cautions(arm.name, settings, is_slope=False))
    return jump, cautions + (_doubts_about_first(arm.name, arm.labels) if reference is None else [])


def _of_arms(
    analysis: Analysis, arms: Arms, variable: str | None, reference: object
) -> tuple[ReferenceBased, list[str]]:
    """The same for a comparison of arms, which knows its treatment and has a reference."""
    if variable not in (None, arms.treatment):
        model_variable(variable, predictor_for(analysis.record), "variable=")
    code = arms.reference if reference is None else code_of_arm(reference, arms.levels)
    is_default = reference is None and code == 0
    cautions = _doubts_about_first(arms.treatment, arms.levels) if is_default else []
    return ReferenceBased(arms.treatment, arms.levels[code], kept=0), cautions


def under_assumption(analysis: Analysis, assumption: ReferenceBased, runner: Runner) -> Record:
    """The record of an analysis that is ready for shifts, made again under `assumption`."""
    record = analysis.record
    analysis = replace(analysis, record=replace(record, assumption=assumption))
    task, compiled, full = analysis.task, analysis.compiled, analysis.fit()
    if MAIN_MODEL in full.log.unconverged:
        raise ConvergenceError(
            "The main model has no estimate under this assumption, which takes its means out of "
            'the response\'s range. Use scale="link", a smaller kept=, or a simpler main formula.'
        )
    report = task.report(compiled, full)
    shifted = estimates_of(task, compiled, full, report, runner)
    for message in shifted.notes:
        warn(message, InferenceWarning)
    title = "Reference-Based Analysis"
    if not assumption.among and (assumption.has_visits or not assumption.kept):
        title = NAMES.get(assumption.kept, title)
    elif not assumption.among:
        title = task.title
    assert record.rows is not None
    return replace(
        record,
        title=title,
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
        assumption=replace(assumption, caution=_warn_if_impossible(analysis)),
    )


def _warn_if_impossible(analysis: Analysis) -> str:
    """The warning given, if the assumption takes missing responses out of their range."""
    moved = [each.applies for each in analysis.reference_shifts if each.link is None]
    if (groups := MissingGroups.of(analysis.compiled, moved)) is None:
        return ""
    at_random, assumed = (groups.means(analysis.missing_means(x)) for x in (None, analysis.shift()))
    # Sampling error can put a mean a little out of range, for which the assumption is not to blame.
    worst = groups.worst(np.clip(at_random, *groups.bounds) + assumed - at_random)
    if worst is None:
        return ""
    message = impossible_in_words(analysis.compiled, "Taking away the arm's effect", worst)
    warn(message, DataWarning)
    return message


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


def _doubts_about_first(variable: str, levels: Sequence[object]) -> list[str]:
    """Text is sorted, and "Active" and "Drug" come before "Placebo"."""
    controls = [level for level in levels if CONTROL.search(str(level))]
    if not controls or levels[0] in controls:
        return []
    doubt = (
        f"The reference arm is {levels[0]!r}, the first level of {variable!r}, but "
        f"{controls[0]!r} looks like the control. Say which with reference=."
    )
    warn(doubt, DataWarning)
    return [doubt]
