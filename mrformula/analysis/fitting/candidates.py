"""The table of candidates."""

from collections import defaultdict

import numpy as np
import pandas as pd

from mrformula.problem.candidates import PROPENSITIES, ROLES
from mrformula.problem.problem import Problem, WorkingModel
from mrformula.solving.solver import Log, ModelReport

COLUMNS = ["role", "name", "level", "formula", "kind", "n_params", "converged", "separated"]
COLUMNS += ["rmse", "min_fitted", "max_fitted", "redundant", "mixing_weight"]


def working_models(problem: Problem) -> list[WorkingModel]:
    return sorted(problem.models, key=lambda model: (ROLES.index(model.role), model.number))


def candidates_table(problem: Problem, log: Log) -> pd.DataFrame:
    """One row for each candidate, or for each arm or visit that it is fitted in."""
    reports, adds_nothing = defaultdict(list), defaultdict(list)
    for report in log.reports:
        reports[report.model].append(report)
    for calibrated in log.calibrations:
        for models, redundant in zip(
            calibrated.models, calibrated.whitening.redundant[1:], strict=True
        ):
            for model in models:
                adds_nothing[model].append(redundant)
    is_redundant = {
        model: model in log.set_aside or all(adds_nothing[model] or [False])
        for model in problem.models
        if reports[model] or adds_nothing[model]
    }
    for model in set(problem.models) - set(is_redundant):
        # A copy that its arm did not need is judged by the candidate's other copies.
        copies = [x for x in is_redundant if (x.role, x.name) == (model.role, model.name)]
        is_redundant[model] = all(is_redundant[copy] for copy in copies)
    rows = [
        (
            model.role,
            model.name,
            model.level,
            model.text,
            _kind(model, reports[model]),
            model.linear.basis.size if model.linear else np.nan,
            *_quality(reports[model]),
            is_redundant[model],
            log.mixing.get(model, np.nan),
        )
        for model in working_models(problem)
    ]
    unused = {"level": not problem.level_noun, "mixing_weight": not log.mixing}
    kept = [position for position, name in enumerate(COLUMNS) if not unused.get(name)]
    table = {COLUMNS[position]: [row[position] for row in rows] for position in kept}
    if problem.level_noun:  # as objects, or None would make levels floats
        table["level"] = pd.Series(table["level"], dtype=object)
    return pd.DataFrame(table).rename(columns={"level": problem.level_noun})


def _kind(model: WorkingModel, reports: list[ModelReport]) -> str:
    if model.linear is None:
        return "known" if model.learner is None else type(model.learner).__name__
    if model.family.is_categorical:
        return model.family.name
    if reports and len(reports[0].fitted) > 1:
        return "multinomial"
    family = model.family
    if model.role in PROPENSITIES:
        return family.link_name
    return family.name if family.is_canonical else f"{family.name} {family.link_name}"


def _quality(reports: list[ModelReport]) -> tuple[bool, bool, float, float, float]:
    """Over a model's fits: one, several if it was mixed, or none if nothing needed it."""
    if not reports:
        return True, False, np.nan, np.nan, np.nan
    by_fit = [report.fitted[:, report.rows] for report in reports]
    fitted = by_fit[0] if len(by_fit) == 1 else np.mean(by_fit, axis=0)
    return (
        all(report.converged for report in reports),
        all(report.separated for report in reports),
        float(np.mean([report.error for report in reports])),
        float(fitted.min()),
        float(fitted.max()),
    )
