"""The numbers that earlier releases gave, for every entry point and method."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.fixtures import make_format_2_more, make_format_3_more
from tests.fixtures.make_released import numbers

FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASED = json.loads((FIXTURES / "released.json").read_text())
# Refits stop at a tolerance, and so does the search of conditional empirical likelihood.
TOLERANCE = {"std_error": 1e-3}
# Released numbers that were wrong, with the most that the correction moves them here.
CORRECTED = {
    "mean mr-reg": 0.02,  # it extrapolated along the inverse propensity
    "clusters sandwich": 0.02,  # it lacked the factor G / (G - 1)
    "clusters bootstrap": 0.04,  # it was not rescaled
    # The share of missing outcomes was not adjusted by the outcome model's variables.
    "sensitivity ate mr": 0.05,
    "sensitivity ate aipw": 0.05,
}


@pytest.mark.parametrize("name", RELEASED)
def test_released_numbers_stay(name):
    found = numbers(name)
    for column, expected in RELEASED[name].items():
        rtol = TOLERANCE.get(column, 1e-4 if name.startswith("cel") else 1e-7)
        rtol = max(rtol, CORRECTED.get(name, 0))
        np.testing.assert_allclose(found[column], expected, rtol=rtol, err_msg=column)


@pytest.mark.filterwarnings("ignore::mrformula.MRFormulaWarning")
@pytest.mark.parametrize(("release", "maker"), [(2, make_format_2_more), (3, make_format_3_more)])
def test_the_numbers_of_what_each_later_release_added_stay(release, maker):
    found = maker.readings(maker.build())
    for name, expected in json.loads((FIXTURES / f"released_{release}.json").read_text()).items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-4, atol=1e-8, err_msg=name)
