"""Telling sampling error from rounding error, which ties and exact fits leave in its place."""

from dataclasses import replace

import numpy as np

from mrformula.inference.refits import Covariance
from mrformula.numerics.arrays import Array
from mrformula.solving.equation import Aside
from mrformula.solving.fit import Fit

OF_SPREAD, OF_LEVEL = 1e-9, 1e-13  # the precision of an estimate, against the response
FEWEST_TIES = 5


def resolution(fit: Fit) -> Array:
    """For each parameter, the size below which a change in it is rounding error."""
    problem, sizes = fit.problem, []
    spread = problem.y[problem.steps[0].observed].std()
    for output in fit.estimate.outputs:
        level = np.linalg.norm(output.stage.coef)
        size = OF_LEVEL * level + OF_SPREAD * (spread if problem.main.family.is_linear else level)
        sizes.append(size * np.linalg.norm(output.loading, axis=1))
    return np.concatenate(sizes)


def without_rounding_error(fit: Fit, covariance: Covariance) -> Covariance:
    """A variance at the level of rounding is zero, which no test then divides by."""
    is_real = ~(np.sqrt(np.abs(np.diag(covariance.matrix))) <= resolution(fit))
    if is_real.all():
        return covariance
    matrix = covariance.matrix * np.outer(is_real, is_real)
    if fit.problem.n_shares and is_real.any():  # the task names the level that an arm lacks
        return replace(covariance, matrix=matrix)
    outputs = fit.estimate.outputs
    tested = is_real[np.concatenate([[not isinstance(x, Aside)] * len(x.loading) for x in outputs])]
    if tested.all():
        return replace(covariance, matrix=matrix)
    caution = (
        f"{(~tested).sum()} of the {len(tested)} estimates do not vary from one sample to the "
        "next beyond rounding error. Their standard errors are zero, and they have no test of "
        f"their own. {_cause(fit)}"
    )
    others = covariance.cautions if is_real.any() else []
    return replace(covariance, matrix=matrix, cautions=[*others, caution])


def _cause(fit: Fit) -> str:
    problem = fit.problem
    constant = [step for step in problem.steps if np.ptp(problem.y[step.observed]) == 0]
    has_visits = len(problem.steps) > 1 and not problem.has_arms
    if not constant:
        example = ", as at a baseline visit among the responses" if has_visits else ""
        return f"That comes from tied responses or an exact fit{example}."
    fact = f"Everyone in {' and in '.join(x.description for x in constant)} has the same response"
    if problem.has_arms:
        remedy = ' For a difference of proportions, use conf_int(method="score").'
        return (
            f"{fact}, as when there is no event. A comparison with such an arm leaves out its "
            "uncertainty, so the interval is too narrow and the p-value too small."
            f"{remedy if problem.is_proportion else ''}"
        )
    return f"{fact}, as at a baseline visit." if has_visits else f"{fact}."


def rounded(fit: Fit, params: Array) -> Array:
    """Estimates (..., p) without their rounding error, so that tied quantiles are equal."""
    digits = -np.ceil(np.log10(resolution(fit) + 1e-300)).astype(int)
    return np.stack(
        [np.round(params[..., j], each) + 0.0 for j, each in enumerate(digits)], axis=-1
    )


def tied_share(fit: Fit, weights: Array) -> float:
    """The weight of the responses tied at a fitted quantile, if it is more than sampling noise."""
    problem, largest = fit.problem, 0.0
    pairs = ((row, step) for row in weights for step in problem.steps)
    for output, (row, step) in zip(fit.estimate.outputs, pairs, strict=True):
        y, seen_weights = problem.y[step.observed], row[step.observed]
        residuals = y - problem.main.on(step.observed).predictor(output.stage.coef)[0]
        below = seen_weights[residuals < 0].sum()
        # A response whose value many share makes ties, whether or not the fit passes through them.
        order = np.argsort(y)
        typical = y[order][min(np.searchsorted(np.cumsum(seen_weights[order]), below), len(y) - 1)]
        for is_tied, spared in (
            (np.abs(residuals) <= 1e-7 * y.std(), problem.main.basis.size),
            (y == typical, 1),
        ):
            share = seen_weights[is_tied].sum()
            if (
                is_tied.sum() >= spared + FEWEST_TIES
                and share > np.sqrt(seen_weights @ seen_weights) / 2
            ):
                largest = max(largest, float(share))
    return largest
