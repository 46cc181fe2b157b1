"""Each arm's own estimate and, for a proportion, the simple sample that would be as precise."""

from __future__ import annotations

import numpy as np

from mrformula.analysis.record import Record
from mrformula.inference.estimates import Estimates
from mrformula.inference.labels import ArmEstimate

FEW_EVENTS = 10  # whose variance is too unsure to credit an arm with more subjects than it has
NO_EVENT = 1e-3


def arm_estimates(record: Record, levels: Estimates) -> list[ArmEstimate]:
    """One for each of `levels`, which are the record's own."""
    values, counts = levels.scale.shown(levels.values), [label.count for label in levels.labels]
    described = list(zip(values.tolist(), counts, strict=True))
    errors = levels.errors
    if not levels.are_proportions or record.pooled or None in counts:
        return [ArmEstimate(value, count) for value, count in described]
    if _is_a_simple_sample(record):
        return [ArmEstimate(value, count, effective_size=count) for value, count in described]

    subjects = np.array(counts, dtype=float)
    events = subjects * np.minimum(values, 1 - values)
    with np.errstate(all="ignore"):
        sizes = values * (1 - values) / errors**2
    sizes = np.where(events < FEW_EVENTS, np.minimum(sizes, subjects), sizes)
    # Without an event there is no variance to go by, but the weights and the other arms tell.
    is_empty, share = events < NO_EVENT, (record.ess or record.nobs) / record.nobs
    if record.df is not None and not is_empty.all():  # clusters cost more than the weights show
        share = min(share, np.mean((sizes / subjects)[~is_empty]))
    sizes, errors = np.where(is_empty, share * subjects, sizes), np.where(is_empty, 0, errors)
    return [
        ArmEstimate(value, count, float(size), float(error))
        if np.isfinite(size)
        else ArmEstimate(value, count)
        for (value, count), size, error in zip(described, sizes, errors, strict=True)
    ]


def _is_a_simple_sample(record: Record) -> bool:
    """Whether each estimate is the plain share of independent subjects, none of them missing."""
    if record.source is not None:
        return _is_a_simple_sample(record.source)
    spec, predictor = record.spec, record.predictor
    if spec is None or record.ess is None:
        return False
    has_covariates = predictor is not None and len(predictor.encoding.memories) > 1
    is_adjusted = any(spec.models.values()) or spec.balance or has_covariates
    has_design = spec.allocation or record.df is not None or not np.isclose(record.ess, record.nobs)
    return record.nobs_complete == record.nobs and not (is_adjusted or has_design)
