"""Checking the arguments that the entry points share."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, get_args

import numpy as np

from mrformula.analysis.fitting.run import analyse
from mrformula.analysis.fitting.survey_design import compile_in_design
from mrformula.analysis.record import Record
from mrformula.api.sample_design import SampleDesign
from mrformula.errors import DataWarning, FormulaError, check_count, check_option, listing, warn
from mrformula.formula.engines import ENGINES, default_engine
from mrformula.frames.table import as_frame
from mrformula.inference.parallel import Runner
from mrformula.methods.base import Method
from mrformula.methods.registry import METHODS, method_for, methods_for
from mrformula.problem.candidates import (
    ROLES,
    STAGES,
    Candidate,
    Candidates,
    FamilyLike,
    Role,
    as_models,
    check_pooled,
    resolve_family,
)
from mrformula.problem.inputs import Data, Inputs, PerRow, is_expression
from mrformula.problem.specification import (
    ASYMPTOTIC_COV_TYPES,
    Calibration,
    CovType,
    Engine,
    Missing,
    Shares,
    Specification,
)
from mrformula.progress import progress_bar
from mrformula.tasks.base import Task

Rng: TypeAlias = int | np.random.Generator | None
Roles: TypeAlias = Mapping[Role, Candidates]
_LONE_TERM = re.compile(r"\s*[^\W\d][^~+*:]*|`[^`]+`")
CHOICES = {"calibration": get_args(Calibration), "shares": get_args(Shares)}


@dataclass(frozen=True)
class Models:
    """The candidates for each role, and the method that combines them."""

    method: str
    candidates: Roles
    missing: Missing = "raise"
    family: FamilyLike = "gaussian"
    calibration: Calibration = "el"
    balance: str | None = None
    shares: Shares = "running"
    n_splits: int = 10


@dataclass(frozen=True)
class Settings:
    """How errors are found and the work is run, in the order of every signature."""

    cov_type: CovType | None = None
    n_boot: int = 1000
    n_folds: int = 5
    rng: Rng = None
    n_jobs: int | None = None
    progress: bool | None = None
    engine: Engine | None = None


def run(
    task: Task,
    formula: str,
    data: Data,
    models: Models,
    design: SampleDesign,
    settings: Settings,
    **per_row: PerRow,
) -> Record:
    """`per_row` has the task's own arguments that give a value for each row."""
    # Without a gap there is nothing to model, but whether arms are confounded is the user's to say.
    may_be_complete = "arms" not in task.needs
    spec, notes = specify(
        task, formula, models, settings, methods_for(task.needs), may_be_complete=may_be_complete
    )
    offset = per_row.get("offset")
    if isinstance(offset, str) and is_expression(offset, as_frame(data).columns):
        # In the formula, predictions and margins can compute it for other rows.
        spec, per_row["offset"] = replace(spec, formula=f"{formula} + offset({offset})"), None
    spec, sampled = design.read(spec, data, has_subjects="time" in per_row)
    spec = replace(spec, cov_type=_cov_type(task, METHODS[spec.method], spec, settings.cov_type))
    spec = replace(spec, has_default_cov_type=settings.cov_type is None)
    runner = Runner(settings.n_jobs, settings.progress)
    with progress_bar("fitting", runner.progress):
        inputs = Inputs.capture(data, [*spec.formulas, *task.formulas], **sampled, **per_row)
        compiled = compile_in_design(task, spec, inputs)
        if _lacks_candidates(task, spec) and any(step.has_gaps for step in compiled.problem.steps):
            raise _no_candidates(methods_for(task.needs))
        record = analyse(task, compiled, inputs, runner, notes)
    return replace(record, reweightings=None)


def specify(
    task: Task,
    formula: str,
    models: Models,
    settings: Settings,
    others: list[str],
    *,
    may_be_complete: bool = False,
) -> tuple[Specification, list[str]]:
    """The checked specification, and notes on any candidates that the method does not use.

    `others` are the methods that a message may offer in its place. Data that `may_be_complete`
    need no candidate, so the caller must check that once it has read them.
    """
    engine: Any = default_engine() if settings.engine is None else settings.engine
    check_option("engine", engine, ENGINES)
    method = method_for(models.method, task.needs)
    check_option("missing", models.missing, task.missing)
    check_count("n_boot", settings.n_boot, 2)
    check_count("n_folds", settings.n_folds, 2)
    check_count("n_splits", models.n_splits, 1)
    if not isinstance(formula, str):
        raise FormulaError(f"The formula comes first, as a string; got {type(formula).__name__}.")
    spec = Specification(
        formula,
        resolve_family(models.family),
        method.name,
        engine,
        models.missing,
        seed_of(settings.rng),
        {role: as_models(models.candidates.get(role), role) for role in ROLES},
        models.balance,
        n_boot=settings.n_boot,
        n_folds=settings.n_folds,
        n_splits=models.n_splits,
        calibration=models.calibration,
        shares=models.shares,
    )
    _check_choices(spec, method, task)
    if spec.family.is_categorical and not task.takes_factor:
        raise FormulaError(
            f"family={spec.family.name!r} models the levels of a factor, which only mr_glm, "
            "mr_mean and mr_ate do. Use one of those, or take the response as a number."
        )
    check_pooled(spec.models, task.poolable if task.pools else ())
    notes = list(_doubts_about_lists(models.candidates))
    for doubt in notes:
        warn(doubt, DataWarning)
    if task.is_censored:
        return spec, notes
    if re.match(r"\s*Surv\s*\(", formula):
        raise FormulaError(
            f"{formula!r} has a time to an event on its left, and censoring needs its own "
            'estimator. Use mr_survival("Surv(time, event) ~ arm", data, horizon=...).'
        )
    if not _lacks_candidates(task, spec):
        spec, unused = _with_candidates_used(spec, method, others)
        return spec, [*notes, *unused]
    if not may_be_complete:
        raise _no_candidates(others)
    return spec, notes


