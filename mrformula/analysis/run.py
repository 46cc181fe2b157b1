"""Running an analysis from end to end: design, estimator, inference, record."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mrformula.analysis import cautions
from mrformula.analysis.candidates import candidates_table
from mrformula.analysis.record import Predictor, Record, RowValues, with_quantiles
from mrformula.errors import DataError, InferenceWarning, collected_warnings, warn
from mrformula.formula.encoding import depends_on_other_rows
from mrformula.formula.syntax import free_names
from mrformula.inference.covariance import NEED_DERIVATIVES, covariance
from mrformula.inference.parallel import Runner
from mrformula.problem.builder import MAIN
from mrformula.problem.compiled import Compiled
from mrformula.problem.inputs import Inputs
from mrformula.problem.specification import Specification
from mrformula.solving.fit import Fit
from mrformula.tasks.base import Report, Task


def analyse(
    task: Task, spec: Specification, inputs: Inputs, runner: Runner, notes: list[str]
) -> Record:
    compiled = task.compile(spec, inputs)
    full = task.fit(compiled.problem, linearise=spec.cov_type in NEED_DERIVATIVES)
    weights = full.weights()
    found = [*cautions.about_fit(compiled, full, weights), *task.cautions(full)]
    for message, category in found:
        warn(message, category)
    report, response = task.report(compiled, full), compiled.response
    record = estimates_of(task, compiled, full, report, runner)
    for message in record.notes:
        warn(message, InferenceWarning)
    squares = [(weights[:, each.observed] ** 2).sum(axis=1) for each in full.problem.steps]
    notes = [
        *report.notes,
        *notes,
        *full.log.notes,
        *(message for message, _ in found),
        *record.notes,
    ]
    if response.levels:
        notes.insert(0, f"The response is 1 where {response.name} is {response.levels[1]!r}.")
    tables = {"candidates": candidates_table(full.problem, full.log)}
    return replace(
        record,
        ess=float((1 / np.array(squares)).sum(axis=0).min()),
        largest_weight=float(weights.max()),
        converged=not full.log.unconverged,
        notes=[*compiled.rows.notes, *compiled.notes, *notes],
        tables=tables | compiled.tables | report.tables,
        columns=[*compiled.response_variables, *compiled.variables],
        predictor=predictor_of(compiled, inputs),
        rows=RowValues(
            inputs.frame.index,
            compiled.in_callers_order(compiled.response.values[compiled.order], np.nan),
            compiled.in_callers_order(report.fitted, np.nan),
            compiled.in_callers_order(weights, 0.0),
        ),
        inputs=inputs,
    )


def estimates_of(
    task: Task, compiled: Compiled, full: Fit, report: Report, runner: Runner
) -> Record:
    """The part of a record that holds the estimates and their uncertainty."""
    problem, spec = full.problem, full.problem.spec
    found = covariance(full, runner)
    return Record(
        title=task.title,
        method=spec.method,
        response=compiled.response.label,
        names=with_quantiles(report.names, task.quantiles),
        params=full.params,
        cov=found.matrix,
        cov_type=spec.cov_type,
        cov_description=found.description,
        nobs=problem.length,
        nobs_complete=sum(each.n_observed for each in problem.steps),
        task=task,
        spec=spec,
        df=problem.sampling.df,
        n_refits=found.n_refits,
        n_failed=found.n_failed,
        replicates=found.replicates,
        notes=found.cautions,
        findings=report.findings,
        proportions=not (task.has_link or task.quantiles) and problem.is_proportion,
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
        "offset" in inputs.per_row,
        inputs.offset_column,
        depends_on_other_rows(compiled.encoding, table, MAIN),
    )


def recompile(record: Record) -> tuple[Task, Compiled]:
    """The record's problem again, for diagnostics. Its warnings were given the first time."""
    if record.task is None or record.spec is None or record.inputs is None:
        raise DataError(
            "This needs a weighting fit with its data, and this result is pooled or had its data "
            "removed. Fit it again with mr_glm, mr_mean or mr_ate."
        )
    with collected_warnings():
        return record.task, record.task.compile(record.spec, record.inputs)
