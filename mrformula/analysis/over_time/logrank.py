"""The log-rank test of a survival fit."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np

from mrformula.analysis.estimator import Analysis
from mrformula.analysis.record import Record
from mrformula.errors import FormulaError
from mrformula.problem.allocation import Allocated
from mrformula.problem.sampling import Replicated, Sampling, Stratified
from mrformula.tasks.survival import classical
from mrformula.tasks.survival.problem import SurvivalProblem


@dataclass(frozen=True)
class LogRankTest:
    """The result of `logrank()`.

    Attributes
    ----------
    statistic, df, pvalue
        The chi-squared statistic, its degrees of freedom and its p-value.
    notes : list of str
        What was tested, and what the test ignores.
    """

    statistic: float
    df: int
    pvalue: float
    notes: list[str]

    def __repr__(self) -> str:
        head = f"Log-rank test: chi2 = {self.statistic:.4g}, df = {self.df}, p = {self.pvalue:.3g}"
        return "\n".join([head, *(textwrap.fill(note, 78) for note in self.notes)])


def logrank_test(record: Record) -> LogRankTest:
    problem = cast(SurvivalProblem, Analysis.of(record).problem)
    if problem.arms is None:
        raise FormulaError(
            "logrank() compares arms, and this fit is of one sample. Put the arm on the right of "
            "the formula."
        )
    if design := _misread_design(problem.sampling):
        raise FormulaError(
            f"logrank() takes the rows to be independent and of equal weight, so it would misread "
            f'{design}. For a test that follows the design, fit with measure="hazard" and see '
            "wald_test_terms()."
        )
    statistic, df, pvalue = classical.logrank(problem)
    return LogRankTest(statistic=statistic, df=df, pvalue=pvalue, notes=list(_notes(problem)))


def _misread_design(sampling: Sampling) -> str:
    if isinstance(sampling, Replicated):
        return "replicate_weights="
    if isinstance(sampling, Stratified):
        return "a survey's strata= or fpc="
    if np.ptp(sampling.weights) > 0:
        return "weights="
    return "groups=" if sampling.is_clustered else ""


def _notes(problem: SurvivalProblem) -> Iterator[str]:
    follow_up, strata = problem.follow_up, problem.strata
    span = "over all follow-up" if follow_up.is_whole else f"up to time {follow_up.horizon:g}"
    hazards = "cause-specific hazards" if len(follow_up.causes) > 1 else "hazards"
    within = f", within the strata of {', '.join(strata.names)}" if strata else ""
    yield f"It compares the arms' {hazards} {span}{within}."
    yield (
        "It is the classical test, and ignores the candidates: it assumes that the arms are alike "
        "at baseline, and that censoring is unrelated to risk."
    )
    if isinstance(problem.sampling, Allocated):
        yield "It is conservative unless its strata include those of the randomisation."
