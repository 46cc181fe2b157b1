"""The candidates for a hazard, built within each arm or across the arms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress
from typing import Literal, TypeAlias

import numpy as np

from mrformula.errors import DataError, FormulaError
from mrformula.formula.parsing import Formula
from mrformula.formula.syntax import Expression
from mrformula.inference.labels import INTERCEPT
from mrformula.numerics.arrays import ALL, Array, indicator
from mrformula.numerics.basis import Basis, find_rotation
from mrformula.problem.builder import Builder, Setting
from mrformula.problem.candidates import Role, resolve_family
from mrformula.problem.problem import NamedColumns, Step, WorkingModel
from mrformula.problem.roles import Parsed, Reader
from mrformula.problem.specification import Specification

Ending: TypeAlias = Literal["event", "competing event", "censoring"]
CLOGLOG = resolve_family("binomial", "cloglog")
POOLING = "let the arms share its coefficients with Candidate(..., pooled=True)"


def read_hazards(reader: Reader, spec: Specification, role: Role) -> list[Parsed]:
    parsed = reader.read_all(spec, role)
    for each in parsed:
        if each.formula is None:
            raise FormulaError(
                f"{each.label} is Known, but a hazard changes with time. For a score made "
                f'elsewhere, write "~ {each.variables[0]}".'
            )
        if str(each.family) != str(CLOGLOG):
            raise FormulaError(
                f"{each.label} is a proportional hazards model. Remove its link= and family=."
            )
    return parsed


@dataclass(frozen=True)
class HazardBuilder:
    builder: Builder
    steps: list[Step]
    treatment: Expression | None

    def models(
        self, candidates: list[Parsed], ends: Array, ending: Ending
    ) -> list[list[WorkingModel]]:
        """For each arm, its candidates for the hazard of `ends`. A hazard of zero needs none."""
        models: list[list[WorkingModel]] = [[] for _ in self.steps]
        for parsed in candidates:
            is_pooled = getattr(parsed.source, "pooled", False)
            arms = range(len(self.steps))
            for group in [arms] if is_pooled else [[arm] for arm in arms]:
                steps = [self.steps[arm] for arm in group]
                count = sum(int(ends[step.at_risk].sum()) for step in steps)
                if not count:
                    continue
                model = self._model(parsed, steps)
                if ending == "competing event":
                    model = _for_competing_event(model)
                if self._is_fitted(model, count, ending):
                    for arm in group:
                        models[arm].append(model)
        return models

    def _model(self, parsed: Parsed, steps: list[Step]) -> WorkingModel:
        rows = slice(steps[0].at_risk.start, steps[-1].at_risk.stop)
        predicted = ALL if parsed.role == "outcome" else rows
        setting = Setting(rows, predicted)
        if self.treatment and len(steps) == 1:
            setting = Setting(rows, predicted, steps[0].level, self.treatment.variables[0])
        elif parsed.formula:
            parsed = replace(parsed, formula=self._across_arms(parsed.formula, parsed.label))
        model = self.builder.working_model(parsed, setting)
        if model.linear is None:
            return model
        # The intervals' rates take the place of an intercept, however the formula spans one.
        columns = np.vstack([np.ones(steps[0].length), model.linear.basis.columns])
        rotation = find_rotation(columns, rows)
        columns = rotation.apply(columns).columns[1:]
        members = [indicator(step.at_risk, step.length) for step in steps]
        if len(steps) > 1 and find_rotation(np.vstack([*members, columns])).aliased:
            raise _on_arms(parsed.label)
        assert model.terms is not None
        is_slope = np.array(model.terms.names) != INTERCEPT
        terms = NamedColumns(
            names=list(compress(model.terms.names, is_slope)),
            to_design=model.terms.to_design[is_slope] @ rotation.to_original[1:, 1:],
        )
        return replace(model, linear=replace(model.linear, basis=Basis(columns)), terms=terms)

    def _across_arms(self, formula: Formula, label: str) -> Formula:
        """The formula less the treatment, since each arm has its own baseline already."""
        names = set(self.treatment.variables if self.treatment else ())
        kept = formula.without(names)
        removed = replace(formula, terms=tuple(set(formula.terms) - set(kept.terms)), offsets=())
        if set(removed.variables) - names:
            raise _on_arms(label)
        return replace(kept, terms=kept.terms or ((),))

    def _is_fitted(self, model: WorkingModel, count: int, ending: Ending) -> bool:
        """Too few events are an error, but so few other endings hardly need a model."""
        width = model.linear.basis.size if model.linear else 1
        if count > width:
            return True
        remedy = "Use fewer terms" if model.level is None else f"Use fewer terms, or {POOLING}"
        if ending == "event":
            raise DataError(
                f"{model.label} has too few events: {count} by the horizon, for {width} "
                f"{'coefficients' if width > 1 else 'coefficient'}. {remedy}."
            )
        what = "are censored" if ending == "censoring" else "have the competing event"
        self.builder.rows.caution(
            f"{model.label} is set aside, since too few {what} before the horizon to fit it: "
            f"{count}. The estimate rests on the other candidates. {remedy}."
        )
        return False


def _for_competing_event(model: WorkingModel) -> WorkingModel:
    words = " for the competing event"
    return replace(
        model, name=model.name + words, label=model.label + words, title=model.title + words
    )


def _on_arms(label: str) -> FormulaError:
    return FormulaError(
        f"{label} has pooled=True, so the arms share its coefficients, but it has a term that "
        "depends on the arm. Remove that term, or pooled=."
    )
