from functools import partial
from itertools import pairwise

import numpy as np
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot

from mrformula import (
    ConvergenceError,
    compare,
    mr_ate,
    mr_glm,
    simulate,
)
from mrformula.errors import collected_warnings
from mrformula.report.plots.style import GUIDE
from tests.support import MODELS, make_study

GAPS = {"missing_propensity": "~ s + z", "missing_outcome": "~ x + s"}


@pytest.fixture
def fit(study):
    return mr_glm("y ~ x", study, **MODELS)


def test_plots_draw_on_the_axes_given_and_label_them(fit, study):
    effect = mr_ate("y ~ arm", study, propensity="~ x", **GAPS, cov_type="sandwich")
    plots = [compare([fit, effect]).plot, fit.sensitivity([-1, 0, 1]).plot]
    plots[1] = lambda ax, plot=plots[1]: plot("x", ax=ax)
    plots += [
        getattr(each, name)
        for each in (fit, effect)
        for name in ("plot_weights", "plot_balance", "plot_overlap")
    ]
    for plot in plots:
        figure, ax = pyplot.subplots()
        assert plot(ax=ax) is ax
        assert ax.get_xlabel()
        handles = ax.get_legend_handles_labels()[0]
        looks = {
            (
                str(h.get_linestyle()),
                getattr(h, "get_marker", str)(),
                str(getattr(h, "get_mfc", str)() == "white"),
            )
            for h in handles
        }
        assert len(looks) == len(handles) > 0  # told apart without colour
        guides = [line for line in ax.lines if line.get_color() == GUIDE["color"]]
        named = {line.get_linestyle() for line in guides if line in handles}
        assert named == {line.get_linestyle() for line in guides}
        pyplot.close(figure)
    drawn = fit.plot_weights().lines[0].get_ydata()
    np.testing.assert_allclose(drawn, np.sort(fit.weights[fit.weights > 0]) * fit.nobs_complete)


def drawn(ax, label):
    (line,) = (each for each in ax.lines if each.get_label() == label)
    return line.get_xydata()


def test_the_balance_plot_draws_the_balance_table(fit):
    ax, table = fit.plot_balance(), fit.balance()
    names = [tick.get_text() for tick in ax.get_yticklabels()]
    for when in ("before", "after"):
        x, row = drawn(ax, f"{when.capitalize()} weighting").T
        np.testing.assert_allclose(x, table.loc[[names[round(r)] for r in row], when])


def test_the_overlap_plot_draws_the_fitted_probabilities(fit, study):
    pi = smf.logit("r ~ x + age", study).fit(disp=0).predict()
    stairs = {each.get_label(): each.get_data() for each in fit.plot_overlap(model=2).patches}
    for label, rows in (("Observed", study["r"] == 1), ("Missing", study["r"] == 0)):
        heights, edges, _ = stairs[label]
        np.testing.assert_allclose(heights, np.histogram(pi[rows], edges)[0] / rows.sum())


def test_the_forest_plot_draws_estimates_and_intervals(fit):
    ax = compare({"ours": fit}, alpha=0.1).plot("x")
    assert drawn(ax, "ours")[0, 0] == fit.params["x"]
    np.testing.assert_allclose(
        ax.collections[0].get_segments()[0][:, 0], fit.conf_int(0.1).loc["x"]
    )


def test_the_sensitivity_plot_draws_its_table(fit):
    analysis = fit.sensitivity([1, -1, 0])
    ax, table = analysis.plot("x"), analysis.summary_frame().query("term == 'x'")
    np.testing.assert_allclose(
        drawn(ax, "Estimate"), table.sort_values("delta")[["delta", "estimate"]]
    )
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert set(band) == {*table["conf_low"], *table["conf_high"]}


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_forest_of_differences_and_ratios_has_both_null_lines(study):
    scales = ("difference", "ratio")
    ax = compare({x: mr_ate("event ~ t", study, method="cc", scale=x) for x in scales}).plot()
    assert [drawn(ax, label)[0, 0] for label in legend(ax)] == [0, 1]
    assert ax.get_yticklabels()[1].get_text() == "ratio (ratio)"


def test_a_factor_of_two_levels_is_drawn_once(study):
    data = study.assign(sex=np.where(study["z"], "f", "m"))
    ax = mr_glm("y ~ x", data, propensity="~ sex + site").plot_balance()
    names = {tick.get_text() for tick in ax.get_yticklabels()}
    assert names == {"x", "sex[m]", "site[north]", "site[south]", "site[west]"}


