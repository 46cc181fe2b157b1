"""Reading results that may come from statsmodels rather than from this package."""

from typing import Any

import numpy as np
import pandas as pd

from mrformula.errors import DataError


def term_names(result: Any) -> list[str]:
    """The names of `params`, which some of statsmodels' results give as a bare array."""
    if np.ndim(getattr(result, "params", 0)) != 1:
        raise DataError(
            f"This takes fitted results with a vector of params, and {type(result).__name__} has "
            "none. Pass what .fit() returns, for a model of one equation."
        )
    if isinstance(result.params, pd.Series):
        return [str(name) for name in result.params.index]
    names = list(getattr(getattr(result, "model", None), "exog_names", None) or [])
    size = len(result.params)
    return names if len(names) == size else [f"x{j}" for j in range(size)]


def row_count(result: Any) -> int | None:
    endog = getattr(getattr(result, "model", None), "endog", None)
    count = getattr(result, "nobs", None if endog is None else len(endog))
    return None if count is None else int(count)
