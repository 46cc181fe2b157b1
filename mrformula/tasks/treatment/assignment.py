"""Which arm each row is in, and the candidates for that."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mrformula.errors import DataError, FormulaError, listing
from mrformula.formula.encoding import Encoding
from mrformula.formula.engines import Levels
from mrformula.formula.evaluation import Evaluator, TermState
from mrformula.formula.parsing import Formula
from mrformula.formula.syntax import Expression
from mrformula.frames.columns import factorise, plain_level
from mrformula.frames.table import Table
from mrformula.numerics.arrays import ALL, Array
from mrformula.problem.builder import MAIN, Builder, Setting
from mrformula.problem.problem import WorkingModel
from mrformula.problem.roles import Parsed, Reader

MOST_ARMS = 20


def treatment_of(main: Formula, table: Table, form: str) -> Expression:
    """`form` says what the entry point takes, for the message."""
    for factor in main.factors:
        if factor.code.startswith(("cluster (", "frailty (")) and len(factor.variables) == 1:
            raise FormulaError(
                f"{factor.name} is not a term here. For standard errors that allow for those "
                f'clusters, remove it and pass groups="{factor.variables[0]}".'
            )
        if not factor.variables:
            Evaluator(table, MAIN).learn(factor)  # names a misspelt column
    if not main.factors:
        raise FormulaError(f"{form}, and {main.text!r} has no treatment on the right. Add it.")
    if len(main.factors) != 1 or len(main.variables) != 1 or main.offsets:
        raise FormulaError(
            f"{form} with one variable on the right, not {main.text!r}. List the covariates in "
            "propensity= and outcome=. For the effect within each level of one, call subgroups() "
            "on that fit."
        )
    return main.factors[0]


def before_treatment(reader: Reader, treatment: Expression) -> Reader:
    """The reader of the treatment's own candidates, which may not use it."""
    return replace(reader, main=reader.main.without(treatment.variables), treatment=treatment)


@dataclass(frozen=True)
class Assignment:
    treatment: Expression
    codes: Array  # of the unsorted rows' arms
    levels: list[Any]
    is_indicator: bool  # a numeric 0/1 column

    @classmethod
    def read(cls, treatment: Expression, table: Table) -> Assignment:
        values, name = Evaluator(table, MAIN).learn(treatment)[0], treatment.name
        if isinstance(values, Levels):
            if values.contrast is not None:
                raise FormulaError(f"The treatment {name!r} takes no contrast. Use reference=.")
            codes, levels = values.codes, values.levels
        elif values.size != len(values):
            raise FormulaError(f"The treatment {name!r} has several columns. Give one.")
        else:
            codes, levels = factorise(pd.Series(values.ravel()))
        if not 2 <= len(levels) <= MOST_ARMS:
            raise DataError(
                f"The treatment {name!r} has {len(levels)} distinct values ({listing(levels, 4)}), "
                f"and a comparison takes 2 to {MOST_ARMS} arms. Recode it."
            )
        is_number = treatment.is_column and table.column(treatment.variables[0]).dtype == float
        return cls(treatment, codes, levels, bool(is_number and levels == [0, 1]))

    def code_of(self, reference: object) -> int:
        """The reference arm's, which by default is the first."""
        return 0 if reference is None else code_of_arm(reference, self.levels)

    def encoding(self, engine: str) -> Encoding:
        """The design whose coefficients are the arms' means."""
        factor, levels = replace(self.treatment, code=f"C ( {self.treatment.code} )"), self.levels
        names = [f"{self.treatment.name}[{level}]" for level in levels]
        memories = {factor: TermState([], levels)}
        return Encoding(engine, ((factor,),), (), memories, names, [len(levels)])

    def propensities(self, builder: Builder, parsed: list[Parsed]) -> list[WorkingModel]:
        models = (builder.working_model(each, Setting(ALL, ALL)) for each in parsed)
        return [replace(_for_all(model, self.levels), classes=self.levels) for model in models]


def code_of_arm(reference: object, levels: list[Any]) -> int:
    if plain_level(reference) not in levels:
        raise FormulaError(f"reference={reference!r} is not an arm. Use one of {listing(levels)}.")
    return levels.index(plain_level(reference))


def check_arm(level: object, respondents: Array, clusters: Array | None) -> None:
    if len(respondents) < 2:
        raise DataError(
            f"Arm {level!r} has {len(respondents)} rows with an observed outcome, and needs at "
            "least 2. Merge it with another arm, or remove it."
        )
    if clusters is not None and np.ptp(clusters[respondents]) == 0:
        raise DataError(
            f"The observed rows of arm {level!r} all lie in one cluster, so its effect cannot be "
            "told from that cluster's. Each arm needs at least two clusters for a standard error."
        )


def for_arm(model: WorkingModel, code: int, levels: list[Any]) -> WorkingModel:
    if model.known is None or model.family.is_categorical:  # whose columns are levels
        return model
    _check_one_column_each(model, len(model.known), levels)
    return replace(model, known=model.known[[code]])


def _for_all(model: WorkingModel, levels: list[Any]) -> WorkingModel:
    """A model of the treatment, with any known probabilities spelt out for every arm."""
    if model.known is None:
        if len(levels) > 2 and model.linear and not model.family.is_canonical:
            raise FormulaError(
                f"With {len(levels)} arms, {model.label} is a multinomial logit. Remove its link."
            )
        if len(levels) > 2 and model.linear and model.linear.offset is not None:
            raise FormulaError(f"With {len(levels)} arms, {model.label} can have no offset.")
        return model
    known = model.known
    if len(known) == 1 and len(levels) == 2:
        known = np.vstack([1 - known, known])
    _check_one_column_each(model, len(known), levels)
    if known.min() <= 0 or not np.allclose(known.sum(axis=0), 1, atol=0.01):
        raise DataError(
            f"{model.label} must give every arm a positive probability, summing to one in each "
            "row. Correct those values."
        )
    return replace(model, known=known)


def _check_one_column_each(model: WorkingModel, n_columns: int, levels: list[Any]) -> None:
    if n_columns != len(levels):
        raise FormulaError(
            f"{model.label} needs one column for each arm. Pass Known([...]) with {len(levels)} "
            f"columns, in the order {listing(levels)}."
        )
