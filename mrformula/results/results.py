"""What every result offers: estimates, tests, tables, predictions and storage."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import wraps
from os import PathLike
from typing import IO, TYPE_CHECKING, Any, Concatenate, Literal, ParamSpec, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper

from mrformula.analysis.contrasts.of_levels import Which, contrasts_of
from mrformula.analysis.contrasts.pairwise import pairwise_tests
from mrformula.analysis.estimates.reported import null_value, reported
from mrformula.analysis.estimates.score import score_intervals
from mrformula.analysis.estimates.tables import percentile_intervals, summary_frame, wald_results
from mrformula.analysis.estimates.units import UNKNOWN
from mrformula.analysis.follow_ups import check_offered
from mrformula.analysis.gaps.patterns import patterns_of
from mrformula.analysis.margins.means import mean_functions
from mrformula.analysis.margins.population import Design
from mrformula.analysis.margins.prediction import design_for, linked_predictions, predictions
from mrformula.analysis.record import Record
from mrformula.analysis.sensitivity.e_value import e_values
from mrformula.errors import FormulaError, MRFormulaError, check_option, listing
from mrformula.inference.estimates import Estimates
from mrformula.inference.multiplicity import Adjustment, Alternative
from mrformula.numerics.arrays import Array
from mrformula.problem.inputs import Data, PerRow
from mrformula.progress import with_progress
from mrformula.report.plots.estimates import forest, with_interval
from mrformula.report.summary import MRSummary, MRSummary2
from mrformula.results.prediction import Prediction
from mrformula.results.row_frames import RowFrames
from mrformula.results.storage import Storable
from mrformula.results.summary import summarise, summarise_in_frames

if TYPE_CHECKING:
    from matplotlib.axes import Axes


R = TypeVar("R", bound="Results")
P = ParamSpec("P")
T = TypeVar("T")


def follow_up(method: Callable[Concatenate[R, P], T]) -> Callable[Concatenate[R, P], T]:
    """Give a result's method a progress bar, and refuse it where the table of refusals does."""

    @wraps(method)
    def checked(self: R, /, *args: P.args, **kwargs: P.kwargs) -> T:
        check_offered(self._record, method.__name__)
        return method(self, *args, **kwargs)

    return with_progress(checked)


