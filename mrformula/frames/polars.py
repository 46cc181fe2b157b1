"""polars' columns as pandas'. Its own conversion, which narwhals calls too, needs pyarrow."""

from typing import Any

import numpy as np
import pandas as pd


def is_polars(value: Any, kind: str) -> bool:
    """Whether `value` is polars' "DataFrame" or "Series", without importing polars."""
    return any(
        each.__module__.startswith("polars") and each.__name__ == kind
        for each in type(value).__mro__
    )


def from_polars(column: Any) -> Any:
    """Any column, however odd its type: one that no formula uses must not stop a fit."""
    dtype, kind = column.dtype, type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(column.to_list())
    if kind == "Datetime" and dtype.time_zone:
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(dtype.time_zone).array
    if dtype.is_nested() or kind in ("Int128", "UInt128"):
        return np.fromiter(column.to_list(), dtype=object, count=len(column))
    if kind in ("Int64", "UInt64") and column.null_count() and (column.max() or 0) >= 2**53:
        return pd.array(column.to_list(), dtype=kind)  # floats would merge long codes
    return column.to_numpy()
