"""The adjusted Wald test, wherever the errors have a design's degrees of freedom."""

import numpy as np
import pytest
from scipy import stats

from mrformula import InferenceWarning, mr_ate, mr_glm, pool
from tests.support import make_study
from tests.tasks.dropout.panels import gee, make_panel

STUDY = make_study(600).assign(psu=lambda d: d.index % 8, job=lambda d: d.index // 8 % 12)


def test_over_subjects_it_is_hotellings_test():
    data = make_panel(12, n_visits=5)
    wide = data.pivot(index="id", columns="visit", values="full").to_numpy()
    changes = wide[:, 1:] - wide[:, :1]
    mean = changes.mean(axis=0)
    statistic = 12 * mean @ np.linalg.solve(np.cov(changes.T), mean) * 8 / (11 * 4)

    fit = gee("full ~ C(visit)", data, method="cc")
    row = fit.wald_test_terms().table.loc["C(visit)"]
    assert (row["statistic"], row["df_denom"]) == (pytest.approx(statistic), 8)
    assert row["pvalue"] == pytest.approx(stats.f.sf(statistic, 4, 8))
    assert fit.f_test(np.eye(5)[1:]).pvalue == pytest.approx(row["pvalue"])


def test_contrasts_ratios_and_margins_are_adjusted_alike():
    design = {"groups": "psu", "method": "cc"}
    expected = mr_glm("full ~ C(arm)", STUDY, **design).wald_test(np.eye(3)[1:])
    assert expected.df_denom == 6
    assert mr_ate("full ~ arm", STUDY, **design).wald_test(np.eye(2)).pvalue == pytest.approx(
        expected.pvalue
    )
    ratios = mr_ate("full ~ arm", STUDY, **design, scale="ratio")
    assert ratios.wald_test((np.eye(2), np.ones(2))).df_denom == 6
    effects = mr_glm("full ~ t * site", STUDY, **design).marginal_effects("t", by="site")
    assert effects.equality_test().df_denom == 6


def test_with_more_restrictions_than_degrees_of_freedom_there_is_no_test():
    fit = mr_glm("full ~ t * C(job)", STUDY, groups="psu", method="cc")
    with pytest.warns(InferenceWarning, match="no joint test of 11 restrictions.* only 7"):
        table = fit.wald_test_terms().table
    assert list(table.index[table["pvalue"].map(np.isnan)]) == ["C(job)", "t:C(job)"]
    effects = fit.marginal_effects("t", by="job")
    assert "Too few degrees of freedom" in effects.summary().as_text()
    with pytest.warns(InferenceWarning, match="no joint test"):
        assert np.isnan(effects.equality_test().pvalue)


def test_pooled_fits_keep_their_designs_adjustment():
    """Copies of one fit have no variance between them, so they pool to nearly its own test."""
    fit = mr_glm("full ~ site + C(arm)", STUDY, groups="psu", method="cc")
    found, expected = (each.wald_test(np.eye(5)[1:]) for each in (pool([fit, fit]), fit))
    assert (found.fvalue, found.df_denom) == pytest.approx((expected.fvalue, expected.df_denom))
    wide = mr_glm("full ~ C(job)", STUDY, groups="psu", method="cc")
    with pytest.warns(InferenceWarning, match="no joint test of 11"):
        assert np.isnan(pool([wide, wide]).wald_test(np.eye(12)[1:]).pvalue)
