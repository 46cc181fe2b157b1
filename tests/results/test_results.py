import html.parser
import io
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

from mrformula import Candidate, FormulaError, compare, mr_ate, mr_glm, mr_impute
from tests.support import MODELS, SINGLE


@pytest.fixture
def fit(study):
    return mr_glm("y ~ site + x", study, **MODELS)


def test_it_is_a_statsmodels_result_without_a_likelihood(fit):
    assert isinstance(fit, ResultsWrapper)
    assert isinstance(fit._results, LikelihoodModelResults)
    assert isinstance(fit.summary(), Summary)
    assert {"t_test", "balance", "params"} <= set(dir(fit))
    assert not any(hasattr(fit, name) for name in ("llf", "aic", "bic", "rsquared"))


def test_tests_and_predictions_are_those_of_the_same_glm(study, engine):
    data, formula = study.dropna(), "event ~ site + x"
    ours = mr_glm(formula, data, family="binomial", method="cc", cov_type="sandwich", engine=engine)
    theirs = smf.glm(formula, data, family=sm.families.Binomial()).fit(cov_type="HC0", tol=1e-12)
    for ask in (
        lambda r: r.pvalues,
        lambda r: r.cov_params(),
        lambda r: r.conf_int(0.1),
        lambda r: r.t_test("x = 0.5, site[T.west] = site[T.south]").summary_frame(),
        lambda r: r.f_test("x = 0, Intercept = 1").fvalue,
        lambda r: r.wald_test(np.eye(4)[1:], scalar=True).pvalue,
        lambda r: r.wald_test_terms(scalar=True).table.loc[["Intercept", "site", "x"]],
        lambda r: r.predict(study.head()),
        lambda r: r.predict(study.head(), which="linear"),
        lambda r: r.get_prediction(study.head()).summary_frame(),
    ):
        np.testing.assert_allclose(ask(ours), ask(theirs), rtol=1e-5)
    with pytest.raises(FormulaError, match="names in params"):
        ours.t_test("xx = 0")


def test_per_row_values(fit, study):
    assert (fit.nobs, fit.nobs_complete) == (300, study["r"].sum())
    assert fit.ess == pytest.approx(1 / (fit.weights**2).sum())
    pd.testing.assert_series_equal(fit.resid, study["y"] - fit.fittedvalues)
    pd.testing.assert_series_equal(fit.predict(), fit.predict(study))


def test_summary_shows_the_facts_in_every_format(fit):
    summary = fit.summary()
    facts = [
        f"{fit.params['x']:.4f}",
        str(fit.nobs_complete),
        str(300 - fit.nobs_complete),
        "x + age",
    ]
    facts += [f"{fit.ess:.1f}", f"{fit.weights.max():.3g}", "jackknife", "outcome model 2"]
    for text in (
        summary.as_text(),
        summary.as_html(),
        summary.as_latex(),
        summary.as_csv(),
        fit._repr_html_(),
    ):
        assert [fact for fact in facts if fact not in text] == []


def test_unused_candidates_are_noted(study):
    assert "does not use the outcome candidates" in repr(
        mr_glm("y ~ x", study, **SINGLE, method="ipw")
    )


def test_summary_frame(study):
    fit = mr_glm("event ~ x", study, **SINGLE, family="binomial")
    plain, ratios = fit.summary_frame(0.1), fit.summary_frame(0.1, exponentiate=True)
    np.testing.assert_allclose(
        plain, np.column_stack([fit.params, fit.bse, fit.tvalues, fit.pvalues, fit.conf_int(0.1)])
    )
    ends = ["estimate", "conf_low", "conf_high"]
    np.testing.assert_allclose(ratios[ends], np.exp(plain[ends]))
    np.testing.assert_allclose(ratios["std_error"], np.exp(fit.params) * fit.bse)
    assert ratios["p_value"].equals(plain["p_value"])


ODD = r"[a]<b>&_%$#{\x}^~"


class Reader(html.parser.HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(markup)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def odd(study):
    data = study.assign(**{ODD: study["x"], f"y{ODD}": study["y"], "level": study["site"] + ODD})
    return mr_glm(
        f"`y{ODD}` ~ `{ODD}` + level", data, propensity=Candidate(f"~ `{ODD}` + s", name=ODD)
    )


def test_users_text_stays_text_in_html(odd):
    for markup in (
        odd._repr_html_(),
        compare({ODD: odd}).to_html(),
        odd.sensitivity(1)._repr_html_(),
    ):
        assert "b" not in Reader(markup).tags
        assert f"level[T.west{ODD}]" in Reader(markup).text


def test_users_text_stays_text_in_latex(odd):
    escaped = r"{[}a]\textless{}b\textgreater{}\&\_\%\$\#"
    escaped += r"\{\textbackslash{}x\}\textasciicircum{}\textasciitilde{}"
    for latex in (odd.summary().as_latex(), compare({ODD: odd}).to_latex()):
        assert escaped in latex
        assert not re.search(r"(?<!\\)[_%$#]|[<>^~]", latex)


def test_users_text_stays_text_in_plots(odd):
    figure = odd.plot_balance([ODD]).figure
    figure.savefig(io.BytesIO())
    assert r"\$" in figure.axes[0].get_yticklabels()[0].get_text()


def test_compare(fit, study):
    other, ols = mr_glm("y ~ x + z", study, method="cc"), smf.ols("y ~ x", study).fit()
    table = compare([fit, other, ols, other])
    frame = table.to_frame()
    assert list(frame.columns.unique(0)) == ["mr", "cc (2)", "OLS", "cc (4)"]
    assert frame.loc["x", ("OLS", "std_error")] == ols.bse["x"]
    assert np.isnan(frame.loc["z", ("mr", "estimate")])
    cell = f"{fit.params['x']:.3f} ({fit.bse['x']:.3f})"
    assert all(cell in text for text in (repr(table), table.to_html(), table.to_latex()))
    with pytest.raises(FormulaError, match="list or a dict"):
        compare(fit)


@pytest.fixture
def several(fit, study):
    pooled = mr_impute("y", study, outcome="~ x + s", by="z", n_imputations=3, rng=1).fit("y ~ z")
    return [fit, mr_ate("full ~ arm", study, outcome="~ x", scale="ratio"), pooled]


def test_summary_col(several):
    text = summary_col(several, stars=True).as_text()
    assert all(f"({each.bse.iloc[-1]:.4f})" in text for each in several)
    assert "R-squared" not in text


def test_stargazer(several):
    from stargazer.stargazer import Stargazer

    table = Stargazer(several)
    for text in (table.render_html(), table.render_latex()):
        assert all(f"{each.params.iloc[-1]:.3f}" in text for each in several)


def test_maketables_leaves_the_result_whole(several):
    import maketables

    before = [each.params.copy(deep=True) for each in several]
    text = maketables.ETable(several).make(type="tex")
    for each, params in zip(several, before, strict=True):
        assert f"{params.iloc[-1]:.3f}" in text
        assert each.params.index.name is None
        exposed = each.params
        exposed.iloc[:] = 0
        pd.testing.assert_series_equal(each.params, params)
