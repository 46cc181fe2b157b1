"""Reading allocation=: who was randomised, in which stratum, and to which arm."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from mrformula.errors import DataError, FormulaError, listing
from mrformula.formula.evaluation import Evaluator
from mrformula.formula.parsing import Formula, parse
from mrformula.formula.syntax import Expression, in_formula
from mrformula.frames.columns import doubts_about_levels, factorise, unmixed
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array
from mrformula.problem.allocation import Allocated, Allocation
from mrformula.problem.compiled import Compiled
from mrformula.problem.inputs import Inputs
from mrformula.problem.problem import P

USER = "allocation="
UNKNOWN = -1
BY_CHANCE = 1e-3  # a tail of the test that arms and strata are independent
MOST_ARMS = 8


def with_allocation(compiled: Compiled[P], text: str, inputs: Inputs) -> Compiled[P]:
    """`compiled`, whose sampling knows that the arms were balanced as `text` says."""
    table, sampling = inputs.table(), compiled.problem.sampling
    formula = _parsed(text, table)
    assert formula.response is not None
    units = _Units(inputs, table, compiled.sampled_rows)
    arms = units.codes(formula.response)
    factors = np.array([np.zeros_like(arms), *map(units.codes, formula.factors)])
    # Screening failures, and arms that the analysis leaves out, take no part in the balance.
    is_randomised = np.isin(arms, arms[units.analysed]) & (factors != UNKNOWN).all(axis=0)
    allocation = Allocation(
        strata=np.unique(factors[:, is_randomised], axis=1, return_inverse=True)[1].ravel(),
        arms=np.unique(arms[is_randomised], return_inverse=True)[1],
    )
    if len(allocation.shares) == 1:
        note = f"Only one arm is analysed, so allocation={text!r} changes nothing."
        return replace(compiled, notes=[*compiled.notes, note])

    first_rows = np.unique(sampling.units, return_index=True)[1]
    allocated = Allocated(
        weights=sampling.weights,
        clusters=sampling.clusters,
        n_clusters=sampling.n_clusters,
        cluster_noun=sampling.cluster_noun,
        stated_df=sampling.stated_df,
        allocation=allocation,
        places=(np.cumsum(is_randomised) - 1)[units.analysed[first_rows]],
    )
    for doubt in _doubts(formula, allocation, compiled, table):
        compiled.rows.caution(doubt)
    problem = replace(compiled.problem, sampling=allocated)
    return replace(compiled, problem=problem, notes=[*compiled.notes, _note(formula, allocated)])


def _parsed(text: str, table: Table) -> Formula:
    formula = parse(text, table.names)
    if formula.response is None or formula.has_dot or formula.offsets:
        raise not_an_allocation(text)
    if set(formula.response.variables) & set(formula.variables):
        raise FormulaError(
            f"allocation={text!r} has the arm among its strata. Remove it from the right side."
        )
    return formula


def not_an_allocation(given: object) -> FormulaError:
    return FormulaError(
        f"allocation={given!r} must name the arm, and then the variables within whose levels it "
        'was balanced, as in "arm ~ site + stage".'
    )


class _Units:
    """What was randomised: clusters, subjects or rows, whether or not they are analysed."""

    def __init__(self, inputs: Inputs, table: Table, analysed_rows: Array) -> None:
        self.table = table
        self.argument = next((x for x in ("clusters", "groups") if x in inputs.per_row), None)
        self.of_rows = np.arange(len(table))
        if self.argument:
            self.of_rows = factorise(unmixed(inputs.per_row[self.argument]))[0]
        self.analysed = self.of_rows[analysed_rows]

    def codes(self, expression: Expression) -> Array:
        """Each unit's level, which any one of its rows may give."""
        by_row = _level_codes(expression, self.table)
        rows = np.flatnonzero((by_row != UNKNOWN) & (self.of_rows != UNKNOWN))
        codes = np.full(self.of_rows.max() + 1, UNKNOWN)
        codes[self.of_rows[rows]] = by_row[rows]
        if (lacking := self.analysed[codes[self.analysed] == UNKNOWN]).size:
            raise DataError(
                f"{expression.name!r}, used by {USER}, is missing in "
                f"{self.table.where(np.isin(self.of_rows, lacking))}. Fill it with the value that "
                "the randomisation used."
            )
        changing = self.of_rows[rows][codes[self.of_rows[rows]] != by_row[rows]]
        if count := len(np.intersect1d(changing, self.analysed)):
            raise DataError(
                f"{expression.name!r}, used by {USER}, varies within {count} of the units that "
                f"{self.argument}= names, and each must have one arm and one stratum. If it "
                "changes over time, use its value at randomisation. If subjects were randomised "
                f"within those units, pass either {USER} or {self.argument}=, which allows for "
                "that balance itself."
            )
        codes[changing] = UNKNOWN
        return codes


def _level_codes(expression: Expression, table: Table) -> Array:
    """A code for each row. A blank is how SAS writes a gap in text."""
    values = Evaluator(table, USER).with_gaps(expression)
    return pd.factorize(values.mask(values.isin([""])))[0]


def _note(formula: Formula, sampling: Allocated) -> str:
    assert formula.response is not None
    allocation, names = sampling.allocation, [factor.name for factor in formula.factors]
    where = f" within {len(allocation.counts)} strata of {' by '.join(names)}" if names else ""
    note = (
        f"The standard errors allow for the balance of {formula.response.name}{where}, among "
        f"{len(allocation.arms)} randomised {sampling.noun}."
    )
    if sampling.clusters is None and len(sampling.places) < len(allocation.arms):
        note += " Each row, analysed or not, counts as a subject, unless groups= names them."
    return note


def _doubts(
    formula: Formula, allocation: Allocation, compiled: Compiled, table: Table
) -> Iterator[str]:
    for name in formula.variables:
        if name not in compiled.variables:  # or it is checked already
            yield from doubts_about_levels(table.column(name), repr(name))
    is_adjusted = set(formula.variables) <= set(compiled.variables)
    if not is_adjusted and stats.chi2_contingency(allocation.counts).pvalue < BY_CHANCE:
        yield (
            f"The arms' shares differ between the strata of {USER} by more than chance, so they "
            "were not balanced in one ratio. If the ratio differed by design, the estimate may be "
            f"confounded: adjust for {listing(formula.variables)}."
        )


def warn_of_a_trials_strata(compiled: Compiled, inputs: Inputs) -> None:
    """Where strata= has something in the main formula better balanced than chance leaves it."""
    rows, strata = compiled.sampled_rows, inputs.per_row["strata"]
    codes = pd.factorize(strata.iloc[rows])[0]
    for name in dict.fromkeys(x for each in compiled.encoding.memories for x in each.variables):
        arms, levels = pd.factorize(inputs.table().column(name).iloc[rows])
        if not 1 < len(levels) <= MOST_ARMS or not codes.any() or (arms == UNKNOWN).any():
            continue
        counts = Allocation(codes, arms).counts
        if stats.chi2_contingency(counts, correction=False).pvalue > 1 - BY_CHANCE:
            text = f"{in_formula(name)} ~ {in_formula(str(strata.name or 'stratum'))}"
            compiled.rows.caution(
                f"{name!r} is balanced within strata= as if by a trial's randomisation, but "
                "strata= describes a survey's sampling, and gives a trial wrong standard errors. "
                f'For a trial, pass allocation="{text}" in its place.'
            )
