"""Everything that a reader might copy runs."""

import inspect
import re
import runpy
from pathlib import Path

import nbclient
import nbformat
import pytest

import mrformula
from docs.site import refusals
from mrformula.results.cel_results import CELResults
from mrformula.results.dropout_results import DropoutResults
from mrformula.results.imputations import Imputations
from mrformula.results.pooled_results import PooledResults
from mrformula.results.survival_results import SurvivalResults
from mrformula.tasks.refusals import REFUSALS

ROOT = Path(__file__).parents[2]
PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "data" / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
]
VIGNETTES = sorted(ROOT.glob("vignettes/*.ipynb"))


def fenced(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [p for p in PAGES if fenced(p, "python")], ids=lambda p: p.name)
def test_examples_run_and_print_what_is_shown(page, capsys):
    namespace = {}
    for code in fenced(page, "python"):
        exec(code, namespace)
    assert capsys.readouterr().out == "".join(fenced(page, "text"))


def test_links_lead_somewhere():
    for page in [*PAGES, *VIGNETTES]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
                slugs = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
                assert anchor in slugs, (page.name, anchor)


def test_the_manual_stays_short():
    assert sum(len(page.read_text("utf-8").split()) for page in ROOT.glob("docs/*.md")) < 28_000


def test_every_public_name_and_argument_is_in_the_reference():
    text = "".join(
        (ROOT / "docs" / name).read_text("utf-8") for name in ("reference.md", "errors.md")
    )
    names = set()
    for module in (mrformula, mrformula.datasets):
        for name in module.__all__:
            member = getattr(module, name)
            names |= {
                name,
                *(inspect.signature(member).parameters if inspect.isfunction(member) else ()),
            }
    for kind in (SurvivalResults, DropoutResults, CELResults, PooledResults, Imputations):
        names |= {name for name in dir(kind) if not name.startswith("_")}
    assert {name for name in names if not re.search(rf"\b{name}\b", text)} == set()


def test_the_limits_show_the_table_of_refusals_and_it_names_real_methods():
    assert refusals.table() in refusals.LIMITS.read_text("utf-8")
    named = {name for refused in REFUSALS.values() for names in refused for name in names}
    assert named <= {*dir(SurvivalResults), *dir(DropoutResults)}


NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")


def shown(cell):
    """The text of a cell's outputs, but for progress bars, and figures' sizes, which fonts move."""
    return [
        re.sub(r"<Figure size \S+", "<Figure", each.get("text") or each.data["text/plain"])
        for each in cell.get("outputs", [])
        if each.get("name") != "stderr" or "Warning" in each.text
    ]


@pytest.fixture(scope="module")
def execute():
    """Runs each notebook in an empty namespace of one kernel, which imports the libraries once."""
    first = nbformat.read(VIGNETTES[0], as_version=4)
    client = nbclient.NotebookClient(first, timeout=240)

    def run(notebook):
        assert notebook.metadata.get("kernelspec") == first.metadata.get("kernelspec")
        client.nb = nbformat.v4.new_notebook()
        client.nb.cells = [nbformat.v4.new_code_cell("%reset -f"), *notebook.cells]
        for index, cell in enumerate(client.nb.cells):
            client.execute_cell(cell, index)
        return notebook

    with client.setup_kernel():
        yield run


@pytest.mark.parametrize("path", VIGNETTES, ids=lambda p: p.stem)
def test_vignettes_show_what_they_compute_without_warnings(path, execute, request):
    if "actg" in path.stem:
        request.getfixturevalue("actg")
    committed = nbformat.read(path, as_version=4)
    executed = execute(nbformat.read(path, as_version=4))

    for before, after in zip(committed.cells, executed.cells, strict=True):
        assert {each.output_type for each in before.get("outputs", [])}.isdisjoint(
            ("stream", "error")
        )
        expected, found = shown(before), shown(after)
        assert [NUMBER.sub("#", text).split() for text in found] == [
            NUMBER.sub("#", text).split() for text in expected
        ], before.source
        for numbers in zip(
            *(NUMBER.findall(" ".join(each)) for each in (found, expected)), strict=True
        ):
            last_digit = 10.0 ** -len(numbers[1].partition(".")[2]) if "." in numbers[1] else 0
            close = pytest.approx(float(numbers[1]), rel=2e-3, abs=max(1.5 * last_digit, 1e-9))
            assert float(numbers[0]) == close, before.source


def test_demo_prints_table_6(actg, capsys):
    runpy.run_path(ROOT / "examples" / "demo.py")
    assert re.search(r"ACTG 175: Table 6.*\ntrt +52\.72 .* 63\.68 ", capsys.readouterr().out, re.S)


def test_demo_without_the_trial_says_so(capsys, monkeypatch, tmp_path):
    monkeypatch.delenv("MRFORMULA_DATA", raising=False)
    monkeypatch.setattr("mrformula.datasets.actg175._cache_folder", lambda: tmp_path)
    runpy.run_path(ROOT / "examples" / "demo.py")
    assert "SIMULATED trial" in capsys.readouterr().out


def test_elastic_net_example_finds_the_mean():
    for fit in runpy.run_path(ROOT / "examples" / "elastic_net.py")["fits"]:
        assert abs(fit.params["mean"] - 210) < 2 * fit.bse["mean"]
