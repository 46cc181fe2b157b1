import copy
import io
import pickle
import re
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from statsmodels.iolib.smpickle import load_pickle

from mrformula import (
    Candidate,
    DataError,
    MRFormulaError,
    MRResults,
    mr_glm,
)
from mrformula.results import restore, storage
from mrformula.results.results import Results
from tests.fixtures import (
    make_format_1,
    make_format_1_more,
    make_format_2,
    make_format_2_more,
    make_format_3,
    make_format_3_more,
    make_format_4,
)
from tests.fixtures.make_format_1 import build, readings
from tests.support import SINGLE

FIXTURES = {
    "format_1": make_format_1,
    "format_1_more": make_format_1_more,
    "format_2": make_format_2,
    "format_2_more": make_format_2_more,
    "format_3": make_format_3,
    "format_3_more": make_format_3_more,
    "format_4": make_format_4,
}


@pytest.mark.parametrize("fixture", FIXTURES)
def test_every_released_format_opens_whole(fixture):
    path = Path(__file__).parents[1] / "fixtures" / f"{fixture}.pickle"
    if fixture == "format_1_more":  # scikit-learn cannot refit what a later version of it saved
        pytest.importorskip("sklearn", minversion="1.9")
    saved = pickle.loads(path.read_bytes())
    for objects in (saved["objects"], pickle.loads(pickle.dumps(saved["objects"]))):
        found = FIXTURES[fixture].readings(objects)
        for name, expected in saved["readings"].items():
            np.testing.assert_allclose(found[name], expected, rtol=1e-4, atol=1e-9, err_msg=name)
        for name, text in saved.get("text", {}).items():
            if isinstance(objects[name], Results):  # the wording may change, but no number
                assert set(re.findall(r"-?\d+\.\d+", text)) <= set(
                    re.findall(r"-?\d+\.\d+", repr(objects[name]))
                ), name
        assert all(repr(each) for each in objects.values())


@pytest.mark.filterwarnings("ignore:Donors were not matched")
def test_the_stored_state_names_no_class_but_numpys():
    class Strict(pickle.Unpickler):
        def find_class(self, module, name):
            assert module.startswith("numpy") or (module, name) == ("mrformula.results", "restore")
            return super().find_class(module, name)

    objects = build()
    content = pickle.dumps(objects, protocol=4)
    assert b"pickle" not in content
    np.testing.assert_equal(readings(Strict(io.BytesIO(content)).load()), readings(objects))


def test_save_and_load_with_the_callers_functions(study, engine, tmp_path):
    def capped(values):
        return np.minimum(values, cap)

    cap, knots = 60, [40, 50]  # noqa: F841
    formula = "y ~ capped(age) + bs(age, knots=knots) + C(site, Sum) + center(x)"
    fit = mr_glm(formula, study, propensity="~ s", engine=engine, cov_type="sandwich")
    fit.save(tmp_path / "fit.pickle")
    for loaded in (
        MRResults.load(tmp_path / "fit.pickle"),
        load_pickle(tmp_path / "fit.pickle"),
        copy.deepcopy(fit),
    ):
        assert loaded.summary().as_text() == fit.summary().as_text()
        pd.testing.assert_series_equal(loaded.predict(study.iloc[[5]]), fit.fittedvalues[[5]])
        pd.testing.assert_frame_equal(loaded.candidates, fit.candidates)


def test_a_learner_refits_after_loading(study):
    fit = mr_glm(
        "y ~ x", study, propensity="r ~ s", outcome=Candidate("~ s + age", learner=Ridge())
    )
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).drop_one(), fit.drop_one())


def test_only_the_columns_used_are_stored_and_none_on_request(study):
    fit, secret = (
        mr_glm("y ~ x", study.assign(name="private"), **SINGLE),
        study["s"].to_numpy()[:3].tobytes(),
    )
    assert b"private" not in pickle.dumps([fit, fit.sensitivity([0, 1], by="t")])
    assert secret in pickle.dumps(fit)
    file = io.BytesIO()
    fit.save(file, remove_data=True)
    assert secret not in file.getvalue()
    bare = pickle.loads(file.getvalue())
    pd.testing.assert_series_equal(bare.predict(study), fit.fittedvalues)
    assert bare.summary().as_text() == fit.summary().as_text()
    with pytest.raises(DataError, match="had its data removed"):
        bare.balance()


@pytest.mark.parametrize(
    "values",
    [
        pd.array([1, None, 3], dtype="Int64"),
        pd.array([True, None, False], dtype="boolean"),
        pd.array(["a", None, "c"], dtype="string"),
        pd.array([1.5, None, 2], dtype="float64[pyarrow]"),
        pd.Series(["a", None, "c"]).array,
        pd.Categorical(["b", None, "a"], ["b", "a", "z"], ordered=True),
        pd.date_range("2020-03-28", periods=3, tz="Europe/Paris"),
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.cut([1, 2, 3], 2),
        np.array([1, "a", None], dtype=object),
        np.array([1, 2, 3], dtype="float32"),
    ],
    ids=lambda values: str(values.dtype),
)
def test_every_column_and_index_type_survives(values):
    single = pd.DataFrame({"v": values}).set_axis(pd.Index(values, name="i"))
    for frame in (single, single.dropna().set_index("v", append=True, drop=False)):
        stored = pickle.loads(pickle.dumps(storage.encode(frame)))
        pd.testing.assert_frame_equal(
            storage.decode(stored), frame, check_freq=False, check_index_type=False
        )


def test_what_cannot_be_stored_or_opened_says_so(study, monkeypatch):
    lock = threading.Lock()

    def guarded(values):
        with lock:
            return values

    with pytest.raises(MRFormulaError, match="cannot be saved"):
        pickle.dumps(mr_glm("y ~ guarded(x)", study, **SINGLE))
    with pytest.raises(MRFormulaError, match="Upgrade mrformula"):
        restore({"format": storage.FORMAT_VERSION + 1})

    def double(values):
        return 2 * values

    fit = mr_glm("y ~ double(x)", study, **SINGLE)
    content = pickle.dumps(fit)
    monkeypatch.setattr(storage.sys, "version_info", (4, 0))
    loaded = pickle.loads(content)
    monkeypatch.undo()
    assert loaded.params.equals(fit.params)
    with pytest.raises(MRFormulaError, match="cannot be loaded here .it needs Python 3"):
        loaded.predict(study)
    pd.testing.assert_series_equal(
        pickle.loads(pickle.dumps(loaded)).predict(study), fit.fittedvalues
    )


def test_removing_data_also_removes_a_frame_that_the_formula_read(study):
    private = study.assign(patient="Confidential")
    result = mr_glm("y ~ private.x", private, propensity="~ s")
    result.remove_data()
    assert b"Confidential" not in pickle.dumps(result)
    with pytest.raises(AttributeError, match="holds no rows of data"):
        _ = result.resid
