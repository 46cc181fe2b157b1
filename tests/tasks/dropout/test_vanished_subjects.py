"""A subset that chooses visits must not remove whole subjects in silence."""

import pickle
import re

import numpy as np
import pytest

from mrformula import DataError, DataWarning, missingness
from tests.support import assert_same
from tests.tasks.dropout.panels import FORMULA, MODELS, gee, make_panel

PANEL = make_panel()
STOPS = np.random.default_rng(0).choice([1, 2, 3, 9], 240, p=[0.2, 0.1, 0.1, 0.6])
DATA = PANEL.assign(on_treatment=np.where(PANEL["visit"] < STOPS[PANEL["id"] - 100], "Y", "N"))
OPTIONS = {**MODELS, "cov_type": "sandwich"}


def told(data, subset):
    with pytest.warns(DataWarning) as caught:
        fit = gee(FORMULA, data, subset=subset, **OPTIONS)
    (message,) = [str(each.message) for each in caught if "every row" in str(each.message)]
    return fit, message


@pytest.mark.parametrize(
    ("subset", "population"),
    [
        ("on_treatment == 'Y'", "x == x"),
        ("x > -1 & (visit < 4 & on_treatment == 'Y')", "x > -1"),
        ("(on_treatment != 'N' | visit > 5) and site != 'west'", "site != 'west'"),
        (DATA["on_treatment"] == "Y", "x == x"),
    ],
)
def test_they_are_counted_by_arm(subset, population):
    lost = DATA.query(f"visit == 1 and on_treatment == 'N' and {population}")["arm"]
    fit, message = told(DATA, subset)
    by_arm = f"{(lost == 0).sum()} with arm 0, {(lost == 1).sum()} with arm 1"
    assert f"{len(lost)} subjects ({by_arm}" in message
    assert message in fit.summary().extra_txt
    assert re.search(rf"Lost to the subset: +{len(lost)}\b", fit.summary().as_text())


@pytest.mark.parametrize("population", [None, "x > -1"])
def test_the_spelling_that_it_names_keeps_them(population):
    message = told(DATA, " & ".join(filter(None, [population, "on_treatment == 'Y'"])))[1]
    data, subset = re.search(r'pass (.*\)) with (?:subset="(.*)"|no subset=)', message).groups()
    followed = gee(FORMULA, eval(data, {"data": DATA}), subset=subset, **OPTIONS)
    blanked = DATA.assign(y=DATA["y"].mask(DATA["on_treatment"] == "N"))
    assert_same(followed, gee(FORMULA, blanked, subset=population, **OPTIONS))
    assert followed.nobs == len(DATA.query(population or "x == x"))


def test_a_file_with_repeated_records_is_told_to_keep_a_row():
    repeats = DATA.assign(on_treatment="N")
    data = DATA.merge(repeats, how="outer")
    assert "keep one row of each" in told(data, "on_treatment == 'Y'")[1]


def test_choosing_a_population_and_its_visits_is_no_loss():
    assert gee(FORMULA, DATA, subset="x > 0 & visit < 3", **OPTIONS).nobs < 2 * 240


def test_a_first_look_counts_attendance_by_arm():
    look = pickle.loads(pickle.dumps(missingness(DATA, "y", groups="id", time="visit")))
    assert look.attendance("arm")["seen"].equals(DATA.groupby(["arm", "visit"])["y"].count())
    by_both, fit = look.attendance(["arm", "site"]), gee(FORMULA, DATA, method="cc")
    assert by_both.equals(fit.attendance(["arm", "site"])[by_both.columns])
    with pytest.raises(DataError, match="that do are: 'arm', 'w', 'site'"):
        look.attendance("on_treatment")
