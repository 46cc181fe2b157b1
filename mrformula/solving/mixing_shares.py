"""Each candidate's share of a mixture: Li, Gu and Liu (2020), Algorithms 1 and 2.

The work is a few passes over (replicates, rows) for each model but the first, which leads are
measured from. A batch is in single precision, which is far finer than a bootstrap needs.
"""

from collections.abc import Sequence

import numpy as np

from mrformula.numerics.arrays import Array, dot_each

# Algorithm 2's lambda, times the least residual variance. At 0.5 the loss is a normal likelihood.
RATES = (0.02, 0.1, 0.5, 2.5)
LEAST_PROBABILITY = 1e-12
LEAST_LEAD = -60.0  # a share below its exponential is nothing, and subnormal numbers are slow


def _leads(gains: list[Array], precision: type) -> tuple[Array, Array]:
    """Equations 9 and 10: log weights less the first model's, before each row and at the end."""
    size, length = gains[0].shape
    totals = np.zeros((len(gains) - 1, size, length + 1), precision)
    for total, gain in zip(totals, gains[1:], strict=True):
        total[:, 1:] = np.cumsum(gain - gains[0], axis=-1, dtype=float)
    return totals[..., :-1], totals[..., -1].astype(float)


def _shares(leads: Array, rate: float = 1.0) -> Array:
    """Those of every model but the first."""
    if len(leads) == 1:
        odds = np.clip(leads * -rate, LEAST_LEAD, -LEAST_LEAD)
        np.exp(odds, out=odds)
        odds += 1
        return np.reciprocal(odds, out=odds)
    best = np.maximum(leads.max(axis=0), 0)
    shares, first = (np.exp(np.maximum(rate * (each - best), LEAST_LEAD)) for each in (leads, 0))
    return shares / (first + shares.sum(axis=0))


def _with_first(shares: Array) -> Array:
    return np.vstack([np.maximum(1 - shares.sum(axis=0, dtype=float), 0), shares])


def _precision(weights: Array) -> type:
    return np.float32 if len(weights) > 1 else float


def by_likelihood(
    y: Array, fitted: Sequence[Sequence[Array]], weights: Array, is_final: bool = False
) -> Array:
    """Algorithm 1: (models, B), from each model's fit (B, rows) of each column of y."""
    precision, gains = _precision(weights), []
    y, weights = y.astype(precision), weights.astype(precision)
    for columns in fitted:
        if len(y) == 1:
            of_observed = np.abs(columns[0] - (1 - y[0]))
        else:
            of_observed = np.sum(
                [is_class * each for is_class, each in zip(y, columns, strict=True)], axis=0
            )
        gains.append(weights * np.log(np.maximum(of_observed, LEAST_PROBABILITY)))
    leads, final = _leads(gains, precision)
    return _with_first(
        _shares(final) if is_final else dot_each(_shares(leads), weights) / weights.sum(axis=-1)
    )


def by_squared_error(
    y: Array, fitted: Sequence[Sequence[Array]], weights: Array, is_final: bool = False
) -> Array:
    """Algorithm 2, with lambda cross-validated by predicting each row from those before it."""
    precision, unit = _precision(weights), 1 / (float(y.std()) or 1.0)
    residuals = [((y[0] - only) * unit).astype(precision) for (only,) in fitted]
    weights = weights.astype(precision)
    losses, size = [weights * residual**2 for residual in residuals], weights.sum(axis=-1)
    totals = np.array([loss.sum(axis=-1) for loss in losses])
    variance = (np.maximum(totals.min(axis=0), 1e-12 * totals.max(axis=0) + 1e-30) / size)[:, None]
    leads, final = _leads([loss / -variance for loss in losses], precision)
    averages, errors = [], []
    differences = [residual - residuals[0] for residual in residuals[1:]]
    for rate in RATES:
        shares = _shares(leads, rate)
        averages.append(_shares(final, rate) if is_final else dot_each(shares, weights) / size)
        mixed = sum(map(np.multiply, shares, differences), residuals[0])
        errors.append(dot_each(mixed * mixed, weights))
    best = np.argmin(errors, axis=0)
    return _with_first(np.take_along_axis(np.array(averages), best[None, None], axis=0)[0])
