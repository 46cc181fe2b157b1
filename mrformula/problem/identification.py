"""What the complete rows cannot tell: collinear columns, and gaps that no respondent has."""

import numpy as np

from mrformula.errors import DataError, listing
from mrformula.numerics.arrays import Array
from mrformula.numerics.basis import Rotation, find_rotation
from mrformula.problem.gaps import MAIN

MOST_STRAIN = 0.5  # standard deviations by which the weights may have to move the propensity


def unseen_indicators(columns: Array, filled: Array, responds: Array) -> Array:
    """The columns that are zero but for non-respondents whose gaps were filled."""
    return np.asarray(columns.any(axis=1) & ~columns[:, ~filled | responds].any(axis=1))


def strains_weights(columns: Array, unseen: Array, responds: Array) -> bool:
    """Whether a propensity model with the `unseen` indicators could hardly be calibrated.

    It gives their rows a propensity of zero, which lowers the mean that the respondents' weights
    must reproduce. A linear model of the other rows shows how far their propensities spread.
    """
    others = ~columns[unseen].any(axis=0)
    design = find_rotation(columns[:, others]).apply(columns[:, others]).columns.T
    propensity = design @ np.linalg.lstsq(design, responds[others].astype(float), rcond=None)[0]
    return bool((1 - others.mean()) * propensity.mean() > MOST_STRAIN * propensity.std())


def only_gaps_need_more(columns: Array, filled: Array, fitted: slice, predicted: slice) -> bool:
    """Whether the `fitted` rows identify the prediction for every row that was not filled."""
    rows = np.zeros(len(filled), dtype=bool)
    rows[predicted] = ~filled[predicted]
    rows[fitted] = True
    return len(find_rotation(columns[:, rows]).kept) <= len(find_rotation(columns, fitted).kept)


def collinearity_error(
    names: list[str], columns: Array, rotation: Rotation, complete: slice
) -> DataError:
    culprit = rotation.aliased[0]
    name, column = names[culprit], columns[culprit, complete]
    anywhere = np.isfinite(columns).all() and culprit in find_rotation(columns).aliased
    rows = f"all {len(columns[0])} rows" if anywhere else f"the {len(column)} complete rows"
    if not column.any():
        return DataError(
            f"{name!r} in {MAIN} is zero in {rows}: an empty cell or level. Merge levels, or "
            "remove the term."
        )
    earlier = [j for j in rotation.kept if j < culprit]
    scaled = columns[earlier][:, complete] - rotation.centre[earlier, None]
    scaled /= np.linalg.norm(scaled, axis=1, keepdims=True)
    loading = np.abs(np.linalg.lstsq(scaled.T, column - rotation.centre[culprit], rcond=None)[0])
    partners = [names[j] for j, x in zip(earlier, loading, strict=True) if x > 1e-6 * loading.max()]
    return DataError(
        f"{name!r} in {MAIN} is collinear with {listing(partners or ['Intercept'])} in {rows}, so "
        "their coefficients cannot be told apart. Remove one of the terms; in an interaction, look "
        "for an empty cell."
    )
