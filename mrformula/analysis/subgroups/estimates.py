"""The subgroups' estimates as one record, with their joint covariance.

A candidate that is right overall is right within a subgroup. So each level is fitted on its own,
which an interaction in one shared model would not do.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mrformula.analysis.estimates.reported import derived, labelling_of, reported
from mrformula.analysis.estimator import Analysis
from mrformula.analysis.follow_ups import fit_behind
from mrformula.analysis.grouping import By, names_in
from mrformula.analysis.record import Record
from mrformula.analysis.subgroups import terms
from mrformula.analysis.subgroups.fitting import SubgroupFit, fit_in
from mrformula.analysis.subgroups.levels import subgroups_of
from mrformula.errors import DataError, FormulaError, InferenceWarning, check_option, listing, warn
from mrformula.inference.estimates import Estimates
from mrformula.inference.joint import WholeSample
from mrformula.inference.labels import Label, in_cell, level_title, subgroup_name
from mrformula.inference.multiplicity import Hypotheses
from mrformula.inference.parallel import Runner
from mrformula.tasks.findings import Labelled, Labelling

Terms = str | Sequence[str] | None

BEFORE_TREATMENT = (
    "Each level is the same analysis of its own rows. Subgroups are taken as defined before "
    "treatment: one that treatment can change gives biased effects, even in a randomised trial."
)


@dataclass(frozen=True)
class SubgroupFindings(Labelled):
    tag, limits = "subgroups", ("Subgroups",)

    n_subjects: int  # in the whole fit
    nobs: list[int]  # behind each parameter
    reasons: list[str]  # why a parameter has no estimate, or ""
    overall: Record | None  # the same terms in the whole sample, where it has them


@dataclass(frozen=True)
class _Row:
    fitted: SubgroupFit
    overall: Label
    place: int | None  # among the subgroup's estimates
    reason: str = ""


def subgroups_record(record: Record, by: By, term: Terms, runner: Runner) -> Record:
    if not (names := names_in(by)):
        raise FormulaError("by= is empty. Name a column or a condition, or a list of them.")
    if labelling_of(record).hypotheses != Hypotheses():
        raise FormulaError(
            "Subgroups have plain two-sided tests of no effect, and these contrasts do not. Take "
            "the subgroups of contrasts that have no adjust=, alternative= or null=."
        )
    fit, overall = fit_behind(record), reported(record)
    wanted = _wanted(overall.labels, term)
    whole = Analysis.of(fit)
    assert fit.inputs is not None
    inputs = fit.inputs.seeing_caller(names)
    notes, rows = [BEFORE_TREATMENT], []
    for name in names:
        subgroups, gaps = subgroups_of(name, whole, inputs)
        fits = [fit_in(subgroup, record, whole, runner) for subgroup in subgroups]
        rows += _rows(fits, wanted, fit, is_default=term is None)
        notes += gaps
    if not any(row.place is not None for row in rows):
        reason = rows[0].reason if rows else "Every term is constant within them."
        raise DataError(f"No subgroup of {listing(names)} has an estimate. {reason}")
    for caution in _cautions(rows, fit):
        warn(caution, InferenceWarning)
        notes.append(caution)
    estimates = replace(_stacked(rows, whole), scale=overall.scale)
    findings = SubgroupFindings(
        stored=_labelling(record, estimates, [_df(row, fit) for row in rows]),
        n_subjects=len(whole.problem.sampling.weights),
        nobs=[_nobs(row.fitted, whole) for row in rows],
        reasons=[row.reason for row in rows],
        overall=_overall(record, rows, fit),
    )
    return _without_data(derived(record, estimates, findings, "Subgroups", notes))


def _wanted(labels: list[Label], term: Terms) -> list[Label]:
    if term is None:
        return [label for label in labels if not label.is_intercept] or labels
    known = [label.name for label in labels] + [x.term for x in labels if x.term]
    wanted: list[Label] = []
    for name in [term] if isinstance(term, str) else term:
        check_option("term", name, list(dict.fromkeys(known)))
        named = [label for label in labels if label.name == name]
        wanted += [x for x in named or labels if name in (x.name, x.term) and x not in wanted]
    if not wanted:
        raise FormulaError("term= is empty. Name a term, or leave it out to have them all.")
    return wanted


def _rows(
    fits: list[SubgroupFit], wanted: list[Label], whole: Record, *, is_default: bool
) -> list[_Row]:
    """One for each level and term. A term that no level can have is left out, unless named."""
    if is_default and whole.predictor:
        lost = [terms.terms_holding(whole.predictor, each.constant) for each in fits]
        wanted = [label for label in wanted if not all(label.term in names for names in lost)]
    return [_row(each, label, whole) for each in fits for label in wanted]


def _row(fitted: SubgroupFit, label: Label, whole: Record) -> _Row:
    if fitted.fit is None or fitted.estimates is None:
        return _Row(fitted, label, None, fitted.failure)
    if (settings := labelling_of(fitted.fit).settings) != labelling_of(whole).settings:
        reason = f"Its rows give other estimates, which have {in_cell('', settings)}."
        return _Row(fitted, label, None, reason)
    is_coefficient = label.term and not label.variable
    if is_coefficient and whole.predictor and fitted.fit.predictor:
        if label.term in terms.terms_holding(whole.predictor, fitted.constant):
            return _Row(fitted, label, None, f"{label.term} is constant there.")
        recoded = terms.recoded_factors(whole.predictor, fitted.fit.predictor)
        if label.term in terms.terms_conditional_on(whole.predictor, recoded):
            reason = f"Some levels of {listing(sorted(recoded))} are absent there, so {label.name} "
            return _Row(fitted, label, None, f"{reason}would mean something else.")
    identities = [_identity(each) for each in fitted.estimates.labels]
    if _identity(label) not in identities:
        return _Row(fitted, label, None, f"It lacks a level that {label.name} needs.")
    return _Row(fitted, label, identities.index(_identity(label)))


def _identity(label: Label) -> tuple[Any, ...]:
    """A contrast's name need not say its reference, which changes if that arm is absent."""
    return (label.name,) if label.level is None else (label.level, label.reference, label.cell)


