"""Results of the weighting estimators, with their diagnostics."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mrformula.analysis import diagnostics
from mrformula.analysis.departures import Delta
from mrformula.analysis.run import recompile
from mrformula.errors import FormulaError, check_count, listing
from mrformula.inference.parallel import Runner
from mrformula.report import plots
from mrformula.results.base import Results
from mrformula.results.presentation import contrast_jacobian, reported_values, scale_of
from mrformula.results.sensitivity import Sensitivity, sensitivity
from mrformula.tasks.cel.task import Bandwidths
from mrformula.tasks.treatment.problem import Arms

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MRResults(Results, kind="fit"):
    """The result of `mr_glm`, `mr_mean` or `mr_quantreg`."""

    @property
    def weights(self) -> pd.Series | pd.DataFrame:
        """On the caller's index: zero for incomplete rows, and summing to one in each arm."""
        return self._by_row(self._rows.weights, self._rows.index)

    @property
    def ess(self) -> float:
        """The effective sample size 1 / sum(w^2), added over arms."""
        assert self._record.ess is not None
        return self._record.ess

    @property
    def patterns(self) -> pd.DataFrame | None:
        """Where covariates were modelled: which were observed together, and in how many rows."""
        table = self._record.tables.get("patterns")
        return None if table is None else table.copy()

    def balance(self, variables: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Standardised differences of the respondents (or each arm's) from the full sample.

        The columns are `before` and `after` weighting. `variables` is a one-sided formula or a
        list of columns; the default is those of the models, but in `mr_ate` not those of
        the `missing_` models, which may follow treatment.
        """
        return diagnostics.balance_table(self._record, variables)

    def drop_one(self) -> pd.DataFrame:
        """The estimates without each candidate in turn, below the fit itself."""
        report = partial(reported_values, self._record)
        return diagnostics.drop_one_table(self._record, report, list(self.params.index))

    def influential(self, count: int = 10) -> pd.DataFrame:
        """The most influential rows, with the first-order change in each term without them.

        `variance_share` is a row's largest share of the variance of any combination of the terms.
        Rows are judged one by one, also in a fit with clusters.
        """
        check_count("count", count, 1)
        report = partial(reported_values, self._record)
        return diagnostics.influence_table(self._record, count, report, list(self.params.index))

    def sensitivity(
        self,
        delta: Delta,
        by: str | None = None,
        *,
        alpha: float = 0.05,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Sensitivity:
        """Estimates if non-respondents' mean differed by `delta` from that of like respondents.

        Parameters
        ----------
        delta : number, list of numbers, or dict
            Departures on the scale of the response. A dict gives the levels of `by` their own,
            and zero to those it leaves out.
        by : str, optional
            A column, such as the arm, whose levels depart differently. Every combination of the
            levels' values is tried.
        """
        return sensitivity(self._record, delta, by, alpha, Runner(n_jobs, progress))

    def plot_weights(self, ax: Axes | None = None) -> Axes:
        """The respondents' weights in order of size. Returns the matplotlib axes."""
        compiled = recompile(self._record)[1]
        problem = compiled.problem
        weights = diagnostics.central_weights(self._record)[compiled.positions]
        names = ["Respondents" if step.arm is None else f"Arm {step.arm}" for step in problem.steps]
        pairs = zip(names, problem.steps, strict=True)
        return plots.weights({name: weights[step.observed] for name, step in pairs}, ax)

    def plot_balance(
        self, variables: str | Sequence[str] | None = None, ax: Axes | None = None
    ) -> Axes:
        """A love plot of `balance(variables)`. Returns the matplotlib axes."""
        return plots.balance(self.balance(variables), ax)

    def plot_overlap(self, ax: Axes | None = None, *, model: int = 1, arm: object = None) -> Axes:
        """Histograms of one propensity model's fitted values. Returns the matplotlib axes.

        They are those of observed and missing rows or, for a treatment, each arm's probability of
        being in `arm` (by default the last). Models are numbered from 1.
        """
        task, compiled = recompile(self._record)
        problem, sample = compiled.problem, compiled.problem.first_steps[0]
        levels = [step.arm for step in problem.steps if step.arm is not None]
        if model not in range(1, len(sample.propensity) + 1) or not (levels or sample.has_gaps):
            raise FormulaError(
                f"This fit has no fitted propensity model {model!r}. Choose another with model=, "
                "or see plot_weights()."
            )
        if arm is not None and arm not in levels:
            raise FormulaError(f"arm={arm!r} is not an arm. Use one of {listing(levels)}.")
        chosen, code = sample.propensity[model - 1], -1 if arm is None else levels.index(arm)
        fitted = task.fit(problem).probabilities(chosen)[code]
        if levels:
            groups = {f"Arm {step.arm}": fitted[step.at_risk] for step in problem.steps}
            return plots.overlap(groups, f"being in arm {levels[code]}", chosen.name, ax)
        groups = {"Observed": fitted[sample.observed], "Missing": fitted[sample.observed.stop :]}
        return plots.overlap(groups, "being observed", chosen.name, ax)


class TreatmentResults(MRResults, kind="treatment"):
    """The result of `mr_ate`: one parameter for each contrast with the reference arm."""

    @property
    def _arms(self) -> Arms:
        assert isinstance(self._record.findings, Arms)
        return self._record.findings

    @property
    def reference(self) -> object:
        """The reference arm."""
        return self._arms.levels[self._arms.reference]

    @property
    def arm_means(self) -> pd.Series:
        """Each arm's mean, or quantile, by its level. `arms` has their standard errors."""
        arms, quantiles = self._arms, self._record.quantiles
        index = pd.Index(arms.levels, name=arms.treatment)
        if len(quantiles) > 1:
            index = pd.MultiIndex.from_product([quantiles, index], names=["q", arms.treatment])
        return pd.Series(self._record.params.copy(), index)

    @property
    def arms(self) -> Results:
        """The arms' means as results of their own, for intervals and tests across arms."""
        return Results(replace(self._record, title="Arm Means", findings=None, notes=[]))

    def cov_joint(self) -> pd.DataFrame:
        """The covariance of the arms' means and the contrasts together."""
        record, contrasts = self._record, contrast_jacobian(self._record)
        if scale_of(record) != "difference":
            contrasts = contrasts * self._results.params[:, None]
        jacobian, names = np.vstack([np.eye(len(record.params)), contrasts]), self.params.index
        names = [*record.names, *names]
        return pd.DataFrame(jacobian @ record.cov @ jacobian.T, names, names)


class CELResults(MRResults, kind="cel"):
    """The result of `cel_glm`."""

    @property
    def bandwidth(self) -> float | None:
        """In standard deviations of each continuous covariate; None if there is none."""
        found = self._record.findings
        return found.chosen if isinstance(found, Bandwidths) else None

    @property
    def bandwidth_curve(self) -> pd.Series:
        """The cross-validation criterion by bandwidth; NaN where the fit did not converge."""
        found = self._record.findings
        curve = found.curve if isinstance(found, Bandwidths) else {}
        return pd.Series(curve, dtype=float, name="criterion").rename_axis("bandwidth").sort_index()
