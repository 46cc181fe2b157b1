"""The arrays of a comparison of arms, each of which is reached in two steps."""

from dataclasses import dataclass, replace
from typing import Any

from mrformula.numerics.basis import Basis
from mrformula.numerics.dual import Rowwise
from mrformula.problem.candidates import Role
from mrformula.problem.problem import Problem
from mrformula.problem.step import Step
from mrformula.tasks.base import Findings


@dataclass(frozen=True)
class Arms(Findings):
    tag = "arms"

    treatment: str
    levels: list[Any]
    reference: int
    sizes: list[int]
    n_complete: list[int]
    is_indicator: bool  # a numeric 0/1 column, which statsmodels would not treat as a factor
    scale: str = "difference"


@dataclass(frozen=True, eq=False, kw_only=True)
class TreatmentProblem(Problem):
    selections: list[Step]  # from the population into each arm; they share their propensities
    arms: Arms
    treated: int | None  # the arm that is the population, for the effect on the treated
    # For a sensitivity analysis, which needs the chance of being missing in the other arms too:
    on_baseline: list[int]  # the missing_propensity models that use baseline variables alone
    unsure: list[str]  # the others' variables, which may follow treatment
    baseline: Basis | None = None

    @property
    def main_rows(self) -> slice:
        return slice(0, self.length)

    @property
    def first_steps(self) -> list[Step]:
        return self.selections

    def chance(self, fitted: list[Rowwise], number: int) -> Rowwise:
        """For controls weighted to the treated, this is (1 - pi) / pi.

        Calibrated weights are reciprocals of a linear form, so it is this function, and not pi,
        that must be in the form.
        """
        by_arm = fitted if len(fitted) > 1 else [1 - fitted[0], fitted[0]]
        if self.treated is None:
            return by_arm[number]
        return by_arm[number] / (by_arm[self.treated] + 1e-300)

    def without(self, role: Role, number: int) -> Problem:
        selections = [step.without(role, number) for step in self.selections]
        return replace(self, steps=super().without(role, number).steps, selections=selections)
