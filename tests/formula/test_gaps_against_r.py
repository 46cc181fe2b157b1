"""Wherever it stands, an expression is missing in the rows where R's is. See r/gaps.py."""

import numpy as np
import pytest

from mrformula import mr_glm, mr_mean, mr_survival
from tests.formula.r import gaps

DATA, IN_R = gaps.make_data(), gaps.stored()
OPTIONS = {"missing": "drop", "cov_type": "none"}
pytestmark = pytest.mark.filterwarnings("ignore::mrformula.MRFormulaWarning")


def least_squares(formula, **options):
    fit = mr_glm(formula, DATA, method="cc", **OPTIONS, **options)
    return fit.nobs_complete, *fit.params


def risk(left):
    fit = mr_survival(f"{left} ~ 1", DATA, horizon=2, measure="risk", **OPTIONS)
    return fit.nobs, *fit.params


def regression_mean(term):
    fit = mr_mean("partial", DATA, outcome=f"~ z + {term}", method="or", **OPTIONS)
    return fit.nobs, *fit.params


CALLS = {
    "response": lambda text: least_squares(f"{text} ~ z"),
    "binary response": lambda text: least_squares(f"{text} ~ z"),
    "time": lambda text: risk(f"Surv({text}, died)"),
    "event": lambda text: risk(f"Surv(days, {text})"),
    "covariate": lambda text: least_squares(f"y ~ z + {text}"),
    "candidate": regression_mean,
    "subset": lambda text: least_squares("y ~ z", subset=text),
    "weights": lambda text: least_squares("y ~ z", weights=text),
    "offset": lambda text: least_squares("y ~ z", offset=text),
}


def test_the_fixture_is_up_to_date():
    assert {position: list(each) for position, each in IN_R.items()} == gaps.generated()


@pytest.mark.parametrize("position", gaps.POSITIONS)
def test_the_rows_and_estimates_are_rs(position):
    answered = {text: numbers for text, numbers in IN_R[position].items() if len(numbers)}
    assert len(answered) >= 18
    for text, numbers in answered.items():
        np.testing.assert_allclose(CALLS[position](text), numbers, 1e-6, 1e-8, err_msg=text)
