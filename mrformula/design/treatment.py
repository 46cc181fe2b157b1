"""Compiling a comparison of treatment arms."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mrformula.design.regression import read_balance, read_role
from mrformula.errors import DataError, FormulaError, listing
from mrformula.formula.encoding import Encoding
from mrformula.formula.engines import Levels
from mrformula.formula.expressions import Evaluator, Memory
from mrformula.formula.parsing import Formula, parse
from mrformula.formula.syntax import Expression
from mrformula.frames.columns import factorise, plain_level
from mrformula.frames.table import Table
from mrformula.numerics.arrays import ALL, Array
from mrformula.numerics.basis import Ones
from mrformula.numerics.families import GAUSSIAN
from mrformula.numerics.glm import Linear
from mrformula.problem.builder import MAIN, Builder, Setting
from mrformula.problem.compiled import Compiled, first_users
from mrformula.problem.problem import Arm, Problem, Stratum, WorkingModel
from mrformula.problem.response import read_response, response_of, response_variables
from mrformula.problem.roles import Parsed, Reader
from mrformula.problem.rows import select_rows
from mrformula.problem.specification import ROLES, Inputs, Specification

MOST_ARMS = 20


def compile_treatment(spec: Specification, inputs: Inputs) -> Compiled:
    table = inputs.table()
    main = parse(spec.formula, table.names, spec.engine)
    treatment = _treatment_of(main, table)
    responses = response_variables(main, table)
    reader = Reader(table, spec.engine, main, spec.family, responses)
    baseline = replace(reader, main=main.without(treatment.variables), treatment=treatment)
    parsed = {
        role: read_role(baseline if role == "propensity" else reader, spec, role) for role in ROLES
    }
    balance = read_balance(baseline, spec)
    users = first_users(
        [
            (MAIN, [*response_of(main).variables, *main.variables]),
            *((each.label, each.variables) for role in ROLES for each in parsed[role]),
            ("balance", balance.variables if balance else []),
        ]
    )
    required = dict(users)
    if spec.missing_propensity or spec.missing_outcome or spec.method == "cc":
        required = {name: user for name, user in users.items() if name not in responses}
    elif spec.missing != "drop":
        _refuse_missing_outcome(table, responses)
    rows = select_rows(table, inputs, required, spec.missing)
    response = read_response(response_of(main), rows.table, spec.family)
    codes, levels = _arms(treatment, rows.table, spec)
    is_complete = ~np.isnan(response.values)
    order = np.argsort(2 * codes + ~is_complete, kind="stable")

    builder, length = Builder(rows, order, response, spec.engine), len(order)
    for each in (*parsed["missing_propensity"], *parsed["missing_outcome"]):
        if each.formula is not None:
            builder.refuse_levels_without_respondents(each.formula, each.label, is_complete)
    arms, start = [], 0
    for code, level in enumerate(levels):
        members = slice(start, start + int((codes == code).sum()))
        complete = slice(start, start + int(is_complete[codes == code].sum()))
        _check_arm(level, order[complete], rows.clusters)
        setting = Setting(complete, ALL, level, treatment.variables[0])
        within = replace(setting, predicted=members)
        stratum = Stratum(
            members,
            complete,
            length,
            _models(builder, parsed["missing_propensity"], replace(within, fitted=members)),
            _models(builder, parsed["missing_outcome"], within),
            f"arm {level!r}",
        )
        outcome = _models(builder, parsed["outcome"], setting)
        arms.append(Arm(level, stratum, [_for_arm(each, code, levels) for each in outcome]))
        start = members.stop

    propensity = _models(builder, parsed["propensity"], Setting(ALL, ALL))
    everyone = slice(0, length)
    problem = Problem(
        spec,
        np.nan_to_num(response.values)[order],
        rows.weights[order],
        None if rows.clusters is None else rows.clusters[order],
        Linear(Ones.of_length(length), GAUSSIAN),
        np.eye(1),
        Stratum(everyone, everyone, length, [_for_all(each, levels) for each in propensity], []),
        builder.balance_columns(balance),
        arms,
        _reference(levels, spec.reference),
    )
    variables = [name for name in users if name not in responses]
    encoding = _indicators(treatment, levels, spec.engine)
    # A variable that only the missingness models use may follow treatment, and so differ by arm.
    read = {name for each in (*parsed["propensity"], *parsed["outcome"]) for name in each.variables}
    read |= set(balance.variables if balance else ())
    to_balance = [name for name in variables if name in read - set(main.variables)]
    about = response, responses, variables, to_balance, encoding
    return Compiled(problem, rows, order, *about, treatment)


def _indicators(treatment: Expression, levels: list[Any], engine: str) -> Encoding:
    """The design whose coefficients are the arms' means."""
    factor = replace(treatment, code=f"C ( {treatment.code} )")
    names = [f"{treatment.name}[{level}]" for level in levels]
    return Encoding(engine, ((factor,),), (), {factor: Memory([], levels)}, names, [len(levels)])


