"""Wald tests of ratios, of shares, of pooled estimates and of estimates from several fits."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mrformula.analysis.estimates.wald import MRModel, WaldResults
from mrformula.errors import DataError, FormulaError, listing
from mrformula.formula.engines import linear_constraints
from mrformula.inference.estimates import Estimates
from mrformula.inference.labels import Label
from mrformula.inference.multiplicity import Hypotheses
from mrformula.numerics.arrays import Array


class RatioWaldResults(WaldResults):
    """Ratios, whose intervals and tests are those of their logarithms; or win probabilities."""

    def __init__(self, log: WaldResults) -> None:
        super().__init__(log.model, log.estimates.as_shown(), log.df_resid, log.design_df)
        self.log, self.tests, self._scale = log, log.tests, log.estimates.scale

    def conf_int(self, alpha: float = 0.05) -> Array:
        return self._scale.shown(self.log.conf_int(alpha))

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        result = self.log.t_test(self._on_log_scale(r_matrix), self._of_logs(cov_p), use_t)
        link = "logit" if self._scale.is_probability else "log"
        result.c_names = [f"{link} {name}" for name in result.c_names]
        return result

    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, invcov: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        if invcov is not None:
            raise FormulaError(
                "Ratios are tested on the log scale, where invcov= would mean something else. "
                "Give the ratios' covariance as cov_p=."
            )
        hypothesis = self._on_log_scale(r_matrix)
        return self.log.wald_test(hypothesis, self._of_logs(cov_p), None, *args, **kwargs)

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

    def _of_logs(self, cov_p: Any) -> Array | None:
        """As in statsmodels, `cov_p` is a covariance of `params`, which here are the ratios."""
        slopes = self._scale.slope_of_shown(self.params)
        return None if cov_p is None else np.asarray(cov_p) / np.outer(slopes, slopes)

    def _on_log_scale(self, r_matrix: Any) -> tuple[Array, Array]:
        matrix, values = linear_constraints(r_matrix, self.model.exog_names)
        logs = []
        for row, value in zip(matrix, values, strict=True):
            used = row[row != 0]
            highest = 1 if self._scale.is_probability else np.inf
            if len(used) == 1 and 0 < value / used[0] < highest:
                logs.append(np.sign(used[0]) * self._scale.tested(value / used[0]))
            elif self._scale.is_probability and used.sum() != 0:
                raise self._not_on_log_scale(row, value)
            elif len(used) == 2 and value == 0 and used.prod() < 0:
                logs.append(np.log(-used.min() / used.max()))
            else:
                raise self._not_on_log_scale(row, value)
        return np.sign(matrix), np.array(logs)

    def _not_on_log_scale(self, row: Array, value: float) -> FormulaError:
        if self._scale.is_probability:
            return FormulaError(
                "Win probabilities are tested on the logit scale, so a hypothesis sets one to a "
                "number between 0 and 1, or two equal. No effect is 0.5."
            )
        if np.count_nonzero(row) > 1:
            return FormulaError(
                "Ratios are tested on the log scale, so a hypothesis sets one to a positive "
                "number, or two equal. To combine several, give contrasts() a weight for each "
                "level, the reference among them. It applies the weights to the logarithms."
            )
        name = self.model.exog_names[np.abs(row).argmax()]
        slip = ', not "= 0"' if value == 0 else ""
        return FormulaError(f'A ratio is above zero. For no effect write "{name} = 1"{slip}.')


def where_tested(results: WaldResults) -> WaldResults:
    """The estimates on the scale of their tests: for ratios, their logarithms."""
    return results.log if isinstance(results, RatioWaldResults) else results


class SharesWaldResults(WaldResults):
    """Shares, whose sum is fixed at one; or differences of them, whose sum is zero."""

    def wald_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Restrictions that the others imply, given the sum, do not count."""
        matrix, values = linear_constraints(r_matrix, self.model.exog_names)
        matrix = matrix.astype(float)
        for places in _with_fixed_sums(self.estimates.labels):  # the others determine the last
            last = matrix[:, places[-1]].copy()
            matrix[:, places] -= last[:, None]
            values = values - last * np.round(self.params[places].sum())
        free = np.linalg.svd(matrix)[0][:, : np.linalg.matrix_rank(matrix)].T
        if not free.size or not np.allclose(free.T @ free @ values, values):
            raise FormulaError(
                "The shares sum to one, so this hypothesis is either certain or impossible. Leave "
                "one share out of it."
            )
        hypothesis = r_matrix if len(free) == len(matrix) else (free @ matrix, free @ values)
        return super().wald_test(hypothesis, *args, **kwargs)


