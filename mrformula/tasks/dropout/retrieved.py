"""Candidates that use a status known at every visit, missed or not, such as being on treatment.

Those who stopped treatment and stayed in the study then stand for those who stopped and left.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
import pandas as pd

from mrformula.errors import DataError
from mrformula.frames.columns import plain_level
from mrformula.numerics.arrays import Array
from mrformula.numerics.basis import find_rotation
from mrformula.problem.problem import WorkingModel
from mrformula.tasks.dropout.formulas import Past
from mrformula.tasks.dropout.panel import Panel

MOST_LEVELS = 5  # a variable with more is a measurement, which models interpolate
BEYOND_CHANCE = 4  # a z statistic
FEW_RETRIEVED = 5
MOST_FOR_EACH = 2  # of the missing, that each of so few may stand for


@dataclass(frozen=True, eq=False)
class StatusModel(WorkingModel):
    """An outcome candidate at one visit, whose design grows with the visit that it predicts.

    Someone who left on treatment may be known to have stopped since. A later response is therefore
    predicted from the status at every visit up to its own.
    """

    by_later_visit: dict[int, WorkingModel] = field(default_factory=dict)


def predicting(model: WorkingModel, visit: int) -> WorkingModel:
    """The form of an outcome candidate that predicts the response at `visit`."""
    return model.by_later_visit.get(visit, model) if isinstance(model, StatusModel) else model


def statuses(candidate: Past, panel: Panel) -> list[str]:
    """The variables that it reads at the visit itself, and that vary by subject and visit."""
    names = candidate.present if candidate.parsed.formula else []
    return [name for name in names if panel.variable(name).kind == "both"]


def with_columns(model: WorkingModel, later: Array, fitted: slice) -> WorkingModel:
    """`model` with more columns, which take the place of any of its own that they span."""
    if model.linear is None:
        assert model.features is not None, "a candidate with a formula is a GLM or a learner"
        held = model.features.to_numpy().T
        added = {
            f"later {len(held) + number}": column
            for number, column in enumerate(later)
            if np.ptp(column) > 0 and not (held == column).all(axis=1).any()
        }
        return replace(model, features=model.features.assign(**added))
    columns = np.vstack([later, model.linear.basis.columns])
    basis = find_rotation(columns, fitted).apply(columns)
    return replace(model, linear=replace(model.linear, basis=basis))


def refuse_too_few_retrieved(candidates: Sequence[Past], panel: Panel) -> None:
    schedule = panel.schedule
    for candidate in candidates:
        for names in _groupings(candidate, panel):
            for visit, label in enumerate(schedule.visits):
                if shortage := _shortage(panel, names, visit):
                    sharing = "Remove that interaction, so that they share those retrieved. "
                    raise DataError(
                        f"Too few subjects were retrieved for {candidate.parsed.label}. At "
                        f"{schedule.time} {label!r}, {shortage}. {sharing if names[1:] else ''}"
                        f"If too few remain, take {names[0]!r} out of the candidates, and state an "
                        "assumption about the missing with reference_based() or sensitivity()."
                    )


def doubts_about_statuses(candidates: Sequence[Past], panel: Panel) -> Iterator[str]:
    """Of those that only propensity models use, which cannot see a change after dropout."""
    in_outcome = {x for each in candidates if each.parsed.role == "outcome" for x in each.present}
    for name in dict.fromkeys(x for each in candidates for x in statuses(each, panel)):
        if name not in in_outcome and _changes_with_leaving(name, panel):
            yield (
                f"{name!r} changes after subjects leave more often than it does in those who stay. "
                "Weights know only its value at the visit first missed, so they take no account of "
                "that. Give it to a candidate in outcome= too."
            )


def _changes_with_leaving(name: str, panel: Panel) -> bool:
    """By the Mantel-Haenszel test, among those who had the same value at the same visit."""
    variable, schedule = panel.recorded(name), panel.schedule
    codes = pd.factorize(variable.column)[0][variable.rows]
    if codes.max() >= MOST_LEVELS:
        return False
    excess, variance = 0.0, 0.0
    for visit, code in product(range(len(codes) - 1), range(codes.max() + 1)):
        alike = schedule.at_risk[visit] & (codes[visit] == code)
        left, changed = ~schedule.in_study[visit, alike], codes[visit + 1, alike] != code
        if left.any():
            excess += (left * (changed - changed.mean())).sum()
            variance += len(left) * left.var() * changed.var()
    return bool(excess > BEYOND_CHANCE * np.sqrt(variance))


def _groupings(candidate: Past, panel: Panel) -> list[tuple[str, ...]]:
    """Each status with few levels, alone and then with the factors that it interacts with."""
    formula, groupings = candidate.parsed.formula, []
    for status in statuses(candidate, panel):
        assert formula is not None
        for term in formula.terms:
            names = [name for factor in term for name in candidate.copies[factor][0].present]
            names = [x for x in names if panel.recorded(x).column.nunique() <= MOST_LEVELS]
            if status in names:
                others = [name for name in names if panel.are_all("subject", [name])]
                groupings += [(status,), (status, *others)]
    return list(dict.fromkeys(groupings))


def _shortage(panel: Panel, names: Sequence[str], visit: int) -> str | None:
    """In words, a kind of subject of which too few were seen at `visit`, if there is one."""
    variables = {name: panel.recorded(name) for name in names}
    kinds = pd.DataFrame({name: x.at(x.rows[visit]) for name, x in variables.items()})
    is_seen = panel.schedule.seen[visit]
    seen = kinds[is_seen].value_counts()
    for kind, n_missing in kinds[~is_seen].value_counts().items():
        n_seen = seen.get(kind, 0)
        if n_seen < FEW_RETRIEVED and n_missing > MOST_FOR_EACH * n_seen:
            pairs = zip(names, kind, strict=True)
            who = " and ".join(f"{name} {plain_level(level)!r}" for name, level in pairs)
            return f"{n_seen} with {who} were seen, to stand for {n_missing} who were not"
    return None
