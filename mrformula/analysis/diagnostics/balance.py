"""Whether the weighted rows resemble those they stand for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from mrformula.analysis.estimator import Analysis
from mrformula.analysis.record import Record
from mrformula.errors import FormulaError, check_option
from mrformula.formula.parsing import Formula
from mrformula.formula.syntax import Expression
from mrformula.numerics.arrays import Array, indicator
from mrformula.problem.compiled import Compiled
from mrformula.problem.problem import Problem, WorkingModel
from mrformula.tasks.base import Selection

SelectionStage: TypeAlias = Literal["treatment", "missing"] | None
Variables: TypeAlias = str | Sequence[str] | None
_TARGETS = {  # by whether the variables came after treatment
    frozenset([True]): "the whole arm",
    frozenset([False]): "the target population",
    frozenset([True, False]): "the whole arm\n(for covariates of the treatment stage, from the "
    "target population)",
}


@dataclass(frozen=True)
class Balance:
    table: pd.DataFrame
    target: str  # who the differences are from, in words
    mirrored: list[str]  # the first level of each factor that has two


def is_trial_with_dropout(problem: Problem) -> bool:
    """Randomised, as far as the call tells: no model of the treatment has a covariate."""
    has_gaps = any(step.has_gaps for step in problem.steps)
    models = problem.first_steps[0].propensity
    return problem.has_arms and has_gaps and all(map(_is_by_design, models))


def _is_by_design(model: WorkingModel) -> bool:
    return model.known is not None or (model.linear is not None and model.linear.basis.size == 1)


def check_stage(stage: SelectionStage, problem: Problem) -> None:
    if stage is not None:
        check_option("stage", stage, ["treatment", "missing"] if problem.has_arms else ["missing"])


def balance_of(record: Record, variables: Variables, stage: SelectionStage = None) -> Balance:
    """Each selection against the population or, on what came later, against its own source."""
    analysis = Analysis.of(record, *([variables] if isinstance(variables, str) else []))
    compiled, problem = analysis.compiled, analysis.problem
    check_stage(stage, problem)
    later = _compared_within_arms(compiled, stage)
    if variables is None:
        wanted = {*later, *compiled.to_balance} - set(compiled.modelled)
        variables = [
            x for x in (compiled.variables if later else compiled.to_balance) if x in wanted
        ]
    formulas, sampling = _formulas(compiled, variables), problem.sampling
    first = [_columns(compiled, 0, formula) for formula in formulas]
    population = sampling.weights
    if problem.has_arms:
        population = population * indicator(problem.first_steps[0].at_risk, problem.length)
    rows, mirrored, targets = {}, [], set()
    for number, selection in enumerate(analysis.selections):
        if problem.level_noun and selection.is_observed.all():
            continue
        weighted = sampling.weights * selection.is_observed, selection.weights
        for formula, at_start in zip(formulas, first, strict=True):
            columns = _columns(compiled, number, formula) if number else at_start
            mirrored += _first_of_two_levels(columns)
            for name, column in columns.items():
                is_later = name not in at_start or bool(_variables_behind(name, formula) & later)
                targets.add(is_later := is_later or (problem.has_arms and stage == "missing"))
                column = at_start.get(name, column)
                before, after = (
                    _sources(analysis, selection) if is_later else (population, population)
                )
                spread = _moments(column, before)[1]
                rows[selection.level, name] = [
                    (_moments(column, selected)[0] - _moments(column, target)[0]) / spread
                    for selected, target in zip(weighted, (before, after), strict=True)
                ]
    if not rows:
        remedy = 'Name variables, as in balance("~ age").'
        is_whole = problem.level_noun and all(x.is_observed.all() for x in analysis.selections)
        reason = f"Nobody missed a {problem.level_noun}." if is_whole else remedy
        raise FormulaError(f"There is nothing to balance. {reason}")
    index = pd.MultiIndex.from_tuples(list(rows), names=[problem.level_noun, "variable"])
    table = pd.DataFrame(list(rows.values()), index, ["before", "after"])
    words = _TARGETS[frozenset(targets)] if problem.has_arms else "the full sample"
    return Balance(table if problem.level_noun else table.droplevel(0), words, mirrored)


def _sources(analysis: Analysis, selection: Selection) -> tuple[Array, Array]:
    """The weights of those whom a selection was made from, before and after weighting.

    An arm's final weights also carry it to the population. So after weighting, its respondents
    should resemble the arm as weighted for that alone.
    """
    source = selection.source()
    if not analysis.problem.has_arms:
        return source, source
    quantiles = np.array(analysis.record.quantiles or [0.5])
    return source, source * analysis.full.estimate.arm_weights[np.abs(quantiles - 0.5).argmin()][0]


def _first_of_two_levels(columns: dict[str, Array]) -> list[str]:
    levels = [name for name in columns if not name.startswith("is.na(")]
    is_pair = (
        len(levels) == 2 and np.nanmax(np.abs(columns[levels[0]] + columns[levels[1]] - 1)) == 0
    )
    return levels[:1] if is_pair else []


def _compared_within_arms(compiled: Compiled, stage: SelectionStage) -> set[str]:
    """Treatment may change a variable that only the models of dropout use, so arms differ on it."""
    problem, treatment = compiled.problem, compiled.encoding.terms[0]
    is_trial = is_trial_with_dropout(problem) and problem.spec.balance is None
    if stage == "treatment" or not problem.has_arms or not (stage or is_trial):
        return set()
    names = compiled.variables if compiled.to_balance else compiled.rows.table.names
    return set(names) - {*compiled.to_balance, *treatment[0].variables}


def _formulas(compiled: Compiled, variables: str | Sequence[str]) -> list[Formula]:
    if isinstance(variables, str) and variables not in compiled.rows.table.names:
        return [compiled.formula_for(variables)]
    # One at a time and without an intercept, so that every level of a factor shows.
    listed = [variables] if isinstance(variables, str) else variables
    return [Formula(name, None, ((_as_modelled(name, compiled),),), ()) for name in listed]


def _as_modelled(name: str, compiled: Compiled) -> Expression:
    """The column, as a factor if a model made it one: the mean of codes would hide imbalance."""
    term = compiled.term_for(name)
    return replace(term, code=f"C ( {term.code} )") if term.name in compiled.factors else term


def _columns(compiled: Compiled, step: int, formula: Formula) -> dict[str, Array]:
    """Those that vary."""
    pairs = compiled.columns_before(step, formula, "balance()").items()
    return {name: column for name, column in pairs if np.nanmax(column) > np.nanmin(column)}


def _variables_behind(column: str, formula: Formula) -> set[str]:
    """A column's name joins those of its factors, each with any level in brackets."""
    if len(formula.factors) == 1:
        return set(formula.variables)
    text = ":" + column.removeprefix("is.na(") + ":"
    used = (each for each in formula.factors if any(f":{each.name}{x}" in text for x in ":[)"))
    return {name for factor in used for name in factor.variables}


def _moments(column: Array, weights: Array) -> tuple[float, float]:
    """The weighted mean and standard deviation, over the rows that have a value."""
    known = ~np.isnan(column)
    if not weights[known].any():
        return np.nan, np.nan
    mean, overall = np.average(column[known], weights=weights[known]), column[known].std()
    spread = np.sqrt(np.average((column[known] - mean) ** 2, weights=weights[known]))
    return mean, spread if spread > 1e-10 * overall else overall