class Results(Storable, ResultsWrapper, kind="results"):
    """A statsmodels result; `t_test`, `wald_test` and `f_test` are its own.

    Attributes such as `params` are copies, so changing one does not change the result.

    Examples
    --------
    >>> from mrformula import datasets, mr_glm
    >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), outcome="~ . + cd420")
    >>> print(fit.wald_test("trt = 50").pvalue.round(2))
    0.11
    """

    def __init__(self, record: Record) -> None:
        self._record, self._results = record, wald_results(record)

    @property
    def _progress(self) -> bool | None:
        return self._record.progress

    def _arguments(self) -> list[Any]:
        return [replace(self._record, source=None).for_storage()]  # so margins hold no data

    def __dir__(self) -> list[str]:
        return sorted({*dir(type(self)), *dir(self._results)} - {"llf"})

    def _by_term(self, values: Array) -> pd.Series:
        return pd.Series(np.array(values), list(self._results.model.exog_names))

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._by_term(self._results.params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the estimates."""
        return self._by_term(self._results.bse)

    @property
    def tvalues(self) -> pd.Series:
        """The test statistics for no effect."""
        return self._by_term(self._results.tvalues)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values for no effect."""
        return self._by_term(self._results.pvalues)

    @property
    def nobs(self) -> int:
        """The rows analysed, with and without a response."""
        return self._record.nobs

    @property
    def nobs_complete(self) -> int | None:
        """The rows with nothing missing."""
        return self._record.nobs_complete

    @property
    def method(self) -> str:
        """The estimator."""
        return self._record.method

    @property
    def cov_type(self) -> str:
        """The kind of standard error."""
        return self._record.cov_type

    @property
    def converged(self) -> bool:
        """Whether the main model and every candidate converged."""
        return self._record.converged

    @property
    def n_failed(self) -> int:
        """How many jackknife or bootstrap refits failed."""
        return self._record.n_failed

    @property
    def candidates(self) -> pd.DataFrame:
        """Each candidate's fit, convergence, range of fitted values and redundancy."""
        return self._record.tables.get("candidates", pd.DataFrame()).copy()

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """The covariance of the estimates.

        Parameters
        ----------
        *args, **kwargs
            As in statsmodels, such as `r_matrix` for the covariance of linear combinations.

        Returns
        -------
        DataFrame
            Labelled by term; with arguments, an array.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420")
        >>> fit.cov_params().round(1)
                   Intercept    trt
        Intercept       73.6  -82.8
        trt            -82.8  108.9
        """
        cov, names = np.array(self._results.cov_params(*args, **kwargs)), self.params.index
        return cov if args or kwargs else pd.DataFrame(cov, names, names.copy())

    def conf_int(
        self,
        alpha: float = 0.05,
        cols: Sequence[int | str] | None = None,
        *,
        method: Literal["wald", "percentile", "score"] = "wald",
    ) -> pd.DataFrame:
        """Confidence intervals.

        A ratio's is formed on the log scale, and a proportion's on the logit scale.

        Parameters
        ----------
        alpha : float
            The intervals cover 1 - alpha.
        cols : list, optional
            The terms wanted, by position or by name. The default is all.
        method : {"wald", "percentile", "score"}
            From the standard errors or, after a bootstrap, from the replicates' percentiles.
            "score" is Newcombe's interval for a difference of proportions or risks, which suits
            rare events and an arm with none.

        Returns
        -------
        DataFrame
            A row for each term, with the lower limit in column 0 and the upper in column 1.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420")
        >>> fit.conf_int(0.1, cols=["trt"]).round(1)
               0     1
        trt -0.3  34.1
        """
        check_option("method", method, ("wald", "percentile", "score"))
        bounds = self._results.conf_int(alpha)
        if method == "percentile":
            bounds = percentile_intervals(self._record, alpha)
        elif method == "score":
            bounds = score_intervals(self._record, self._results, alpha)
        table = pd.DataFrame(bounds, self.params.index)
        return table if cols is None else _chosen(table, cols)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> MRSummary:
        """The estimates, how they were made, and any cautions, ready to print.

        Parameters
        ----------
        yname : str, optional
            A name to print for the response.
        xname : list of str, optional
            Names to print, one for each term.
        title : str, optional
            The heading.
        alpha : float
            The intervals cover 1 - alpha.

        Returns
        -------
        Summary
            statsmodels' class, with `as_text()`, `as_html()` and `as_latex()` (for booktabs).

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420")
        >>> latex = fit.summary(xname=["Control mean", "Treated"]).as_latex()
        """
        return summarise(self._record, self._results, yname, xname, title, alpha)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> MRSummary2:
        """statsmodels' second kind of summary, whose `tables` are DataFrames.

        Parameters
        ----------
        yname : str, optional
            A name to print for the response.
        xname : list of str, optional
            Names to print, one for each term.
        title : str, optional
            The heading.
        alpha : float
            The intervals cover 1 - alpha.
        float_format : str
            How numbers are printed.

        Returns
        -------
        Summary
            `tables[1]` holds the estimates, unrounded.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420")
        >>> fit.summary2().tables[1].round(1)
                   Coef.  Std.Err.     z  P>|z|  [0.025  0.975]
        Intercept  379.9       8.6  44.3    0.0   363.1   396.7
        trt         16.9      10.4   1.6    0.1    -3.5    37.4
        """
        options = yname, xname, title, alpha, float_format
        return summarise_in_frames(self._record, self._results, *options)

    def summary_frame(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """The estimates as a tidy table.

        Parameters
        ----------
        alpha : float
            The intervals cover 1 - alpha.
        exponentiate : bool
            Turn a log or logit model's coefficients and limits into ratios. The standard error is
            then that of the ratio, by the delta method.

        Returns
        -------
        DataFrame
            A row for each term. A pooled result adds the columns `df` and `fmi`.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420")
        >>> fit.summary_frame().round(1)
                   estimate  std_error  statistic  p_value  conf_low  conf_high
        term
        Intercept     379.9        8.6       44.3      0.0     363.1      396.7
        trt            16.9       10.4        1.6      0.1      -3.5       37.4
        """
        return summary_frame(self._record, self._results, alpha, exponentiate=exponentiate)

    def plot(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """The estimates with their intervals. An intercept is left out if there are other terms.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        alpha : float
            The intervals cover 1 - alpha.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> ax = mr_glm("cd496 ~ C(arms)", trial, propensity="~ cd420").plot()
        """
        record, estimates = self._record, self._results.estimates
        table = self.summary_frame(alpha).reset_index().assign(model=record.response)
        is_intercept = np.array([label.is_intercept for label in estimates.labels])
        are_slopes = is_intercept.any() and not is_intercept.all()
        are_contrasts = estimates.are_effects and bool(estimates.labels[0].variable)
        return forest(
            table[~is_intercept] if are_slopes else table,
            [null_value(record)] if are_slopes or are_contrasts else [],
            with_interval(axis_title(estimates), alpha),
            ax,
            is_ratio=reported(record).scale.is_ratio,
        )

    @property
    def _levels(self) -> list[Any]:
        """Those of the response, if it is a factor."""
        return self._record.predictor.levels if self._record.predictor else []

    @property
    def _row_frames(self) -> RowFrames:
        return RowFrames(self._record, self._levels)

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The fitted mean or quantile of every row, observed or not; NaN for one left out."""
        return self._row_frames.fitted()

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The response, or each level's indicator, minus its fitted value; NaN for a gap."""
        if self._record.rows is None:
            return self._results.resid
        return self._row_frames.residuals()

    @follow_up
    def predict(
        self,
        exog: Data | Array | None = None,
        transform: bool = True,
        *,
        offset: PerRow = None,
        which: Literal["mean", "linear"] = "mean",
    ) -> pd.Series | pd.DataFrame:
        """The fitted mean or quantile of given rows.

        Parameters
        ----------
        exog : DataFrame, optional
            New rows, with the main formula's variables. The default is the fit's own rows.
        transform : bool
            False says that `exog` is the design matrix, with a column for each coefficient.
        offset : str, Series or array, optional
            The new rows' offset, if the fit had one.
        which : {"mean", "linear"}
            The response's scale, or the linear predictor's.

        Returns
        -------
        Series
            On the rows' index. With several quantiles, or for the levels of a factor, a DataFrame
            with a column for each.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420")
        >>> fit.predict({"trt": [0, 1]}).round(1).tolist()
        [379.9, 396.8]
        """
        check_option("which", which, ("mean", "linear"))
        if exog is None and offset is None and which == "mean" and self._record.rows is not None:
            return self.fittedvalues
        index, columns, total = self._design(exog, transform, offset)
        return self._row_frames.of(predictions(self._record, Design(columns, total), which), index)

    @follow_up
    def get_prediction(
        self, exog: Data | Array | None = None, transform: bool = True, *, offset: PerRow = None
    ) -> Prediction:
        """Predicted means with their standard errors and intervals.

        Parameters
        ----------
        exog : DataFrame, optional
            New rows, with the main formula's variables. The default is the fit's own rows.
        transform : bool
            False says that `exog` is the design matrix, with a column for each coefficient.
        offset : str, Series or array, optional
            The new rows' offset, if the fit had one.

        Returns
        -------
        Prediction
            With `predicted_mean`, `se_mean`, `conf_int()` and `summary_frame()`.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420")
        >>> fit.get_prediction({"trt": [0, 1]}).summary_frame().round(1)
            mean  mean_se  mean_ci_lower  mean_ci_upper
        0  379.9      8.6          363.1          396.7
        1  396.8      4.1          388.7          404.9
        """
        record = self._record
        index, columns, total = self._design(exog, transform, offset)
        index, eta, error, df = linked_predictions(record, index, Design(columns, total))
        family = mean_functions(record)[0].family
        return Prediction(index, eta, error, family, df, record.proportions)

    def _design(self, exog: Any, transform: bool, offset: Any) -> tuple[pd.Index, Array, Array]:
        return design_for(self._record, exog, transform, offset)

    @property
    def patterns(self) -> pd.DataFrame | None:
        """Which variables were observed together (True), and in how many of the rows analysed.

        It is None after `pool`, which sees completed data alone.
        """
        return patterns_of(self._record)

    @follow_up
    def contrasts(
        self,
        which: Which = "reference",
        *,
        reference: object = None,
        scale: str | None = None,
        adjust: Adjustment = "none",
        alternative: Alternative = "two-sided",
        null: float | None = None,
    ) -> Results:
        """Compare arms or levels, with p-values and intervals that can allow for their number.

        After a regression with one factor, its marginal means are compared. With several, call this
        on the result of `marginal_means`.

        Parameters
        ----------
        which : "reference", "pairwise" or dict
            Each level against a reference, every pair, or weights such as
            ``{"doses vs placebo": {"low": 0.5, "high": 0.5, "placebo": -1}}``. On a ratio scale the
            weights apply to logarithms.
        reference : level, optional
            The default is the fit's reference arm, or else the first level.
        scale : {"difference", "ratio", "odds-ratio"}, optional
            The default is the fit's own.
        adjust : {"none", "max-t", "holm", "bonferroni"}
            How to control the chance of any false rejection. "max-t" uses the contrasts'
            correlation: it is Dunnett's method against a reference, and Tukey's for all pairs.
        alternative : {"two-sided", "greater", "less"}
            A one-sided test has a one-sided interval.
        null : float, optional
            The value to test against, such as a non-inferiority margin. The default is no effect.

        Returns
        -------
        Contrasts
            A result with a parameter for each contrast, within any subgroups or quantiles.

        Examples
        --------
        >>> from mrformula import datasets, mr_ate
        >>> trial = datasets.load_simulated_trial()
        >>> effect = mr_ate("cd496 ~ arms", trial, outcome="~ cd40", missing_outcome="~ cd420")
        >>> dunnett = effect.contrasts(adjust="max-t")
        >>> bool((dunnett.pvalues >= effect.pvalues.to_numpy()).all())
        True
        """
        record = contrasts_of(self._record, which, reference, scale, adjust, alternative, null)
        # That class builds on this one, so it is found by the kind that it is stored under.
        return self._kinds["contrasts"](record)

    @follow_up
    def e_value(self, alpha: float = 0.05) -> pd.DataFrame:
        """How strong an unmeasured confounder must be to explain away a ratio of risks.

        With an E-value of 2, a confounder that doubles both the chance of treatment and the risk
        could just do so. One that is weaker in both could not (VanderWeele and Ding, 2017). For
        values that are missing not at random, see `sensitivity` instead.

        Parameters
        ----------
        alpha : float
            The interval covers 1 - alpha.

        Returns
        -------
        DataFrame
            For each ratio, the E-values of the `estimate` and of the confidence `limit` nearer 1.
            The latter is 1 if the interval includes 1.

        Examples
        --------
        >>> from mrformula import datasets, mr_ate
        >>> trial = datasets.load_simulated_trial()
        >>> risk = mr_ate("I(cd420 < 300) ~ trt", trial, propensity="~ cd40", scale="ratio")
        >>> risk.e_value().round(2)
              estimate  limit
        term
        trt       2.35   1.98
        """
        labels = self._results.estimates.labels
        return e_values(labels, self.params, self.conf_int(alpha).to_numpy())

    @follow_up
    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> Any:
        """Compare every pair of a factor's levels, and correct the p-values for their number.

        In a regression this compares coefficients. If the factor is in an interaction, or for
        differences on the response's scale, call it on `marginal_means` instead.

        Parameters
        ----------
        term_name : str
            The factor, as the formula has it.
        method : str or list of str
            Corrections, as statsmodels' `multipletests` names them. The default is Holm-Sidak. For
            Dunnett's and Tukey's, see `contrasts`.
        alpha : float
            The chance of any false rejection. Each interval covers 1 - alpha on its own.
        factor_labels : list of str, optional
            Names to print for the levels.

        Returns
        -------
        MultiCompResult
            statsmodels' class, whose `result_frame` has a row for each pair.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ C(arms)", trial, propensity="~ cd420")
        >>> fit.t_test_pairwise("C(arms)").result_frame[["coef", "pvalue-hs"]].head(3).round(3)
               coef  pvalue-hs
        1-0  37.268      0.026
        2-0  -0.562      0.963
        3-0  17.178      0.373
        """
        return pairwise_tests(self._record, self._results, term_name, method, alpha, factor_labels)

    @follow_up
    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """A Wald test of each term of the formula, such as all the levels of a factor.

        Parameters
        ----------
        skip_single, extra_constraints, combine_terms, scalar
            As in statsmodels.

        Returns
        -------
        WaldTestResults
            statsmodels' class, whose `table` has a row for each term.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ C(arms)", datasets.load_simulated_trial(), propensity="~ cd420")
        >>> int(fit.wald_test_terms().table.loc["C(arms)", "df_constraint"])
        3
        """
        return self._results.wald_test_terms(
            skip_single, extra_constraints, combine_terms, scalar=scalar
        )

    def remove_data(self) -> None:
        """Forget every row of data. Estimates, tests and predictions for new rows remain.

        Returns
        -------
        None
            The result itself is changed.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420")
        >>> fit.remove_data()
        >>> fit.predict({"trt": 1}).round(1).tolist()
        [396.8]
        """
        record, predictor = self._record, self._record.predictor
        if predictor is not None and predictor.unportable:  # such as a term read from a frame
            predictor = replace(predictor, namespace={})
        with suppress(MRFormulaError):  # as for an old result that no longer compiles
            if record.inputs is not None and (patterns := patterns_of(record)) is not None:
                record = replace(record, tables=record.tables | {"patterns": patterns})
        self._record = replace(record, rows=None, inputs=None, predictor=predictor, source=None)

    def save(self, fname: str | PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Pickle the result, in a form that every later release opens.

        Parameters
        ----------
        fname : path or open file
            Where to write.
        remove_data : bool
            Leave every row of data out of the file. The result in memory keeps its own.

        Returns
        -------
        None

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420")
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/fit.pickle")
        """
        stored = type(self)(self._record)
        ResultsWrapper.save(stored, fname, remove_data)


def axis_title(estimates: Estimates) -> str:
    is_plain = estimates.units in ("difference", UNKNOWN)
    return "Estimate" if is_plain else estimates.units.capitalize()


def _chosen(table: pd.DataFrame, cols: Sequence[int | str]) -> pd.DataFrame:
    wanted = np.atleast_1d(cols)
    try:
        return table.loc[wanted] if wanted.dtype.kind in "OU" else table.iloc[wanted]
    except (KeyError, IndexError) as error:
        raise FormulaError(
            f"cols={cols!r} must list positions from 0, or names among {listing(table.index)}."
        ) from error
