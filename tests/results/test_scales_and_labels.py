"""Every number is on the scale, and under the name, that its label says."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from mrformula import (
    DataError,
    DataWarning,
    FormulaError,
    InferenceWarning,
    compare,
    mr_ate,
    mr_glm,
    mr_impute,
    mr_mean,
    pool,
)

BINARY = {"missing_propensity": "~ s", "family": "binomial"}


def test_extra_constraints_on_ratios_are_read_as_wald_test_reads_them(study):
    result = mr_ate("event ~ t", study, **BINARY, scale="odds-ratio")
    table = result.wald_test_terms(extra_constraints=[("null", "t = 1")], scalar=True).table
    assert table.loc["null", "pvalue"] == pytest.approx(result.pvalues["t"])
    with pytest.raises(FormulaError, match="must set ratios to 1"):
        result.wald_test_terms(extra_constraints=[("double", "t = 2")], scalar=True)


def test_only_logarithms_are_exponentiated(study):
    effect = mr_ate("event ~ t", study, **BINARY)
    mean = mr_mean("event", study, propensity="~ s", family="binomial")
    linear = [mr_glm(f"{left} ~ x", study, propensity="~ s") for left in ("y", "log(cost) > 1")]
    for result in (effect, effect.arms, mean, *linear):
        with pytest.raises(FormulaError, match="exponentials are not ratios"):
            result.summary_frame(exponentiate=True)
    logged = mr_glm("log(cost) ~ x", study, propensity="~ s")
    ratios = logged.summary_frame(exponentiate=True)["estimate"]
    np.testing.assert_allclose(ratios, np.exp(logged.params))


def test_percentiles_of_a_ratio_that_some_replicates_lack():
    data = pd.DataFrame({"t": np.repeat([0, 1], 100), "y": np.arange(200) % 100 < 2})
    result = mr_ate("y ~ t", data, method="cc", scale="ratio", cov_type="bootstrap", rng=1)
    with pytest.raises(DataError, match=r"undefined or infinite in \d+ of 1000"):
        result.conf_int(method="percentile")


def test_results_with_bare_arrays_keep_their_names(study):
    fits = [smf.phreg(f"age ~ {terms}", study).fit() for terms in ("x + z", "z + s")]
    table = compare(fits).summary_frame()
    assert list(table["term"]) == ["x", "z", "z", "s"]
    assert pool([fits[0], fits[0]]).nobs == len(study)
    with pytest.raises(DataError, match="vector of params"):
        compare([smf.mnlogit("arm ~ x", study).fit(disp=0)])


def test_mistakes_in_pooling(study):
    fits = [smf.ols(f"{response} ~ x", study).fit() for response in ("full", "age")]
    with pytest.raises(DataError, match="Fit 2 is of 'age'"):
        pool(fits)
    with pytest.raises(DataError, match="several fits"):
        pool(fits[0])
    with pytest.raises(FormulaError, match="must be above zero"):
        pool([fits[0]] * 2, df_complete=-5)


@pytest.fixture
def pooled(study):
    with pytest.warns(InferenceWarning, match="not matched"):
        return mr_impute("y", study, outcome="~ x + s", n_imputations=5, rng=0).fit("y ~ x + z")


@pytest.mark.filterwarnings("ignore:covariance of constraints")
def test_a_redundant_constraint_does_not_change_a_pooled_test(pooled):
    plain = pooled.wald_test("x = 0, z = 0", scalar=True)
    redundant = pooled.wald_test("x = 0, z = 0, x = z", scalar=True)
    assert (redundant.statistic, redundant.df_denom) == pytest.approx(
        (plain.statistic, plain.df_denom)
    )


def test_a_pooled_prediction_has_the_interval_of_its_contrast(pooled):
    predicted = pooled.get_prediction({"x": 2, "z": 1}).conf_int()
    np.testing.assert_allclose(predicted, pooled.t_test([1, 2, 1]).conf_int())


def test_predictions_for_the_fits_own_rows_keep_dropped_rows_in_place(study):
    data = study.assign(x=study.x.mask(study.index < 9))
    with pytest.warns(DataWarning, match="Dropped 9"):
        result = mr_glm("y ~ x", data, propensity="~ s", offset=data.z, missing="drop")
    pd.testing.assert_series_equal(result.predict(which="linear"), result.fittedvalues)
    np.testing.assert_allclose(result.get_prediction().predicted_mean, result.fittedvalues)
