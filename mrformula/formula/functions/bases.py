"""Scalings, polynomials and splines: R's own bases, built on the rows that they first see."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from scipy.interpolate import BSpline

from mrformula.errors import DataWarning, warn
from mrformula.formula.functions.numeric import quantiles
from mrformula.frames.columns import as_numbers
from mrformula.numerics.arrays import Array

CUBIC = 3
State = dict[str, Any]


def _standardize(
    x: Any, center: Any = True, rescale: Any = True, ddof: int = 0, *, _state: State
) -> Array:
    x = as_numbers(x)
    if not _state:
        _state["center"] = np.nanmean(x, axis=0) if center is True else as_numbers(center)[()]
        squares = np.nansum((x - _state["center"]) ** 2, axis=0)
        spread = np.sqrt(squares / ((~np.isnan(x)).sum(axis=0) - ddof))
        given = 1.0 if rescale is False else as_numbers(rescale)
        _state["scale"] = spread if rescale is True else given
    return (x - _state["center"]) / _state["scale"]


def _scale(x: Any, center: Any = True, scale: Any = True, *, _state: State) -> Array:
    return _standardize(x, center, scale, 1, _state=_state)


def _from_formulaic(name: str, x: Any, *args: Any, **kwargs: Any) -> Array:
    result = TRANSFORMS[name](as_numbers(x), *args, **kwargs)
    return np.column_stack(list(result.values())) if isinstance(result, dict) else np.array(result)


def _poly(
    x: Any, *more: Any, degree: int = 1, raw: bool = False, simple: bool = False, _state: State
) -> Array:
    if more and not np.ndim(more[0]):
        degree, raw, more = more[0], more[1] if len(more) > 1 else raw, ()
    if degree < 1 or degree != int(degree):
        raise ValueError("the degree must be a whole number of at least 1")
    columns = np.column_stack([as_numbers(each) for each in (x, *more)]).T
    if len(columns) == 1:
        return _powers(columns[0], int(degree), raw, _state)
    # In several variables: every product of total degree up to `degree`, the first the fastest.
    bases = [
        [1, *_powers(column, int(degree), raw, _state.setdefault(str(place), {})).T]
        for place, column in enumerate(columns)
    ]
    wanted = (each[::-1] for each in product(range(int(degree) + 1), repeat=len(bases)))
    return np.column_stack(
        [
            np.prod([basis[power] for basis, power in zip(bases, each, strict=True) if power], 0)
            for each in wanted
            if 0 < sum(each) <= degree
        ]
    )


def _powers(x: Array, degree: int, raw: bool, state: State) -> Array:
    if not state and not raw and degree >= len(np.unique(x[~np.isnan(x)])):
        raise ValueError("the degree must be less than the number of distinct values")
    return _from_formulaic("poly", x, degree, raw, _state=state)


def _knots(x: Array, count: int, knots: Any, boundary: Any) -> tuple[Array, Array]:
    """The two boundary knots, and the inner ones: those given, or `count` quantiles."""
    x = x[~np.isnan(x)]
    ends = np.sort(np.ravel([x.min(), x.max()] if boundary is None else as_numbers(boundary)))
    if len(ends) != 2 or ends[0] == ends[1]:
        raise ValueError("a spline needs two distinct values, and two Boundary.knots")
    if knots is None:
        if count < 0:
            raise ValueError(f"df is too small; raise it by {-count}")
        inside = x[(ends[0] <= x) & (x <= ends[1])]
        return ends, quantiles(inside, np.linspace(0, 1, count + 2)[1:-1])
    inner = np.sort(as_numbers(knots).ravel())
    if not ((ends[0] <= inner) & (inner <= ends[1])).all():
        raise ValueError(
            f"its knots must lie between {ends[0]:g} and {ends[1]:g}; remove the others, or widen "
            "that range with Boundary.knots=c(low, high)"
        )
    return ends, inner


def _splines(sequence: Array, degree: int) -> Any:
    """All the B-splines on a sequence of knots, as one function."""
    return BSpline(sequence, np.eye(len(sequence) - degree - 1), degree)


def _sequence(ends: Array, inner: Array, degree: int) -> Array:
    return np.pad([ends[0], *inner, ends[1]], degree, mode="edge")


def _bs(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = CUBIC,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    _state: State,
    **patsys: Any,
) -> Array:
    """patsy's include_intercept, lower_bound and upper_bound are understood too."""
    x, degree = as_numbers(x), int(degree)
    intercept = patsys.pop("include_intercept", intercept)
    if _state:
        _warn_of_extrapolation(x, _state["lower_bound"], _state["upper_bound"])
    # A state without a "sequence" was made by formulaic, and its coefficients belong to that basis.
    if patsys or (_state and "sequence" not in _state):
        if Boundary_knots is not None:
            raise ValueError(f"give Boundary.knots or {', '.join(patsys)}, not both")
        inner = None if knots is None else np.atleast_1d(knots)
        inner = inner if _state or inner is None else np.sort(inner)
        options = {"extrapolation": "extend", **patsys}
        return _from_formulaic("bs", x, df, inner, degree, intercept, _state=_state, **options)
    if not _state:
        count = 0 if df is None else int(df) - degree - intercept
        ends, inner = _knots(x, count, knots, Boundary_knots)
        sequence = _sequence(ends, inner, degree)
        _state.update(sequence=sequence, lower_bound=ends[0], upper_bound=ends[1])
    # Splines that start on the upper boundary are zero, and the rest take their limits there.
    sequence = _state["sequence"]
    n_empty = int((sequence == sequence[-1]).sum()) - degree - 1
    basis = _splines(sequence[: len(sequence) - n_empty], degree)(x)
    return np.pad(basis, [(0, 0), (0, n_empty)])[:, 0 if intercept else 1 :]