def _stacked(rows: list[_Row], whole: Analysis) -> Estimates:
    values, covariance = np.full(len(rows), np.nan), np.full((len(rows), len(rows)), np.nan)
    labels = [_label(row) for row in rows]
    present: list[int] = []
    parts, changes = [], []
    for fitted in _fits(rows):
        places = {
            j: x.place for j, x in enumerate(rows) if x.fitted is fitted and x.place is not None
        }
        if places and fitted.estimates:
            present += places
            parts.append(fitted.estimates.take(list(places.values())))
            changes += [] if fitted.changes is None else [fitted.changes[list(places.values())]]
    values[present] = np.concatenate([part.values for part in parts])
    if changes:
        joint = WholeSample(whole.problem).covariance([x.covariance for x in parts], changes)
        covariance[np.ix_(present, present)] = joint
    return Estimates(labels, values, covariance)


def _fits(rows: list[_Row]) -> list[SubgroupFit]:
    return list({id(row.fitted): row.fitted for row in rows}.values())


def title_of(variable: str, level: Any) -> str:
    """Such as "gender=1" or "(cd40 > 350)=True"."""
    return level_title(subgroup_name(variable), level)


def _label(row: _Row) -> Label:
    subgroup, estimates = row.fitted.subgroup, row.fitted.estimates
    return Label(
        name=f"{row.overall.name}, {title_of(subgroup.variable, subgroup.level)}",
        units=row.overall.units,
        variable=subgroup.variable,
        level=subgroup.level,
        cell={"term": row.overall.name},
        count=subgroup.n_subjects,
        arms=estimates.labels[row.place].arms if estimates and row.place is not None else (),
        overall=row.overall,
    )


def _labelling(record: Record, estimates: Estimates, df: list[float] | None = None) -> Labelling:
    whole = labelling_of(record)
    return Labelling(
        estimates.labels,
        whole.scale,
        settings=whole.settings,
        fixed=whole.fixed,
        heading=whole.heading,
        df=df,
    )


def _df(row: _Row, whole: Record) -> float:
    """A level's own, which count only the clusters that hold it."""
    return (row.fitted.fit or whole).df or np.inf


def _nobs(fitted: SubgroupFit, whole: Analysis) -> int:
    n_visits = whole.problem.length // len(whole.problem.sampling.weights)
    return fitted.fit.nobs if fitted.fit else n_visits * fitted.subgroup.n_subjects


def _overall(record: Record, rows: list[_Row], fit: Record) -> Record | None:
    """In y ~ trt * sex, trt is the effect in one sex, and so is not the overall one."""
    constant = {name for fitted in _fits(rows) for name in fitted.constant}
    conditional = terms.terms_conditional_on(fit.predictor, constant) if fit.predictor else set()
    shown = {row.overall.name for row in rows if row.overall.term not in conditional}
    estimates = reported(record)
    places = [place for place, name in enumerate(estimates.names) if name in shown]
    if not places:
        return None
    chosen = replace(estimates.take(places), draws=None)
    return _without_data(derived(record, chosen, Labelled(_labelling(record, chosen)), "", []))


def _without_data(record: Record) -> Record:
    return replace(record, source=None, reweightings=None, log_base=None)


def _cautions(rows: list[_Row], whole: Record) -> Iterator[str]:
    for fitted in _fits(rows):
        where = title_of(fitted.subgroup.variable, fitted.subgroup.level)
        for caution in fitted.cautions:
            if caution not in whole.notes:
                yield f"Where {where}: {caution}"
    if whole.predictor:
        learnt = terms.terms_holding(whole.predictor, terms.learnt_factors(whole.predictor))
        if shown := sorted(learnt & {row.overall.term for row in rows}):
            yield (
                f"{listing(shown)} is built anew from each level's rows, so its coefficients are "
                "not on one scale and a test of their agreement means little. Name the other terms "
                "with term=."
            )


def subgroup_columns(record: Record) -> pd.DataFrame:
    """What a table says of each parameter beside its numbers."""
    findings = record.findings_as(SubgroupFindings)
    labels = findings.stored.labels
    return pd.DataFrame(
        {
            "parameter": [label.cell["term"] for label in labels],
            "variable": [label.variable for label in labels],
            "level": pd.Series([label.level for label in labels], dtype=object),
            "nobs": findings.nobs,
            "note": findings.reasons,
        }
    )
