"""compare() as a trial's report needs it: arms, subgroups and sensitivity analyses on one page."""

import pickle
import re
import shutil
import subprocess

import numpy as np
import pytest

from mrformula import FormulaError, compare, mr_ate, mr_glm
from tests.support import SINGLE, make_study
from tests.tasks.dropout.panels import MODELS, gee, make_panel
from tests.tasks.survival.cohorts import make_cohort, survival

GAPS = {"propensity": "~ x", "missing_propensity": "~ s", "cov_type": "sandwich"}
STUDY = make_study()
SIDES = ["arm_count", "arm_estimate", "reference_count", "reference_estimate"]


@pytest.fixture(scope="module")
def effect():
    return mr_ate("y ~ t", STUDY, **GAPS)


@pytest.fixture(scope="module")
def analyses(effect):
    shifted = effect.sensitivity({1: [-2, -1]})
    return {"Primary": effect, "Shifted": shifted, "By site": effect.subgroups("site")}


def sides(fit, data=STUDY):
    counts = data["t"].value_counts()
    return [counts[1], fit.arm_means[1], counts[0], fit.arm_means[0]]


def test_each_line_has_its_own_arms(effect, analyses):
    table = compare(analyses, arms=True).summary_frame().set_index(["model", "term"])
    np.testing.assert_allclose(table.loc[("Primary", "t"), SIDES].astype(float), sides(effect))
    west = STUDY[STUDY["site"] == "west"]
    in_west = table.loc[("By site", "t, site=west"), SIDES].astype(float)
    np.testing.assert_allclose(in_west, sides(mr_ate("y ~ t", west, **GAPS), west))
    np.testing.assert_allclose(
        table["arm_estimate"] - table["reference_estimate"], table["estimate"]
    )
    shifted = table.loc[["Shifted, delta[t=1]=-2", "Shifted, delta[t=1]=-1"], "conf_low"]
    np.testing.assert_allclose(shifted, analyses["Shifted"].summary_frame()["conf_low"])


def test_it_prints_with_labels_tests_and_nothing_empty(effect, analyses):
    labels = {"t=1": "Drug", "0": "<Placebo>", "site": "Region"}
    table = compare(analyses, arms=True, p_values=True, labels=labels)
    header, _, primary, *lines = table.to_text(2, standard_errors=False).splitlines()[1:]
    assert header.split() == [
        "n",
        "Drug",
        "n",
        "<Placebo>",
        "Difference",
        "p",
        "Heterogeneity",
        "p",
    ]
    n_treated, treated, *_ = sides(effect)
    assert primary.split()[:4] == ["Primary", "t", str(n_treated), f"{treated:.2f}"]
    p_value = analyses["By site"].heterogeneity.loc["site", "p_value"]
    assert re.search(rf"By site +t, Region=north .* {p_value:.3f}$", lines[2])
    assert "&lt;Placebo&gt;" in table.to_html()
    assert "Heterogeneity" not in compare([effect], arms=True).to_markdown()
    assert repr(pickle.loads(pickle.dumps(table))) == repr(table)


def test_a_margins_arms_are_its_means_and_count_subjects():
    fit = gee("y ~ C(visit) * arm", make_panel(), **MODELS, cov_type="sandwich")
    for each in (fit, fit.reference_based("arm")):
        last = {"variable": "arm", "at": {"visit": 3}}
        control, treated = each.marginal_means(**last).params
        table = compare([each.marginal_effects(**last, scale="ratio")], arms=True).summary_frame()
        np.testing.assert_allclose(table.loc[0, SIDES].astype(float), [120, treated, 120, control])


def test_a_hazard_ratio_stands_beside_risks_and_says_its_adjustment():
    fit = survival(make_cohort(), "Surv(y, event) ~ arm", measure="hazard", cov_type="sandwich")
    table = compare({"All pairs": fit.contrasts("pairwise", adjust="max-t")}, arms=True)
    np.testing.assert_allclose(table.summary_frame()["arm_estimate"], fit.arm_means[[1, 2, 2]])
    assert "All pairs: horizon 1.5, adjustment max-t." in table.to_text()


def test_one_contrast_in_one_subgroup_has_one_row(effect):
    regression = mr_glm("y ~ t * z", STUDY, **SINGLE, cov_type="sandwich")
    results = [
        effect.subgroups("z"),
        regression.marginal_effects("t", by="z"),
        effect.contrasts(),
        effect,
    ]
    assert compare(results).summary_frame()["term"].value_counts().tolist() == [2, 2, 2]


def test_a_plot_prints_each_estimate_and_interval(effect, analyses):
    ax = compare(analyses).plot(annotate=True, digits=1)
    (low, high), printed = effect.conf_int().iloc[0], [text.get_text() for text in ax.texts]
    assert printed[0] == f"{effect.params.item():.1f} [{low:.1f}, {high:.1f}]"
    assert len(printed) == 6
    assert not compare(analyses).plot().texts


def test_a_whole_grid_is_too_much_for_a_table(effect):
    with pytest.raises(FormulaError, match="has 49 points"):
        compare([effect.sensitivity(np.arange(7), by="t")])


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_wide_tables_fit_an_articles_page(effect, analyses, tmp_path):
    long = {f"MULTIPLY ROBUST, with many candidates ({j})": effect for j in range(9)}
    labels = {"t": "Zidovudine with didanosine against zidovudine alone, at week 96"}
    tables = [
        compare(dict(list(long.items())[:count]), labels=named, p_values=True, arms=arms)
        for count in (1, 2, 9)
        for named in (None, labels)
        for arms in (False, True)
    ]
    tables += [compare(analyses, arms=arms, p_values=True) for arms in (False, True)]
    body = [x.to_latex(standard_errors=errors) for x in tables for errors in (False, True)]
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text("\n\n".join([head, *body, r"\end{document}"]), "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
    assert done.returncode == 0
    assert re.findall(r"Overfull \\hbox.*", done.stdout) == []


def test_panels_lose_no_number(effect):
    table = compare({f"Analysis {j}": effect for j in range(12)})
    latex, estimate = table.to_latex(), f"{effect.params.item():.3f}"
    assert latex.count(r"\begin{tabular}") > 1
    assert latex.count(estimate) == table.to_text().count(estimate) == 12
