"""Each arm's share of each level of a factor, in the population of interest."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from mrformula.errors import InferenceWarning, listing
from mrformula.inference.scales import SCALES
from mrformula.problem.compiled import Compiled
from mrformula.problem.inputs import Inputs
from mrformula.problem.specification import Specification
from mrformula.solving.fit import Fit
from mrformula.tasks.base import Caution, Report
from mrformula.tasks.findings import Arms, Labelling
from mrformula.tasks.shares import about_negative_shares
from mrformula.tasks.treatment.arms import TreatmentProblem
from mrformula.tasks.treatment.task import Treatment


@dataclass(frozen=True, kw_only=True)
class ArmShares(Arms):
    """The parameters are the arms' shares of the first level, then of the second, and so on."""

    tag = "arm shares"

    response: str  # as a cell names it
    categories: list[Any]
    is_ordered: bool
    settings: dict[str, Any]  # of the task

    def labelling(self, names: list[str]) -> Labelling:
        labels = [
            replace(label, share_of=self.response, is_ranked=self.is_ordered)
            for level in self.categories
            for label in self.labels("proportion", {self.response: level})
        ]
        return Labelling(labels, self.scale, self, settings=self.settings)


@dataclass(frozen=True)
class TreatmentShares(Treatment):
    name, takes_factor = "ate shares", True

    @property
    def limits(self) -> tuple[str, ...]:
        wins = ("Win probabilities and win odds",) if SCALES[self.scale].compares_ranks else ()
        return (*super().limits, "The arms' shares", *wins)

    def compile(self, spec: Specification, inputs: Inputs) -> Compiled[TreatmentProblem]:
        compiled = super().compile(spec, inputs)
        categories = compiled.categories
        categories.check_count()
        if categories.note_on_unused:
            compiled.rows.caution(categories.note_on_unused)
        if SCALES[self.scale].compares_ranks:
            categories = categories.in_order()
        # A candidate's probabilities of several levels are nearly collinear, and calibrating on all
        # that is left of them would add noise and nothing else.
        has_outcome_model = bool(spec.of("outcome") or spec.of("missing_outcome"))
        return replace(
            compiled,
            response=replace(compiled.response, categories=categories),
            problem=replace(compiled.problem, trims_constraints=has_outcome_model),
        )

    def report(self, compiled: Compiled, fit: Fit[TreatmentProblem]) -> Report:
        report, categories = super().report(compiled, fit), compiled.categories
        findings = ArmShares(
            **vars(fit.problem.arms),
            response=compiled.level_key,
            categories=categories.levels,
            is_ordered=categories.is_ordered,
            settings=self.settings,
        )
        return replace(
            report,
            names=[label.name for label in findings.labelling([]).labels],
            notes=[*report.notes, *self._notes_on_order(findings, fit.problem)],
            findings=findings,
        )

    def _notes_on_order(self, shares: ArmShares, problem: TreatmentProblem) -> Iterator[str]:
        if not shares.is_ordered:
            return
        yield f"The levels are {' < '.join(map(str, shares.categories))}."
        if SCALES[self.scale].compares_ranks:
            yield from _absent_levels(problem)
        else:
            yield (
                'For one comparison of the arms across them all, use scale="win-probability" or '
                '"win-odds".'
            )

    def cautions(self, fit: Fit[TreatmentProblem]) -> Iterator[Caution]:
        yield from super().cautions(fit)
        yield from about_negative_shares(fit)
        if SCALES[self.scale].compares_ranks:
            return  # which do not rest on any one share
        for absence in _absent_levels(fit.problem):
            yield (
                f"{absence} The intervals of that level's contrasts are then too narrow. Merge it "
                "with another level.",
                InferenceWarning,
            )


def _absent_levels(problem: TreatmentProblem) -> Iterator[str]:
    for step in problem.steps:
        seen = set(problem.y[step.observed])
        if absent := [level for place, level in enumerate(problem.categories) if place not in seen]:
            yield (
                f"No respondent in {step.description} has the level {listing(absent)}, so its "
                "share there is at or near zero, with no real standard error."
            )
