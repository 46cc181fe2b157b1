"""The result of `subgroups`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import wraps
from typing import TYPE_CHECKING

import pandas as pd

from mrformula.analysis.contrasts.pairwise import wald_test_in_words
from mrformula.analysis.estimates.reported import null_value
from mrformula.analysis.subgroups.estimates import SubgroupFindings, subgroup_columns, title_of
from mrformula.analysis.subgroups.heterogeneity import (
    heterogeneity_table,
    heterogeneity_tests,
    untested_levels,
)
from mrformula.errors import listing
from mrformula.inference.labels import p_in_words, written
from mrformula.report.plots.estimates import with_interval
from mrformula.report.plots.subgroups import ForestRow, subgroup_forest
from mrformula.report.summary import MRSummary, MRTable
from mrformula.results.results import Results, axis_title
from mrformula.results.summary import summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Subgroups(Results, kind="subgroups"):
    """The result of `subgroups`, with a parameter for each term in each level.

    A level that could not be fitted has NaN, and `summary_frame()` says why. `contrasts()` compares
    the levels of each variable, which for an effect is its interaction with them.

    Examples
    --------
    >>> from mrformula import datasets, mr_ate
    >>> trial = datasets.load_simulated_trial()
    >>> effect = mr_ate("cd496 ~ trt", trial, outcome="~ cd40", missing_propensity="~ cd420")
    >>> list(effect.subgroups("race").params.index)
    ['trt, race=0', 'trt, race=1']
    """

    @property
    def heterogeneity(self) -> pd.DataFrame:
        """For each variable, Wald's test that its levels agree on every term shown.

        The `statistic` is chi-squared on `df`. With clusters or visits it is F, on `df` and
        `df_denom`. Ratios are compared on the log scale. `n_left_out` counts the levels that
        have no estimate or no standard error, and `p_value` is NaN where no test remains.
        """
        return heterogeneity_table(self._record)

    def summary_frame(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """The estimates as a tidy table.

        Parameters
        ----------
        alpha, exponentiate
            As in a fit's `summary_frame`.

        Returns
        -------
        DataFrame
            With a fit's columns, and then `parameter`, `variable`, `level`, `nobs`, and a `note`
            that says why a level has no estimate.

        Examples
        --------
        >>> from mrformula import datasets, mr_mean
        >>> fit = mr_mean("cd496", datasets.load_simulated_trial(), propensity="~ cd420")
        >>> fit.subgroups("age > 40").summary_frame()["level"].tolist()
        [False, True]
        """
        numbers = super().summary_frame(alpha, exponentiate=exponentiate)
        return numbers.join(subgroup_columns(self._record).set_axis(numbers.index))

    @wraps(Results.summary)
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> MRSummary:
        record = replace(self._record, notes=[*self._notes(), *self._record.notes])
        summary = summarise(record, self._results, yname, xname, title, alpha)
        labels, cells = self._results.estimates.labels, [["Variable", "Counts", "Levels agree"]]
        for variable, test in heterogeneity_tests(record).items():
            counts = {x.level: x.count for x in labels if x.variable == variable}
            listed = ", ".join(f"{written(level)}: {count}" for level, count in counts.items())
            cells.append([variable, listed, wald_test_in_words(test) if test else "no test"])
        cells = [[variable, test, counts] for variable, counts, test in cells]
        summary.tables.insert(2, MRTable(cells, "llp", has_header=True))
        return summary

    def _notes(self) -> Iterator[str]:
        findings, tests = self._findings, heterogeneity_tests(self._record)
        pairs = zip(findings.stored.labels, findings.reasons, strict=True)
        yield from dict.fromkeys(
            f"No estimate where {title_of(label.variable, label.level)}: {reason}"
            for label, reason in pairs
            if reason
        )
        for variable, levels in untested_levels(self._record).items():
            if levels and tests[variable]:
                yield f"The test that {variable}'s levels agree leaves out {listing(levels)}."
        if self.cov_type != "none" and None in tests.values():
            yield (
                "A test that the levels agree needs two levels with standard errors, and more "
                "clusters than it has restrictions."
            )
        if findings.overall:
            table = Results(findings.overall).summary_frame()
            listed = ", ".join(f"{name} {value:.4g}" for name, value in table["estimate"].items())
            yield f"Overall: {listed}."

    def plot(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """A forest plot, with each level's count, the overall estimate and the tests of agreement.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        alpha : float
            The intervals cover 1 - alpha.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> from mrformula import datasets, mr_ate
        >>> trial = datasets.load_simulated_trial()
        >>> effect = mr_ate("cd496 ~ trt", trial, outcome="~ cd40", missing_propensity="~ cd420")
        >>> ax = effect.subgroups(["race", "cd40 > 350"]).plot()
        """
        rows, labels = [], self._results.estimates.labels
        if overall := self._findings.overall:
            table = Results(overall).summary_frame(alpha)
            rows.append(
                ForestRow(f"Overall (n = {self._findings.n_subjects})", table, is_overall=True)
            )
        table = self.summary_frame(alpha).assign(count=[label.count for label in labels])
        for variable, test in heterogeneity_tests(self._record).items():
            agreement = f"heterogeneity {p_in_words(test.pvalue)}" if test else "no test"
            rows.append(ForestRow(variable, remark=agreement))
            levels = table[table["variable"] == variable].groupby("level", sort=False)
            for _, part in levels:
                name = f"{written(part['level'].iloc[0])} (n = {part['count'].iloc[0]})"
                rows.append(ForestRow(name, part.set_index("parameter")))
        estimates = self._results.estimates
        null = null_value(self._record) if estimates.are_effects else None
        return subgroup_forest(rows, null, with_interval(axis_title(estimates), alpha), ax)

    @property
    def _findings(self) -> SubgroupFindings:
        return self._record.findings_as(SubgroupFindings)
