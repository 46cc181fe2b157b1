"""Tables that show whether to trust a fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mrformula.analysis.diagnostics.balance import (
    SelectionStage,
    check_stage,
    is_trial_with_dropout,
)
from mrformula.analysis.estimates.reported import estimated, labelling_of, reported, reported_values
from mrformula.analysis.estimator import Analysis
from mrformula.analysis.fitting.candidates import working_models
from mrformula.analysis.record import Record
from mrformula.errors import ConvergenceWarning, FormulaError, MRFormulaError, listing, warn
from mrformula.inference.jackknife import mahalanobis
from mrformula.methods.registry import METHODS
from mrformula.numerics.arrays import Array
from mrformula.problem.candidates import PROPENSITIES, Role
from mrformula.problem.problem import WorkingModel


def weights_by_selection(record: Record) -> dict[str, Array]:
    analysis = Analysis.of(record)
    return {
        analysis.title_of(each.level) or "Respondents": each.weights[each.is_observed]
        for each in analysis.selections
    }


@dataclass(frozen=True)
class Overlap:
    panels: dict[str, dict[str, Array]]  # the fitted probabilities of each group, in each panel
    event: str
    model: str


def overlap_of(record: Record, number: int, arm: object, stage: SelectionStage) -> Overlap:
    analysis = Analysis.of(record)
    problem = analysis.problem
    check_stage(stage, problem)
    arms = [step.level for step in problem.steps] if problem.has_arms else []
    if arm is not None and arm not in arms:
        remedy = (
            f"Use one of {listing(arms)}." if arms else "This fit has none: arm= is for mr_ate."
        )
        raise FormulaError(f"arm={arm!r} is not an arm. {remedy}")
    if stage is None:
        stage = "treatment" if arms and not is_trial_with_dropout(problem) else "missing"
    steps = problem.first_steps
    if stage == "missing":
        steps = [x for x in problem.fitted_steps if x.has_gaps and arm in (None, x.level)]
    models = {x: model for x in steps for model in x.propensity if model.number == number}
    if not models:
        role = getattr(problem, "second_role", "propensity") if stage == "missing" else "propensity"
        raise FormulaError(
            f"This fit has no fitted {role} model {number!r}"
            f"{'' if steps else ', since no response is missing there'}. Choose another with "
            f"model={' or stage=' if arms else ''}, or see plot_weights()."
        )
    model, title = next(iter(models.values())), analysis.title_of
    if stage == "treatment":
        code = -1 if arm is None else arms.index(arm)
        fitted = analysis.full.probabilities(model)[code]
        groups = {title(step.level): fitted[step.at_risk] for step in problem.steps}
        return Overlap({"": groups}, f"being in arm {arms[code]}", model.name)
    (event, did, did_not), panels = problem.event, {}
    for step, step_model in models.items():
        fitted = analysis.full.probabilities(step_model)[-1]
        panels[title(step.level)] = {
            did: fitted[step.is_observed > 0],
            did_not: fitted[step.is_missing > 0],
        }
    return Overlap(panels, event, model.name)


def drop_one_table(record: Record) -> pd.DataFrame:
    analysis, names = Analysis.of(record), reported(record).names
    problem, takes = analysis.problem, METHODS[record.method].takes
    if not set(takes) <= {"any", "some"}:
        raise FormulaError(
            f"method={problem.spec.method!r} cannot do without a candidate. drop_one() is for "
            'methods that take any number of them, such as method="mr".'
        )
    models: dict[tuple[Role, int], WorkingModel] = {}
    for model in working_models(problem):  # the first of a candidate's fits names it
        models.setdefault((model.role, model.number), model)
    labels, estimates = ["(none)"], [record.params]
    for (role, number), model in models.items():
        if takes[role not in PROPENSITIES] == "some" and sum(key[0] == role for key in models) == 1:
            continue  # the method needs a model of this kind
        labels.append(
            f"outcome model {number}"
            if analysis.compiled.modelled and role == "outcome"
            else model.name
        )
        try:
            without = analysis.on(problem.without(role, number)).full
            estimates.append(without.params)
        except MRFormulaError as error:
            warn(f"Without {model.label} there is no estimate. {error}", ConvergenceWarning)
            estimates.append(np.full(len(record.params), np.nan))
    return pd.DataFrame(
        reported_values(record, np.array(estimates)), pd.Index(labels, name="dropped"), names
    )


def influence_table(record: Record, count: int) -> pd.DataFrame:
    analysis = Analysis.of(record)
    full = analysis.fit(linearise=True)
    influence = full.influence()
    shares = mahalanobis(influence[estimated(record).places(**labelling_of(record).asked)])
    rows = np.argsort(-shares)[:count]
    seen = np.sum([each.is_observed[rows] for each in analysis.selections], axis=0)
    weight = np.max([each.weights[rows] for each in analysis.selections], axis=0)
    columns = {"observed": seen > 0, "weight": weight}
    if len(shares) != analysis.problem.length:  # a unit has a row for each step
        columns = {f"{analysis.problem.level_noun}s_seen": seen, "largest_weight": weight}
    assert record.rows is not None
    labels = analysis.compiled.labels(record.rows.index)[rows]
    table = pd.DataFrame({**columns, "variance_share": shares[rows]}, labels)
    without, whole = (
        reported_values(record, x) for x in (full.params - influence[:, rows].T, full.params[None])
    )
    table[[f"change in {name}" for name in reported(record).names]] = without - whole
    return table
