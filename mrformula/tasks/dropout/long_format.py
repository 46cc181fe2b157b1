"""Compiling repeated measures: from long format to subjects, cells and steps."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from typing_extensions import Self

from mrformula.formula.indicators import columns_where_seen
from mrformula.formula.parsing import Formula, parse
from mrformula.formula.syntax import Expression, in_formula
from mrformula.frames.columns import tidy
from mrformula.frames.table import Table
from mrformula.frames.times import time_kind
from mrformula.numerics.arrays import Array
from mrformula.numerics.basis import Rotation
from mrformula.numerics.families import GAUSSIAN, Family
from mrformula.numerics.main_model import MainModel
from mrformula.problem.builder import MAIN, Builder, Built
from mrformula.problem.candidates import Candidate
from mrformula.problem.compiled import Compiled
from mrformula.problem.inputs import Inputs
from mrformula.problem.problem import Step
from mrformula.problem.response import check_range, response_of
from mrformula.problem.roles import Parsed
from mrformula.problem.rows import Rows, finite_numbers
from mrformula.problem.specification import Specification
from mrformula.tasks.dropout import formulas
from mrformula.tasks.dropout.panel import Panel, PanelVariable, VisitGrid, supplier
from mrformula.tasks.dropout.problem import Attendance, DropoutProblem, Visit
from mrformula.tasks.dropout.reasons import carried_to_missed_visits
from mrformula.tasks.dropout.response import RepeatedResponse
from mrformula.tasks.dropout.retrieved import doubts_about_statuses, refuse_too_few_retrieved
from mrformula.tasks.dropout.schedule import (
    NONE,
    Schedule,
    ranked_times,
    read_schedule,
    read_subjects,
)
from mrformula.tasks.dropout.steps import StepBuilder
from mrformula.tasks.dropout.subjects import check_sampling, select_subjects
from mrformula.tasks.dropout.subset import Subset, beside_a_subset

MANY_GAPS = 0.05  # of the visits before subjects left


@dataclass(frozen=True, kw_only=True)
class CompiledVisits(Compiled[DropoutProblem]):
    """Its table is the grid, which has rows that the caller's frame may lack."""

    panel: Panel
    candidates: list[formulas.Past]
    callers_rows: Array  # of the panel's rows, and then NONE

    @property
    def positions(self) -> Array:
        """NONE for a cell without a row."""
        return self.callers_rows[self.panel.schedule.row.ravel()[self.order]]

    @property
    def sampled_rows(self) -> Array:
        schedule = self.panel.schedule
        any_row = np.zeros_like(schedule.subject_of)
        return self.callers_rows[supplier(any_row, schedule.subject_of, len(schedule.subjects))[0]]

    def labels(self, index: pd.Index) -> pd.Index:
        return self.panel.schedule.subjects

    def among_all_rows(self, chosen: Array) -> Self:
        callers_rows = np.append(np.flatnonzero(chosen), NONE)
        return replace(super().among_all_rows(chosen), callers_rows=callers_rows)

    def formula_for(self, text: str) -> Formula:
        names = self.panel.table.names
        main = formulas.of_subjects(parse(self.problem.spec.formula, names), self.panel)
        return parse(text, names, dot=main.terms)

    def term_for(self, name: str) -> Expression:
        """The column or, if it changes over time, its last value seen."""
        column = Expression.of_column(name)
        if self.panel.recorded(name, "balance()").kind != "both":
            return column
        return replace(column, code=f"lag ( {column.code} )", name=f"lag({name})")

    def columns_before(self, step: int, formula: Formula, user: str) -> dict[str, Array]:
        panel, parsed = self.panel, Parsed("outcome", 0, Candidate(formula.text), formula, GAUSSIAN)
        past = formulas.looking_back(parsed, panel, user)
        lags = [lag for lag in past.lags if (panel.earlier(lag, step) != NONE).any()]
        known = past.given(lags, [name for name in past.present if panel.are_all("visit", [name])])
        table, engine = panel.before([step], past.present, lags), self.problem.spec.engine
        columns = columns_where_seen(known.formula or formula, table, engine, user)
        gone = np.full(len(panel.schedule.subjects) - len(table), np.nan)
        return {name: np.append(column, gone) for name, column in columns.items()}

    def reasons(self, names: Iterable[str], user: str, inputs: Inputs) -> Table:
        carry = partial(carried_to_missed_visits, user=user, panel=self.panel, inputs=inputs)
        columns = {name: carry(name, a_row_of_each=self.sampled_rows).array for name in names}
        return self.rows.table.assign(columns)

    def in_callers_order(self, values: Array, fill: float) -> Array:
        result, positions = np.full((*values.shape[:-1], len(self.rows.kept)), fill), self.positions
        result[..., positions[positions != NONE]] = values[..., positions != NONE]
        return result


