"""Newcombe's (1998) interval for a difference of two proportions, from each one's Wilson limits."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import stats
from statsmodels.stats.proportion import proportion_confint

from mrformula.analysis.estimates.reported import contrasted, reported
from mrformula.analysis.estimates.wald import WaldResults, critical_value
from mrformula.analysis.margins.estimates import Averages
from mrformula.analysis.record import Record
from mrformula.errors import FormulaError
from mrformula.inference.estimates import against
from mrformula.inference.labels import ArmEstimate, Label
from mrformula.inference.scales import DIFFERENCE
from mrformula.numerics.arrays import Array


def score_intervals(record: Record, tests: WaldResults, alpha: float) -> Array:
    """They are one-sided, or adjusted for multiplicity, wherever Wald's `tests` are."""
    estimates, wald = reported(record), tests.conf_int(alpha)
    pairs = [label.arms for label in _with_sizes(record)]
    is_known = all(len(x) == 2 and x[0].effective_size and x[1].effective_size for x in pairs)
    if estimates.scale.is_ratio or not is_known:
        raise FormulaError(
            'method="score" is for a difference of two proportions or risks, with its standard '
            "error. That comes from mr_ate with a binary outcome, from mr_survival with "
            'measure="risk", or from the marginal_effects() of a binomial regression.'
        )
    intervals = []
    for pair, value, error, limits in zip(
        pairs, estimates.values, estimates.errors, wald, strict=True
    ):
        reach = np.abs(limits - value)[np.isfinite(limits)]
        critical = reach.max() / error if error > 0 else critical_value(alpha, record.df)
        below, above = _distances(pair[0], pair[1], error, critical)
        intervals.append(np.where(np.isinf(limits), limits, [value - below, value + above]))
    return np.array(intervals)


def _with_sizes(record: Record) -> list[Label]:
    """The reported labels. A marginal effect's are those of the contrasts of its marginal means."""
    margins, source = record.findings, record.source
    if not isinstance(margins, Averages) or margins.reference is None or source is None:
        return reported(record).labels
    as_means = replace(margins, request=margins.request | {"scale": None})
    means = as_means.derivation(source)(source)
    return contrasted(means, against(margins.reference), DIFFERENCE).labels


def _distances(
    level: ArmEstimate, reference: ArmEstimate, error: float, critical: float
) -> tuple[float, float]:
    """From the difference down to its lower limit, and up to its upper."""
    (level_down, level_up), (reference_down, reference_up) = (
        _wilson_distances(arm, critical) for arm in (level, reference)
    )
    correlation = 0.0
    if level.std_error and reference.std_error:  # as shared covariates and strata make it
        covariance = (level.std_error**2 + reference.std_error**2 - error**2) / 2
        correlation = float(np.clip(covariance / level.std_error / reference.std_error, -1, 1))

    def combined(one: float, other: float) -> float:
        return float(np.sqrt(max(one**2 + other**2 - 2 * correlation * one * other, 0)))

    return combined(level_down, reference_up), combined(level_up, reference_down)


def _wilson_distances(arm: ArmEstimate, critical: float) -> tuple[float, float]:
    assert arm.effective_size is not None
    share, size = float(np.clip(arm.estimate, 0, 1)), arm.effective_size
    low, high = proportion_confint(share * size, size, 2 * stats.norm.sf(critical), "wilson")
    return share - low, high - share
