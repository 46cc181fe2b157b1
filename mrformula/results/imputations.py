"""Multiply imputed data sets, kept as donors and built on demand."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from mrformula.analysis.completed import fit_each
from mrformula.analysis.record import Record
from mrformula.errors import DataError, check_option
from mrformula.frames.table import as_frame
from mrformula.numerics.arrays import Array
from mrformula.problem.candidates import FamilyLike, resolve_family
from mrformula.results.pooling import PooledResults
from mrformula.results.storage import Storable
from mrformula.tasks.imputation.task import Donors


class Imputations(Storable, kind="imputations"):
    """The result of `mr_impute`. Iterating makes the completed pandas frames one at a time."""

    def __init__(
        self, mean: Record, frame: pd.DataFrame, column: str, recipients: Array, donors: Array
    ) -> None:
        self._mean, self._frame, self._column = mean, frame, column
        self._recipients, self._donors = recipients, donors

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
        assert isinstance(self._mean.findings, Donors)
        return self._mean.findings.neighbors

    @property
    def candidates(self) -> pd.DataFrame:
        """The candidates' fits to the original sample."""
        return self._mean.tables["candidates"].copy()

    def mean(self) -> PooledResults:
        """The pooled mean of the response: Chen and Haziza's equations 16 to 19."""
        return PooledResults(self._mean)

    def fit(
        self,
        formula: str,
        *,
        family: FamilyLike = "gaussian",
        missing: Literal["raise", "drop"] = "raise",
    ) -> PooledResults:
        """Fit a GLM to each completed data set and pool the fits.

        The method's theory covers the mean alone. Donors are matched on two scores, not on the
        covariates of `formula`, so its slopes are diluted toward zero unless donors also match on
        those covariates. Pass them as `by=` when imputing, or use `mr_glm`.
        """
        assert self._mean.spec is not None
        check_option("missing", missing, ("raise", "drop"))
        spec = replace(
            self._mean.spec, formula=formula, family=resolve_family(family), missing=missing
        )
        record, kept = fit_each(spec, self, self._column)
        notes = [*self._mean.notes, *record.notes]
        if len(record.names) > 1:
            notes.append("Slopes are diluted unless donors were matched on their covariates (by=).")
        return PooledResults(
            replace(
                record,
                method=self._mean.method,
                nobs_complete=record.nobs - int(kept[self._recipients].sum()),
                notes=notes,
                tables=self._mean.tables,
            )
        )

    def to_long(self, *, include_original: bool = True) -> pd.DataFrame:
        """All data sets in one frame, as R's mice reads them with `as.mids()`.

        `.imp` is 0 for the original data and counts the completions from 1; `.id` counts the rows.
        """
        if {".imp", ".id"} & set(self._frame.columns):
            raise DataError("The data already have a column named .imp or .id. Rename it.")
        frames = [self._frame, *self] if include_original else list(self)
        long = pd.concat(frames, ignore_index=True)
        long.insert(0, ".id", np.tile(np.arange(1, len(self._frame) + 1), len(frames)))
        numbers = np.arange(len(frames)) + (not include_original)
        long.insert(0, ".imp", np.repeat(numbers, len(self._frame)))
        return long
