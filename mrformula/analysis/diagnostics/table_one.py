"""A study's first table: some variables described in each group, before and after weighting."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mrformula.analysis.estimator import Analysis
from mrformula.analysis.grouping import GAP, Grouping
from mrformula.analysis.record import Record
from mrformula.errors import DataError, FormulaError
from mrformula.formula.parsing import parse
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array, indicator
from mrformula.problem.inputs import Inputs

MOST_LEVELS = 50
BEFORE, AFTER, EVERYONE = "before", "after", "All"
STATISTICS = ["mean", "sd", "count", "percent", "n_missing", "n", "ess"]


@dataclass(frozen=True)
class Group:
    name: str
    is_member: Array
    weights: Array  # zero for the others
    is_compared: bool = True  # whether it enters the standardised difference


@dataclass(frozen=True)
class Cohort:
    """The rows or subjects to describe, and their groups before and after weighting."""

    inputs: Inputs
    rows: Array  # the positions in the caller's data of those analysed
    subjects: Array  # for each of `rows`, its place in the groups' arrays
    groups: dict[str, list[Group]]
    notes: list[str]
    has_arms: bool = False
    factors: Collection[str] = ()  # numbers that a model took as codes


def unweighted_cohort(
    inputs: Inputs, subject_of: Array, is_observed: Array, meaning: str
) -> Cohort:
    """Before any fit. `subject_of` is negative for a row of the data that is left out."""
    rows = np.flatnonzero(subject_of >= 0)
    groups = _observed_and_not(is_observed, np.ones(len(is_observed)), ["Observed", "Missing"])
    notes = [f"The observed {meaning}. A standardised difference compares them with the missing."]
    return Cohort(
        inputs=inputs, rows=rows, subjects=subject_of[rows], groups={BEFORE: groups}, notes=notes
    )


def _observed_and_not(is_observed: Array, weights: Array, names: Sequence[str]) -> list[Group]:
    everyone = np.ones_like(is_observed)
    groups = [
        Group(names[0], is_observed, weights * is_observed),
        Group(names[1], ~is_observed, weights * ~is_observed),
        Group(EVERYONE, everyone, weights, is_compared=False),
    ]
    return [group for group in groups if group.is_member.any()]


def cohort_of(record: Record) -> Cohort:
    analysis = Analysis.of(record)
    compiled, problem, weights = (
        analysis.compiled,
        analysis.problem,
        analysis.problem.sampling.weights,
    )
    if problem.has_arms:
        before, after = [], []
        for step, selection in zip(problem.steps, analysis.selections, strict=True):
            name, is_in_arm = (
                analysis.title_of(step.level),
                indicator(step.at_risk, step.length) > 0,
            )
            before.append(Group(name, is_in_arm, weights * is_in_arm))
            after.append(Group(name, selection.is_observed, selection.weights))
        compared = "the second arm with the first" if len(after) == 2 else "the arms furthest apart"
        notes = [f"A standardised difference compares {compared}."]
    else:
        last, (_, *names) = analysis.selections[-1], problem.event
        before = _observed_and_not(last.is_observed, weights, names)
        after = [
            Group(names[0], last.is_observed, last.weights),
            Group(EVERYONE, np.ones_like(last.is_observed), weights),
        ]
        notes = [_how_compared(names, float(np.average(~last.is_observed, weights=weights)))]
        if problem.level_noun:
            notes.append(f"The groups are those of {analysis.title_of(last.level).lower()}.")
    if np.ptp(weights) > 0:
        notes.append("All but the counts use the sampling weights.")
    assert record.inputs is not None
    has_row = compiled.positions >= 0  # a missed visit may have none
    return Cohort(
        inputs=record.inputs,
        rows=compiled.positions[has_row],
        subjects=np.arange(len(weights))[problem.sampling_rows][has_row],
        groups={BEFORE: before, AFTER: after},
        notes=notes,
        has_arms=problem.has_arms,
        factors=compiled.factors,
    )


def _how_compared(names: Sequence[str], share_missing: float) -> str:
    observed, missing = names
    if not share_missing:
        return "Everyone is in the same group, so there is nothing to compare."
    return (
        f"A standardised difference compares {observed} with {missing} before weighting, and with "
        f"{EVERYONE}, for whom the weights stand, after it. That alone makes it smaller: weights "
        f"that did nothing would leave {share_missing:.0%} of it."
    )


def describe(cohort: Cohort, variables: str | Sequence[str]) -> pd.DataFrame:
    """A row for each variable or level, in each group, before and after weighting."""
    texts = [variables] if isinstance(variables, str) else variables
    if not pd.api.types.is_list_like(texts) or not all(isinstance(x, str) for x in texts):
        raise FormulaError("table_one() takes a list of columns' names, or a one-sided formula.")
    formulas = [text for text in texts if text not in cohort.inputs.frame.columns]
    table = cohort.inputs.seeing_caller(formulas).table()
    names = dict.fromkeys(name for text in texts for name in _names_in(text, table))
    if not names:
        raise FormulaError("table_one() was given no variable. Name a column.")
    rows = [row for name in names for row in _rows_of(name, table, cohort)]
    columns = ["weighting", "variable", "level", "group", *STATISTICS, "std_diff"]
    described = pd.DataFrame(rows, columns=columns)
    return described.sort_values(
        "weighting", key=lambda x: x != BEFORE, kind="stable", ignore_index=True
    )


def _names_in(text: str, table: Table) -> list[str]:
    if text in table.names or "~" not in text:
        return [text]
    return [factor.name for factor in parse(text, table.names).factors]


def _rows_of(name: str, table: Table, cohort: Cohort) -> Iterator[dict[str, Any]]:
    for level, values in _columns_of(name, table, cohort).items():
        is_level = level is not None
        # The spread before weighting serves after it too, so that only the means move the figure.
        compared = [group for group in cohort.groups[BEFORE] if group.is_compared]
        spread = np.sqrt(np.mean([_moments(values, x.weights, is_level)[1] for x in compared]))
        for weighting, groups in cohort.groups.items():
            means = [_moments(values, x.weights, is_level)[0] for x in groups if x.is_compared]
            std_diff = _difference(means, cohort.has_arms) / spread if spread > 0 else np.nan
            for group in groups:
                yield {
                    "weighting": weighting,
                    "variable": name,
                    "level": level if is_level else "",
                    "group": group.name,
                    **_statistics(values, group, is_level),
                    "std_diff": std_diff,
                }


def _columns_of(name: str, table: Table, cohort: Cohort) -> dict[str | None, Array]:
    """A number under None, or an indicator under each level of a factor. Gaps are NaN."""
    variable = Grouping.read(name, table, "table_one()")
    codes = _by_subject(variable, cohort)
    present = np.unique(codes[codes != GAP])
    is_indicator = set(variable.levels) <= {0, 1}
    if not (variable.is_factor or is_indicator or name in cohort.factors):
        return {None: np.append(np.array(variable.levels, dtype=float), np.nan)[codes]}
    if not 0 < len(present) <= MOST_LEVELS:
        raise DataError(
            f"{name!r} has {len(present)} levels, and table_one() shows 1 to {MOST_LEVELS}. Group "
            "them, convert it to a number, or leave it out."
        )
    shown = present[-1:] if is_indicator else present  # the zeros are the rest
    return {str(variable.levels[x]): np.where(codes == GAP, np.nan, codes == x) for x in shown}


def _by_subject(variable: Grouping, cohort: Cohort) -> Array:
    """Each subject's code, which any of its rows may give."""
    codes = variable.codes[cohort.rows]
    subjects, codes = cohort.subjects[codes != GAP], codes[codes != GAP]
    by_subject = np.full(len(cohort.groups[BEFORE][0].is_member), GAP)
    by_subject[subjects] = codes
    if (by_subject[subjects] != codes).any():
        raise DataError(
            f"{variable.name!r} changes between a subject's visits, and table_one() describes "
            "subjects. Add its value at baseline as a column, and name that."
        )
    return by_subject