def _treatment_of(main: Formula, table: Table) -> Expression:
    for factor in main.factors:
        if not factor.variables:
            Evaluator(table, MAIN).learn(factor)  # names a misspelt column
    if len(main.factors) != 1 or len(main.variables) != 1 or main.offsets:
        raise FormulaError(
            f"mr_ate takes 'outcome ~ treatment' with one variable on the right, not "
            f"{main.text!r}. List the covariates in propensity= and outcome=."
        )
    return main.factors[0]


def _refuse_missing_outcome(table: Table, responses: list[str]) -> None:
    for name in responses:
        if (gaps := table.gaps(name)).any():
            raise DataError(
                f"The outcome {name!r} is missing in {table.where(gaps)}. Give models for that in "
                'missing_propensity= or missing_outcome=, or pass missing="drop" to analyse '
                "complete cases."
            )


def _arms(treatment: Expression, table: Table, spec: Specification) -> tuple[Array, list[Any]]:
    values = Evaluator(table, MAIN).learn(treatment)[0]
    if isinstance(values, Levels):
        if values.contrast is not None:
            raise FormulaError(f"mr_ate takes no contrast in {treatment.name!r}. Use reference=.")
        codes, levels = values.codes, values.levels
    elif values.size != len(values):
        raise FormulaError(f"The treatment {treatment.name!r} has several columns. Give one.")
    else:
        codes, levels = factorise(pd.Series(values.ravel()))
    if not 2 <= len(levels) <= MOST_ARMS:
        raise DataError(
            f"The treatment {treatment.name!r} has {len(levels)} distinct values "
            f"({listing(levels, 4)}), and mr_ate compares 2 to {MOST_ARMS} arms. Recode it."
        )
    if spec.estimand == "att" and len(levels) > 2:
        raise FormulaError(
            f'estimand="att" needs a treated and a control arm, but {treatment.name!r} has '
            f"{len(levels)} arms. Keep the two that you want to compare."
        )
    return codes, levels


def _check_arm(level: Any, respondents: Array, clusters: Array | None) -> None:
    if len(respondents) < 2:
        raise DataError(
            f"Arm {level!r} has {len(respondents)} rows with an observed outcome, and needs at "
            "least 2. Merge it with another arm, or remove it."
        )
    if clusters is not None and np.ptp(clusters[respondents]) == 0:
        raise DataError(
            f"The observed rows of arm {level!r} all lie in one cluster, so its effect cannot be "
            "told from that cluster's. Merge it with another arm, or pass finer groups=."
        )


def _reference(levels: list[Any], reference: Any) -> int:
    if reference is None:
        return 0
    if plain_level(reference) not in levels:
        raise FormulaError(f"reference={reference!r} is not an arm. Use one of {listing(levels)}.")
    return levels.index(plain_level(reference))


def _models(builder: Builder, parsed: list[Parsed], setting: Setting) -> list[WorkingModel]:
    return [builder.working_model(each, setting) for each in parsed]


def _for_arm(model: WorkingModel, code: int, levels: list[Any]) -> WorkingModel:
    if model.known is None:
        return model
    _check_one_column_each(model, len(model.known), levels)
    return replace(model, known=model.known[[code]])


def _for_all(model: WorkingModel, levels: list[Any]) -> WorkingModel:
    """A model of the treatment, with any known probabilities spelt out for every arm."""
    if model.known is None:
        if len(levels) > 2 and model.linear and not model.family.is_canonical:
            raise FormulaError(
                f"With {len(levels)} arms, {model.label} is a multinomial logit. Remove its link."
            )
        if len(levels) > 2 and model.linear and model.linear.offset is not None:
            raise FormulaError(f"With {len(levels)} arms, {model.label} can have no offset.")
        return model
    known = model.known
    if len(known) == 1 and len(levels) == 2:
        known = np.vstack([1 - known, known])
    _check_one_column_each(model, len(known), levels)
    if known.min() <= 0 or not np.allclose(known.sum(axis=0), 1, atol=0.01):
        raise DataError(
            f"{model.label} must give every arm a positive probability, summing to one in each "
            "row. Correct those values."
        )
    return replace(model, known=known)


def _check_one_column_each(model: WorkingModel, n_columns: int, levels: list[Any]) -> None:
    if n_columns != len(levels):
        raise FormulaError(
            f"{model.label} needs one column for each arm. Pass Known([...]) with {len(levels)} "
            f"columns, in the order {listing(levels)}."
        )
