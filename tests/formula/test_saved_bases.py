"""A fit saved by the first release keeps its own splines, which are not today's."""

import pickle
from pathlib import Path

import numpy as np
import pytest

from mrformula import mr_glm
from tests.fixtures.make_format_1_more import SPLINES, frame


@pytest.fixture(scope="module")
def saved():
    path = Path(__file__).parents[1] / "fixtures" / "format_1_more.pickle"
    return pickle.loads(path.read_bytes())["objects"]


@pytest.mark.parametrize("name", ["ns", "ns with knots", "ns by arm"])
def test_diagnostics_refit_in_the_saved_basis(saved, name):
    old = saved[name]
    unshifted = old.sensitivity([0]).summary_frame()["estimate"]
    np.testing.assert_allclose(unshifted, old.params, rtol=1e-6)
    new = mr_glm(f"cd496 ~ {SPLINES[name]}", frame(), propensity="~ cd420", cov_type="none")
    assert not np.allclose(new.params, old.params, rtol=0.01)
    assert np.allclose(new.fittedvalues, old.fittedvalues) == (name != "ns by arm")
