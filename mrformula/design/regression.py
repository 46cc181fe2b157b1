"""Compiling a regression, or a mean, whose response or covariates may be missing."""

from dataclasses import replace

import numpy as np

from mrformula.design.joint import (
    Design,
    build_joint,
    incomplete_variables,
    main_on_complete_rows,
    patterns,
    read_joint,
)
from mrformula.errors import FormulaError
from mrformula.formula.parsing import Formula, parse
from mrformula.numerics.arrays import ALL
from mrformula.numerics.families import GAUSSIAN
from mrformula.problem.builder import MAIN, Builder, Setting
from mrformula.problem.candidates import Candidate
from mrformula.problem.compiled import Compiled, first_users
from mrformula.problem.problem import Problem, Stratum
from mrformula.problem.response import check_range, read_response, response_of, response_variables
from mrformula.problem.roles import Parsed, Reader
from mrformula.problem.rows import select_rows
from mrformula.problem.specification import Inputs, Specification


def compile_regression(spec: Specification, inputs: Inputs) -> Compiled:
    table = inputs.table()
    main = parse(spec.formula, table.names, spec.engine)
    responses = response_variables(main, table)
    modelled = incomplete_variables(main, responses, table) if spec.missing == "model" else []
    reader = Reader(table, spec.engine, main.without(modelled), spec.family, modelled or responses)
    propensity = read_role(reader, spec, "propensity")
    outcome = [] if modelled else read_role(reader, spec, "outcome")
    chains = read_joint(replace(reader, main=main), spec, modelled) if modelled else []
    balance = read_balance(reader, spec)

    parsed = [*propensity, *outcome, *(link for chain in chains for link in chain)]
    users = first_users(
        [
            (MAIN, [*response_of(main).variables, *main.variables]),
            *((each.label, each.variables) for each in parsed),
            ("balance", balance.variables if balance else []),
            ("by=", list(spec.by)),
        ]
    )
    required = {name: user for name, user in users.items() if name not in (*responses, *modelled)}
    rows = select_rows(table, inputs, required, spec.missing)
    response = read_response(response_of(main), rows.table, spec.family)
    is_complete = ~np.any([rows.table.gaps(name) for name in modelled or responses], axis=0)
    order = np.argsort(~is_complete, kind="stable")
    length, complete = len(order), slice(0, int(is_complete.sum()))

    builder = Builder(rows, order, response, spec.engine)
    # For a mean, `family` describes only the outcome candidates.
    family = spec.family if spec.task in ("glm", "cel") else GAUSSIAN
    check_range(response, family, rows.table, "The main model")
    if modelled:
        built = main_on_complete_rows(builder, main, modelled, is_complete)
    else:
        built = builder.build(main, MAIN)
        builder.refuse_levels_without_respondents(main, MAIN, is_complete)
    linear, rotation = builder.main(built, family, complete)
    for each in (*propensity, *outcome):
        if each.formula is not None:
            builder.build(each.formula, each.label)
            builder.refuse_levels_without_respondents(each.formula, each.label, is_complete)
    sample = Stratum(
        slice(0, length),
        complete,
        length,
        [builder.working_model(each, Setting(ALL, ALL)) for each in propensity],
        [builder.working_model(each, Setting(complete, ALL)) for each in outcome],
    )
    movable = Design(built.encoding, rotation, family, builder.offset, MAIN)
    problem = Problem(
        spec,
        np.where(is_complete, response.values, 0.0)[order],
        rows.weights[order],
        None if rows.clusters is None else rows.clusters[order],
        linear,
        rotation.to_original,
        sample,
        builder.balance_columns(balance),
        joint=[build_joint(builder, c, movable, response_of(main), is_complete) for c in chains],
    )
    notes, tables = patterns(rows.table, modelled) if modelled else ([], {})
    variables = [name for name in users if name not in responses]
    about = response, responses, variables, variables, built.encoding
    return Compiled(problem, rows, order, *about, notes=notes, tables=tables)


def read_role(reader: Reader, spec: Specification, role: str) -> list[Parsed]:
    parsed = []
    for number, source in enumerate(getattr(spec, role), start=1):
        if isinstance(source, dict):
            source = _for_response_alone(source, reader)
        parsed.append(reader.read(role, number, source))
        per_arm = spec.task == "ate" and not role.startswith("missing")
        if parsed[-1].formula is None and len(parsed[-1].variables) > 1 and not per_arm:
            raise FormulaError(f"{parsed[-1].label} names several columns. Give one.")
    return parsed


def _for_response_alone(models: dict[str, Candidate], reader: Reader) -> Candidate:
    names = {response_of(reader.main).name, *reader.response_variables}
    if len(models) != 1 or not set(models) <= names:
        raise FormulaError(
            f"The outcome candidate for {', '.join(models)} is a dict, which is for covariates "
            'with gaps under missing="model". For a missing response alone, give one formula.'
        )
    return next(iter(models.values()))


def read_balance(reader: Reader, spec: Specification) -> Formula | None:
    if spec.balance is None:
        return None
    formula = parse(spec.balance, reader.table.names, spec.engine, dot=reader.main.terms)
    if formula.response or set(formula.variables) & set(reader.response_variables):
        raise FormulaError(
            f"balance={spec.balance!r} must be one-sided and use only variables that are observed "
            'for everyone, such as "~ age + I(age^2)".'
        )
    return formula
