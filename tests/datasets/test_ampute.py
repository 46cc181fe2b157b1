import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

from mrformula import DataError, FormulaError
from mrformula.datasets import ampute


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.lognormal(3, 0.5, 20_000), "count": rng.poisson(3, 20_000)})
    frame = frame.assign(flag=frame["x"] > 20, word=rng.choice(["a", "b"], 20_000), one=1)
    return frame.assign(grade=pd.qcut(frame["x"], 3)).set_axis(np.arange(20_000) // 2)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.floats(0.02, 0.98),
    st.sampled_from(["count", "flag", "word", "grade"]),
    st.sampled_from([None, "x", "flag", "grade"]),
)
def test_only_that_share_of_one_column_is_lost(data, share, column, by):
    before = data.copy()
    result = ampute(data, column, by=by, share=share, rng=1)
    is_gap = result[column].isna().to_numpy()
    assert is_gap.mean() == pytest.approx(share, abs=0.015)
    assert (result[column][~is_gap] == data[column][~is_gap]).all()
    pd.testing.assert_frame_equal(result.drop(columns=column), before.drop(columns=column))
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(("by", "slope"), [(None, 0), ("x", 1)])
def test_the_log_odds_rise_by_one_with_each_standard_deviation(data, by, slope):
    is_gap = ampute(data, "count", by=by, rng=2)["count"].isna().to_numpy()
    fit = smf.logit("gap ~ standardize(x)", data.reset_index().assign(gap=1 * is_gap)).fit(disp=0)
    assert fit.params.iloc[1] == pytest.approx(slope, abs=0.06)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"column": "cuont"}, FormulaError, "Did you mean 'count'"),
        ({"share": 30}, FormulaError, "between 0 and 1"),
        ({"by": "word"}, DataError, "no order"),
        ({"by": "one"}, DataError, "constant"),
        ({"by": "gappy"}, DataError, "missing in"),
    ],
)
def test_bad_input_is_named(data, options, error, message):
    with pytest.raises(error, match=message):
        ampute(data.assign(gappy=data["x"].where(data["flag"])), **{"column": "count", **options})
