"""A formula gives R's fitted values under both engines, or is refused. See r/corpus.py."""

import re
from functools import cache

import numpy as np
import pytest

from mrformula import DataError, FormulaError, mr_glm
from mrformula.formula.encoding import encode
from mrformula.formula.parsing import parse
from mrformula.frames.table import Table
from tests.formula.r import corpus

DATA, IN_R = corpus.make_data(), corpus.stored()
GROUPS = ("everyday", "awkward", "generated")
TABLE = Table(DATA, {})  # shared, so that it evaluates each expression once
pytestmark = pytest.mark.filterwarnings("ignore::mrformula.DataWarning")


@cache
def fit(formula):
    return mr_glm(formula, DATA, method="cc", cov_type="none", engine="patsy")


def least_squares(text, engine, y=DATA.y):
    """Fitted values, and whether the columns are collinear, as a candidate's may be."""
    matrix = encode(parse(text, DATA.columns), TABLE, engine, "the formula")[1]
    offset = 0 if matrix.offset is None else matrix.offset
    sizes = np.linalg.norm(matrix.columns, axis=1, keepdims=True)
    design = (matrix.columns / np.where(sizes, sizes, 1)).T
    coefficients, _, rank, _ = np.linalg.lstsq(design, y - offset, rcond=1e-9)
    return offset + design @ coefficients, rank < design.shape[1]


def response_and_fitted(text, engine, is_collinear_in_r):
    """An engine only codes the columns, so the second one needs no whole fit of its own."""
    try:
        result = fit(text) if engine == "patsy" or not is_collinear_in_r else None
    except DataError as error:
        if not is_collinear_in_r and "single level" not in str(error):
            raise
        result = None
    y = DATA.y if result is None else result.fittedvalues + result.resid
    if result is not None and engine == "patsy":
        return y, result.fittedvalues
    fitted, is_collinear = least_squares(text, engine, y)
    assert result is None or not is_collinear, text
    return y, fitted


@cache
def verdicts(group, engine):
    found = {}
    for text, numbers in IN_R[group].items():
        if not len(numbers):
            continue
        try:
            y, fitted = response_and_fitted(text, engine, numbers[0])
        except FormulaError as error:
            found[text] = f"refused: {error}"
        else:
            ours = [((y - fitted) ** 2).sum(), *fitted[:6]]
            found[text] = "same" if np.allclose(ours, numbers[1:], 1e-6, 1e-6) else "differs"
    return found


def test_the_fixture_is_up_to_date():
    for group in ("everyday", "awkward", "bases"):
        assert list(IN_R[group]) == corpus.written(group), "run make r-fixture"
    assert all(len(numbers) for numbers in IN_R["everyday"].values())


@pytest.mark.parametrize("group", GROUPS)
def test_no_formula_differs(group, engine):
    assert [text for text, verdict in verdicts(group, engine).items() if verdict == "differs"] == []


@pytest.mark.parametrize(("group", "most"), [("everyday", 0.05), ("generated", 0.15)])
def test_few_formulas_are_refused(group, most, engine):
    found = verdicts(group, engine)
    assert len(found) >= 200
    assert np.mean([verdict != "same" for verdict in found.values()]) < most


def test_the_margins_that_a_refusal_names_mend_it():
    refused = {**verdicts("awkward", "patsy"), **verdicts("generated", "patsy")}
    margins = {text: re.search("Add '(.*)'", verdict) for text, verdict in refused.items()}
    mended = [f"{text} {found[1]}" for text, found in margins.items() if found]
    assert len(mended) > 3
    for text in mended:
        assert np.isfinite(least_squares(text, "patsy")[0]).all()


@pytest.mark.parametrize("basis", IN_R["bases"])
def test_bases_are_rs_own_within_the_data_and_beyond(basis, engine):
    formula = parse(f"~ 0 + {basis}", DATA.columns)
    encoding, matrix = encode(formula, Table(DATA, {}), engine, "the formula")
    outside = encoding.apply(Table(corpus.beyond(DATA), {}), "the formula")
    ours = np.hstack([matrix.columns[:, :3], outside.columns]).T.ravel()
    np.testing.assert_allclose(ours, IN_R["bases"][basis], atol=1e-8)


def test_a_single_new_row_is_predicted_as_it_was_fitted():
    as_text = DATA.astype(dict.fromkeys(("g", "h", "grade", "spare", "entry", "exit"), str))
    unportable = []
    for group in ("everyday", "awkward"):
        for text in (text for text, said in verdicts(group, "patsy").items() if said == "same"):
            if IN_R[group][text][0] or not re.search(r"\w\(", text):
                continue
            try:
                predicted = fit(text).predict(as_text.iloc[[4]]).item()
            except FormulaError as error:
                unportable.append((text, str(error)))
            else:
                assert predicted == pytest.approx(IN_R[group][text][6], abs=1e-6), text
    for text, message in unportable:
        assert "depends on the other rows" in message, text
        assert re.search(r"\b(mean|median|sd|max|mad|rank|ave|cumsum)\(", text), text
