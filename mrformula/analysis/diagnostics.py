"""Tables that show whether to trust a fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mrformula.analysis.candidates import working_models
from mrformula.analysis.record import Record
from mrformula.analysis.run import recompile
from mrformula.errors import ConvergenceWarning, FormulaError, MRFormulaError, warn
from mrformula.formula.encoding import encode
from mrformula.formula.parsing import Formula, parse
from mrformula.formula.syntax import Expression
from mrformula.inference.jackknife import mahalanobis
from mrformula.methods.registry import METHODS
from mrformula.numerics.arrays import Array
from mrformula.problem.candidates import PROPENSITIES
from mrformula.problem.compiled import Compiled


def central_weights(record: Record) -> Array:
    """The weights in the caller's order; with several quantiles, those nearest the median."""
    assert record.rows is not None
    return record.rows.weights[np.abs(np.array(record.quantiles or [0.5]) - 0.5).argmin()]


def balance_table(record: Record, variables: str | Sequence[str] | None) -> pd.DataFrame:
    if isinstance(variables, str) and record.inputs is not None:
        record = replace(record, inputs=record.inputs.seeing_caller([variables]))
    compiled = recompile(record)[1]
    problem, weights = compiled.problem, central_weights(record)[compiled.positions]
    names, columns = _balance_columns(compiled, variables)

    def mean(rows: slice, by: Array) -> Array:
        return np.average(columns[:, rows], axis=1, weights=by[rows])

    everyone = problem.first_steps[0].at_risk
    target = mean(everyone, problem.weights)
    squares = (columns[:, everyone] - target[:, None]) ** 2
    spread = np.sqrt(np.average(squares, axis=1, weights=problem.weights[everyone]))
    spread = np.where(spread > 0, spread, columns.std(axis=1))
    tables = [
        pd.DataFrame(
            {
                "before": (mean(step.observed, problem.weights) - target) / spread,
                "after": (mean(step.observed, weights) - target) / spread,
            },
            pd.Index(names, name="variable"),
        )
        for step in problem.steps
    ]
    if problem.steps[0].arm is None:
        return tables[0]
    return pd.concat(tables, keys=[step.arm for step in problem.steps], names=["arm"])


def _balance_columns(
    compiled: Compiled, variables: str | Sequence[str] | None
) -> tuple[list[str], Array]:
    table, spec = compiled.rows.table, compiled.problem.spec
    if variables is None:
        variables = [name for name in compiled.to_balance if not table.gaps(name).any()]
    if isinstance(variables, str) and variables not in table.names:
        formulas = [parse(variables, table.names, spec.engine, dot=compiled.encoding.terms)]
    else:  # one at a time and without an intercept, so that every level of a factor shows
        listed = [variables] if isinstance(variables, str) else variables
        formulas = [Formula(name, None, ((_as_modelled(name, compiled),),), ()) for name in listed]
    found: dict[str, Array] = {}
    for formula in formulas:
        encoding, matrix = encode(formula, table, spec.engine, "balance()")
        pairs = zip(encoding.names, matrix.columns, strict=True)
        found |= {name: column[compiled.order] for name, column in pairs if np.ptp(column) > 0}
    if not found:
        raise FormulaError('There is nothing to balance. Name variables, as in balance("~ age").')
    return list(found), np.array(list(found.values()))


def _as_modelled(name: str, compiled: Compiled) -> Expression:
    """The column, as a factor if a model made it one: the mean of codes would hide imbalance."""
    column = Expression.of_column(name)
    return replace(column, code=f"C ( {column.code} )") if name in compiled.factors else column


def drop_one_table(
    record: Record, present: Callable[[Array], Array], names: list[str]
) -> pd.DataFrame:
    task, compiled = recompile(record)
    problem, takes = compiled.problem, METHODS[record.method].takes
    if not set(takes) <= {"any", "some"}:
        raise FormulaError(
            f"method={problem.spec.method!r} cannot do without a candidate. drop_one() is for "
            'fits of mr_glm, mr_mean, mr_ate or mr_quantreg with method="mr".'
        )
    models = {(model.role, model.number): model for model in working_models(problem)}
    labels, estimates = ["(none)"], [present(record.params)]
    for (role, number), model in models.items():
        if takes[role not in PROPENSITIES] == "some" and sum(key[0] == role for key in models) == 1:
            continue  # the method needs a model of this kind
        labels.append(
            f"outcome model {number}" if compiled.modelled and role == "outcome" else model.name
        )
        try:
            estimates.append(present(task.fit(problem.without(role, number)).params))
        except MRFormulaError as error:
            warn(f"Without {model.label} there is no estimate. {error}", ConvergenceWarning)
            estimates.append(np.full(len(names), np.nan))
    return pd.DataFrame(estimates, pd.Index(labels, name="dropped"), names)


def influence_table(
    record: Record, count: int, present: Callable[[Array], Array], names: list[str]
) -> pd.DataFrame:
    if record.quantiles:
        raise FormulaError("A quantile is not smooth in any one row. Look at weights instead.")
    task, compiled = recompile(record)
    full = task.fit(compiled.problem, linearise=True)
    influence = full.influence()
    shares = mahalanobis(influence)
    rows = np.argsort(-shares)[:count]
    changes = np.array([present(full.params - influence[:, row]) for row in rows])
    assert record.rows is not None
    positions = compiled.positions[rows]
    about = {
        "observed": full.weights()[0, rows] > 0,
        "weight": central_weights(record)[positions],
        "variance_share": shares[rows],
    }
    table = pd.DataFrame(about, record.rows.index[positions])
    table[[f"change in {name}" for name in names]] = changes - present(full.params)
    return table
