"""Pooling any fits by Rubin's rules, with the formula and rows that they share."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mrformula.analysis.estimates.foreign import (
    family_of,
    labelling_of_any,
    record_of,
    response_of_fit,
    row_count,
    term_names,
)
from mrformula.analysis.estimates.reported import labelling_of, reported
from mrformula.analysis.estimates.units import UNKNOWN
from mrformula.analysis.margins.cells import population_of
from mrformula.analysis.margins.population import Population, variables_of
from mrformula.analysis.record import Predictor, Record, pooled_record
from mrformula.errors import DataError, collected_warnings, listing
from mrformula.formula.encoding import depends_on_other_rows, encode
from mrformula.formula.logarithms import log_base_of_response
from mrformula.formula.parsing import parse
from mrformula.frames.table import Table
from mrformula.inference.labels import ArmEstimate, Label, units_of
from mrformula.inference.rubin import Pooled
from mrformula.numerics.arrays import Array
from mrformula.problem.gaps import MAIN
from mrformula.problem.inputs import Inputs
from mrformula.tasks.findings import Labelled, Labelling


def pool_fits(results: Iterable[Any], df_complete: float | None) -> Record:
    estimates, covariances, dfs = [], [], []
    labellings: list[Labelling] = []
    shared, first = SharedModel(), None
    for result in results:
        _check_poolable(result)
        labellings.append(labelling_of_any(result))
        estimand = _estimand(result, labellings[-1])
        first = first or estimand
        _refuse_another_estimand(len(labellings), estimand, first)
        # Ours are held on the scale of their tests, where a ratio is its logarithm.
        tested = reported(record) if (record := record_of(result)) else None
        estimates.append(np.asarray(tested.values if tested else result.params, dtype=float))
        covariances.append(np.asarray(tested.covariance if tested else result.cov_params()))
        dfs.append(_residual_df(result))
        shared.add(result)
    if len(estimates) < 2:
        raise DataError(f"Pooling needs at least 2 fits, not {len(estimates)}. Impute more often.")
    if not (np.isfinite(estimates).all() and np.isfinite(covariances).all()):
        raise DataError("A fit has estimates or variances that are not finite. Check each fit.")
    df = min(dfs) if df_complete is None else df_complete
    pooled = Pooled.of(np.array(estimates), np.array(covariances, dtype=float), float(df))
    is_clustered = record.df is not None if record else getattr(result, "cov_type", "") == "cluster"
    pooled, response = replace(pooled, has_design_df=is_clustered), response_of_fit(result)
    predictor, inputs = shared.model()
    return replace(
        pooled_record(pooled, response, term_names(result), row_count(result) or 0),
        findings=Labelled(_pooled_labelling(labellings)),
        proportions=bool(tested and tested.are_proportions),
        log_base=record.log_base if record else log_base_of_response(response),
        predictor=predictor,
        inputs=inputs,
    )


def _check_poolable(result: Any) -> None:
    term_names(result)
    if not hasattr(result, "cov_params"):
        raise DataError(
            f"{type(result).__name__} has no cov_params() to pool. Pass fitted results."
        )
    if (record := record_of(result)) and record.pooled:
        raise DataError(
            "These results are pooled already, and Rubin's rules do not apply twice. If all the "
            "completed data sets were drawn independently, pool all their fits at once."
        )


def _estimand(result: Any, labelling: Labelling) -> dict[str, Any]:
    """All that is known of what a fit estimates, under the words that a message has for it."""
    record, labels = record_of(result), labelling.labels
    estimand = {
        "response": response_of_fit(result),
        "terms": [label.name for label in labels],
        "units": units_of(labels),
        "reference": list(dict.fromkeys(x.reference for x in labels if x.reference is not None)),
        "options": labelling.settings | labelling.fixed,
        "assumption": record and record.assumption and record.assumption.in_words(),
        "tests": vars(labelling.hypotheses),
    }
    if estimand["units"] == UNKNOWN:
        del estimand["units"]
    return estimand


def _refuse_another_estimand(number: int, estimand: dict[str, Any], first: dict[str, Any]) -> None:
    if any(estimand[key] != first[key] for key in ("response", "terms")):
        raise DataError(
            f"Fit {number} is of {estimand['response']!r} and has {listing(estimand['terms'])}, "
            f"but the first is of {first['response']!r} and has {listing(first['terms'])}. Fit the "
            "same model, with the same levels, to every data set."
        )
    for key in (key for key in first if estimand.get(key, first[key]) != first[key]):
        raise DataError(
            f"Fit {number} and the first estimate different things. They differ in their {key}: "
            f"{estimand[key]!r} against {first[key]!r}. Make the same call on every data set."
        )


def _pooled_labelling(labellings: list[Labelling]) -> Labelling:
    """The fits' own, with each arm's estimate and count averaged over them."""
    labels = []
    for alike in zip(*(labelling.labels for labelling in labellings), strict=True):
        arms = [
            ArmEstimate(float(np.mean([x.estimate for x in side])), _mean_count(side))
            for side in zip(*(label.arms for label in alike), strict=False)
        ]
        labels.append(replace(alike[0], count=_mean_count(alike), arms=tuple(arms)))
    return replace(labellings[0], labels=labels, df=None)


def _mean_count(counted: Sequence[Label | ArmEstimate]) -> int | None:
    counts = [each.count for each in counted if each.count is not None]
    return round(sum(counts) / len(counts)) if counts else None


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
