"""Which estimates share a row of a comparison, and what the row is called."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula
import statsmodels.formula.api as smf
from statsmodels.api import OLS

from mrformula import FormulaError, compare, mr_ate, mr_glm, mr_quantreg, pool
from tests.support import make_study

DATA = make_study().dropna()
DATA = DATA.assign(sex=DATA["t"] + 1, flag=DATA["t"] == 1, dose=10.0 * DATA["t"])
DATA["a:b c"] = DATA["site"]
PLAIN = {"method": "cc", "cov_type": "sandwich"}


def glm(terms, data=DATA):
    return mr_glm(f"y ~ {terms}", data, **PLAIN)


def ate(term, **options):
    return mr_ate(f"y ~ {term}", DATA, **PLAIN, **options)


def estimates(fits, **options):
    frame = compare(fits, **options).to_frame().xs("estimate", axis=1, level=1)
    return frame.drop("Intercept", errors="ignore")


def printed(table):
    """The names of the rows of estimates."""
    lines = table.to_text(standard_errors=False).splitlines()
    return [re.split(r"  +", line)[0] for line in lines if re.search(r"\d \[", line)]


@pytest.fixture(scope="module")
def crossed():
    return glm("t * x + t * site")


@pytest.mark.parametrize(
    ("term", "variable", "n_rows"),
    [
        *[("t", "t", 1), ("sex", "sex", 1), ("flag", "flag", 1), ("factor(dose)", "dose", 1)],
        *[("site", "site", 2), ("C(arm)", "arm", 2), ("`a:b c`", "a:b c", 2)],
    ],
)
def test_one_contrast_has_one_row(term, variable, n_rows):
    """Without covariates the three are the same difference of means."""
    fit = glm(term)
    fits = [fit.marginal_effects(variable), fit, ate(f"`{variable}`")]
    table = estimates(fits)
    assert table.shape == (n_rows, 3)
    np.testing.assert_allclose(table, np.tile(fit.params.iloc[1:], (3, 1)).T)
    assert len(printed(compare(fits))) == n_rows + 1


def test_statsmodels_and_pooled_fits_join_them(engine, monkeypatch):
    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", engine)
    ols = smf.ols("y ~ C(arm)", DATA.astype({"arm": float})).fit()
    table = estimates([ols, pool([ols, ols]), ate("arm")])
    np.testing.assert_allclose(table, np.tile(ols.params.iloc[1:], (3, 1)).T)


def test_contrasts_with_different_references_never_share_a_row():
    backwards = DATA.assign(arm=pd.Categorical(DATA["arm"], [2, 1, 0]))
    table = estimates([ate("arm"), ate("arm", reference=2), glm("arm", backwards)])
    assert list(table.index) == ["arm[T.1], vs 0", "arm[T.2]", "arm[T.0]", "arm[T.1], vs 2"]
    np.testing.assert_allclose(table.min(axis=1), table.max(axis=1))
    assert table.count(axis=1).tolist() == [1, 1, 2, 2]


def test_a_coefficient_that_is_another_quantity_keeps_its_row(crossed):
    table = estimates([crossed, ate("t"), crossed.marginal_effects("t")])
    assert table.loc[["t", "t=1 vs 0"]].count(axis=1).tolist() == [1, 2]
    assert list(estimates([glm("arm"), ate("arm")]).index) == ["arm", "arm[T.1]", "arm[T.2]"]
    assert list(estimates([glm("dose"), ate("dose")]).index) == ["dose", "dose[T.10]"]


def test_contrasts_within_cells_and_quantiles_are_matched():
    fit = glm("0 + C(z) + C(z):site")
    table = estimates([fit, fit.marginal_effects("site", by="z")]).dropna()
    assert len(table) == 4
    np.testing.assert_allclose(table.iloc[:, 0], table.iloc[:, 1])
    fit = mr_quantreg("y ~ t", DATA, q=[0.25, 0.5], method="cc", cov_type="none")
    table = estimates([fit, fit.marginal_effects("t")]).dropna()
    assert list(table.index) == ["t[q0.25]", "t[q0.5]"]
    np.testing.assert_allclose(table.iloc[:, 0], table.iloc[:, 1])


def test_a_row_takes_its_first_name_or_that_of_a_fit_without_a_formula():
    fit = glm("site")
    margins = fit.marginal_effects("site")
    assert list(estimates([margins, fit, fit]).index) == list(margins.params.index)
    design = pd.get_dummies(DATA["site"], dtype=float).assign(north=1.0)
    bare = OLS(DATA["y"], design.set_axis(fit.params.index, axis=1)).fit()
    assert estimates([margins, fit, bare]).shape == (2, 3)


def test_a_margins_row_shows_its_at(crossed):
    low, high, both = (crossed.marginal_effects("t", at={"x": x}) for x in (-1, 1.5, [-1, 1.5]))
    table = estimates([low, high, both])
    assert list(table.index) == ["t=1 vs 0, x=-1", "t=1 vs 0, x=1.5"]
    np.testing.assert_allclose(np.diag(table), table.iloc[:, 2])
    assert list(low.params.index) == ["t=1 vs 0"]
    labelled = compare([low, high], labels={"t=1 vs 0": "Drug", "x": "Age"}, terms="t=1 vs 0")
    assert printed(labelled) == ["Drug, Age=-1", "Drug, Age=1.5"]
    others = [crossed.marginal_means("t", at={"x": 0}), crossed.marginal_effects("x", at={"t": 1})]
    assert list(estimates(others).index) == ["t=0, x=0", "t=1, x=0", "x, t=1"]


def test_labels_carry_into_interactions_and_subgroups(crossed):
    labels = {"t": "Drug", "site": "Site", "site[T.west]": "West"}
    assert set(printed(compare([crossed], labels=labels))) == {
        *("Intercept", "Site[T.south]", "West", "Drug", "x"),
        *(f"Drug \N{MULTIPLICATION SIGN} {each}" for each in ("Site[T.south]", "West", "x")),
    }
    by_site = compare([crossed.marginal_effects("t", by="site")], labels={"site=west": "West"})
    assert printed(by_site)[1:] == ["t=1 vs 0, site=south", "t=1 vs 0, West"]
    bands = glm("cut(age, c(0, 40, 70)):C(z)")
    assert "Band[T.(40,70]]" in repr(compare([bands], labels={"cut(age, c(0, 40, 70))": "Band"}))


def test_any_name_of_a_row_labels_it_and_two_labels_part_it():
    fit = glm("t")
    fits = [fit, fit.marginal_effects("t")]
    for name in ("t", "t=1 vs 0"):
        assert printed(compare(fits, labels={name: "Drug"}, terms=name)) == ["Drug"]
    parted = compare(fits, labels={"t": "Conditional", "t=1 vs 0": "Marginal"})
    assert printed(parted) == ["Intercept", "Conditional", "Marginal"]


def test_terms_chooses_and_orders_the_rows(crossed):
    fits = {"ate": ate("t"), "glm": crossed}
    table = pickle.loads(pickle.dumps(compare(fits, terms=["Age", "site"], labels={"x": "Age"})))
    assert printed(table) == ["Age", "site[T.south]", "site[T.west]"]
    assert list(table.to_frame().index) == ["x", "site[T.south]", "site[T.west]"]
    assert [tick.get_text() for tick in table.plot().get_yticklabels()] == printed(table)
    assert list(estimates(fits, terms=["x", "t"])) == ["ate", "glm"]
    for terms, message in [("sight", "Did you mean 'site'"), ([], "empty"), (3, "not an option")]:
        with pytest.raises(FormulaError, match=message):
            compare(fits, terms=terms)
    with pytest.raises(FormulaError, match="not an option"):
        table.plot("t")


def test_p_values_are_printed_on_request(crossed):
    table = pickle.loads(pickle.dumps(compare([crossed], p_values=True)))
    for export in (table.to_text, table.to_html, table.to_latex, table.to_markdown):
        for text in (export(), export(1, standard_errors=False)):
            assert f"p = {crossed.pvalues['t']:.3f}" in text
    assert "p < 0.001" in repr(table)
    assert "p = " not in repr(compare([crossed]))
    assert "p = " not in repr(
        compare([mr_glm("y ~ t", DATA, method="cc", cov_type="none")], p_values=True)
    )


def test_a_level_is_labelled_wherever_it_stands(study):
    fit = mr_glm("full ~ site * t", study, method="cc", cov_type="none")
    fits = [fit, fit.marginal_effects("site", by="t")]
    text = compare(fits, labels={"west": "W", "north": "N"}).to_text()
    assert "site[T.W] \N{MULTIPLICATION SIGN} t" in text
    assert "site=W vs N, t=1" in text
