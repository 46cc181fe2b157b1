"""How strong an unmeasured confounder must be to explain a ratio of risks away.

VanderWeele and Ding (2017).
"""

import numpy as np
import pandas as pd

from mrformula.errors import FormulaError
from mrformula.inference.labels import Label
from mrformula.inference.scales import PROPORTIONS
from mrformula.numerics.arrays import Array


def e_values(labels: list[Label], ratios: pd.Series, limits: Array) -> pd.DataFrame:
    """`limits` has a row of lower and upper confidence limits for each of `ratios`."""
    if not all(map(_is_ratio_of_risks, labels)):
        raise FormulaError(
            "An E-value is for a ratio of two risks, and these estimates are not that. With a "
            'binary response, or mr_survival\'s risks, take contrasts(scale="ratio") first.'
        )
    nearest_to_one = np.clip(1, limits[:, 0], limits[:, 1])
    columns = {"estimate": _e_value(ratios.to_numpy()), "limit": _e_value(nearest_to_one)}
    return pd.DataFrame(columns, ratios.index.rename("term"))


def _is_ratio_of_risks(label: Label) -> bool:
    label = label.overall or label
    return label.units == "ratio" and label.compares in PROPORTIONS and label.reference is not None


def _e_value(ratios: Array) -> Array:
    """RR + sqrt(RR (RR - 1)), where a ratio below one is first inverted."""
    ratios = np.maximum(ratios, 1 / ratios)
    return ratios + np.sqrt(ratios * (ratios - 1))
