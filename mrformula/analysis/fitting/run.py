"""Running an analysis from end to end: design, estimator, inference, record."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mrformula.analysis.estimates.reported import reported
from mrformula.analysis.fitting import cautions
from mrformula.analysis.fitting.candidates import candidates_table
from mrformula.analysis.fitting.remedies import explained
from mrformula.analysis.record import Predictor, Record, RowValues
from mrformula.errors import (
    FormulaError,
    InferenceWarning,
    MRFormulaError,
    warn,
)
from mrformula.formula.encoding import depends_on_other_rows
from mrformula.formula.logarithms import log_base_of_response
from mrformula.formula.syntax import free_names, split
from mrformula.inference.covariance import NEED_DERIVATIVES, covariance
from mrformula.inference.parallel import Runner
from mrformula.inference.rounding import rounded, tied_share
from mrformula.methods.registry import METHODS
from mrformula.problem.builder import MAIN
from mrformula.problem.compiled import Compiled
from mrformula.problem.inputs import Inputs
from mrformula.problem.problem import Problem
from mrformula.problem.specification import Specification
from mrformula.solving.constraints import Infeasible
from mrformula.solving.fit import Fit
from mrformula.tasks.base import FEW_CLUSTERS, Report, Task


def analyse(
    task: Task, compiled: Compiled, inputs: Inputs, runner: Runner, notes: list[str]
) -> Record:
    spec = _with_valid_errors(task, compiled.problem)
    compiled = replace(compiled, problem=replace(compiled.problem, spec=spec))
    try:
        full = task.fit(compiled.problem, linearise=spec.cov_type in NEED_DERIVATIVES)
    except Infeasible as error:
        raise explained(error, task, compiled) from None
    weights = full.weights()
    cautioned = [*cautions.about_fit(task, compiled, full, weights), *task.cautions(full)]
    for message, category in cautioned:
        warn(message, category)
    report, response = task.report(compiled, full), compiled.response
    record = estimates_of(task, compiled, full, report, runner)
    record = replace(record, notes=[*record.notes, *_second_opinion(task, full, record)])
    for message in record.notes:
        warn(message, InferenceWarning)
    squares = [(weights[:, each.observed] ** 2).sum(axis=1) for each in full.problem.steps]
    notes = [
        *report.notes,
        *notes,
        *full.log.notes,
        *(message for message, _ in cautioned),
        *record.notes,
    ]
    pieces = (split(each.formula, inputs.frame.columns) for each in spec.candidates())
    if compiled.problem.has_arms and any("." in each for each in pieces):
        notes.append("With only the arm in the main formula, a '.' adds nothing to a candidate.")
    if response.levels:
        notes.insert(0, f"The response is 1 where {response.name} is {response.levels[1]!r}.")
    tables = {"candidates": candidates_table(full.problem, full.log)}
    return replace(
        record,
        ess=float((1 / np.array(squares)).sum(axis=0).min()),
        ess_by_step=(1 / np.array(squares)).min(axis=1).tolist(),
        largest_weight=float(weights.max()),
        converged=not full.log.unconverged,
        notes=[*compiled.rows.notes, *compiled.notes, *notes],
        tables=tables | compiled.tables | report.tables,
        columns=[*compiled.response_variables, *compiled.variables],
        predictor=None if "predict" in task.refuses else predictor_of(compiled, inputs),
        rows=RowValues(
            inputs.frame.index,
            compiled.in_callers_order(compiled.response.values[compiled.order], np.nan),
            compiled.in_callers_order(report.fitted, np.nan),
            compiled.in_callers_order(weights, 0.0),
        ),
        inputs=inputs,
        progress=runner.progress,
    )


def _with_valid_errors(task: Task, problem: Problem) -> Specification:
    """The part of the choice of standard errors that depends on the sample."""
    spec, sampling = problem.spec, problem.sampling
    if spec.has_learner:  # whose jackknife is of clusters only, and is no cure for a quantile
        is_replaceable = spec.cov_type in ("sandwich", "bootstrap") and not task.quantiles
        is_replaceable &= not sampling.samples_rows and sampling.n_units < FEW_CLUSTERS
    else:
        is_replaceable = spec.cov_type == "sandwich" and task.is_too_small_for_sandwich(sampling)
    if spec.has_default_cov_type and is_replaceable:
        return replace(spec, cov_type="jackknife")
    if spec.cov_type == "jackknife" and spec.has_learner and sampling.samples_rows:
        raise FormulaError(
            "cov_type='jackknife' is not valid for a learner, which is not smooth in any one row. "
            'Use "sandwich" or "bootstrap"; with groups=, the jackknife of clusters is offered.'
        )
    return spec


def _second_opinion(task: Task, full: Fit, record: Record) -> Iterator[str]:
    problem = full.problem
    opinion = METHODS[problem.spec.method].second_opinion(problem.spec)
    if opinion is None or problem.spec.cov_type == "none":
        return
    try:
        other = task.fit(replace(problem, spec=opinion[0])).params
    except MRFormulaError:
        return  # there is nothing to compare with
    ours, theirs = reported(record), reported(replace(record, params=other))
    distances = np.abs(theirs.values - ours.values) / np.where(ours.errors > 0, ours.errors, np.inf)
    if (distance := distances.max()) > 0.5:
        yield f"An estimate moves by {distance:.1f} standard errors {opinion[1]}"


def estimates_of(
    task: Task, compiled: Compiled, full: Fit, report: Report, runner: Runner
) -> Record:
    """The part of a record that holds the estimates and their uncertainty."""
    problem, spec = full.problem, full.problem.spec
    errors, params = covariance(full, runner), full.params
    if task.quantiles and tied_share(full, full.weights()):
        replicates = None if errors.replicates is None else rounded(full, errors.replicates)
        errors, params = replace(errors, replicates=replicates), rounded(full, params)
    return Record(
        title=task.title,
        method=spec.method,
        response=compiled.response.label,
        names=report.names,
        params=params,
        cov=errors.matrix,
        cov_type=spec.cov_type,
        cov_description=errors.description,
        nobs=problem.length,
        nobs_complete=sum(each.n_observed for each in problem.steps),
        task=task,
        spec=spec,
        df=problem.sampling.df,
        n_refits=errors.n_refits,
        n_failed=errors.n_failed,
        replicates=errors.replicates,
        notes=errors.cautions,
        findings=report.findings,
        proportions=task.units == "mean" and problem.is_proportion,
        log_base=log_base_of_response(spec.formula),
        reweightings=errors.reweightings,
    )


def predictor_of(compiled: Compiled, inputs: Inputs) -> Predictor:
    spec, table = compiled.problem.spec, compiled.rows.table
    if compiled.modelled:  # the formula was built on the complete rows
        table = table.take(np.argsort(compiled.order) < compiled.problem.step.observed.stop)
    used = {name for name, _ in free_names(spec.formula, table.names)}
    return Predictor(
        compiled.encoding,
        compiled.problem.main.family,
        {name: value for name, value in inputs.namespace.items() if name in used},
        compiled.rows.offset is not None,
        inputs.offset_column if compiled.rows.offset is not None else None,
        depends_on_other_rows(compiled.encoding, table, MAIN),
        levels=list(compiled.problem.categories),
        level_key=compiled.level_key,
        is_ordered=bool(compiled.problem.categories) and compiled.categories.is_ordered,
    )
