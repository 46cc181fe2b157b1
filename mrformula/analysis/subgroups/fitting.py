"""A result again within one subgroup: the same call, with subset=."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from mrformula.analysis.estimates.reported import labelling_of, reported
from mrformula.analysis.estimator import Analysis
from mrformula.analysis.fitting.cautions import about_gaps
from mrformula.analysis.fitting.run import analyse
from mrformula.analysis.fitting.survey_design import compile_in_design
from mrformula.analysis.follow_ups import derivation_from
from mrformula.analysis.record import Record
from mrformula.analysis.sensitivity.reference_based import under_assumption
from mrformula.analysis.subgroups import terms
from mrformula.analysis.subgroups.levels import Subgroup
from mrformula.errors import MRFormulaError, collected_warnings
from mrformula.formula.parsing import parse
from mrformula.formula.suspect_terms import terms_taken_as_meant
from mrformula.inference.estimates import Estimates
from mrformula.inference.joint import WholeSample
from mrformula.inference.parallel import Runner
from mrformula.numerics.arrays import Array


@dataclass(frozen=True)
class SubgroupFit:
    subgroup: Subgroup
    constant: set[str]  # the main formula's factors that have one value here
    failure: str = ""  # why there is no fit
    fit: Record | None = None
    estimates: Estimates | None = None  # as the result reports them
    changes: Array | None = None  # in those, under the reweightings of the whole sample
    cautions: list[str] = field(default_factory=list)


def fit_in(subgroup: Subgroup, record: Record, whole: Analysis, runner: Runner) -> SubgroupFit:
    """`record` is the fit of `whole`, or margins or contrasts that were made from it."""
    spec, inputs = whole.problem.spec, whole.record.inputs
    assert inputs is not None
    table = inputs.table()
    formula, constant = parse(spec.formula, table.names), set()
    with collected_warnings() as warned, terms_taken_as_meant():
        if not labelling_of(whole.record).arms:  # whose formula has nothing but the arm
            constant = terms.constant_factors(formula, table.take(subgroup.chosen))
        text = terms.without_factors(formula, constant) if constant else spec.formula
        spec = replace(spec, formula=text, subset=None)
        inputs = replace(inputs, per_row=inputs.per_row | {"subset": pd.Series(subgroup.chosen)})
        try:
            compiled = compile_in_design(whole.task, spec, inputs)
            part = Analysis(analyse(whole.task, compiled, inputs, runner, []), whole.task, compiled)
            part = _under_same_assumption(part, whole.record, runner)
            estimates, changes = _estimates(part, record, whole, runner)
        except MRFormulaError as error:
            return SubgroupFit(subgroup, constant, failure=str(error))
    expected = [message for message, _ in about_gaps(compiled)]  # a subgroup may well have none
    cautions = [message for message in dict.fromkeys(warned) if message not in expected]
    fit = replace(part.record, reweightings=None)
    return SubgroupFit(
        subgroup, constant, fit=fit, estimates=estimates, changes=changes, cautions=cautions
    )


def _under_same_assumption(part: Analysis, whole: Record, runner: Runner) -> Analysis:
    assert part.record.spec is not None
    part = part.on(replace(part.problem, spec=part.record.spec))  # with its own kind of errors
    if whole.assumption is None or not any(step.has_gaps for step in part.problem.steps):
        return part
    part = part.for_shifts()
    return replace(part, record=under_assumption(part, whole.assumption, runner))


def _estimates(
    part: Analysis, record: Record, whole: Analysis, runner: Runner
) -> tuple[Estimates, Array | None]:
    derive = derivation_from(part.record, record)
    estimates = reported(derive(part.record))
    if estimates.reweightings is None:  # as with cov_type="none"
        return estimates, None
    sample, places = WholeSample(whole.problem), pd.RangeIndex(len(whole.compiled.rows.kept))
    rows = whole.compiled.labels(places).get_indexer(part.compiled.labels(places))
    assert np.all(rows >= 0), "a subgroup analyses no row that the whole fit leaves out"
    if sample.is_resampled:
        refits = sample.refits_of(part.fit(), rows, runner)
        shared = reported(derive(replace(part.record, reweightings=refits))).reweightings
        changes = None if shared is None else shared.changes
    else:
        changes = sample.deletions_of(part.problem.sampling, rows, estimates.reweightings)
    return replace(estimates, reweightings=None), changes
