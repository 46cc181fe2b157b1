"""What follows the tilde: the arm, and any strata(a, b)."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from mrformula.errors import DataError, FormulaError
from mrformula.formula.evaluation import Evaluator
from mrformula.formula.parsing import Formula
from mrformula.formula.syntax import Expression, arguments_of
from mrformula.frames.columns import factorise
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array
from mrformula.problem.builder import MAIN
from mrformula.problem.problem import Step
from mrformula.problem.roles import Parsed
from mrformula.tasks.survival.strata import Strata
from mrformula.tasks.survival.surv import FORM
from mrformula.tasks.treatment.assignment import treatment_of


@dataclass(frozen=True)
class RightSide:
    main: Formula  # without the strata
    treatment: Expression | None
    stratifiers: list[Expression]

    @classmethod
    def of(cls, formula: Formula, table: Table, responses: Collection[str]) -> RightSide:
        for factor in formula.factors:
            if factor.code.startswith(("tt (", "frailty (")):
                Evaluator(table, MAIN).learn(factor)  # says what is not covered, and what to do
        calls = [x for x in formula.factors if x.code.startswith("strata (")]
        if any(len(term) > 1 and set(term) & set(calls) for term in formula.terms):
            raise FormulaError(
                f"In {formula.text!r}, strata() is part of an interaction. Add it on its own; for "
                "the effect within each stratum, use subgroups()."
            )
        main = replace(formula, terms=tuple(x for x in formula.terms if not set(x) & set(calls)))
        treatment = treatment_of(main, table, FORM) if main.expressions else None
        stratifiers = [each for call in calls for each in _stratifiers(call, table)]
        if calls and treatment is None:
            raise FormulaError(
                f"strata() is for comparing arms within strata, and {formula.text!r} has no arm. "
                "For a curve in each stratum, put its variable in the arm's place."
            )
        for name in (name for each in stratifiers for name in each.variables):
            if name in (*responses, *main.variables):
                raise FormulaError(
                    f"strata() uses {name!r}, which is the arm or part of the response. Stratify "
                    "by variables that were measured at baseline."
                )
        return cls(main, treatment, stratifiers)

    @property
    def with_strata(self) -> Formula:
        """A formula that reads all that this does."""
        return replace(self.main, terms=(*self.main.terms, *((x,) for x in self.stratifiers)))

    def strata(
        self, table: Table, order: Array, steps: list[Step], outcome: list[Parsed]
    ) -> Strata | None:
        if not self.stratifiers:
            return None
        names, evaluator = [each.name for each in self.stratifiers], Evaluator(table, MAIN)
        codes = np.array([factorise(evaluator.with_gaps(x))[0] for x in self.stratifiers])
        cells = np.unique(codes[:, order], axis=1, return_inverse=True)[1].ravel()
        holds = np.array([np.bincount(cells[x.at_risk], minlength=cells.max() + 1) for x in steps])
        if (apart := first_unlinked(holds > 0)) is not None:
            raise DataError(
                f"No stratum of strata({', '.join(names)}) links {steps[apart].description} with "
                f"{steps[0].description}, so they cannot be compared within strata. Use fewer or "
                "coarser variables."
            )
        modelled = {name for each in outcome for name in each.variables}
        columns = dict.fromkeys(name for each in self.stratifiers for name in each.variables)
        return Strata(names, cells, unmodelled=[x for x in columns if x not in modelled])


def first_unlinked(holds: Array) -> int | None:
    """An arm that no chain of shared sets joins to the first. `holds` is (arms, sets)."""
    n_parts, parts = connected_components(holds @ holds.T)
    return int(np.argmax(parts != parts[0])) if n_parts > 1 else None


def _stratifiers(call: Expression, table: Table) -> list[Expression]:
    arguments = arguments_of(call)
    if not arguments or any(keyword for keyword, _ in arguments):
        raise FormulaError(f"{call.name} takes variables alone, as in strata(site, stage).")
    for _, each in arguments:
        if not each.variables:
            Evaluator(table, MAIN).learn(each)  # names a misspelt column
    return [each for _, each in arguments]
