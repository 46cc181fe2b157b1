"""Whether each visit's weights balance the subjects seen, and how likely each was to stay."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mrformula.analysis.record import Record
from mrformula.errors import FormulaError
from mrformula.formula.indicators import columns_where_seen
from mrformula.formula.parsing import Formula, parse
from mrformula.formula.syntax import Expression
from mrformula.numerics.arrays import Array
from mrformula.numerics.families import GAUSSIAN
from mrformula.problem.candidates import Candidate
from mrformula.problem.roles import Parsed
from mrformula.results.dropout.tables import refit, visits_of, weights_by_visit
from mrformula.tasks.dropout.formulas import Past, looking_back, of_subjects
from mrformula.tasks.dropout.long_format import CompiledVisits
from mrformula.tasks.dropout.problem import DropoutProblem
from mrformula.tasks.dropout.schedule import NONE
from mrformula.tasks.dropout.task import VisitsEstimate


def balance_table(record: Record, variables: str | Sequence[str] | None) -> pd.DataFrame:
    """Those seen at each visit against the whole sample.

    The whole sample's earlier values are not all known, so the weighted subjects still in the
    study stand for it there.
    """
    if isinstance(variables, str) and record.inputs is not None:
        record = replace(record, inputs=record.inputs.seeing_caller([variables]))
    compiled = visits_of(record)
    panel, problem, estimate = compiled.panel, compiled.problem, refit(record, compiled).estimate
    assert isinstance(estimate, VisitsEstimate)
    schedule, given, tables = panel.schedule, problem.sampling.weights, {}
    wanted, after = _to_balance(compiled, variables), weights_by_visit(record, compiled)
    everyone = _columns(compiled, wanted, 0)
    for visit in np.flatnonzero(~schedule.seen.all(axis=1)).tolist():
        seen, rows = schedule.seen[visit], {}
        for name, column in _columns(compiled, wanted, visit).items():
            whole = everyone.get(name, column)
            target = given if name in everyone else given * estimate.in_study[visit]
            mean = _mean(whole, target)
            if (spread := np.sqrt(_mean((whole - mean) ** 2, target))) > 1e-12 * abs(mean):
                means = _mean(column, given * seen), _mean(column, after[visit])
                rows[name] = [(each - mean) / spread for each in means]
        if rows:
            tables[schedule.visits[visit]] = pd.DataFrame.from_dict(
                rows, "index", columns=["before", "after"]
            )
    if not tables:
        remedy = 'Name variables, as in balance("~ age + lag(y)").'
        reason = "Nobody missed a visit." if schedule.seen.all() else remedy
        raise FormulaError(f"There is nothing to balance. {reason}")
    return pd.concat(tables, names=["visit", "variable"])


def _mean(values: Array, weights: Array) -> float:
    """Over the subjects who have a value, who come first."""
    weights = np.where(np.isnan(values), 0, weights[: len(values)])
    return float(np.nan_to_num(values) @ weights / weights.sum()) if weights.any() else np.nan


def _to_balance(compiled: CompiledVisits, variables: str | Sequence[str] | None) -> list[Past]:
    panel, spec = compiled.panel, compiled.problem.spec
    if isinstance(variables, str) and variables not in panel.table.names:
        dot = of_subjects(parse(spec.formula, panel.table.names), panel).terms
        formulas = [parse(variables, panel.table.names, dot=dot)]
    else:
        if variables is None:
            lagged = [lag.variable for each in compiled.candidates for lag in each.lags]
            variables = list(dict.fromkeys([*compiled.to_balance, *panel.responses, *lagged]))
        listed = [variables] if isinstance(variables, str) else variables
        # One at a time and without an intercept, so that every level of a factor shows.
        formulas = [Formula(name, None, ((_as_known(compiled, name),),), ()) for name in listed]
    about = [Parsed("outcome", 0, Candidate(each.text), each, GAUSSIAN) for each in formulas]
    return [looking_back(each, panel, "balance()") for each in about]


def _as_known(compiled: CompiledVisits, name: str) -> Expression:
    """The column or, if it changes over time, its last value seen."""
    column = Expression.of_column(name)
    if compiled.panel.variable(name, "balance()").kind == "both":
        column = replace(column, code=f"lag ( {column.code} )", name=f"lag({name})")
    is_factor = column.name in compiled.factors
    return replace(column, code=f"C ( {column.code} )") if is_factor else column


def _columns(compiled: CompiledVisits, wanted: list[Past], visit: int) -> dict[str, Array]:
    """On the subjects at risk at a visit."""
    panel = compiled.panel
    found: dict[str, Array] = {}
    for each in wanted:
        lags = [lag for lag in each.lags if (panel.earlier(lag, visit) != NONE).any()]
        constant = [name for name in each.present if panel.are_all("visit", [name])]
        formula = each.given(lags, constant).formula
        assert formula is not None
        table = panel.before([visit], each.present, lags)
        found |= columns_where_seen(formula, table, compiled.problem.spec.engine, "balance()")
    return found


def chances_of_staying(record: Record, number: int) -> tuple[str, dict[str, dict[str, Array]]]:
    """A propensity model's name and, at each visit, its values for those who stayed and left."""
    compiled = visits_of(record)
    assert isinstance(compiled.problem, DropoutProblem)
    steps = [step for step in compiled.problem.fitted_steps if step.has_gaps]
    if not steps or number not in range(1, len(steps[0].propensity) + 1):
        raise FormulaError(
            f"This fit has no fitted propensity model {number!r}. Choose another with model=, or "
            "see plot_weights()."
        )
    fit, panels = refit(record, compiled), {}
    for step in steps:
        fitted = fit.probabilities(step.propensity[number - 1])[-1]
        groups = {"Stayed": step.is_observed, "Did not": step.is_missing}
        panels[f"Visit {step.arm}"] = {name: fitted[rows > 0] for name, rows in groups.items()}
    return steps[0].propensity[number - 1].name, panels
