"""What a newcomer is likely to try. The advice that these calls draw is followed in remedies/."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import mrformula as mr
from mrformula import DataError, DataWarning, FormulaError, InferenceWarning, WeightWarning
from mrformula.errors import misspelling
from tests.support import assert_same
from tests.tasks.survival.cohorts import estimates, make_cohort

QUICK = {"cov_type": "sandwich"}


@pytest.mark.parametrize("method", ["mr", "aipw", "or", "ensemble"])
def test_complete_data_need_no_candidate(study, method):
    right = smf.ols("full ~ x + site", study).fit(cov_type="HC0")
    assert_same(mr.mr_glm("full ~ x + site", study, method=method, **QUICK), right)
    assert mr.mr_mean("full", study, method=method).params.item() == pytest.approx(
        study["full"].mean()
    )


def test_gaps_and_arms_still_need_one(study):
    for function, formula in ((mr.mr_glm, "y ~ x"), (mr.mr_mean, "y"), (mr.mr_ate, "full ~ t")):
        with pytest.raises(FormulaError, match="There are no candidates"):
            function(formula, study)


def test_a_list_of_variables_keeps_its_result_and_warns(study):
    with pytest.warns(DataWarning, match="2 models of one variable each"):
        fit = mr.mr_mean("y", study, outcome=["s", "log(age)"], **QUICK)
    assert_same(fit, mr.mr_mean("y", study, outcome=["~ s", "~ log(age)"], **QUICK))
    assert "2 models of one variable each" in fit.summary().extra_txt
    mr.mr_mean("y", study, outcome=["s + x", "age"], **QUICK)


def test_a_result_has_no_fit_for_other_libraries_to_find(study):
    assert not hasattr(mr.mr_mean("full", study), "fit")


@pytest.mark.parametrize(
    ("typed", "options", "meant"),
    [
        ("odds_ratio", ["difference", "ratio", "odds-ratio"], "odds-ratio"),
        ("ATT", ["ate", "att"], "att"),
        ("gausian", ["gaussian", "gamma"], "gaussian"),
        ("possion", ["poisson"], None),
        ("poisosn", ["poisson"], "poisson"),
        *((other, ["ate", "att", "atc"], None) for other in ("ato", "atm", "cate", "late")),
        *((other, ["binomial", "gaussian"], None) for other in ("multinomial", "negbinomial")),
        ("loglog", ["cloglog", "log", "logit"], None),
        ("rmtl", ["rmst", "risk", "hazard"], None),
        ("hazard-ratio", ["ratio", "odds-ratio"], None),
        ("dose 20", ["dose 10", "placebo"], None),
    ],
)
def test_only_a_misspelling_is_corrected(typed, options, meant):
    assert misspelling(typed, options) == (f" Did you mean {meant!r}?" if meant else "")


def test_a_message_names_only_arguments_that_the_call_has(study):
    data = study.assign(x=study["x"].mask(study.index < 3, np.inf))
    for function, has_subset in ((mr.mr_mean, True), (mr.mr_impute, False)):
        with pytest.raises(DataError, match="is infinite") as refusal:
            function("y", data, outcome="~ x")
        assert ("subset=" in str(refusal.value)) == has_subset


def test_an_arm_without_events_is_named():
    data = pd.DataFrame({"arm": ["a", "b"] * 50, "y": [1, 0] * 4 + [0] * 92})
    with pytest.warns(InferenceWarning, match="Everyone in arm 'b' has the same response"):
        mr.mr_ate("y ~ arm", data, method="cc")


def test_a_lone_cluster_matters_only_to_a_standard_error(study):
    design = {"strata": study["clinic"].clip(upper=1), "groups": "clinic"}
    with pytest.raises(DataError, match="only one cluster"):
        mr.mr_mean("full", study, **design)
    for options in ({"cov_type": "none"}, {"subset": "clinic > 0"}):
        rows = study.query(options.get("subset", "clinic >= 0"))
        fit = mr.mr_mean("full", study, **design, **options)
        assert fit.params.item() == pytest.approx(rows["full"].mean())


def test_a_candidate_may_use_the_origin_of_the_time():
    data = make_cohort(200).assign(start=lambda d: d["s"], end=lambda d: d["s"] + d["y"])
    fit = estimates(data, "Surv(end - start, event) ~ t", censoring="~ start")
    np.testing.assert_allclose(fit.params, estimates(data, censoring="~ start").params)
    assert "start" in fit.balance().index.get_level_values(-1)
    for left, name in (("end - start", "end"), ("9 - start", "start"), ("start + y", "start")):
        with pytest.raises(FormulaError, match=f"uses '{name}'"):
            estimates(data, f"Surv({left}, event) ~ t", censoring=f"~ {name}")


@pytest.mark.filterwarnings("ignore::mrformula.InferenceWarning")
def test_weights_that_only_censoring_makes_heavy_are_blamed_on_the_horizon():
    rng = np.random.default_rng(0)
    event, leave = rng.exponential(12, 1000), rng.uniform(2, 4, 1000)
    data = pd.DataFrame({"y": np.minimum(event, leave), "event": event <= leave})
    with pytest.warns(WeightWarning, match=r"size is [\d.]+ of \d+\. Few are followed"):
        estimates(data, "Surv(y, event) ~ 1", horizon=data["y"].max())