def test_overlap_in_a_randomised_trial_is_of_dropout_within_each_arm(study):
    effect = mr_ate("y ~ t", study, propensity="~ 1", **GAPS, cov_type="none")
    assert [tick.get_text() for tick in effect.plot_overlap().get_yticklabels()] == [
        "Arm 0",
        "Arm 1",
    ]
    arm = study[study["t"] == 1]
    pi = smf.logit("r ~ s + z", arm).fit(disp=0).predict()[arm["r"] == 0]
    stairs = {each.get_label(): each.get_data() for each in effect.plot_overlap(arm=1).patches}
    heights, edges, _ = stairs["Missing"]
    np.testing.assert_allclose(heights, np.histogram(pi, edges)[0] / len(pi))
    assert "being in arm 1" in effect.plot_overlap(stage="treatment").get_xlabel()


def test_a_two_way_grid_is_a_contour_plot(study):
    fit = mr_glm("y ~ t", study, propensity="~ s", cov_type="sandwich")
    analysis = fit.sensitivity({0: [2, 0, -2], 1: [-6, -3, 0, 3]}, by="t")
    ax = analysis.plot()
    assert ax.get_xlabel().startswith("delta where t = 1")
    table = analysis.summary_frame().query("term == 't'")
    shaded = next(each for each in ax.collections if each.filled).get_paths()[0]
    inner = table[(table["delta[t=0]"] == 0) & table["delta[t=1]"].isin([-3, 0])]
    is_shaded = shaded.contains_points(inner[["delta[t=1]", "delta[t=0]"]])
    assert is_shaded.tolist() == (inner["p_value"] > 0.05).tolist()
    assert "delta[t=0] = 2" in legend(analysis.plot(level=1))


def test_a_contour_plots_origin_is_named_for_the_assumption_there(study):
    fit = mr_glm("y ~ t", study, propensity="~ s", cov_type="sandwich")
    origins = {"Missing at random": fit, "The reference-based assumption": fit.reference_based("t")}
    for name, each in origins.items():
        assert set(legend(each.sensitivity([-2, 0, 2], by="t").plot())) & set(origins) == {name}


def test_marginal_means_and_effects_are_drawn(study):
    fit = mr_glm("y ~ t * C(arm)", study, propensity="~ s", cov_type="sandwich")
    means, effects = fit.marginal_means("t", by="arm"), fit.marginal_effects("t", by="arm")
    np.testing.assert_allclose(drawn(means.plot(), "t=1")[:, 1], means.params[1::2])
    ax = effects.plot(alpha=0.1)
    limits = [segment[:, 1] for segment in ax.collections[0].get_segments()]
    np.testing.assert_allclose(limits, effects.conf_int(0.1))
    ratios = fit.marginal_effects("arm", scale="ratio")
    np.testing.assert_allclose(drawn(ratios.plot(), "Estimate")[:, 0], ratios.params)


def test_a_studys_plot_draws_each_error():
    def failing(data):
        raise ConvergenceError("No estimate.")

    estimators = {"cc": partial(mr_glm, "y ~ x", method="cc"), "none": failing}
    with collected_warnings():
        study = simulate(
            lambda rng: make_study(80, rng), estimators, truth={"x": 0.9}, n_replications=4, rng=1
        )
    ax = study.plot()
    errors = study.replications.query("term == 'x'")["estimate"] - 0.9
    np.testing.assert_allclose(drawn(ax, "One data set")[:, 0], errors)
    assert ax.get_yticklabels()[1].get_text() == "none\n4 failed"


LONG = "the_number_of_weeks_since_randomisation_in_the_second_phase"


@pytest.fixture(scope="module")
def wordy():
    data = make_study().rename(columns={"t": LONG, "y": f"y_{LONG}"})
    data["site"] = data["site"] + " of the river, beyond the old town"
    return mr_glm(f"y_{LONG} ~ {LONG} * site", data, propensity="~ s", cov_type="sandwich")


@pytest.mark.parametrize(
    "plot",
    [
        lambda fit: fit.sensitivity({1: [0, 3]}, by=LONG, term=fit.params.index[-1]).plot(),
        lambda fit: fit.sensitivity([0, 3], by=LONG, term=fit.params.index[-1]).plot(),
        lambda fit: fit.marginal_means(LONG, by="site").plot(),
        lambda fit: compare({LONG: fit}).plot(),
        lambda fit: compare({LONG: fit}).plot(fit.params.index[-1]),
        lambda fit: fit.plot_balance(),
    ],
)
def test_long_names_stay_on_the_figure(wordy, plot):
    ax = plot(wordy)
    ax.figure.draw_without_rendering()
    page, drawing = ax.figure.bbox, ax.get_tightbbox()
    assert (drawing.min >= page.min).all()
    assert (drawing.max <= page.max).all()
    assert ax.bbox.width > 3.5 * ax.figure.dpi
    ticks = [each.get_window_extent() for each in ax.get_xticklabels()]
    assert not any(left.overlaps(right) for left, right in pairwise(ticks))
    pyplot.close(ax.figure)
