"""Reading earlier formats, by rewriting their stored form as today's."""

from copy import deepcopy
from typing import Any

_OPTIONS = {
    "ate": ("estimand", "scale", "reference", "q"),
    "quantreg": ("q",),
    "cel": ("bandwidth", "discrete", "continuous"),
    "impute": ("by",),
}
_ROLES = ("propensity", "outcome", "missing_propensity", "missing_outcome")
_POOLED = ("within", "between", "n_imputations", "df_complete")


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


MIGRATIONS = (from_format_1, from_format_2)  # each takes a format to the next