def _lacks_candidates(task: Task, spec: Specification) -> bool:
    needs_some = METHODS[spec.method].adjusts and not task.is_censored
    return needs_some and spec.balance is None and not any(spec.models.values())


def _no_candidates(methods: list[str]) -> FormulaError:
    unadjusted = [name for name in methods if not METHODS[name].adjusts]
    alternative = f', or method="{unadjusted[0]}" for no adjustment' if unadjusted else ""
    return FormulaError(f"There are no candidates. Pass propensity= or outcome={alternative}.")


def _doubts_about_lists(candidates: Roles) -> Iterator[str]:
    """A list of bare variables is more likely one model's covariates than a model each."""
    for role, given in candidates.items():
        if not isinstance(given, list | tuple) or len(given) < 2:
            continue
        are_bare = all(isinstance(each, str) and _LONE_TERM.fullmatch(each) for each in given)
        if are_bare and len(set(given)) == len(given):
            together = json.dumps("~ " + " + ".join(given), ensure_ascii=False)
            apart = json.dumps([f"~ {each}" for each in given], ensure_ascii=False)
            yield (
                f"{role}={given!r} is read as {len(given)} models of one variable each. For one "
                f"model of them all, write {role}={together}. If you mean several, write "
                f"{role}={apart}."
            )


def _check_choices(spec: Specification, method: Method, task: Task) -> None:
    for name, valid in CHOICES.items():
        check_option(name, getattr(spec, name), valid)
    for argument, is_given, trait, verb in (
        ("balance", spec.balance is not None, "calibrates", "calibrate"),
        ("calibration", spec.calibration != Specification.calibration, "calibrates", "calibrate"),
        ("shares", spec.shares != Specification.shares, "mixes", "mix its candidates"),
    ):
        if is_given and not getattr(method, trait):
            able = [name for name in methods_for(task.needs) if getattr(METHODS[name], trait)]
            remedy = f", or use {listing(able)}" if able else ""
            raise FormulaError(
                f"method={spec.method!r} does not {verb}. Remove {argument}={remedy}."
            )


def seed_of(rng: Rng) -> int:
    """One stored seed, from which every random step derives its own stream."""
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError) as error:
        raise FormulaError(
            f"rng must be a whole number or a NumPy Generator, not {rng!r}."
        ) from error


def formula_of_response(response: object, data: Data) -> str:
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


def names_of(columns: str | Sequence[str] | None) -> tuple[str, ...]:
    return (columns,) if isinstance(columns, str) else tuple(columns or ())


def _with_candidates_used(
    spec: Specification, method: Method, others: list[str]
) -> tuple[Specification, list[str]]:
    def offered(takes: str, sentence: str) -> str:
        names = [name for name in others if METHODS[name].takes == (takes, takes)]
        return sentence.format(names[0]) if names else ""

    stages = STAGES if any(map(spec.of, STAGES[1])) else STAGES[:1]
    models, notes = dict(spec.models), []
    for role, takes in (pair for stage in stages for pair in zip(stage, method.takes, strict=True)):
        count = len(models[role])
        if takes == "none" and count:
            notes.append(f"method={spec.method!r} does not use the {role} candidates given.")
            models[role] = ()
        elif takes == "one" and count != 1:
            several = offered("any", ', or use method="{}", which takes several')
            raise FormulaError(
                f"method={spec.method!r} takes a single {role} candidate, but got {count}. "
                + (f"Choose one{several}." if count else f"Pass one in {role}=.")
            )
        elif takes == "some" and not count:
            models[role] = (Candidate("~ 1", name=f"constant {role}"),)
    return replace(spec, models=models), notes


def _cov_type(task: Task, method: Method, spec: Specification, given: CovType | None) -> CovType:
    valid, reason = method.cov_types, f"method={method.name!r}"
    if spec.replicate_scale:
        valid, reason = ("replicates", "none"), "replicate weights"
    elif given == "replicates":
        raise FormulaError(
            'cov_type="replicates" needs replicate_weights=. Pass them, or leave it out.'
        )
    elif task.cov_types:
        valid, reason = task.cov_types
    elif spec.has_learner:
        theorem = ("efficient",) if "efficient" in valid else ()
        valid, reason = (
            ("sandwich", "jackknife", "bootstrap", *theorem, "none"),
            "a learner, which is not smooth in the data",
        )
    if given is None:
        needs_refits = spec.has_learner and not spec.is_orthogonal and "bootstrap" in valid
        return "bootstrap" if needs_refits else valid[0]
    check_option("cov_type", given, get_args(CovType))
    if given not in valid:
        raise FormulaError(
            f"cov_type={given!r} is not valid for {reason}. Use one of {listing(valid)}."
        )
    needed = STAGES[0][: 1 + (given == "efficient")]
    if given in ASYMPTOTIC_COV_TYPES and not all(map(spec.of, needed)):
        raise FormulaError(
            f"cov_type={given!r} is the variance with a right model in {'= and '.join(needed)}=. "
            "Leave cov_type out for one that suits this fit."
        )
    return given
