"""The result of a weighting estimator, with its diagnostics."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd
from typing_extensions import Self

from mrformula.analysis.diagnostics import survey_weights
from mrformula.analysis.diagnostics import weights as diagnostics
from mrformula.analysis.diagnostics.balance import SelectionStage, Variables, balance_of
from mrformula.analysis.diagnostics.fitted_candidates import FittedCandidates
from mrformula.analysis.diagnostics.table_one import cohort_of
from mrformula.analysis.sensitivity.ranges import ShiftScale
from mrformula.analysis.sensitivity.reference_based import reference_based
from mrformula.errors import check_count
from mrformula.inference.parallel import Runner
from mrformula.report.plots import diagnostics as plots
from mrformula.results.model_results import ModelResults
from mrformula.results.open_candidates import OpenCandidates
from mrformula.results.results import follow_up
from mrformula.results.shiftable_results import ShiftableResults
from mrformula.results.table_one import TableOne

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MRResults(ModelResults, ShiftableResults, OpenCandidates, kind="fit"):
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
        """On the caller's index: zero for incomplete rows, and summing to one by arm or visit."""
        return self._row_frames.weights()

    @property
    def ess(self) -> float:
        """The effective sample size: how many equally weighted rows would be as precise.

        It is 1 / sum(w^2), added over arms.
        """
        assert self._record.ess is not None
        return self._record.ess

    def _fitted_candidates(self) -> FittedCandidates:
        return FittedCandidates.of(self._record)

    @follow_up
    def balance(self, variables: Variables = None, *, stage: SelectionStage = None) -> pd.DataFrame:
        """How far the respondents' means are from the full sample's, in standard deviations.

        After weighting they should be near zero; beyond 0.1 is the usual sign of trouble. After
        `mr_gee` there is a row for each visit that someone missed. Earlier values are known only
        for those still in the study, so for lag() and history() the comparison is with them.

        Parameters
        ----------
        variables : str or list of str, optional
            Columns, or a one-sided formula. The default is the variables of the models. After
            `mr_gee`, a column that changes over time stands for its lag().
        stage : {"treatment", "missing"}, optional
            In `mr_ate`, which selection to look at: into the arms, or from each arm to its
            respondents. The default is "treatment". In a randomised trial with dropout, it is
            "missing" for the variables that the treatment stage does not use, since treatment may
            have changed them. At that stage, "after" compares the weighted respondents with their
            whole arm as it is weighted for the treatment.

        Returns
        -------
        DataFrame
            The columns `before` and `after` weighting, for each variable and any arm or visit.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420", outcome="~ . + cd420")
        >>> fit.balance().round(2)
                  before  after
        variable
        trt         0.07   0.03
        cd420       0.32   0.00
        """
        return balance_of(self._record, variables, stage).table

    @follow_up
    def table_one(self, variables: str | Sequence[str]) -> TableOne:
        """A paper's first table: the arms, or the observed and the missing, side by side.

        The groups are described before weighting and after it, with standardised differences.
        After `mr_gee` it describes subjects, by whether they were seen at the last visit.

        Parameters
        ----------
        variables : str or list of str
            Columns, expressions such as "age > 65", or a one-sided formula. For the levels of a
            number that is a code, write "C(race)".

        Returns
        -------
        TableOne
            With `to_text()`, `to_html()`, `to_latex()`, `to_markdown()` and `to_frame()`.

        Examples
        --------
        >>> from mrformula import datasets, mr_ate
        >>> trial = datasets.load_simulated_trial()
        >>> effect = mr_ate("cd420 ~ offtrt", trial, propensity="~ cd40 + symptom")
        >>> print(effect.table_one(["cd40", "symptom"]).to_text(1))
        ==============================================================================
                                         Arm 0                Arm 1         Std. diff.
        ------------------------------------------------------------------------------
        Before weighting
        N                                 1435                  704
        cd40                     354.9 (104.4)         352.9 (98.8)              -0.02
        symptom = 1                260 (18.1%)          194 (27.6%)               0.23
        After weighting
        Effective N                       1426                  690
        cd40                     353.9 (104.7)         353.3 (97.6)              -0.01
        symptom = 1                      21.2%                21.2%               0.00
        ==============================================================================
        ...
        """
        return TableOne._of(cohort_of(self._record), variables)

    @follow_up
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
        >>> fit.drop_one().round(1)
                            Intercept   trt
        dropped
        (none)                  364.2  37.8
        propensity model 1      364.4  37.9
        outcome model 1         379.9  16.9
        """
        return diagnostics.drop_one_table(self._record)

    @follow_up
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
            After `mr_gee` it lists subjects, with the visits seen and the largest weight.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420", outcome="~ . + cd420")
        >>> fit.influential(2)[["weight", "change in trt"]].round(3)
              weight  change in trt
        994    0.003          1.119
        1408   0.006         -1.054
        """
        check_count("count", count, 1)
        return diagnostics.influence_table(self._record, count)

    @follow_up
    def reference_based(
        self,
        variable: str | None = None,
        *,
        reference: object = None,
        kept: float = 0,
        among: str | None = None,
        scale: ShiftScale = "response",
        n_jobs: int | None = None,
    ) -> Self:
        """The estimates if those who left an arm had lost its effect over the reference arm.

        A subject's effect is the main model's prediction in their own arm, less that in the
        reference arm. After dropout, a response loses the effect at its own visit, and keeps the
        share `kept` of the effect at the last visit seen. Without visits, a non-respondent keeps
        that share of their effect.

        Parameters
        ----------
        variable : str
            The column of the arm, in the main formula. `mr_ate` knows its own.
        reference : level, optional
            The reference arm. The default is the first level, or the reference of `mr_ate`.
        kept : float
            From 0, for jump to reference, to 1, for copy increments in reference.
        among : str, optional
            A condition, such as ``"reason == 'AE'"``. The assumption applies only to the missing
            who meet it, and the others stay missing at random. In long data, any one row of a
            subject may hold the reason.
            Call it again on the result to give others another assumption.
        scale : str
            "response", or "link" to take the effect in log odds or log rates. That cannot leave the
            response's range, and needs an outcome candidate.
        n_jobs : int, optional
            As in `mr_glm`.

        Returns
        -------
        MRResults, TreatmentResults or DropoutResults
            Of the same kind as this fit, with its margins, tables and sensitivity analyses.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420", outcome="~ . + cd420")
        >>> fit.reference_based("trt", reference=0).params.round(1)
        Intercept    364.2
        trt           25.7
        dtype: float64
        """
        return type(self)(
            reference_based(
                self._record,
                variable,
                reference=reference,
                kept=kept,
                among=among,
                scale=scale,
                runner=Runner(n_jobs),
            )
        )

    @follow_up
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

    @follow_up
    def plot_weights(self, ax: Axes | None = None) -> Axes:
        """The respondents' weights in order of size. A steep end means that a few rows dominate.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420", outcome="~ . + cd420")
        >>> ax = fit.plot_weights()
        """
        return plots.weights(diagnostics.weights_by_selection(self._record), ax)

    @follow_up
    def plot_balance(
        self, variables: Variables = None, ax: Axes | None = None, *, stage: SelectionStage = None
    ) -> Axes:
        """The table of `balance` as a plot, in which a factor with two levels appears once.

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
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420", outcome="~ . + cd420")
        >>> ax = fit.plot_balance()
        """
        balance = balance_of(self._record, variables, stage)
        is_mirrored = balance.table.index.get_level_values("variable").isin(balance.mirrored)
        return plots.balance(balance.table[~is_mirrored], balance.target, ax)

    @follow_up
    def plot_overlap(
        self,
        ax: Axes | None = None,
        *,
        model: int = 1,
        arm: object = None,
        stage: SelectionStage = None,
    ) -> Axes:
        """Histograms of a propensity model's fitted probabilities, in each group of rows.

        Where missing rows have no observed ones beside them, the estimate rests on extrapolation.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        model : int
            Which propensity model, counted from 1.
        arm : level, optional
            For the treatment, the arm whose probability is shown; the default is the last. For
            missing outcomes, one arm to show; the default is all.
        stage : {"treatment", "missing"}, optional
            In `mr_ate`, which selection to look at: into the arms, or from each arm to its
            respondents. The default is "missing" in a randomised trial with dropout, and else
            "treatment".

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420", outcome="~ . + cd420")
        >>> ax = fit.plot_overlap()
        """
        overlap = diagnostics.overlap_of(self._record, model, arm, stage)
        return plots.overlap(overlap.panels, overlap.event, overlap.model, ax)
