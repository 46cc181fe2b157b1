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
from mrformula.numerics.arrays import ALL
from mrformula.numerics.basis import Basis, Ones
from mrformula.numerics.dual import Rowwise
from mrformula.numerics.families import GAUSSIAN
from mrformula.numerics.glm import Linear
from mrformula.problem.builder import Builder, Setting
from mrformula.problem.candidates import ROLES, STAGES, Role
from mrformula.problem.compiled import Compiled
from mrformula.problem.gaps import Needs
from mrformula.problem.inputs import Inputs
from mrformula.problem.problem import Problem, Step, WorkingModel
from mrformula.problem.response import observed_rows, response_of, response_variables
from mrformula.problem.roles import Parsed, Reader
from mrformula.problem.rows import select_rows
from mrformula.problem.specification import ASYMPTOTIC_COV_TYPES, Specification
from mrformula.tasks.findings import Arms as Arms
from mrformula.tasks.treatment.assignment import (
    Assignment,
    before_treatment,
    check_arm,
    for_arm,
    treatment_of,
)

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
    main = parse(spec.formula, table.names)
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
    needs = Needs(main, [each for role in ROLES for each in parsed[role]], balance)
    if any(map(spec.of, STAGES[1])) or not METHODS[spec.method].adjusts:
        needs = replace(needs, exempt=responses)
    elif spec.missing != "drop":
        _refuse_missing_outcome(main, table)
    rows = select_rows(table, inputs, needs, spec.missing)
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
    steps, outcomes, start = [], [], 0
    for code, level in enumerate(levels):
        members = slice(start, start + int((codes == code).sum()))
        complete = slice(start, start + int(is_complete[codes == code].sum()))
        check_arm(level, order[complete], rows.sampling.clusters)
        setting = Setting(complete, ALL, level, treatment.variables[0])
        within = replace(setting, predicted=members)
        step = Step(
            members,
            complete,
            length,
            _models(builder, parsed["missing_propensity"], replace(within, fitted=members)),
            _models(builder, parsed["missing_outcome"], within),
            f"arm {level!r}",
            level,
        )
        steps.append(step)
        outcome = _models(builder, parsed["outcome"], setting)
        outcomes.append([for_arm(each, code, levels) for each in outcome])
        start = members.stop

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


def _models(builder: Builder, parsed: list[Parsed], setting: Setting) -> list[WorkingModel]:
    return [builder.working_model(each, setting) for each in parsed]
