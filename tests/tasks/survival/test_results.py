"""What one does with a survival fit."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from mrformula import FormulaError, compare
from tests.tasks.survival.cohorts import MODELS, RIGHT, estimates, kaplan_meier, survival


def test_the_summary_has_the_counts_and_all_three_measures(cohort, adjusted):
    _, _, counts, measures, _ = adjusted.summary().tables
    treated = cohort[cohort["t"] == 1]
    early = treated[treated["y"] < 1.5]["event"]
    expected = len(treated), early.sum(), (1 - early).sum(), len(treated) - len(early)
    assert counts.data[2] == ["t[1]", *map(str, expected), "not reached"]
    means, risks = survival(cohort, **MODELS).arms, adjusted.arms
    shown = [float(x) for cell in measures.data[2][1:] for x in re.findall(r"[\d.]+", cell)]
    expected = [x.iloc[-1] for each in (means, risks, adjusted) for x in (each.params, each.bse)]
    np.testing.assert_allclose(shown, expected, rtol=5e-3)
    assert "Taken as measured at baseline: x, z, s." in adjusted.summary().extra_txt


def test_the_curve_ends_at_the_risk(adjusted):
    table = adjusted.survival([0, 1.5], alpha=0.1)
    assert list(table) == ["arm", "time", *adjusted.summary_frame()]
    start, end = table[table["time"] == 0], table[table["time"] == 1.5]
    assert (start[["estimate", "conf_low", "conf_high"]] == 1).all(axis=None)
    np.testing.assert_allclose(1 - end["estimate"], adjusted.arm_means)
    np.testing.assert_allclose(1 - end["conf_high"], adjusted.arms.conf_int(0.1)[0], rtol=5e-3)
    with pytest.raises(FormulaError, match="end at the horizon, 1.5"):
        adjusted.survival(2)


def test_scales_and_reference(cohort):
    options = {"formula": "Surv(y, event) ~ arm", "measure": "risk", "reference": 2}
    fit = estimates(cohort, **options, scale="odds-ratio")
    odds = fit.arm_means / (1 - fit.arm_means)
    assert fit.params.to_dict() == pytest.approx({f"arm[T.{k}]": odds[k] / odds[2] for k in (0, 1)})


def test_one_samples_hazard_is_its_events_over_its_time(cohort):
    fits = {
        x: estimates(cohort, "Surv(y, event) ~ 1", measure=x) for x in ("rmst", "risk", "hazard")
    }
    values = pd.concat([each.params for each in fits.values()])
    assert values["hazard"] == pytest.approx(values["risk"] / values["rmst"])
    assert fits["hazard"].arm_means.to_dict() == {"all": values["risk"]}
    assert fits["hazard"].reference is None


def test_a_bootstrap_serves_the_ratios_and_the_risks(cohort, adjusted):
    fit = survival(cohort, **MODELS, measure="hazard", cov_type="bootstrap", n_boot=120, rng=1)
    np.testing.assert_allclose(np.diag(fit.cov_joint()) ** 0.5, [*fit.arms.bse, *fit.bse])
    for own, expected in ((fit, adjusted), (fit.arms, adjusted.arms)):
        gaps = own.conf_int(method="percentile") - expected.conf_int()
        assert (gaps.abs().max(axis=1) < 0.6 * expected.bse).all()


def test_diagnostics(cohort, adjusted):
    without = estimates(cohort, **MODELS | {"censoring": None}, measure="hazard")
    assert adjusted.drop_one().loc["censoring model 1"].item() == pytest.approx(
        without.params.item()
    )
    balance = adjusted.balance("x").abs()
    assert (balance["after"] < 0.1).all()
    assert balance["before"].max() > 0.3
    is_censored = (cohort["event"] == 0) & (cohort["y"] < 1.5)
    assert ((adjusted.weights == 0) == is_censored).all()
    assert (adjusted.resid.isna() == is_censored).all()
    np.testing.assert_allclose(adjusted.fittedvalues, adjusted.arm_means[cohort["t"]])
    assert re.search(r"Scale +hazard ratio", compare([adjusted]).to_text())
    assert re.search(r"Horizon +1.5\nRows.*\nEvents +\d", compare([adjusted]).to_text())
    assert adjusted.plot().get_xlabel().startswith("Hazard ratio")
    assert re.search(r"Scale +risk\n", compare([adjusted.arms]).to_text())
    assert "uncensored" in adjusted.plot_overlap(stage="missing").get_xlabel()
    with pytest.raises(FormulaError, match="no fitted censoring model 2"):
        adjusted.plot_overlap(stage="missing", model=2)


def test_without_candidates_the_weights_give_kaplan_and_meier(cohort):
    fit = estimates(cohort, measure="risk")
    by_horizon = cohort["event"] * (cohort["y"] <= 1.5)
    np.testing.assert_allclose((fit.weights * by_horizon).groupby(cohort["t"]).sum(), fit.arm_means)


def test_the_plot_shows_the_curves_and_the_numbers_at_risk(cohort):
    fit = survival(cohort, outcome=RIGHT, cov_type="sandwich")
    ax, controls = fit.plot_survival(), cohort[cohort["t"] == 0]
    (times, values), plain = ax.lines[0].get_data(), ax.lines[1].get_data()
    expected = fit.survival(times).query("arm == 0")
    np.testing.assert_allclose(values, expected["estimate"])
    np.testing.assert_allclose(plain[1], kaplan_meier(controls, plain[0])[0])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].min() == expected["conf_low"].min()
    ticks = [each for each in ax.get_xticks() if 0 <= each <= 1.5]
    words = [each.get_text() for each in ax.texts][: 2 + len(ticks)]
    assert words == ["At risk", "Arm 0", *(str((controls["y"] >= each).sum()) for each in ticks)]
    pyplot.close("all")
