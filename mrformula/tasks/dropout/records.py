"""Rows of a trial's file that are not a subject's one measurement at a planned visit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from mrformula.errors import DataError, listing
from mrformula.formula.syntax import in_formula
from mrformula.frames.cdisc import imputing_codes
from mrformula.frames.columns import factorise
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array
from mrformula.problem.condition import as_argument

FEW = 5  # subjects or values, below which a pattern may be chance


def _subset(name: str, values: Sequence[Any], *, are_kept: bool) -> str:
    """The argument that keeps or leaves out the rows with some values, or with a gap for None."""
    column, negation = in_formula(name), "" if are_kept else "!"
    if values[0] is None:
        condition = f"{negation}is.na({column})"
    elif len(values) == 1:
        condition = f"{column} {negation or '='}= {values[0]!r}"
    else:
        condition = f"{negation}({column} %in% c({listing(values, len(values))}))"
    return as_argument(condition)


subset_without = partial(_subset, are_kept=False)


def joined_ids(centre: object, subject: object) -> str:
    return f"groups=data.groupby([{centre!r}, {subject!r}]).ngroup()"


def remedy_for_repeats(table: Table, rows: Array, cell: Array, groups: object) -> str:
    """For `rows` that share their `cell`: what to do with the column that best tells them apart."""
    most_levels, splitters = 2 * np.bincount(cell).max(), []
    for name, codes, levels in table.coded():
        if len(levels) <= most_levels:
            n_left = pd.Index(cell * (len(levels) + 1) + codes[rows] + 1).duplicated().sum()
            splitters.append((n_left, len(levels), name))
    if not splitters or min(splitters)[0] > pd.Index(cell).duplicated().sum() / 2:
        return "Keep one row for each subject and visit, and check that groups= names the subject."
    name = min(splitters)[-1]
    codes, levels = factorise(table.column(name))
    commonest = [None, *levels][np.bincount(codes + 1).argmax()]
    return (
        f"They differ in {name!r}. If that is a kind of record, choose one, as with "
        f"{_subset(name, [commonest], are_kept=True)}. If it is a centre that numbers its own "
        f"subjects, pass {joined_ids(name, groups or 'id')}."
    )


def doubts_about_closing(codes: Array, time: str, visits: list[Any]) -> Iterator[str]:
    """A closing record repeats each subject's last response, or brings the dropouts back.

    `codes` stand for the responses (visits, subjects), and are negative where there is none.
    """
    seen, last = codes >= 0, np.array([*accumulate(codes, lambda a, b: np.where(b < 0, a, b))])
    # Row j of each is about the visit j + 1.
    away, could_repeat = ~seen[:-1], seen[1:] & (last[:-1] >= 0)
    returns, repeats = away & seen[1:], could_repeat & (codes[1:] == last[:-1])

    def shares(events: Array, chances: Array, at: int) -> Array:
        """At one visit, and at all the others."""
        at_visit, every = (
            np.array([events[at].sum(), chances[at].sum()]),
            (events.sum(), chances.sum()),
        )
        return np.array([count / max(total, 1) for count, total in (at_visit, every - at_visit)])

    for at, visit in enumerate(visits[1:]):
        if visit != visits[-1] and not returns[at].any():
            continue  # as when a baseline is copied from screening
        repeating, usually_repeating = shares(repeats, could_repeat, at)
        returning, usually_returning = shares(returns, away, at)
        n_long_away = (returns[at] & away[at - 1]).sum() if at else 0
        is_certain = repeating == 1 and len(np.unique(codes[at + 1, repeats[at]])) >= FEW
        is_likely = repeating >= 0.9 and repeats[at].sum() >= 2 * FEW and usually_repeating < 0.5
        is_stray = seen[at + 1].sum() < min(seen[at].sum() / FEW, FEW * (returns[at].sum() - 1))
        if is_certain or is_likely:
            sign = f"{repeats[at].sum()} of {could_repeat[at].sum()} responses repeat the last one"
        elif is_stray or (n_long_away >= FEW and returning > max(0.5, 2 * usually_returning)):
            sign = f"{returns[at].sum()} of the {away[at].sum()} subjects who were away return"
        else:
            continue
        message = (
            f"At {time} {visit!r}, {sign}. That looks like a closing record (the end of "
            "treatment) or an unscheduled one, which hides the dropout and biases the planned "
            f"visits. Leave it out with {subset_without(time, [visit])}."
        )
        if is_certain:
            raise DataError(message)
        yield message


def doubts_about_imputed(table: Table, seen_rows: Array) -> Iterator[str]:
    """CDISC's files mark the rows that they filled in, by LOCF or the like, in DTYPE."""
    if "DTYPE" not in table.names:
        return
    kinds = table.column("DTYPE").iloc[seen_rows]
    if imputed := imputing_codes(kinds):
        yield (
            f"DTYPE is {listing(imputed)} in {kinds.isin(imputed).sum()} rows, whose responses "
            "were carried forward or otherwise imputed but count as seen, so their dropout is not "
            f"adjusted for. Leave them out with {subset_without('DTYPE', imputed)}."
        )
