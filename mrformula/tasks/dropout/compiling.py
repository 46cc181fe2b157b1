"""Compiling repeated measures: from long format to subjects, cells and steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mrformula.errors import DataError, listing
from mrformula.formula.parsing import Formula, parse
from mrformula.formula.syntax import Expression
from mrformula.frames.columns import tidy
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array
from mrformula.numerics.glm import Linear
from mrformula.problem.builder import MAIN, Builder
from mrformula.problem.compiled import Compiled
from mrformula.problem.gaps import Needs
from mrformula.problem.inputs import Inputs
from mrformula.problem.response import check_range, read_response, response_of, response_variables
from mrformula.problem.rows import Rows, finite_numbers, select_rows
from mrformula.problem.specification import Specification
from mrformula.problem.step import Step
from mrformula.tasks.dropout import reading
from mrformula.tasks.dropout.panel import Grid, Panel, Variable, supplier
from mrformula.tasks.dropout.problem import Attendance, DropoutProblem, Visit, on_rows
from mrformula.tasks.dropout.reading import Past
from mrformula.tasks.dropout.schedule import NONE, Schedule, read_schedule, read_subjects
from mrformula.tasks.dropout.steps import StepBuilder


@dataclass(frozen=True, kw_only=True)
class CompiledVisits(Compiled):
    """Its table is the grid, which has rows that the caller's frame may lack."""

    panel: Panel
    candidates: list[Past]
    callers_rows: Array  # of the panel's rows, and then NONE

    @property
    def positions(self) -> Array:
        """NONE for a cell without a row."""
        return self.callers_rows[self.panel.schedule.row.ravel()[self.order]]

    def in_callers_order(self, values: Array, fill: float) -> Array:
        result, positions = np.full((*values.shape[:-1], len(self.rows.kept)), fill), self.positions
        result[..., positions[positions != NONE]] = values[..., positions != NONE]
        return result


