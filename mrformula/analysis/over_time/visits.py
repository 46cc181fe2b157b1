"""Tables of repeated measures, visit by visit."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from mrformula.analysis.estimates.wald import critical_value, wald_interval
from mrformula.analysis.estimator import Analysis
from mrformula.analysis.grouping import By, Grouping, names_in
from mrformula.analysis.over_time.groups import groups_at_visits
from mrformula.analysis.record import Record
from mrformula.errors import DataError
from mrformula.inference.covariance import covariance
from mrformula.inference.parallel import Runner
from mrformula.numerics.arrays import Array
from mrformula.numerics.dual import times
from mrformula.solving.shifts import Shift
from mrformula.solving.solver import Output, Solver
from mrformula.tasks.dropout.long_format import CompiledVisits
from mrformula.tasks.dropout.schedule import NONE
from mrformula.tasks.dropout.task import VisitsEstimate


def _visits_of(record: Record) -> tuple[Analysis, CompiledVisits]:
    analysis = Analysis.of(record)
    assert isinstance(analysis.compiled, CompiledVisits)
    return analysis, analysis.compiled


def attendance_table(record: Record, by: By) -> pd.DataFrame:
    analysis, compiled = _visits_of(record)
    schedule = compiled.panel.schedule
    weights = np.array([each.weights for each in analysis.selections])
    members, index = _groups(compiled, by)
    columns = {name: members @ each.T for name, each in schedule.states.items()}
    columns["share_seen"] = columns["seen"] / members.sum(axis=1, keepdims=True)
    columns["ess"] = (members @ weights.T) ** 2 / np.maximum(members @ weights.T**2, 1e-300)
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def means_table(record: Record, by: By, alpha: float) -> pd.DataFrame:
    analysis, compiled = _visits_of(record)
    problem, seen = compiled.problem, compiled.panel.schedule.seen
    members, index = _groups(compiled, by)
    y = np.nan_to_num(compiled.response.values).reshape(seen.shape)
    weights = seen * problem.sampling.weights
    totals = members @ weights.T
    has_mean = totals > 0  # where none of a group was seen, there is no mean of either kind
    fit = analysis.fit(partial(_means, members, has_mean))
    errors = np.sqrt(np.diag(covariance(fit, Runner()).matrix))
    margin = critical_value(alpha, record.df) * errors
    limits = wald_interval(fit.params, margin[:, None], is_proportion=problem.is_proportion)
    observed = (members @ (weights * y).T)[has_mean] / totals[has_mean]
    columns = ["observed", "adjusted", "std_error", "conf_low", "conf_high"]
    values = np.column_stack([observed, fit.params, errors, limits])
    return pd.DataFrame(values, index[has_mean.ravel()], columns).reindex(index)


def _means(
    members: Array, wanted: Array, estimate: VisitsEstimate, shift: Shift | None, solver: Solver
) -> list[Output]:
    """Each group's mean, at each visit, of the response that the main model is fitted to."""
    parts, outputs = estimate.responses(shift), []
    for group, visit in np.argwhere(wanted):
        part = parts[visit]
        weights = times(1.0 * members[group], part.weights)
        outputs.append(solver.mean([(weights * part.y, part.rows)], (weights, part.rows)))
    return outputs


def _groups(compiled: CompiledVisits, by: By) -> tuple[Array, pd.Index]:
    """Each group's members (groups, subjects), and the index of a row for each group and visit."""
    schedule = compiled.panel.schedule
    visits = pd.Index(schedule.visits, name=schedule.time)
    groupings = [_of_subjects(compiled, name) for name in names_in(by)]
    return groups_at_visits(groupings, len(schedule.subjects), visits)


def _of_subjects(compiled: CompiledVisits, by: str) -> Grouping:
    variable = compiled.panel.variable(by, "by=")
    if variable.kind != "subject":
        raise DataError(
            f"by={by!r} must put each subject in one group, but it {variable.how_it_varies()}. "
            "Name a column such as the arm."
        )
    if lacking := int((variable.by_subject == NONE).sum()):
        raise DataError(f"by={by!r} is missing for {lacking} subjects. Fill those values.")
    return Grouping.of_column(by, variable.of_subjects())


def with_carried_values(record: Record) -> Record:
    """The record, with the main formula's variables and offset filled in where rows were blank."""
    assert record.inputs is not None
    compiled, inputs = _visits_of(record)[1], record.inputs
    cell = compiled.in_callers_order(compiled.order, 0).astype(int)  # rows left out are not read
    names = [name for each in compiled.encoding.memories for name in each.variables]
    frame = (
        inputs.table().assign({n: compiled.rows.table.column(n).array[cell] for n in names}).frame
    )
    per_row = (
        {} if compiled.rows.offset is None else {"offset": pd.Series(compiled.rows.offset[cell])}
    )
    return replace(record, inputs=replace(inputs, frame=frame, per_row=per_row))
