"""Results of the weighting estimators, with their diagnostics."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from mrformula.analysis import diagnostics, survey_weights
from mrformula.analysis.balance import Stage, Variables, balance_of
from mrformula.analysis.departures import Delta
from mrformula.errors import check_count
from mrformula.inference.parallel import Runner
from mrformula.progress import with_progress
from mrformula.results.base import Results
from mrformula.results.margins.methods import ModelResults
from mrformula.results.parts.plotting import Plotting
from mrformula.results.presentation import contrast_jacobian, reported_values, scale_of
from mrformula.results.sensitivity import Sensitivity, sensitivity
from mrformula.tasks.cel import Bandwidths
from mrformula.tasks.treatment.arms import Arms


class MRResults(ModelResults, Plotting, kind="fit"):
    """The result of `mr_glm`, `mr_mean` or `mr_quantreg`.

    It has statsmodels' estimates, tests and summaries, marginal means, and diagnostics of the
    weights. These estimators have no likelihood, so there is no AIC or R-squared.

    Examples
    --------
    >>> from mrformula import datasets, mr_glm
    >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), propensity="~ cd420")
    >>> fit.nobs, fit.nobs_complete
    (2139, 1392)
    """

    @property
    def weights(self) -> pd.Series | pd.DataFrame:
        """On the caller's index: zero for incomplete rows, and summing to one in each arm."""
        return self._by_row(self._rows.weights, self._rows.index)

    @property
    def ess(self) -> float:
        """The effective sample size: how many equally weighted rows would be as precise.

        It is 1 / sum(w^2), added over arms.
        """
        assert self._record.ess is not None
        return self._record.ess

    @with_progress
    def balance(self, variables: Variables = None, *, stage: Stage = None) -> pd.DataFrame:
        """How far the respondents' means are from the full sample's, in standard deviations.

        After weighting they should be near zero; beyond 0.1 is the usual sign of trouble.

        Parameters
        ----------
        variables : str or list of str, optional
            Columns, or a one-sided formula. The default is the variables of the models.
        stage : {"treatment", "missing"}, optional
            In `mr_ate`, which selection to look at: into the arms, or from each arm to its
            respondents. The default is "treatment". In a randomised trial with dropout, it is
            "missing" for the variables that the treatment stage does not use, since treatment may
            have changed them.

        Returns
        -------
        DataFrame
            The columns `before` and `after` weighting, for each variable and any arm.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420", outcome="~ . + cd420")
        >>> bool(abs(fit.balance().loc["cd420", "after"]) < 0.1)
        True
        """
        return balance_of(self._record, variables, stage).table

    @with_progress
    def drop_one(self) -> pd.DataFrame:
        """The estimates without each candidate in turn. A large change shows which they rest on.

        Returns
        -------
        DataFrame
            A row for each candidate, below the fit's own estimates, and a column for each term.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420", outcome="~ . + cd420")
        >>> list(fit.drop_one().index)
        ['(none)', 'propensity model 1', 'outcome model 1']
        """
        report = partial(reported_values, self._record)
        return diagnostics.drop_one_table(self._record, report, list(self.params.index))

    @with_progress
    def influential(self, count: int = 10) -> pd.DataFrame:
        """The rows that move the estimates most. Each is judged alone, even with clusters.

        Parameters
        ----------
        count : int
            How many to list.

        Returns
        -------
        DataFrame
            On the data's index: whether the row was observed, its weight, its largest share of the
            variance of any combination of the terms, and roughly how each term changes without it.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420", outcome="~ . + cd420")
        >>> list(fit.influential(3).columns)
        ['observed', 'weight', 'variance_share', 'change in Intercept', 'change in trt']
        """
        check_count("count", count, 1)
        report = partial(reported_values, self._record)
        return diagnostics.influence_table(self._record, count, report, list(self.params.index))

    @with_progress
    def sensitivity(
        self,
        delta: Delta,
        by: str | None = None,
        *,
        term: str | None = None,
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
        term : str, optional
            The term to print and plot. The default is the only one apart from the intercept, or
            else the one that `by` names.
        alpha : float
            The intervals cover 1 - alpha.
        n_jobs, progress
            As in `mr_glm`.

        Returns
        -------
        Sensitivity
            With `summary()`, `summary_frame()`, `tipping_point()` and `plot()`.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420", outcome="~ . + cd420")
        >>> treated_only = fit.sensitivity({1: [-200, -100, 0]}, by="trt")
        >>> -200 < treated_only.tipping_point() < 0
        True
        """
        runner = Runner(n_jobs)
        return sensitivity(self._record, delta, by, term, alpha, runner)

    @with_progress
    def survey_weights(self, *, replicates: bool = True) -> pd.DataFrame:
        """The weights adjusted for non-response and scaled to the population, for other software.

        Parameters
        ----------
        replicates : bool
            Whether to add replicate weights, in each of which the whole adjustment is redone.

        Returns
        -------
        DataFrame
            On the data's index, with the columns `weight`, `replicate_1`, `replicate_2` and so on.
            `attrs["replicate_scale"]` has each replicate's factor in the variance.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420", outcome="~ . + cd420")
        >>> round(fit.survey_weights(replicates=False)["weight"].sum())
        2139
        """
        return survey_weights.survey_weights(self._record, replicates, Runner())


class TreatmentResults(MRResults, kind="treatment"):
    """The result of `mr_ate`: one parameter for each contrast with the reference arm.

    Examples
    --------
    >>> from mrformula import datasets, mr_ate
    >>> trial = datasets.load_simulated_trial()
    >>> effect = mr_ate("cd496 ~ trt", trial, missing_propensity="~ cd420")
    >>> list(effect.arms.params.index)
    ['trt[0]', 'trt[1]']
    """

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
        """The covariance of the arms' means and the contrasts together.

        Returns
        -------
        DataFrame
            The means first, and then the contrasts.

        Examples
        --------
        >>> from mrformula import datasets, mr_ate
        >>> trial = datasets.load_simulated_trial()
        >>> effect = mr_ate("cd496 ~ trt", trial, missing_propensity="~ cd420")
        >>> list(effect.cov_joint().index)
        ['trt[0]', 'trt[1]', 'trt']
        """
        record, contrasts = self._record, contrast_jacobian(self._record)
        if scale_of(record) != "difference":
            contrasts = contrasts * self._results.params[:, None]
        jacobian, names = np.vstack([np.eye(len(record.params)), contrasts]), self.params.index
        names = [*record.names, *names]
        return pd.DataFrame(jacobian @ record.cov @ jacobian.T, names, names)


class CELResults(MRResults, kind="cel"):
    """The result of `cel_glm`.

    Examples
    --------
    >>> from mrformula import cel_glm, datasets
    >>> trial = datasets.load_simulated_trial().head(300)
    >>> options = {"method": "ipw", "bandwidth": 0.6, "cov_type": "sandwich"}
    >>> cel_glm("cd496 ~ cd40", trial, propensity="~ cd420", **options).bandwidth
    0.6
    """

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
