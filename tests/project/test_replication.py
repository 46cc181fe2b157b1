"""The long simulations' machinery, on a few replications."""

import numpy as np
import pandas as pd
import pytest

from mrformula import datasets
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

    for name in report.published("han").query("table == 1")["estimator"].unique():
        assert distance(name) < 4 or not is_right(name, (0, 2)), name
    assert distance("OR-0001") > 8


@pytest.mark.filterwarnings("ignore::mrformula.MRFormulaWarning")
def test_wangs_estimators_find_the_truth_when_a_model_is_right():
    data = datasets.simulate_wang(20_000, rng=1)
    for name in report.published("wang")["estimator"].unique():
        error = abs(wang.estimator(name, ["x1"])(data).params.item() + 0.4)
        assert error < 0.1 or not is_right(name, (0, 2)), name
    assert abs(wang.estimator("NAIVE", ["x1"])(data).params.item() + 0.4) > 1


@pytest.mark.filterwarnings("ignore::mrformula.MRFormulaWarning")
def test_the_other_papers_estimators_find_the_truth():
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


def test_the_page_opens_with_a_summary_that_marks_each_miss(tmp_path):
    rows = pd.DataFrame({"estimator": ["ours", "ours", "control: none"], "term": ["a", "b", "a"]})
    rows = rows.assign(bias=[0.1, -0.2, 9], bias_mcse=0.0, sd=2.0, rmse=2.0, mean_se=2.0)
    rows = rows.assign(n_fits=98, n_failed=2, n_warned=0)
    for title, coverage in {"Met": [0.93, 0.97, 0.1], "Missed": [0.95, 0.92, 0.1]}.items():
        rows.assign(coverage=coverage).to_csv(tmp_path / report.file_of(title))
    sizes = pd.DataFrame({"Test": ["small", "large"], "Rejected, %": [5.0, 8.0]})
    sizes.to_csv(tmp_path / report.file_of("joint_tests"), index=False)
    report.write_validation(["Met", "Missed"], tmp_path, tmp_path)
    page = (tmp_path / "validation.md").read_text("utf-8")
    assert "| [Met](#met) | 100 | 0.10 | 93.0 to 97.0 |" in page
    assert "| [Missed](#missed) | 100 | 0.10 | **92.0 to 95.0** |" in page
    assert "| small | 5.0 |\n| large | **8.0** |" in page
