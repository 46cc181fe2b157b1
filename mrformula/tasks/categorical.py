"""A regression whose response is a factor: proportional odds, or a multinomial logit."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from mrformula.inference.labels import INTERCEPT, NUISANCE, Label
from mrformula.problem.compiled import Compiled
from mrformula.problem.inputs import Inputs
from mrformula.problem.specification import Missing, Specification
from mrformula.solving.fit import Fit
from mrformula.tasks.base import Report, Task
from mrformula.tasks.findings import Findings, Labelling
from mrformula.tasks.regression import Regression, compile_regression


@dataclass(frozen=True)
class LevelCoefficients(Findings):
    tag = "level coefficients"

    terms: list[str | None]  # of the formula, for each coefficient; a threshold has none

    def labelling(self, names: list[str]) -> Labelling:
        """Thresholds take the intercept's place, and their exponentials are no odds ratios."""
        labels = [
            Label(name, "log odds" if term else NUISANCE, term=term or INTERCEPT)
            for name, term in zip(names, self.terms, strict=True)
        ]
        return Labelling(labels)


@dataclass(frozen=True)
class CategoricalRegression(Regression):
    missing: ClassVar[tuple[Missing, ...]] = Task.missing
    takes_factor = True

    def compile(self, spec: Specification, inputs: Inputs) -> Compiled:
        compiled = compile_regression(spec, inputs, spec.family)
        compiled.categories.check_count()
        if note := compiled.categories.note_on_unused:
            compiled.rows.caution(note)
        return compiled

    def report(self, compiled: Compiled, fit: Fit) -> Report:
        report, levels = super().report(compiled, fit), compiled.categories.levels
        encoding = compiled.encoding
        term_of = {
            name: term for term, span in encoding.spans.items() for name in encoding.names[span]
        }
        coefficients = fit.problem.main.labels(encoding.names, levels)
        findings = LevelCoefficients(
            terms=[each.column and term_of[each.column] for each in coefficients],
        )
        return replace(report, notes=[self.how_to_read(levels), *report.notes], findings=findings)

    @abstractmethod
    def how_to_read(self, levels: list[Any]) -> str:
        """A note for the summary."""


@dataclass(frozen=True)
class MultinomialRegression(CategoricalRegression):
    name, title = "multinomial", "Multinomial Regression with Missing Data"

    @property
    def limits(self) -> tuple[str, ...]:
        return ("Ordinal and multinomial regression", "Multinomial regression")

    def how_to_read(self, levels: list[Any]) -> str:
        return f"Each coefficient is in the log odds of its level against {levels[0]!r}."


@dataclass(frozen=True)
class OrdinalRegression(CategoricalRegression):
    name, title = "ordinal", "Ordinal Regression with Missing Data"

    @property
    def limits(self) -> tuple[str, ...]:
        return ("Ordinal and multinomial regression",)

    def how_to_read(self, levels: list[Any]) -> str:
        return (
            f"The levels are {' < '.join(map(str, levels))}. A slope is the log odds ratio of "
            "being at a higher level. A threshold, less x'b, is the log odds of being below it."
        )
