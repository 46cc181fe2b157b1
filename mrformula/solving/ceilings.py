"""A ceiling on predictions that run away, as exp(b x) does along a covariate with a long tail.

One such prediction swamps every other row, and with them a right propensity model. But a right
model often predicts a few times the largest response observed, and a ceiling would bias it. So the
ceiling comes down only where the respondents refute the curve, or it leaves them far behind.
"""

from dataclasses import dataclass

import numpy as np

from mrformula.numerics import dual
from mrformula.numerics.arrays import Array
from mrformula.numerics.dual import Rowwise, value_of
from mrformula.numerics.families import Family
from mrformula.problem.problem import Problem
from mrformula.solving.solver import Solver

BEYOND, FAR_BEYOND = 2, 10  # times the largest response observed
REFUTED = 2.5  # a z statistic


@dataclass(frozen=True)
class Curve:
    """A fit of `y` on some of a problem's rows, which goes on to predict others."""

    problem: Problem
    label: str
    family: Family
    offset: Array | None
    y: Rowwise
    fitted: slice
    predicted: slice

    def bounded(self, solver: Solver, eta: Rowwise, weights: Rowwise | None) -> Rowwise:
        """The linear predictor of the solver's latest step, under the full fit's ceiling."""
        if not self.family.can_run_away:
            return eta
        warm_start = solver.latest_warm_start
        if not solver.is_refit:
            fit_weights = solver.weights_on(self.fitted, weights)[0]
            warm_start["ceiling"] = self.ceiling(solver, value_of(eta)[0], fit_weights)
        if self.family.direction < 0:
            return dual.clipped(eta, warm_start["ceiling"], np.inf)
        return dual.clipped(eta, -np.inf, warm_start["ceiling"])

    def ceiling(self, solver: Solver, eta: Array, weights: Array) -> Array:
        """On the link's scale. If the fit does not run away, it is one that only a refit meets."""
        link, direction, largest = self.family.link, self.family.direction, self._largest()
        if not (largest > 0).all():
            return np.array(direction * np.inf)

        def passes(limit: Array) -> bool:
            return bool((direction * (eta - limit))[self.predicted].max() > 0)

        if not passes(link(BEYOND * largest)):
            return link(FAR_BEYOND * largest)
        offset = 0.0 if self.offset is None else self.offset
        less_offset = eta - offset
        reach = self._reach_of_main_model(less_offset, link(largest) - offset)
        near, far = (link(times * largest) + reach for times in (BEYOND, FAR_BEYOND))
        if not (
            passes(far) or (passes(near) and self._flattening(eta, less_offset, weights) > REFUTED)
        ):
            return far
        solver.log.bounded.add(self.label)
        solver.log.note(
            f"Some predictions of {self.label} ran away from the data, so they were bounded by the "
            f"largest {'rate' if largest.ndim else 'response'} observed. If one of its covariates "
            "has a long tail, try that covariate's logarithm."
        )
        return link(largest) + reach

    def _largest(self) -> Array:
        """The largest response observed or, under an offset, each row's at the largest rate."""
        is_rate = self.family.link_name == "log" and self.family.name != "binomial"
        if self.offset is None or not is_rate:
            return np.array(self.problem.y[self.fitted].max())
        exposure = np.exp(self.offset)
        return (self.problem.y / exposure)[self.fitted].max() * exposure

    def _reach_of_main_model(self, eta: Array, top: Array) -> Array | float:
        """How far the main formula's own covariates take each row past the respondents, or `top`.

        The main model extrapolates that far too, so a lower ceiling would bend its slopes.
        """
        main = self.problem.main
        if main.family.link_name != self.family.link_name or self.family.direction < 0:
            return 0.0
        design = main.basis.columns.T
        along = design @ np.linalg.lstsq(design[self.fitted], eta[self.fitted], rcond=1e-8)[0]
        return np.maximum(along - np.minimum(along[self.fitted].max(), top), 0)

    def _flattening(self, eta: Array, less_offset: Array, weights: Array) -> float:
        """The robust score test that the response rises less steeply in the fit's top quarter."""
        family, eta, less_offset = self.family, eta[self.fitted], less_offset[self.fitted]
        y = np.ravel(value_of(self.y))[self.fitted]
        scores = weights * value_of(dual.score_at(family, eta, y))
        slope = family.slope(eta, family.mean(eta))
        information = weights * value_of(dual.times_multiplier(family, eta, slope))
        rising = family.direction * less_offset
        bend = np.minimum(rising, np.quantile(rising, 0.75))
        line = np.array([np.ones_like(less_offset), less_offset - less_offset.mean()])
        weighted = line * np.nan_to_num(information)
        bend -= np.linalg.lstsq(weighted @ line.T, weighted @ bend, rcond=None)[0] @ line
        if np.abs(bend).max() < 1e-6 * np.ptp(less_offset):  # too few distinct values to bend
            return 0.0
        return float(family.direction * (bend @ scores) / np.linalg.norm(bend * scores))
