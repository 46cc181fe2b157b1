"""The long simulations' machinery, on a few replications."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mrformula import datasets
from replication import chen_haziza, designs, han, han_wang_song, li_gu_liu, pages, papers, wang
from replication.common import Options, published, statistics

DOCS = Path(__file__).parents[2] / "docs"


def test_monte_carlo_errors_have_their_normal_values():
    estimates = np.random.default_rng(0).normal(size=10_000)
    found = statistics(pd.DataFrame({"estimate": 1 + estimates, "truth": 1.0, "std_error": 1.0}))
    expected = {"bias": 1, "sd": 0.707, "rmse": 0.707, "mae": 0.787, "coverage": 0.218}
    assert {name: 100 * found[name][1] for name in expected} == pytest.approx(expected, rel=0.2)


def test_a_paper_is_compared_cell_by_cell():
    ours = chen_haziza.run(Options(fraction=0.01, n_jobs=1))
    cells = papers.compared("chen_haziza", chen_haziza, ours)
    assert len(cells) == 117
    assert cells["differs"].mean() < 0.25
    assert papers.compared("chen_haziza", chen_haziza, ours.assign(ours=ours["ours"] + 100))[
        "differs"
    ].all()


def is_right(name, digits):
    """Whether a published estimator has a right model at one of `digits` of its code."""
    code = name.rpartition("-")[2]
    return code == "EN" or (code.isdigit() and any(code[digit] == "1" for digit in digits))


@pytest.mark.filterwarnings("ignore::mrformula.MRFormulaWarning")
def test_hans_estimators_find_the_truth_when_a_model_is_right():
    data, truth = datasets.simulate_han(20_000, rng=1), pd.Series(han.TRUTH)

    def distance(name):
        fit = han.estimator(name, "sandwich")(data)
        return ((fit.params - truth) / fit.bse).abs().max()

    for name in published("han").query("table == 1")["estimator"].unique():
        assert distance(name) < 4 or not is_right(name, (0, 2)), name
    assert distance("OR-0001") > 8


@pytest.mark.filterwarnings("ignore::mrformula.MRFormulaWarning")
def test_wangs_estimators_find_the_truth_when_a_model_is_right():
    data = datasets.simulate_wang(20_000, rng=1)
    for name in published("wang")["estimator"].unique():
        error = abs(wang.estimator(name, ["x1"])(data).params.item() + 0.4)
        assert error < 0.1 or not is_right(name, (0, 2)), name
    assert abs(wang.estimator("NAIVE", ["x1"])(data).params.item() + 0.4) > 1


@pytest.mark.filterwarnings("ignore::mrformula.MRFormulaWarning")
def test_the_other_papers_estimators_find_the_truth():
    data, models = (
        datasets.simulate_han_wang_song(200, rng=1),
        han_wang_song.SCENARIOS["both right"],
    )
    for name in published("han_wang_song")["estimator"].unique():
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


def test_the_summary_lists_each_miss_and_leaves_out_controls(tmp_path):
    rows = pd.DataFrame(
        {"estimator": ["ours", "ours", "control: none"], "n_fits": 98, "n_failed": 2}
    )
    met = rows.assign(design="Met", coverage=[0.93, 0.97, 0.1])
    missed = rows.assign(design="Missed", coverage=[0.95, 0.92, 0.1])
    pages.save(pd.concat([met, missed]), tmp_path / designs.path_of("dropout", "studies"))
    sizes = pd.DataFrame({"design": ["small", "large"], "n_tests": 50, "rejected": [0.05, 0.08]})
    pages.save(sizes, tmp_path / designs.path_of("joint_tests", "tests"))
    parts = designs.summary(tmp_path)
    assert parts["coverage"].endswith("dropout.csv) | 2 | 92.0 to 97.0 | 3 of 4 |")
    assert parts["sizes"].endswith("| 5.0 to 8.0 | 1 of 2 |")
    assert parts["misses"].splitlines()[2:] == [
        "| Missed | 100 | 92.0 to 95.0 |",
        "| large | 50 | 8.0 rejected |",
    ]


def test_one_design_is_rerun_without_losing_the_others(tmp_path):
    path, title = designs.path_of("robustness", "studies"), "Three of 100 outcomes missing"
    before = pd.read_csv(DOCS / path)
    pages.save(before, tmp_path / path)
    designs.run("robustness", Options(fraction=0.01, n_jobs=1, only=title), tmp_path)
    after = pd.read_csv(tmp_path / path)
    is_rerun = before["design"] == title
    pd.testing.assert_frame_equal(after[~is_rerun], before[~is_rerun])
    assert set(after.loc[is_rerun, "n_fits"]) == {10}


@pytest.mark.parametrize("kind", ["studies", "tests"])
@pytest.mark.parametrize("topic", designs.TOPICS)
def test_every_design_has_saved_figures(topic, kind):
    path = DOCS / designs.path_of(topic, kind)
    saved = set(pd.read_csv(path)["design"]) if path.exists() else set()
    assert saved == set(designs.declared(topic, kind))


@pytest.mark.parametrize(("page", "source"), [("validation", designs), ("replication", papers)])
def test_the_pages_sum_up_the_saved_figures(page, source):
    text = (DOCS / f"{page}.md").read_text("utf-8")
    assert text == pages.with_parts(text, source.summary(DOCS))
