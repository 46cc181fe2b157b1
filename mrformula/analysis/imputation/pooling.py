"""Pooling any fits by Rubin's rules, with the formula and rows that they share."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mrformula.analysis.estimates.foreign import (
    family_of,
    labelling_of_any,
    record_of,
    row_count,
    term_names,
)
from mrformula.analysis.estimates.reported import labelling_of, reported
from mrformula.analysis.margins.cells import population_of
from mrformula.analysis.margins.population import Population, variables_of
from mrformula.analysis.record import Predictor, Record, pooled_record
from mrformula.errors import DataError, collected_warnings, listing
from mrformula.formula.encoding import depends_on_other_rows, encode
from mrformula.formula.parsing import parse
from mrformula.frames.table import Table
from mrformula.inference.rubin import Pooled
from mrformula.numerics.arrays import Array
from mrformula.problem.gaps import MAIN
from mrformula.problem.inputs import Inputs
from mrformula.tasks.findings import Labelled


def pool_fits(results: Iterable[Any], df_complete: float | None) -> Record:
    estimates: list[Array] = []
    covariances, dfs = [], []
    names: list[str] = []
    shared = SharedModel()
    for result in results:
        terms = _response_and_terms(result)
        names = names or terms
        if terms != names:
            raise DataError(
                f"Fit {len(estimates) + 1} is of {terms[0]!r} and has {listing(terms[1:])}, "
                f"but the first is of {names[0]!r} and has {listing(names[1:])}. Fit the same "
                "model, with the same levels, to every data set."
            )
        estimates.append(np.asarray(result.params, dtype=float))
        covariances.append(np.asarray(result.cov_params(), dtype=float))
        dfs.append(_residual_df(result))
        shared.add(result)
    if len(estimates) < 2:
        raise DataError(f"Pooling needs at least 2 fits, not {len(estimates)}. Impute more often.")
    if not (np.isfinite(estimates).all() and np.isfinite(covariances).all()):
        raise DataError("A fit has estimates or variances that are not finite. Check each fit.")
    df = min(dfs) if df_complete is None else df_complete
    pooled = Pooled.of(np.array(estimates), np.array(covariances), float(df))
    ours = record_of(result)
    is_clustered = ours.df is not None if ours else getattr(result, "cov_type", "") == "cluster"
    pooled = replace(pooled, has_design_df=is_clustered)
    record = pooled_record(pooled, names[0], names[1:], row_count(result) or 0)
    predictor, inputs = shared.model()
    return replace(
        record,
        findings=Labelled(replace(labelling_of_any(result), df=None)),
        proportions=bool(ours and reported(ours).are_proportions),
        predictor=predictor,
        inputs=inputs,
    )


def _response_and_terms(result: Any) -> list[str]:
    terms = term_names(result)
    if not hasattr(result, "cov_params"):
        raise DataError(
            f"{type(result).__name__} has no cov_params() to pool. Pass fitted results."
        )
    if (record := record_of(result)) and reported(record).scale.is_ratio:
        raise DataError(
            "Rubin's rules need estimates that are roughly normal, and ratios are not. Pool each "
            "fit's .arms, or pool the regressions and then call marginal_effects."
        )
    return [str(getattr(getattr(result, "model", None), "endog_names", "y")), *terms]


def _residual_df(result: Any) -> float:
    """Cluster-robust fits keep their smaller degrees of freedom under another name."""
    return float(getattr(result, "df_resid_inference", getattr(result, "df_resid", np.inf)))


@dataclass
class SharedModel:
    """Reads fits one at a time. It is empty unless one formula gives every fit's own design."""

    parts: list[Population] = field(default_factory=list)
    is_shared: bool = True

    def add(self, result: Any) -> None:
        try:
            with collected_warnings():
                self.is_shared = self.is_shared and self._accepts(result)
        except Exception:  # any model may come here; if it cannot be read, its estimates still pool
            self.is_shared = False

    def _accepts(self, result: Any) -> bool:
        first = self.parts[0].predictor if self.parts else None
        design = _ours(record) if (record := record_of(result)) else _theirs(result, first)
        if design is None:
            return False
        part, columns = design
        predictor = first or part.predictor
        again = predictor.encoding.apply(part.table, MAIN).columns
        covariates = Table(part.table.frame[variables_of(predictor)], predictor.namespace)
        self.parts.append(Population(predictor, covariates, part.weights, part.offset))
        return (
            again.shape == columns.shape
            and np.allclose(again, columns, rtol=1e-9, atol=1e-12)
            and predictor.family.link_name == part.predictor.family.link_name
            and (part.offset is None) == (self.parts[0].offset is None)
        )

    def model(self) -> tuple[Predictor | None, Inputs | None]:
        if not self.is_shared:
            return None, None
        first = self.parts[0]
        is_repeated = all(
            each.table.frame.equals(first.table.frame)
            and np.array_equal(each.weights, first.weights)
            and (np.array_equal(np.asarray(each.offset), np.asarray(first.offset)))
            for each in self.parts
        )
        parts = self.parts[:1] if is_repeated else self.parts
        frame = pd.concat([each.table.frame for each in parts], ignore_index=True)
        per_row = {"weights": pd.Series(np.concatenate([each.weights for each in parts]))}
        if offsets := [each.offset for each in parts if each.offset is not None]:
            per_row["offset"] = pd.Series(np.concatenate(offsets))
        return first.predictor, Inputs(frame, first.predictor.namespace, per_row)


def _ours(record: Record) -> tuple[Population, Array] | None:
    if labelling_of(record).arms or record.quantiles:
        return None
    population = population_of(record)
    return population, population.design().columns


def _theirs(result: Any, known: Predictor | None) -> tuple[Population, Array] | None:
    model: Any = getattr(result, "model", None)
    family, data = family_of(model), getattr(model, "data", None)
    formula, frame = getattr(model, "formula", None), getattr(data, "frame", None)
    if family is None or not isinstance(formula, str) or not isinstance(frame, pd.DataFrame):
        return None
    size = len(model.exog)
    # Such weights may be precisions or sampling weights, and the average depends on which.
    is_weighted = any(np.ptp(_or(model, name, 1)) for name in ("weights", "var_weights"))
    if len(frame) != size and frame.index.is_unique:  # statsmodels drops incomplete rows
        frame = frame[frame.index.isin(model.data.row_labels)]
    if is_weighted or len(frame) != size or model.exog.shape[1] != len(result.params):
        return None
    table, offset = Table(frame, {}), _or(model, "offset", 0) + _or(model, "exposure", 0)
    has_offset = bool(np.any(offset))
    if known is None:
        encoding = encode(parse(formula, table.names), table, "patsy", MAIN)[0]
        unportable = depends_on_other_rows(encoding, table, MAIN)
    else:
        encoding, unportable = known.encoding, known.unportable
    predictor = Predictor(encoding, family, {}, has_offset, None, unportable)
    weights = _or(model, "freq_weights", 1) * np.ones(size)
    offset = offset * np.ones(size) if has_offset else None
    return Population(predictor, table, weights, offset), model.exog.T


def _or(model: Any, name: str, default: float) -> Any:
    value = getattr(model, name, None)
    return default if value is None else np.asarray(value, dtype=float)
