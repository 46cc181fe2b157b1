"""The result of `mr_gee`, whose diagnostics go visit by visit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from mrformula.analysis.balance import Stage, Variables
from mrformula.errors import FormulaError, check_count, check_option
from mrformula.numerics.arrays import Array
from mrformula.progress import with_progress
from mrformula.report.plots import diagnostics, dropout
from mrformula.results.dropout import balance, tables
from mrformula.results.estimates import check_alpha
from mrformula.results.fitted import MRResults
from mrformula.results.prediction import design_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class DropoutResults(MRResults, kind="dropout"):
    """The result of `mr_gee`.

    `nobs` counts every subject at every visit, and `weights` sum to one at each visit.

    Examples
    --------
    >>> from mrformula import datasets, mr_gee
    >>> trial = datasets.simulate_longitudinal_trial(200, rng=1)
    >>> fit = mr_gee("score ~ week * arm", trial, groups="patient", time="week",
    ...              propensity="~ lag(side_effects)")
    >>> fit.nobs, fit.weights.groupby(trial["week"]).sum().round(6).tolist()
    (800, [1.0, 1.0, 1.0, 1.0])
    """

    @property
    def candidates(self) -> pd.DataFrame:
        """Each candidate at each visit where subjects were lost.

        An outcome model is fitted there for that visit's response and each later one, and its
        figures are averages over those fits.
        """
        return super().candidates.rename(columns={"arm": "visit"})

    @with_progress
    def attendance(self, by: str | None = None) -> pd.DataFrame:
        """Who was seen at each visit.

        Parameters
        ----------
        by : str, optional
            A column that puts subjects in groups, such as the arm.

        Returns
        -------
        DataFrame
            The subjects `at_risk`, who were in the study before the visit, are split into `seen`,
            `missed` (but seen later) and `dropped_out`. `share_seen` is of all subjects, and `ess`
            is the effective sample size of the weighted subjects seen.

        Examples
        --------
        >>> from mrformula import datasets, mr_gee
        >>> trial = datasets.simulate_longitudinal_trial(200, rng=1)
        >>> fit = mr_gee("score ~ week * arm", trial, groups="patient", time="week", method="cc")
        >>> int(fit.attendance("arm").loc[("drug", 2), "seen"])
        100
        """
        return tables.attendance_table(self._record, by)

    @with_progress
    def visit_means(self, by: str | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The mean response at each visit, as observed and as adjusted for dropout.

        The adjustment uses the fit's candidates but not its main formula, so the two means differ
        by dropout alone. For the main model's means, see `marginal_means`.

        Parameters
        ----------
        by : str, optional
            A column that puts subjects in groups, such as the arm.
        alpha : float
            The intervals cover 1 - alpha.

        Returns
        -------
        DataFrame
            The means `observed` and `adjusted`, with the latter's standard error and interval.

        Examples
        --------
        >>> from mrformula import datasets, mr_gee
        >>> trial = datasets.simulate_longitudinal_trial(200, rng=1)
        >>> fit = mr_gee("score ~ week * arm", trial, groups="patient", time="week",
        ...              outcome="~ . + lag(score) + lag(side_effects)")
        >>> last = fit.visit_means("arm").loc[("drug", 8)]
        >>> bool(last["adjusted"] > last["observed"])
        True
        """
        check_alpha(alpha)
        return tables.means_table(self._record, by, alpha)

    @with_progress
    def plot_means(
        self, by: str | None = None, ax: Axes | None = None, *, alpha: float = 0.05
    ) -> Axes:
        """The table of `visit_means` as curves over time.

        Parameters
        ----------
        by, alpha
            As in `visit_means`.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> from mrformula import datasets, mr_gee
        >>> trial = datasets.simulate_longitudinal_trial(200, rng=1)
        >>> fit = mr_gee("score ~ week * arm", trial, groups="patient", time="week",
        ...              outcome="~ . + lag(score) + lag(side_effects)")
        >>> fit.plot_means("arm").get_xlabel()
        'week'
        """
        label = f"Mean {self._record.response}, with {100 * (1 - alpha):g}% interval"
        return dropout.means(self.visit_means(by, alpha=alpha), label, ax)

    @with_progress
    def balance(self, variables: Variables = None, *, stage: Stage = None) -> pd.DataFrame:
        """How far those seen at each visit are from the whole sample, in standard deviations.

        The whole sample's earlier values are not all known, so for lag() and history() the
        weighted subjects who were still in the study stand for it.

        Parameters
        ----------
        variables : str or list of str, optional
            Columns, or a one-sided formula as for a candidate. A column that changes over time
            stands for its lag(). The default is the response and the variables of the models.
        stage : None
            There is one stage.

        Returns
        -------
        DataFrame
            The columns `before` and `after` weighting, for each visit that someone missed.

        Examples
        --------
        >>> from mrformula import datasets, mr_gee
        >>> trial = datasets.simulate_longitudinal_trial(200, rng=1)
        >>> fit = mr_gee("score ~ week * arm", trial, groups="patient", time="week",
        ...              propensity="~ lag(side_effects)")
        >>> list(fit.balance("~ baseline + history(score)").loc[6].index)
        ['baseline', 'lag(score)', 'lag(score, 2)']
        """
        _check_stage(stage)
        return balance.balance_table(self._record, variables)

    @with_progress
    def influential(self, count: int = 10) -> pd.DataFrame:
        """The subjects who move the estimates most.

        Parameters
        ----------
        count : int
            How many to list.

        Returns
        -------
        DataFrame
            By subject: the visits seen, the largest weight, the largest share of the variance of
            any combination of the terms, and roughly how each term changes without the subject.

        Examples
        --------
        >>> from mrformula import datasets, mr_gee
        >>> trial = datasets.simulate_longitudinal_trial(200, rng=1)
        >>> fit = mr_gee("score ~ week * arm", trial, groups="patient", time="week", method="cc")
        >>> fit.influential(3).index.name
        'patient'
        """
        check_count("count", count, 1)
        return tables.influence_table(self._record, count)

    @with_progress
    def plot_weights(self, ax: Axes | None = None) -> Axes:
        """The weights of those seen at each visit, in order of size.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> from mrformula import datasets, mr_gee
        >>> trial = datasets.simulate_longitudinal_trial(200, rng=1)
        >>> fit = mr_gee("score ~ week * arm", trial, groups="patient", time="week",
        ...              propensity="~ lag(side_effects)", cov_type="none")
        >>> fit.plot_weights().get_title()
        'Weights'
        """
        compiled = tables.visits_of(self._record)
        schedule, weights = compiled.panel.schedule, tables.weights_by_visit(self._record, compiled)
        by_visit = zip(schedule.visits, weights, schedule.seen, strict=True)
        return diagnostics.weights({f"Visit {name}": own[seen] for name, own, seen in by_visit}, ax)

    @with_progress
    def plot_balance(
        self, variables: Variables = None, ax: Axes | None = None, *, stage: Stage = None
    ) -> Axes:
        """The table of `balance` as a plot.

        Parameters
        ----------
        variables, stage
            As in `balance`.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> from mrformula import datasets, mr_gee
        >>> trial = datasets.simulate_longitudinal_trial(200, rng=1)
        >>> fit = mr_gee("score ~ week * arm", trial, groups="patient", time="week",
        ...              propensity="~ lag(side_effects)", cov_type="none")
        >>> fit.plot_balance().get_title()
        'Balance'
        """
        return diagnostics.balance(self.balance(variables, stage=stage), "the whole sample", ax)

    @with_progress
    def plot_overlap(
        self, ax: Axes | None = None, *, model: int = 1, arm: object = None, stage: Stage = None
    ) -> Axes:
        """A propensity model's probabilities of staying, at each visit.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        model : int
            Which propensity model, counted from 1.
        arm, stage : None
            These are for `mr_ate`.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> from mrformula import datasets, mr_gee
        >>> trial = datasets.simulate_longitudinal_trial(200, rng=1)
        >>> fit = mr_gee("score ~ week * arm", trial, groups="patient", time="week",
        ...              propensity="~ lag(side_effects)", cov_type="none")
        >>> fit.plot_overlap().get_xlabel()
        'Fitted probability of staying'
        """
        _check_stage(stage)
        if arm is not None:
            raise FormulaError("arm= is for mr_ate. This plot has a panel for each visit.")
        name, panels = balance.chances_of_staying(self._record, model)
        return diagnostics.overlap(panels, "staying", name, ax)

    def _design(self, exog: Any, transform: bool, offset: Any) -> tuple[pd.Index, Array, Array]:
        """The fit's own rows are those of the grid, since a missed visit's row may be blank."""
        if exog is not None or self._record.inputs is None:
            return super()._design(exog, transform, offset)
        return design_for(tables.with_carried_values(self._record), None, offset)


def _check_stage(stage: Stage) -> None:
    if stage is not None:
        check_option("stage", stage, ["missing"])
