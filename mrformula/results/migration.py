"""Reading earlier formats, by rewriting their stored form as today's."""

from copy import deepcopy
from typing import Any

import numpy as np

from mrformula.formula.logarithms import log_base_of_response
from mrformula.numerics.arrays import Array

_OPTIONS = {
    "ate": ("estimand", "scale", "reference", "q"),
    "quantreg": ("q",),
    "cel": ("bandwidth", "discrete", "continuous"),
    "impute": ("by",),
}
_ROLES = ("propensity", "outcome", "missing_propensity", "missing_outcome")
_POOLED = ("within", "between", "n_imputations", "df_complete")
# How those notes begin that a summary now writes from the estimates' scale and assumption.
_DERIVED_NOTES = ("Intervals and tests are formed on the log", "In place of missing at random")


def from_format_1(arguments: list[Any]) -> list[Any]:
    """In format 1, one specification and one record held the fields of every task."""
    return [_record(x[1]) if isinstance(x, tuple) and x[0] == "record" else x for x in arguments]


def _record(stored: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    record = dict(stored)
    details, arms = dict(record.pop("details")[1]), record.pop("arms")
    tables = dict(record["tables"][1])
    record["columns"] = details.get("columns", [])
    if "between" in details:
        record["pooled"] = (
            "pooled",
            {"params": record["params"], **{k: details[k] for k in _POOLED}},
        )
    if record["spec"] is None:
        return "record", record

    spec = dict(record["spec"][1])
    name, offset = spec.pop("task"), spec.pop("offset_column")
    options = {key: spec.pop(key) for key in set().union(*_OPTIONS.values())}
    record["task"] = f"{name} task", {key: options[key] for key in _OPTIONS.get(name, ())}
    models = [[role, spec.pop(role)] for role in _ROLES]
    record["spec"] = "specification", {**spec, "models": ("dict", models)}
    if record["inputs"] is not None:
        record["inputs"] = "inputs", {**record["inputs"][1], "offset_column": offset}
    if arms is not None:
        record["findings"] = "arms", {**arms[1], "scale": options["scale"]}
    elif "neighbors" in details:
        record["findings"] = "donors", {"neighbors": details["neighbors"]}
    elif "bandwidth" in details:
        columns = [values.tolist() for _, (values, _) in tables.pop("bandwidth_curve")[1][0]]
        curve = "dict", list(map(list, zip(*columns, strict=True)))
        record["findings"] = "bandwidths", {"chosen": details["bandwidth"], "curve": curve}
    return "record", {**record, "tables": ("dict", list(map(list, tables.items())))}


def from_format_2(arguments: list[Any]) -> list[Any]:
    """In format 2, the table of `mr_gee`'s candidates called its visits arms."""
    return [_with_visits(x) if isinstance(x, tuple) and x[0] == "record" else x for x in arguments]


def _with_visits(stored: tuple[str, dict[str, Any]]) -> tuple[str, dict[str, Any]]:
    tag, record = deepcopy(stored)
    if record.get("task") == ("gee task", {}):
        _, (_, _, header) = dict(record["tables"][1])["candidates"]
        _, ([(_, (names, _))], _) = header
        names[names.index("arm")] = "visit"
    return tag, record


def from_format_3(arguments: list[Any]) -> list[Any]:
    """In format 3, what the estimates are was read from names, notes and tables."""
    return [_declared(x) if isinstance(x, tuple) and x[0] == "record" else x for x in arguments]


def _declared(stored: tuple[str, dict[str, Any]]) -> tuple[str, dict[str, Any]]:
    record = dict(stored[1])
    absent: tuple[str, dict[str, Any]] = "", {}
    task, options = record.get("task") or absent
    kind, findings = record.get("findings") or absent
    formula = record["spec"][1]["formula"] if record["spec"] else record["response"]
    record["log_base"] = log_base_of_response(formula)
    record["notes"] = [note for note in record["notes"] if not note.startswith(_DERIVED_NOTES)]
    if record.get("source"):
        record["source"] = _declared(record["source"])
    if assumption := record.get("assumption"):
        record["assumption"] = assumption[0], {**assumption[1], "has_visits": task == "gee task"}
    else:  # margins held the assumption only as a note
        record["notes"] += [x for x in stored[1]["notes"] if x.startswith(_DERIVED_NOTES[1])]
    if task == "survival task":
        record["task"] = task, {key: options[key] for key in options if key != "with_all_measures"}
    if kind == "borrowed":
        terms = {j: term for term, (_, span) in findings["terms"][1] for j in range(*span)}
        labels = _labels(record, findings["units"] or "coefficient", terms)
        record["findings"] = _labelled(labels, is_foreign=True)
    elif task in ("ate task", "survival task") and record["title"] == "Arm Means":
        units = "quantile" if options.get("q", (None, []))[1] else "mean"
        if task == "survival task":
            units = "restricted mean" if options["measure"] == "rmst" else "risk"
        record["findings"] = _labelled(_labels(record, units, {}))
    elif task == "survival task":
        record |= _with_all_measures(record)
    elif task == "shares task":
        levels = [name[len(record["response"]) + 1 : -1] for name in record["names"]]
        record["findings"] = "response levels", {"response": record["response"], "levels": levels}
    return "record", record


def _labels(record: dict[str, Any], units: str, terms: dict[int, str]) -> list[Any]:
    return [
        ("label", {"name": name, "units": units, "term": terms.get(place, "")})
        for place, name in enumerate(record["names"])
    ]


def _labelled(labels: list[Any], **options: Any) -> tuple[str, dict[str, Any]]:
    return "labelled", {"stored": ("labelling", {"labels": labels, **options})}


def _with_all_measures(record: dict[str, Any]) -> dict[str, Any]:
    """A survival fit's parameters were those of one measure, and tables held them all."""

    def matrix(frame: tuple[str, list[Any]]) -> Array:
        return np.column_stack([values for _, (values, _) in frame[1][0]])

    tables = dict(record["tables"][1])
    measures, replicates = matrix(tables.pop("measures")), tables.pop("replicates", None)
    return {
        "names": record["names"] * 3 if record["findings"] else ["rmst", "risk", "hazard"],
        "params": measures[:, -1],
        "cov": measures[:, :-1],
        "replicates": replicates and matrix(replicates),
        "proportions": False,
        "tables": ("dict", list(map(list, tables.items()))),
    }


MIGRATIONS = (from_format_1, from_format_2, from_format_3)  # each takes a format to the next
