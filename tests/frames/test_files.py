"""One table, written in each format and read back with its usual library, gives one fit."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import mrformula as mr
from mrformula import DataWarning
from mrformula.frames.cdisc import imputing_codes
from mrformula.frames.columns import SAS_ZERO, with_true_zeros
from tests.support import assert_same

RNG, N = np.random.default_rng(0), 120
TABLE = pd.DataFrame(
    {
        "AVAL": RNG.integers(1, 9, N),
        "CNSR": RNG.integers(0, 3, N),
        "TRT": np.arange(N) % 2,
        "WT": RNG.integers(0, 6, N),
        "BASE": RNG.normal(size=N).round(2),
        "SEX": RNG.choice(["F", "M"], N),
        "RESP": np.where(RNG.random(N) < 0.25, np.nan, RNG.random(N) < 0.4),
        "SITE": np.arange(N) % 30,
    }
)
FORMATS = {
    "xpt": (lambda x, path: pyreadstat.write_xport(x, path, file_format_version=5), pd.read_sas),
    "dta": (lambda x, path: x.to_stata(path, write_index=False), pd.read_stata),
    "sav": (pyreadstat.write_sav, pd.read_spss),
    "parquet": (pd.DataFrame.to_parquet, pd.read_parquet),
    "xlsx": (lambda x, path: x.to_excel(path, index=False), pd.read_excel),
}


def fits(data):
    options = {"cov_type": "sandwich", "outcome": "~ BASE + SEX"}
    yield mr.mr_survival("Surv(AVAL, CNSR == 0) ~ TRT", data, horizon=5, **options)
    yield mr.mr_ate("RESP ~ TRT", data, missing_outcome="~ BASE", family="binomial", **options)
    yield mr.mr_glm("RESP ~ C(CNSR) + SEX", data, groups="SITE", subset="TRT == 0", **options)
    yield mr.mr_mean("RESP", data, weights=data["WT"] / 2, **options)


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_file_gives_the_fit_of_its_table(suffix, tmp_path):
    (write, read), path = FORMATS[suffix], str(tmp_path / f"table.{suffix}")
    write(TABLE, path)
    data = read(path)
    untouched = data.copy()
    for ours, right in zip(fits(data), fits(TABLE), strict=True):
        assert_same(ours, right)
        assert (list(ours.params.index), ours.nobs) == (list(right.params.index), right.nobs)
        np.testing.assert_allclose(ours.conf_int(), right.conf_int(), 1e-6)
    pd.testing.assert_frame_equal(data, untouched)


@pytest.mark.parametrize("dtype", [float, "Float64", "double[pyarrow]", "category"])
def test_the_zero_of_a_transport_file_is_read_in_any_type(dtype):
    column = pd.Series([SAS_ZERO, 1, None, SAS_ZERO]).astype(dtype)
    assert with_true_zeros(column).dropna().tolist() == [0, 1, 0]


def test_numbers_that_are_really_tiny_are_kept():
    for values in ([1e-79, 3e-79, 2e-78], [1e-79, 1e-60, 0.5], [1e-200, 1.0]):
        assert with_true_zeros(pd.Series(values)).tolist() == values


@pytest.mark.parametrize(
    "levels",
    [
        pd.period_range("2020Q1", periods=3, freq="Q"),
        pd.date_range("2020-01-01", periods=3),
        pd.date_range("2020-01-01", periods=3, tz="Europe/Oslo"),
        pd.date_range("2020-01-01", periods=3).date,
        pd.to_timedelta([1, 2, 3], "D"),
        pd.interval_range(0, 3),
    ],
)
def test_a_categorical_of_times_is_a_factor(levels):
    data = TABLE.assign(when=pd.Categorical.from_codes(TABLE["CNSR"], levels))
    fit = mr.mr_glm("RESP ~ when", data, outcome="~ . + BASE", cov_type="sandwich")
    right = mr.mr_glm("RESP ~ C(CNSR)", data, outcome="~ . + BASE", cov_type="sandwich")
    assert_same(fit, right)
    np.testing.assert_allclose(fit.predict(data.head()), right.predict(data.head()))
    np.testing.assert_allclose(
        fit.marginal_means("when").params, right.marginal_means("CNSR").params
    )
    np.testing.assert_allclose(
        mr.mr_mean("when", data).params, data["when"].value_counts(True, False)
    )
    assert "when" in mr.missingness(data, "RESP").summary_frame().index


def test_which_codes_of_dtype_impute():
    imputing = "LOCF BLOCF BOCF WOCF SOCF POCF NOCB BC WC BOC WOC WOV MOV MOTH ML INTERP EXTRAP LOV"
    measured = "AVERAGE MAXIMUM MINIMUM COPY LLOQ HALFLLOQ ULOQ LLOD ULOD"
    codes = pd.Series([*measured.split(), "", None, *imputing.split(), "mLOCF "])
    assert imputing_codes(codes) == [*imputing.split(), "mLOCF "]


def test_imputed_rows_do_not_pass_for_observed_beside_models_of_the_gaps():
    data = TABLE.assign(DTYPE=np.where(TABLE.index < 10, "WC", "AVERAGE"))
    with pytest.warns(DataWarning, match="DTYPE is 'WC'"):
        mr.mr_mean("RESP", data, outcome="~ BASE", cov_type="none")
