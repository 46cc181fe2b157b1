"""Wald tests and intervals from estimates and their covariance, by statsmodels' own classes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.stats.contrast import ContrastResults

from mrformula.errors import FormulaError, InferenceWarning, warn
from mrformula.formula.engines import linear_constraints
from mrformula.inference.rubin import Pooled
from mrformula.numerics.arrays import Array

ROUNDING = 2e-15  # of a contrast's variance, relative to its size before its terms cancel
EDGE = 1e-12  # a proportion this near 0 or 1 has no logit to speak of


class _Term(str):
    def name(self) -> str:
        return str(self)


@dataclass(frozen=True)
class _Terms:
    """As much of a patsy or formulaic design as `wald_test_terms` reads."""

    spans: dict[str, slice]

    @property
    def terms(self) -> list[_Term]:
        return [_Term(name) for name in self.spans]

    def get_slice(self, term: str) -> slice:
        return self.spans[term]

    slice = get_slice


class MRModel(Model):
    """The labels that statsmodels' tools look for on a result's model."""

    def __init__(self, response: str, names: list[str], spans: dict[str, slice] | None) -> None:
        exog = pd.DataFrame(np.empty((0, len(names))), columns=names)
        super().__init__(pd.Series(name=response, dtype=float), exog, hasconst=False)
        self.endog = self.exog = None
        if spans is not None:
            self.data.model_spec = self.data.design_info = _Terms(spans)


class Estimates(LikelihoodModelResults):
    """`df` gives t and F distributions; without it they are normal and chi-squared.

    If `df` is a design's, a joint test is the adjusted one of Korn and Graubard (1990).
    What has a standard error of zero cannot be tested, so its statistic and p-value are NaN.
    """

    def __init__(
        self,
        model: MRModel,
        params: Array,
        cov: Array,
        df_resid: float,
        df: Any = None,
        *,
        proportions: bool = False,
    ) -> None:
        super().__init__(model, params, cov, use_t=df is not None)
        self.df_resid, self.df_model = df_resid, len(params) - ("Intercept" in model.exog_names)
        self.df_resid_inference = df_resid if df is None else df
        self._proportions = proportions
        self._cache: dict[str, Any] = {}

    @property
    def tvalues(self) -> Array:
        return self.params / np.where(self.bse > 0, self.bse, np.nan)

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
            found = getattr(result, name)
            setattr(result, name, np.where(is_fixed.reshape(np.shape(found)), fill, found))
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
        left = df - test.df_num + 1  # Hotelling's law, since the covariance is estimated too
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
        margin = critical_value(alpha, self.df_resid_inference if self.use_t else None) * self.bse
        return wald_interval(self.params, margin, is_proportion=self._proportions)


def has_logit(proportions: Array) -> Array:
    return (proportions > EDGE) & (proportions < 1 - EDGE)


def wald_interval(estimates: Array, margin: Array, *, is_proportion: bool) -> Array:
    """A proportion's is the delta method's on the logit scale, where it has a logit."""
    is_inside = (is_proportion & has_logit(estimates))[:, None]
    inner, margins = np.where(is_inside, estimates[:, None], 0.5), np.outer(margin, [-1, 1])
    limits = special.expit(special.logit(inner) + margins / (inner * (1 - inner)))
    return np.where(is_inside, limits, estimates[:, None] + margins)


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise FormulaError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives 95% intervals.")


def critical_value(alpha: float, df: Any) -> Any:
    check_alpha(alpha)
    return stats.norm.isf(alpha / 2) if df is None else stats.t.isf(alpha / 2, df)


class RatioEstimates(Estimates):
    """Ratios, whose intervals and tests are those of their logarithms."""

    def __init__(self, log: Estimates) -> None:
        ratios = np.exp(log.params)
        cov = log.cov_params() * np.outer(ratios, ratios)
        df = log.df_resid_inference if log.use_t else None
        super().__init__(log.model, ratios, cov, log.df_resid, df)
        self.log = log

    @property
    def tvalues(self) -> Array:
        return self.log.tvalues

    def conf_int(self, alpha: float = 0.05) -> Array:
        return np.exp(self.log.conf_int(alpha))

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        result = self.log.t_test(self._on_log_scale(r_matrix), cov_p, use_t)
        result.c_names = [f"log {name}" for name in result.c_names]
        return result

    def wald_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        return self.log.wald_test(self._on_log_scale(r_matrix), *args, **kwargs)

    def wald_test_terms(
        self, skip_single: bool = False, extra_constraints: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        extra = []
        for name, hypothesis in extra_constraints or []:
            matrix, logs = self._on_log_scale(hypothesis)
            if logs.any():
                raise FormulaError(
                    f"Among extra_constraints, {name!r} must set ratios to 1 or equal to each "
                    "other. Use wald_test for another value."
                )
            extra.append((name, matrix))
        return self.log.wald_test_terms(skip_single, extra, *args, **kwargs)

    def _on_log_scale(self, r_matrix: Any) -> tuple[Array, Array]:
        matrix, values = self._hypothesis(r_matrix)
        logs = []
        for row, value in zip(matrix, values, strict=True):
            used = row[row != 0]
            if len(used) == 1 and value / used[0] > 0:
                logs.append(np.sign(used[0]) * np.log(value / used[0]))
            elif len(used) == 2 and value == 0 and used.prod() < 0:
                logs.append(np.log(-used.min() / used.max()))
            else:
                raise FormulaError(
                    "A hypothesis about ratios sets one to a positive number, or two equal. For "
                    f'no effect write "{self.model.exog_names[0]} = 1", not "= 0".'
                )
        return np.sign(matrix), np.array(logs)


def where_tested(estimates: Estimates) -> Estimates:
    """The estimates on the scale of their tests: for ratios, their logarithms."""
    return estimates.log if isinstance(estimates, RatioEstimates) else estimates


class _Unadjusted(Estimates):
    has_design_df = False


class PooledEstimates(_Unadjusted):
    """Rubin's rules, under which every contrast has its own degrees of freedom."""

    def __init__(self, model: MRModel, pooled: Pooled, *, proportions: bool = False) -> None:
        estimates = pooled.params, pooled.total, pooled.df_complete, pooled.df
        super().__init__(model, *estimates, proportions=proportions)
        self.pooled = pooled

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        matrix, values = self._hypothesis(r_matrix)
        df = self.pooled.df_of(matrix)
        df = df if len(df) > 1 else df[0]
        single = Estimates(self.model, self.params, self.pooled.total, self.df_resid, df)
        return single.t_test((matrix, values), cov_p, use_t)

    def wald_test(self, r_matrix: Any, cov_p: Any = None, *args: Any, **kwargs: Any) -> Any:
        matrix, values = self._hypothesis(r_matrix)
        if (self._errors(matrix) == 0).all():
            return super().wald_test((matrix, values), cov_p, *args, **kwargs)
        inflation, df = self.pooled.combined(matrix).joint_test()
        cov, complete = inflation * self.pooled.within, self.pooled.df_complete
        if self.pooled.has_design_df:
            count = np.linalg.matrix_rank(matrix)
            if count > complete:
                return self._too_many(count, complete, use_f=True)
            cov, df = cov * complete / (complete - count + 1), min(df, complete - count + 1)
        single = _Unadjusted(self.model, self.params, cov, self.df_resid, df)
        return single.wald_test((matrix, values), cov_p, *args, **kwargs)
