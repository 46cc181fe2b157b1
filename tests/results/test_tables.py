"""Summaries and comparisons, in every format."""

import html
import pickle
import re
import shutil
import subprocess
from dataclasses import replace
from itertools import pairwise
from unicodedata import name

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

from mrformula import DataError, FormulaError, compare, mr_ate, mr_glm, mr_impute, pool
from mrformula.report.latex import latex_text
from mrformula.report.markup import Layout, markdown_text
from mrformula.results.results import Results

PLAIN = {"method": "cc", "cov_type": "sandwich"}
SYMBOLS = (
    "≥65 ≤5 ≠ ± × µg/m² °C β-blocker ΔCD4 αΩ – — “é” ñüøßłč ½ CO₂ → € £ ‰ … \u2009\u200b<&>_%$#{}\\"  # noqa: RUF001
)


@pytest.fixture
def fit(study):
    return mr_glm("y ~ site + x", study, propensity="~ s", cov_type="sandwich")


def test_each_table_escapes_on_its_own_and_notes_reach_every_format(fit):
    summary = fit.summary(yname="<i>y", xname=["<i>a_1", "b", "c", "d"], title="<i>")
    summary.add_extra_txt(["<i>50% of rows"])
    summary.tables.append(sm.iolib.SimpleTable([["<i>cell"]], ["head"]))
    second = fit.summary2(yname="<i>y", xname=["<i>a_1", "b", "c", "d"], title="<i>")
    second.add_text("<i>50% of rows")
    for each in (*summary.tables[:2], summary, second):
        assert "<i>" not in each._repr_html_()
        assert "&lt;i&gt;" in each._repr_html_()
        assert not re.search(r"<|(?<!\\)[_%]", each._repr_latex_())
    for each in (summary, second):
        for text in (each.as_text(), each.as_html(), each.as_latex()):
            assert "of rows" in text
            assert "Standard errors: " in text
    assert "cell" in summary.as_html()


def latex_errors(paragraphs, folder):
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (folder / "t.tex").write_text("\n\n".join([head, *paragraphs, r"\end{document}"]), "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "t.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, errors="replace")
    return re.findall(r"^!.*", done.stdout, re.M) or [done.stdout] * bool(done.returncode)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_common_symbols_compile(study, tmp_path):
    data = study.assign(site=study["site"].replace({"west": SYMBOLS}))
    fit = mr_glm("y ~ site", data, propensity="~ s", cov_type="sandwich")
    parts = [fit.summary(), fit.summary2(title=SYMBOLS), fit.marginal_means("site").summary()]
    body = [*(each.as_latex() for each in parts), compare({SYMBOLS: fit}).to_latex()]
    assert latex_errors(body, tmp_path) == []
    assert r"$\geq$65" in body[0]


def test_no_latin_or_greek_letter_is_left_for_pdflatex_to_stop_at(tmp_path):
    blocks = [(0xA0, 0x2FF), (0x370, 0x3E1), (0x1E00, 0x1FFF)]
    letters = [chr(code) for low, high in blocks for code in range(low, high + 1)]
    letters = [x for x in letters if re.match("LATIN|GREEK|MODIFIER LETTER", name(x, ""))]
    letters += [base + chr(mark) for base in "x\u03b2\u00f8_" for mark in range(0x300, 0x370)]
    written = [latex_text(each) for each in letters]
    assert set("".join(written)) <= {*map(chr, range(256)), *"\u0131ŁłŒœ"} - set("ÐðÞþ")
    if shutil.which("pdflatex"):
        assert latex_errors(written, tmp_path) == []


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("\u03b2\u0302", r"$\hat{\beta}$"),
        ("x\u0304", r"\={x}"),
        ("Vi\u1ec7t", r"Vi\d{\^{e}}t"),
        ("\u0439", "\u0439"),  # Cyrillic, which is left whole
    ],
)
def test_an_accent_stays_on_its_letter(text, latex):
    assert latex_text(text) == latex


@pytest.mark.parametrize("text", ["a:b:c", "a:x_y:+1:", "www.a.org", "http://a.org", "a--b...'c'"])
def test_markdown_makes_no_emoji_link_or_typography(text):
    written = markdown_text(text)
    assert not re.search(r":[\w\\+]+:|www\.|://|--|\.\.|'", written)
    assert html.unescape(written.replace("\\", "")) == text
    assert markdown_text("a:b, -1.5") == "a:b, -1.5"


