"""Which of the caller's rows each subgroup has."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mrformula.analysis.estimator import Analysis
from mrformula.analysis.grouping import GAP, Grouping, expression_of
from mrformula.errors import DataError, DataWarning, FormulaError, collected_warnings, listing, warn
from mrformula.numerics.arrays import Array
from mrformula.problem.compiled import Compiled
from mrformula.problem.condition import subset_and_notes
from mrformula.problem.inputs import Inputs
from mrformula.problem.problem import HANDFUL
from mrformula.problem.specification import Specification

MOST_NUMBERS, MOST_LEVELS = 20, 200


@dataclass(frozen=True)
class Subgroup:
    variable: str
    level: Any
    chosen: Array  # masks the caller's rows, as subset= would
    n_subjects: int  # of those whom the whole fit analyses


def subgroups_of(name: str, analysis: Analysis, inputs: Inputs) -> tuple[list[Subgroup], list[str]]:
    """The levels of one entry of `by`, and a note on any subjects who have none."""
    compiled, table = analysis.compiled, inputs.table()
    expression = expression_of(name, table.names)
    if used := [each for each in expression.variables if each in compiled.response_variables]:
        raise _defined_by_response(name, f"reads {listing(used)}")
    grouping, chosen = Grouping.read(name, table), _in_subset(analysis.problem.spec, inputs)
    codes = np.where(chosen, grouping.codes, GAP)
    has_visits = "time" in inputs.per_row
    if has_visits:
        codes = _of_subjects(name, codes, chosen, inputs)
    else:
        _refuse_copy_of_response(name, codes, analysis.compiled)
    analysed = codes[compiled.sampled_rows]
    sizes = np.bincount(analysed[analysed != GAP], minlength=len(grouping.levels))
    present = [grouping.levels[code] for code in np.flatnonzero(sizes)]
    _check_count(name, present, are_labels=grouping.is_factor)
    subgroups = [
        Subgroup(name, grouping.levels[code], codes == code, int(sizes[code]))
        for code in np.flatnonzero(sizes)
    ]
    if not (n_unknown := int((analysed == GAP).sum())):
        return subgroups, []
    noun = "subjects" if has_visits else "rows"
    note = (
        f"{name!r} is missing for {n_unknown} of {len(analysed)} {noun}. They are in the overall "
        "estimate and in none of its subgroups."
    )
    warn(note, DataWarning)
    return subgroups, [note]


def _in_subset(spec: Specification, inputs: Inputs) -> Array:
    if spec.subset is None and "subset" not in inputs.per_row:
        return np.ones(len(inputs.frame), dtype=bool)
    with collected_warnings():  # the fit has refused or reported any gaps in its condition
        return subset_and_notes(inputs.table(), spec.subset, inputs.per_row, may_drop=True)[0]


def _of_subjects(name: str, codes: Array, chosen: Array, inputs: Inputs) -> Array:
    """In long data a subject's level may stand on any of their rows, and goes for them all."""
    subjects = pd.factorize(inputs.of_rows(np.ones_like(chosen)).per_row["groups"])[0]
    by_subject = pd.Series(codes).where(codes != GAP).groupby(subjects)
    if n_moving := int((by_subject.nunique() > 1).sum()):
        raise DataError(
            f"by={name!r} changes over time within {n_moving} subjects, and a subgroup must be "
            "defined before treatment. Name a column that holds its value at baseline. For the "
            "effect at each visit, give marginal_effects the visit as by=."
        )
    return np.where(chosen, by_subject.transform("max").fillna(GAP).to_numpy(int), GAP)


def _refuse_copy_of_response(name: str, codes: Array, compiled: Compiled) -> None:
    """A column made from the response has its gaps, or a level that marks them."""
    is_missing, codes = (
        np.isnan(compiled.response.values[compiled.order]),
        codes[compiled.positions],
    )
    if is_missing.sum() > HANDFUL and np.array_equal(codes == codes[is_missing][0], is_missing):
        raise _defined_by_response(name, "tells exactly which responses are missing")


def _defined_by_response(name: str, how: str) -> FormulaError:
    return FormulaError(
        f"by={name!r} {how}, so it is defined by the response. Estimates within such subgroups "
        "are biased even in a randomised trial. Use a variable that was known before treatment."
    )


def _check_count(name: str, levels: list[Any], *, are_labels: bool) -> None:
    if len(levels) < 2:
        raise DataError(
            f"by={name!r} has {len(levels)} levels in the rows analysed, so it makes no subgroups. "
            "Check the column or the condition."
        )
    if not are_labels and len(levels) > MOST_NUMBERS:
        raise FormulaError(
            f"by={name!r} has {len(levels)} values, too many for subgroups. Divide it by a "
            f'condition, such as "{name} > {np.median(levels):.3g}", at the point that the '
            f'analysis plan gives. If its values are labels, write "factor({name})".'
        )
    if len(levels) > MOST_LEVELS:
        raise FormulaError(
            f"by={name!r} has {len(levels)} levels, and the limit is {MOST_LEVELS}. Merge some."
        )
