"""The labelled array that all results are read through."""

import numpy as np
import pytest

from mrformula import DataError
from mrformula.inference.estimates import Estimates, against
from mrformula.inference.labels import Label
from mrformula.inference.scales import SCALES

LABELS = [
    Label(f"{measure} {arm}", "risk", variable="arm", level=arm, cell={"measure": measure})
    for measure in ("early", "late")
    for arm in "ab"
]
RISKS = np.array([0.2, 0.3, 0.5, 0.6])
ESTIMATES = Estimates(LABELS, RISKS, np.diag(RISKS * (1 - RISKS) / 100))


@pytest.mark.parametrize("name", SCALES)
def test_a_links_derivatives_are_its_differences(name):
    scale, step = SCALES[name], 1e-5
    for function, derivative in ((scale.link, scale.slope), (scale.slope, scale.curvature)):
        by_hand = (function(RISKS + step) - function(RISKS - step)) / (2 * step)
        np.testing.assert_allclose(derivative(RISKS), by_hand, atol=1e-5)


def test_odds_ratios_have_woolfs_errors_in_each_cell():
    logs = ESTIMATES.contrast(against("a"), SCALES["odds-ratio"])
    assert logs.names == ["arm=b vs a, measure=early", "arm=b vs a, measure=late"]
    np.testing.assert_allclose(logs.as_shown().values, [30 * 80 / (70 * 20), 1.5])
    np.testing.assert_allclose(logs.errors[0] ** 2, 1 / 20 + 1 / 80 + 1 / 30 + 1 / 70)


def test_contrasts_can_be_taken_again_against_another_reference():
    first = ESTIMATES.select(measure="late").contrast(against("a"), SCALES["ratio"])
    again = first.contrast(against("b"), SCALES["ratio"])
    assert again.names == ["arm=a vs b"]
    np.testing.assert_allclose([again.values, again.errors], [-first.values, first.errors])


def test_only_the_estimates_used_need_a_logarithm():
    estimates = Estimates(LABELS, np.array([0, 0.3, 0.5, 0.6]), ESTIMATES.covariance)
    late = estimates.select(measure="late").contrast(against("a"), SCALES["ratio"])
    assert late.values == pytest.approx(np.log(1.2))
    with pytest.raises(DataError, match="that of early a is 0"):
        estimates.contrast(against("a"), SCALES["ratio"])