@pytest.mark.parametrize("size", [1, 20])
def test_no_row_sticks_out_of_its_rules(study, size):
    long = "name" * size
    fit = mr_glm(f"y ~ {long}", study.assign(**{long: study["x"]}), outcome=f"~ s + {long}")
    pages = [fit.summary(title=f"{long} " * 3), fit.sensitivity([0, 1]), compare([fit] * 6)]
    for lines in (repr(each).splitlines() for each in pages):
        rules = [number for number, line in enumerate(lines) if set(line) == {"="}]
        assert max(map(len, lines[: rules[0] + 1])) == len(lines[rules[0]])
        for top, bottom in pairwise(rules):
            assert max(map(len, lines[top + 1 : bottom])) <= min(
                len(lines[top]), len(lines[bottom])
            )


def test_columns_line_up_with_accents_and_wide_characters():
    lines = Layout([["x\u0304", "1"], ["\u5e74", "2"]], "lr", has_header=False).text_lines(6)
    assert lines == ["x\u0304    1", "\u5e74   2"]


def test_a_summary_speaks_of_refits_only_when_one_failed(study):
    fit = mr_glm("y ~ x", study, propensity="~ s")
    assert "Standard errors: jackknife over 300 rows." in repr(fit).splitlines()
    failed = Results(replace(fit._record, n_refits=8, n_failed=2))
    assert "2 of 8 leave-one-out fits failed." in repr(failed)
    resampled = mr_glm("y ~ x", study, method="cc", cov_type="bootstrap", n_boot=50, rng=1)
    assert "bootstrap of 300 rows, with 50 resamples." in repr(resampled)


@given(st.text(st.sampled_from("|\\*_<>`[]($ a\n"), max_size=12))
def test_a_markdown_cell_stays_one_cell_of_text(text):
    for line in Layout([["", text], [text, "1"]], "lr").markdown().split("\n"):
        unescaped = re.sub(r"\\.", "", line)
        assert unescaped.count("|") == 3
        assert not set(unescaped) & set("*_<>`$")
        assert "](" not in unescaped


def test_statsmodels_own_arguments(study):
    data, formula = study.dropna(), "event ~ site + x"
    ours = mr_glm(formula, data, family="binomial", **PLAIN)
    theirs = smf.glm(formula, data, family=sm.families.Binomial()).fit(cov_type="HC0", tol=1e-12)
    tables = (each.summary2(alpha=0.1).tables[1] for each in (ours, theirs))
    pd.testing.assert_frame_equal(*tables, rtol=1e-5)
    for cols in ([3, 0], ["x", "Intercept"]):
        pd.testing.assert_frame_equal(ours.conf_int(0.1, cols), ours.conf_int(0.1).iloc[[3, 0]])
    exog = theirs.model.exog[:4]
    shuffled = pd.DataFrame(exog, columns=ours.params.index).iloc[:, ::-1]
    for rows in (exog, shuffled):
        np.testing.assert_allclose(
            ours.predict(rows, False), theirs.predict(exog, False), rtol=1e-6
        )
    predictions = (each.get_prediction(exog, transform=False) for each in (ours, theirs))
    np.testing.assert_allclose(*(each.summary_frame() for each in predictions), rtol=1e-5)
    with pytest.raises(DataError, match="has 3 columns"):
        ours.predict(exog[:, 1:], transform=False)
    with pytest.raises(DataError, match="pass it as offset="):
        mr_glm("y ~ x + offset(z)", study, **PLAIN).predict([[1, 0]], transform=False)
    with pytest.raises(FormulaError, match="1 names for 4 terms"):
        ours.summary(xname=["one"])
    with pytest.raises(FormulaError, match="positions from 0"):
        ours.conf_int(cols=[9])


def test_pool_tests_whole_terms(study, engine, monkeypatch):
    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", engine)
    fit = smf.ols("full ~ x + site", study).fit()
    pooled = pickle.loads(pickle.dumps(pool([fit, fit])))
    columns = ["statistic", "df_constraint"]
    expected = fit.wald_test_terms(scalar=True).table.loc[["x", "site"], columns].astype(float)
    np.testing.assert_allclose(pooled.wald_test_terms().table.loc[["x", "site"], columns], expected)


def test_pool_finds_terms_where_the_intercept_was_dropped(study):
    fit = smf.phreg("age ~ site + x", study).fit()
    table = pool([fit, fit]).wald_test_terms().table
    assert table["df_constraint"].to_dict() == {"site": 2, "x": 1}


def test_pool_takes_fits_whose_data_were_removed(study):
    fit = smf.glm("full ~ site", study).fit()
    fit.remove_data()
    np.testing.assert_allclose(pool([fit, fit]).bse, fit.bse)


