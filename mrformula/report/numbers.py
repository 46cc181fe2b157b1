"""Estimates and intervals as a table or a plot prints them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrformula.numerics.arrays import Array

NO_ESTIMATE = "no estimate"


def number(value: float, digits: int) -> str:
    """To `digits` decimal places or, if that would hide it, significant figures."""
    would_vanish = 0 < abs(value) < 10.0**-digits
    return f"{value:.{digits}g}" if would_vanish or abs(value) >= 1e7 else f"{value:.{digits}f}"


def snapped(limits: ArrayLike, errors: ArrayLike) -> Array:
    """A limit that Holm's test cut off just past zero is printed as zero."""
    return np.where(np.abs(limits) < 1e-8 * np.asarray(errors), 0, limits)


def interval(row: Any, digits: int) -> str:
    """`row` has std_error, conf_low and conf_high."""
    limits = snapped([row.conf_low, row.conf_high], row.std_error)
    return f"[{', '.join(number(limit, digits) for limit in limits)}]"


def with_limits(row: Any, digits: int) -> str:
    """Such as "1.25 [1.12, 1.40]"."""
    if np.isnan(row.estimate):
        return NO_ESTIMATE
    estimate = number(row.estimate, digits)
    return estimate if np.isnan(row.std_error) else f"{estimate} {interval(row, digits)}"


def digits_for(errors: ArrayLike) -> int:
    """The decimal places that show two figures of a typical standard error."""
    values = np.asarray(errors, dtype=float)
    if not (values > 0).any():
        return 2
    return int(np.clip(1 - np.floor(np.log10(np.median(values[values > 0]))), 0, 6))
