import numpy as np
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot

from mrformula import (
    compare,
    mr_ate,
    mr_glm,
)
from tests.support import MODELS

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
        pyplot.close(figure)
    drawn = fit.plot_weights().lines[0].get_ydata()
    np.testing.assert_allclose(drawn, np.sort(fit.weights[fit.weights > 0]) * fit.nobs_complete)
    pyplot.close("all")


def drawn(ax, label):
    (line,) = (each for each in ax.lines if each.get_label() == label)
    return line.get_xydata()


def test_the_balance_plot_draws_the_balance_table(fit):
    ax, table = fit.plot_balance(), fit.balance()
    names = [tick.get_text() for tick in ax.get_yticklabels()]
    for when in ("before", "after"):
        x, row = drawn(ax, f"{when.capitalize()} weighting").T
        np.testing.assert_allclose(x, table.loc[[names[round(r)] for r in row], when])
    pyplot.close("all")


def test_the_overlap_plot_draws_the_fitted_probabilities(fit, study):
    pi = smf.logit("r ~ x + age", study).fit(disp=0).predict()
    stairs = {each.get_label(): each.get_data() for each in fit.plot_overlap(model=2).patches}
    for label, rows in (("Observed", study["r"] == 1), ("Missing", study["r"] == 0)):
        heights, edges, _ = stairs[label]
        np.testing.assert_allclose(heights, np.histogram(pi[rows], edges)[0] / rows.sum())
    pyplot.close("all")


def test_the_forest_plot_draws_estimates_and_intervals(fit):
    ax = compare({"ours": fit}, alpha=0.1).plot("x")
    assert drawn(ax, "ours")[0, 0] == fit.params["x"]
    np.testing.assert_allclose(
        ax.collections[0].get_segments()[0][:, 0], fit.conf_int(0.1).loc["x"]
    )
    pyplot.close("all")


def test_the_sensitivity_plot_draws_its_table(fit):
    analysis = fit.sensitivity([1, -1, 0])
    ax, table = analysis.plot("x"), analysis.summary_frame().query("term == 'x'")
    np.testing.assert_allclose(
        drawn(ax, "Estimate"), table.sort_values("delta")[["delta", "estimate"]]
    )
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert set(band) == {*table["conf_low"], *table["conf_high"]}
    pyplot.close("all")
