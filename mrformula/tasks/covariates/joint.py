"""A chain compiled into a joint model of the incomplete variables, and the problem it is in."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from typing_extensions import Self

from mrformula.errors import DataError, FormulaError, listing
from mrformula.formula.encoding import encode
from mrformula.formula.parsing import Formula
from mrformula.frames.columns import plain_level
from mrformula.numerics.arrays import Array, indicator
from mrformula.numerics.basis import Basis
from mrformula.problem.builder import Builder, Built
from mrformula.problem.candidates import Role
from mrformula.problem.problem import NamedColumns, Problem, WorkingModel
from mrformula.problem.response import check_range, response_of
from mrformula.problem.roles import Parsed
from mrformula.tasks.covariates.chains import Chain, variable_in
from mrformula.tasks.covariates.substitution import ChainDesign
from mrformula.tasks.covariates.variables import IncompleteVariable, PowerTransform, describe


@dataclass(frozen=True, eq=False)
class Link:
    """The model of one incomplete variable, given the variables before it in the chain."""

    variable: IncompleteVariable
    model: WorkingModel
    design: ChainDesign
    values: Array  # as the model sees them; zero where the row is incomplete


@dataclass(frozen=True, eq=False)
class JointModel:
    """An outcome candidate. The response is observed, or is one of `links`, or is `last`."""

    label: str
    main: ChainDesign
    links: list[Link]  # of the variables to integrate over
    last: Link | None  # of a response that no other model reads, so that its mean will do
    response: Array | str  # its values, or its name among the links

    @property
    def models(self) -> list[WorkingModel]:
        return [link.model for link in (*self.links, self.last) if link]

    @property
    def designs(self) -> list[ChainDesign]:
        """In the chain's order, and then the main formula's."""
        return [*(link.design for link in (*self.links, self.last) if link), self.main]


@dataclass(frozen=True, eq=False, kw_only=True)
class CovariateProblem(Problem):
    joint: list[JointModel]
    fixed: Basis  # the main formula's columns that every row has
    lacks_response: Array  # a row can be incomplete and have its response

    @property
    def may_depart(self) -> Array:
        return self.lacks_response > 0

    @property
    def models(self) -> list[WorkingModel]:
        return [*super().models, *(model for joint in self.joint for model in joint.models)]

    @property
    def refit_entries(self) -> int | None:
        entries = super().refit_entries
        return entries and entries + 9 * self.length

    def without(self, role: Role, number: int) -> Self:
        kept = [j for j in self.joint if (role, number) != ("outcome", j.models[0].number)]
        return replace(self, steps=super().without(role, number).steps, joint=kept)


def build_joint(builder: Builder, chain: Chain, formula: Formula, main: ChainDesign) -> JointModel:
    sample, response = main.sample, response_of(formula)
    is_complete = indicator(sample.complete, len(sample)) > 0
    complete_rows, in_callers_order = sample.complete_rows, is_complete[np.argsort(builder.order)]
    formulas = [formula, *(parsed.formula for parsed in chain if parsed.formula)]
    y = np.nan_to_num(builder.response.values)[builder.order]
    links, last, given = [], None, None
    for parsed, link_formula in zip(chain, formulas[1:], strict=True):
        name = str(parsed.variable)
        observed = link_formula.without(sample.incomplete)
        builder.refuse_levels_without_respondents(observed, parsed.label, in_callers_order)
        is_response = name in response.variables
        indicated = builder.rows.indicate(link_formula, parsed.label)
        encoding, matrix = encode(indicated, complete_rows, builder.engine, parsed.label)
        offset = builder.offset if parsed.inherits_offset and is_response else None
        design = ChainDesign.of(sample, encoding, parsed.family, offset, parsed.label)
        if unidentified := design.unidentified:
            builder.rows.caution(
                f"{listing(unidentified)} is left out of {parsed.label}, since the complete rows "
                "cannot estimate it. Rows that need it are predicted without it, and nothing in "
                "the data can check that."
            )
        model = WorkingModel(
            role=parsed.role,
            number=parsed.number,
            name=parsed.name,
            text=parsed.text,
            label=parsed.label,
            family=parsed.family,
            linear=design.observed,
            title=parsed.label,
            terms=NamedColumns.of([encoding.names[j] for j in design.arrangement], design.rotation),
        )
        if is_response:
            check_range(builder.response, parsed.family, builder.table, parsed.label)
            builder.check_offset(parsed, Built(encoding, matrix))
            if not any(name in each.variables for each in chain):
                last = Link(IncompleteVariable(name), model, design, y * is_complete)
                continue
            if not response.is_column:
                raise FormulaError(
                    f"{parsed.label} is integrated over, since another model reads {name!r}, so "
                    "the response must be a plain column. Transform the column beforehand."
                )
            variable, given = describe(name, [], complete_rows), name
        else:
            variable = variable_in(name, formulas, complete_rows)
        if parsed.family.name == "poisson":
            variable = replace(variable, scale=PowerTransform())
        if parsed.family.name == "poisson" and complete_rows.column(name).dtype == float:
            variable = replace(variable, levels=None)
        values = np.zeros(len(sample))
        values[sample.complete] = variable.numbers(complete_rows.column(name))
        _check_family(parsed, variable, values)
        levels = [] if variable.levels is None else list(map(plain_level, variable.levels))
        links.append(Link(variable, replace(model, classes=levels), design, values))
    return JointModel(f"outcome model {chain[0].number}", main, links, last, given or y)


def _check_family(parsed: Parsed, variable: IncompleteVariable, values: Array) -> None:
    family = parsed.family
    if variable.n_levels > 2:
        kind, suits = "a multinomial logit", family.name == "binomial" and family.is_canonical
    elif variable.n_levels:
        kind, suits = "binomial", family.name == "binomial"
    else:
        kind, suits = "gaussian, or poisson for a count", family.name in ("gaussian", "poisson")
    if not suits:
        levels = f"has {variable.n_levels} levels" if variable.n_levels else "is a number"
        raise FormulaError(
            f"{parsed.label} is integrated over, and {variable.name!r} {levels}, so it must be "
            f"{kind}. Change its family and link, or transform the column beforehand."
        )
    if family.name == "poisson" and ((values < 0) | (values % 1 != 0)).any():
        raise DataError(
            f"{parsed.label} is poisson, so {variable.name!r} must hold whole numbers from zero "
            "up, but it does not. Remove its family."
        )
