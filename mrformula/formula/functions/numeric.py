"""Functions of numbers: row by row, and summaries of a column."""

import builtins
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mrformula.frames.columns import as_numbers, counted
from mrformula.numerics.arrays import Array

NORMAL_MAD = 1.4826


def _like(x: Any, result: Any) -> Any:
    """A Series stays one, so that pandas' methods can follow the call."""
    return pd.Series(result, x.index) if isinstance(x, pd.Series) else result


def _row_by_row(function: Callable[[Array], Array], x: Any) -> Any:
    """With one argument only: NumPy would take a second for the place to write the result."""
    return _like(x, function(as_numbers(x)))


def _log(x: Any, base: Any = np.e) -> Any:
    if np.ndim(base) == 0 and base in (2, 10):  # exact at powers, which floor() relies on
        return _row_by_row(np.log2 if base == 2 else np.log10, x)
    return _like(x, np.log(as_numbers(x)) / np.log(as_numbers(base)))


def _round(x: Any, digits: int = 0) -> Any:
    """The nearer of the two candidates as they are stored, and the even one at a tie."""
    values, unit = as_numbers(x), 10.0**digits
    size = np.abs(values)
    below = np.floor(size * unit)
    down, up = below / unit, np.ceil(size * unit) / unit
    is_down = (size - down < up - size) | ((size - down == up - size) & (below % 2 == 0))
    rounded = np.sign(values) * np.where(is_down, down, up)
    if not rounded.ndim:
        return int(rounded) if digits <= 0 else float(rounded)
    return _like(x, rounded)


def _signif(x: Any, digits: int = 6) -> Array:
    values = as_numbers(x)
    places = digits - 1 - np.floor(np.log10(np.abs(np.where(values == 0, 1, values))))
    up, down = 10 ** np.maximum(places, 0), 10 ** np.maximum(-places, 0)
    return np.round(values * up / down) * down / up


def _parallel(pair: np.ufunc, skipping: np.ufunc, *values: Any, na_rm: bool = False) -> Any:
    return _like(values[0], reduce(skipping if na_rm else pair, map(as_numbers, values)))


def _pooled(values: tuple[Any, ...], na_rm: bool) -> Array:
    pooled = np.concatenate([as_numbers(each).ravel() for each in values])
    return pooled[~np.isnan(pooled)] if na_rm else pooled


def _of_all(name: str, *values: Any, na_rm: bool = False) -> Any:
    """Of Python's own values it is Python's function: sum([a, b]) adds two columns row by row."""
    if all(isinstance(each, int | list | tuple | range | Iterator) for each in values):
        return getattr(builtins, name)(values[0] if len(values) == 1 else values)
    pooled = _pooled(values, na_rm)
    return getattr(np, name)(pooled) if len(pooled) else np.nan


def _of_one(summary: Callable[[Array], Any], x: Any, *, na_rm: bool = False) -> Any:
    values = _pooled((x,), na_rm)
    return summary(values) if len(values) else np.nan


def _variance(x: Array) -> float:
    return float(x.var(ddof=1)) if len(x) > 1 else np.nan


