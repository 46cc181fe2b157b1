"""Tables of repeated measures, visit by visit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from mrformula.analysis.record import Record
from mrformula.analysis.run import recompile
from mrformula.errors import DataError, FormulaError
from mrformula.frames.columns import factorise
from mrformula.inference.covariance import NEED_DERIVATIVES, covariance
from mrformula.inference.jackknife import mahalanobis
from mrformula.inference.parallel import Runner
from mrformula.numerics.arrays import Array
from mrformula.numerics.basis import Basis
from mrformula.numerics.families import GAUSSIAN
from mrformula.numerics.glm import Linear
from mrformula.results.estimates import critical_value, logit_interval
from mrformula.solving.fit import Fit
from mrformula.tasks.dropout.long_format import CompiledVisits
from mrformula.tasks.dropout.problem import DropoutProblem, on_rows
from mrformula.tasks.dropout.schedule import NONE

MOST_GROUPS = 30


def visits_of(record: Record) -> CompiledVisits:
    compiled = recompile(record)[1]
    assert isinstance(compiled, CompiledVisits)
    return compiled


def refit(record: Record, compiled: CompiledVisits, *, linearise: bool = False) -> Fit:
    assert record.task is not None
    return record.task.fit(compiled.problem, linearise=linearise)


def weights_by_visit(record: Record, compiled: CompiledVisits) -> Array:
    """(visits, subjects), summing to one at each visit."""
    assert record.rows is not None
    weights = np.zeros(compiled.problem.length)
    weights[compiled.order] = record.rows.weights[0, compiled.positions]
    return np.where(
        compiled.panel.schedule.seen, weights.reshape(compiled.panel.schedule.seen.shape), 0
    )


def attendance_table(record: Record, by: str | None) -> pd.DataFrame:
    compiled = visits_of(record)
    schedule, weights = compiled.panel.schedule, weights_by_visit(record, compiled)
    members, index = _groups(compiled, by)
    seen, in_study, at_risk = (
        members @ each.T for each in (schedule.seen, schedule.in_study, schedule.at_risk)
    )
    columns = {
        "at_risk": at_risk,
        "seen": seen,
        "missed": in_study - seen,
        "dropped_out": at_risk - in_study,
        "share_seen": seen / members.sum(axis=1, keepdims=True),
        "ess": (members @ weights.T) ** 2 / np.maximum(members @ weights.T**2, 1e-300),
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def means_table(record: Record, by: str | None, alpha: float) -> pd.DataFrame:
    """The adjusted means are the estimates of a main model with one for each group and visit."""
    compiled = visits_of(record)
    problem, seen, (members, index) = (
        compiled.problem,
        compiled.panel.schedule.seen,
        _groups(compiled, by),
    )
    assert isinstance(problem, DropoutProblem)
    assert record.task is not None
    y = np.nan_to_num(compiled.response.values).reshape(seen.shape)
    weights = seen * problem.sampling.weights
    totals = (members @ weights.T).ravel()
    totals[totals == 0] = np.nan  # where none of a group was seen, there is no mean of either kind

    cells = np.einsum("gi,vw->gvwi", members, np.eye(len(seen))).reshape(len(index), -1)
    scale = cells.mean(axis=1) ** -0.5
    main = Linear(Basis(cells[:, compiled.order] * scale[:, None]), GAUSSIAN)
    visits = [replace(each, main=on_rows(main, each.cells)) for each in problem.visits]
    saturated = replace(problem, main=main, to_original=np.diag(scale), visits=visits)
    fit = record.task.fit(saturated, linearise=record.cov_type in NEED_DERIVATIVES)
    means = np.where(np.isnan(totals), np.nan, fit.params)
    errors = np.sqrt(np.diag(covariance(fit, Runner(None, None)).matrix)) + 0 * means
    margin = critical_value(alpha, record.df) * errors
    limits = (
        logit_interval(means, margin).T
        if problem.is_proportion
        else (means - margin, means + margin)
    )
    observed = (members @ (weights * y).T).ravel() / totals
    columns = ["observed", "adjusted", "std_error", "conf_low", "conf_high"]
    return pd.DataFrame(np.column_stack([observed, means, errors, *limits]), index, columns)


def _groups(compiled: CompiledVisits, by: str | None) -> tuple[Array, pd.Index]:
    """Each group's members (groups, subjects), and the index of a row for each group and visit."""
    schedule = compiled.panel.schedule
    visits = pd.Index(schedule.visits, name=schedule.time)
    if by is None:
        return np.ones((1, len(schedule.subjects)), dtype=int), visits
    if not isinstance(by, str):
        raise FormulaError("by= takes one column's name. Combine several into one column first.")
    variable = compiled.panel.variable(by, "by=")
    if variable.kind != "subject":
        raise DataError(
            f"by={by!r} must put each subject in one group, but it {variable.how_it_varies()}. "
            "Name a column such as the arm."
        )
    if lacking := int((variable.by_subject == NONE).sum()):
        raise DataError(f"by={by!r} is missing for {lacking} subjects. Fill those values.")
    codes, levels = factorise(variable.of_subjects())
    if len(levels) > MOST_GROUPS:
        raise FormulaError(
            f"by={by!r} has {len(levels)} values, and the limit is {MOST_GROUPS}. Name a column "
            "such as the arm, or cut this one into bands."
        )
    members = (codes == np.arange(len(levels))[:, None]).astype(int)
    return members, pd.MultiIndex.from_product([pd.Index(levels, name=by), visits])


def influence_table(record: Record, count: int) -> pd.DataFrame:
    compiled = visits_of(record)
    schedule, influence = (
        compiled.panel.schedule,
        refit(record, compiled, linearise=True).influence(),
    )
    shares = mahalanobis(influence)
    subjects = np.argsort(-shares)[:count]
    about = {
        "visits_seen": schedule.seen[:, subjects].sum(axis=0),
        "largest_weight": weights_by_visit(record, compiled)[:, subjects].max(axis=0),
        "variance_share": shares[subjects],
    }
    table = pd.DataFrame(about, schedule.subjects[subjects])
    table[[f"change in {name}" for name in record.names]] = -influence[:, subjects].T
    return table


def with_carried_values(record: Record) -> Record:
    """The record, with the main formula's variables and offset filled in where rows were blank."""
    assert record.inputs is not None
    compiled, inputs = visits_of(record), record.inputs
    cell = compiled.in_callers_order(compiled.order, 0).astype(int)  # rows left out are not read
    names = [name for each in compiled.encoding.memories for name in each.variables]
    frame = (
        inputs.table().assign({n: compiled.rows.table.column(n).array[cell] for n in names}).frame
    )
    per_row = (
        {} if compiled.rows.offset is None else {"offset": pd.Series(compiled.rows.offset[cell])}
    )
    return replace(record, inputs=replace(inputs, frame=frame, per_row=per_row))
