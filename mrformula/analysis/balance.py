"""Whether the weighted rows resemble those they stand for, and how likely each was to be seen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from mrformula.analysis.diagnostics import central_weights
from mrformula.analysis.record import Record
from mrformula.analysis.run import recompile
from mrformula.errors import FormulaError, check_option, listing
from mrformula.formula.indicators import columns_where_seen
from mrformula.formula.parsing import Formula, parse
from mrformula.formula.syntax import Expression
from mrformula.numerics.arrays import Array
from mrformula.problem.compiled import Compiled
from mrformula.problem.problem import Problem, WorkingModel

Stage: TypeAlias = Literal["treatment", "missing"] | None
Variables: TypeAlias = str | Sequence[str] | None


@dataclass(frozen=True)
class Balance:
    table: pd.DataFrame
    target: str  # who the differences are from, in words
    mirrored: list[str]  # the first level of each factor that has two


@dataclass(frozen=True)
class Overlap:
    panels: dict[str, dict[str, Array]]  # the fitted probabilities of each group, in each panel
    event: str
    model: str


def _has_arms(problem: Problem) -> bool:
    return problem.first_steps is not problem.steps


def _is_trial_with_dropout(problem: Problem) -> bool:
    """Randomised, as far as the call tells: no model of the treatment has a covariate."""
    has_gaps = any(step.has_gaps for step in problem.steps)
    models = problem.first_steps[0].propensity
    return _has_arms(problem) and has_gaps and all(map(_is_by_design, models))


def _is_by_design(model: WorkingModel) -> bool:
    return model.known is not None or (model.linear is not None and model.linear.basis.size == 1)


def _check_stage(stage: Stage, problem: Problem) -> None:
    if stage is not None:
        check_option(
            "stage", stage, ["treatment", "missing"] if _has_arms(problem) else ["missing"]
        )


def balance_of(record: Record, variables: Variables, stage: Stage = None) -> Balance:
    if isinstance(variables, str) and record.inputs is not None:
        record = replace(record, inputs=record.inputs.seeing_caller([variables]))
    compiled = recompile(record)[1]
    problem, weights = compiled.problem, central_weights(record)[compiled.positions]
    _check_stage(stage, problem)
    later = _compared_within_arms(compiled, stage)
    if variables is None:
        wanted = {*later, *compiled.to_balance} - set(compiled.modelled)
        variables = [name for name in compiled.variables if name in wanted]
    found, is_within, mirrored = {}, {}, []
    for formula in _formulas(compiled, variables):
        columns = _columns(compiled, formula)
        levels = [name for name in columns if not name.startswith("is.na(")]
        if len(levels) == 2 and np.nanmax(np.abs(sum(map(columns.__getitem__, levels)) - 1)) == 0:
            mirrored.append(levels[0])
        for name, column in columns.items():
            used = _variables_behind(name, formula)
            found[name], is_within[name] = column, stage == "missing" or bool(used & later)
    if not found:
        raise FormulaError('There is nothing to balance. Name variables, as in balance("~ age").')

    values, within = np.array(list(found.values())), np.array(list(is_within.values()))
    index, everyone, tables = pd.Index(found, name="variable"), problem.first_steps[0].at_risk, []
    for step in problem.steps:
        own, whole = (_moments(values, rows, problem.weights) for rows in (step.at_risk, everyone))
        target, spread = np.where(within, own, whole)
        means = [_moments(values, step.observed, by)[0] for by in (problem.weights, weights)]
        tables.append(pd.DataFrame(((means - target) / spread).T, index, ["before", "after"]))
    if not _has_arms(problem):
        return Balance(tables[0], "the full sample", mirrored)
    table = pd.concat(tables, keys=[step.arm for step in problem.steps], names=["arm"])
    words = "the whole arm" if within.any() else "the target population"
    if within.any() and not within.all():
        words += "\n(for covariates of the treatment stage, from the target population)"
    return Balance(table, words, mirrored)


def _compared_within_arms(compiled: Compiled, stage: Stage) -> set[str]:
    """Treatment may change a variable that only the models of dropout use, so arms differ on it."""
    problem, treatment = compiled.problem, compiled.encoding.terms[0]
    is_trial = _is_trial_with_dropout(problem) and problem.spec.balance is None
    if stage == "treatment" or not _has_arms(problem) or not (stage or is_trial):
        return set()
    names = compiled.variables if compiled.to_balance else compiled.rows.table.names
    return set(names) - {*compiled.to_balance, *treatment[0].variables}


def _formulas(compiled: Compiled, variables: str | Sequence[str]) -> list[Formula]:
    table = compiled.rows.table
    if isinstance(variables, str) and variables not in table.names:
        return [parse(variables, table.names, dot=compiled.encoding.terms)]
    # One at a time and without an intercept, so that every level of a factor shows.
    listed = [variables] if isinstance(variables, str) else variables
    return [Formula(name, None, ((_as_modelled(name, compiled),),), ()) for name in listed]


def _as_modelled(name: str, compiled: Compiled) -> Expression:
    """The column, as a factor if a model made it one: the mean of codes would hide imbalance."""
    column = Expression.of_column(name)
    return replace(column, code=f"C ( {column.code} )") if name in compiled.factors else column


def _columns(compiled: Compiled, formula: Formula) -> dict[str, Array]:
    """Those that vary, on the problem's rows, with NaN for a gap."""
    engine = compiled.problem.spec.engine
    pairs = columns_where_seen(formula, compiled.rows.table, engine, "balance()").items()
    return {name: x[compiled.order] for name, x in pairs if np.nanmax(x) > np.nanmin(x)}


