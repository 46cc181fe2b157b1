"""Multiply imputed data sets, kept as donors and built on demand."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from mrformula.analysis.diagnostics.fitted_candidates import FittedCandidates
from mrformula.analysis.diagnostics.table_one import unweighted_cohort
from mrformula.analysis.gaps.patterns import response_patterns
from mrformula.analysis.imputation.donors import caution_about_matching, fit_each, fitted_candidates
from mrformula.analysis.record import Record
from mrformula.errors import DataError, InferenceWarning, check_option, warn
from mrformula.frames.table import Table, as_frame
from mrformula.numerics.arrays import Array
from mrformula.problem.candidates import FamilyLike, resolve_family
from mrformula.problem.inputs import Inputs
from mrformula.progress import with_progress
from mrformula.results.open_candidates import OpenCandidates
from mrformula.results.pooled_results import PooledResults
from mrformula.results.storage import Storable
from mrformula.results.table_one import TableOne
from mrformula.tasks.imputation import Donors, Imputation


class Imputations(OpenCandidates, Storable, kind="imputations"):
    """The result of `mr_impute`. Iterating makes the completed pandas frames one at a time.

    Examples
    --------
    >>> from mrformula import datasets, mr_impute
    >>> trial = datasets.load_simulated_trial()
    >>> imputed = mr_impute("cd496", trial, outcome="~ cd420", by="trt", n_imputations=3, rng=1)
    >>> imputed
    <Imputations: 3 completions of 'cd496', missing in 747 of 2139 rows; 3 neighbours>
    """

    def __init__(
        self, mean: Record, frame: pd.DataFrame, column: str, recipients: Array, donors: Array
    ) -> None:
        self._mean, self._frame, self._column = mean, frame, column
        self._recipients, self._donors = recipients, donors

    @property
    def _progress(self) -> bool | None:
        return self._mean.progress

    def _arguments(self) -> list[Any]:
        return [self._mean, self._frame, self._column, self._recipients, self._donors]

    def __len__(self) -> int:
        return len(self._donors)

    def __getitem__(self, number: int | slice) -> Any:
        if isinstance(number, slice):
            return [self[each] for each in range(len(self))[number]]
        source = np.arange(len(self._frame))
        source[self._recipients] = self._donors[number]
        completed = as_frame(self._frame)
        values = self._frame[self._column].iloc[source]
        completed[self._column] = values.set_axis(completed.index)
        return completed

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return (self[number] for number in range(len(self)))

    def __repr__(self) -> str:
        return (
            f"<Imputations: {len(self)} completions of {self._column!r}, missing in "
            f"{len(self._recipients)} of {len(self._frame)} rows; {self.neighbors} neighbours>"
        )

    @property
    def neighbors(self) -> int:
        """The size of the neighbourhood, as given or as chosen."""
        return self._mean.findings_as(Donors).neighbors

    @property
    def candidates(self) -> pd.DataFrame:
        """The candidates' fits to the original sample."""
        return self._mean.tables["candidates"].copy()

    def _fitted_candidates(self) -> FittedCandidates:
        return fitted_candidates(self._mean, self._frame)

    def table_one(self, variables: str | Sequence[str]) -> TableOne:
        """The observed rows beside those that were imputed, as they were before imputing.

        Parameters
        ----------
        variables : str or list of str
            Columns, expressions such as "age > 65", or a one-sided formula.

        Returns
        -------
        TableOne
            With `to_text()`, `to_html()`, `to_latex()`, `to_markdown()` and `to_frame()`.

        Examples
        --------
        >>> from mrformula import datasets, mr_impute
        >>> trial = datasets.load_simulated_trial()
        >>> imputed = mr_impute("cd496", trial, outcome="~ cd420", n_imputations=3, rng=1)
        >>> imputed.table_one("cd420").summary_frame()[["group", "n", "mean"]].round(1)
              group     n   mean
        0  Observed  1392  423.0
        1   Missing   747  298.4
        2       All  2139  379.5
        """
        rows = np.arange(len(self._frame))
        inputs, is_observed = Inputs.capture(self._frame, []), ~np.isin(rows, self._recipients)
        cohort = unweighted_cohort(inputs, rows, is_observed, f"have a value of {self._column}")
        return TableOne._of(cohort, variables)

    def mean(self) -> PooledResults:
        """The response's mean, pooled by Rubin's rules. This is what the method's theory covers.

        Returns
        -------
        PooledResults
            With the one term `mean`.

        Examples
        --------
        >>> from mrformula import datasets, mr_impute
        >>> trial = datasets.load_simulated_trial()
        >>> imputed = mr_impute("cd496", trial, outcome="~ cd420", by="trt", n_imputations=3, rng=1)
        >>> imputed.mean().params.round(1).to_dict()
        {'mean': 391.9}
        """
        return PooledResults(self._mean)

    @with_progress
    def fit(
        self,
        formula: str,
        *,
        family: FamilyLike = "gaussian",
        missing: Literal["raise", "drop"] = "raise",
    ) -> PooledResults:
        """Fit a GLM to each completed data set and pool the fits.

        Donors are matched on two scores, not on the variables of `formula`. So unless `by` held
        those variables when imputing, the coefficients are biased, in either direction. This then
        warns, and names the `mr_glm` call to use instead.

        Parameters
        ----------
        formula : str
            The regression, in R's notation.
        family : str or statsmodels family
            As in `mr_glm`.
        missing : {"raise", "drop"}
            What to do about gaps in columns other than the imputed one.

        Returns
        -------
        PooledResults

        Examples
        --------
        >>> from mrformula import datasets, mr_impute
        >>> trial = datasets.load_simulated_trial()
        >>> imputed = mr_impute("cd496", trial, outcome="~ cd420", by="trt", n_imputations=3, rng=1)
        >>> imputed.fit("cd496 ~ trt").params.round(1).to_dict()
        {'Intercept': 365.1, 'trt': 36.0}
        """
        assert self._mean.spec is not None
        check_option("missing", missing, ("raise", "drop"))
        spec = replace(
            self._mean.spec, formula=formula, family=resolve_family(family), missing=missing
        )
        record, kept = fit_each(spec, self, self._column)
        notes = [*self._mean.notes, *record.notes]
        columns, by = Table(self._frame, {}).names, cast(Imputation, self._mean.task).by
        caution = caution_about_matching(self._mean.spec, spec, columns, self._column, by)
        if (n_imputed := int(kept[self._recipients].sum())) and caution:
            warn(caution, InferenceWarning)
            notes.append(caution)
        n_observed = record.nobs - n_imputed
        patterns = response_patterns(self._column, record.nobs, n_observed)
        return PooledResults(
            replace(
                record,
                method=self._mean.method,
                nobs_complete=n_observed,
                notes=notes,
                tables=self._mean.tables | {"patterns": patterns},
            )
        )

    def to_long(self, *, include_original: bool = True) -> pd.DataFrame:
        """All data sets in one frame, as R's mice reads them with `as.mids()`.

        Parameters
        ----------
        include_original : bool
            Whether the incomplete data come first, as `as.mids()` needs.

        Returns
        -------
        DataFrame
            `.imp` is 0 for the original data and counts the completions from 1. `.id` counts rows.

        Examples
        --------
        >>> from mrformula import datasets, mr_impute
        >>> trial = datasets.load_simulated_trial()
        >>> imputed = mr_impute("cd496", trial, outcome="~ cd420", by="trt", n_imputations=3, rng=1)
        >>> imputed.to_long()[[".imp", ".id", "cd496"]].tail(2)
              .imp   .id  cd496
        8554     3  2138  307.0
        8555     3  2139  449.0
        """
        if {".imp", ".id"} & set(self._frame.columns):
            raise DataError("The data already have a column named .imp or .id. Rename it.")
        frames = [self._frame, *self] if include_original else list(self)
        long = pd.concat(frames, ignore_index=True)
        long.insert(0, ".id", np.tile(np.arange(1, len(self._frame) + 1), len(frames)))
        numbers = np.arange(len(frames)) + (not include_original)
        long.insert(0, ".imp", np.repeat(numbers, len(self._frame)))
        return long
