"""A record's estimates with their labels: all of them, each arm's own, and those reported."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mrformula.analysis.estimates.effective_sizes import arm_estimates
from mrformula.analysis.estimates.units import on_logs, units_of_coefficients
from mrformula.analysis.record import Record
from mrformula.inference.estimates import Contrast, Estimates, LevelsInCell, against
from mrformula.inference.labels import Label
from mrformula.inference.refits import Reweightings
from mrformula.inference.scales import DIFFERENCE, PROPORTIONS, SCALES, ContrastScale
from mrformula.numerics.arrays import Array
from mrformula.tasks.findings import Findings, Labelled, Labelling


def labelling_of(record: Record) -> Labelling:
    """As the findings or the task declare it, with the units and terms that the formula gives."""
    labelling = record.findings.labelling(record.names) if record.findings else None
    if labelling is None and record.task is not None:
        labelling = record.task.labelling(record.names, record.findings)
    if labelling is None:  # as the first release's pooled results are
        labelling = Labelling([Label(name) for name in record.names])
    labels = labelling.labels
    if not labels[0].units:
        labels = _as_coefficients(labels, record)
    if record.proportions and labels[0].units not in PROPORTIONS:
        labels = [replace(label, units="proportion") for label in labels]
    elif record.log_base == math.e:
        labels = [replace(label, units=on_logs(label.units)) for label in labels]
    return replace(labelling, labels=labels)


def _as_coefficients(labels: list[Label], record: Record) -> list[Label]:
    predictor = record.predictor
    units = units_of_coefficients(predictor.family.link_name if predictor else None)
    spans = predictor.encoding.spans if predictor else {}
    terms = [term for term, span in spans.items() for _ in range(span.start, span.stop)] or [""]
    return [
        replace(label, units=units, term=terms[place % len(terms)])
        for place, label in enumerate(labels)
    ]


def estimated(record: Record) -> Estimates:
    """Every parameter that the record holds."""
    return _labelled(record, labelling_of(record))


def _labelled(record: Record, labelling: Labelling) -> Estimates:
    return Estimates(
        labels=labelling.labels,
        values=record.params,
        covariance=record.cov,
        scale=DIFFERENCE if labelling.arms else SCALES[labelling.scale],
        draws=record.replicates,
        reweightings=record.reweightings,
        pooled=record.pooled,
    )


def by_arm(record: Record) -> Estimates:
    """Each arm's own estimate. Beside a hazard ratio, that is its risk."""
    labelling = labelling_of(record)
    return _labelled(record, labelling).select(**labelling.described)


def compared(record: Record) -> Estimates:
    """The parameters that the call asked for, before any contrast of arms."""
    labelling = labelling_of(record)
    return _labelled(record, labelling).select(**labelling.asked)


def reported(record: Record) -> Estimates:
    """What `params` shows: coefficients or margins as they are, or the contrasts of arms."""
    labelling = labelling_of(record)
    if (arms := labelling.arms) is None:
        return compared(record)
    contrasts = contrasted(record, against(arms.levels[arms.reference]), SCALES[labelling.scale])
    labels = [
        replace(label, name=arms.name_of_contrast(label), term=arms.treatment)
        for label in contrasts.labels
    ]
    return replace(contrasts, labels=labels)


def contrasted(
    record: Record, wanted: Callable[[LevelsInCell], list[Contrast]], scale: ContrastScale
) -> Estimates:
    """Contrasts of the record's arms or levels. That of a pair carries the pair's own estimates."""
    contrasts, levels = compared(record).finite().contrast(wanted, scale), by_arm(record)
    arms = {}
    for label, arm in zip(levels.labels, arm_estimates(record, levels), strict=True):
        cell = (label.variable, *label.cell.items())
        if label.reference is None:
            arms[cell, label.level] = arm
        elif label.arms:
            arms[cell, label.level], arms[cell, label.reference] = label.arms

    def with_arms(label: Label) -> Label:
        cell = (label.variable, *label.cell.items())
        pair = [(cell, label.level), (cell, label.reference)]
        is_known = all(key in arms for key in pair)
        return replace(label, arms=tuple(arms[key] for key in pair)) if is_known else label

    return replace(contrasts, labels=[with_arms(label) for label in contrasts.labels])


def null_value(record: Record) -> float:
    """What the reported estimates are tested against: no effect, unless a margin was given."""
    labelling = labelling_of(record)
    return float(SCALES[labelling.scale].shown(np.array(labelling.hypotheses.null)))


def reported_values(record: Record, params: Array) -> Array:
    """What other fits to the same problem, in the rows of `params`, would be reported as."""
    values = reported(replace(record, replicates=params)).as_shown().draws
    assert values is not None
    return values


def joint_covariance(record: Record, *views: Callable[[Record], Estimates]) -> Array:
    """Of several views of one record, such as `by_arm` and `reported`, one after another."""
    # Moving each parameter by one unit, in turn, makes a view's changes its Jacobian.
    unit_moves = Reweightings(
        np.eye(len(record.params)), lambda slopes: slopes @ record.cov @ slopes.T
    )
    moved = [view(replace(record, reweightings=unit_moves)).as_shown() for view in views]
    return unit_moves.variance(
        np.vstack([each.reweightings.changes for each in moved if each.reweightings])
    )


def holding(record: Record, estimates: Estimates) -> Record:
    """The record with other estimates in place of its own."""
    return replace(
        record,
        names=estimates.names,
        params=estimates.values,
        cov=estimates.covariance,
        replicates=estimates.draws,
        reweightings=estimates.reweightings,
        pooled=estimates.pooled,
    )


def derived(
    record: Record, estimates: Estimates, findings: Findings, title: str, notes: list[str]
) -> Record:
    """The record of a function of another's estimates. It has no formula and no rows."""
    return replace(
        holding(record, estimates),
        title=title,
        findings=findings,
        notes=[*notes, *record.notes],
        proportions=False,
        tables={name: table for name, table in record.tables.items() if name == "patterns"},
        task=None,
        spec=None,
        predictor=None,
        rows=None,
        inputs=None,
        source=None if record.pooled else record,
    )


def arms_record(record: Record) -> Record:
    """The arms' own estimates as a result, which keeps the fit's rows."""
    arms = by_arm(record)
    labelling = Labelling(arms.labels, settings=labelling_of(record).settings)
    return replace(holding(record, arms), title="Arm Means", findings=Labelled(labelling), notes=[])