def _mean(x: Any, trim: float = 0, na_rm: bool = False) -> float:
    values = np.sort(_pooled((x,), na_rm))
    if not len(values) or np.isnan(values[-1]):
        return np.nan
    cut = min(int(len(values) * trim), (len(values) - 1) // 2)
    return float(values[cut : len(values) - cut].mean())


def _range(*values: Any, na_rm: bool = False) -> Any:
    if all(isinstance(each, int) for each in values):
        return range(*values)  # Python's
    pooled = _pooled(values, na_rm)
    return np.array([pooled.min(), pooled.max()])


def quantiles(x: Array, probs: Any) -> Array:
    """R's default quantiles, rounded as R rounds them: a row may lie exactly on one."""
    ordered, position = np.sort(x), 1 + (len(x) - 1) * np.asarray(probs, dtype=float)
    share = position - np.floor(position)
    low, high = (ordered[end(position).astype(int) - 1] for end in (np.floor, np.ceil))
    return np.where(low == high, low, (1 - share) * low + share * high)


_QUANTILE_TYPES = {
    1: "inverted_cdf", 2: "averaged_inverted_cdf", 4: "interpolated_inverted_cdf", 5: "hazen",
    6: "weibull", 8: "median_unbiased", 9: "normal_unbiased",
}  # fmt: skip


def quantile(
    x: Any,
    probs: Any = (0, 0.25, 0.5, 0.75, 1),
    na_rm: bool = False,
    names: bool = True,
    type: int = 7,
    *,
    _state: dict[str, Any],
) -> Any:
    if not _state:
        values, probs = _pooled((x,), na_rm), as_numbers(probs)
        if np.isnan(values).any():
            raise ValueError("quantile() meets gaps; add na.rm=TRUE")
        if ((probs < 0) | (probs > 1 + 1e-14)).any():
            raise ValueError("probs must lie between 0 and 1")
        if type != 7 and type not in _QUANTILE_TYPES:
            raise ValueError(f"type={type} is not available; leave it out")
        method: Any = _QUANTILE_TYPES.get(type)
        quantiles_of = partial(np.quantile, method=method) if method else quantiles
        _state["quantiles"] = np.asarray(quantiles_of(values, np.minimum(probs, 1)))
    return _state["quantiles"][()]


def _rank(x: Any, *, ties_method: str = "average") -> Array:
    if np.isnan(values := as_numbers(x)).any():
        raise ValueError("rank() meets gaps")
    return pd.Series(values).rank(method=ties_method).to_numpy()


def _across(summary: str, x: Any, na_rm: bool = False) -> Array:
    return getattr(pd.DataFrame(as_numbers(x)), summary)(axis=1, skipna=na_rm).to_numpy()


def _dnorm(x: Any, mean: Any = 0, sd: Any = 1) -> Array:
    return np.exp(-(((as_numbers(x) - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))


_SAME_IN_NUMPY = "exp expm1 sqrt log2 log10 log1p sin cos tan sinh cosh tanh floor trunc sign"
_ROW_BY_ROW = {
    **{name: getattr(np, name) for name in _SAME_IN_NUMPY.split()},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
    **{f"a{name}h": getattr(np, f"arc{name}h") for name in ("sin", "cos", "tan")},
    "ceiling": np.ceil,
    "cumsum": np.cumsum,
    "gamma": special.gamma,
    "lgamma": special.gammaln,
    "digamma": special.digamma,
    "factorial": lambda x: special.gamma(x + 1),
    "lfactorial": lambda x: special.gammaln(x + 1),
}

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: partial(_row_by_row, function) for name, function in _ROW_BY_ROW.items()},
    "abs": lambda x: abs(counted(x)),  # which leaves a duration one
    "log": _log,
    "logb": _log,
    "round": _round,
    "signif": _signif,
    "atan2": lambda y, x: np.arctan2(as_numbers(y), as_numbers(x)),
    "choose": lambda n, k: special.binom(as_numbers(n), as_numbers(k)),
    "plogis": lambda q, location=0, scale=1: special.expit((as_numbers(q) - location) / scale),
    "qlogis": lambda p, location=0, scale=1: location + scale * special.logit(as_numbers(p)),
    "pnorm": lambda q, mean=0, sd=1: special.ndtr((as_numbers(q) - mean) / sd),
    "qnorm": lambda p, mean=0, sd=1: mean + sd * special.ndtri(as_numbers(p)),
    "dnorm": _dnorm,
    "pmin": partial(_parallel, np.minimum, np.fmin),
    "pmax": partial(_parallel, np.maximum, np.fmax),
    "rowSums": partial(_across, "sum"),
    "rowMeans": partial(_across, "mean"),
    "rank": _rank,
    **{name: partial(_of_all, name) for name in ("min", "max", "sum")},
    "range": _range,
    "mean": _mean,
    "median": partial(_of_one, np.median),
    "var": partial(_of_one, _variance),
    "sd": partial(_of_one, lambda x: np.sqrt(_variance(x))),
    "IQR": partial(_of_one, lambda x: np.ptp(np.quantile(x, [0.25, 0.75]))),
    "mad": partial(_of_one, lambda x: NORMAL_MAD * np.median(np.abs(x - np.median(x)))),
}
