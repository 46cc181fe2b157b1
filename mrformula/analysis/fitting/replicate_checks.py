"""Telling replicate weights from the flags and factors that are published beside them.

A true replicate may be zero or negative in places, and with few clusters its total may be far from
the weights'. So each test asks for something that no resampling of the weights would give.
"""

import numpy as np

from mrformula.errors import DataError
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array
from mrformula.problem.sampling import Replicated

ROWS_TO_INSPECT = 5000
MOST_FACTORS = 5  # distinct ones in a replicate; successive differences have three
OUTLYING = 10  # times the upper quartile of the totals' distances from their median


def refuse_other_than_weights(
    replicates: Array, full: Array, labels: list[str], table: Table
) -> None:
    totals, rows = replicates.sum(axis=1), _some(np.flatnonzero(full))
    typical, means = np.median(totals), replicates[:, rows].mean(axis=0)
    # Over the replicates, a row's weights average its full weight, and its factors average one.
    are_factors = np.abs(means - 1).mean() < np.abs(means - full[rows]).mean() / 3 - 1e-3
    if are_factors or not any(0.5 < each / full.sum() < 2 for each in (typical, totals.mean())):
        raise DataError(
            f"The replicate weights do not follow the weights: they average {means.mean():.3g} and "
            f"vary by {means.std():.2g} between rows, against {full[rows].mean():.3g} and "
            f"{full[rows].std():.2g}. Give full replicate weights, on the scale of weights=; if "
            "these are factors, multiply each by the weights."
        )
    distances = np.abs(totals - typical)
    is_outlying = distances > OUTLYING * np.quantile(distances, 0.75, method="lower")
    for label, replicate, total, is_far in zip(
        labels, replicates, totals, is_outlying, strict=True
    ):
        if is_far and not 0.75 * full[replicate != 0].sum() < total < 2 * full.sum():
            sign = f"it sums to {total:.3g}, and the weights to {full.sum():.3g}"
        elif _is_flag_or_factor(replicate[rows], full[rows]):
            sign = "it takes far fewer values than the weights do"
        elif (faulty := (replicate != 0) & (full == 0)).any():
            raise DataError(
                f"{label} is not zero where weights is, in {table.where(faulty)}. Set those values "
                "to zero."
            )
        else:
            continue
        raise DataError(
            f"{label} is not a weight: {sign}. If it is a flag, take it out of replicate_weights=; "
            "if it is a factor, multiply it by the weights."
        )


def _is_flag_or_factor(column: Array, full: Array) -> bool:
    values, n_weights = np.unique(column[column != 0]), len(np.unique(full[column != 0]))
    if values.tolist() == [1]:
        return n_weights > 1
    return len(values) <= MOST_FACTORS and n_weights > 10 * len(values)


def doubts_about_scale(sampling: Replicated) -> list[str]:
    """Under the right scale of any method, a row's factors have a variance of about one."""
    rows = _some(np.arange(len(sampling.weights)))
    factors = sampling.replicates[:, rows] / sampling.weights[rows]
    if 0.5 < (variance := np.median(sampling.scales @ (factors - 1) ** 2)) < 2:
        return []
    return [
        f"Check replicate_scale. With it, the replicates give a typical row {variance:.2g} times "
        "the variance that sampling with replacement would. Fay's replicates are not plain BRR."
    ]


def _some(rows: Array) -> Array:
    return rows[:: len(rows) // ROWS_TO_INSPECT + 1]