def _warn_of_extrapolation(x: Array, lower: float, upper: float) -> None:
    if outside := int(np.sum((x < lower) | (x > upper))):
        warn(
            f"{outside} values lie outside the range {lower:g} to {upper:g} on which bs() was "
            "built, and the spline is extrapolated. Use ns(), which is linear out there.",
            DataWarning,
        )


def _ns(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    _state: State,
) -> Array:
    """Cubic B-splines, combined so that they are straight at the boundary knots and beyond."""
    if _state and "sequence" not in _state:  # saved with the centred basis of the first release
        inner = None if knots is None else np.atleast_1d(knots)
        return _from_formulaic("cr", x, knots=inner, constraints="center", _state=_state)
    x = as_numbers(x)
    if not _state:
        ends, inner = _knots(x, 0 if df is None else int(df) - 1 - intercept, knots, Boundary_knots)
        _state["sequence"] = _sequence(ends, _below(inner, ends[1]), CUBIC)
    splines, ends = _splines(_state["sequence"], CUBIC), _state["sequence"][[0, -1]]
    nearest = np.clip(x, *ends)
    basis = splines(nearest) + (x - nearest)[:, None] * splines(nearest, 1)
    first = 0 if intercept else 1
    straight = np.linalg.qr(splines(ends, 2)[:, first:].T, mode="complete")[0][:, 2:]
    return basis[:, first:] @ straight


def _below(inner: Array, upper: float) -> Array:
    """A natural spline is undefined with an inner knot on its upper boundary, and R stops."""
    if tied := int((inner == upper).sum()):
        warn(
            f"ns() has {tied} of its {len(inner)} knots on the largest value, {upper:g}, and gets "
            f"{tied} fewer columns without them. Choose them yourself with knots=c(...).",
            DataWarning,
        )
    return inner[inner < upper]


FUNCTIONS: dict[str, Callable[..., Array]] = {
    "center": lambda x, *, _state: _standardize(x, rescale=False, _state=_state),
    "scale": _scale,
    "standardize": _standardize,
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
    "cr": partial(_from_formulaic, "cr"),
    "cc": partial(_from_formulaic, "cc"),
}