def test_a_journals_table(fit):
    table = compare({"Ours": fit}, alpha=0.1, labels={"x": "Dose | mg", "Rows": "Patients"})
    low, high = fit.conf_int(0.1).loc["x"]
    for each in (table, pickle.loads(pickle.dumps(table))):
        for export in (each.to_text, each.to_html, each.to_latex, each.to_markdown):
            text = export(2, standard_errors=False).replace("\\", "").replace("{[}", "[")
            facts = [f"{fit.params['x']:.2f} [{low:.2f}, {high:.2f}]", "Dose", "90% intervals"]
            facts += ["Patients", "300", str(fit.nobs_complete)]
            assert [fact for fact in facts if fact not in text] == []
    for labels, message in [({"xx": "X"}, "Did you mean 'x'"), ({"x": "Intercept"}, "two things")]:
        with pytest.raises(FormulaError, match=message):
            compare([fit], labels=labels)


def test_every_column_says_its_scale(study):
    data = study.dropna()
    fits = {
        "ours": mr_glm("event ~ t", data, family="binomial", **PLAIN),
        "arms": mr_ate("event ~ t", data, scale="odds-ratio", **PLAIN),
        "logit": smf.logit("event ~ t", data).fit(disp=0),
        "pooled": pool([smf.logit("event ~ t", data).fit(disp=0)] * 2),
        "risk": smf.ols("event ~ t", data).fit(),
    }
    plain, ratios = compare(fits), compare(fits, exponentiate=True)
    assert re.search("Scale +log odds +odds ratio +log odds +log odds +difference", repr(plain))
    assert re.search("Scale( +odds ratio){4} +difference", repr(ratios))
    assert plain.to_frame().loc["t", ("ours", "scale")] == "log odds"
    assert all(
        "log odds" in text for text in (plain.to_html(), plain.to_latex(), plain.to_markdown())
    )
    found = ratios.summary_frame().query("term == 't'").set_index("model")
    ends = ["estimate", "conf_low", "conf_high"]
    np.testing.assert_allclose(found.loc["ours", ends].tolist(), found.loc["arms", ends].tolist())
    assert found.loc["risk", "estimate"] == fits["risk"].params["t"]
    with pytest.raises(FormulaError, match="None of these results"):
        compare([fits["risk"]], exponentiate=True)
    with pytest.raises(FormulaError, match="natural log"):
        mr_glm("log10(cost) ~ t", study, **PLAIN).summary_frame(exponentiate=True)


def test_a_sensitivity_analysis_prints_one_term_and_its_tipping_point(study):
    fit = mr_glm("y ~ t + x", study, propensity="~ s", cov_type="sandwich")
    analysis = fit.sensitivity([-60, 0, 1], term="x")
    text = " ".join(repr(pickle.loads(pickle.dumps(analysis))).split())
    assert "Sensitivity of x" in text
    assert f"{fit.params['x']:.4g}" in text
    assert f"{fit.params['t']:.4g}" not in text
    sentence = fit.sensitivity([0, 60], term="x")
    words = f"on average {sentence.tipping_point():.4g} higher than those of similar respondents"
    assert words in " ".join(repr(sentence).split())
    assert "no tipping point" in text
    assert "includes 0 at delta = 0" in " ".join(analysis.summary("t").as_text().split())
    grid = fit.sensitivity([-3, 0, 3], by="t")
    clear = grid.summary_frame().query("term == 't' and p_value < 0.05")
    assert repr(grid).count("*") == len(clear) > 0
    with pytest.raises(FormulaError, match="Did you mean 'x'"):
        fit.sensitivity(1, term="xx")


def test_every_fit_has_patterns(study):
    expected = pd.DataFrame({"y": [True, False], "rows": study["r"].value_counts().to_numpy()})
    fits = [mr_glm("y ~ x", study, **PLAIN), mr_ate("y ~ t", study, **PLAIN)]
    for fit in fits:
        pd.testing.assert_frame_equal(fit.patterns, expected)
        fit.remove_data()
        pd.testing.assert_frame_equal(fit.patterns, expected)
    imputed = mr_impute("y", study, outcome="~ s", by="t", n_imputations=2, rng=1)
    for pooled in (imputed.mean(), imputed.fit("t ~ y")):
        pd.testing.assert_frame_equal(pooled.patterns, expected)
    data = study.assign(s=study["s"].mask(study.index < 30))
    table = mr_glm("y ~ x", data, propensity="~ s", missing="indicate").patterns
    counts = data[["y", "s"]].notna().value_counts()
    assert table.set_index(["y", "s"])["rows"].to_dict() == counts.to_dict()
