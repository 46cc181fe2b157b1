"""Each remedy, followed as written, gives the right answer. table.py shows how to add a row."""

import re
import warnings
from functools import cache
from importlib import import_module
from inspect import isfunction, signature
from pathlib import Path

import numpy as np
import pytest

import mrformula
from mrformula import MRFormulaError, MRFormulaWarning
from tests.remedies.messages import spelt_out

ROWS = {
    f"{path.stem.removeprefix('rows_')}-{number}-{row.follow.quoted[:40]}": row
    for path in sorted(Path(__file__).parent.glob("rows_*.py"))
    for number, row in enumerate(import_module(f"tests.remedies.{path.stem}").ROWS)
}


def with_warnings(function):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MRFormulaWarning)
        result = function()
    return result, [str(each.message) for each in caught]


@cache
def message_of(name):
    row = ROWS[name]
    try:
        result, said = with_warnings(row.given)
    except MRFormulaError as error:
        said = [str(error)]
    else:
        if not any(re.search(row.says, each) for each in said):
            printed = result.summary() if hasattr(result, "summary") else result
            said.append(" ".join(str(printed).split()))
    matching = [each for each in said if re.search(row.says, each)]
    assert matching, said
    return matching[0]


@pytest.mark.parametrize("name", ROWS)
def test_following_the_advice_gives_the_right_answer(name):
    row = ROWS[name]
    assert row.follow.quoted in message_of(name)
    result, said = with_warnings(row.follow.apply(row.given))
    assert [each for each in said if not (row.still and re.search(row.still, each))] == []
    right = with_warnings(row.right)[0] if callable(row.right) else row.right
    if type(right).__module__.startswith("mrformula"):
        right = row.read(right)
    np.testing.assert_allclose(np.ravel(row.read(result)), np.ravel(right), 0, row.within)


def test_every_message_that_spells_out_a_call_or_an_argument_has_a_row():
    said, patterns = list(map(message_of, ROWS)), spelt_out()
    assert len(patterns) > 200
    assert [
        place for place, pattern in patterns.items() if not any(map(pattern.search, said))
    ] == []


def test_a_message_names_only_arguments_that_its_call_has():
    functions = (getattr(mrformula, name) for name in mrformula.__all__)
    arguments = {x: set(signature(x).parameters) for x in functions if isfunction(x)}
    # A message about a candidate, or about seq(), may name their arguments too.
    of_any, strays = set().union(*arguments.values()) - {"by"}, {}
    for name, row in ROWS.items():
        if row.given.function in arguments:
            message = message_of(name)
            offered = [x for x in arguments if x.__name__ in message or x is row.given.function]
            named = set(re.findall(r"(?<![\w(])(\w+)=(?!=)", message)) & of_any
            named -= (
                set(signature(mrformula.Candidate).parameters) if " model " in message else set()
            )
            strays[name] = named.difference(*map(arguments.get, offered))
    assert len(strays) > 100
    assert {name: names for name, names in strays.items() if names} == {}
