"""The candidates as they were fitted: their values in each row, and their coefficients."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from mrformula.analysis.estimator import Analysis
from mrformula.analysis.fitting.candidates import working_models
from mrformula.analysis.record import Record
from mrformula.errors import FormulaError, listing, suggestion
from mrformula.numerics.arrays import Array
from mrformula.numerics.categorical import CategoricalModel
from mrformula.problem.candidates import OUTCOMES
from mrformula.problem.compiled import Compiled
from mrformula.problem.problem import WorkingModel
from mrformula.solving.solver import Log, ModelReport

# What a column of fitted values is of, such as {"candidate": "outcome model 1", "arm": 0}.
Heading = tuple[tuple[str, Any], ...]


@dataclass(frozen=True)
class FittedCandidates:
    compiled: Compiled
    log: Log
    index: pd.Index  # the caller's

    @classmethod
    def of(cls, record: Record) -> FittedCandidates:
        analysis = Analysis.of(record)
        assert record.rows is not None
        return cls(analysis.compiled, analysis.full.log, record.rows.index)

    def propensities(self) -> pd.DataFrame:
        problem, columns = self.compiled.problem, self._columns(of_outcomes=False)
        # Where nobody was lost no model is needed, since the chance of being observed is one.
        for step in (step for step in problem.fitted_steps if not step.has_gaps):
            certain = problem.rows_at(step.level)[step.at_risk]
            for column in columns.values():
                column[certain[np.isnan(column[certain])]] = 1.0
        return self._frame(columns)

    def predictions(self) -> pd.DataFrame:
        return self._frame(self._columns(of_outcomes=True))

    def coefficients(self, name: str) -> pd.Series | pd.DataFrame:
        """A Series, or a column for each arm or visit that has a fit of its own."""
        models = self._named(name)
        if all(model.terms is None for model in models):
            raise FormulaError(
                f"{models[0].title} is not a regression, so it has no coefficients. Its values are "
                "in propensities or predictions."
            )
        fits = {model: self._reports(model) for model in models if model.terms is not None}
        fits = {model: reports for model, reports in fits.items() if reports}
        if not fits:
            raise FormulaError(
                f"{models[0].title} was not fitted, since there was nothing for it to adjust."
            )
        by_level = {model.level: self._coefficients(model, fits[model]) for model in fits}
        is_pooled = len(fits) > 1 and len({id(each[0].stage) for each in fits.values()}) == 1
        if is_pooled or list(by_level) == [None]:
            return next(iter(by_level.values())).rename(name)
        table = pd.concat(by_level.values(), axis=1)
        return table.set_axis(
            pd.Index(list(by_level), name=self.compiled.problem.level_noun), axis=1
        )

    def _named(self, name: str) -> list[WorkingModel]:
        by_name = defaultdict(list)
        for model in working_models(self.compiled.problem):
            by_name[self._name_of(model)].append(model)
        if not by_name:
            raise FormulaError("This fit has no candidates.")
        if not isinstance(name, str) or name not in by_name:
            raise FormulaError(
                f"No candidate is named {name!r}.{suggestion(str(name), by_name)} Use one of "
                f"{listing(by_name, most=len(by_name))}."
            )
        return by_name[name]

    def _name_of(self, model: WorkingModel) -> str:
        """Its name, with its role and number if another candidate has that name too."""
        namesakes = {
            (x.role, x.number) for x in self.compiled.problem.models if x.name == model.name
        }
        if len(namesakes) == 1:
            return model.name
        return f"{model.name} ({model.role} model {model.number})"

    def _reports(self, model: WorkingModel) -> list[ModelReport]:
        """The fit to show, or the fits to average. There is none if nothing needed the model."""
        reports = [report for report in self.log.reports if report.model is model]
        if model not in self.log.mixing:
            return reports[:1]  # any others predict later visits
        is_refitted_to_all_rows = self.compiled.problem.spec.shares == "final"
        return reports[-1:] if is_refitted_to_all_rows else reports

    def _columns(self, *, of_outcomes: bool) -> dict[Heading, Array]:
        """On the problem's rows. A candidate's fits to separate rows share a column."""
        problem = self.compiled.problem
        columns: dict[Heading, Array] = {}
        models = [x for x in working_models(problem) if (x.role in OUTCOMES) == of_outcomes]
        for name in dict.fromkeys(map(self._name_of, models)):
            of_candidate: dict[Heading, Array] = {}
            for heading, rows, values in self._fitted_values(name):
                of_candidate.setdefault(heading, np.full(problem.length, np.nan))[rows] = values
            columns |= of_candidate or {(("candidate", name),): np.full(problem.length, np.nan)}
        return columns

    def _fitted_values(self, name: str) -> Iterator[tuple[Heading, Array, Array]]:
        """For each fit of a candidate and each thing that it predicts: its rows and values."""
        problem = self.compiled.problem
        for event, models in problem.models_by_event.items():
            for model in models:
                if self._name_of(model) != name or not (reports := self._reports(model)):
                    continue
                predicted = reports[0].rows
                rows = problem.rows_at(model.level)[predicted]
                fitted = np.mean([report.fitted[:, predicted] for report in reports], axis=0)
                heading: dict[str, Any] = {"candidate": name} | ({"event": event} if event else {})
                if problem.has_arms and model.level is not None and len(rows) == problem.length:
                    heading["arm"] = model.level  # it predicts for the other arms' rows too
                for position, values in enumerate(fitted):
                    level = {"level": self._classes(model)[position]} if len(fitted) > 1 else {}
                    yield tuple((heading | level).items()), rows, values

    def _classes(self, model: WorkingModel) -> list[Any]:
        return list(model.classes or self.compiled.problem.categories)

    def _frame(self, columns: dict[Heading, Array]) -> pd.DataFrame:
        """The columns have a level for each thing that tells them apart."""
        headings = [dict(heading) for heading in columns]
        keys = list(dict.fromkeys(["candidate", *(key for each in headings for key in each)]))
        levels = [[heading.get(key, "") for heading in headings] for key in keys]
        labels = pd.MultiIndex.from_arrays(levels, names=keys)
        values = np.reshape(list(columns.values()), (len(columns), self.compiled.problem.length))
        in_order = self.compiled.in_callers_order(values, np.nan)
        return pd.DataFrame(
            in_order.T, self.index, labels if keys[1:] else labels.get_level_values(0)
        )

    def _coefficients(self, model: WorkingModel, reports: list[ModelReport]) -> pd.Series:
        regression, classes = reports[0].regression, self._classes(model)
        assert regression is not None
        assert model.terms is not None
        if isinstance(regression, CategoricalModel):
            classes = list(compress(classes, regression.is_present))
        # A hazard's stage goes on with the rates of its baseline.
        coef = [each.stage.coef[0, : regression.size] for each in reports if each.stage]
        values = regression.to_reported(model.terms.to_design) @ np.mean(coef, axis=0)
        return pd.Series(values, [x.name for x in regression.labels(model.terms.names, classes)])
