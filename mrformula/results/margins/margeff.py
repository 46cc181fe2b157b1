"""statsmodels' marginal effects, which move one column of the design at a time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrformula.analysis.record import Record
from mrformula.errors import DataError, FormulaError, check_option, listing
from mrformula.numerics.arrays import Array
from mrformula.numerics.families import Family
from mrformula.report.summary import MRSummary
from mrformula.results.base import Results
from mrformula.results.margins.averaging import derivatives
from mrformula.results.margins.estimating import FIXED, derived
from mrformula.results.margins.population import Design, population_of
from mrformula.results.parts.findings import Averages
from mrformula.results.presentation import arms_of
from mrformula.results.storage import Storable

Where: TypeAlias = Literal["overall", "mean", "median", "zero", "all"]
Form: TypeAlias = Literal["dydx", "eyex", "dyex", "eydx"]
Values: TypeAlias = Mapping[int | str, float] | ArrayLike | None

FORMS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
PLACES = {
    "overall": "averaged over", "all": "for each of", "mean": "at the means of",
    "median": "at the medians of", "zero": "with every column at zero, in place of",
}  # fmt: skip


class ColumnEffects(Storable, kind="column effects"):
    """The result of `get_margeff`, with the names of statsmodels' `DiscreteMargins`.

    `margeff`, `margeff_se`, `margeff_cov`, `tvalues` and `pvalues` are arrays, with an entry for
    each column of the design but the constant.

    Examples
    --------
    >>> from mrformula import datasets, mr_glm
    >>> trial = datasets.load_simulated_trial()
    >>> mr_glm("cd496 ~ trt + age", trial, propensity="~ cd420").get_margeff().margeff_se.shape
    (2,)
    """

    def __init__(self, margeff: Array, options: dict[str, str], record: Record | None) -> None:
        self.margeff, self.margeff_options, self._record = margeff, options, record

    def _arguments(self) -> list[Any]:
        return [self.margeff, self.margeff_options, self._record]

    @property
    def _result(self) -> Results:
        if self._record is None:
            raise FormulaError('at="all" gives margeff alone. For inference, use at="overall".')
        return Results(self._record)

    @property
    def margeff_se(self) -> Array:
        """The standard errors, by the delta method."""
        return self._result.bse.to_numpy()

    @property
    def margeff_cov(self) -> Array:
        """The effects' covariance."""
        return self._result.cov_params().to_numpy()

    @property
    def tvalues(self) -> Array:
        """The test statistics for no effect."""
        return self._result.tvalues.to_numpy()

    @property
    def pvalues(self) -> Array:
        """Their two-sided p-values."""
        return self._result.pvalues.to_numpy()

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Confidence intervals.

        Parameters
        ----------
        alpha : float
            They cover 1 - alpha.

        Returns
        -------
        array
            A row for each effect, with its lower and upper limit.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), propensity="~ cd420")
        >>> fit.get_margeff().conf_int().shape
        (1, 2)
        """
        return self._result.conf_int(alpha).to_numpy()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects as a table.

        Parameters
        ----------
        alpha : float
            The intervals cover 1 - alpha.

        Returns
        -------
        DataFrame
            With statsmodels' columns, as it spells them.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), propensity="~ cd420")
        >>> list(fit.get_margeff().summary_frame().columns)
        ['dy/dx', 'Std. Err.', 'z', 'Pr(>|z|)', 'Conf. Int. Low', 'Cont. Int. Hi.']
        """
        result = self._result
        z = "t" if result.use_t else "z"
        columns = [FORMS[self.margeff_options["method"]], "Std. Err.", z, f"Pr(>|{z}|)"]
        table = result.summary_frame(alpha).iloc[:, :6].rename_axis(None)
        return table.set_axis([*columns, "Conf. Int. Low", "Cont. Int. Hi."], axis=1)

    def summary(self, alpha: float = 0.05) -> MRSummary:
        """The effects, ready to print.

        Parameters
        ----------
        alpha : float
            The intervals cover 1 - alpha.

        Returns
        -------
        Summary
            With `as_text()`, `as_html()` and `as_latex()`.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), propensity="~ cd420")
        >>> "dy/dx" in fit.get_margeff().summary().as_text()
        True
        """
        return self._result.summary(alpha=alpha)

    def __repr__(self) -> str:
        return repr(self.margeff if self._record is None else self._result)


def column_effects(
    record: Record, at: Where, method: Form, atexog: Values, dummy: bool, count: bool
) -> ColumnEffects:
    check_option("at", at, PLACES)
    check_option("method", method, FORMS)
    if (dummy or count) and (method.endswith("ex") or at in ("median", "zero")):
        raise FormulaError(
            'dummy= and count= need method="dydx" or "eydx", and at="overall", "mean" or "all".'
        )
    if arms_of(record):
        raise FormulaError("mr_ate's params are marginal effects already. Use those.")
    if len(record.quantiles) > 1:
        raise FormulaError("get_margeff takes one quantile at a time. Use marginal_effects.")
    population = population_of(record)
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
        return ColumnEffects(np.column_stack(values), options, None)

    names = [encoding.names[j] for j in np.flatnonzero(varying)]
    notes = [f"Effects are {PLACES[at]} {population.description}. {FIXED}"]
    if atexog is not None:
        notes.append("The values in atexog replace the rows' own.")
    if _is_entangled(record):
        notes.append(
            "Each column is moved alone, as in statsmodels, which is not a variable's effect when "
            "it is in an interaction, a spline or a power. marginal_effects gives that."
        )
    found = Averages("column", FORMS[method], [None], [{"column": name} for name in names])
    record = replace(record, replicates=None)
    about = names, np.array([values]), np.array(jacobian), found, notes
    return ColumnEffects(np.array(values), options, derived(record, "Marginal Effects", *about))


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
