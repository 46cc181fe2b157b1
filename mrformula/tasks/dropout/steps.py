"""Each visit's steps, with the candidates built on what was known before it."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrformula.errors import DataError, MRFormulaError
from mrformula.formula.algebra import distinct
from mrformula.formula.encoding import Encoding
from mrformula.formula.suspect_terms import doubts_about
from mrformula.formula.syntax import Expression
from mrformula.frames.table import Table
from mrformula.numerics.arrays import ALL, Array
from mrformula.numerics.families import BINOMIAL
from mrformula.problem.builder import Builder, Setting
from mrformula.problem.candidates import PROPENSITIES, Candidate, Learner
from mrformula.problem.problem import Step, WorkingModel
from mrformula.problem.response import Response
from mrformula.problem.roles import Parsed
from mrformula.problem.rows import Rows
from mrformula.tasks.dropout.formulas import Past
from mrformula.tasks.dropout.panel import Panel
from mrformula.tasks.dropout.retrieved import StatusModel, statuses, with_columns
from mrformula.tasks.dropout.schedule import NONE

POOLING = " Candidate(..., pooled=True) lets the visits share one propensity model."
NEVER_SEEN = Expression.of_column("(never seen)")
FEW_SEEN = 10  # subjects, who are too few to have coefficients of their own


class _Builder(Builder):
    def vet(self, encoding: Encoding, user: str) -> None:
        """A term may well be constant at one visit, so `StepBuilder` judges it over all of them."""


class StepBuilder:
    """`rows` are the panel's subjects, sorted from the last to leave to the first."""

    def __init__(self, panel: Panel, rows: Rows, candidates: Sequence[Past], engine: str) -> None:
        self.panel, self.rows, self.candidates, self.engine = panel, rows, candidates, engine
        self.schedule, self.length = panel.schedule, len(panel.schedule.subjects)
        self.factors: set[str] = set()
        self.notes: list[str] = []
        self._doubts: dict[Expression, list[str]] = {}  # that have held wherever a term was built

    @property
    def doubts(self) -> list[str]:
        return [doubt for doubts in self._doubts.values() for doubt in doubts]

    def steps(self, observed: Array, visits: Sequence[int]) -> dict[int, Step]:
        """For each of `visits`, the step from those at risk to those `observed`."""
        with_loss = [v for v in visits if (observed[v] != self.schedule.at_risk[v]).any()]
        models: dict[int, list[WorkingModel]] = {visit: [] for visit in visits}
        pooled = [each for each in self.candidates if each.is_pooled]
        apart = [each for each in self.candidates if not each.is_pooled]
        for group, candidates in ((with_loss, pooled), *(([v], apart) for v in with_loss)):
            if group and candidates:
                for visit, model in self._fullest_models(candidates, group, observed):
                    models[visit].append(model)
        return {visit: self._step(visit, observed[visit], models[visit]) for visit in visits}

    def _step(self, visit: int, observed: Array, models: list[WorkingModel]) -> Step:
        in_study, level = self.schedule.in_study[visit], self.schedule.visits[visit]
        models = sorted(models, key=lambda model: model.number)
        return Step(
            slice(0, int(self.schedule.at_risk[visit].sum())),
            slice(0, int(in_study.sum())),
            self.length,
            [model for model in models if model.role in PROPENSITIES],
            [model for model in models if model.role not in PROPENSITIES],
            self._place([visit]),
            level,
            mask=None if (observed == in_study).all() else observed.astype(float),
        )

    def _place(self, visits: Sequence[int]) -> str:
        levels = ", ".join(str(self.schedule.visits[visit]) for visit in visits)
        return f"visit{'s' * (len(visits) > 1)} {levels}"

    def _fullest_models(
        self, candidates: Sequence[Past], visits: list[int], observed: Array
    ) -> list[tuple[int, WorkingModel]]:
        """Terms for the age of a lag are merged where too few subjects would bear them."""
        try:
            return list(self._models(candidates, visits, observed, is_merged=False))
        except DataError:
            if not any(each.ages(self.panel) for each in candidates):
                raise
        self.notes.append(
            f"At {self._place(visits)}, few subjects had missed the visit before, so the "
            "candidates do not tell all of them from the others."
        )
        return list(self._models(candidates, visits, observed, is_merged=True))

    def _models(
        self, candidates: Sequence[Past], visits: list[int], observed: Array, *, is_merged: bool
    ) -> Iterator[tuple[int, WorkingModel]]:
        """The candidates, built on the subjects at risk at all of `visits` together."""
        panel, at_risk = self.panel, self.schedule.at_risk[visits]
        present = dict.fromkeys(name for each in candidates for name in each.present)
        exists = {
            lag: [(panel.earlier(lag, visit) != NONE).any() for visit in visits]
            for each in candidates
            for lag in each.lags
        }
        lags = [lag for lag, where in exists.items() if any(where)]
        # Pooled, a term drops out where it does not exist yet by way of a missing indicator.
        indicated = [
            lag.name for lag in lags if lag.variable in self.rows.indicated or not all(exists[lag])
        ]
        constant = [name for name in present if len(visits) == 1 and panel.are_all("visit", [name])]

        table, subjects = panel.before(visits, present, lags), np.nonzero(at_risk)[1]
        is_observed = observed[visits][at_risk]
        is_new = ~self.schedule.seen[: visits[0], subjects].any(axis=0)
        ages = [lag.name for each in candidates for lag in each.ages(panel) if lag in lags]
        if is_merged:
            table = table.assign({age: _merged(table.column(age), is_observed) for age in ages})
        elif ages:
            table = table.assign({NEVER_SEEN.name: 1.0 * is_new})
        has_newcomers = not is_merged and visits[0] > 0 and (is_new & is_observed).sum() >= FEW_SEEN
        rows = replace(
            self.rows,
            table=table,
            offset=None if self.rows.offset is None else self.rows.offset[subjects],
            indicated=(*self.rows.indicated, *indicated),
        )
        order = np.argsort(~is_observed, kind="stable")
        # Only who is observed matters here, and a half is in every family's range.
        response = Response("", np.where(is_observed, 0.5, np.nan), None)
        builder = _Builder(rows, order, response, self.engine)
        # Subjects who have left are never read, but a valid row keeps their arithmetic finite.
        place, positions = self._place(visits), np.zeros(at_risk.shape, dtype=np.intp)
        positions[at_risk] = np.argsort(order)
        for candidate in candidates:
            parsed = candidate.given(lags, constant)
            if has_newcomers and parsed.role == "outcome" and candidate.ages(panel):
                parsed = _apart_if_never_seen(parsed, candidate.present)
            with _at(place, is_observed):
                model = _working_model(builder, parsed, is_observed, can_pool=visits[0] > 0)
                self._vet(candidate, table)
            model = replace(model, label=f"{model.label} at {place}")
            for visit, at_visit in zip(visits, positions, strict=True):
                placed = partial(_at_subjects, rows=at_visit, visit=self.schedule.visits[visit])
                if parsed.role in PROPENSITIES or not (names := statuses(candidate, panel)):
                    yield visit, placed(model)
                    continue
                forms = self._with_later_statuses(model, parsed, builder, names, visit)
                by_later_visit = {later: placed(form) for later, form in forms}
                yield visit, StatusModel(**vars(placed(model)), by_later_visit=by_later_visit)
        self.factors |= builder.factors

    def _with_later_statuses(
        self, model: WorkingModel, parsed: Parsed, builder: Builder, names: list[str], visit: int
    ) -> Iterator[tuple[int, WorkingModel]]:
        """For each later visit, the model with its terms repeated at every status up to then."""
        assert parsed.formula is not None, "it has statuses"
        fitted = slice(0, int(builder.responds.sum()))
        for later in range(visit + 1, len(self.schedule.visits)):
            columns = {}
            for name in names:
                status = self.panel.recorded(name)
                columns[name] = status.at(status.rows[later, self.schedule.at_risk[visit]]).array
            rows = replace(builder.rows, table=builder.table.assign(columns))
            then = _Builder(rows, builder.order, builder.response, self.engine)
            design = then.build(parsed.formula, parsed.label).matrix.columns
            model = with_columns(model, design, fitted)
            yield later, model

    def _vet(self, candidate: Past, table: Table) -> None:
        for written, copies in candidate.copies.items():
            for each in copies:
                if each.expression in table.evaluated and self._doubts.get(written, True):
                    doubts = list(doubts_about(each.expression, table, candidate.parsed.label))
                    self._doubts[written] = doubts and self._doubts.get(written, doubts)


