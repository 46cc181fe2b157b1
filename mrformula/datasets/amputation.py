"""Making gaps in complete data, so that an estimate can be compared with the truth."""

from __future__ import annotations

from numbers import Real

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit, logit

from mrformula.datasets.papers import Seed
from mrformula.errors import DataError, FormulaError
from mrformula.frames.table import Table, as_frame
from mrformula.numerics.arrays import Array
from mrformula.problem.inputs import Data


def ampute(
    data: Data, column: str, *, by: str | None = None, share: float = 0.3, rng: Seed = None
) -> pd.DataFrame:
    """Copy a data set, and delete some values of one column at random.

    Without `by`, every row has the same chance of a gap, so the values are missing completely at
    random (MCAR). With another column as `by` they are missing at random (MAR), and ``"~ by"`` is
    a right propensity model. With the column itself as `by` they are missing not at random (MNAR).

    Parameters
    ----------
    data : DataFrame
        It is not changed.
    column : str
        The column that gets the gaps.
    by : str, optional
        A column of numbers, or an ordered categorical. The log odds of a gap rise by one with each
        standard deviation of it.
    share : float
        The average chance of a gap, between 0 and 1. The share that results varies about it.
    rng : int or numpy Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        A pandas copy of `data`, with the gaps.

    Examples
    --------
    >>> from mrformula import datasets
    >>> trial = datasets.load_simulated_trial()
    >>> with_gaps = datasets.ampute(trial, "cd420", by="cd40", rng=1)
    >>> print(round(trial["cd420"].mean()), round(with_gaps["cd420"].mean()))
    379 358
    """
    if not isinstance(share, Real) or not 0 < share < 1:
        raise FormulaError(f"share must be a proportion between 0 and 1, not {share!r}.")
    frame = as_frame(data)
    table = Table(frame, {})
    values = table.raw(column, "ampute")
    chances = (
        np.full(len(frame), share) if by is None else _chances(_standardised(table, by), share)
    )
    is_gap = np.random.default_rng(rng).random(len(frame)) < chances
    if values.dtype == bool:  # which cannot hold a gap
        values = values.astype("boolean")
    frame[column] = values.mask(is_gap)
    return frame


def _standardised(table: Table, name: str) -> Array:
    if (gaps := table.gaps(name, "ampute")).any():
        raise DataError(
            f"{name!r} is missing in {table.where(gaps)}, so it cannot set their chance of a gap. "
            "Choose a complete column, or remove those rows."
        )
    column = table.column(name)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        column = column.cat.codes
    if column.dtype.kind not in "biuf":
        raise DataError(
            f"Gaps are made more often where {name!r} is high, but its values have no order. "
            "Choose a column of numbers, or make this one an ordered categorical."
        )
    values = column.to_numpy(dtype=float)
    if not np.isfinite(values).all() or np.ptp(values) == 0:
        raise DataError(f"{name!r} is constant or has an infinite value. Choose another column.")
    return (values - values.mean()) / values.std()


def _chances(standardised: Array, share: float) -> Array:
    """Logistic in `standardised`, with the intercept at which they average `share`."""
    lowest, highest = logit(share) - standardised.max(), logit(share) - standardised.min()
    intercept = brentq(lambda a: expit(a + standardised).mean() - share, lowest, highest)
    return expit(intercept + standardised)
