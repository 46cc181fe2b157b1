"""The recipes of docs/architecture.md, run as they are printed there."""

import pickle
import re
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
import statsmodels.formula.api as smf

from mrformula import FormulaError, MRResults, cel_glm, mr_ate, mr_glm, mr_mean, mr_quantreg
from mrformula.api.options import Models, Settings, run
from mrformula.api.sample_design import SampleDesign
from mrformula.methods.registry import METHODS, MethodName
from mrformula.tasks.registry import TASKS
from tests.support import SINGLE, assert_influence_is_the_derivative

PAGE = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text("utf-8")


@pytest.fixture
def recipes(monkeypatch):
    names = {"__name__": __name__}
    for code in re.findall(r"^```python\n(.*?)^```", PAGE, re.S | re.M):
        exec(code, names)
    monkeypatch.setitem(METHODS, "root-ipw", names["RootIPW"]())
    monkeypatch.setitem(TASKS, "moment", names["Moment"])
    return names


@pytest.mark.usefixtures("recipes")
def test_a_registered_method_gets_everything(study):
    weights = smf.logit("r ~ s", study).fit(disp=0).predict() ** -0.5
    expected = smf.wls("y ~ x", study, weights=weights).fit().params
    options = {"propensity": "~ s", "method": "root-ipw", "rng": 1}
    fits = {
        c: mr_glm("y ~ x", study, **options, cov_type=c)
        for c in ("jackknife", "sandwich", "bootstrap")
    }
    for fit in fits.values():
        np.testing.assert_allclose(fit.params, expected)
        np.testing.assert_allclose(fit.bse, fits["jackknife"].bse, rtol=0.1)
        assert "root-ipw" in fit.summary().as_text()
        assert pickle.loads(pickle.dumps(fit)).balance().equals(fit.balance())
    assert_influence_is_the_derivative(fits["sandwich"])


@pytest.mark.usefixtures("recipes")
def test_a_registered_method_is_itself_in_every_task_that_it_covers(study):
    pi = smf.logit("t ~ x", study).fit(disp=0).predict()
    weights = np.where(study["t"], pi, 1 - pi) ** -0.5
    effect = mr_ate("full ~ t", study, propensity="~ x", method="root-ipw")
    assert effect.params["t"] == pytest.approx(
        smf.wls("full ~ t", study, weights=weights).fit().params["t"]
    )
    assert_influence_is_the_derivative(effect)
    with pytest.raises(
        FormulaError, match="'root-ipw' .* does not cover quantiles. Use one of 'mr'"
    ):
        mr_quantreg("y ~ x", study, propensity="~ s", method="root-ipw")


@pytest.mark.parametrize("method", ["mr", "aipw"])
def test_a_registered_task_gets_every_method(recipes, study, method):
    models = {"propensity": "~ s", "outcome": "~ x + s"}
    options = Models(method, models), SampleDesign(), Settings()
    fit = MRResults(run(recipes["Moment"](power=2), "y ~ 1", study, *options))
    expected = mr_mean("I(y^2)", study, **models, method=method)
    np.testing.assert_allclose(fit.summary_frame(), expected.summary_frame())
    loaded = pickle.loads(pickle.dumps(fit))
    assert list(loaded.params.index) == ["E(y^2)"]
    assert loaded.balance().equals(fit.balance())


def test_an_unsupported_pairing_names_the_methods_that_work(study):
    for function, formula, method, message in (
        (mr_glm, "y ~ x", "mr-reg", "does not cover regressions. Use one of 'mr', "),
        (mr_ate, "full ~ t", "aipw-b", "does not cover arms"),
        (cel_glm, "y ~ x", "mr", "does not cover kernels. Use one of 'ipw', 'aipw', 'aipw-n'"),
        (mr_glm, "y ~ x", "aipww", "Did you mean 'aipw'"),
    ):
        with pytest.raises(FormulaError, match=message):
            function(formula, study, **SINGLE, method=method)


def test_editors_offer_only_registered_methods():
    assert set(get_args(MethodName)) <= set(METHODS)
