"""From a time to an event to its arrays.

As for any treatment, each arm is reached in two steps. The second is staying uncensored.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Literal, TypeAlias

import numpy as np

from mrformula.errors import DataError, FormulaError
from mrformula.formula.encoding import Encoding
from mrformula.formula.parsing import Formula, parse
from mrformula.formula.syntax import Expression
from mrformula.frames.table import Table
from mrformula.numerics.arrays import ALL, Array, indicator
from mrformula.numerics.basis import Basis, Ones, find_rotation
from mrformula.numerics.families import GAUSSIAN
from mrformula.numerics.glm import Linear
from mrformula.problem.builder import Builder, Setting
from mrformula.problem.candidates import Role, resolve_family
from mrformula.problem.compiled import Compiled
from mrformula.problem.gaps import Needs
from mrformula.problem.inputs import Inputs
from mrformula.problem.problem import Step, WorkingModel
from mrformula.problem.response import Response, response_variables
from mrformula.problem.roles import Parsed, Reader
from mrformula.problem.rows import select_rows
from mrformula.problem.specification import Specification
from mrformula.tasks.survival.follow_up import FollowUp
from mrformula.tasks.survival.surv import FORM, Surv, exactly, read_times
from mrformula.tasks.treatment.arms import Arms, ArmsProblem, Scale
from mrformula.tasks.treatment.assignment import (
    Assignment,
    before_treatment,
    check_arm,
    treatment_of,
)

Measure: TypeAlias = Literal["rmst", "risk", "hazard"]
CLOGLOG = resolve_family("binomial", "cloglog")
POOLING = "let the arms share its coefficients with Candidate(..., pooled=True)"


@dataclass(frozen=True)
class SurvivalOptions:
    horizon: float | timedelta
    measure: Measure = "rmst"
    scale: Scale = "difference"
    reference: object = None


@dataclass(frozen=True, eq=False, kw_only=True)
class SurvivalProblem(ArmsProblem):
    """`selections` hold the event's candidates, and `steps` those for censoring."""

    event = "staying uncensored to the horizon", "Not censored", "Censored"
    second_role = "censoring"

    follow_up: FollowUp
    arms: Arms | None
    is_duration: bool

    @property
    def refit_entries(self) -> int | None:
        widths = [model.linear.basis.size for model in self.models if model.linear]
        return None if self.spec.has_learner else self.length * (1 + max(widths, default=0) // 10)


class OneSampleProblem(SurvivalProblem):
    level_noun = None

    @property
    def has_arms(self) -> bool:
        return False


def compile_survival(
    options: SurvivalOptions, spec: Specification, inputs: Inputs, whole: Table
) -> Compiled[SurvivalProblem]:
    """`whole` has the rows outside any subset too."""
    table = inputs.table()
    main = parse(spec.formula, table.names)
    surv = Surv.of(main)
    surv.check_columns(table)
    responses = list(dict.fromkeys([*response_variables(main, table), *surv.call.variables]))
    treatment = treatment_of(main, table, FORM) if main.expressions else None
    reader = Reader(table, main, CLOGLOG, set(responses) - surv.origins)
    baseline = before_treatment(reader, treatment) if treatment else reader
    propensity, balance = baseline.read_all(spec, "propensity"), baseline.read_balance(spec.balance)
    outcome, censoring = (_read(reader, spec, role) for role in ("outcome", "censoring"))
    needs = Needs(main, [*propensity, *outcome, *censoring], balance, response_parts=surv.parts)
    covariates = replace(needs, main=replace(main, response=None), response_parts=()).variables
    responses = [name for name in responses if name not in surv.origins or name not in covariates]
    if treatment is None:
        _refuse_options_of_arms(options, spec)

    if (doubt := surv.doubt_about_gaps(table)) and spec.missing != "drop":
        raise DataError(doubt)
    rows = select_rows(table, inputs, needs, spec.missing)
    if doubt:
        rows.caution(doubt)
    times, (events, notes) = surv.times(rows.table), surv.events(rows.table, whole)
    is_duration = surv.is_duration(rows.table)
    (horizon,) = read_times(options.horizon, "horizon", is_duration=is_duration)
    assignment = Assignment.read(treatment, rows.table) if treatment else None
    codes = assignment.codes if assignment else np.zeros(len(times), dtype=np.intp)
    has_event = events & (times <= horizon)
    is_observed = has_event | (times >= horizon)
    order, length = np.argsort(2 * codes + ~is_observed, kind="stable"), len(times)
    steps = _steps(assignment, np.bincount(codes), np.bincount(codes, is_observed))
    _check_horizon(horizon, times[order], steps)
    sampling, members = rows.sampling.take(order), [step.at_risk for step in steps]
    follow_up = FollowUp.of(times[order], has_event[order], sampling.weights, horizon, members)

    builder = Builder(rows, order, Response(surv.call.name, 1.0 * has_event, None), spec.engine)
    hazards = _HazardBuilder(builder, steps, treatment)
    of_event = hazards.models(outcome, follow_up.has_event)
    of_censoring = hazards.models(censoring, follow_up.is_censored)
    arms, encoding = None, Encoding(spec.engine, ((),), (), {}, [options.measure], [1])
    if assignment:
        for step in steps:
            check_arm(step.level, order[step.at_risk], rows.sampling.clusters)
        arms, encoding = _arms(options, assignment, steps), assignment.encoding(spec.engine)
    shared = assignment.propensities(builder, propensity) if assignment else []
    problem = (SurvivalProblem if arms else OneSampleProblem)(
        spec=spec,
        y=1.0 * follow_up.has_event,
        sampling=sampling,
        main=Linear(Ones.of_length(length), GAUSSIAN),
        to_original=np.eye(1),
        steps=[
            replace(x, propensity=models) for x, models in zip(steps, of_censoring, strict=True)
        ],
        balance=builder.balance_columns(balance),
        selections=[
            Step(slice(0, length), x.at_risk, length, shared, models, x.description, x.level)
            for x, models in zip(steps, of_event, strict=True)
        ],
        follow_up=follow_up,
        arms=arms,
        is_duration=is_duration,
    )
    values = np.minimum(times, horizon) if options.measure == "rmst" else has_event
    response = Response(surv.call.name, np.where(is_observed, values, np.nan), None)
    variables = [name for name in needs.variables if name not in responses]
    to_balance = [name for name in variables if name not in main.variables]
    return Compiled(
        problem=problem,
        rows=rows,
        order=order,
        response=response,
        response_variables=responses,
        variables=variables,
        to_balance=to_balance,
        encoding=encoding,
        factors=builder.factors,
        notes=notes,
    )


def _read(reader: Reader, spec: Specification, role: Role) -> list[Parsed]:
    parsed = reader.read_all(spec, role)
    for each in parsed:
        if each.formula is None:
            raise FormulaError(
                f"{each.label} is Known, but a hazard changes with time. For a score made "
                f'elsewhere, write "~ {each.variables[0]}".'
            )
        if str(each.family) != str(CLOGLOG):
            raise FormulaError(
                f"{each.label} is a proportional hazards model. Remove its link= and family=."
            )
    return parsed


def _refuse_options_of_arms(options: SurvivalOptions, spec: Specification) -> None:
    given = {
        "propensity": bool(spec.of("propensity")),
        "balance": spec.balance is not None,
        "reference": options.reference is not None,
        "scale": options.scale != "difference",
    }
    for name in filter(given.get, given):
        raise FormulaError(
            f"{name}= is for comparing arms, and {spec.formula!r} has none. Leave it out"
            + "; models of who is censored go in censoring=" * (name == "propensity")
            + "."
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


def _check_horizon(horizon: float, times: Array, steps: list[Step]) -> None:
    shortest = min(steps, key=lambda step: times[step.at_risk].max())
    if horizon > (last := times[shortest.at_risk].max()):
        raise DataError(
            f"horizon={horizon:g} is past the follow-up of {shortest.description}, so nothing is "
            f"known of it there. The largest that works is {exactly(last)}; choose "
            "one at which enough subjects are still at risk."
        )


@dataclass(frozen=True)
class _HazardBuilder:
    builder: Builder
    steps: list[Step]
    treatment: Expression | None

    def models(self, candidates: list[Parsed], ends: Array) -> list[list[WorkingModel]]:
        """For each arm, its candidates for the hazard of `ends`. A hazard of zero needs none."""
        models: list[list[WorkingModel]] = [[] for _ in self.steps]
        for parsed in candidates:
            is_pooled = getattr(parsed.source, "pooled", False)
            arms = range(len(self.steps))
            for group in [arms] if is_pooled else [[arm] for arm in arms]:
                steps = [self.steps[arm] for arm in group]
                count = sum(int(ends[step.at_risk].sum()) for step in steps)
                if count and self._is_fitted(model := self._model(parsed, steps), count):
                    for arm in group:
                        models[arm].append(model)
        return models

    def _model(self, parsed: Parsed, steps: list[Step]) -> WorkingModel:
        rows = slice(steps[0].at_risk.start, steps[-1].at_risk.stop)
        predicted = ALL if parsed.role == "outcome" else rows
        setting = Setting(rows, predicted)
        if self.treatment and len(steps) == 1:
            setting = Setting(rows, predicted, steps[0].level, self.treatment.variables[0])
        elif parsed.formula:
            parsed = replace(parsed, formula=self._across_arms(parsed.formula, parsed.label))
        model = self.builder.working_model(parsed, setting)
        if model.linear is None:
            return model
        # The intervals' rates take the place of an intercept, however the formula spans one.
        columns = np.vstack([np.ones(steps[0].length), model.linear.basis.columns])
        columns = find_rotation(columns, rows).apply(columns).columns[1:]
        members = [indicator(step.at_risk, step.length) for step in steps]
        if len(steps) > 1 and find_rotation(np.vstack([*members, columns])).aliased:
            raise _on_arms(parsed.label)
        return replace(model, linear=replace(model.linear, basis=Basis(columns)))

    def _across_arms(self, formula: Formula, label: str) -> Formula:
        """The formula less the treatment, since each arm has its own baseline already."""
        names = set(self.treatment.variables if self.treatment else ())
        kept = formula.without(names)
        removed = replace(formula, terms=tuple(set(formula.terms) - set(kept.terms)), offsets=())
        if set(removed.variables) - names:
            raise _on_arms(label)
        return replace(kept, terms=kept.terms or ((),))

    def _is_fitted(self, model: WorkingModel, count: int) -> bool:
        """Too few events are an error, but so few censorings hardly need a model."""
        width = model.linear.basis.size if model.linear else 1
        if count > width:
            return True
        remedy = "Use fewer terms" + f", or {POOLING}" * (model.level is not None)
        if model.role == "outcome":
            raise DataError(
                f"{model.label} has too few events: {count} by the horizon, for {width} "
                f"coefficient{'s' * (width > 1)}. {remedy}."
            )
        self.builder.rows.caution(
            f"{model.label} is set aside, since too few are censored before the horizon to fit "
            f"it: {count}. The estimate rests on the other candidates. {remedy}."
        )
        return False


def _on_arms(label: str) -> FormulaError:
    return FormulaError(
        f"{label} has pooled=True, so the arms share its coefficients, but it has a term that "
        "depends on the arm. Remove that term, or pooled=."
    )
