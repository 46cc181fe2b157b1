"""Running an analysis from end to end: design, estimator, inference, record."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mrformula.errors import DataError, InferenceWarning, collected_warnings, warn
from mrformula.estimators.fit import Fit, compile_call, fit
from mrformula.formula.encoding import depends_on_other_rows
from mrformula.formula.syntax import free_names
from mrformula.inference.covariance import NEED_DERIVATIVES, covariance
from mrformula.inference.parallel import Runner
from mrformula.numerics.arrays import Array, indicator
from mrformula.problem.builder import MAIN
from mrformula.problem.candidates import Known
from mrformula.problem.compiled import Compiled
from mrformula.problem.specification import Inputs, Specification
from mrformula.results import cautions
from mrformula.results.candidates import candidates_table
from mrformula.results.record import Arms, Predictor, Record, RowValues, with_quantiles

TITLES = {
    "glm": "Regression with Missing Data",
    "mean": "Mean with Missing Data",
    "ate": "Treatment Effects",
    "quantreg": "Quantile Regression with Missing Data",
    "cel": "Conditional Empirical Likelihood Regression",
}


def analyse(spec: Specification, inputs: Inputs, runner: Runner, notes: list[str]) -> Record:
    compiled = compile_call(spec, inputs)
    full = fit(compiled.problem, linearise=spec.cov_type in NEED_DERIVATIVES)
    weights = full.weights()
    found = list(cautions.about_fit(compiled, full, weights))
    for message, category in found:
        warn(message, category)
    record = estimates_of(compiled, full, runner)
    for message in record.notes:
        warn(message, InferenceWarning)
    squares = [(weights[:, each.complete] ** 2).sum(axis=1) for each in full.problem.strata]
    tables = {"candidates": candidates_table(full.problem, full.log), **compiled.tables}
    details: dict[str, Any] = {"columns": [*compiled.response_variables, *compiled.variables]}
    if spec.task == "cel" and full.problem.points.shape[1]:
        details["bandwidth"] = full.estimate.details["bandwidth"]
        curve = sorted(full.estimate.details["curve"].items())
        tables["bandwidth_curve"] = pd.DataFrame(curve, columns=["bandwidth", "criterion"])
    return replace(
        record,
        ess=float((1 / np.array(squares)).sum(axis=0).min()),
        largest_weight=float(weights.max()),
        converged=not full.log.unconverged,
        notes=[*_notes(compiled), *notes, *(message for message, _ in found), *record.notes],
        tables=tables,
        details=details,
        predictor=predictor_of(compiled, inputs),
        rows=RowValues(
            inputs.frame.index,
            compiled.in_callers_order(compiled.response.values[compiled.order], np.nan),
            compiled.in_callers_order(_fitted(compiled, full), np.nan),
            compiled.in_callers_order(weights, 0.0),
        ),
        inputs=inputs,
    )


def estimates_of(compiled: Compiled, full: Fit, runner: Runner) -> Record:
    """The part of a record that holds the estimates and their uncertainty."""
    problem, spec = full.problem, full.problem.spec
    found = covariance(full, runner)
    names = ["mean"] if spec.task == "mean" else compiled.encoding.names
    return Record(
        title=TITLES[spec.task],
        method=spec.method,
        response=compiled.response.label,
        names=with_quantiles(names, spec.q),
        params=full.params,
        cov=found.matrix,
        cov_type=spec.cov_type,
        cov_description=found.description,
        nobs=problem.length,
        nobs_complete=sum(each.complete.stop - each.complete.start for each in problem.strata),
        spec=spec,
        df=None if problem.clusters is None else problem.n_units - 1,
        n_refits=found.n_refits,
        n_failed=found.n_failed,
        replicates=found.replicates,
        notes=found.cautions,
        arms=_arms(compiled),
    )


def predictor_of(compiled: Compiled, inputs: Inputs) -> Predictor:
    spec, table = compiled.problem.spec, compiled.rows.table
    if "patterns" in compiled.tables:  # the formula was built on the complete rows
        table = table.take(np.argsort(compiled.order) < compiled.problem.sample.complete.stop)
    used = {name for name, _ in free_names(spec.formula, table.names)}
    return Predictor(
        compiled.encoding,
        compiled.problem.main.family,
        {name: value for name, value in inputs.namespace.items() if name in used},
        "offset" in inputs.per_row,
        spec.offset_column,
        depends_on_other_rows(compiled.encoding, table, MAIN),
    )


def recompile(record: Record) -> Compiled:
    """The record's problem again, for diagnostics. Its warnings were given the first time."""
    if record.spec is None or record.inputs is None or record.spec.task == "impute":
        raise DataError(
            "This needs a weighting fit with its data, and this result is pooled or had its data "
            "removed. Fit it again with mr_glm, mr_mean or mr_ate."
        )
    with collected_warnings():
        return compile_call(record.spec, record.inputs)


def _arms(compiled: Compiled) -> Arms | None:
    problem, treatment = compiled.problem, compiled.treatment
    if treatment is None:
        return None
    levels = [arm.level for arm in problem.arms]
    is_number = (
        treatment.is_column and compiled.rows.table.column(treatment.variables[0]).dtype == float
    )
    return Arms(
        treatment.name,
        levels,
        problem.reference,
        [each.rows.stop - each.rows.start for each in problem.strata],
        [each.complete.stop - each.complete.start for each in problem.strata],
        bool(is_number and levels == [0, 1]),
    )


def _fitted(compiled: Compiled, full: Fit) -> Array:
    problem = full.problem
    if problem.arms:
        members = np.array([indicator(each.rows, problem.length) for each in problem.strata])
        return full.params.reshape(-1, len(members)) @ members
    coef = np.vstack([output.stage.coef for output in full.estimate.outputs])
    with np.errstate(all="ignore"):
        return problem.main.family.mean(problem.main.predictor(coef))


def _notes(compiled: Compiled) -> list[str]:
    problem, response = compiled.problem, compiled.response
    notes = [*compiled.rows.notes, *compiled.notes]
    if response.levels is not None:
        notes.append(f"The response is 1 where {response.name} is {response.levels[1]!r}.")
    if problem.arms:
        reference = problem.arms[problem.reference].level
        who = "everyone"
        if problem.spec.estimand == "att":
            who = f"the treated (arm {problem.arms[1 - problem.reference].level!r})"
        notes.append(f"Effects on {who}, against the reference arm {reference!r}.")
        notes += [
            f"{model.label} is read as the probability of arm {problem.arms[1].level!r}."
            for model, given in zip(problem.sample.propensity, problem.spec.propensity, strict=True)
            if isinstance(given, Known) and len(given.columns) == 1
        ]
        if problem.spec.scale != "difference":
            notes.append("Intervals and tests are formed on the log scale; the null ratio is 1.")
    elif not problem.sample.has_gaps:
        notes.append("Nothing is missing, so no row needs reweighting.")
    return notes
