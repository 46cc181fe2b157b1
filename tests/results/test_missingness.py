import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf

from mrformula import DataError, FormulaError, missingness
from tests.tasks.dropout.adam import ANALYSED, as_adam, tidy_trial
from tests.tasks.dropout.panels import make_panel


def test_strengths_are_adjusted_multiple_correlations(study):
    table = missingness(study, "y").summary_frame()
    ranked = study.assign(y=study["y"].rank(), s=study["s"].rank())
    for found, formula, data in [
        (table.loc["s", "with_missingness"], "r ~ s + I(s**2)", ranked),
        (table.loc["s", "with_response"], "y ~ s + I(s**2)", ranked),
        (table.loc["arm", "with_response"], "y ~ C(arm)", ranked),
        (table.loc["site", "with_missingness"], "r ~ site", study),
    ]:
        assert found**2 == pytest.approx(max(smf.ols(formula, data).fit().rsquared_adj, 0))
    assert table.loc["y", "n_missing"] == study["y"].isna().sum()
    assert "exactly which" in table.loc["r", "note"]


def test_a_raw_frame_of_200_mixed_columns():
    rng, n = np.random.default_rng(0), 1000
    makers = [
        lambda: rng.standard_cauchy(n),
        lambda: rng.choice([f"level {j}" for j in range(60)], n),
        lambda: pd.array(np.where(rng.random(n) < 0.1, None, rng.random(n) < 0.5), "boolean"),
        lambda: pd.Timestamp("2020", tz="UTC") + pd.to_timedelta(rng.integers(999, size=n), "D"),
        lambda: pd.Categorical(rng.integers(3, size=n)),
    ]
    data = pd.DataFrame({f"v{j}": makers[j % 5]() for j in range(190)})
    u, cause = rng.normal(size=(2, n))
    y = np.where(rng.random(n) < 0.2 + 0.5 * (u**2 > 1), np.nan, u**2 + cause)
    odd = {"id": [f"p{j}" for j in range(n)], "same": 1, "none": None, "lists": [[1]] * n}
    odd |= {
        "typed": [*map(str, u[1:]), "n/a"],
        "huge": np.where(cause > 2, np.inf, cause),
        7: cause,
    }
    data = pd.concat([data, pd.DataFrame({**odd, "u": u, "y": y}), data[["v0"]]], axis=1)
    before, look = data.copy(), missingness(data, "y")
    table = look.summary_frame()
    assert list(table.index) == list(data.columns)
    assert table.loc[["id", "same", "none", "lists", "typed"], "with_response"].isna().all()
    assert table.iloc[:190][["with_missingness", "with_response"]].max(axis=None) < 0.3
    assert look.patterns["rows"].sum() == n
    assert look.plot().get_yticklabels()[0].get_text() == "u"
    assert repr(pickle.loads(pickle.dumps(look))) == repr(look)
    pd.testing.assert_frame_equal(data, before)


def test_patterns_with_and_without_a_response(study):
    data = study[["y", "x", "s"]].assign(x=study["x"].mask(study["s"] > 1))
    counts = data[["y", "x"]].notna().value_counts()
    for look in (missingness(data, "y"), missingness(pl.DataFrame(data.to_dict("list")))):
        assert look.patterns.set_index(["y", "x"])["rows"].to_dict() == counts.to_dict()
        assert look.patterns["rows"].is_monotonic_decreasing
    assert look.summary_frame().loc["s", "with_missingness"] > 0.3
    assert f"{data.isna().any(axis=1).sum()} of 300 rows have a gap" in repr(look)


def test_nothing_missing_and_mistakes(study):
    look = missingness(study[["x", "site"]])
    assert look.patterns.to_dict("list") == {"rows": [300]}
    assert "0 of 300 rows" in repr(look)
    assert "missing in 0 of 300" in repr(missingness(study, "full"))
    assert "<b>" not in missingness(study.rename(columns={"s": "<b>"}), "y")._repr_html_()
    with pytest.raises(FormulaError, match="Did you mean 'event'"):
        missingness(study, "events")
    with pytest.raises(DataError, match="always missing"):
        missingness(study.assign(y=np.nan), "y")


def test_long_data_count_absent_visits_and_show_what_predicts_dropout():
    full = make_panel(600, gaps=0.05).drop(columns=["event", "count", "cost", "full"])
    data, long = full.dropna(), {"groups": "id", "time": "visit"}
    assert "Pass groups=" in repr(missingness(data, "y"))
    assert "Pass groups=" not in repr(missingness(full, "y"))

    look = missingness(data, "y", **long)
    last, table = data.groupby("id")["visit"].max(), look.summary_frame()
    assert look.attendance()["dropped_out"].tolist() == [0, (last == 1).sum(), (last == 2).sum()]
    assert f"{(last < 3).sum()} of {len(last)} subjects dropped out" in repr(look)
    assert table.loc["y", "n_missing"] == 3 * len(last) - len(data)
    assert set(table["with_missingness"].nlargest(2).index) == {"lag(y)", "lag(s)"}

    at_risk = full[full["visit"].between(2, full["id"].map(last) + 1)]
    at_risk = at_risk.assign(left=1 * (at_risk["visit"] > at_risk["id"].map(last)))
    expected = smf.ols("left ~ C(visit)", at_risk).fit().rsquared_adj
    assert table.loc["visit", "with_missingness"] ** 2 == pytest.approx(max(expected, 0))

    blank = missingness(full, "y", **long, subset=full["id"].isin(last.index))
    assert repr(blank) == repr(pickle.loads(pickle.dumps(look))) == repr(look)
    assert missingness(data, **long).attendance().equals(look.attendance())
    assert look.plot().figure.axes[0].get_xlabel() == "Subjects (dark: missing)"
    with pytest.raises(FormulaError, match="need both"):
        missingness(data, "y", groups="id")
    with pytest.raises(DataError, match="no visits"):
        missingness(data, "y").attendance()


def test_the_first_look_at_an_adam_file_sees_the_baseline():
    tidy, long = tidy_trial(), {"groups": "USUBJID", "time": "AVISITN"}
    found = missingness(as_adam(tidy), "CHG", **long, subset=ANALYSED).summary_frame()
    expected = missingness(tidy, "CHG", **long).summary_frame()
    pd.testing.assert_frame_equal(found.loc[expected.index], expected)
    assert expected["with_missingness"].idxmax() == "lag(AVAL)"
