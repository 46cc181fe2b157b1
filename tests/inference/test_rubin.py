from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from mrformula import DataError, mr_impute, pool


def fits(estimates, variances, df_resid):
    return [
        SimpleNamespace(params=pd.Series(b), cov_params=lambda v=v: np.diag(v), df_resid=df_resid)
        for b, v in zip(estimates, variances, strict=True)
    ]


def test_worked_calculation():
    """Within 3, between 4, total 25/3 and lambda 0.64; the df are 4.8828 and 6.5739 combined."""
    pooled = pool(fits([{"b": 8.0}, {"b": 10.0}, {"b": 12.0}], [[2], [3], [4]], 20))
    df = 1 / (0.64**2 / 2 + 23 / (21 * 20 * 0.36))
    assert (pooled.params["b"], pooled.bse["b"] ** 2) == pytest.approx((10, 25 / 3))
    assert pooled.df["b"] == pytest.approx(df) == pytest.approx(2.8018, abs=1e-4)
    assert pooled.fmi["b"] == pytest.approx((16 / 9 + 2 / (df + 3)) / (16 / 9 + 1))
    assert tuple(pooled.conf_int().loc["b"]) == pytest.approx(
        stats.t.interval(0.95, df, 10, (25 / 3) ** 0.5)
    )
    expected = 2 * stats.t.sf(10 / (25 / 3) ** 0.5, df)
    for pvalue in (pooled.pvalues["b"], pooled.t_test("b").pvalue, pooled.wald_test("b").pvalue):
        assert pvalue == pytest.approx(expected)


def test_joint_test_is_d1():
    """Between is diag(2.5, 0) and within is the identity, so r = 1.5 and t = 8."""
    estimates = [{"a": a, "b": 1.0} for a in (1.0, 2.0, 3.0, 4.0, 5.0)]
    test = pool(fits(estimates, [[1, 1]] * 5, np.inf)).wald_test("a = 0, b = 0")
    assert test.statistic == pytest.approx((9 + 1) / (2 * 2.5))
    assert test.df_denom == pytest.approx(4 + 4 * (1 + 0.75 / 1.5) ** 2)


def test_any_statsmodels_results_pool(study):
    frames = list(mr_impute("y", study, outcome="~ x + s", n_imputations=3, rng=1))
    for model in (smf.ols, smf.rlm, smf.quantreg):
        each = [model("y ~ x + site", frame).fit() for frame in frames]
        pooled = pool(each)
        np.testing.assert_allclose(pooled.params, np.mean([fit.params for fit in each], axis=0))
        np.testing.assert_allclose(
            pooled.t_test(np.eye(4)).pvalue, pooled.summary_frame()["p_value"]
        )
        assert "fmi" in pooled.summary().as_text()
    with pytest.raises(DataError, match="Fit 2 .* has 'Intercept', 'x', but the first"):
        pool([each[0], smf.ols("y ~ x", frames[1]).fit()])
    with pytest.raises(DataError, match="at least 2"):
        pool(each[:1])
    with pytest.raises(DataError, match="DataFrame has none"):
        pool(frames)