def compile_chosen(spec: Specification, inputs: Inputs, chosen: Array) -> CompiledVisits:
    """`chosen` masks the caller's rows that are to be analysed."""
    check_sampling(inputs)
    with beside_a_subset(not chosen.all()):
        compiled = compile_visits(spec, inputs.of_rows(chosen)).among_all_rows(chosen)
    if not chosen.all():
        subset = Subset(inputs, spec.subset, chosen, compiled.panel)
        in_main = parse(spec.formula, compiled.panel.table.names).variables
        for doubt in subset.doubts(compiled.candidates, in_main):
            compiled.rows.caution(doubt)
        attendance = replace(compiled.problem.attendance, n_left_out=subset.vanished.count)
        compiled = replace(compiled, problem=replace(compiled.problem, attendance=attendance))
    return compiled


def compile_visits(spec: Specification, inputs: Inputs) -> CompiledVisits:
    table = inputs.table()
    main = parse(spec.formula, table.names)
    formulas.refuse_lags(main)
    formulas.refuse_foreign_rows(table)
    subjects = read_subjects(inputs)
    repeated = RepeatedResponse.read(main, table, subjects[0], len(subjects[1]))
    responses = repeated.variables
    schedule = read_schedule(table, inputs, subjects, responses, spec.missing, repeated.is_seen)
    panel = Panel(_with_visits_in_order(table, inputs, schedule), schedule, responses)
    candidates = formulas.read_candidates(spec, main, panel)
    panel, by_subject = select_subjects(
        panel, inputs, main, repeated.needed, candidates, spec.missing
    )
    formulas.check_main(main, panel)
    refuse_too_few_retrieved(candidates, panel)
    schedule = panel.schedule

    in_main = [*response_of(main).variables, *main.variables]
    read = [name for each in candidates for name in each.parsed.variables]
    present = [name for each in candidates if each.parsed.formula for name in each.present]
    grid = VisitGrid(panel, dict.fromkeys(in_main), set(read) - {*in_main, *present})
    offset, subjects_offset = _offset(inputs, panel, grid)
    by_subject = replace(by_subject, offset=subjects_offset)
    subject_of = np.tile(np.arange(len(schedule.subjects)), len(schedule.visits))
    kept = np.zeros(len(table), dtype=bool)
    kept[schedule.row[schedule.row != NONE]] = True
    rows = Rows(grid, kept, by_subject.sampling.take(subject_of), offset, by_subject.notes)
    response = repeated.on_grid(rows, main, schedule, spec.family)
    check_range(response, spec.family, grid, "The main model")
    for each in (each.parsed for each in candidates if each.parsed.role == "outcome"):
        check_range(response, each.family, grid, each.label)

    seen = schedule.seen.ravel()
    order = np.argsort(2 * (np.arange(seen.size) // len(schedule.subjects)) + ~seen, kind="stable")
    seen_first = np.argsort(~seen, kind="stable")
    builder = Builder(rows, seen_first, response, spec.engine)
    built = builder.build(main, MAIN)
    builder.refuse_levels_without_respondents(main, MAIN, seen)
    linear, rotation = _main_model(builder, built, spec.family, int(seen.sum()))
    linear = linear.at(np.argsort(seen_first)[order])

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
        subjects=subject_of[order],
        pooled=tuple(each.parsed.number for each in candidates if each.is_pooled),
        attendance=_attendance(schedule),
    )
    notes = _notes(problem)
    doubts = [*steps.doubts, *formulas.doubts_about_baseline(panel, candidates)]
    for doubt in (*doubts, *doubts_about_statuses(candidates, panel)):
        rows.caution(doubt)
    for doubt in formulas.doubts_about_plans(main, panel, candidates) if problem.models else ():
        (notes.append if spec.of("propensity") else rows.caution)(doubt)
    variables = [name for name in dict.fromkeys(in_main + read) if name not in responses]
    at_baseline = [name for name in variables if panel.are_all("subject", [name])]
    lagged = [lag.variable for each in candidates for lag in each.lags]
    return CompiledVisits(
        *(problem, rows, order, response, responses, variables),
        list(dict.fromkeys([*at_baseline, *responses, *lagged])),
        built.encoding,
        builder.factors | steps.factors,
        notes=[*notes, *steps.notes],
        tables={"patterns": schedule.patterns()},
        panel=panel,
        candidates=candidates,
        callers_rows=np.append(np.arange(len(table)), NONE),
    )


def _with_visits_in_order(table: Table, inputs: Inputs, schedule: Schedule) -> Table:
    """So that in formulas, too, "Week 2" comes before "Week 12"."""
    name, times = schedule.time, inputs.per_row["time"]
    if name not in table.names or not (column := table.column(name)).equals(tidy(times)):
        return table
    if column.dtype != object or time_kind(column):
        return table
    codes, labels, ranks = ranked_times(times)
    levels = pd.Categorical.from_codes(codes, labels)
    return table.assign({name: levels.reorder_categories(levels.categories[np.argsort(ranks)])})


def _main_model(
    builder: Builder, built: Built, family: Family, n_seen: int
) -> tuple[MainModel, Rotation]:
    """Those seen must identify it, and they come first. It is then fitted to every cell."""
    columns = builder.main(built, family, slice(0, n_seen))[0].basis.columns[:, :n_seen]
    lone = builder.order[:n_seen][np.einsum("ij,ij->j", columns, columns) > (1 - 1e-7) * n_seen]
    if lone.size and n_seen < len(builder.order):
        builder.rows.caution(
            f"A coefficient of {MAIN} rests on a single observed response, in "
            f"{builder.table.where(np.isin(np.arange(len(builder.order)), lone))}, so its standard "
            "error is too small. Merge sparse levels, or leave out the late visits."
        )
    return builder.main(built, family, slice(0, len(builder.order)))


def _offset(inputs: Inputs, panel: Panel, grid: VisitGrid) -> tuple[Array | None, Array | None]:
    """The argument's value in each cell and, if candidates can inherit it, for each subject."""
    if "offset" not in inputs.per_row:
        return None, None
    variable = panel.completed(PanelVariable(tidy(inputs.per_row["offset"]), panel.schedule))
    formulas.check_planned(variable, "offset=")
    values = finite_numbers(variable.at(variable.rows), "offset", grid)
    return values, values[: len(panel.schedule.subjects)] if variable.kind == "subject" else None


def _visits(builder: StepBuilder, main: MainModel, cells: Array) -> list[Visit]:
    schedule, every = builder.schedule, range(len(cells))
    with_gaps = np.flatnonzero((schedule.seen != schedule.in_study).any(axis=1)).tolist()
    if with_gaps and any(each.is_pooled for each in builder.candidates):
        with_gaps = list(every)  # a pooled model of being seen needs every visit
    staying = builder.steps(schedule.in_study, every)
    attending = builder.steps(schedule.seen, with_gaps)
    return [Visit(staying[v], attending.get(v), main.at(cells[v]), cells[v]) for v in every]


def _cells_by_visit(schedule: Schedule) -> list[Step]:
    size, steps = len(schedule.subjects), []
    for number, (visit, seen) in enumerate(zip(schedule.visits, schedule.seen, strict=True)):
        cells, seen_cells = (
            slice(number * size, number * size + n) for n in (size, int(seen.sum()))
        )
        steps.append(Step(cells, seen_cells, schedule.seen.size, [], [], f"visit {visit}", visit))
    return steps


def _attendance(schedule: Schedule) -> Attendance:
    seen, in_study = (each.sum(axis=1).tolist() for each in (schedule.seen, schedule.in_study))
    n_with_gaps = int((schedule.seen != schedule.in_study).any(axis=0).sum())
    size = len(schedule.subjects)
    return Attendance(schedule.time, schedule.visits, size, seen, in_study, n_with_gaps)


def _notes(problem: DropoutProblem) -> list[str]:
    notes, attendance = ["The working correlation is independence."], problem.attendance
    if not any(step.has_gaps for step in problem.steps):
        return [*notes, "Nobody missed a visit, so nothing needs adjusting."]
    if attendance.n_with_gaps and problem.models:
        notes.append(
            f"{attendance.n_with_gaps} of {attendance.n_subjects} subjects missed a visit and "
            "returned. They count as in the study until last seen, with lag() the last value seen. "
            "This assumes that such a gap depends only on the past."
        )
        if sum(attendance.seen) < (1 - MANY_GAPS) * sum(attendance.in_study):
            notes[-1] += (
                " With this many gaps, let an outcome candidate tell an old value from a recent "
                f"one, by an interaction with C(lag({in_formula(attendance.time)}))."
            )
    return notes
