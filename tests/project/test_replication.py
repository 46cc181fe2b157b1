"""The long simulations' machinery, on a few replications."""

import numpy as np
import pandas as pd
import pytest

from replication import chen_haziza, han, han_wang_song, li_gu_liu, report, wang
from replication.common import Options, statistics


def test_monte_carlo_errors_have_their_normal_values():
    estimates = np.random.default_rng(0).normal(size=10_000)
    found = statistics(pd.DataFrame({"estimate": 1 + estimates, "truth": 1.0, "std_error": 1.0}))
    expected = {"bias": 1, "sd": 0.707, "rmse": 0.707, "mae": 0.787, "coverage": 0.218}
    assert {name: 100 * found[name][1] for name in expected} == pytest.approx(expected, rel=0.2)


def test_a_paper_is_compared_cell_by_cell():
    ours = chen_haziza.run(Options(fraction=0.01, n_jobs=1))
    cells = report.compared("chen_haziza", chen_haziza, ours)
    assert len(cells) == 117
    assert cells["differs"].mean() < 0.25
    assert report.compared("chen_haziza", chen_haziza, ours.assign(ours=ours["ours"] + 100))[
        "differs"
    ].all()


@pytest.mark.filterwarnings("ignore::mrformula.MRFormulaWarning")
def test_every_published_estimator_runs():
    from mrformula import datasets

    data = datasets.simulate_han(400, rng=1)
    names = report.published("han").query("table == 1")["estimator"].unique()
    assert all(np.isfinite(han.estimator(name)(data).params).all() for name in names)
    data = datasets.simulate_wang(500, rng=1)
    names = report.published("wang")["estimator"].unique()
    assert all(np.isfinite(wang.estimator(name, ["x1"])(data).params).all() for name in names)
    data, models = (
        datasets.simulate_han_wang_song(200, rng=1),
        han_wang_song.SCENARIOS["both right"],
    )
    for name in report.published("han_wang_song")["estimator"].unique():
        assert (
            abs(
                han_wang_song.estimator(name, han_wang_song.TERMS[1], models)(data).params["x1"]
                - 1.6
            )
            < 1
        )
    generated = li_gu_liu.generate(500, np.random.default_rng(1))
    for method in li_gu_liu.METHODS:
        assert abs(li_gu_liu.estimate(method, "xx", generated, 1).params["mean"] - 210) < 5
