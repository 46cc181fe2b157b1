"""statsmodels' marginal effects, which move one column of the design at a time."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mrformula.analysis.estimates.reported import derived, estimated
from mrformula.analysis.margins.cells import population_of
from mrformula.analysis.margins.estimates import FIXED, Averages, through_jacobian
from mrformula.analysis.margins.means import derivatives
from mrformula.analysis.margins.population import Design
from mrformula.analysis.record import Record
from mrformula.errors import DataError, FormulaError, check_option, collected_warnings, listing
from mrformula.numerics.arrays import Array
from mrformula.numerics.families import Family

Where: TypeAlias = Literal["overall", "mean", "median", "zero", "all"]
Form: TypeAlias = Literal["dydx", "eyex", "dyex", "eydx"]
Values: TypeAlias = Mapping[int | str, float] | ArrayLike | None

FORMS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
PLACES = {
    "overall": "averaged over", "all": "for each of", "mean": "at the means of",
    "median": "at the medians of", "zero": "with every column at zero, in place of",
}  # fmt: skip


def column_effects(
    record: Record, at: Where, method: Form, atexog: Values, dummy: bool, count: bool
) -> tuple[Array, dict[str, str], Record | None]:
    """The effects, the options that made them and, unless they go row by row, their record."""
    check_option("at", at, PLACES)
    check_option("method", method, FORMS)
    if (dummy or count) and (method.endswith("ex") or at in ("median", "zero")):
        raise FormulaError(
            'dummy= and count= need method="dydx" or "eydx", and at="overall", "mean" or "all".'
        )
    with collected_warnings() if at == "all" else nullcontext():  # which takes no average
        population = population_of(record, by=None if at in ("all", "median") or count else ())
    design, encoding = population.design(), population.predictor.encoding
    varying = np.ptp(design.columns, axis=1) > 0
    if not varying.any():
        raise FormulaError("This model has no covariates, so it has no effects. Use mr_glm.")
    steps = [_step(column, dummy, count) for column in design.columns]
    design, weights = _placed(design, population.weights, at, atexog, varying, encoding.names)
    family, values, jacobian = population.predictor.family, [], []
    with np.errstate(all="ignore"):
        for j in np.flatnonzero(varying).tolist():
            effect, gradient = _effect(family, design, record.params, j, method, steps[j])
            values.append(effect if at == "all" else effect @ weights)
            jacobian.append(gradient @ weights)
    options: dict[str, str] = {"method": method, "at": at}
    if at == "all":
        return np.column_stack(values), options, None

    names = [encoding.names[j] for j in np.flatnonzero(varying)]
    notes = [f"Effects are {PLACES[at]} {population.description}. {FIXED}."]
    if atexog is not None:
        notes.append("The values in atexog replace the rows' own.")
    if _is_entangled(record):
        notes.append(
            "Each column is moved alone, as in statsmodels, which is not a variable's effect when "
            "it is in an interaction, a spline or a power. marginal_effects gives that."
        )
    findings = Averages("column", FORMS[method], [None], [{"column": name} for name in names])
    coefficients = estimated(replace(record, replicates=None))
    labels = findings.labelling(names).labels
    effects = through_jacobian(coefficients, np.array([values]), np.array(jacobian), labels)
    made = derived(record, effects, findings, "Marginal Effects", notes)
    return np.array(values), options, replace(made, source=None)


def _is_entangled(record: Record) -> bool:
    assert record.predictor is not None
    encoding = record.predictor.encoding
    used = [name for term in encoding.terms for factor in term for name in set(factor.variables)]
    has_basis = any(
        width > 1 and encoding.memories[term[0]].levels is None
        for term, width in zip(encoding.terms, encoding.widths, strict=True)
    )
    return has_basis or len(used) > len(set(used))


def _step(column: Array, dummy: bool, count: bool) -> Literal["dummy", "count"] | None:
    if np.isin(column, (0, 1)).all():
        return "dummy" if dummy else None
    return "count" if count and (column >= 0).all() and (column % 1 == 0).all() else None


def _placed(
    design: Design, weights: Array, at: Where, atexog: Values, varying: Array, names: list[str]
) -> tuple[Design, Array]:
    """The rows that the effects are taken at, and their weights."""
    columns, offset, weights = design.columns.copy(), design.offset, weights / weights.sum()
    typical = np.array([offset @ weights])
    if isinstance(atexog, Mapping):
        for key, value in atexog.items():
            if key not in names and key not in range(-len(names), len(names)):
                raise FormulaError(
                    f"atexog has the key {key!r}. Use positions, or {listing(names)}."
                )
            columns[names.index(key) if isinstance(key, str) else key] = value
    elif atexog is not None:
        columns = np.atleast_2d(np.asarray(atexog, dtype=float)).T
        if len(columns) != len(names):
            raise DataError(f"atexog needs a column for each of {listing(names)}.")
        size = columns.shape[1]
        offset, weights = typical.repeat(size), np.full(size, 1 / size)
    if at in ("overall", "all"):
        return Design(columns, offset), weights
    if at == "median":
        point = np.array([_median(column, weights) for column in columns])
    else:
        point = columns @ weights * (~varying if at == "zero" else 1)
    return Design(point[:, None], typical), np.ones(1)


def _median(values: Array, weights: Array) -> float:
    order = np.argsort(values)
    middle = np.searchsorted(np.cumsum(weights[order]), [0.5 - 1e-10, 0.5 + 1e-10])
    return float(values[order[middle]].mean())


def _effect(
    family: Family, design: Design, coef: Array, j: int, method: Form, step: str | None
) -> tuple[Array, Array]:
    """Column j's effect in each row, and its gradient (k, n) in the coefficients."""

    def response(columns: Array) -> tuple[Array, Array, Array]:
        mean, first, second = derivatives(family, coef @ columns + design.offset)
        if method.startswith("ey"):
            return np.log(mean), first / mean, second / mean - (first / mean) ** 2
        return mean, first, second

    if step is None:
        _, first, second = response(design.columns)
        size = design.columns[j] if method.endswith("ex") else 1.0
        gradient = design.columns * (second * size * coef[j])
        gradient[j] += first * size
        return first * size * coef[j], gradient
    low, high = design.columns.copy(), design.columns.copy()
    low[j], high[j] = (0, 1) if step == "dummy" else (low[j] - 1, high[j] + 1)
    (below, down, _), (above, up, _) = response(low), response(high)
    width = high[j] - low[j]
    return (above - below) / width, (high * up - low * down) / width