def _variables_behind(column: str, formula: Formula) -> set[str]:
    """A column's name joins those of its factors, each with any level in brackets."""
    if len(formula.factors) == 1:
        return set(formula.variables)
    text = ":" + column.removeprefix("is.na(") + ":"
    used = (each for each in formula.factors if any(f":{each.name}{x}" in text for x in ":[)"))
    return {name for factor in used for name in factor.variables}


def _moments(values: Array, rows: slice, weights: Array) -> Array:
    """Each column's weighted mean and standard deviation, over those of `rows` that have it."""
    part, by = values[:, rows], weights[rows]
    with np.errstate(invalid="ignore", divide="ignore"):
        total = ~np.isnan(part) @ by
        mean = np.nan_to_num(part) @ by / total
        spread = np.sqrt(np.nan_to_num((part - mean[:, None]) ** 2) @ by / total)
    overall = np.nanstd(values, axis=1)
    return np.array([mean, np.where(spread > 1e-10 * overall, spread, overall)])


def overlap_of(record: Record, number: int, arm: object, stage: Stage) -> Overlap:
    task, compiled = recompile(record)
    problem = compiled.problem
    _check_stage(stage, problem)
    levels = [step.arm for step in problem.steps if step.arm is not None]
    if arm is not None and arm not in levels:
        raise FormulaError(f"arm={arm!r} is not an arm. Use one of {listing(levels)}.")
    if stage is None:
        stage = "treatment" if levels and not _is_trial_with_dropout(problem) else "missing"
    steps = problem.first_steps
    if stage == "missing":
        steps = [step for step in problem.steps if step.has_gaps and arm in (None, step.arm)]
    if not steps or number not in range(1, len(steps[0].propensity) + 1):
        role = "missing_propensity" if levels and stage == "missing" else "propensity"
        raise FormulaError(
            f"This fit has no fitted {role} model {number!r}"
            f"{'' if steps else ', since no response is missing there'}. Choose another with "
            f"model={' or stage=' if levels else ''}, or see plot_weights()."
        )
    fit, name = task.fit(problem), steps[0].propensity[number - 1].name
    if stage == "treatment":
        code = -1 if arm is None else levels.index(arm)
        fitted = fit.probabilities(steps[0].propensity[number - 1])[code]
        groups = {f"Arm {step.arm}": fitted[step.at_risk] for step in problem.steps}
        return Overlap({"": groups}, f"being in arm {levels[code]}", name)
    panels = {}
    for step in steps:
        fitted = fit.probabilities(step.propensity[number - 1])[-1]
        panels[f"Arm {step.arm}" if levels else ""] = {
            "Observed": fitted[step.observed],
            "Missing": fitted[step.observed.stop : step.at_risk.stop],
        }
    return Overlap(panels, "being observed", name)
