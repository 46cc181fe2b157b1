"""The rules of docs/architecture.md."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

from mrformula.methods.registry import METHODS
from mrformula.tasks.registry import TASKS

PACKAGE = Path(__file__).parents[2] / "mrformula"
LAYERS = "errors progress numerics frames formula problem solving methods inference tasks analysis"
LAYERS = [*LAYERS.split(), "report", "results", "api", "datasets"]
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    ): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """Every module that is imported anywhere in it, also for types alone or within a function."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in TREES else node.module for name in names)


def test_a_folder_imports_only_from_those_above_it():
    assert "mrformula.tasks.treatment.task" in TREES
    for module in TREES.keys() - {"mrformula"}:
        layer = module.split(".")[1]
        for package, *rest in (name.split(".") for name in imports(module)):
            assert package != "mrformula" or rest[0] in LAYERS[: LAYERS.index(layer) + 1], module
            assert package not in ("patsy", "formulaic") or layer == "formula", module
            assert package not in ("polars", "narwhals") or layer == "frames", module
            assert package != "pandas" or layer not in (
                "numerics",
                "solving",
                "methods",
                "inference",
            ), module


def test_no_import_circle():
    graph = {module: TREES.keys() & imports(module) for module in TREES}
    assert set(TopologicalSorter(graph).static_order()) == set(TREES)


def test_no_two_classes_share_a_name():
    nodes = (node for tree in TREES.values() for node in ast.walk(tree))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert "Task" in names
    assert [name for name, count in names.items() if count > 1] == []


def test_types_are_seldom_asserted_and_no_entry_point_passes_its_locals():
    source = "".join(map(ast.unparse, TREES.values()))
    assert source.count("assert isinstance") <= 5
    assert "locals()" not in source


def test_results_hold_and_show_but_do_not_estimate():
    for module in (name for name in TREES if name.startswith("mrformula.results.")):
        assert not [x for x in imports(module) if x.startswith(("mrformula.solving", "scipy"))]


def test_hardly_any_code_asks_for_a_task_or_a_method_by_name():
    def asks(node):
        parts = list(ast.walk(node))
        names = {getattr(each, "attr", None) or getattr(each, "id", None) for each in parts}
        texts = {each.value for each in parts if isinstance(each, ast.Constant)}
        return names & {"method", "task"} and texts & {*METHODS, *TASKS}

    assert asks(ast.parse('spec.method in ("mr", "ipw")'))
    found = [
        (module, node.lineno)
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare) and asks(node)
    ]
    assert len(found) <= 6, found


def names_in(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Name | ast.arg | ast.ClassDef | ast.FunctionDef | ast.Attribute):
            yield next(filter(None, (getattr(node, x, 0) for x in ("id", "arg", "name", "attr"))))


def test_names_say_what_they_hold():
    vague = {"found", "own", "about", "law", "laws", "memo", "owners"}
    assert vague & {*names_in(ast.parse("def f(own): return 1"))}
    assert {module: vague & {*names_in(tree)} for module, tree in TREES.items()} == {
        module: set() for module in TREES
    }


def test_what_follows_every_fit_knows_no_task():
    shared = ("contrasts", "estimates", "subgroups", "tables", "follow_ups", "grouping")
    declared = {f"mrformula.tasks.{name}" for name in ("base", "findings", "refusals")}
    modules = [
        name for name in TREES if name.removeprefix("mrformula.analysis.").startswith(shared)
    ]
    assert "mrformula.analysis.subgroups.fitting" in modules
    for module in modules:
        assert {x for x in imports(module) if x.startswith("mrformula.tasks")} <= declared, module


def test_results_do_no_linear_algebra():
    for module in (name for name in TREES if name.startswith("mrformula.results.")):
        assert not any(isinstance(node, ast.MatMult) for node in ast.walk(TREES[module])), module
        assert "linalg" not in set(names_in(TREES[module])), module
