"""A survey design or a subset must treat all of a subject's rows alike."""

import numpy as np
import pandas as pd

from mrformula.errors import DataError, listing
from mrformula.frames.columns import factorise, tidy
from mrformula.numerics.arrays import Array
from mrformula.problem.inputs import Inputs
from mrformula.tasks.dropout.panel import supplier
from mrformula.tasks.dropout.schedule import NONE, read_subjects

MAY_CHANGE = ("groups", "time", "offset", "subset")


def check_design(inputs: Inputs, chosen: Array) -> None:
    """`chosen` masks the rows that are to be analysed."""
    subject, labels = read_subjects(inputs)
    visit, per_row = pd.factorize(inputs.per_row["time"])[0], inputs.per_row
    placed = (subject != NONE) & (visit != NONE)
    if "strata" in per_row and pd.Index((visit * len(labels) + subject)[placed]).has_duplicates:
        # The labels recur at one visit, so they are numbered within strata.
        strata = pd.factorize(per_row["strata"])[0] + 1
        within, subject[subject != NONE] = np.unique(
            (strata * len(labels) + subject)[subject != NONE], return_inverse=True
        )
        labels = labels[within % len(labels)]

    for name in (name for name in per_row if name not in MAY_CHANGE):
        if (changing := supplier(pd.factorize(per_row[name])[0], subject, len(labels))[1]).any():
            raise DataError(
                f"{name} changes over time in {changing.sum()} of {len(labels)} subjects (first: "
                f"{labels[changing].tolist()[0]!r}), but it describes how subjects were sampled. "
                "Give each subject one value. The weights for dropout come from propensity=."
            )
    is_inside = np.isin(subject, subject[chosen]) & np.isin(visit, visit[chosen]) & placed
    if (cut := is_inside & ~chosen).any():
        raise DataError(
            f"subset leaves out {inputs.table().where(cut)} whose subjects and visits are in it, "
            "and they would be taken for missed visits. Choose whole subjects or the first visits; "
            "to treat a response as missing, set it to NaN."
        )
    _refuse_skipped_visits(inputs, chosen)


def _refuse_skipped_visits(inputs: Inputs, chosen: Array) -> None:
    """Dropout before a visit is explained by the visits before it, so none of those may go."""
    visit, labels = factorise(tidy(inputs.per_row["time"]))
    kept = visit[chosen & (visit != NONE)]
    if (
        kept.size
        and (skipped := np.setdiff1d(visit[(visit != NONE) & (visit < kept.max())], kept)).size
    ):
        raise DataError(
            f"subset leaves out the visit {listing(labels[code] for code in skipped)} but keeps a "
            "later one, so lag() and history() could not see why subjects dropped out. Keep every "
            "visit, give each its own terms with C(time), and read off those that you want."
        )
