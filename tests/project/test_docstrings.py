"""Every public docstring has its sections. pytest runs their examples as doctests."""

import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import mrformula

SITE = Path(__file__).parents[2] / "docs" / "site"
EXPORTED = [
    member
    for module in (mrformula, mrformula.datasets)
    for member in map(vars(module).get, module.__all__)
    if callable(member) and not (inspect.isclass(member) and issubclass(member, Exception))
]
RESULTS = [
    pkgutil.resolve_name(name)
    for name in re.findall(r"autoclass:: ([\w.]+)", (SITE / "classes.rst").read_text("utf-8"))
]
METHODS = {
    method.__qualname__: method
    for kind in RESULTS
    for name, method in inspect.getmembers(kind, inspect.isfunction)
    if not name.startswith("_") and method.__module__.startswith("mrformula")
}
PUBLIC = {each.__name__: each for each in EXPORTED if each not in RESULTS} | METHODS


def sections(member):
    _, *parts = re.split(
        r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(member.__doc__ or ""), flags=re.M
    )
    return dict(zip(parts[::2], parts[1::2], strict=True))


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_has_parameters_returns_and_an_example(name):
    member = PUBLIC[name]
    found = sections(member)
    headings = " ".join(re.findall(r"^\S[^:\n]*", found.get("Parameters", ""), re.M))
    arguments = set(inspect.signature(member).parameters) - {"self"}
    assert set(re.findall(r"\w+", headings)) == arguments
    assert "Returns" in found or inspect.isclass(member)
    assert ">>>" in found.get("Examples", "")
    assert "+SKIP" not in found["Examples"]


@pytest.mark.parametrize("name", PUBLIC)
def test_help_opens_with_a_short_signature(name):
    signature = str(inspect.signature(PUBLIC[name]))
    assert len(signature) < 1500
    assert not re.search(r"numpy\._|pandas\.core", signature)


@pytest.mark.parametrize("name", [name for name in PUBLIC if name.startswith("mr_")])
def test_the_usual_arguments_come_before_those_for_surveys_and_resampling(name):
    headings = " ".join(re.findall(r"^\S[^:\n]*", sections(PUBLIC[name])["Parameters"], re.M))
    order = re.findall(r"\w+", headings)
    usual, rare = {"outcome", "family", "method", "missing"}, {"fpc", "lonely_psu", "n_boot", "rng"}
    assert max(map(order.index, usual & {*order})) < min(map(order.index, rare & {*order}))


def test_the_site_has_every_function_and_what_it_returns():
    listed = re.findall(r"auto\w+:: ([\w.]+)", (SITE / "functions.rst").read_text("utf-8"))
    classes = {kind.__name__ for kind in RESULTS}
    for member in EXPORTED:
        if not member.__module__.startswith("mrformula.datasets"):
            assert member.__name__ in {*listed, *classes}
            returned = sections(member).get("Returns", "MRResults").split()[0]
            assert returned in classes, member.__name__