def compile_visits(spec: Specification, inputs: Inputs) -> CompiledVisits:
    table = inputs.table()
    main = parse(spec.formula, table.names, spec.engine)
    reading.refuse_lags(main)
    reading.refuse_foreign_rows(table)
    subjects = read_subjects(inputs)
    responses = _responses(main, table, *subjects)
    panel = Panel(table, read_schedule(table, inputs, subjects, responses, spec.missing), responses)
    candidates = reading.read_candidates(spec, main, panel)
    panel, by_subject = _select_subjects(spec, inputs, main, candidates, panel)
    schedule, planned = panel.schedule, reading.planned_variables(main, panel)

    grid = Grid(panel, dict.fromkeys([*response_of(main).variables, *main.variables]))
    offset, subjects_offset = _offset(inputs, panel, grid)
    by_subject = replace(by_subject, offset=subjects_offset)
    owners = np.tile(np.arange(len(schedule.subjects)), len(schedule.visits))
    kept = np.zeros(len(table), dtype=bool)
    kept[schedule.row[schedule.row != NONE]] = True
    rows = Rows(grid, kept, by_subject.sampling.take(owners), offset, by_subject.notes)
    response = read_response(response_of(main), grid, spec.family)
    check_range(response, spec.family, grid, "The main model")
    for each in (each.parsed for each in candidates if each.parsed.role == "outcome"):
        check_range(response, each.family, grid, each.label)

    seen = schedule.seen.ravel()
    order = np.argsort(2 * (np.arange(seen.size) // len(schedule.subjects)) + ~seen, kind="stable")
    seen_first = np.argsort(~seen, kind="stable")
    builder = Builder(rows, seen_first, response, spec.engine)
    built = builder.build(main, MAIN)
    builder.refuse_levels_without_respondents(main, MAIN, seen)
    builder.main(built, spec.family, slice(0, int(seen.sum())))  # those seen must identify it
    linear, rotation = builder.main(built, spec.family, slice(0, seen.size))
    linear = on_rows(linear, np.argsort(seen_first)[order])

    steps = StepBuilder(panel, by_subject, candidates, spec.engine)
    problem = DropoutProblem(
        spec=spec,
        y=np.nan_to_num(response.values)[order],
        sampling=by_subject.sampling,
        main=linear,
        to_original=rotation.to_original,
        steps=_cells_by_visit(schedule),
        balance={},
        visits=_visits(steps, linear, np.argsort(order).reshape(schedule.seen.shape)),
        subjects=owners[order],
        pooled=tuple(each.parsed.number for each in candidates if each.is_pooled),
        attendance=_attendance(schedule),
    )
    for doubt in steps.doubts:
        rows.caution(doubt)
    read = [*response_of(main).variables, *main.variables]
    read += [name for each in candidates for name in each.parsed.variables]
    variables = [name for name in dict.fromkeys(read) if name not in responses]
    return CompiledVisits(
        *(problem, rows, order, response, responses, variables),
        [name for name in variables if panel.are_all("subject", [name])],
        built.encoding,
        builder.factors | steps.factors,
        notes=_notes(problem, planned, rows),
        tables={"patterns": _patterns(schedule)},
        panel=panel,
        candidates=candidates,
        callers_rows=np.append(np.arange(len(table)), NONE),
    )


def _responses(main: Formula, table: Table, subject_of: Array, subjects: pd.Index) -> list[str]:
    """The variables that make a visit seen. The baseline in I(y - baseline) is not one."""
    with_gaps = response_variables(main, table)
    changing = [
        name
        for name in response_of(main).variables
        if name not in main.variables
        and supplier(pd.factorize(table.column(name))[0], subject_of, len(subjects))[1].any()
    ]
    return changing or with_gaps


def _select_subjects(
    spec: Specification, inputs: Inputs, main: Formula, candidates: Sequence[Past], panel: Panel
) -> tuple[Panel, Rows]:
    """Apply `missing` and the sampling design to whole subjects, and sort them by last visit."""
    schedule, columns = panel.schedule, {}

    def needed(expressions: Sequence[Expression]) -> tuple[tuple[Expression, ...], ...]:
        """Terms for what must be known of each subject."""
        found: list[Expression] = []
        for each in expressions:
            names = [name for name in each.variables if panel.are_all("subject", [name])]
            for name in names:
                columns[name] = panel.variable(name).at(panel.variable(name).by_subject)
            found += [each] if names == list(each.variables) else map(Expression.of_column, names)
        return tuple((each,) for each in found if each.variables)

    def needs_of(candidate: Past) -> Formula:
        plain = [each.expression for each in candidate.dated if not each.lags]
        plain += [
            Expression.of_column(name)
            for each in candidate.dated
            if each.lags
            for name in each.present
        ]
        lagged = dict.fromkeys(lag.variable for lag in candidate.lags)
        for name in (name for name in lagged if name not in columns):
            columns[name] = _first_value(panel, name)
        return Formula(
            "", None, (*needed(plain), *((Expression.of_column(n),) for n in lagged)), ()
        )

    in_response = [Expression.of_column(name) for name in response_of(main).variables]
    needs = Needs(
        Formula("", None, needed([*in_response, *main.expressions]), ()),
        [replace(each.parsed, formula=needs_of(each)) for each in candidates],
    )
    per_row = {"groups": pd.Series(schedule.subjects)}
    if "weights" in inputs.per_row:
        weights = Variable(tidy(inputs.per_row["weights"]), schedule)
        per_row["weights"] = weights.at(weights.by_subject)
    table = panel.table_of(columns, schedule.subjects, "subjects")
    rows = select_rows(table, replace(inputs, per_row=per_row), needs, spec.missing)

    kept = np.flatnonzero(rows.kept)
    order = np.argsort(-schedule.in_study[:, kept].sum(axis=0), kind="stable")
    sampling = replace(rows.sampling.take(order), cluster_noun="subjects")
    panel = panel.of_subjects(kept[order], sampling.weights)
    if not (is_held := panel.schedule.seen.any(axis=1)).all():
        raise DataError(
            f"None of the {len(kept)} subjects analysed was seen at {schedule.time} "
            f"{schedule.visits[is_held.argmin()]!r}. Remove that visit's rows."
        )
    return panel, replace(rows, sampling=sampling, notes=[*schedule.notes, *rows.notes])


def _first_value(panel: Panel, name: str) -> pd.Series:
    """A stand-in for the variable's lags, with a gap for each subject who ever lacks one."""
    rows, in_study = panel.last_seen(name)[:-1], panel.schedule.in_study[:-1]
    lacking = (rows == NONE) & in_study & (rows != NONE).any(axis=1, keepdims=True)
    return pd.Series(np.where(lacking.any(axis=0), np.nan, 0.0))


def _offset(inputs: Inputs, panel: Panel, grid: Grid) -> tuple[Array | None, Array | None]:
    """The argument's value in each cell and, if candidates can inherit it, for each subject."""
    if "offset" not in inputs.per_row:
        return None, None
    variable = Variable(tidy(inputs.per_row["offset"]), panel.schedule)
    if variable.kind == "both":
        reading.check_planned(variable.rows, "offset=", variable.how_it_varies())
    values = finite_numbers(variable.at(variable.rows), "offset", grid)
    return values, values[: len(panel.schedule.subjects)] if variable.kind == "subject" else None


def _visits(builder: StepBuilder, main: Linear, cells: Array) -> list[Visit]:
    schedule, every = builder.schedule, range(len(cells))
    with_gaps = np.flatnonzero((schedule.seen != schedule.in_study).any(axis=1)).tolist()
    if with_gaps and any(each.is_pooled for each in builder.candidates):
        with_gaps = list(every)  # a pooled model of being seen needs every visit
    staying = builder.steps(schedule.in_study, every)
    attending = builder.steps(schedule.seen, with_gaps)
    return [Visit(staying[v], attending.get(v), on_rows(main, cells[v]), cells[v]) for v in every]


def _cells_by_visit(schedule: Schedule) -> list[Step]:
    size, length = len(schedule.subjects), schedule.seen.size
    return [
        Step(
            slice(start, start + size),
            slice(start, start + count),
            length,
            [],
            [],
            f"visit {visit}",
            visit,
        )
        for start, count, visit in zip(
            range(0, length, size), schedule.seen.sum(axis=1).tolist(), schedule.visits, strict=True
        )
    ]


def _attendance(schedule: Schedule) -> Attendance:
    seen, in_study = (each.sum(axis=1).tolist() for each in (schedule.seen, schedule.in_study))
    n_with_gaps = int((schedule.seen != schedule.in_study).any(axis=0).sum())
    size = len(schedule.subjects)
    return Attendance(schedule.time, schedule.visits, size, seen, in_study, n_with_gaps)


def _patterns(schedule: Schedule) -> pd.DataFrame:
    seen = pd.DataFrame(schedule.seen.T, columns=[str(visit) for visit in schedule.visits])
    return seen.value_counts().sort_index(ascending=False).reset_index(name="subjects")


def _notes(problem: DropoutProblem, planned: list[str], rows: Rows) -> list[str]:
    notes, attendance = ["The working correlation is independence."], problem.attendance
    if not any(step.has_gaps for step in problem.steps):
        return [*notes, "Nobody missed a visit, so nothing needs adjusting."]
    if attendance.n_with_gaps and problem.models:
        notes.append(
            f"{attendance.n_with_gaps} of {attendance.n_subjects} subjects missed a visit and "
            "returned. They count as in the study until last seen, with lag() the last value seen. "
            "This assumes that such a gap depends only on the past."
        )
    if planned and problem.spec.of("outcome"):
        message = (
            f"{listing(planned)} in {MAIN} varies by both subject and visit, and is taken as "
            "planned in advance. Outcome candidates cannot use its present value, so unless their "
            "terms determine it, the estimate needs a right propensity candidate."
        )
        (notes.append if problem.spec.of("propensity") else rows.caution)(message)
    return notes
