"""Candidates parsed for their role: what `.` means in them, and what they may not use."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from mrformula.errors import FormulaError
from mrformula.formula.parsing import Formula, parse
from mrformula.formula.syntax import Expression
from mrformula.frames.table import Table
from mrformula.numerics.families import BINOMIAL, Family
from mrformula.problem.candidates import PROPENSITIES, Candidate, Known, Role, resolve_family
from mrformula.problem.response import observed_rows, response_of
from mrformula.problem.specification import Specification


@dataclass(frozen=True)
class Parsed:
    """One candidate, read but not yet evaluated."""

    role: Role
    number: int
    source: Candidate | Known
    formula: Formula | None  # None for Known
    family: Family
    inherits_offset: bool = False
    variable: str | None = None  # what it imputes, under missing="model"
    offsets_left_out: tuple[Expression, ...] = ()  # of the main formula
    models_treatment: bool = False  # and not who responds

    @property
    def name(self) -> str:
        default = f"{self.role} model {self.number}"
        return (self.source.name or default) + (f" for {self.variable}" if self.variable else "")

    @property
    def text(self) -> str:
        known = isinstance(self.source, Known)
        return ", ".join(self.variables) if known else getattr(self.source, "formula", "")

    @property
    def label(self) -> str:
        name = self.name if self.source.name is None else f"{self.role} model {self.name!r}"
        return f'{name} ("{self.text}")'

    @property
    def variables(self) -> list[str]:
        return self.formula.variables if self.formula else getattr(self.source, "columns", [])


@dataclass(frozen=True)
class Reader:
    """Parses candidates in the light of a main formula."""

    table: Table
    main: Formula
    family: Family  # of an outcome candidate that names none
    response_variables: Collection[str]
    treatment: Expression | None = None  # where the propensity is that of a treatment

    def read_all(self, spec: Specification, role: Role, *, by_arm: bool = False) -> list[Parsed]:
        """A role's candidates. Known values may have several columns only if they go `by_arm`."""
        parsed = []
        for number, source in enumerate(spec.of(role), start=1):
            if isinstance(source, dict):
                source = self._for_response_alone(source)
            parsed.append(self.read(role, number, source))
            if parsed[-1].formula is None and len(parsed[-1].variables) > 1 and not by_arm:
                raise FormulaError(f"{parsed[-1].label} names several columns. Give one.")
        return parsed

    def _for_response_alone(self, models: dict[str, Candidate]) -> Candidate:
        names = {response_of(self.main).name, *self.response_variables}
        if len(models) != 1 or not set(models) <= names:
            raise FormulaError(
                f"The outcome candidate for {', '.join(models)} is a dict, which is for covariates "
                'with gaps under missing="model". For a missing response alone, give one formula.'
            )
        return next(iter(models.values()))

    def read_balance(self, text: str | None) -> Formula | None:
        if text is None:
            return None
        formula = parse(text, self.table.names, dot=self.main.terms)
        if formula.response or set(formula.variables) & set(self.response_variables):
            raise FormulaError(
                f"balance={text!r} must be one-sided and use only variables that are observed "
                'for everyone, such as "~ age + I(age^2)".'
            )
        return formula

    def read(self, role: Role, number: int, source: Candidate | Known) -> Parsed:
        is_outcome = role not in PROPENSITIES
        family = self.family if is_outcome else BINOMIAL
        if isinstance(source, Known):
            return self._checked(Parsed(role, number, source, None, family))
        family = resolve_family(family if source.family is None else source.family, source.link)
        formula = parse(source.formula, self.table.names, dot=self.main.terms)
        # An offset is on the scale of the main model's link, so it suits no other.
        inherits = is_outcome and formula.has_dot and family.link_name == self.family.link_name
        inherits &= family.name != "multinomial"  # which has a linear predictor for each level
        if inherits:
            offsets = dict.fromkeys((*self.main.offsets, *formula.offsets))
            formula = replace(formula, offsets=tuple(offsets))
        left_out = tuple(
            each
            for each in self.main.offsets
            if is_outcome and each.variables and not set(each.variables) & set(formula.variables)
        )
        parsed = Parsed(role, number, source, formula, family, inherits)
        parsed = replace(parsed, offsets_left_out=left_out, models_treatment=bool(self.treatment))
        if not is_outcome and family.name != "binomial":
            raise FormulaError(f"{parsed.label} models a probability. Remove its family=.")
        if formula.has_dot and not formula.factors and not formula.offsets:
            raise FormulaError(
                f"In {parsed.label}, '.' stands for the main formula's covariates, and it has "
                "none to give. List the candidate's covariates, or write '~ 1'."
            )
        return self._checked(parsed)

    def _check_suits_response(self, parsed: Parsed) -> None:
        if parsed.family.is_categorical and not self.family.is_categorical:
            raise FormulaError(
                f"{parsed.label} is {parsed.family.name}, which models the levels of a factor, but "
                "this analysis takes the response as a number. Remove the candidate's family=."
            )
        if self.family.is_categorical and not (parsed.family.is_categorical and parsed.formula):
            raise FormulaError(
                f"{parsed.label} must give each level of the response a probability. Give it a "
                'formula, with family="ordinal" or "multinomial" or with a classifier as its '
                "learner."
            )

    def _checked(self, parsed: Parsed) -> Parsed:
        if parsed.role not in PROPENSITIES:
            self._check_suits_response(parsed)
        for name in parsed.variables:
            if name in self.response_variables:
                raise FormulaError(
                    f"{parsed.label} uses {name!r}, the response or a variable whose gaps are "
                    "being modelled. Remove it: a candidate may use only what is observed for "
                    "everyone."
                )
            if self.treatment and name in self.treatment.variables:
                raise FormulaError(f"{parsed.label} uses the treatment it predicts. Remove it.")
        left = parsed.formula.response if parsed.formula else None
        if left is not None and not self._is_modelled(left, parsed.role):
            raise FormulaError(
                f"{parsed.label} has {left.name!r} on its left, which is not what it models. "
                "Leave the left side empty."
            )
        if left is not None and self._may_be_reversed(left, parsed):
            modelled = "being in the second arm" if self.treatment else "being observed"
            raise FormulaError(
                f"{parsed.label} is fitted as a model of {modelled}, and with its link or offset "
                f"that may differ from a model of {left.name!r}. Leave the left side empty."
            )
        return parsed

    def _may_be_reversed(self, left: Expression, parsed: Parsed) -> bool:
        if parsed.role not in PROPENSITIES or left.is_column or left == self.treatment:
            return False
        has_offset = bool(parsed.formula and parsed.formula.offsets)
        is_symmetric = parsed.family.link_name in ("logit", "probit") and not has_offset
        return not is_symmetric and not left.code.startswith("not is_na")

    def _is_modelled(self, left: Expression, role: Role) -> bool:
        if role not in PROPENSITIES:
            return left == self.main.response
        if self.treatment:
            return left.variables == self.treatment.variables
        if left.variables and set(left.variables) <= set(self.response_variables):
            return True
        if not left.is_column:
            return False
        # The left side may be a column that marks the complete rows.
        column, response = self.table.column(left.variables[0]), self.main.response
        gaps = np.any([self.table.gaps(name) for name in self.response_variables], axis=0)
        if (column == ~gaps).all():
            return True
        is_value = response is not None and not response.name.startswith("Surv")
        return bool(response and is_value and (column == observed_rows(response, self.table)).all())
