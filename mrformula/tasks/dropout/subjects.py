"""Which subjects are analysed. Gaps in covariates and sampling weights concern whole subjects."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mrformula.errors import DataError
from mrformula.formula.parsing import Formula
from mrformula.formula.syntax import Expression
from mrformula.frames.columns import tidy
from mrformula.problem.gaps import Needs
from mrformula.problem.inputs import Inputs
from mrformula.problem.response import response_of
from mrformula.problem.rows import Rows, select_rows
from mrformula.problem.specification import Missing
from mrformula.tasks.dropout.panel import Panel, Variable
from mrformula.tasks.dropout.reading import Past
from mrformula.tasks.dropout.schedule import NONE


def select_subjects(
    panel: Panel, inputs: Inputs, main: Formula, candidates: Sequence[Past], missing: Missing
) -> tuple[Panel, Rows]:
    """The panel and sampling of the subjects kept, from the last to leave to the first."""
    schedule = panel.schedule
    in_response = map(Expression.of_column, response_of(main).variables)
    needs = Needs(
        _as_formula(_of_subjects([*in_response, *main.expressions], panel)),
        [replace(each.parsed, formula=_as_formula(_needed_by(each, panel))) for each in candidates],
    )
    per_row = {"groups": pd.Series(schedule.subjects)}
    if "weights" in inputs.per_row:
        per_row["weights"] = Variable(tidy(inputs.per_row["weights"]), schedule).of_subjects()
    columns = {name: _stand_in(panel, name) for name in needs.variables}
    table = panel.table_of(columns, schedule.subjects, "subjects")
    rows = select_rows(table, replace(inputs, per_row=per_row), needs, missing)

    kept = np.flatnonzero(rows.kept)
    order = np.argsort(-schedule.in_study[:, kept].sum(axis=0), kind="stable")
    sampling = replace(rows.sampling.take(order), cluster_noun="subjects")
    panel = panel.of_subjects(kept[order], sampling.weights)
    if not (is_held := panel.schedule.seen.any(axis=1)).all():
        raise DataError(
            f"None of the {len(kept)} subjects analysed was seen at {schedule.time} "
            f"{schedule.visits[is_held.argmin()]!r}. Remove that visit's rows."
        )
    return panel, replace(rows, sampling=sampling, notes=[*schedule.notes, *rows.notes])


def _as_formula(expressions: Iterable[Expression]) -> Formula:
    return Formula("", None, tuple((each,) for each in expressions), ())


def _of_subjects(expressions: Iterable[Expression], panel: Panel) -> list[Expression]:
    """Each expression if it describes the subject alone, or else those of its columns that do."""
    found: list[Expression] = []
    for each in expressions:
        names = [name for name in each.variables if panel.are_all("subject", [name])]
        found += (
            [each] if names and names == [*each.variables] else map(Expression.of_column, names)
        )
    return found


def _needed_by(candidate: Past, panel: Panel) -> list[Expression]:
    plain = [each.expression for each in candidate.dated if not each.lags]
    plain += [
        Expression.of_column(n) for each in candidate.dated if each.lags for n in each.present
    ]
    lagged = [Expression.of_column(lag.variable) for lag in candidate.lags]
    return [*_of_subjects(plain, panel), *lagged]


def _stand_in(panel: Panel, name: str) -> pd.Series:
    """A subject's value or, for a variable that is lagged, a gap if a lag is ever lacking."""
    if panel.are_all("subject", [name]):
        return panel.variable(name).of_subjects()
    rows, in_study = panel.last_seen(name)[:-1], panel.schedule.in_study[:-1]
    lacking = (rows == NONE) & in_study & (rows != NONE).any(axis=1, keepdims=True)
    return pd.Series(np.where(lacking.any(axis=0), np.nan, 0.0))
