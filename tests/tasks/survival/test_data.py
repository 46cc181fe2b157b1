"""How times, events and candidates are read, and what is refused."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

import mrformula as mr
from mrformula import Candidate, DataError, DataWarning, FormulaError, InferenceWarning, Known
from tests.tasks.survival.cohorts import FORMULA, MODELS, RIGHT, estimates, survival


@pytest.fixture(scope="module")
def plain(cohort):
    return estimates(cohort).arm_means


@pytest.mark.parametrize(
    "left",
    [
        "Surv(y, one_two)",
        "Surv(y, logical)",
        "Surv(y, status == 2)",
        'Surv(y, word == "dead")',
        "Surv(event = event, time = hours / 24, type = 'right')",
        "Surv(duration, event)",
        "Surv(end - start, event)",
    ],
)
def test_surv_is_read_as_in_r(cohort, plain, left):
    event, duration = cohort["event"], pd.to_timedelta(cohort["y"], "D")
    data = cohort.assign(one_two=event + 1, logical=event == 1, hours=24 * cohort["y"])
    data = data.assign(
        status=np.where(event, 2, cohort["z"]), word=np.where(event, "dead", "alive")
    )
    data = data.assign(duration=duration, start=pd.Timestamp("2020-01-01"))
    data["end"] = data["start"] + duration
    np.testing.assert_allclose(estimates(data, f"{left} ~ t").arm_means, plain)


def test_a_subset_without_events_keeps_the_meaning_of_one_and_two(cohort):
    data = cohort.assign(event=cohort["event"] + 1)
    fit = estimates(data, "Surv(y, event) ~ 1", measure="risk", subset=data["event"] == 1)
    assert fit.params.to_dict() == {"risk": 0}
    assert "2 for an event" in fit.summary().extra_txt


def test_times_may_be_durations(cohort, plain):
    data = cohort.assign(y=pd.to_timedelta(cohort["y"], "D"))
    fit = pickle.loads(pickle.dumps(estimates(data, horizon=pd.Timedelta(hours=36))))
    np.testing.assert_allclose(fit.arm_means, plain)
    pd.testing.assert_frame_equal(fit.survival([pd.Timedelta(hours=12)]), fit.survival(0.5))


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"formula": "y ~ t"}, FormulaError, r"takes 'Surv\(time, event\) ~ arm'"),
        ({"formula": "Surv(y, event) ~ t + x"}, FormulaError, "one variable on the right"),
        ({"formula": "Surv(x, y, event) ~ t"}, FormulaError, "start and stop times"),
        ({"formula": "Surv(y, event, type='left') ~ t"}, FormulaError, "type of censoring"),
        ({"formula": "Surv(y - 1, event) ~ t"}, DataError, "'y - 1' is negative in 287 of"),
        ({"formula": "Surv(gappy, event) ~ t"}, DataError, "'gappy' is missing in"),
        ({"formula": "Surv(date, event) ~ t"}, DataError, r"Surv\(end - start"),
        ({"formula": "Surv(y, arm) ~ t"}, DataError, "codes 0, 1, 2.*arm == 2.*competing"),
        ({"formula": "Surv(y, word) ~ t"}, DataError, "word == 'dead'"),
        ({"formula": "Surv(y, evnt) ~ t"}, FormulaError, "Did you mean 'event'"),
        ({"formula": "Surv(y, event) ~ 1", "propensity": "~ x"}, FormulaError, "in censoring="),
        ({"horizon": None}, FormulaError, "needs horizon="),
        ({"horizon": 0}, FormulaError, "above zero"),
        ({"horizon": "1"}, FormulaError, "takes numbers"),
        ({"horizon": pd.Timedelta(days=1)}, FormulaError, "times are plain numbers"),
        ({"scale": "odds-ratio"}, FormulaError, "Only a risk"),
        ({"outcome": "~ x + y"}, FormulaError, "uses 'y'"),
        ({"censoring": "~ event"}, FormulaError, "censoring model 1.*uses 'event'"),
        ({"outcome": Known("x")}, FormulaError, 'write "~ x"'),
        ({"outcome": Candidate("~ x", link="logit")}, FormulaError, "Remove its link"),
        ({"outcome": Candidate("~ t * x", pooled=True)}, FormulaError, "depends on the arm"),
        ({"outcome": Candidate("~ copy", pooled=True)}, FormulaError, "depends on the arm"),
        ({"propensity": Candidate("~ x", pooled=True)}, FormulaError, "outcome and censoring"),
    ],
)
def test_refusals(cohort, options, error, words):
    data = cohort.assign(gappy=cohort["y"].where(cohort["z"] == 0), copy=cohort["t"])
    data = data.assign(word=np.where(data["event"], "dead", "alive"), date=pd.Timestamp(0))
    with pytest.raises(error, match=words):
        survival(data, **options)


@pytest.mark.parametrize("function", [mr.mr_glm, mr.mr_ate, mr.mr_quantreg, mr.cel_glm])
def test_other_entry_points_name_this_one(cohort, function):
    with pytest.raises(FormulaError, match="Use mr_survival"):
        function(FORMULA, cohort, outcome="~ x")


def test_the_horizons_that_messages_name_work(cohort):
    data = cohort[(cohort["t"] == 0) | (cohort["y"] < 1.9)]
    data = data.assign(event=data["event"] * (data["y"] < 1.8))
    with pytest.raises(DataError, match="past the follow-up of arm 1") as refusal:
        estimates(data, horizon=2)
    largest = float(re.search(r"works is ([\d.]+)", str(refusal.value))[1])
    assert largest == data.query("t == 1")["y"].max()
    with pytest.warns(InferenceWarning, match="Few remain at risk .*: 1 in arm 1") as caught:
        estimates(data, horizon=largest)
    estimates(data, horizon=float(re.search(r"up to ([\d.]+)\.$", str(caught[0].message))[1]))


def test_too_few_events_can_be_pooled(cohort):
    data = cohort.assign(event=cohort["event"] * ((cohort["t"] == 0) | (cohort["y"] < 0.02)))
    with pytest.raises(DataError, match="in arm 1 has too few events.*pooled=True"):
        estimates(data, outcome="~ x + z + s + age")
    fit = estimates(data, outcome=Candidate("~ . + x + z + s + age", pooled=True))
    assert fit.candidates["n_params"].tolist() == [4]


def test_too_few_censorings_set_their_model_aside(cohort):
    early = cohort.query("event == 0 & y < 1").groupby("t").head(1).index
    data = cohort.assign(event=1 * ~cohort.index.isin(early))
    with pytest.warns(DataWarning, match="censoring model 1.*is set aside"):
        fit = estimates(data, censoring=RIGHT)
    pd.testing.assert_series_equal(fit.params, estimates(data).params)


def test_censoring_that_a_covariate_makes_certain(cohort):
    end = np.where(cohort["age"] > 55, 1, 2) + cohort["s"] / 100
    data = cohort.assign(
        y=np.minimum(cohort["y"], end), event=cohort["event"] * (cohort["y"] < end)
    )
    data = data[(data["event"] == 1) | (data["y"] > 0.9)]
    with pytest.warns(mr.WeightWarning, match="of staying uncensored.*earlier horizon"):
        estimates(data, censoring="~ I(age > 55)")
    estimates(data, censoring="~ I(age > 55)", horizon=0.9)


def test_without_censoring_the_restricted_mean_is_a_mean(cohort):
    fit = survival(cohort, "Surv(y) ~ t", censoring=RIGHT, cov_type="sandwich")
    groups = np.minimum(cohort["y"], 1.5).groupby(cohort["t"])
    np.testing.assert_allclose(fit.arm_means, groups.mean())
    np.testing.assert_allclose(fit.arms.bse, groups.sem(ddof=0), rtol=1e-5)


def test_an_arm_with_no_event(cohort):
    data = cohort.assign(event=cohort["event"] * cohort["t"])
    with pytest.warns(InferenceWarning, match="standard errors are zero"):
        fit = survival(data, **MODELS, measure="risk")
    assert fit.arm_means[0] == fit.arms.bse.iloc[0] == 0
    assert fit.arm_means[1] == pytest.approx(
        estimates(cohort, **MODELS, measure="risk").arm_means[1], abs=0.01
    )
    assert "no event in arm 0" in fit.summary().extra_txt
    assert set(fit.plot_survival().lines[1].get_ydata()) == {1}
    with pytest.raises(DataError, match="no event in arm 0.*measure="):
        survival(data, measure="hazard")


def test_a_level_with_no_event_is_harmless(cohort):
    data = cohort.assign(rare=(cohort["event"] == 0) & (cohort.index % 20 == 0))
    fit = survival(data, outcome=["~ x + rare", "~ z"], cov_type="sandwich")
    assert fit.candidates["separated"].tolist() == [True, True, False, False]
    expected = survival(data, outcome=["~ x", "~ z"], cov_type="sandwich")
    assert fit.bse.item() == pytest.approx(expected.bse.item(), rel=0.1)


def test_gaps_are_indicated(cohort):
    x = cohort["x"].where(cohort.index % 5 > 0)
    data = cohort.assign(x=x, filled=x.fillna(0), gap=x.isna())
    found = estimates(data, **dict.fromkeys(MODELS, "~ x"), missing="indicate")
    expected = estimates(data, **dict.fromkeys(MODELS, "~ filled + gap"))
    np.testing.assert_allclose(found.arm_means, expected.arm_means)


def test_a_flag_of_censoring_is_not_silently_taken_for_the_event(cohort, plain):
    data = cohort.assign(CNSR=1 - cohort["event"])
    with pytest.warns(DataWarning, match=r"Surv\(y, CNSR == 0\)"):
        estimates(data, formula=FORMULA.replace("event", "CNSR"))
    followed = estimates(data, formula=FORMULA.replace("event", "CNSR == 0"))
    pd.testing.assert_series_equal(followed.arm_means, plain)