def _with_fixed_sums(labels: Sequence[Label]) -> list[list[int]]:
    """The places of each set of shares: one from each level of the factor, all else the same."""
    if not (key := labels[0].share_of):
        return [list(range(len(labels)))]
    by_level = defaultdict(list)
    for place, label in enumerate(labels):
        by_level[label.cell[key]].append(place)
    return [list(places) for places in zip(*by_level.values(), strict=True)]


class StackedWaldResults(WaldResults):
    """Estimates from several fits, each with its own degrees of freedom. Some may be NaN."""

    def __init__(
        self,
        model: MRModel,
        estimates: Estimates,
        df_resid: float,
        df: float | None,
        each_df: Sequence[float],
    ) -> None:
        super().__init__(model, estimates, df_resid, df)
        self._each_df = np.array(each_df)
        if df is not None:
            self.tests = replace(self.tests, df=self._each_df)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        matrix, values = self._hypothesis(r_matrix, cov_p)
        df = self.design_df
        if df is not None:
            is_single = np.count_nonzero(matrix, axis=1) == 1
            df = np.where(is_single, self._each_df[np.abs(matrix).argmax(axis=1)], df).squeeze()[()]
        return self._without_gaps(matrix, df).t_test((matrix, values), cov_p, use_t)

    def wald_test(self, r_matrix: Any, cov_p: Any = None, *args: Any, **kwargs: Any) -> Any:
        matrix, values = self._hypothesis(r_matrix, cov_p)
        tests = self._without_gaps(matrix, self.design_df)
        return tests.wald_test((matrix, values), cov_p, *args, **kwargs)

    def _without_gaps(self, matrix: Array, df: Any) -> WaldResults:
        if (needed := matrix.any(axis=0) & np.isnan(self.params)).any():
            names = np.array(self.model.exog_names)[needed].tolist()
            raise DataError(
                f"There is no estimate of {listing(names)}. Leave that out of the test."
            )
        values, covariance = np.nan_to_num(self.params), np.nan_to_num(self.estimates.covariance)
        filled = replace(self.estimates, values=values, covariance=covariance)
        return WaldResults(self.model, filled, self.df_resid, df)


class _Unadjusted(WaldResults):
    has_design_df = False


class PooledWaldResults(_Unadjusted):
    """Rubin's rules, under which every contrast has its own degrees of freedom."""

    def __init__(self, model: MRModel, estimates: Estimates, hypotheses: Hypotheses) -> None:
        assert estimates.pooled is not None
        self.pooled = pooled = estimates.pooled
        super().__init__(model, estimates, pooled.df_complete, pooled.df, hypotheses)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        matrix, values = self._hypothesis(r_matrix)
        df = self.pooled.df_of(matrix)
        single = WaldResults(self.model, self.estimates, self.df_resid, df.squeeze()[()])
        return single.t_test((matrix, values), cov_p, use_t)

    def wald_test(self, r_matrix: Any, cov_p: Any = None, *args: Any, **kwargs: Any) -> Any:
        matrix, values = self._hypothesis(r_matrix)
        cov_p = self._unless_ours(cov_p)
        if (self._errors(matrix) == 0).all():
            return super().wald_test((matrix, values), cov_p, *args, **kwargs)
        inflation, df = self.pooled.combined(matrix).joint_test()
        cov, complete = inflation * self.pooled.within, self.pooled.df_complete
        if self.pooled.has_design_df:
            count = np.linalg.matrix_rank(matrix)
            if count > complete:
                return self._too_many(count, complete, use_f=True)
            cov, df = cov * complete / (complete - count + 1), min(df, complete - count + 1)
        single = _Unadjusted(self.model, replace(self.estimates, covariance=cov), self.df_resid, df)
        return single.wald_test((matrix, values), cov_p, *args, **kwargs)
