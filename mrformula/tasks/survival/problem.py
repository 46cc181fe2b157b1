"""From a time to an event to its arrays.

As for any treatment, each arm is reached in two steps. The second is staying uncensored.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import chain
from typing import TypeAlias

import numpy as np
from typing_extensions import Self

from mrformula.errors import DataError, FormulaError
from mrformula.formula.encoding import Encoding
from mrformula.formula.parsing import parse
from mrformula.formula.syntax import Expression
from mrformula.frames.table import Table
from mrformula.inference.scales import Scale
from mrformula.numerics.arrays import Array
from mrformula.numerics.basis import Ones
from mrformula.numerics.families import GAUSSIAN
from mrformula.numerics.glm import Linear
from mrformula.problem.builder import Builder
from mrformula.problem.candidates import Role
from mrformula.problem.compiled import Compiled
from mrformula.problem.gaps import Needs
from mrformula.problem.inputs import Inputs
from mrformula.problem.problem import Step, WorkingModel
from mrformula.problem.response import Response, response_variables
from mrformula.problem.roles import Parsed, Reader
from mrformula.problem.rows import Rows, select_rows
from mrformula.problem.specification import Missing, Specification
from mrformula.tasks.findings import Arms
from mrformula.tasks.survival.candidates import CLOGLOG, HazardBuilder, read_hazards
from mrformula.tasks.survival.endings import (
    competing_condition,
    competing_events,
    doubts_about_records,
    notes_on_censored_codes,
)
from mrformula.tasks.survival.follow_up import FollowUp
from mrformula.tasks.survival.measures import Measure
from mrformula.tasks.survival.right_side import RightSide
from mrformula.tasks.survival.strata import Strata
from mrformula.tasks.survival.surv import Surv
from mrformula.tasks.survival.times import counts_days, exactly, read_times, tied
from mrformula.tasks.treatment.arms import ArmsProblem
from mrformula.tasks.treatment.assignment import (
    Assignment,
    before_treatment,
    check_arm,
)

Horizon: TypeAlias = float | timedelta


@dataclass(frozen=True)
class SurvivalOptions:
    horizon: Horizon | tuple[Horizon, ...] | None  # several are in order; None is all follow-up
    measure: Measure = "rmst"
    scale: Scale = "difference"
    reference: object = None
    competing: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class SurvivalProblem(ArmsProblem):
    """`selections` hold the event's candidates, and `steps` those for censoring."""

    event = "staying uncensored to the horizon", "Not censored", "Censored"
    second_role = "censoring"
    shifts_means = False

    follow_up: FollowUp
    arms: Arms | None
    in_days: bool  # whether the times are known to be
    competing: list[list[WorkingModel]]  # each arm's candidates for the competing event
    strata: Strata | None

    @property
    def models_by_cause(self) -> list[list[list[WorkingModel]]]:
        """For each cause, each arm's candidates."""
        return [[x.outcome for x in self.selections], self.competing][: len(self.follow_up.endings)]

    @property
    def fitted_steps(self) -> list[Step]:
        """Over all follow-up, there is no horizon to stay uncensored to."""
        return [] if self.follow_up.is_whole else self.steps

    @property
    def is_adjusted(self) -> bool:
        return bool(self.models or self.balance)

    @property
    def models(self) -> list[WorkingModel]:
        return list(dict.fromkeys([*super().models, *chain(*self.competing)]))

    def without(self, role: Role, number: int) -> Self:
        competing = [
            [x for x in arm if (x.role, x.number) != (role, number)] for arm in self.competing
        ]
        return replace(super().without(role, number), competing=competing)

    @property
    def refit_entries(self) -> int | None:
        widths = [model.linear.basis.size for model in self.models if model.linear]
        entries = self.length * (1 + max(widths, default=0) // 10)
        if self.strata:  # for its life tables
            entries += self.strata.count * len(self.steps) * len(self.follow_up.cuts)
        return None if self.spec.has_learner else entries


class OneSampleProblem(SurvivalProblem):
    level_noun = None

    @property
    def has_arms(self) -> bool:
        return False


@dataclass(frozen=True)
class _Call:
    """The formulas of a call, read but not yet evaluated."""

    surv: Surv
    competing: Expression | None
    right: RightSide
    candidates: dict[Role, list[Parsed]]
    needs: Needs
    responses: list[str]  # the columns that say how follow-up ended

    @classmethod
    def of(cls, options: SurvivalOptions, spec: Specification, table: Table) -> _Call:
        formula = parse(spec.formula, table.names)
        surv = Surv.of(formula)
        surv.check_columns(table)
        competing = competing_condition(options.competing, table) if options.competing else None
        parts = [*surv.parts, competing] if competing else surv.parts
        in_parts = (name for part in parts for name in part.variables)
        responses = list(dict.fromkeys([*response_variables(formula, table), *in_parts]))
        after_baseline = set(responses) - surv.origins
        right = RightSide.of(formula, table, after_baseline)
        reader = Reader(table, right.main, CLOGLOG, after_baseline)
        baseline = before_treatment(reader, right.treatment) if right.treatment else reader
        candidates: dict[Role, list[Parsed]] = {
            "propensity": baseline.read_all(spec, "propensity"),
            "outcome": read_hazards(reader, spec, "outcome"),
            "censoring": read_hazards(reader, spec, "censoring"),
        }
        balance, main = baseline.read_balance(spec.balance), right.with_strata
        needs = Needs(main, list(chain(*candidates.values())), balance, response_parts=parts)
        covariates = replace(needs, main=replace(main, response=None), response_parts=()).variables
        responses = [name for name in responses if name in after_baseline or name not in covariates]
        if right.treatment is None:
            _refuse_options_of_arms(options, spec)
        return cls(surv, competing, right, candidates, needs, responses)

    def rows(self, table: Table, inputs: Inputs, missing: Missing) -> Rows:
        if (doubt := self.surv.doubt_about_gaps(table)) and missing != "drop":
            raise DataError(doubt)
        rows = select_rows(table, inputs, self.needs, missing)
        if doubt:
            rows.caution(doubt)
        variables, has_groups = self.needs.main.variables, "groups" in inputs.per_row
        for doubt in doubts_about_records(rows.table, variables, has_groups=has_groups):
            rows.caution(doubt)
        return rows

    def endings(self, rows: Rows, whole: Table) -> tuple[Array, list[str]]:
        """Who had each cause at any time (causes, n), and notes on how that was read."""
        events, notes = self.surv.events(rows.table, whole)
        endings = [events]
        if self.competing:
            endings.append(competing_events(self.competing, events, rows, whole))
        is_censored, has_competing = ~np.any(endings, axis=0), self.competing is not None
        notes += notes_on_censored_codes(
            self.surv.event, rows.table, is_censored, has_competing=has_competing
        )
        return np.array(endings), notes

    def times(self, options: SurvivalOptions, table: Table) -> tuple[Array, Array, bool]:
        """The rows' times, the horizons, and whether both are known to count days."""
        times, in_days = self.surv.times(table), counts_days(self.surv.time, table)
        if options.horizon is None:
            times = tied(times, np.zeros(1))
            if not times.any():
                raise DataError(f"The time {self.surv.time.name!r} is zero in every row. Check it.")
            return times, times.max(keepdims=True), in_days
        horizons = read_times(options.horizon, "horizon", in_days=in_days or table.is_legacy)
        return times if table.is_legacy else tied(times, np.append(0, horizons)), horizons, in_days


def compile_survival(
    options: SurvivalOptions, spec: Specification, inputs: Inputs, whole: Table
) -> Compiled[SurvivalProblem]:
    """`whole` has the rows outside any subset too."""
    table = inputs.table()
    call = _Call.of(options, spec, table)
    rows, treatment = call.rows(table, inputs, spec.missing), call.right.treatment
    times, horizons, in_days = call.times(options, rows.table)
    endings, notes = call.endings(rows, whole)
    assignment = Assignment.read(treatment, rows.table) if treatment else None
    codes = assignment.codes if assignment else np.zeros(len(times), dtype=np.intp)
    horizon, is_whole = horizons[-1], options.horizon is None
    endings &= times <= horizon
    is_known = endings.any(axis=0) | (times >= horizon)
    order, length = np.argsort(2 * codes + ~is_known, kind="stable"), len(times)
    # Over all follow-up, nobody's state at a horizon is wanted, so nobody's is missing.
    is_observed = is_known | is_whole
    steps = _steps(assignment, np.bincount(codes), np.bincount(codes, is_observed))
    sampling = rows.sampling.take(order)
    follow_up = FollowUp(
        times=times[order],
        endings=endings[:, order],
        weights=sampling.weights,
        horizons=horizons,
        arms=[step.at_risk for step in steps],
        is_whole=is_whole,
    )
    if not is_whole:
        _check_horizon(follow_up, steps)

    name = call.surv.call.name
    builder = Builder(rows, order, Response(name, 1.0 * endings[0], None), spec.engine)
    hazards, outcome = HazardBuilder(builder, steps, treatment), call.candidates["outcome"]
    of_event = hazards.models(outcome, follow_up.has_event, "event")
    of_competing = hazards.models(
        outcome, follow_up.has_ended & ~follow_up.has_event, "competing event"
    )
    of_censoring = hazards.models(call.candidates["censoring"], follow_up.is_censored, "censoring")
    arms, encoding = None, Encoding(spec.engine, ((),), (), {}, [options.measure], [1])
    if assignment:
        for step in steps:
            check_arm(step.level, order[step.at_risk], rows.sampling.clusters)
        arms, encoding = _arms(options, assignment, steps), assignment.encoding(spec.engine)
    shared = assignment.propensities(builder, call.candidates["propensity"]) if assignment else []
    problem = (SurvivalProblem if arms else OneSampleProblem)(
        spec=spec,
        y=1.0 * follow_up.has_event,
        sampling=sampling,
        main=Linear(Ones.of_length(length), GAUSSIAN),
        to_original=np.eye(1),
        steps=[
            replace(x, propensity=models) for x, models in zip(steps, of_censoring, strict=True)
        ],
        balance=builder.balance_columns(call.needs.balance),
        selections=[
            Step(slice(0, length), x.at_risk, length, shared, models, x.description, x.level)
            for x, models in zip(steps, of_event, strict=True)
        ],
        follow_up=follow_up,
        arms=arms,
        in_days=in_days,
        competing=of_competing,
        strata=call.right.strata(rows.table, order, steps, outcome),
    )
    free_time = np.minimum(times, horizon)
    values = {"rmst": free_time, "time-lost": endings[0] * (horizon - free_time)}
    observed = np.where(is_observed, values.get(options.measure, endings[0]), np.nan)
    variables = [each for each in call.needs.variables if each not in call.responses]
    return Compiled(
        problem=problem,
        rows=rows,
        order=order,
        response=Response(name, observed, None),
        response_variables=call.responses,
        variables=variables,
        to_balance=[each for each in variables if each not in call.right.main.variables],
        encoding=encoding,
        factors=builder.factors,
        notes=notes,
    )


def _refuse_options_of_arms(options: SurvivalOptions, spec: Specification) -> None:
    given = {
        "propensity": bool(spec.of("propensity")),
        "balance": spec.balance is not None,
        "reference": options.reference is not None,
        "scale": options.scale != "difference",
    }
    for name in filter(given.get, given):
        hint = "; models of who is censored go in censoring=" if name == "propensity" else ""
        raise FormulaError(
            f"{name}= is for comparing arms, and {spec.formula!r} has none. Leave it out{hint}."
        )


def _steps(assignment: Assignment | None, sizes: Array, n_observed: Array) -> list[Step]:
    """From each arm to those whose state at the horizon is known. They have no models yet."""
    steps, start, length = [], 0, int(sizes.sum())
    for code, (size, seen) in enumerate(zip(sizes.tolist(), n_observed, strict=True)):
        members, observed = slice(start, start + size), slice(start, start + int(seen))
        step = Step(members, observed, length, propensity=[], outcome=[])
        if assignment:
            level = assignment.levels[code]
            step = replace(step, description=f"arm {level!r}", level=level)
        steps.append(step)
        start += size
    return steps


def _arms(options: SurvivalOptions, assignment: Assignment, steps: list[Step]) -> Arms:
    return Arms(
        treatment=assignment.treatment.name,
        levels=assignment.levels,
        reference=assignment.code_of(options.reference),
        sizes=np.bincount(assignment.codes).tolist(),
        n_complete=[step.n_observed for step in steps],
        is_indicator=assignment.is_indicator,
        scale=options.scale,
    )


def _check_horizon(follow_up: FollowUp, steps: list[Step]) -> None:
    shortest = min(steps, key=lambda step: follow_up.known_until(step.at_risk))
    if follow_up.horizon > (last := follow_up.known_until(shortest.at_risk)):
        raise DataError(
            f"horizon={follow_up.horizon:g} is past the follow-up of {shortest.description}, so "
            f"nothing is known of it there. The largest that works is {exactly(last)}; choose one "
            "at which enough subjects are still at risk."
        )