def _statistics(values: Array, group: Group, is_level: bool) -> dict[str, float]:
    (mean, variance), of_members = (
        _moments(values, group.weights, is_level),
        values[group.is_member],
    )
    sizes = {
        "n_missing": np.isnan(of_members).sum(),
        "n": len(of_members),
        "ess": group.weights.sum() ** 2 / (group.weights**2).sum(),
    }
    if is_level:
        return {"count": np.nansum(of_members), "percent": 100 * mean, **sizes}
    return {"mean": mean, "sd": np.sqrt(variance), **sizes}


def _moments(values: Array, weights: Array, is_level: bool) -> tuple[float, float]:
    """The mean and variance of the known values. With equal weights, these are the usual ones."""
    is_used = ~np.isnan(values) & (weights != 0)
    if not is_used.any():
        return np.nan, np.nan
    values, shares = values[is_used], weights[is_used] / weights[is_used].sum()
    mean = shares @ values
    if np.ptp(values) == 0:
        return values[0], 0.0 if is_level or len(values) > 1 else np.nan
    variance = shares @ (values - mean) ** 2 / (1 if is_level else 1 - shares @ shares)
    return mean, variance if variance >= 0 else np.nan  # some methods have negative weights


def _difference(means: list[float], has_arms: bool) -> float:
    """The second arm less the first, the observed less the others, or the range of many arms."""
    if len(means) != 2:
        return np.ptp(means) if len(means) > 2 else np.nan
    return means[1] - means[0] if has_arms else means[0] - means[1]
