"""Checking the arguments that the entry points share."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from mrformula.errors import FormulaError, check_count, check_option, listing
from mrformula.formula.engines import ENGINES, default_engine
from mrformula.frames.table import as_frame
from mrformula.problem.candidates import Candidate, as_models, resolve_family
from mrformula.problem.specification import ROLES, Specification

Rng: TypeAlias = int | np.random.Generator | None

COV_TYPES = ("jackknife", "sandwich", "bootstrap", "propensity", "efficient", "none")
CALIBRATING = ("mr", "mr-moments", "mr-cal")
NONE, ONE, ANY = "none", "one", "any"
# How many propensity and outcome candidates each method takes.
TAKES = {
    "mr": (ANY, ANY),
    "mr-moments": (ANY, ANY),
    "mr-reg": (ANY, ANY),
    "mix": (ANY, ANY),
    "mr-cal": (ONE, ANY),
    "ipw": (ONE, NONE),
    "aipw": (ONE, ONE),
    "aipw-b": (ONE, ONE),
    "aipw-n": (ONE, ONE),
    "or": (NONE, ONE),
    "cc": (NONE, NONE),
}


def specify(
    task: str,
    methods: Collection[str],
    *,
    family: Any,
    engine: str | None,
    rng: Rng,
    cov_type: str | None,
    **arguments: Any,
) -> tuple[Specification, list[str]]:
    """The checked specification, and notes on any candidates that the method does not use."""
    engine = default_engine() if engine is None else engine
    check_option("engine", engine, ENGINES)
    check_option("method", arguments["method"], methods)
    can_model = task in ("glm", "quantreg")
    check_option("missing", arguments["missing"], ("raise", "drop", "model")[: 2 + can_model])
    for name, least in (("n_boot", 2), ("n_folds", 2), ("n_splits", 1)):
        check_count(name, arguments.get(name, least), least)
    for role in ROLES:
        arguments[role] = as_models(arguments.get(role), role)
    spec = Specification(
        task, family=resolve_family(family), engine=engine, seed=seed_of(rng), **arguments
    )
    if not isinstance(spec.formula, str):
        raise FormulaError(
            f"The formula comes first, as a string; got {type(spec.formula).__name__}."
        )
    if spec.balance is not None and spec.method not in CALIBRATING:
        raise FormulaError(
            f'method={spec.method!r} does not calibrate. Remove balance=, or use "mr".'
        )
    spec, notes = _with_candidates_used(spec)
    return replace(spec, cov_type=_cov_type(spec, cov_type)), notes


def seed_of(rng: Rng) -> int:
    """One stored seed, from which every random step derives its own stream."""
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError) as error:
        raise FormulaError(
            f"rng must be a whole number or a NumPy Generator, not {rng!r}."
        ) from error


def formula_of_response(response: Any, data: Any) -> str:
    """A response given alone, as a column's name or an expression, made a formula."""
    if not isinstance(response, str):
        raise FormulaError(f"The response comes first, as a string; got {type(response).__name__}.")
    if response in as_frame(data).columns:
        return f"`{response}` ~ 1" if "`" not in response else f"Q({response!r}) ~ 1"
    left, tilde, right = response.partition("~")
    if tilde and right.strip() != "1":
        raise FormulaError(
            f"Give the response alone, not {response!r}. For a regression use mr_glm."
        )
    return f"{left.strip()} ~ 1"


def quantiles_of(q: Any) -> tuple[float, ...]:
    try:
        values = np.array(q, dtype=float).ravel()
    except (TypeError, ValueError):
        values = np.array([])
    if not values.size or not ((values > 0) & (values < 1)).all() or len(set(values)) < values.size:
        raise FormulaError(
            f"q must be a number between 0 and 1, or distinct such numbers; not {q!r}."
        )
    return tuple(values.tolist())


def _with_candidates_used(spec: Specification) -> tuple[Specification, list[str]]:
    if spec.method != "cc" and spec.balance is None and not any(getattr(spec, r) for r in ROLES):
        alternative = "" if spec.task in ("impute", "cel") else ', or method="cc" for no adjustment'
        raise FormulaError(f"There are no candidates. Pass propensity= or outcome={alternative}.")
    stages = [("propensity", "outcome")]
    if spec.missing_propensity or spec.missing_outcome:
        stages.append(("missing_propensity", "missing_outcome"))
    chosen: dict[str, Any] = {}
    notes = []
    for role, takes in (pair for s in stages for pair in zip(s, TAKES[spec.method], strict=True)):
        models = getattr(spec, role)
        if takes == NONE and models:
            notes.append(f"method={spec.method!r} does not use the {role} candidates given.")
            chosen[role] = ()
        elif takes == ONE and len(models) != 1:
            remedy = 'Choose one, or use method="mr", which takes several.'
            remedy = "Choose one." if spec.task == "cel" else remedy
            raise FormulaError(
                f"method={spec.method!r} takes a single {role} candidate, but got {len(models)}. "
                + (remedy if models else f"Pass one in {role}=.")
            )
        elif spec.method == "mix" and not models:
            chosen[role] = (Candidate("~ 1", name=f"constant {role}"),)
    return replace(spec, **chosen), notes


def _cov_type(spec: Specification, given: str | None) -> str:
    valid: tuple[str, ...] = COV_TYPES
    reason = ""
    if spec.task == "cel":
        valid, reason = ("sandwich", "bootstrap", "none"), "conditional empirical likelihood"
    elif spec.q:
        valid, reason = ("bootstrap", "none"), "a quantile, which is not smooth in the data"
    elif spec.has_learner:
        valid = ("sandwich", "bootstrap", "efficient", "none")
        reason = "a learner, which is not smooth in the data"
    elif spec.method == "mix":
        valid, reason = ("bootstrap", "jackknife", "sandwich", "none"), "mixing"
    if given is None:
        return "bootstrap" if spec.has_learner and not spec.is_orthogonal else valid[0]
    check_option("cov_type", given, COV_TYPES)
    if given not in valid:
        raise FormulaError(
            f"cov_type={given!r} is not valid for {reason}. Use one of {listing(valid)}."
        )
    if given == "propensity" or given == "efficient":
        methods = ("mr", "mr-moments", *(("aipw", "aipw-b") if given == "efficient" else ()))
        has_models = spec.propensity and (spec.outcome or given == "propensity")
        if spec.method not in methods or not has_models or spec.estimand != "ate":
            needs = "a propensity model" + (" and an outcome model" if given == "efficient" else "")
            raise FormulaError(
                f"cov_type={given!r} is the variance of {listing(methods)} with {needs}, for the "
                "whole sample. Leave cov_type out for one that suits this fit."
            )
    return given
