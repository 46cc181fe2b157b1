"""Which subjects are analysed. Gaps, subsets and survey designs concern whole subjects."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mrformula.errors import DataError
from mrformula.formula.parsing import Formula
from mrformula.formula.syntax import Expression
from mrformula.frames.columns import tidy
from mrformula.numerics.arrays import Array
from mrformula.problem.gaps import Needs
from mrformula.problem.inputs import Inputs
from mrformula.problem.rows import Rows, select_rows
from mrformula.problem.specification import Missing
from mrformula.tasks.dropout.formulas import Past
from mrformula.tasks.dropout.panel import Panel, PanelVariable, supplier
from mrformula.tasks.dropout.records import joined_ids, subset_without
from mrformula.tasks.dropout.schedule import NONE, read_subjects

MAY_CHANGE = ("groups", "time", "offset", "subset")


def select_subjects(
    panel: Panel,
    inputs: Inputs,
    main: Formula,
    in_response: Sequence[str],
    candidates: Sequence[Past],
    missing: Missing,
) -> tuple[Panel, Rows]:
    """The panel and sampling of the subjects kept, from the last to leave to the first."""
    schedule = panel.schedule
    expressions = [*map(Expression.of_column, in_response), *main.expressions]
    needs = Needs(
        _as_formula(_of_subjects(expressions, panel)),
        [replace(each.parsed, formula=_as_formula(_needed_by(each, panel))) for each in candidates],
    )
    per_row = {"groups": pd.Series(schedule.subjects)}
    if "weights" in inputs.per_row:
        per_row["weights"] = PanelVariable(tidy(inputs.per_row["weights"]), schedule).of_subjects()
    columns = {name: _stand_in(panel, name) for name in needs.variables}
    table = panel.table_of(columns, schedule.subjects, "subjects")
    rows = select_rows(
        table, replace(inputs, per_row=per_row, weights_formula=None), needs, missing
    )

    kept = np.flatnonzero(rows.kept)
    order = np.argsort(-schedule.in_study[:, kept].sum(axis=0), kind="stable")
    sampling = replace(rows.sampling.take(order), cluster_noun="subjects")
    panel = panel.of_subjects(kept[order], sampling.weights)
    if not (is_held := panel.schedule.seen.any(axis=1)).all():
        raise DataError(
            f"None of the {len(kept)} subjects analysed was seen at {schedule.time} "
            f"{schedule.visits[is_held.argmin()]!r}. Leave that visit out with "
            f"{subset_without(schedule.time, [schedule.visits[is_held.argmin()]])}."
        )
    return panel, replace(rows, sampling=sampling, notes=[*schedule.notes, *rows.notes])


def _as_formula(expressions: Iterable[Expression]) -> Formula:
    return Formula("", None, tuple((each,) for each in expressions), ())


def _of_subjects(expressions: Iterable[Expression], panel: Panel) -> list[Expression]:
    """Each expression if it describes the subject alone, or else those of its columns that do."""
    describing: list[Expression] = []
    for each in expressions:
        names = [name for name in each.variables if panel.are_all("subject", [name])]
        describing += (
            [each] if names and names == [*each.variables] else map(Expression.of_column, names)
        )
    return describing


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
    rows = panel.last_seen(name)[len(panel.schedule.baseline) : -1]
    in_study = panel.schedule.in_study[:-1]
    lacking = (rows == NONE) & in_study & (rows != NONE).any(axis=1, keepdims=True)
    return pd.Series(np.where(lacking.any(axis=0), np.nan, 0.0))


def check_sampling(inputs: Inputs) -> None:
    """The design must describe whole subjects."""
    (subject, labels), per_row = read_subjects(inputs), inputs.per_row
    visit = pd.factorize(per_row["time"])[0]
    cell = pd.factorize(np.where(subject != NONE, (visit + 1) * len(labels) + subject, np.nan))[0]

    def differs(name: str, owner: Array) -> Array:
        return supplier(pd.factorize(per_row[name])[0], owner, owner.max() + 1)[1]

    if "strata" in per_row and differs("strata", cell).any():
        # The labels recur at one visit, so they are numbered within strata.
        strata = pd.factorize(per_row["strata"])[0] + 1
        within, subject[subject != NONE] = np.unique(
            (strata * len(labels) + subject)[subject != NONE], return_inverse=True
        )
        labels = labels[within % len(labels)]

    names = [name for name in per_row if name not in MAY_CHANGE]
    for name in sorted(names, key=lambda name: name != "clusters"):
        if not (changing := differs(name, subject)).any():
            continue
        remedy = "The weights for dropout come from propensity=." * ("weight" in name)
        if differs(name, cell).any():
            centre = per_row[name].name if name == "clusters" else None
            ids = joined_ids(centre or "centre", labels.name or "id")
            remedy = f"If each centre numbers its own subjects, pass {ids}."
        raise DataError(
            f"{name} changes over time in {changing.sum()} of {len(labels)} subjects (first: "
            f"{labels[changing].tolist()[0]!r}), but it describes how subjects were sampled. "
            f"Give each subject one value. {remedy}".rstrip()
        )