def _apart_if_never_seen(parsed: Parsed, present: Collection[str]) -> Parsed:
    """With no response yet to go by, the other variables predict differently."""
    assert parsed.formula is not None, "it has lags"
    terms = parsed.formula.terms
    if_never_seen = [
        (*(f for f in term if set(f.variables) <= set(present)), NEVER_SEEN) for term in terms
    ]
    terms = tuple(distinct([*terms, (NEVER_SEEN,), *if_never_seen]))
    return replace(parsed, formula=replace(parsed.formula, terms=terms))


def _merged(column: pd.Series, is_observed: Array) -> ArrayLike:
    """The commonest value, in place of any that few of those observed have."""
    counts = column[is_observed].value_counts()
    is_kept = column.isin(counts.index[counts >= FEW_SEEN]) | column.isna()
    return column.where(is_kept, counts.idxmax()).array


@contextmanager
def _at(place: str, is_observed: Array) -> Iterator[None]:
    try:
        yield
    except MRFormulaError as error:
        remain = f"where {is_observed.sum()} of {len(is_observed)} remain"
        raise type(error)(f"At {place}, {remain}, {error}") from error


def is_classifier(learner: Learner | None) -> bool:
    return hasattr(learner, "predict_proba")


def _working_model(
    builder: Builder, parsed: Parsed, is_observed: Array, *, can_pool: bool
) -> WorkingModel:
    is_propensity, formula, source = parsed.role in PROPENSITIES, parsed.formula, parsed.source
    n_fitted = len(is_observed) if is_propensity else int(is_observed.sum())
    if formula is None or not isinstance(source, Candidate):
        if (gaps := builder.table.gaps(parsed.variables[0])).any():
            raise DataError(
                f"{parsed.label} is missing for {builder.table.where(gaps)}. It is needed at the "
                "first visit that a subject misses too, so give that visit a row."
            )
        return builder.working_model(parsed, Setting(ALL, ALL))

    names = builder.build(formula, parsed.label).encoding.names
    if names == ["Intercept"]:  # every term has dropped out, so there is nothing to learn
        parsed = replace(parsed, source=replace(source, learner=None))
    elif is_classifier(source.learner):  # at earlier visits, its response is a probability
        parsed = replace(parsed, family=BINOMIAL)
    try:
        if source.learner is None and len(names) >= max(n_fitted, 2):
            raise DataError(
                f"{parsed.label} has too few subjects: {n_fitted} for its {len(names)} "
                "coefficients. Use fewer terms, such as lag() in place of history(), or leave out "
                "the late visits."
            )
        builder.refuse_levels_without_respondents(formula, parsed.label, is_observed)
    except DataError as error:
        raise DataError(
            f"{error}{POOLING * (can_pool and is_propensity and not source.pooled)}"
        ) from None
    return builder.working_model(parsed, Setting(slice(0, n_fitted), ALL))


def _at_subjects(model: WorkingModel, rows: Array, visit: object) -> WorkingModel:
    """One visit's part of a model, with a row for each subject."""
    return replace(
        model,
        level=visit,
        linear=model.linear and model.linear.at(rows),
        features=None if model.features is None else model.features.iloc[rows],
        known=None if model.known is None else model.known[:, rows],
    )
