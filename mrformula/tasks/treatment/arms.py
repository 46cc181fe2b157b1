"""From a comparison of arms to its arrays, in which each arm is reached in two steps."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, TypeAlias

import numpy as np
from typing_extensions import Self

from mrformula.errors import DataError, FormulaError
from mrformula.formula.parsing import Formula, parse
from mrformula.frames.table import Table
from mrformula.inference.scales import Scale, WinScale
from mrformula.methods.registry import METHODS
from mrformula.numerics.arrays import ALL, Array
from mrformula.numerics.basis import Basis, Ones
from mrformula.numerics.dual import Rowwise
from mrformula.numerics.families import GAUSSIAN
from mrformula.numerics.glm import Linear
from mrformula.problem.builder import MAIN, Builder, Setting
from mrformula.problem.candidates import ROLES, STAGES, Role
from mrformula.problem.compiled import Compiled
from mrformula.problem.gaps import Needs
from mrformula.problem.inputs import Inputs
from mrformula.problem.problem import Problem, Step, WorkingModel
from mrformula.problem.response import observed_rows, response_of, response_variables
from mrformula.problem.roles import Parsed, Reader
from mrformula.problem.rows import select_rows
from mrformula.problem.specification import ASYMPTOTIC_COV_TYPES, Specification
from mrformula.tasks.findings import Arms
from mrformula.tasks.treatment.assignment import (
    Assignment,
    before_treatment,
    check_arm,
    for_arm,
    treatment_of,
)
from mrformula.tasks.treatment.pooled import pooled_models

Estimand: TypeAlias = Literal["ate", "att", "atc"]


@dataclass(frozen=True, eq=False, kw_only=True)
class ArmsProblem(Problem):
    """Rows are selected into an arm, and then from the arm into those observed."""

    level_noun: ClassVar[str | None] = "arm"
    second_role: ClassVar[Role] = "missing_propensity"  # of the models of being observed

    selections: list[Step]  # from the population into each arm; they share their propensities
    target_arm: int | None = None  # the population, where that is one arm such as the treated

    @property
    def main_rows(self) -> slice:
        return slice(0, self.length)

    @property
    def first_steps(self) -> list[Step]:
        return self.selections

    def chance(self, fitted: Sequence[Rowwise], number: int) -> Rowwise:
        """For controls weighted to the treated, this is (1 - pi) / pi.

        Calibrated weights are reciprocals of a linear form, so it is this function, and not pi,
        that must be in the form.
        """
        by_arm = fitted if len(fitted) > 1 else [1 - fitted[0], fitted[0]]
        if self.target_arm is None:
            return by_arm[number]
        return by_arm[number] / (by_arm[self.target_arm] + 1e-300)

    def without(self, role: Role, number: int) -> Self:
        selections = [step.without(role, number) for step in self.selections]
        return replace(self, steps=super().without(role, number).steps, selections=selections)


@dataclass(frozen=True, eq=False, kw_only=True)
class TreatmentProblem(ArmsProblem):
    arms: Arms
    # For a sensitivity analysis, which needs the chance of being missing in the other arms too:
    on_baseline: list[int]  # the missing_propensity models that use baseline variables alone
    unsure: list[str]  # the others' variables, which may follow treatment
    baseline: Basis | None = None

    @property
    def is_proportion(self) -> bool:
        return self.exposure is None and super().is_proportion


@dataclass(frozen=True)
class ArmOptions:
    estimand: Estimand = "ate"
    scale: Scale | WinScale = "difference"
    reference: object = None
    q: tuple[float, ...] = ()


def compile_treatment(
    options: ArmOptions, spec: Specification, inputs: Inputs
) -> Compiled[TreatmentProblem]:
    table = inputs.table()
    whole = parse(spec.formula, table.names)
    main = replace(
        whole, offsets=()
    )  # an exposure may follow treatment, so no candidate inherits it
    treatment = treatment_of(main, table, "mr_ate takes 'outcome ~ treatment'")
    responses = response_variables(main, table)
    reader = Reader(table, main, spec.family, responses)
    baseline = before_treatment(reader, treatment)
    parsed = {
        role: (baseline if role == "propensity" else reader).read_all(
            spec, role, by_arm=role in STAGES[0]
        )
        for role in ROLES
    }
    balance = baseline.read_balance(spec.balance)
    needs = Needs(whole, [each for role in ROLES for each in parsed[role]], balance)
    if any(map(spec.of, STAGES[1])) or not METHODS[spec.method].adjusts:
        needs = replace(needs, exempt=responses)
    elif spec.missing != "drop":
        _refuse_missing_outcome(main, table)
    rows = select_rows(table, inputs, needs, spec.missing)
    offset, rows = rows.offset, replace(rows, offset=None)
    response = rows.response(main, spec.family)
    assignment = Assignment.read(treatment, rows.table)
    codes, levels = assignment.codes, assignment.levels
    if options.estimand == "att" and len(levels) > 2:
        raise FormulaError(
            f'estimand="att" needs a treated and a control arm, but {treatment.name!r} has '
            f"{len(levels)} arms. Keep the two that you want to compare."
        )
    is_complete = ~np.isnan(response.values)
    order = np.argsort(2 * codes + ~is_complete, kind="stable")

    builder, length = Builder(rows, order, response, spec.engine), len(order)
    for each in (*parsed["missing_propensity"], *parsed["missing_outcome"]):
        if each.formula is not None:
            builder.refuse_levels_without_respondents(each.formula, each.label, is_complete)
    steps, outcomes = _steps(builder, parsed, assignment, is_complete, spec.method)
    propensity = assignment.propensities(builder, parsed["propensity"])
    reference = assignment.code_of(options.reference)
    target_arm = {"ate": None, "att": 1 - reference, "atc": reference}[options.estimand]
    population = slice(0, length) if target_arm is None else steps[target_arm].at_risk
    if spec.cov_type in ASYMPTOTIC_COV_TYPES and (target_arm is not None or not is_complete.all()):
        beyond = "missing outcomes" if target_arm is None else "an effect within one arm"
        raise FormulaError(f'cov_type={spec.cov_type!r} does not cover {beyond}. Use "jackknife".')
    counts = np.bincount(codes).tolist(), [step.n_observed for step in steps]
    # A variable that only the missingness models use may follow treatment, and so differ by arm.
    read = {name for each in (*parsed["propensity"], *parsed["outcome"]) for name in each.variables}
    read |= set(balance.variables if balance else ())
    later = {
        each.number: set(each.variables) - read - set(main.variables)
        for each in parsed["missing_propensity"]
        if each.formula
    }
    problem = TreatmentProblem(
        spec=spec,
        y=np.nan_to_num(response.values)[order],
        sampling=rows.sampling.take(order),
        main=Linear(Ones.of_length(length), GAUSSIAN),
        to_original=np.eye(1),
        exposure=_exposure(builder, whole, offset),
        categories=response.categories.levels if response.categories else (),
        steps=steps,
        balance=builder.balance_columns(balance),
        selections=[
            Step(
                population, step.at_risk, length, propensity, outcome, step.description, step.level
            )
            for step, outcome in zip(steps, outcomes, strict=True)
        ],
        arms=Arms(
            treatment.name, levels, reference, *counts, assignment.is_indicator, options.scale
        ),
        target_arm=target_arm,
        on_baseline=[number for number, names in later.items() if not names],
        unsure=sorted(set().union(*later.values())),
    )
    variables = [name for name in needs.variables if name not in responses]
    encoding = assignment.encoding(spec.engine)
    to_balance = [name for name in variables if name in read - set(main.variables)]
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
    )


def _refuse_missing_outcome(main: Formula, table: Table) -> None:
    response = response_of(main)
    if (gaps := ~observed_rows(response, table)).any():
        quoted = json.dumps(main.text, ensure_ascii=False)
        raise DataError(
            f"The outcome {response.name!r} is missing in {table.where(gaps)}. In mr_ate, unlike "
            "mr_glm, propensity= models the treatment, and it and outcome= take only variables "
            "measured before treatment: a later one there would remove part of the effect. "
            "Models for the gaps go in missing_propensity= and missing_outcome=, which may use "
            "later variables. For a randomised trial, write\n"
            f'    mr_ate({quoted}, data, outcome="~ <baseline variables>",\n'
            '           missing_propensity="~ <any variables>",\n'
            '           missing_outcome="~ <any variables>")\n'
            'Or pass missing="drop" to analyse complete cases, which assumes that they are like '
            "the others."
        )


def _steps(
    builder: Builder,
    parsed: dict[Role, list[Parsed]],
    assignment: Assignment,
    is_complete: Array,
    method: str,
) -> tuple[list[Step], list[list[WorkingModel]]]:
    """For each arm, the step to its respondents, and its candidates in outcome=."""
    levels, codes, variable = assignment.levels, assignment.codes, assignment.treatment.variables[0]
    members, respondents, start = [], [], 0
    for code, level in enumerate(levels):
        members.append(slice(start, start + int((codes == code).sum())))
        respondents.append(slice(start, start + int(is_complete[codes == code].sum())))
        check_arm(level, builder.order[respondents[-1]], builder.rows.sampling.clusters)
        start = members[-1].stop

    def by_arm(role: Role, fitted: list[slice], predicted: list[slice]) -> list[list[WorkingModel]]:
        places = zip(fitted, predicted, levels, strict=True)
        settings = [Setting(rows, wanted, level, variable) for rows, wanted, level in places]
        by_candidate = [_in_each_arm(builder, x, settings, members, method) for x in parsed[role]]
        return [[models[code] for models in by_candidate] for code in range(len(levels))]

    propensities = by_arm("missing_propensity", members, members)
    predictions = by_arm("missing_outcome", respondents, members)
    baseline = by_arm("outcome", respondents, [ALL] * len(levels))
    steps = [
        Step(
            at_risk=members[code],
            observed=respondents[code],
            length=len(codes),
            propensity=propensities[code],
            outcome=predictions[code],
            description=f"arm {level!r}",
            level=level,
        )
        for code, level in enumerate(levels)
    ]
    return steps, [[for_arm(x, code, levels) for x in each] for code, each in enumerate(baseline)]


def _in_each_arm(
    builder: Builder, parsed: Parsed, settings: list[Setting], members: list[slice], method: str
) -> list[WorkingModel]:
    if not getattr(parsed.source, "pooled", False):
        return [builder.working_model(parsed, setting) for setting in settings]
    if METHODS[method].mixes:
        raise FormulaError(
            f"{parsed.label} is shared by the arms, but method={method!r} judges candidates on "
            'halves of one arm. Use method="ensemble".'
        )
    return pooled_models(builder, parsed, settings, members)


def _exposure(builder: Builder, formula: Formula, given: Array | None) -> Array | None:
    """On the sorted rows, from the formula's offsets and the argument."""
    offsets = [None if given is None else given[builder.order]]
    if formula.offsets:
        offsets.append(builder.build(replace(formula, terms=((),)), MAIN).matrix.offset)
    present = [offset for offset in offsets if offset is not None]
    return np.exp(np.sum(present, axis=0)) if present else None
