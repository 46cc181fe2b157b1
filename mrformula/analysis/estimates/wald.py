"""Wald tests and intervals from estimates and their covariance, by statsmodels' own classes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import special, stats
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.stats.contrast import ContrastResults

from mrformula.errors import AlreadyFitted, FormulaError, InferenceWarning, warn
from mrformula.formula.engines import linear_constraints
from mrformula.inference.estimates import Estimates
from mrformula.inference.labels import INTERCEPT
from mrformula.inference.multiplicity import FamilyOfTests, Hypotheses
from mrformula.inference.scales import EDGE, ODDS_RATIO
from mrformula.numerics.arrays import Array

ROUNDING = 2e-15  # of a contrast's variance, relative to its size before its terms cancel


class _Term(str):
    def name(self) -> str:
        return str(self)


@dataclass(frozen=True)
class _Terms:
    """As much of a patsy or formulaic design as `wald_test_terms` reads."""

    places: dict[str, list[int]]  # a multinomial logit's are not adjacent

    @property
    def terms(self) -> list[_Term]:
        return [_Term(name) for name in self.places]

    def get_slice(self, term: str) -> list[int]:
        return self.places[term]

    slice = get_slice


class MRModel(Model):
    """The labels that statsmodels' tools look for on a result's model."""

    def __init__(
        self, response: str, names: list[str], places: dict[str, list[int]] | None
    ) -> None:
        exog = pd.DataFrame(np.empty((0, len(names))), columns=names)
        super().__init__(pd.Series(name=response, dtype=float), exog, hasconst=False)
        self.endog = self.exog = None
        if places is not None:
            self.data.model_spec = self.data.design_info = _Terms(places)


class WaldResults(LikelihoodModelResults):
    """`df` gives t and F distributions; without it they are normal and chi-squared.

    If `df` is a design's, a joint test is the adjusted one of Korn and Graubard (1990).
    What has a standard error of zero cannot be tested, so its statistic and p-value are NaN.
    """

    def __init__(
        self,
        model: MRModel,
        estimates: Estimates,
        df_resid: float,
        df: Any = None,
        hypotheses: Hypotheses | None = None,
    ) -> None:
        params, cov = estimates.values, estimates.covariance
        super().__init__(model, params, cov, use_t=df is not None)
        self.df_resid, self.df_model = df_resid, len(params) - (INTERCEPT in model.exog_names)
        self.df_resid_inference = df_resid if df is None else df
        self.estimates, self.design_df = estimates, df
        self.tests = FamilyOfTests(hypotheses or Hypotheses(), params, cov, df)
        self._cache: dict[str, Any] = {}

    @property
    def tvalues(self) -> Array:
        return self.tests.statistics

    @property
    def pvalues(self) -> Array:
        return self.tests.p_values()

    @property
    def fit(self) -> NoReturn:
        raise AlreadyFitted(
            "This result is already fitted: unlike statsmodels' models, the function that made it "
            "does the fitting. Leave out .fit()."
        )

    @property
    def llf(self) -> float:
        raise AttributeError("These estimators solve estimating equations and have no likelihood.")

    @property
    def resid(self) -> Array:
        """stargazer asks for residuals with hasattr, which no other kind of error suits."""
        raise AttributeError("This result holds no rows of data. Fit it again for residuals.")

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        matrix, values = self._hypothesis(r_matrix, cov_p)
        with np.errstate(invalid="ignore"):
            result = super().t_test((matrix, values), cov_p, use_t)
        is_fixed = self._errors(matrix, cov_p) == 0
        for name, fill in (
            ("sd", 0),
            ("statistic", np.nan),
            ("tvalue", np.nan),
            ("pvalue", np.nan),
        ):
            value = getattr(result, name)
            setattr(result, name, np.where(is_fixed.reshape(np.shape(value)), fill, value))
        return result

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        cov_p = self._unless_ours(cov_p)
        matrix, values = self._hypothesis(r_matrix, cov_p if invcov is None else invcov)
        if invcov is None:  # in standard errors, or a covariate's units could cost the test a rank
            scale = self._errors(matrix, cov_p)
            if (scale[matrix.any(axis=1)] == 0).any() or not matrix.any():
                return self._no_test(len(matrix), self.use_t if use_f is None else use_f)
            scale[~(scale > 0)] = 1
            matrix, values = matrix / scale[:, None], values / scale
        arguments = (matrix, values), cov_p, invcov, use_f, df_constraints, scalar
        if not self.has_design_df or cov_p is not None or invcov is not None:
            return super().wald_test(*arguments)
        df, count = self.df_resid_inference, df_constraints or np.linalg.matrix_rank(matrix)
        if count > df:
            return self._too_many(count, df, use_f is not False)
        test = super().wald_test(*arguments)
        if use_f is False or test.df_num == 1:
            return test
        left = (
            df - test.df_num + 1
        )  # Hotelling's distribution, since the covariance is estimated too
        return ContrastResults(F=test.fvalue * left / df, df_num=test.df_num, df_denom=left)

    def _too_many(self, count: int, df: float, use_f: bool) -> ContrastResults:
        warn(
            f"There is no joint test of {count} restrictions, since the standard errors have only "
            f"{df:g} degrees of freedom. Test fewer at a time, or merge levels.",
            InferenceWarning,
        )
        return self._no_test(count, use_f)

    @property
    def has_design_df(self) -> bool:
        """Whether the degrees of freedom count clusters, strata, replicates or subjects."""
        return self.use_t

    def wald_test_terms(self, *args: Any, scalar: bool = True, **kwargs: Any) -> Any:
        return super().wald_test_terms(*args, scalar=scalar, **kwargs)

    def _unless_ours(self, cov_p: Any) -> Any:
        """Given this result's own covariance, a test is the same as without it."""
        ours = self.estimates.covariance
        is_ours = np.shape(cov_p) == ours.shape and np.allclose(cov_p, ours, rtol=1e-12, atol=0)
        return None if is_ours else cov_p

    def _errors(self, matrix: Array, cov_p: Any = None) -> Array:
        """The standard error of each row's contrast, which is zero if it is rounding alone."""
        cov = np.asarray(self.cov_params() if cov_p is None else cov_p)
        variance = np.einsum("ij,ij->i", matrix @ cov, matrix)
        size = (np.abs(matrix) @ np.sqrt(np.abs(np.diag(cov)))) ** 2
        return np.sqrt(np.where(variance <= ROUNDING * size, 0, variance))

    def _no_test(self, size: int, use_f: bool) -> ContrastResults:
        if use_f:
            return ContrastResults(F=np.nan, df_num=size, df_denom=np.min(self.df_resid_inference))
        return ContrastResults(statistic=np.nan, distribution="chi2", df_denom=size)

    def _hypothesis(self, r_matrix: Any, other_covariance: Any = None) -> tuple[Array, Array]:
        if other_covariance is None and np.isnan(self.normalized_cov_params).all():
            raise FormulaError('A test needs standard errors. Fit again without cov_type="none".')
        return linear_constraints(r_matrix, self.model.exog_names)

    def conf_int(self, alpha: float = 0.05) -> Array:
        check_alpha(alpha)
        margins = self.tests.margins(alpha)
        return wald_interval(self.params, margins, is_proportion=self.estimates.are_proportions)


def has_logit(proportions: Array) -> Array:
    return (proportions > EDGE) & (proportions < 1 - EDGE)


def wald_interval(estimates: Array, margins: Array, *, is_proportion: bool) -> Array:
    """`margins` has a column for each side, or one for both.

    A proportion's interval is formed on the logit scale, where it has a logit.
    """
    is_inside = (is_proportion & has_logit(estimates))[:, None]
    inner, margins = np.where(is_inside, estimates[:, None], 0.5), margins * [-1, 1]
    limits = special.expit(ODDS_RATIO.link(inner) + margins * ODDS_RATIO.slope(inner))
    return np.where(is_inside, limits, estimates[:, None] + margins)


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise FormulaError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives 95% intervals.")


def critical_value(alpha: float, df: Any) -> Any:
    check_alpha(alpha)
    return stats.norm.isf(alpha / 2) if df is None else stats.t.isf(alpha / 2, df)
